"""The likelihood with groups, its maximum and its curvature, against the slow oracles."""

from functools import partial

import group_oracle as oracle
import numpy as np
import pandas as pd
import pytest
from group_oracle import registry, study_of
from pytest import approx

import jaxfecund as jf

pytestmark = pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")
slow = pytest.mark.slow
LOGIT = oracle.binomial("logit")
VALUES = {"Intercept": -1.0, "age": -0.4, "dose": 0.3}


def logit(groups):
    return jf.HazardRegression(f"age + dose {groups}", link="logit", baseline="constant")


def by_laplace(law, rows, params):
    return oracle.laplace(law, rows, params)[0]


def assert_is_the_maximum(fit, loglik):
    assert fit.loglik == approx(loglik(dict(fit.params)), abs=2e-5)
    slopes, curvatures = oracle.slopes_and_curvatures(loglik, fit)
    assert slopes == approx(0, abs=1e-3) and curvatures == approx(-1, abs=1e-3)


@pytest.mark.parametrize("variance", [1e-9, 1e-4, 0.01, 1, 9, 25])
@pytest.mark.parametrize("couples_each", [2, 20])
def test_the_quadrature_is_good_for_small_groups_and_any_variance(variance, couples_each):
    clinics = 60 // couples_each
    rows, params = registry(60, clinics, variance=variance), VALUES | {"variance[clinic]": variance}
    found = jf.fit(logit("+ (1 | clinic)"), study_of(rows), fixed=params).loglik
    assert found == approx(oracle.on_grid(LOGIT, rows, params, 1001), abs=1e-4)


@pytest.mark.parametrize("variance", [0, 1e-12])
@pytest.mark.parametrize("factors", [["clinic"], pytest.param(["clinic", "donor"], marks=slow)])
def test_a_variance_of_0_is_the_model_without_groups(factors, variance):
    study, fixed = study_of(registry()), {f"variance[{name}]": variance for name in factors}
    plain = jf.fit(logit(""), study)
    fit = jf.fit(logit("".join(f"+ (1 | {name})" for name in factors)), study, fixed=fixed)
    assert fit.loglik == approx(plain.loglik, abs=1e-8)
    assert fit.conf_int()[:3].to_numpy() == approx(plain.conf_int().to_numpy(), abs=1e-6)
    ours, theirs = (it.predict({"age": 1, "dose": 0}, 3).to_numpy() for it in (fit, plain))
    assert ours == approx(theirs, abs=1e-6)


def test_clinics_that_are_copies_have_a_variance_on_its_bound():
    one = registry(30, clinics=1)
    study = study_of(pd.concat([one.assign(clinic=k, couple=one["couple"] + 30 * k) for k in range(6)]))
    fit, plain = jf.fit(logit("+ (1 | clinic)"), study), jf.fit(logit(""), study)
    assert fit.status == "boundary" and fit.params["variance[clinic]"] == 0
    assert fit.params[:3].tolist() == approx(plain.params.tolist(), abs=1e-6)
    assert fit.se[:3].tolist() == approx(plain.se.tolist(), abs=1e-6)
    assert (fit.group_effects()[["estimate", "se"]] == 0).all(axis=None)


def saturated():
    rows = registry(seed=3)
    return rows.assign(pregnant=rows["pregnant"] | (rows["cycle"] == 4)), {}


def paused():
    rows = registry(200, late=True)
    return rows.assign(at_risk=rows["pregnant"] | (rows["cycle"] < 4) | (rows["couple"] % 3 > 0)), {
        "at_risk": "at_risk"
    }


def counted():
    rows = registry(200, attempts=2)
    return rows.assign(n=1 + rows["couple"] % 3), {"counts": "n"}


def diary():
    rows = registry()
    acts = np.random.default_rng(1).random((2, len(rows))) < 0.6
    return rows.assign(a=acts[0] * 1, b=(acts[1] | rows["pregnant"] & ~acts[0]) * 1), {}


NESTED = {
    "a saturated cycle": (partial(jf.HazardRegression, link="cloglog"), oracle.binomial("cloglog"), saturated),
    "late entry and pauses": (jf.GammaFrailty, oracle.gamma_in_one_attempt, paused),
    "counted attempts": (jf.BetaGeometric, oracle.beta, counted),
    "continuous time": (jf.GammaExponential, oracle.gamma_in_one_attempt, lambda: (registry(200, late=True), {})),
    "days": (partial(jf.DaySpecific, days=["a", "b"]), oracle.days, diary),
}


@slow
@pytest.mark.parametrize("case", NESTED)
def test_a_fit_with_one_factor_is_the_maximum_of_the_grid(case):
    model, law, make = NESTED[case]
    rows, options = make()
    fit = jf.fit(model("age + (1 | clinic)"), study_of(rows, **options))
    assert_is_the_maximum(fit, partial(oracle.on_grid, law, rows))


@slow
def test_classes_and_a_sterile_share():
    rows = registry(60, late=True)
    params = {"class[1]": -2, "class[2]": 0, "age": -0.4, "share[1]": 0.3, "sterile": 0.1, "variance[clinic]": 0.5}
    found = jf.fit(jf.LatentClass("age + (1 | clinic)", sterile=True), study_of(rows), fixed=params).loglik
    assert found == approx(oracle.on_grid(oracle.classes, rows, params), abs=1e-4)


@slow
@pytest.mark.parametrize("groups", ["(1 | clinic) + (1 | donor)", "(1 | clinic/doctor)"])
def test_several_factors_have_laplaces_approximation(groups):
    rows = registry()
    # A dose with no true effect, under a fixed coefficient, sets the levels well apart.
    rows["dose"] += 2 * rows["clinic"] - 5 * (rows["clinic"] % 2 == rows["doctor"]) - 2 * rows["donor"]
    fit = jf.fit(logit(f"+ {groups}"), study_of(rows), fixed={"dose": 0.3})
    assert fit.status == "converged"
    assert_is_the_maximum(fit, partial(by_laplace, LOGIT, rows))
    _, modes, se = oracle.laplace(LOGIT, rows, dict(fit.params))
    effects = pd.concat(fit.group_effects(name[9:-1]) for name in fit.params.index[-2:])
    assert effects["estimate"].tolist() == approx(modes, abs=1e-5) and effects["se"].tolist() == approx(se, abs=1e-5)


@slow
def test_a_couple_keeps_its_frailty_when_it_moves_to_another_clinic():
    rows = registry(60, attempts=2, late=True)
    fit = jf.fit(jf.NormalFrailty("age + (1 | moved)"), study_of(rows), fixed={"variance": 0.5, "variance[moved]": 0.3})
    assert_is_the_maximum(fit, partial(by_laplace, oracle.normal, rows))


def test_with_no_frailty_one_changing_factor_is_integrated_exactly():
    rows = registry()
    fit = jf.fit(logit("+ (1 | donor)"), study_of(rows))
    cycles = rows.assign(couple=rows.index, clinic=rows["donor"])  # which are independent, given their donors
    assert_is_the_maximum(fit, lambda p: oracle.on_grid(LOGIT, cycles, p | {"variance[clinic]": p["variance[donor]"]}))


def test_a_prior_is_added_to_the_integrated_likelihood():
    rows = registry(seed=2)
    fit = jf.fit(logit("+ (1 | clinic)"), study_of(rows), penalty={"age": 0.1})
    assert fit.loglik == approx(oracle.on_grid(LOGIT, rows, dict(fit.params)), abs=1e-5)
    slopes, curvatures = oracle.slopes_and_curvatures(
        lambda p: oracle.on_grid(LOGIT, rows, p) - 50 * p["age"] ** 2, fit
    )
    assert slopes == approx(0, abs=1e-3) and curvatures == approx(-1, abs=1e-3)
