"""What can be done with a fit of conceiving and leaving."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli.commands import as_json
from pytest import approx
from scipy import stats
from scipy.special import expit, logit

import jaxfecund as jf

FROZEN = Path(__file__).parents[1] / "output" / "saved_3" / "exits.json"
MODEL = jf.Exits(jf.GammaFrailty("x"), "x", informative=True)
SLOPE = "exit[stopped].frailty"
TRUTH = {
    "Intercept": -1,
    "x": -0.5,
    "variance": 0.8,
    "exit[stopped].Intercept": -2,
    "exit[stopped].x": 0.5,
    SLOPE: -0.7,
}


@cache
def frailties(variance):
    return stats.gamma.ppf((np.arange(100_000) + 0.5) / 100_000, 1 / variance, scale=variance)


def true_chances(x, params=TRUTH):
    """By cycle from 1 to 8, of conceiving and of leaving in it; and then of doing neither."""
    z, odds = frailties(params["variance"]), params["exit[stopped].Intercept"] + params["exit[stopped].x"] * x
    hazard = -np.expm1(-z * np.exp(params["Intercept"] + params["x"] * x))
    leaving = (1 - hazard) * expit(odds + params[SLOPE] * np.log(z))
    trying = (1 - hazard - leaving) ** np.arange(9)[:, None]
    return (trying[:-1] * hazard).mean(1), (trying[:-1] * leaving).mean(1), trying[-1].mean()


def expected_counts(couples):
    columns = {"t": [*range(1, 9), *range(1, 9), 8], "e": [1] * 8 + [0] * 9, "why": [""] * 8 + ["stopped"] * 8 + [""]}
    return pd.concat(pd.DataFrame(columns).assign(x=x, n=np.rint(couples * np.hstack(true_chances(x)))) for x in (0, 1))


def study(frame):
    return jf.Study.from_couples(frame, time="t", event="e", competing="why", counts="n")


COUNTS = expected_counts(5000)


@pytest.fixture(scope="module")
def fit():
    return jf.fit(MODEL, study(COUNTS))


@pytest.fixture(scope="module")
def independent():
    return jf.fit(MODEL, study(COUNTS), fixed={SLOPE: 0})


def test_expected_counts_give_the_truth_back(fit):
    # There is a second maximum, 8 lower, at a slope of 0.3 and a variance of 0.19.
    assert fit.params.to_dict() == approx(TRUTH, abs=0.02)
    expected = jf.fit(MODEL, study(COUNTS), covariance="expected")
    assert expected.se.to_numpy() == approx(fit.se.to_numpy(), rel=0.02)


def test_a_slope_of_zero_gives_the_inner_models_estimates_and_a_logistic_regression(fit, independent):
    inner = jf.fit(MODEL.model, study(COUNTS))
    assert independent.params[:3].to_numpy() == approx(inner.params.to_numpy(), abs=1e-5)
    assert "Taken as censored" in str(inner.summary())
    unexposed = COUNTS[COUNTS.x == 0]
    odds = logit(unexposed.n @ (unexposed.why != "") / (unexposed.n @ (unexposed.t - unexposed.e)))
    assert independent.params["exit[stopped].Intercept"] == approx(odds, abs=1e-5)
    test = jf.lr_test(independent, fit)
    assert (test.df, test.p_value) == (1, approx(stats.chi2.sf(2 * (fit.loglik - independent.loglik), 1)))
    with pytest.raises(jf.ModelError, match="different outcomes"):
        jf.lr_test(inner, fit)
    with pytest.raises(jf.ModelError, match="no effect where 'variance' is 0"):
        jf.lr_test(jf.fit(MODEL, study(COUNTS), fixed={SLOPE: 0, "variance": 0}), fit)


def test_predictions_with_and_without_leaving():
    given, (conceiving, leaving, _) = jf.from_params(MODEL, TRUTH), true_chances(1)

    def predicted(**options):
        return given.predict({"x": 1}, [3, 8], **options).estimate.to_numpy()

    assert predicted() == approx(1 - (1 + 0.8 * np.array([3, 8]) * np.exp(-1.5)) ** -1.25)
    assert predicted(kind="incidence") == approx(conceiving.cumsum()[[2, 7]], abs=1e-5)
    assert predicted(kind="incidence[stopped]") == approx(leaving.cumsum()[[2, 7]], abs=1e-5)
    later = conceiving[2:].cumsum()[[0, 5]] / (1 - conceiving[:2].sum() - leaving[:2].sum())
    assert predicted(kind="incidence", after=2) == approx(later, abs=1e-5)


def test_simulated_outcomes_have_the_true_chances():
    drawn = jf.simulate(MODEL, TRUTH, {"x": [1]}, couples=20_000, cycles=8, seed=1)
    cell = np.where(drawn.event, drawn.time - 1, np.where(drawn.competing == "stopped", drawn.time + 7, 16))
    assert stats.chisquare(np.bincount(cell), 20_000 * np.hstack(true_chances(1))).pvalue > 0.01


def test_the_test_of_fit_counts_the_exits(fit, independent):
    test = fit.goodness_of_fit()
    assert test.table.groupby("outcome")["observed"].sum().to_dict() == {
        "conception": COUNTS.n @ COUNTS.e,
        "stopped": COUNTS.n @ (COUNTS.why != ""),
    }
    assert test.statistic < 0.5

    def at_risk(conceptions, exits, neither):
        return np.cumsum((conceptions + exits)[::-1])[::-1] + neither

    expected = 0
    for x, counts in enumerate(COUNTS.n.to_numpy().reshape(2, -1)):
        chances = true_chances(x, independent.params)
        expected += np.array(chances[:2]) / at_risk(*chances) * at_risk(counts[:8], counts[8:16], counts[16])
    assert independent.goodness_of_fit().table["expected"].to_numpy() == approx(expected.ravel(), rel=1e-4)


@pytest.mark.slow
def test_the_parametric_bootstrap_agrees_with_the_information(fit):
    refits = fit.bootstrap(40, seed=1, kind="parametric")
    assert refits.se.to_numpy() == approx(fit.se.to_numpy(), rel=0.35)
    assert (np.abs(refits.params.mean() - fit.params) < 0.6 * fit.se).all()
    row = refits.predict({"x": 1}, 8, kind="incidence").iloc[0]
    assert row.lower < true_chances(1)[0].sum() < row.upper


def test_a_weak_slope_is_warned_of():
    with pytest.warns(jf.FitWarning, match=r"say little about 'exit\[stopped\].frailty'.*fixed="):
        jf.fit(MODEL, study(COUNTS.assign(n=COUNTS.n / 50)))


def test_a_frozen_file_opens_with_its_own_exits_only(fit):
    saved = jf.load(FROZEN, study(COUNTS))
    assert saved.model == MODEL and saved.params.to_numpy() == approx(fit.params.to_numpy(), abs=1e-5)
    assert saved.predict({"x": 1}, 8, kind="incidence").estimate[0] == approx(true_chances(1)[0].sum(), abs=1e-3)
    with pytest.raises(jf.DataError, match="not the study"):
        jf.load(FROZEN, study(COUNTS.assign(why=COUNTS.why.mask(COUNTS.t == 8, ""))))


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    COUNTS.to_csv("study.csv")
    flags = "--time t --event e --competing why --counts n --model gamma-frailty --formula x --exits x --informative"
    asked = "--predict --kind incidence --at x=1 --cycles 8"
    found = as_json(f"fit study.csv {flags} {asked}")
    assert found["predict"][0]["estimate"] == approx(true_chances(1)[0].sum(), abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*status is boundary")
def test_unreported_acts_are_tested_beside_independent_exits_as_without_them():
    # Independent leaving is a factor of its own in the likelihood, so it cancels from the likelihood ratio.
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.random((400, 2)) < 0.5, columns=["a", "b"]).astype(int).assign(t=1)
    frame["e"] = rng.random(400) < 1 - 0.8 ** frame["a"] * 0.6 ** frame["b"]
    frame["why"] = np.where(~frame["e"] & (rng.random(400) < 0.2), "stopped", "")
    couples = study(frame.assign(n=1))
    inner = [jf.DaySpecific(days=["a", "b"], unreported=unreported) for unreported in (False, True)]
    alone = jf.lr_test(*(jf.fit(model, couples) for model in inner))
    joint = jf.lr_test(*(jf.fit(jf.Exits(model), couples) for model in inner))
    assert (joint.statistic, joint.p_value) == approx((alone.statistic, alone.p_value), abs=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")
def test_the_slope_of_one_reason_among_six_has_a_second_maximum():
    rng, n = np.random.default_rng(209), 6000
    rng.choice(3)
    shares, slopes = rng.dirichlet(np.full(6, 15)), rng.choice([0, 0, -0.7, -1.2, 0.5], 6)
    variance, rng = rng.choice([0.15, 0.5, 1]), np.random.default_rng(9)
    z, x = rng.gamma(1 / variance, variance, n), rng.random(n) < 0.4
    odds = 0.1 * shares * z[:, None] ** slopes
    chances = odds / (1 + odds.sum(1, keepdims=True))
    time, leaves = rng.geometric(-np.expm1(-z * np.exp(0.3 * x - 1.1))), rng.geometric(chances.sum(1))
    reason = (rng.random((n, 1)) > np.cumsum(chances / chances.sum(1, keepdims=True), 1)).sum(1)
    end = np.minimum(leaves, 12)
    why = np.where((time > end) & (leaves <= 12), np.array(list("abcdef"))[reason], None)
    frame = pd.DataFrame({"x": x * 1, "t": np.minimum(time, end), "y": time <= end, "why": why})
    study = jf.Study.from_couples(frame, time="t", event="y", competing="why")
    model = jf.Exits(jf.GammaFrailty("x"), informative=True)
    near, far = (jf.fit(model, study, fixed={"exit[c].frailty": slope}).loglik for slope in (-0.24, -2.3))
    assert jf.fit(model, study).loglik >= far > near + 0.5
