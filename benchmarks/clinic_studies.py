"""Scenarios of interval_coverage.py with an effect of each clinic, from 12 clinics and from 60."""

import numpy as np
from small_studies import holds, study

import jaxfecund as jf

MODEL = jf.GammaFrailty("by_clinic + by_couple + (1 | clinic)")
TRUTH = {"Intercept": -1.5, "by_clinic": 0.3, "by_couple": 0.3, "variance": 0.5, "variance[clinic]": 0.15}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


def rate(by_clinic, by_couple, effect):
    return np.exp(TRUTH["Intercept"] + TRUTH["by_clinic"] * by_clinic + TRUTH["by_couple"] * by_couple + effect)


def by_six(by_clinic, by_couple):
    """The chance of conceiving within 6 cycles in a new clinic."""
    rates = rate(by_clinic, by_couple, np.sqrt(TRUTH["variance[clinic]"]) * NODES)
    return np.average(1 - (1 + TRUTH["variance"] * 6 * rates) ** (-1 / TRUTH["variance"]), weights=WEIGHTS)


def with_clinic_effects(rng, clinics):
    """Their sizes are lognormal, with a mean of 50 and a coefficient of variation of 0.6.

    One treatment is given by every other clinic, and another to couples at random. Couples have a gamma frailty.
    """
    clinic = np.repeat(np.arange(clinics), np.ceil(50 * rng.lognormal(-0.15, 0.55, clinics)).astype(int))
    columns = {"clinic": clinic, "by_clinic": clinic % 2, "by_couple": rng.integers(2, size=len(clinic))}
    effect = rng.normal(0, np.sqrt(TRUTH["variance[clinic]"]), clinics)[clinic]
    frailty = rng.gamma(1 / TRUTH["variance"], TRUTH["variance"], len(clinic))
    rates = frailty * rate(columns["by_clinic"], columns["by_couple"], effect)
    fit = jf.fit(MODEL, study(np.ceil(rng.exponential(size=len(clinic)) / rates), columns))

    limits = fit.conf_int()
    held = {name: holds(limits.loc[name], TRUTH[name]) for name in ("by_clinic", "by_couple", "variance[clinic]")}
    # Each treatment's difference is averaged over the other treatment, as the study's couples had it.
    chances = np.array([[by_six(first, second) for second in (0, 1)] for first in (0, 1)])
    differences = {
        "by_clinic": (chances[1] - chances[0])[columns["by_couple"]].mean(),
        "by_couple": (chances[:, 1] - chances[:, 0])[columns["by_clinic"]].mean(),
    }
    for name, difference in differences.items():
        held[f"{name}, difference"] = holds(
            fit.standardize({name: [0, 1]}, cycles=6).iloc[1], difference, "difference_"
        )
    held["a new clinic"] = holds(fit.predict({"by_clinic": 1, "by_couple": 0}, 6).iloc[0], chances[1, 0])
    return fit.status, {f"{clinics} clinics, {name}": hit for name, hit in held.items()}


def effects_of_12_clinics(rng):
    return with_clinic_effects(rng, 12)


def effects_of_60_clinics(rng):
    return with_clinic_effects(rng, 60)


SCENARIOS = (effects_of_12_clinics, effects_of_60_clinics)
