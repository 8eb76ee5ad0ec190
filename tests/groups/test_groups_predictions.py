"""Predictions under a gamma frailty in clinics, against its closed form averaged on a grid of the clinic's effect."""

import group_oracle as oracle
import numpy as np
import pandas as pd
import pytest
from group_oracle import registry, study_of
from oracles import derivatives
from pytest import approx
from scipy.special import softmax
from scipy.stats import norm, t

import jaxfecund as jf

pytestmark = pytest.mark.slow
MODEL = jf.GammaFrailty("age + (1 | clinic)")
ROWS = registry(300, clinics=10, cycles=8)
GIVEN = {"Intercept": -1.2, "age": -0.4, "variance": 0.5, "variance[clinic]": 0.6}
Z = np.linspace(-8, 8, 161)
SHARES = softmax(-(Z**2) / 2)


@pytest.fixture(scope="module")
def fit():
    return jf.fit(MODEL, study_of(ROWS))


def survival(p, cycles, age=1, mean=0, sd=None):
    """Of a fertile couple. By default its clinic is new."""
    effects = mean + Z * (p["variance[clinic]"] ** 0.5 if sd is None else sd)
    rates = np.exp(np.add.outer(p["Intercept"] + p["age"] * np.asarray(age), effects))
    return (1 + p["variance"] * cycles * rates) ** (-1 / p["variance"]) @ SHARES


def effect_of(fit, clinic):
    row = fit.group_effects().set_index("level").loc[clinic]
    return {"mean": row["estimate"], "sd": row["se"]}


def test_failures_make_a_poor_clinic_likelier():
    given = jf.from_params(jf.GammaFrailty(MODEL.formula, sterile=True), GIVEN | {"sterile": 0.1})
    s = [0.1 + 0.9 * survival(GIVEN, cycles) for cycles in range(40)]

    def predicted(*cycles, **options):
        return given.predict({"age": 1, "unused": "x"}, *cycles, **options)["estimate"].item()

    assert predicted(6) == approx(1 - s[6], abs=1e-7)
    assert predicted(6, after=3) == approx(1 - s[6] / s[3], abs=1e-7)
    assert predicted(6, kind="hazard") == approx(1 - s[6] / s[5], abs=1e-7)
    assert predicted(6, kind="sterile") == approx(0.1 / s[6], abs=1e-7)
    assert given.waiting_time({"age": 1}, after=3)["estimate"].item() == np.argmax(np.array(s[3:]) <= s[3] / 2)
    once, twice = (survival(GIVEN, 3 + more) / survival(GIVEN, 3) for more in (1, 2))
    spread = given.distribution({"age": 1}, after=3)
    assert spread[["mean", "sd"]].iloc[0].tolist() == approx([1 - once, (twice - once**2) ** 0.5], abs=1e-7)


def test_the_mean_wait_of_a_beta_in_a_new_clinic():
    # Given its clinic, a couple waits (1 - shape) / (mean - shape) cycles on average, and 1 / mean is 1 + exp(-logit).
    given = jf.from_params(jf.BetaGeometric("(1 | clinic)"), {"Intercept": -1, "shape": 0, "variance[clinic]": 0.4})
    assert given.waiting_time(statistic="mean")["estimate"].item() == approx(1 + np.exp(1 + 0.4 / 2), 1e-5)
    assert "alpha" not in given.distribution()  # since the mixture over clinics is no beta


def test_a_new_clinics_interval_is_the_delta_methods_with_an_allowance_for_few_clinics(fit):
    def cloglog(values):
        return np.log(-np.log(survival(dict(zip(fit.params.index, values, strict=True)), 6)))

    gradient = derivatives(cloglog, fit.params.to_numpy())[0]
    found = np.log(-np.log1p(-fit.predict({"age": 1}, 6)[["estimate", "lower", "upper"]].iloc[0].to_numpy()))
    assert found[0] == approx(cloglog(fit.params), abs=1e-7) and found[1] + found[2] == approx(2 * found[0])
    quantile = (found[2] - found[0]) / np.sqrt(gradient @ fit.cov @ gradient)
    assert norm.ppf(0.975) < quantile < t.ppf(0.975, 9) * np.sqrt(10 / 9)
    intercept = fit.conf_int().loc["Intercept", "upper"] - fit.params["Intercept"]
    assert intercept == approx(fit.se["Intercept"] * t.ppf(0.975, 9) * np.sqrt(10 / 9))


def test_a_named_clinics_interval_allows_for_its_effect_and_the_parameters():
    held = {"Intercept": -1.2, "variance": 0.5, "variance[clinic]": 0.6}
    fit, own = jf.fit(MODEL, study_of(ROWS), fixed=held), ROWS[ROWS["clinic"] == 3]
    sd = effect_of(fit, 3)["sd"]

    def cloglog(x):
        """At a coefficient, and an error in the clinic's effect."""
        p = held | {"age": x[0]}
        mode = oracle.laplace(oracle.gamma_in_one_attempt, own, p)[1].item()
        return np.log(-np.log(survival(p, 6, mean=mode + x[1], sd=sd)))

    point = np.array([fit.params["age"], 0])
    half = norm.ppf(0.975) * np.linalg.norm(derivatives(cloglog, point, 1e-3)[0] * [fit.se["age"], sd])
    found = fit.predict({"age": 1, "clinic": 3}, 6)[["lower", "estimate", "upper"]].iloc[0]
    assert found.tolist() == approx(1 - np.exp(-np.exp(cloglog(point) + half * np.array([-1, 0, 1]))), abs=1e-5)


def test_averages_and_ratios(fit):
    ages = ROWS.groupby("couple")["age"].first()
    assert fit.contrast({"age": 2}, reference={"age": 0})["estimate"].item() == approx(np.exp(2 * fit.params["age"]))
    new = fit.standardize({"age": [0, 1]}, cycles=6)["estimate"]
    assert new.tolist() == approx(1 - survival(fit.params, 6, [0, 1]), abs=1e-7)
    named = fit.standardize({"clinic": [3]}, cycles=6)["estimate"].item()
    assert named == approx(1 - survival(fit.params, 6, ages, **effect_of(fit, 3)).mean(), abs=1e-7)
    with pytest.raises(jf.ModelError, match="compare levels of 'clinic'"):
        fit.standardize({"clinic": [3, 4]}, cycles=6)


def test_expected_conceptions_are_those_of_an_average_clinic(fit):
    hazards = oracle.gamma_in_one_attempt(ROWS, fit.params, oracle.fixed_part(ROWS, fit.params))[0][0]
    clinics, effects = ROWS.assign(hazard=hazards).groupby("clinic"), fit.group_effects("clinic", level=0.9)
    assert effects["level"].tolist() == list(range(10)) and (effects["couples"] == 30).all()
    assert effects["conceptions"].tolist() == clinics["pregnant"].sum().tolist()
    assert effects["expected"].tolist() == approx(clinics["hazard"].sum().tolist())
    assert effects["upper"].tolist() == approx((effects["estimate"] + norm.ppf(0.95) * effects["se"]).tolist())


def test_the_fitted_moments_are_for_the_studys_own_clinics(fit):
    first = [
        survival(fit.params, 1, it["age"], **effect_of(fit, k)) for k, it in ROWS[ROWS["cycle"] == 1].groupby("clinic")
    ]
    assert fit.moments()["fitted"].iloc[0] == approx(np.mean(first), abs=1e-7)


@pytest.mark.parametrize("newdata", [None, {"age": [1]}])
@pytest.mark.parametrize("clinic", [{}, {"clinic": 3}])
def test_a_history_keeps_its_clinic_or_is_in_a_new_one(fit, clinic, newdata):
    history = jf.Study.from_couples({"time": [4], "event": 0, "age": 1, **clinic}, time="time", event="event")
    effect = effect_of(fit, 3) if clinic else {}
    expected = 1 - survival(fit.params, 9, **effect) / survival(fit.params, 4, **effect)
    assert fit.predict(newdata, 9, history=history)["estimate"].item() == approx(expected, abs=1e-7)


def test_earlier_attempts_tell_of_a_new_clinic():
    rows = {"couple": [1, 1, 2], "attempt": [1, 2, 1], "time": [1, 2, 3], "event": [1, 0, 0], "age": 1}
    history = jf.Study.from_couples(rows, couple="couple", attempt="attempt", time="time", event="event")
    found = jf.from_params(MODEL, GIVEN).predict(cycles=6, history=history)["estimate"]
    s = [survival(GIVEN, cycles) for cycles in range(8)]  # To conceive at once and then fail k has s[k] - s[k + 1].
    assert found.tolist() == approx([1 - (s[6] - s[7]) / (s[2] - s[3]), 1 - s[6] / s[3]], abs=1e-6)


def test_one_act_in_a_new_clinic():
    params = {"a": -2.0, "b": -1.0, "variance[clinic]": 0.5}
    found = jf.from_params(jf.DaySpecific("(1 | clinic)", days=["a", "b"]), params).predict_days()["estimate"]
    assert found.tolist() == approx(-np.expm1(-np.exp(np.add.outer([-2, -1], 0.5**0.5 * Z))) @ SHARES, abs=1e-7)


def test_imputations_are_pooled():
    copies = [ROWS.assign(m=m, age=ROWS["age"] + 0.3 * np.sin(m * ROWS["couple"])) for m in (1, 2, 3)]
    pooled = jf.fit(MODEL, study_of(pd.concat(copies), imputation="m"))
    fits = [jf.fit(MODEL, study_of(copy)) for copy in copies]
    assert pooled.params.tolist() == approx(np.mean([it.params for it in fits], axis=0), abs=1e-6)
    estimates, se = (np.array([it.group_effects()[name] for it in fits]) for name in ("estimate", "se"))
    assert pooled.group_effects()["estimate"].tolist() == approx(estimates.mean(0), abs=1e-6)
    assert pooled.group_effects()["se"].tolist() == approx(np.sqrt((se**2).mean(0) + 4 / 3 * estimates.var(0, ddof=1)))
    cloglogs = [np.log(-np.log(survival(it.params, 6, **effect_of(it, 3)))) for it in fits]
    found = pooled.predict({"age": 1, "clinic": 3}, 6).iloc[0]
    assert found["estimate"] == approx(1 - np.exp(-np.exp(np.mean(cloglogs))), abs=1e-6)
    assert found["lower"] < found["estimate"] < found["upper"]


def test_a_level_with_no_effect_is_refused(fit):
    with pytest.raises(jf.DataError, match="no effect for the 'clinic'.*11.*leave the column"):
        fit.predict({"age": 1, "clinic": 11})
    with pytest.raises(jf.DataError, match="given and not fitted"):
        jf.from_params(MODEL, GIVEN).predict({"age": 1, "clinic": 3})
