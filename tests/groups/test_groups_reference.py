"""Simulated clinics and donors, against lme4 (clinics_reference.R) and, for the frailty, a fine grid in SciPy."""

from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import jaxfecund as jf

CYCLES = pd.read_csv(Path(__file__).with_name("clinics.csv"))
ROLES = {"couple": "couple", "cycle": "cycle", "event": "pregnant"}
STUDY = jf.Study.from_cycles(CYCLES, **ROLES)


def logit(formula, study=STUDY):
    return jf.fit(jf.HazardRegression(formula, link="logit", baseline="constant"), study)


def test_one_factor_is_glmer_with_many_nodes():
    fit = logit("older + treated + (1 | clinic)")
    assert fit.params.tolist() == approx([-1.620725, -0.436857, 0.271735, 0.147976], abs=2e-5)
    assert fit.se.tolist()[:3] == approx([0.11023, 0.09654, 0.09466], abs=5e-5)
    assert fit.loglik == approx(-1500.46252, abs=1e-4)
    effects = fit.group_effects("clinic").head(2)
    assert effects["estimate"].tolist() == approx([-0.202055, -0.338794], abs=2e-5)
    assert effects["se"].tolist() == approx([0.224490, 0.201398], abs=2e-5)


@pytest.mark.slow
def test_crossed_factors_are_glmer_with_laplaces_approximation():
    fit = logit("older + treated + (1 | clinic) + (1 | donor)")
    assert fit.params.tolist() == approx([-1.663771, -0.454660, 0.273977, 0.160809, 0.152245], abs=2e-5)
    assert fit.se.tolist()[:3] == approx([0.12464, 0.09819, 0.09630], abs=5e-5)
    assert fit.loglik == approx(-1488.7881, abs=1e-4)
    effects = fit.group_effects("clinic").head(2)
    assert effects["estimate"].tolist() == approx([-0.227954, -0.339016], abs=2e-5)
    assert effects["se"].tolist() == approx([0.231105, 0.207885], abs=2e-5)


@pytest.mark.slow
def test_a_gamma_frailty_within_clinics():
    fit = jf.fit(jf.GammaFrailty("older + treated + (1 | clinic)"), STUDY)
    assert list(fit.params.index) == ["Intercept", "older", "treated", "variance", "variance[clinic]"]
    assert fit.params.tolist() == approx([-1.32483, -0.50730, 0.23909, 0.74394, 0.19841], abs=2e-5)
    assert fit.se.tolist() == approx([0.1447, 0.1158, 0.0912, 0.1603, 0.0783], abs=1e-4)
    assert fit.loglik == approx(-1486.7264, abs=1e-4)
    first = fit.group_effects("clinic").iloc[0]
    assert (first["level"], first["couples"]) == ("C01", 24)
    assert (first["estimate"], first["se"]) == approx((-0.25364, 0.2678), abs=1e-4)
    assert fit.predict({"older": 0, "treated": 0}, 6)["estimate"].item() == approx(0.64432, abs=1e-5)


@pytest.mark.parametrize("groups", ["(1 | clinic)", pytest.param("(1 | clinic) + (1 | donor)", marks=pytest.mark.slow)])
def test_the_order_of_rows_the_names_of_levels_and_a_covariates_unit_change_nothing(groups):
    other = CYCLES.sample(frac=1, random_state=1).assign(
        clinic=lambda it: -it["clinic"].str[1:].astype(int),
        donor=lambda it: it["donor"].str[::-1],
        older=lambda it: 1e6 + 1000 * it["older"],
    )
    fit = logit(f"older + treated + {groups}")
    again = logit(f"older + treated + {groups}", jf.Study.from_cycles(other, **ROLES))
    assert again.loglik == approx(fit.loglik, abs=1e-7)
    assert (again.params * [1, 1000, 1, 1, 1][: len(fit.params)]).tolist()[1:] == approx(fit.params.tolist()[1:], 1e-5)
    assert again.se["treated"] == approx(fit.se["treated"], 1e-5)
    theirs, ours = (it.group_effects("clinic").drop(columns="level").to_numpy() for it in (fit, again))
    assert ours[::-1] == approx(theirs, abs=1e-4)
