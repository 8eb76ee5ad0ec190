"""Large studies with late entry, for awkward_studies.py. Their likelihoods have long ridges, and may have two maxima.

Each is simulated with NumPy from the model that is fitted, so its highest maximum lies near the true values.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxfecund as jf

COUPLES, CYCLES = 40_000, 12
DAY_RATES = {"a": 0.08, "b": 0.15, "c": 0.3, "d": 0.4, "e": 0.12}
EFFECT = {"x": -0.5}


def diary(rng, frailty=False, viability=1):
    """All couples enter after four cycles."""
    acts = rng.random((COUPLES, CYCLES, len(DAY_RATES))) < 0.3
    own = rng.gamma(2, 0.5, COUPLES) if frailty else np.ones(COUPLES)
    success = rng.random((COUPLES, CYCLES)) < viability * -np.expm1(-own[:, None] * (acts @ list(DAY_RATES.values())))
    i, j = np.nonzero((np.cumsum(success, 1) == success) & (np.arange(CYCLES) >= 4))
    rows = pd.DataFrame(acts[i, j] * 1.0, columns=list(DAY_RATES)).assign(couple=i, cycle=j + 1, event=success[i, j])
    model = jf.DaySpecific(days=list(DAY_RATES), frailty=frailty, viability=viability < 1)
    truth = {day: np.log(rate) for day, rate in DAY_RATES.items()}
    truth |= {"variance": 0.5} if frailty else {"viability": viability}
    return model, jf.Study.from_cycles(rows, couple="couple", cycle="cycle", event="event"), truth


def times(rng, fecundability):
    """Couples enter after two to six cycles. `fecundability` draws each one's from the effect of her covariate."""
    x, entry = rng.normal(size=COUPLES), rng.integers(2, 7, COUPLES)
    time = rng.geometric(np.clip(fecundability(EFFECT["x"] * x), 1e-12, 1))
    frame = pd.DataFrame({"x": x, "entry": entry, "time": np.minimum(time, CYCLES), "event": time <= CYCLES})
    return jf.Study.from_couples(frame[time > entry], time="time", event="event", entry="entry")


def gamma(rng, sterile=0):
    own = rng.gamma(2, 0.5, COUPLES) * (rng.random(COUPLES) >= sterile)
    study = times(rng, lambda effect: -np.expm1(-own * np.exp(effect - 1.2)))
    truth = EFFECT | {"Intercept": -1.2, "variance": 0.5} | ({"sterile": sterile} if sterile else {})
    return jf.GammaFrailty("x", sterile=sterile > 0), study, truth


def beta(rng):
    study = times(rng, lambda effect: rng.beta(expit(effect - 1) / 0.15, expit(1 - effect) / 0.15))
    return jf.BetaGeometric("x"), study, EFFECT | {"Intercept": -1, "shape": 0.15}


def normal(rng):
    study = times(rng, lambda effect: expit(effect + rng.normal(-1.2, 1, COUPLES)))
    return jf.NormalFrailty("x"), study, EFFECT | {"Intercept": -1.2, "variance": 1}


def classes(rng):
    study = times(rng, lambda effect: expit(effect + np.where(rng.random(COUPLES) < 0.3, -2.5, -0.7)))
    return jf.LatentClass("x"), study, EFFECT | {"class[1]": -2.5, "class[2]": -0.7, "share[1]": 0.3}


# By name: how many studies to draw, and a function from a generator to a model, a study and the true values.
LARGE = {
    "diaries with a frailty": (64, partial(diary, frailty=True)),
    "diaries with a viability": (8, partial(diary, viability=0.6)),
    "gamma frailty": (8, gamma),
    "gamma frailty and a sterile share": (8, partial(gamma, sterile=0.1)),
    "beta-geometric": (8, beta),
    "normal frailty": (8, normal),
    "classes": (8, classes),
}
