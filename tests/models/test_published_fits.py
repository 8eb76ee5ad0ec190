"""Published data, against figures computed with SciPy, R (glm, lme4) and SurPyval."""

import numpy as np
import pandas as pd
import pytest
from cohort import DAYS, cohort
from grids import slow
from pytest import approx
from scipy.special import expit

import jaxfecund as jf

INVERSE = jf.BetaGeometric(link="inverse")


def couples(frame, **options):
    return jf.Study.from_couples(frame, time="cycles", event="pregnant", counts="count", **options)


def check(fit, params, loglik, se=None, digits=5):
    assert fit.status == "converged"
    assert fit.params[list(params)].to_dict() == approx(params, abs=10.0**-digits)
    assert fit.loglik == approx(loglik, abs=1e-5)
    if se:
        assert fit.se[list(params)].to_list() == approx(se, rel=3e-3)


@pytest.mark.parametrize(
    ("formula", "params", "loglik", "observed", "expected"),
    [
        ("1", {"Intercept": 2.594408, "slope": 0.36213}, -1115.754484, [0.1200, 0.0677], [0.1190, 0.0667]),
        (
            "smoker",
            {"Intercept": 2.450845, "slope": 0.334253, "smoker": 1.175078},
            -1109.163751,
            [0.1173, 0.0662, 0.3992],
            [0.1166, 0.0653, 0.3982],
        ),
    ],
)
def test_weinberg_and_gladen(smoking, formula, params, loglik, observed, expected):
    model = jf.BetaGeometric(formula, link="inverse")
    check(jf.fit(model, smoking), params, loglik, observed)
    check(jf.fit(model, smoking, covariance="expected"), params, loglik, expected)


@pytest.mark.slow
def test_slope_by_smoking(smoking):
    fit = jf.fit(jf.BetaGeometric("smoker", shape="smoker", link="inverse"), smoking)
    params = {"Intercept": 2.450482, "smoker": 1.180277, "slope.Intercept": 0.334676, "slope.smoker": -0.003436}
    check(fit, params, -1109.163606)


def test_slope_fixed_at_zero(smoking):
    check(jf.fit(INVERSE, smoking, fixed={"slope": 0}), {"Intercept": 3.252205}, -1137.881739)


@pytest.mark.slow
def test_without_the_first_cycle():
    study = couples(jf.datasets.smoking().query("cycles > 1").assign(entry=1), entry="entry")
    fit = jf.fit(jf.BetaGeometric("smoker", link="inverse"), study)
    check(fit, {"Intercept": 2.463701, "slope": 0.325627, "smoker": 1.325584}, -720.368357)


def test_only_those_who_conceived():
    study = couples(jf.datasets.smoking().query("pregnant == 1"), design="pregnancy_only", truncate_at=12)
    check(jf.fit(INVERSE, study), {"Intercept": 2.6284, "slope": 0.55639}, -1030.97786, digits=4)


def test_the_fitted_distribution_and_curve(smoking):
    fit = jf.fit(INVERSE, smoking)
    assert fit.distribution().loc[0, ["mean", "sd"]].to_list() == approx([0.38544, 0.17033], abs=1e-5)
    curve = fit.predict(cycles=[1, 2, 3, 12], kind="survival")["estimate"]
    assert curve.to_list() == approx([0.6146, 0.4067, 0.2841, 0.0370], abs=1e-4)


def test_ninety_more_women_who_did_not_conceive(smoking):
    extra = pd.DataFrame({"smoker": [0], "cycles": [12], "pregnant": [0], "count": [90]})
    study, model = couples(pd.concat([jf.datasets.smoking(), extra])), jf.BetaGeometric(link="inverse", sterile=True)
    fit = jf.fit(model, study)
    check(fit, {"Intercept": 2.628402, "slope": 0.556389, "sterile": 0.104607}, -1329.583740, [0.1304, 0.1930, 0.0298])
    assert fit.conf_int(method="profile").loc["sterile"].to_list() == approx([0.017594, 0.152264], abs=2e-6)
    assert 2 * (fit.loglik - jf.fit(INVERSE, study).loglik) == approx(4.856, abs=1e-3)
    with pytest.warns(jf.FitWarning, match="boundary.*'sterile'"):
        assert jf.fit(model, smoking).params["sterile"] == 0


@pytest.mark.parametrize(
    ("model", "params", "loglik", "se"),
    [
        (
            jf.BetaGeometric,
            {"Intercept": -0.38559, "smoker": -0.50396, "shape": 0.12834},
            -1109.35742,
            [0.0791, 0.1420, 0.0290],
        ),
        (
            jf.GammaFrailty,
            {"Intercept": -0.55658, "smoker": -0.51882, "variance": 0.33755},
            -1109.17202,
            [0.0789, 0.1443, 0.0666],
        ),
        (jf.NormalFrailty, {"Intercept": -0.42462, "smoker": -0.61883, "variance": 0.6635}, -1109.01436, None),
    ],
)
def test_smoking_under_each_kind_of_heterogeneity(smoking, model, params, loglik, se):
    check(jf.fit(model("smoker"), smoking), params, loglik, se, 5 if se else 4)


@pytest.mark.parametrize(
    ("link", "effect", "se", "loglik"),
    [
        ("log", -0.327368, 0.0979, -1100.785),
        ("logit", -0.464088, 0.1329, -1100.772),
        slow("cloglog", -0.392419, 0.1145, None),
    ],
)
def test_hazard_regression_equals_glm(smoking, link, effect, se, loglik):
    fit = jf.fit(jf.HazardRegression("smoker", link=link), smoking, covariance="expected")
    assert fit.params["smoker"] == approx(effect, abs=2e-6)
    assert fit.se["smoker"] == approx(se, abs=1e-4)
    assert loglik is None or fit.loglik == approx(loglik, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("smoker", "usual", "loglik"), [(0, [2.98796, 4.33399], -890.39175), (1, [3.01896, 7.94215], -218.77186)]
)
def test_each_group_has_its_beta_distribution(smoker, usual, loglik):
    fit = jf.fit(jf.BetaGeometric(), couples(jf.datasets.smoking().query(f"smoker == {smoker}")))
    assert fit.distribution().loc[0, ["alpha", "beta"]].to_list() == approx(usual, abs=2e-5)
    assert fit.loglik == approx(loglik, abs=1e-5)


def test_mixtures_among_non_smokers():
    study = couples(jf.datasets.smoking().query("smoker == 0"))
    check(jf.fit(jf.NormalFrailty(), study), {"Intercept": -0.41929, "variance": 0.68399}, -890.26604, digits=4)
    fit = jf.fit(jf.LatentClass(), study)
    check(fit, {"share[1]": 0.374}, -889.70402, digits=3)
    assert expit(fit.params[["class[1]", "class[2]"]]).to_list() == approx([0.19705, 0.53621], abs=1e-5)


def test_minnesota_with_midpoints_as_exact_times():
    frame = jf.datasets.minnesota()
    frame["middle"] = np.where(frame["pregnant"], (frame["lower"] + frame["months"]) / 2, frame["months"])
    fit = jf.fit(jf.GammaExponential(), jf.Study.from_couples(frame, time="middle", event="pregnant", counts="count"))
    assert fit.distribution().loc[0, ["a", "nu"]].to_list() == approx([26.8744, 1.348693], rel=4e-6)
    assert fit.loglik == approx(-3772.837449, abs=1e-6)
    assert fit.delta(lambda p: 1 / p["variance"]).se == approx(0.185, abs=1e-3)
    assert fit.delta(lambda p: np.e ** -p["Intercept"] / p["variance"]).se == approx(5.15, abs=1e-2)


def test_minnesota_in_intervals():
    frame = jf.datasets.minnesota()
    study = jf.Study.from_couples(frame, time="months", time_lower="lower", event="pregnant", counts="count")
    fit = jf.fit(jf.GammaExponential(), study)
    assert fit.distribution().loc[0, ["a", "nu"]].to_list() == approx([26.3150, 1.33112], rel=8e-6)
    assert fit.loglik == approx(-3182.546777, abs=1e-6)


@pytest.mark.slow
def test_ivf():
    study = jf.Study.from_table(jf.datasets.ivf(), cycle="cycle", at_risk="at_risk", events="live_births")
    fit = jf.fit(jf.BetaGeometric(), study)
    check(fit, {"shape": 0.1723}, -131354.76158, digits=4)
    assert expit(fit.params["Intercept"]) == approx(0.3219, abs=1e-4)


def test_the_simulated_cohort_of_sundaram_and_others():
    study = jf.Study.from_cycles(cohort(1000), couple="couple", cycle="cycle", event="pregnant")
    fit = jf.fit(jf.GammaFrailty("u1 + u2", baseline="cycle", days=DAYS), study)
    check(fit, {"u1": -1.02948, "u2": 0.51349, "variance": 0.40642}, -1825.739184, [0.1115, 0.0607, 0.1287])
    assert fit.params[DAYS].to_list() == approx([0.20947, 0.19434, 0.22388, 0.23862, 0.29446, 0.17203], abs=1e-5)
    assert fit.n_events == 900
