"""If nobody leaves after a study's last cycle, Exits takes that leaving as not recorded."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import logit

import jaxfecund as jf

MODEL = jf.Exits(jf.HazardRegression(link="logit", baseline="constant"))
# A fifth conceive in each of three cycles, and a quarter of the rest then leave. After the third, nobody is asked.
COUPLES = pd.DataFrame(
    {
        "t": [1, 1, 2, 2, 3, 3],
        "e": [1, 0] * 3,
        "why": [None, "moved", None, "moved", None, None],
        "n": [100, 100, 60, 60, 36, 144],
    }
)


def study(frame=COUPLES):
    return jf.Study.from_couples(frame, time="t", event="e", competing="why", counts="n")


@pytest.fixture(scope="module")
def fit():
    return jf.fit(MODEL, study())


def test_those_who_fail_the_last_cycle_are_not_counted_as_staying(fit):
    assert fit.params.tolist() == approx(logit([0.2, 0.25]))
    assert "cycle 3, the study's last" in " ".join(str(fit.summary()).split())


def test_one_exit_after_the_last_cycle_shows_that_they_were_recorded():
    one = pd.DataFrame({"t": [3], "e": 0, "why": "moved", "n": 1})
    recorded = study(pd.concat([COUPLES, one], ignore_index=True))
    assert jf.fit(MODEL, recorded).params.iloc[1] == approx(logit(161 / (401 + 241 + 145)))


def test_predictions_let_couples_leave_in_every_cycle(fit):
    assert fit.predict(cycles=4, kind="incidence[moved]").estimate[0] == approx(0.2 * (1 + 0.6 + 0.6**2 + 0.6**3))


def test_the_test_of_fit_expects_no_exit_after_the_last_cycle(fit):
    test = fit.goodness_of_fit()
    assert test.table.expected.tolist() == approx(test.table.observed.tolist())
    assert (test.statistic, test.df) == approx((0, 3), abs=1e-6)


def test_the_expected_information_is_that_of_the_640_choices():
    se = jf.fit(MODEL, study(), covariance="expected").se.iloc[1]
    assert se == approx(1 / np.sqrt(640 * 0.25 * 0.75))


def test_another_study_and_a_saved_fit_are_read_alike(fit, tmp_path):
    conceiving, leaving = 196 * np.log(0.2) + 784 * np.log(0.8), 160 * np.log(0.25) + 480 * np.log(0.75)
    fit.save(tmp_path / "fit.json")
    for source in (jf.load(tmp_path / "fit.json"), jf.from_params(MODEL, fit.params.to_dict())):
        assert jf.loglik(source, study())(fit.params) == approx(conceiving + leaving)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["resample", "parametric"])
def test_a_bootstrap_is_centred_on_the_estimate(fit, kind):
    limits = fit.bootstrap(200, kind=kind, seed=1).conf_int().iloc[1]
    assert (limits.lower + limits.upper) / 2 == approx(logit(0.25), abs=0.05)  # and not logit(160 / 784), 0.26 lower


@pytest.mark.slow
def test_the_end_of_a_study_is_not_taken_for_informative_leaving():
    model = jf.Exits(jf.GammaFrailty(), informative=True)
    truth = {"Intercept": -1, "variance": 0.8, "exit[s].Intercept": -1.8, "exit[s].frailty": 0}
    frame = jf.simulate(model, truth, 20_000, cycles=6, seed=1)
    frame.loc[frame.time == 6, "competing"] = None
    fit = jf.fit(model, jf.Study.from_couples(frame, time="time", event="event", competing="competing"))
    assert fit.params["exit[s].frailty"] == approx(0, abs=0.3)


@pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")
@pytest.mark.parametrize("formula", ["C(cycle)", "I(cycle == 3)"])
def test_a_last_cycle_with_its_own_parameter_stays_in_the_likelihood(formula):
    own = jf.fit(jf.Exits(MODEL.model, formula), study())
    assert (own.status, own.params.iloc[-1]) == ("infinite", -np.inf)
    assert own.predict(cycles=3, kind="incidence[moved]").estimate[0] == approx(160 / 500, abs=1e-6)
    assert "not recorded" not in " ".join(str(own.summary()).split())


@pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")
def test_a_trend_in_the_cycle_does_not_need_the_last_cycle():
    trend = jf.fit(jf.Exits(MODEL.model, "cycle"), study())
    assert trend.params.tolist() == approx([logit(0.2), logit(0.25), 0], abs=1e-6)


@pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")
def test_fits_that_count_different_couples_are_not_compared(fit):
    with pytest.raises(jf.ModelError, match="add a term such as I"):
        jf.lr_test(fit, jf.fit(jf.Exits(MODEL.model, "C(cycle)"), study()))
