"""The likelihood of rounded reports, against a sum over every true time, and what has none."""

from functools import cache

import numpy as np
import oracles
import pandas as pd
import pytest
import recall
from hypothesis import given, settings
from hypothesis import strategies as st
from pointwise import chances, logs_and_gradients
from pytest import approx
from scipy.special import expit, softmax

import jaxfecund as jf

LONG, LAST = 3000, 20
BETA = {"Intercept": -0.4, "x": 0.5, "shape": 0.05}
GAMMA = {"cycle[1-3]": -0.8, "cycle[4+]": -1.2, "x": 0.5, "variance": 0.15}
SHARES = {"round[6]": 0.3, "round[12]": 0.15}
TIMED = {"round[5].Intercept": -2, "round[5].x": 0.4, "round[5].log(cycle)": 0.7}
TIMED |= {"round[12].Intercept": -3, "round[12].x": -0.6, "round[12].log(cycle)": 1.1}


def beta(x):
    return oracles.beta_geometric(expit(-0.4 + 0.5 * x), 0.05, LONG)


def gamma(x):
    return oracles.gamma_frailty(np.exp(np.repeat([-0.8, -1.2], [3, LONG - 3]) + 0.5 * x), 0.15)


def steady(x, time):
    return {6: 0.3, 12: 0.15}


def by_x(x, time):
    return {6: expit(-1 + 0.8 * x)}


def timed(x, time):
    _, five, twelve = softmax([0, -2 + 0.4 * x + 0.7 * np.log(time), -3 - 0.6 * x + 1.1 * np.log(time)])
    return {5: five, 12: twelve}


PLAIN = jf.Heaped(jf.BetaGeometric("x"))
CASES = {
    "prospective": (PLAIN, BETA | SHARES, beta, steady, "prospective", None),
    "durations": (PLAIN, BETA | SHARES, beta, steady, "current_duration", None),
    "truncated durations": (PLAIN, BETA | SHARES, beta, steady, "current_duration", LAST),
    "pregnancies, groups of cycles": (
        jf.Heaped(jf.GammaFrailty("x", baseline=[1, 4]), to=6, formula="x"),
        GAMMA | {"round[6].Intercept": -1, "round[6].x": 0.8},
        gamma,
        by_x,
        "pregnancy_only",
        LAST,
    ),
    "sterile, by the true time": (
        jf.Heaped(jf.GammaExponential("x", sterile=True), to=(12, 5), formula="x + log(cycle)"),
        {"Intercept": -0.8, "x": 0.5, "variance": 0.15, "sterile": 0.1} | TIMED,
        lambda x: 0.1 + 0.9 * oracles.gamma_survival(np.exp(-0.8 + 0.5 * x) * np.arange(LONG + 1), 0.15),
        timed,
        "prospective",
        None,
    ),
    "truncated durations, by the true time": (
        jf.Heaped(jf.BetaGeometric("x"), to=(5, 12), formula="x + log(cycle)"),
        BETA | TIMED,
        beta,
        timed,
        "current_duration",
        LAST,
    ),
}


def geometric(multiple):
    """A rounded model, with parameters under which S(t) = exp(-t / 10). So is the survival of a current duration."""
    inner = jf.HazardRegression(link="cloglog", baseline="constant")
    return jf.Heaped(inner, to=multiple), {"Intercept": np.log(0.1)}


def test_only_four_five_seven_and_eight_become_six():
    times, (model, params) = np.arange(1, 16), geometric(6)
    reports = [1, 2, 3, 6, 6, 6, 6, 6, 9, 12, 12, 12, 12, 12, 15]
    study = recall.study_of(pd.DataFrame({"lower": times - 1, "time": times, "event": 1}))
    expected = np.bincount(reports, np.exp(-(times - 1) / 10) - np.exp(-times / 10))[1:]
    assert chances(model, params | {"round[6]": 1}, study) == approx(expected, rel=1e-9, abs=0)


@given(st.integers(3, 30), st.sampled_from(["prospective", "current_duration"]), st.integers(0, 100))
def test_the_longest_time_within_a_report_is_found(multiple, design, report):
    origin, (model, params) = int(design == "current_duration"), geometric(multiple)
    within = [t for t in range(1, 200) if recall.rounded(t - origin, multiple) + origin <= report]
    # One couple reports a time beyond `report`, and up to 1,000 cycles, after which next to nobody is left.
    study = recall.study_of(pd.DataFrame({"lower": [report], "time": 1000, "event": 1}), design=design)
    fit = jf.fit(model, study, fixed=params | {f"round[{multiple}]": 0.7})
    expected = 0.3 * np.exp(-report / 10) + 0.7 * np.exp(-max(within, default=0) / 10)
    assert np.exp(fit.loglik) == approx(expected, rel=1e-9, abs=0)


@cache
def of_every_record(case):
    model, *_, design, limit = CASES[case]
    study = recall.study_of(recall.every_record(LAST, limit), design=design, truncate_at=limit)
    return logs_and_gradients(model, study)


@pytest.mark.parametrize("case", CASES)
def test_each_record_has_the_chance_of_the_true_times_that_give_it(case):
    _, params, survival, shares, design, limit = CASES[case]
    frame = recall.every_record(LAST, limit)
    reports = [recall.reports(survival(x), lambda time, x=x: shares(x, time), design, limit) for x in (0, 1)]
    logs, gradients = of_every_record(case)(params)
    assert np.exp(logs) == approx(recall.expected(frame, reports), rel=1e-9)
    assert np.isfinite(gradients).all()


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=8)
@given(st.lists(st.floats(0.05, 1.9), min_size=12, max_size=12), st.integers(1, LAST - 1))
def test_the_chances_of_all_reports_add_up_to_one(case, factors, last):
    _, params, *_, limit = CASES[case]
    params = {name: value * factor for (name, value), factor in zip(params.items(), factors, strict=False)}
    frame = recall.every_record(LAST, limit)
    found = np.exp(of_every_record(case)(params)[0])
    exact, censored = frame["time"] - frame["lower"] == 1, frame["event"] == 0
    outcomes = (exact & (frame["time"] <= last)) | (censored & (frame["time"] == last))
    assert np.bincount(frame["x"], found * outcomes) == approx([1, 1], abs=1e-12)


def test_a_late_conception_keeps_its_chance_beside_a_sterile_share():
    model, params, *_ = CASES["sterile, by the true time"]
    frame = pd.DataFrame({"x": [0, 1], "lower": 119, "time": 120, "event": 1})
    found = chances(model, params | {"variance": 0}, recall.study_of(frame))
    fertile = [np.exp(-np.exp(-0.8 + 0.5 * x) * np.arange(201)) for x in (0, 1)]
    reports = [0.9 * recall.reports(fertile[x], lambda time, x=x: timed(x, time)) for x in (0, 1)]
    assert np.log(found) == approx(np.log(recall.expected(frame, reports)), abs=1e-9)


def test_a_table_gives_the_likelihood_of_its_couples():
    counts = np.array([40, 25, 15, 8, 5, 12, 2, 3])
    table = pd.DataFrame({"cycle": range(1, 9), "at_risk": 120 - np.cumsum([0, *counts[:-1]]), "events": counts})
    model, params = jf.Heaped(jf.BetaGeometric()), {"Intercept": -0.4, "shape": 0.05} | SHARES
    reports = recall.reports(beta(0), lambda time: steady(0, time))
    roles = {"cycle": "cycle", "at_risk": "at_risk", "events": "events"}
    hazards = reports[:8] / (1 - np.cumsum([0, *reports[:7]]))
    terms = jf.loglik(model, jf.Study.from_table(table, **roles), pointwise=True)(params)
    failures = table["at_risk"].to_numpy() - counts
    assert terms == approx(counts * np.log(hazards) + failures * np.log1p(-hazards), rel=1e-10)
    table.loc[4:, "at_risk"] += 5
    with pytest.raises(jf.ModelError, match="late entry"):
        jf.fit(model, jf.Study.from_table(table, **roles))


@pytest.mark.parametrize("to", [2, [6, 6], [], 6.5, "6", None, [6, np.nan], 1000])
def test_multiples_must_be_whole_and_different(to):
    with pytest.raises(jf.ModelError, match="whole numbers from 3"):
        jf.Heaped(jf.BetaGeometric(), to=to)


@pytest.mark.parametrize(
    ("inner", "reason"),
    [(jf.BetaGeometric, "with its brackets"), (jf.TrialMoments("x"), "its trial"), (PLAIN, "rounded once")],
)
def test_only_a_model_of_the_true_time_goes_inside(inner, reason):
    with pytest.raises(jf.ModelError, match=reason):
        jf.Heaped(inner)


def test_what_has_no_likelihood_is_refused():
    rows = pd.DataFrame({"id": [1, 1, 2, 2], "cycle": [1, 2, 1, 2], "event": [0, 1, 0, 0], "x": [0, 1, 0, 0]})
    rows["exposed"] = [0, 1, 1, 1]
    roles = {"couple": "id", "cycle": "cycle", "event": "event"}
    study = jf.Study.from_cycles(rows, **roles)
    cases = (
        (jf.Heaped(jf.GammaFrailty("x")), study, "'x' changes.*value at the start"),
        (jf.Heaped(jf.GammaFrailty(), formula="x"), study, "'x' changes"),
        (jf.Heaped(jf.GammaFrailty(), formula="x:log(cycle)"), study, "'x' changes"),
        (jf.Heaped(jf.HazardRegression()), study, "free baseline.*groups of cycles"),
        (jf.Heaped(jf.BetaGeometric()), jf.Study.from_cycles(rows[1:], **roles), "late entry"),
        (jf.Heaped(jf.BetaGeometric()), jf.Study.from_cycles(rows, **roles, at_risk="exposed"), "every cycle"),
    )
    for model, refused, reason in cases:
        with pytest.raises(jf.ModelError, match=reason):
            jf.fit(model, refused)
    with pytest.raises(jf.ModelError, match=r"round\[6\] \+ round\[12\] must be at most 1"):
        jf.from_params(PLAIN, BETA | {"round[6]": 0.6, "round[12]": 0.5})
