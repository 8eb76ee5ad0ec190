"""Fits from given values."""

import numpy as np
import pandas as pd
import pytest
from populations import BETA, CASES

import jaxfecund as jf


def first_cycle(model, params, newdata=None, cov=None):
    return jf.from_params(model, params, cov).predict(newdata, cycles=1)


@pytest.mark.parametrize("params", [{"alpha": 2, "beta": 6}, {"mean": 0.25, "sd": (1 / 48) ** 0.5}])
def test_a_beta_may_be_given_in_its_usual_forms(params):
    # Six failures turn Beta(2, 6) into Beta(2, 12), whose mean is 1/7.
    fit = jf.from_params(jf.BetaGeometric(), params)
    with pytest.raises(jf.ModelError, match="the next one is 7"):
        fit.predict(cycles=6, after=6)
    found = fit.predict(cycles=7, after=6)
    assert found.estimate[0] == pytest.approx(1 / 7) and np.isnan(found.lower[0])
    assert fit.se.isna().all() and "No covariance was given" in fit.summary()


def test_the_covariance_is_carried_to_the_models_own_parameters():
    # The intercept is log(alpha / beta) and the shape 1 / (alpha + beta).
    cov, slopes = np.array([[0.09, 0.2], [0.2, 0.8]]), np.array([[1 / 2, -1 / 6], [-1 / 64, -1 / 64]])
    fit = jf.from_params(jf.BetaGeometric(), {"alpha": 2, "beta": 6}, cov)
    np.testing.assert_allclose(fit.cov, slopes @ cov @ slopes.T, rtol=1e-7)
    # The intercept is log(nu / a) and the variance 1 / nu.
    slopes = np.array([[-1 / 20, 1 / 2], [0, -1 / 4]])
    fit = jf.from_params(jf.GammaExponential(), {"a": 20, "nu": 2}, cov)
    np.testing.assert_allclose(fit.cov, slopes @ cov @ slopes.T, rtol=1e-7)


def test_a_fits_own_values_predict_as_it_does(smoking):
    fit = jf.fit(jf.BetaGeometric("smoker"), smoking)
    given = jf.from_params(fit.model, fit.params[::-1], fit.cov)
    pd.testing.assert_frame_equal(given.predict({"smoker": [0, 1]}), fit.predict({"smoker": [0, 1]}))
    with pytest.raises(jf.ModelError, match="needs the data"):
        given.bootstrap(10)


def test_a_parameter_with_no_variance_is_said_to_be_taken_as_known():
    cov = np.diag([0.01, 0.04, 0])
    cov[2] = cov[:, 2] = np.nan
    fit = jf.from_params(*BETA, cov)
    np.testing.assert_allclose(fit.se, [0.1, 0.2, np.nan])
    assert "take 'shape' as known" in fit.summary()


@pytest.mark.parametrize("name", CASES)
def test_every_model_takes_its_parameters_by_name(name):
    model, params, _ = CASES[name]
    assert jf.from_params(model, dict(reversed(params.items()))).params.to_dict() == params


def test_levels_and_knots_come_from_the_names_and_the_formula():
    model = jf.HazardRegression("C(g, reference='b') + rcs(age, [20, 30, 40]) + cut(bmi, [0, 25, 99])")
    params = {"cycle[1]": -2, "cycle[2]": -3, "C(g, reference='b')[T.a]": 0.1, "C(g, reference='b')[T.c]": 0.2}
    params |= {"rcs(age, [20, 30, 40])[1]": -0.01, "rcs(age, [20, 30, 40])[2]": -0.1}
    params |= {"cut(bmi, [0, 25, 99])[T.(25, 99]]": -0.5}
    found = first_cycle(model, params, {"g": ["a", "b", "c"], "age": [20, 20, 30], "bmi": [20, 30, 20]})
    np.testing.assert_allclose(np.log(found.estimate), [-2.1, -2.7, -2.1 - 0.1 * 10**3 / 20**2])
    with pytest.raises(jf.DataError, match="unknown level 'd'"):
        first_cycle(model, params, {"g": "d", "age": 20, "bmi": 20})
    with pytest.raises(jf.ModelError, match="no parameter for cycle 3"):
        jf.from_params(model, params).predict({"g": "a", "age": 20, "bmi": 20}, cycles=3)


def test_a_category_with_no_intercept_names_all_its_levels():
    params = {"g[a]": 0, "g[b]": np.log(3), "shape": 0}
    assert first_cycle(jf.BetaGeometric("0 + g"), params, {"g": ["b", "a"]}).estimate.tolist() == pytest.approx(
        [0.75, 0.5]
    )


def test_a_diarys_window_and_daily_variables_come_from_the_names():
    newdata = {"sex": [[1, 1]], "mucus": [[0, 1]], "age": [2]}
    params = {"sex[-1]": -1, "sex[0]": -2, "age": 0.1}
    found = first_cycle(jf.DaySpecific("mucus + age", days="sex"), params | {"mucus": 0.5}, newdata)
    assert found.estimate[0] == pytest.approx(-np.expm1(-np.exp(-0.8) - np.exp(-1.3)))
    params |= {"Intercept": 1, "mucus[-1]": 9, "mucus[0]": 0.5, "variance": 0}
    found = first_cycle(jf.GammaFrailty("mucus + age", days="sex"), params, newdata)
    assert found.estimate[0] == pytest.approx(-np.expm1(-np.exp(-1.3)))


def test_moments_speak_for_as_many_cycles():
    fit = jf.from_params(jf.TrialMoments("x"), {"log_ratio": np.log(2), "moment[1]": 0.16, "moment[2]": 0.04})
    assert fit.predict({"x": [0, 1]}).estimate.tolist() == pytest.approx([0.16, 0.28, 0.32, 0.48])


CLASSES = {"class[1]": -2, "class[2]": -1, "class[3]": 0, "share[1]": 0.5, "share[2]": 0.2}
MOMENTS = {"log_ratio": 0, "moment[1]": 0.5, "moment[2]": 0.3}


@pytest.mark.parametrize(
    ("model", "params", "words"),
    [
        (jf.BetaGeometric, {}, "with its brackets"),
        (BETA[0], [1, 2, 3], "must map"),
        (BETA[0], {"Intercept": 0}, "no value for 'x', 'shape'"),
        (BETA[0], BETA[1] | {"shap": 0}, "Did you mean 'shape'"),
        (BETA[0], BETA[1] | {"shape": -1}, "from 0 to inf"),
        (BETA[0], BETA[1] | {"x": "big"}, "not a number"),
        (BETA[0], BETA[1] | {"x": np.nan}, "finite"),
        (jf.BetaGeometric(), {"mean": 0.5, "sd": 0.6}, "No beta distribution"),
        (jf.BetaGeometric(sterile=True), {"alpha": 1, "beta": 2, "sterile": 10}, "from 0 to 1"),
        (jf.LatentClass(classes=3), CLASSES | {"share[2]": 0.6}, r"share\[1\] \+ share\[2\] must be at most 1"),
        (jf.LatentClass(classes=3), CLASSES | {"class[1]": 0}, r"class\[1\] must be at most class\[2\]"),
        (jf.HazardRegression(), {"cycle[1]": -1, "cycle[2]": 0.3}, "outside 0 to 1"),
        (jf.HazardRegression(), {"cycle[2]": -1, "cycle[3]": 0.3}, "outside 0 to 1"),
        (jf.HazardRegression(), {"cycle[1]": -1, "cycle[3]": -1}, r"no value for 'cycle\[2\]'"),
        (jf.HazardRegression(), {"Intercept": -1}, "baseline='constant'"),
        (jf.HazardRegression(baseline=[1, 4]), {"cycle[1-3]": -1}, r"no value for 'cycle\[4\+\]'"),
        (jf.TrialMoments("x"), MOMENTS | {"log_ratio": 1}, "outside 0 to 1"),
        (jf.TrialMoments("x"), MOMENTS | {"moment[2]": 0.2}, "No distribution"),
        (jf.TrialMoments("x", reference="fresh"), MOMENTS, "code the control as 0"),
        (jf.DaySpecific(days="sex"), {"sex": 0}, r"sex\[-2\]"),
        (jf.BetaGeometric("center(age)"), {}, r"I\(age - 30\)"),
        (jf.BetaGeometric("poly(age, 2)"), {}, r"I\(age\*\*2\)"),
        (jf.BetaGeometric("rcs(age, 4)"), {}, r"rcs\(age, \[25, 30, 35\]\)"),
        (jf.BetaGeometric("bs(age, df=4)"), {}, "knots="),
        (jf.BetaGeometric("I(g == 'a')"), {}, "0 and 1"),
        (jf.BetaGeometric("C(parity)"), {"C(parity)[T.1]": 0}, r"C\(parity, reference="),
        (jf.BetaGeometric("g"), {"g[T.b]": 0}, r"C\(g, reference="),
    ],
)
def test_what_is_missing_unknown_or_impossible_is_refused(model, params, words):
    with pytest.raises(jf.ModelError, match=words):
        jf.from_params(model, params)


@pytest.mark.parametrize(
    ("cov", "words"),
    [
        ([0.1, 0.1, 0.1], "3 by 3"),
        ([[1, 2, 0], [2, 1, 0], [0, 0, 1]], "not a covariance"),
        ([[1, 0.5, 0], [0, 1, 0], [0, 0, 1]], "not a covariance"),
        (np.diag([1, 1, -1e-9]), "not a covariance"),
        (pd.DataFrame(np.eye(3), list("abc"), list("abc")), "each name in params"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused(cov, words):
    with pytest.raises(jf.ModelError, match=words):
        jf.from_params(*BETA, cov)
