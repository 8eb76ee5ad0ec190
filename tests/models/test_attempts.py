"""Repeated attempts: the likelihood against hand calculations and a slow oracle, and the fit against lme4."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from grids import slow
from pointwise import logs_and_gradients
from scipy import special, stats

import jaxfecund as jf

pytestmark = pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")
BETA = {"Intercept": special.logit(0.25), "shape": 0.125}  # Beta(2, 6)


def study_of(rows, **options):
    named = {role: role for role in ("couple", "attempt", "time", "event", "entry", "time_lower") if role in rows}
    return jf.Study.from_couples(pd.DataFrame(rows), **named, **options)


def by_couple(model, study, params):
    """Each couple's log-likelihood."""
    return jf.loglik(model, study, pointwise=True)(params)


def test_two_attempts_and_a_late_second_one_by_hand():
    rows = {"couple": [1, 1, 2, 2], "attempt": [1, 2, 1, 2], "entry": [0, 0, 0, 2], "time": [3, 1, 1, 3], "event": 1}
    study = study_of(rows)
    assert np.exp(by_couple(jf.BetaGeometric(), study, BETA)) == pytest.approx([7 / 220, 1 / 4 * 3 / 11], rel=1e-12)
    gamma = by_couple(jf.GammaFrailty(), study, {"Intercept": np.log(0.3), "variance": 1})
    assert np.exp(gamma[0]) == pytest.approx(0.02691388, abs=1e-8)


def oracle(rows, hazard, weights, sterile=0.0):
    """Straight from the formula. `hazard(row, cycle)` has a value for each of many effects, which have `weights`."""

    def survival(row, time):
        return np.prod([1 - hazard(row, cycle) for cycle in range(1, int(time) + 1)], 0)

    results = []
    for _, attempts in rows.groupby("couple", sort=False):
        total, so_far = 0, weights
        for row in attempts.sort_values("attempt").itertuples():
            total -= np.log((so_far * (sterile + (1 - sterile) * survival(row, row.entry))).sum())
            if row.event:
                lower = getattr(row, "time_lower", row.time - 1)
                so_far = so_far * (1 - sterile) * (survival(row, lower) - survival(row, row.time))
            else:
                so_far = so_far * (sterile + (1 - sterile) * survival(row, row.time))
            total += np.log(so_far.sum())
        results.append(total)
    return np.array(results)


@pytest.fixture(scope="module")
def rows():
    """Couples with 1 to 20 attempts: late, censored, quick and slow."""
    rng = np.random.default_rng(1)
    couple = np.repeat(np.arange(8), [1, 2, 3, 5, 8, 20, 20, 20])
    entry = rng.integers(4, size=len(couple)) * (rng.random(len(couple)) < 0.2)
    time = entry + rng.geometric(np.array([0.3, 0.3, 0.1, 0.5, 0.2, 0.3, 0.9, 0.06])[couple])
    event = (rng.random(len(couple)) < 0.8) | (couple >= 6)
    attempt, x = rng.permutation(len(couple)), rng.normal(size=len(couple))
    return pd.DataFrame({"couple": couple, "attempt": attempt, "entry": entry, "time": time, "event": event, "x": x})


def grid(log_density, low, high):
    points = np.linspace(low, high, 6001)
    return points, special.softmax(log_density(points))


@pytest.fixture(scope="module")
def gamma_logs(rows):
    return logs_and_gradients(jf.GammaFrailty("x", baseline=[1, 3], sterile=True), study_of(rows))


@pytest.mark.parametrize(("variance", "sterile"), [(0.02, 0), (0.5, 0.1), (2, 0), (5, 0.1)])
def test_the_gamma_holds_a_millionth_up_to_20_attempts(rows, gamma_logs, variance, sterile):
    log_z, weights = grid(stats.loggamma(1 / variance, np.log(variance)).logpdf, -150, 8)

    def hazard(row, cycle):
        return -np.expm1(-np.exp(-1.2 - 0.4 * (cycle >= 3) + 0.3 * row.x + log_z))

    params = {"cycle[1-2]": -1.2, "cycle[3+]": -1.6, "x": 0.3, "variance": variance, "sterile": sterile}
    values, slopes = gamma_logs(params)
    assert values == pytest.approx(oracle(rows, hazard, weights, sterile), abs=1e-6)
    assert np.isfinite(slopes).all()


@pytest.fixture(scope="module")
def normal_logs(rows):
    return jf.loglik(jf.NormalFrailty("x"), study_of(rows), pointwise=True)


@pytest.mark.parametrize("variance", [0.1, 1, 4])
def test_the_normal_holds_a_millionth_up_to_20_attempts(rows, normal_logs, variance):
    effect, weights = grid(stats.norm(0, np.sqrt(variance)).logpdf, -20, 20)
    expected = oracle(rows, lambda row, _: special.expit(-1 + 0.3 * row.x + effect), weights)
    params = {"Intercept": -1, "x": 0.3, "variance": variance}
    assert normal_logs(params) == pytest.approx(expected, abs=1e-6)


def test_latent_classes(rows):
    expected = oracle(rows, lambda row, _: special.expit(np.array([-2, 0.5]) + 0.3 * row.x), np.array([0.4, 0.6]))
    params = {"class[1]": -2, "class[2]": 0.5, "x": 0.3, "share[1]": 0.4}
    assert by_couple(jf.LatentClass("x"), study_of(rows), params) == pytest.approx(expected, abs=1e-9)


@pytest.fixture(scope="module")
def grouped(rows):
    return rows.assign(time_lower=np.maximum(rows.time - 2, rows.entry))


@pytest.fixture(scope="module")
def beta_logs(grouped):
    return logs_and_gradients(jf.BetaGeometric(sterile=True), study_of(grouped))


@pytest.mark.parametrize(("alpha", "beta"), [(2, 6), (0.3, 0.5), (200, 600), (9, 1), (0.5, 20), (3e5, 9e5)])
def test_the_beta_with_a_sterile_share_and_grouped_times(grouped, beta_logs, alpha, beta):
    centre, reach = np.log(alpha / beta), 12 * np.sqrt(1 / alpha + 1 / beta) * (1 + 2 * (min(alpha, beta) < 2))
    logit, weights = grid(lambda x: alpha * x - (alpha + beta) * np.logaddexp(0, x), centre - reach, centre + reach)
    params = {"Intercept": centre, "shape": 1 / (alpha + beta), "sterile": 0.1}
    values, slopes = beta_logs(params)
    assert values == pytest.approx(oracle(grouped, lambda *_: special.expit(logit), weights, 0.1), abs=1e-6)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (jf.BetaGeometric(), BETA),
        (jf.BetaGeometric(sterile=True), BETA | {"sterile": 0.2}),
        (jf.GammaFrailty(), {"Intercept": -1, "variance": 0.7}),
        (jf.NormalFrailty("x"), {"Intercept": -1, "x": 0.5, "variance": 1.5}),
        (jf.LatentClass("x"), {"class[1]": -2, "class[2]": 0.5, "x": 0.3, "share[1]": 0.4}),
    ],
)
def test_the_chances_of_all_outcomes_add_up_to_1(model, params):
    """Three attempts, whose entries and lengths of follow-up are drawn, and may depend on the earlier outcomes."""
    rng, couples = np.random.default_rng(2), [[]]
    for attempt in range(3):
        further = []
        for past in couples:
            entry, length = rng.integers(3), rng.integers(1, 4)
            outcomes = [*itertools.product(entry + 1 + np.arange(length), [1]), (entry + length, 0)]
            stops = past and rng.random() < 0.2
            further += [past] if stops else [[*past, (attempt, entry, *outcome)] for outcome in outcomes]
        couples = further
    table = [(couple, *attempt) for couple, attempts in enumerate(couples) for attempt in attempts]
    rows = pd.DataFrame(table, columns=["couple", "attempt", "entry", "time", "event"]).eval("x = attempt - 1")
    values, slopes = logs_and_gradients(model, study_of(rows))(params)
    assert np.exp(values).sum() == pytest.approx(1, abs=1e-9)
    assert np.exp(values) @ slopes == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(("link", "formula"), [("logit", "age"), slow("cloglog", "age + stress")])
def test_the_normal_frailty_is_lme4s_glmer_with_quadrature(link, formula):
    reference = Path(__file__).with_name("attempts_reference.csv")
    study = jf.Study.from_cycles(reference, couple="woman", attempt="attempt", cycle="cycle", event="pregnant")
    fit = jf.fit(jf.NormalFrailty(formula, link=link), study)
    glmer = json.loads(reference.with_suffix(".json").read_text())[link]
    assert fit.params.tolist() == pytest.approx(glmer["estimates"], abs=1e-5)
    assert fit.se.tolist()[:-1] == pytest.approx(glmer["se"], rel=1e-3)
    assert fit.loglik == pytest.approx(glmer["loglik"], abs=1e-5)


def test_days_of_intercourse_share_the_frailty(rows):
    rows, rng = rows.assign(entry=0), np.random.default_rng(3)
    cycles = rows.loc[rows.index.repeat(rows.time)]
    cycles = cycles.assign(cycle=cycles.groupby(level=0).cumcount() + 1, early=rng.integers(2, size=len(cycles)))
    cycles = cycles.assign(event=cycles.event & (cycles.cycle == cycles.time))
    cycles = cycles.assign(late=cycles.event | (rng.random(len(cycles)) < 0.5))
    rates = (0.1 * cycles.early + 0.3 * cycles.late).set_axis(pd.MultiIndex.from_frame(cycles[["attempt", "cycle"]]))
    log_z, weights = grid(stats.loggamma(2, np.log(0.5)).logpdf, -30, 5)
    expected = oracle(rows, lambda row, cycle: -np.expm1(-rates[row.attempt, cycle] * np.exp(log_z)), weights)
    study = jf.Study.from_cycles(cycles, couple="couple", attempt="attempt", cycle="cycle", event="event")
    params = {"early": np.log(0.1), "late": np.log(0.3), "variance": 0.5}
    model = jf.DaySpecific(days=["early", "late"], frailty=True)
    assert by_couple(model, study, params) == pytest.approx(expected, abs=1e-6)


@pytest.fixture(scope="module")
def rounded_logs():
    study = study_of({"couple": [1, 1, 2, 2], "attempt": [1, 2, 1, 2], "time": [6, 6, 5, 6], "event": 1})
    return logs_and_gradients(jf.Heaped(jf.BetaGeometric(), to=[6]), study)


@pytest.mark.parametrize("share", [0.3, 0.0])
def test_each_attempt_is_rounded_by_itself(rounded_logs, share):
    def chance(first, second):  # of two conceptions under Beta(2, 6)
        return special.beta(4, 4 + first + second) / special.beta(2, 6)

    to_six = {4: share, 5: share, 6: 1, 7: share, 8: share}
    both = sum(to_six[a] * to_six[b] * chance(a, b) for a in to_six for b in to_six)
    one = sum((1 - share) * to_six[b] * chance(5, b) for b in to_six)
    values, slopes = rounded_logs(BETA | {"round[6]": share})
    assert np.exp(values) == pytest.approx([both, one], rel=1e-6)
    assert np.isfinite(slopes).all()
