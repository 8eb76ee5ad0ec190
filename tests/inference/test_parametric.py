"""The parametric bootstrap draws studies that are observed as the real one was."""

import numpy as np
import pandas as pd
import pytest
from populations import BETA, by_couple, by_cycle, study_of
from scipy import stats

import jaxfecund as jf

CONSTANT = jf.HazardRegression(baseline="constant")
RISKS = jf.HazardRegression("x", baseline="constant")


def conceptions_in(refits, chance):
    """Each replicate's conceptions, if its likelihood is binomial and `chance` is its estimate."""
    return chance * np.asarray(refits.loglik) / (chance * np.log(chance) + (1 - chance) * np.log1p(-chance))


def assert_whole(counts):
    np.testing.assert_allclose(counts, np.round(counts), rtol=0, atol=1e-3)


def test_a_proportions_replicates_are_binomial():
    frame = pd.DataFrame({"time": 1, "event": [1, 0, 1, 0], "x": [0, 0, 1, 1], "n": [30, 70, 25, 25]})
    refits = jf.fit(RISKS, study_of(frame, counts="n")).bootstrap(400, seed=1, kind="parametric")
    conceptions = 100 * np.exp(refits.params["Intercept"])
    np.testing.assert_allclose(conceptions, conceptions.round(), atol=1e-3)  # so every replicate has the same 100
    edges = np.array([-1, 24, 27, 29, 31, 34, 100]) + 0.5
    expected = 400 * np.diff(stats.binom.cdf(edges, 100, 0.3))
    assert stats.chisquare(np.histogram(conceptions, edges)[0], expected).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drawn", "stated"),
    [
        ({"entry": np.arange(3000) % 4, "dropout": 0.1}, {}),
        [{"design": "pregnancy_only", "truncate_at": 18}] * 2,
    ],
    ids=["late entry and losses", "pregnancy only"],
)
def test_in_a_large_study_the_replicates_vary_as_the_information_says(drawn, stated):
    fit = jf.fit(BETA[0], study_of(jf.simulate(*BETA, by_couple(3000), seed=1, **drawn), **stated))
    refits = fit.bootstrap(150, seed=1, kind="parametric")
    np.testing.assert_allclose(refits.se, fit.se, rtol=3.5 / np.sqrt(2 * 150))
    assert ((refits.params.mean() - fit.params).abs() < 4 * fit.se / np.sqrt(150)).all()


def test_couples_are_lost_as_often_as_in_the_study():
    frame = jf.simulate(CONSTANT, {"Intercept": np.log(0.3)}, 3000, cycles=40, seed=1, dropout=0.1)
    assert frame.time.max() < 40  # so every couple either conceives or is lost
    refits = jf.fit(CONSTANT, study_of(frame)).bootstrap(20, seed=1, kind="parametric")
    lost = 1 - conceptions_in(refits, np.exp(refits.params["Intercept"])).mean() / 3000
    assert lost == pytest.approx(np.mean(frame.event == 0), abs=0.01)


@pytest.mark.slow
def test_grouped_times_stay_in_their_groups():
    frame = jf.simulate(CONSTANT, {"Intercept": np.log(0.15)}, 300, seed=1)
    frame = frame.assign(time=np.ceil(frame.time / 3) * 3, after=lambda frame: frame.time - 3)
    refits = jf.fit(CONSTANT, study_of(frame, time_lower="after")).bootstrap(5, seed=1, kind="parametric")
    # Only if every time is in one of the groups is the likelihood binomial, with a trial for each group of 3 cycles.
    chance = 1 - (1 - np.exp(refits.params["Intercept"])) ** 3
    conceptions = conceptions_in(refits, chance)
    assert_whole(conceptions)
    assert_whole(conceptions / chance)
    assert (conceptions / chance).mean() == pytest.approx(frame.time.sum() / 3, rel=0.07)


@pytest.mark.slow
def test_treatments_go_on_alternating_after_the_observed_conception():
    # The model has a free chance for each arm and treatment. An arm's 200 couples have its first treatment in cycle 1,
    # and all who fail must have the other in cycle 2, even those who in the study conceived before it.
    frame = jf.simulate(RISKS, {"Intercept": -1.5, "x": 0.5}, by_cycle(cycles=2), seed=1).eval("arm = couple % 2")
    fit = jf.fit(jf.HazardRegression("0 + C(arm):C(x)", baseline="constant"), study_of(frame))
    chances = np.exp(fit.bootstrap(5, seed=1, kind="parametric").params)
    for arm in (0, 1):
        first, second = (chances[f"C(arm)[{arm}]:C(x)[{x}]"] for x in (arm, 1 - arm))
        assert_whole(200 * first)
        assert_whole(200 * (1 - first) * second)


@pytest.mark.slow
def test_a_replicate_depends_only_on_the_seed_and_its_number(smoking):
    fit = jf.fit(jf.BetaGeometric("smoker"), smoking)
    few, more, other = (fit.bootstrap(n, seed=seed, kind="parametric") for n, seed in ((3, 1), (40, 1), (3, 2)))
    np.testing.assert_allclose(few.params, more.params[:3], atol=1e-5)
    assert not np.allclose(few.params, other.params, atol=1e-3)


@pytest.mark.slow
def test_a_fixed_parameter_stays_fixed(smoking):
    fit = jf.fit(jf.BetaGeometric("smoker"), smoking, fixed={"shape": 0.2})
    params = fit.bootstrap(5, seed=1, kind="parametric").params
    assert (params["shape"] == 0.2).all() and params["smoker"].nunique() == 5
