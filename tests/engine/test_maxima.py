"""Small simulated studies with several maxima, or with scales that mislead a search."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from grids import slow
from pytest import approx
from scipy.optimize import minimize
from scipy.special import xlog1py, xlogy

import jaxfecund as jf

STUDIES = Path(__file__).parent / "studies"
pytestmark = pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")


def couples(frame, **options):
    return jf.Study.from_couples(frame, time="t", event="y", **options)


def viability():
    study = jf.Study.from_cycles(STUDIES / "viability.csv", couple="id", cycle="c", event="y")
    return jf.DaySpecific("z", days=["d0", "d1", "d2", "d3"], viability=True), study, [-2.3, -0.8, 2.1, -0.9, 0.5, 0.6]


def sterility():
    study = couples(STUDIES / "sterile_late.csv", entry="e")
    return jf.BetaGeometric("x + z", sterile=True), study, [-1.1, -1.1, 0.3, 0, 0.06]


def durations():
    study = couples(STUDIES / "cd150.csv", design="current_duration", truncate_at=24)
    return jf.GammaFrailty("x + z"), study, [-10.3, -4, 4.7, 0]


@pytest.mark.parametrize("case", [slow(viability), slow(sterility), durations])
def test_the_higher_of_two_maxima_is_found_and_the_other_is_named(case):
    model, study, nearby = case()
    with pytest.warns(jf.FitWarning, match="another maximum"):
        fit = jf.fit(model, study)
    loglik = jf.loglik(model, study)
    peer = minimize(lambda x: -loglik(dict(zip(loglik.names, x, strict=True))), nearby, method="Nelder-Mead")
    assert -peer.fun - 1e-6 <= fit.loglik < -peer.fun + 0.05


@pytest.mark.slow
def test_a_profile_interval_spans_both_maxima():
    model, study, _ = durations()
    fit = jf.fit(model, study)
    other = jf.fit(model, study, fixed={"variance": 3.36})  # the other maximum
    assert fit.params["variance"] == 0 and 0 < fit.loglik - other.loglik < 1.92
    limits = fit.conf_int(method="profile")
    assert ((limits.lower <= other.params) & (other.params <= limits.upper)).all()


def simple(n=400):
    rng = np.random.default_rng(7)
    exposed = rng.integers(0, 2, n)
    time = rng.geometric(np.where(exposed, 0.2, 0.3))
    return pd.DataFrame({"z": exposed * 1.0, "t": np.minimum(time, 6), "y": time <= 6})


@pytest.mark.parametrize("outlier", [9999, 1e7])
def test_a_couple_far_out_that_adds_nothing_changes_no_interval(outlier):
    frame, model = simple(), jf.HazardRegression("z", link="logit", baseline="constant")
    more = pd.concat([frame, pd.DataFrame({"z": [outlier], "t": [6], "y": [False]})])
    without, with_it = (jf.fit(model, couples(rows)) for rows in (frame, more))
    assert with_it.status == "converged" and with_it.se.to_list() == approx(without.se.to_list(), rel=1e-4)
    np.testing.assert_allclose(with_it.conf_int(method="profile"), without.conf_int(method="profile"), atol=1e-4)


@pytest.mark.slow
def test_a_height_in_centimetres_has_the_profile_of_its_deviation():
    frame, model = pd.read_csv(STUDIES / "height70.csv"), jf.GammaFrailty("x + h")
    raw, centred = (jf.fit(model, couples(frame.assign(h=origin + 6 * frame.z), entry="e")) for origin in (160, 0))
    limits = raw.conf_int(method="profile").loc["h"]
    assert np.isfinite(limits).all()
    assert limits.to_list() == approx(centred.conf_int(method="profile").loc["h"].to_list(), abs=1e-4)


@pytest.mark.parametrize("link", ["logit", "log", slow("cloglog"), slow("inverse")])
def test_an_empty_cycle_has_no_chance_whatever_the_covariates_add(link):
    frame = simple().assign(year=lambda d: 2012 - 9 * d.z, t=lambda d: d.t.replace(4, 5))
    model = jf.HazardRegression("year", link=link)
    fit = jf.fit(model, couples(frame))
    assert jf.fit(model, couples(frame), fixed=fit.params).loglik == approx(fit.loglik, abs=1e-8)
    assert jf.loglik(model, couples(frame))(fit.params) == approx(fit.loglik, abs=1e-8)
    for other in (fit, jf.from_params(model, fit.params)):
        assert other.predict({"year": [2012]}, 4, kind="hazard").estimate[0] == 0


def test_free_moments_reach_a_hazard_of_zero():
    # With the higher moments 0, the second cycle's hazard on control is (m1 - m2) / (1 - m1), which is 0 at m2 = m1.
    table = {"arm": [0, 0, 1, 1], "cycle": [1, 2, 1, 2], "n": [20, 16, 20, 15], "k": [4, 0, 5, 0]}
    study = jf.Study.from_table(table, cycle="cycle", at_risk="n", events="k", arm="arm")
    fit = jf.fit(jf.TrialMoments("arm", 2), study)

    def loss(x):
        ratio, m1, m2 = np.exp(x[0]), *x[1:]
        h = hazards(ratio, m1, m2)
        return -(xlogy(table["k"], h) + xlog1py(np.subtract(table["n"], table["k"]), -h)).sum()

    def hazards(ratio, m1, m2):
        return np.array([m1, (m1 - m2) / (1 - m1), ratio * m1, ratio * (m1 - ratio * m2) / (1 - ratio * m1)])

    inside = {"type": "ineq", "fun": lambda x: hazards(np.exp(x[0]), *x[1:])}
    peer = minimize(loss, [0, 0.2, 0.1], constraints=inside, method="SLSQP", tol=1e-13)
    assert fit.status == "boundary" and fit.loglik == approx(-peer.fun, abs=1e-6)
