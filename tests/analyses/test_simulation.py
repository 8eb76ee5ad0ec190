"""Simulated studies against distributions worked by hand, and against the parameters that they came from."""

import numpy as np
import pandas as pd
import pytest
from populations import BETA, CASES, by_couple, by_cycle, study_of
from scipy import stats

import jaxfecund as jf

N = 40_000
PLAIN = jf.BetaGeometric(), {"alpha": 3, "beta": 6}
CYCLES = np.arange(13)


def beta_survival(t, alpha=3, beta=6):
    return np.array([np.prod([(beta + j) / (alpha + beta + j) for j in range(k)]) for k in t])


def assert_follows(time, event, survival):
    """`survival` is P(time > t) for t = 0 to the cycle of censoring."""
    counts = np.bincount(np.where(event, np.ceil(time), len(survival)).astype(int), minlength=len(survival) + 1)[1:]
    chances = -np.diff(survival, append=0)
    assert not counts[chances == 0].any()
    assert stats.chisquare(counts[chances > 0], len(time) * chances[chances > 0]).pvalue > 1e-3


def expit(x):
    return 1 / (1 + np.exp(-x))


def by_hand(name, t):
    """Survival for x = 1 in every cycle, with intercourse on both days."""
    if name == "beta":
        return beta_survival(t, expit(-1.4) / 0.15, expit(1.4) / 0.15)
    if name == "frailty":
        return (1 + 0.5 * (np.minimum(t, 2) * np.exp(-0.8) + np.maximum(t - 2, 0) * np.exp(-0.6))) ** -2
    if name == "continuous":
        return 0.15 + 0.85 * (1 + 0.3 * np.exp(-0.9) * t) ** (-1 / 0.3)
    if name == "hazard":
        return (1 - np.exp(-1.4)) ** np.minimum(t, 2) * (1 - np.exp(-1.9)) ** np.maximum(t - 2, 0)
    if name == "normal":
        return np.array([stats.norm(-1.4, 0.8**0.5).expect(lambda z, k=k: expit(-z) ** k, lb=-9, ub=6) for k in t])
    if name == "classes":
        return 0.4 * expit(2.4) ** t + 0.6 * expit(0.2) ** t
    if name == "days":
        return (1 + 0.5 * t * (np.exp(-1.9) + np.exp(-1.4))) ** -2
    if name == "trial":
        return np.append(1, np.cumprod(1 - 1 / (5 * np.exp(-0.5) + 0.4 * t[:-1])))
    return np.exp(-np.exp(-1.4) * t**0.7)


@pytest.mark.parametrize(
    "name",
    [
        "beta",
        "hazard",
        *(pytest.param(name, marks=pytest.mark.slow) for name in CASES if name not in ("beta", "hazard")),
    ],
)
def test_times_follow_the_models_survival_function(name):
    model, params, _ = CASES[name]
    frame = jf.simulate(model, params, {"x": [0, 1], "a": 1, "b": 1}, couples=N, seed=1).query("x == 1")
    survival = by_hand(name, CYCLES)
    assert_follows(frame.time, frame.event, survival / survival[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_fit_gives_back_the_truth(name):
    model, params, covariates = CASES[name]
    fit = jf.fit(model, study_of(jf.simulate(model, params, covariates(), couples=20_000, dropout=0.03, seed=2)))
    assert ((fit.params - pd.Series(params)).abs() < 3.5 * fit.se).all()


@pytest.mark.slow
def test_continuous_times_are_not_rounded():
    frame = jf.simulate(jf.GammaExponential(), {"a": 4, "nu": 2}, 5000, cycles=10_000, entry=2, seed=1)
    # After two months, a Lomax with scale 4 is one with scale 6.
    assert stats.kstest(frame.time - 2, stats.lomax(2, scale=6).cdf).pvalue > 1e-3


def test_late_entrants_are_the_less_fertile():
    frame = jf.simulate(*PLAIN, N, entry=5, seed=1)
    assert (frame.entry == 5).all()
    assert_follows(frame.time - 5, frame.event, beta_survival(range(8), 3, 11))


def test_couples_drop_out_after_a_cycle():
    frame = jf.simulate(*PLAIN, N, dropout=0.2, cycles=3, seed=1)
    counts = frame.groupby(["time", "event"]).size()
    # Hazards are 3/9, 3/10 and 3/11; whoever reaches cycle 3 and fails is censored.
    second, third = 6 / 9 * 0.8, 6 / 9 * 0.8 * 0.7 * 0.8
    chances = [6 / 9 * 0.2, 3 / 9, second * 0.7 * 0.2, second * 0.3, third * 8 / 11, third * 3 / 11]
    assert stats.chisquare(counts, N * np.array(chances)).pvalue > 1e-3


def test_a_pregnancy_only_study_holds_those_who_conceive_by_the_limit():
    frame = jf.simulate(*PLAIN, N, design="pregnancy_only", truncate_at=20, seed=1)
    survival = beta_survival(range(21))
    assert frame.event.all()
    assert_follows(frame.time, frame.event, (survival - survival[-1]) / (1 - survival[-1]))


@pytest.mark.slow
def test_current_durations_are_weighted_by_length():
    # The cycle in progress under Beta(a, b) is beta-geometric with Beta(a - 1, b).
    frame = jf.simulate(*PLAIN, N, design="current_duration", seed=1)
    assert_follows(frame.time, frame.event, beta_survival(CYCLES, 2, 6))
    frame = jf.simulate(PLAIN[0], PLAIN[1], N, design="current_duration", truncate_at=9, seed=1)
    tails = np.append(beta_survival(range(9))[::-1].cumsum()[::-1], 0)
    assert_follows(frame.time, frame.event, tails / tails[0])


def test_a_long_horizon_needs_no_table_of_couples_by_cycles():
    covariates = {"x": np.linspace(0, 1e-9, 20_000)}
    frame = jf.simulate(BETA[0], {"Intercept": -7, "x": 0, "shape": 0}, covariates, cycles=10_000, seed=1)
    assert frame.time.mean() == pytest.approx(1 + np.exp(7), abs=3.5 * np.exp(7) / 20_000**0.5)


@pytest.mark.slow
def test_a_population_of_ones_own_has_an_exactly_multiplicative_effect():
    with pytest.raises(jf.ModelError, match=r"HazardRegression\('treated \+ log\(p\)'"):
        jf.simulate(jf.TrialMoments("x"), {"log_ratio": 0, "moment[1]": 0.2}, by_cycle())
    covariates = by_cycle(20, 3).assign(p=lambda d: np.where(d.couple < 4, 0.4, 0.1)).rename(columns={"x": "treated"})
    population = jf.HazardRegression("treated + log(p)", baseline="constant")
    params = {"Intercept": 0, "treated": np.log(2), "log(p)": 1}
    frame = jf.simulate(population, params, covariates, couples=N, seed=1)
    fit = jf.fit(jf.TrialMoments("treated", 3), study_of(frame))
    truth = [np.log(2), *(0.2 * 0.4**k + 0.8 * 0.1**k for k in (1, 2, 3))]
    assert (np.abs(fit.params - truth) < 3.5 * fit.se).all()


@pytest.mark.slow
def test_cycles_are_kept_from_entry_to_the_conception():
    model, params, _ = CASES["frailty"]
    covariates = by_cycle().assign(start=lambda d: d.couple % 3, at_risk=lambda d: d.cycle != 4)
    covariates = covariates.sample(frac=1, random_state=1).assign(couple=lambda d: "c" + d.couple.astype(str))
    frame = jf.simulate(model, params, covariates, entry="start", seed=1)
    couples, conceptions = frame.groupby("couple"), frame[frame.event == 1]
    assert (couples.cycle.min() == couples.start.first() + 1).all() and len(couples) == 400
    assert (conceptions.set_index("couple").cycle == couples.cycle.max()[conceptions.couple]).all()
    assert ((conceptions.a | conceptions.b) & conceptions.at_risk).all()
    assert (couples.cycle.max()[couples.event.max() == 0] == 6).all()
    assert len(frame.merge(covariates)) == len(frame)


@pytest.mark.slow
def test_a_diary_and_its_wide_form_give_the_same_outcomes():
    model, params, _ = CASES["days"]
    wide = by_cycle()
    diary = wide.assign(c=1).melt(["couple", "cycle", "x"], var_name="day", value_name="sex")
    diary["day"] = diary.day.map({"a": -1, "b": 0, "c": 1})  # the last is outside the window
    named = {{"a": "sex[-1]", "b": "sex[0]"}.get(name, name): value for name, value in params.items()}
    days = jf.simulate(jf.DaySpecific("x", days="sex", frailty=True), named, diary, seed=3)
    cycles = jf.simulate(model, params, wide, seed=3)
    assert days.groupby(["couple", "cycle"]).event.max().tolist() == cycles.event.tolist()
    assert study_of(days, daily=["sex"], window=(-1, 0)).n_events == cycles.event.sum()


def test_the_seed_decides_everything_and_is_not_numpys_own_stream():
    first = jf.simulate(*PLAIN, 2000)
    pd.testing.assert_frame_equal(first, jf.simulate(*PLAIN, 2000, seed=first.attrs["seed"]))
    assert list(first) == ["time", "event"] and not first.equals(jf.simulate(*PLAIN, 2000))
    exposure = np.random.default_rng(1).random(2000)
    assert abs(np.corrcoef(exposure, jf.simulate(*PLAIN, 2000, seed=1).time)[0, 1]) < 3.5 / 2000**0.5


def test_a_certain_conception_is_allowed_and_a_chance_past_one_is_not():
    model, params, _ = CASES["hazard"]
    assert jf.simulate(model, params | {"cycle[3+]": 0, "x": 0}, by_couple(), seed=1).time.max() == 3
    with pytest.raises(jf.ModelError, match="outside 0 to 1 for 200 rows"):
        jf.simulate(model, params | {"x": 1.2}, by_couple())
    slopes = {"d[control]": -2, "d[treatment]": 0, "g[control]": 0, "g[treatment]": 0}
    with pytest.raises(jf.ModelError, match="outside 0 to 1 for 200 rows"):
        jf.simulate(jf.AlternatingBeta("x", "free"), {"log_ratio": 0, "c[control]": 4, **slopes}, by_couple())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covariates": 100}, "must be a frame"),
        ({"covariates": 0}, "whole number"),
        ({"covariates": by_couple().iloc[:0]}, "no rows"),
        ({"covariates": {"x": [0, None]}}, "missing"),
        ({"covariates": {"x": [0, 1], "couple": 1}}, "add a column 'cycle'"),
        ({"covariates": by_cycle()}, "changes from cycle to cycle"),
        ({"cycles": 10_001}, "limit"),
        ({"cycles": 2.5}, "whole number"),
        ({"couples": 10**12}, "memory"),
        ({"entry": 12}, "above every entry"),
        ({"entry": -1}, "0 or more"),
        ({"entry": [1, 2]}, "each of 400 couples"),
        ({"entry": "begin"}, "no column 'begin'"),
        ({"entry": 1, "design": "current_duration"}, "no meaning"),
        ({"dropout": 5}, "from 0 to 1"),
        ({"dropout": 0.1, "design": "pregnancy_only"}, "no follow-up"),
        ({"truncate_at": 12}, "needs design"),
        ({"design": "cohort"}, "not known"),
        ({"params": {"Intercept": -1, "x": 0, "shape": 2}, "design": "current_duration"}, "give truncate_at"),
        (
            {"model": jf.BetaGeometric("time"), "covariates": {"time": [1, 2]}, "params": PLAIN[1] | {"time": 0}},
            "Rename",
        ),
    ],
)
def test_what_cannot_be_simulated_is_refused(options, words):
    with pytest.raises((jf.ModelError, jf.DataError), match=words):
        jf.simulate(**{"model": BETA[0], "params": BETA[1], "covariates": by_couple(), **options})
