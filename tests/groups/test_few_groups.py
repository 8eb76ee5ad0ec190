"""The allowance for few clinics goes to what only they can measure, however the model is written."""

import warnings

import pytest
from groups.registry import FORMULA, fitted, logit, registry, study_of
from pytest import approx
from scipy.stats import norm, t

import jaxfecund as jf

BY_CLINIC = t.ppf(0.975, 10) * (12 / 10) ** 0.5  # 12 clinics, less the intercept and the policy


def multipliers(fit):
    table = fit.table(method="wald")
    return (table["upper"] - table["estimate"]) / table["se"]


def test_a_policy_that_is_split_among_columns_is_still_given_by_clinic(tmp_path):
    study = study_of(registry())
    split, crossed = (
        jf.fit(logit(f"{terms} + (1 | clinic)"), study) for terms in ("older + C(older):policy", "older * policy")
    )
    assert multipliers(split)["C(older)[0]:policy"] == approx(BY_CLINIC, rel=0.03)
    split.save(tmp_path / "fit.json")
    couple = {"older": [0, 1], "policy": 1}
    for fit in (split, jf.load(tmp_path / "fit.json")):
        assert fit.predict(couple, 3).to_numpy() == approx(crossed.predict(couple, 3).to_numpy(), abs=1e-5)


def test_an_intercept_that_is_split_among_columns_still_counts():
    fit = jf.fit(logit("0 + C(older) + policy + (1 | clinic)"), study_of(registry()))
    assert multipliers(fit)["policy"] == approx(BY_CLINIC)
    couple = {"older": 0, "policy": 0}
    assert fit.predict(couple, 3).to_numpy() == approx(fitted().predict(couple, 3).to_numpy(), abs=1e-5)


@pytest.mark.slow
def test_cycles_with_no_conceptions_change_no_interval():
    # Their chances are 0, so the likelihood is that of the study censored before them.
    frame = registry()
    frame.loc[frame["time"] > 4, "event"] = 0
    model = jf.HazardRegression(FORMULA, link="logit")
    with warnings.catch_warnings(action="ignore"):
        whole = multipliers(jf.fit(model, study_of(frame)))
    censored = multipliers(jf.fit(model, study_of(frame, censor_at=4)))
    assert whole[censored.index].tolist() == approx(censored.tolist(), rel=1e-4)
    assert whole["older"] == approx(norm.ppf(0.975), rel=1e-3)


@pytest.mark.parametrize("policy", [0, 1])
def test_an_infinite_coefficient_leaves_a_couples_covariate_alone(policy):
    frame = registry()
    frame.loc[frame["policy"] == policy, ["time", "event"]] = 6, 0
    with warnings.catch_warnings(action="ignore"):
        assert multipliers(jf.fit(logit(), study_of(frame)))["older"] == approx(norm.ppf(0.975), rel=1e-3)


@pytest.mark.slow
def test_a_mixtures_profile_limit_is_where_a_fit_from_all_starts_puts_it():
    model, study = jf.BetaGeometric(FORMULA, sterile=True), study_of(registry(couples=300))
    fixed = {"shape": 0.05, "variance[clinic]": 0.2}
    with warnings.catch_warnings(action="ignore"):
        fit = jf.fit(model, study, fixed=fixed)
        at_limit = jf.fit(model, study, fixed=fixed | {"sterile": fit.table()["upper"]["sterile"]})
    assert 2 * (fit.loglik - at_limit.loglik) == approx(norm.ppf(0.975) ** 2, abs=1e-3)
