"""A made-up registry for the tests of what is printed, drawn and saved."""

from functools import cache

import numpy as np
import pandas as pd

import jaxfecund as jf

FORMULA = "older + policy + (1 | clinic)"  # `policy` is the same for all of a clinic's couples


def registry(clinics=12, couples=600, sd=0.6, seed=1):
    """A row a couple. A cycle's log odds are -1 - 0.5 older + 0.3 policy + the clinic's effect."""
    rng = np.random.default_rng(seed)
    clinic = np.append(np.arange(clinics), rng.choice(clinics, couples - clinics, p=rng.dirichlet([3] * clinics)))
    older, policy = rng.integers(0, 2, couples), clinic % 2
    time = rng.geometric(1 / (1 + np.exp(1 + 0.5 * older - 0.3 * policy - rng.normal(0, sd, clinics)[clinic])))
    columns = {"clinic": [f"Site {k:03}" for k in clinic], "older": older, "policy": policy}
    columns |= {"donor": rng.integers(100, 120, couples)}
    return pd.DataFrame(columns | {"time": np.minimum(time, 6), "event": 1 * (time <= 6)})


def study_of(frame, **options):
    return jf.Study.from_couples(frame, time="time", event="event", **options)


def logit(formula=FORMULA):
    return jf.HazardRegression(formula, link="logit", baseline="constant")


def imputed():
    """Three imputations, which disagree on a tenth of the ages."""
    frame, rng = registry(), np.random.default_rng(2)
    copies = [frame.assign(older=frame.older ^ (rng.random(len(frame)) < 0.1), copy=k) for k in (1, 2, 3)]
    return study_of(pd.concat(copies, ignore_index=True), imputation="copy")


@cache
def fitted():
    return jf.fit(logit(), study_of(registry()))
