"""The fits in `saved/`, and the figures that they must go on giving."""

from pathlib import Path

import pandas as pd
from release import studies

import jaxfecund as jf

SAVED = Path(__file__).parent / "saved"
PEOPLE = {"age": [23.5, 31, 39], "smoker": [0, 1, 0], "site": ["east", "west", "north"], "parity": [0, 2, 1]}
CYCLES = [1, 2, 3, 6, 7]


def survey():
    return studies.cohort(weights="weight", cluster="clinic", survey_strata="region")


GROUPED = jf.HazardRegression("smoker + rcs(age, 3)", link="logit", baseline=[1, 2, 4])
CASES = {
    "b_spline": (jf.BetaGeometric("bs(age, df=4) + C(site, contr.sum)"), studies.cohort),
    "restricted_spline": (jf.HazardRegression("rcs(age, 4) + smoker * C(site, reference='west')"), survey),
    "natural_spline": (
        jf.HazardRegression("cr(age, df=3, constraints='center') + C(parity, contr.poly)", baseline=[1, 2, 4, 7]),
        lambda: studies.cohort(counts="count"),
    ),
    "polynomial": (
        jf.GammaFrailty("poly(age, 2) + C(parity, contr.helmert)", variance="smoker"),
        lambda: studies.cohort(weights="weight"),
    ),
    "bands_by_cycle": (
        jf.HazardRegression("cut(age, [19, 27, 35, 42]) + I(parity > 0) + site", link="cloglog"),
        lambda: studies.by_cycle(weights="weight"),
    ),
    "empty_cycles_logit": (jf.HazardRegression("smoker", link="logit"), studies.thin),
    "empty_cycles_log": (jf.HazardRegression("smoker"), studies.thin),
    # Version 3, written while rows of count or weight 0 were part of a study's couples.
    "counts_of_0": (GROUPED, lambda: studies.cohort(studies.with_zeros(), counts="count", survey_strata="region")),
    "weights_of_0": (GROUPED, lambda: studies.cohort(studies.with_zeros(), weights="weight")),
    "weights_of_0_dropped": (GROUPED, lambda: studies.cohort(studies.with_zeros(), weights="weight", missing="drop")),
    "cycles_of_weight_0": (GROUPED, lambda: studies.by_cycle("(cycle + couple) % 4 == 0", weights="weight")),
    # Version 4.
    "few_clinics": (GROUPED, lambda: studies.cohort(studies.couples().eval("clinic = clinic % 8"), cluster="clinic")),
    "one_clinic": (
        GROUPED,
        lambda: studies.cohort(studies.couples().eval("smoker = 1 * (clinic == 0)"), cluster="clinic"),
    ),
    "on_a_bound": (
        jf.BetaGeometric("smoker", sterile=True),
        lambda: studies.cohort(studies.fertile(), weights="weight"),
    ),
    "whole_cycles": (jf.GammaExponential("smoker"), studies.cohort),
}


def figures(fit, with_data=False):
    """Frames of numbers, by name."""
    limits = ["estimate", "lower", "upper"]
    found = {
        "table": fit.table()[["se", "estimate"]].join(fit.conf_int(method="wald")),
        "totals": pd.DataFrame({name: [getattr(fit, name)] for name in ("loglik", "n_couples", "n_events")}),
        "cumulative": fit.predict(PEOPLE, cycles=CYCLES)[limits],
        "hazard": fit.predict(PEOPLE, cycles=CYCLES, kind="hazard")[limits],
    }
    if with_data:
        found["standardized"] = fit.standardize(
            {"smoker": [0, 1]} if "smoker" in fit.params else {"age": [25, 35]}, cycles=[2, 6]
        )[limits]
    return found
