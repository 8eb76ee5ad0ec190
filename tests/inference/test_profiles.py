"""Second maxima and profile limits in small studies, against SciPy on the oracles."""

import numpy as np
import oracles
import pandas as pd
import pytest
from pytest import approx
from scipy.special import expit

import jaxfecund as jf

pytestmark = pytest.mark.filterwarnings("ignore:The fit's status is (boundary|infinite)")

TIME, EVENT = np.array([*range(1, 9), 8]), np.arange(9) < 8
# For each value of x: conceptions in cycles 1 to 8, and then the couples censored at 8.
FEW = [[3, 1, 0, 0, 0, 0, 0, 0, 4], [5, 0, 1, 1, 0, 0, 1, 0, 4]]
SLOW = [[2, 1, 1, 0, 0, 2, 0, 0, 22], [3, 1, 0, 0, 0, 0, 0, 0, 18]]


def study_of(counts):
    columns = {"x": np.repeat([0, 1], 9), "time": np.tile(TIME, 2), "event": np.tile(EVENT, 2)}
    frame = pd.DataFrame(columns | {"count": np.ravel(counts)}).query("count > 0")
    return jf.Study.from_couples(frame, time="time", event="event", counts="count")


def slow_loglik(survival, counts):
    def loglik(p):
        chances = np.array([oracles.chances(survival(p, x), 0, TIME - 1, TIME, EVENT) for x in (0, 1)])
        return (counts * np.log(np.where(counts, chances, 1))).sum()

    return loglik


def beta_with_sterile(p, x):
    return oracles.with_sterile(oracles.beta_geometric(expit(p[0] + p[1] * x), p[2], 8), p[3])


@pytest.mark.slow
@pytest.mark.parametrize("counts", [FEW, SLOW])
def test_sterility_and_heterogeneity_each_have_a_maximum_and_the_higher_wins(counts):
    fit = jf.fit(jf.BetaGeometric("x", sterile=True), study_of(counts))
    starts, bounds = [[-1, 0, 2, 0.01], [0, 0, 0.01, 0.6]], [(-20, 20), (-20, 20), (0, 1000), (0, 1)]
    assert fit.loglik == approx(oracles.maximum(slow_loglik(beta_with_sterile, counts), starts, bounds)[0], abs=1e-6)


@pytest.mark.slow
def test_a_rising_baseline_has_a_maximum_at_a_large_variance():
    def survival(p, x):
        return oracles.gamma_frailty(np.exp(np.repeat(p[:3], [1, 2, 5]) + p[3] * x), p[4])

    with pytest.warns(jf.FitWarning, match="another maximum.*'variance' is 0"):
        fit = jf.fit(jf.GammaFrailty("x", baseline=[1, 2, 4]), study_of(SLOW))
    starts, bounds = [[-2, -3, -4, 0, 0.1], [-2, -1, -2, 1, 15]], [(-20, 20)] * 4 + [(0, 50)]
    assert fit.loglik == approx(oracles.maximum(slow_loglik(survival, SLOW), starts, bounds)[0], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_each_limit_is_where_the_oracles_profile_meets_the_cut_off(level):
    counts = [[20, 11, 6, 5, 2, 3, 1, 1, 14], [12, 8, 7, 3, 4, 1, 2, 1, 21]]
    fit, loglik = jf.fit(jf.BetaGeometric("x", sterile=True), study_of(counts)), slow_loglik(beta_with_sterile, counts)
    cut_off = {0.8: 1.642374, 0.95: 3.841459}[level]
    for place, ends in enumerate(fit.conf_int(level, "profile").to_numpy()):
        for end in ends:
            bounds = [(-20, 20), (-20, 20), (0, 1000), (0, 1)]
            bounds[place] = (end, end)
            deviance = 2 * (fit.loglik - oracles.maximum(loglik, [fit.params, [-1, 0, 0.3, 0.05]], bounds)[0])
            assert deviance < cut_off if end == 0 else deviance == approx(cut_off, abs=1e-3)


@pytest.mark.slow
def test_a_runaway_that_is_not_significant_has_no_limit_on_either_side():
    counts = [[20, 11, 6, 5, 2, 1, 1, 0, 3], [12, 10, 8, 7, 6, 5, 4, 3, 6]]
    fit = jf.fit(jf.BetaGeometric("x", sterile="x"), study_of(counts))
    assert fit.params["sterile.x"] == -np.inf
    assert fit.conf_int().loc["sterile.x"].to_list() == [-np.inf, np.inf]
