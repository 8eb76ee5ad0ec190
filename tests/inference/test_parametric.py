"""The parametric bootstrap draws studies that are observed as the real one was."""

import numpy as np
import pandas as pd
import pytest
from populations import BETA, by_couple, by_cycle, study_of
from scipy import stats

import jaxfecund as jf
from jaxfecund.inference.resampling.parametric import Redrawn

RISKS = jf.HazardRegression("x", baseline="constant")


def redrawn(fit, count=20):
    return Redrawn(fit._estimate, fit._cohort, count, 1).studies(range(count))


def test_a_proportions_replicates_are_binomial():
    frame = pd.DataFrame({"time": 1, "event": [1, 0, 1, 0], "x": [0, 0, 1, 1], "n": [30, 70, 25, 25]})
    refits = jf.fit(RISKS, study_of(frame, counts="n")).bootstrap(400, seed=1, kind="parametric")
    conceptions = 100 * np.exp(refits.params["Intercept"])
    np.testing.assert_allclose(conceptions, conceptions.round(), atol=1e-3)  # so every replicate has the same 100
    edges = np.array([-1, 24, 27, 29, 31, 34, 100]) + 0.5
    expected = 400 * np.diff(stats.binom.cdf(edges, 100, 0.3))
    assert stats.chisquare(np.histogram(conceptions, edges)[0], expected).pvalue > 1e-3


@pytest.mark.parametrize(
    ("drawn", "stated"),
    [
        ({"entry": np.arange(3000) % 4, "dropout": 0.1}, {}),
        pytest.param(*[{"design": "pregnancy_only", "truncate_at": 18}] * 2, marks=pytest.mark.slow),
    ],
    ids=["late entry and losses", "pregnancy only"],
)
def test_in_a_large_study_the_replicates_vary_as_the_information_says(drawn, stated):
    fit = jf.fit(BETA[0], study_of(jf.simulate(*BETA, by_couple(3000), seed=1, **drawn), **stated))
    refits = fit.bootstrap(150, seed=1, kind="parametric")
    np.testing.assert_allclose(refits.se, fit.se, rtol=3.5 / np.sqrt(2 * 150))
    assert ((refits.params.mean() - fit.params).abs() < 4 * fit.se / np.sqrt(150)).all()


def test_couples_are_lost_as_often_as_in_the_study():
    frame = jf.simulate(*BETA, by_couple(3000), seed=1, dropout=0.1)
    lost = np.mean([np.mean(~study.event & (study.time < 12)) for study in redrawn(jf.fit(BETA[0], study_of(frame)))])
    assert lost == pytest.approx(np.mean((frame.event == 0) & (frame.time < 12)), abs=0.01)


def test_grouped_times_stay_in_their_groups():
    frame = jf.simulate(*BETA, by_couple(3000), seed=1)
    frame = frame.assign(time=np.ceil(frame.time / 3) * 3, after=lambda frame: frame.time - 3)
    for study in redrawn(jf.fit(BETA[0], study_of(frame, time_lower="after")), 2):
        assert set(zip(study.lower[study.event], study.time[study.event], strict=True)) == {
            (after, after + 3) for after in (0, 3, 6, 9)
        }


def test_treatments_go_on_alternating_after_the_observed_conception():
    frame = jf.simulate(RISKS, {"Intercept": -1.5, "x": 0.5}, by_cycle(), seed=1)
    (study,) = redrawn(jf.fit(RISKS, study_of(frame)), 1)
    assert (study.time > frame.groupby("couple").cycle.max().to_numpy()).any()
    np.testing.assert_array_equal(study.values["x"], (study.owner + study.start) % 2)


def test_a_replicate_depends_only_on_the_seed_and_its_number(smoking):
    fit = jf.fit(jf.BetaGeometric("smoker"), smoking)
    few, more, other = (fit.bootstrap(n, seed=seed, kind="parametric") for n, seed in ((3, 1), (40, 1), (3, 2)))
    np.testing.assert_allclose(few.params, more.params[:3], atol=1e-5)
    assert not np.allclose(few.params, other.params, atol=1e-3)


def test_a_fixed_parameter_stays_fixed(smoking):
    fit = jf.fit(jf.BetaGeometric("smoker"), smoking, fixed={"shape": 0.2})
    params = fit.bootstrap(5, seed=1, kind="parametric").params
    assert (params["shape"] == 0.2).all() and params["smoker"].nunique() == 5
