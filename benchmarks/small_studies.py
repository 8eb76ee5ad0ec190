"""Scenarios of interval_coverage.py in which large-sample theory is least safe: few couples, few clusters, a bound."""

import numpy as np
import pandas as pd
from recalled_studies import covered
from scipy.special import expit, log_ndtr

import jaxfecund as jf

CYCLES, HAZARD, RATIO = 12, 0.25, 0.7
PLAIN = jf.HazardRegression("smoker", baseline="constant")
NEAR_BOUND = "near a bound"  # in a row's name: it may cover more than 97%


def study(times, columns, **design):
    frame = pd.DataFrame({"time": np.minimum(times, CYCLES), "event": times <= CYCLES, **columns})
    return jf.Study.from_couples(frame, time="time", event="event", **design)


def holds(row, truth, prefix=""):
    return bool(row[f"{prefix}lower"] <= truth <= row[f"{prefix}upper"])


def plain_answers(name, fit):
    """Where every couple's hazard is HAZARD, or RATIO times that for a smoker."""
    unexposed, exposed = (1 - (1 - HAZARD * RATIO**smoker) ** 3 for smoker in (0, 1))
    average = fit.standardize({"smoker": [0, 1]}, cycles=3).iloc[1]
    return fit.status, {
        f"{name}, smoker": holds(fit.conf_int().loc["smoker"], np.log(RATIO)),
        f"{name}, predict": holds(fit.predict({"smoker": 1}, 3).iloc[0], exposed),
        f"{name}, difference": holds(average, exposed - unexposed, "difference_"),
    }


def hundred_couples(rng):
    smoker = np.arange(100) % 2
    return plain_answers("100 couples", jf.fit(PLAIN, study(rng.geometric(HAZARD * RATIO**smoker), {"smoker": smoker})))


def hundred_weighted_couples(rng):
    columns = {"smoker": np.arange(100) % 2, "weight": rng.uniform(1, 3, 100)}
    times = rng.geometric(HAZARD * RATIO ** columns["smoker"])
    return plain_answers("100 weighted couples", jf.fit(PLAIN, study(times, columns, weights="weight")))


def rare_exposure_by_firth(rng):
    """Of 100 couples 10 are exposed, and all are followed for 3 cycles."""
    smoker = (np.arange(100) < 10) * 1
    times = rng.geometric(expit(-1.1 - smoker))
    frame = pd.DataFrame({"time": np.minimum(times, 3), "event": times <= 3, "smoker": smoker})
    model = jf.HazardRegression("smoker", link="logit", baseline="constant")
    fit = jf.fit(model, jf.Study.from_couples(frame, time="time", event="event"), penalty="firth")
    return covered("100 couples, Firth", fit, {"smoker": -1})


def in_clinics(rng, clinics):
    """Their sizes are lognormal, with a mean of 50 and a coefficient of variation of 0.6. Every other one is exposed.

    A clinic's couples share their luck through a normal copula with correlation 0.05.
    """
    clinic = np.repeat(np.arange(clinics), np.ceil(50 * rng.lognormal(-0.15, 0.55, clinics)).astype(int))
    luck = np.sqrt(0.05) * rng.normal(size=clinics)[clinic] + np.sqrt(0.95) * rng.normal(size=len(clinic))
    times = np.ceil(log_ndtr(luck) / np.log1p(-HAZARD * RATIO ** (clinic % 2)))
    fit = jf.fit(PLAIN, study(times, {"smoker": clinic % 2, "clinic": clinic}, cluster="clinic"))
    return plain_answers(f"{clinics} clusters", fit)


def fits_of_8_clusters(rng):
    return in_clinics(rng, 8)


def fits_of_12_clusters(rng):
    return in_clinics(rng, 12)


def fits_of_30_clusters(rng):
    return in_clinics(rng, 30)


def beta_answers(name, rng, shape, **design):
    """100 couples, whose mean fecundability is HAZARD."""
    times = rng.geometric(np.maximum(rng.beta(HAZARD / shape, (1 - HAZARD) / shape, 100), 1e-9))
    fit = jf.fit(jf.BetaGeometric(), study(times, {"weight": rng.uniform(1, 3, 100)}, **design))
    failing = 1 - HAZARD / (1 + shape * np.arange(CYCLES))
    held = {
        f"{name}, by 6 cycles": holds(fit.predict(cycles=6).iloc[0], 1 - failing[:6].prod()),
        f"{name}, after 6 failures": holds(fit.predict(cycles=12, after=6).iloc[0], 1 - failing[6:].prod()),
    }
    if not design:  # a weighted fit has no interval for an estimate on its bound
        held |= covered(name, fit, {"shape": shape})[1]
    return fit.status, held


def beta_of_100_couples(rng):
    return beta_answers("100 couples, beta", rng, 0.4)


def beta_near_its_bound(rng):
    return beta_answers(NEAR_BOUND, rng, 0.05)


def weighted_beta_near_its_bound(rng):
    return beta_answers(f"{NEAR_BOUND}, weighted", rng, 0.05, weights="weight")


SCENARIOS = (hundred_couples, hundred_weighted_couples, rare_exposure_by_firth)
SCENARIOS += (fits_of_8_clusters, fits_of_12_clusters, fits_of_30_clusters)
SCENARIOS += (beta_of_100_couples, beta_near_its_bound, weighted_beta_near_its_bound)
