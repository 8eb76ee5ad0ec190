"""A model of every kind, with parameters and couples to simulate it from."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxfecund as jf


def by_couple(couples=400):
    return pd.DataFrame({"x": np.arange(couples) % 2})


def by_cycle(couples=400, cycles=6):
    """`x` alternates from cycle to cycle, and `a` and `b` are days of intercourse."""
    couple, cycle = np.divmod(np.arange(couples * cycles), cycles)
    a, b = (np.random.default_rng(5).random((2, len(couple))) < 0.6).astype(int)
    return pd.DataFrame({"couple": couple, "cycle": cycle + 1, "x": (couple + cycle) % 2, "a": a, "b": b})


def study_of(frame, **options):
    if "day" in frame:
        return jf.Study.from_diary(frame, couple="couple", cycle="cycle", day="day", event="event", **options)
    if "cycle" in frame:
        return jf.Study.from_cycles(frame, couple="couple", cycle="cycle", event="event", **options)
    return jf.Study.from_couples(
        frame, time="time", event="event", entry="entry" * ("entry" in frame) or None, **options
    )


def weibull(t, rate, power):
    return -rate * jnp.exp(power * jnp.log(jnp.maximum(t, 1))) * (t > 0)


BETA = jf.BetaGeometric("x"), {"Intercept": -1.0, "x": -0.4, "shape": 0.15}
CASES = {
    "beta": (*BETA, by_couple),
    "frailty": (
        jf.GammaFrailty("x", days=["a", "b"], baseline=[1, 3]),
        {"cycle[1-2]": -1.0, "cycle[3+]": -0.8, "x": -0.4, "a": 0.2, "b": 0.4, "variance": 0.5},
        by_cycle,
    ),
    "continuous": (
        jf.GammaExponential("x", sterile=True),
        {"Intercept": -0.5, "x": -0.4, "variance": 0.3, "sterile": 0.15},
        by_couple,
    ),
    "hazard": (jf.HazardRegression("x", baseline=[1, 3]), {"cycle[1-2]": -1.0, "cycle[3+]": -1.5, "x": -0.4}, by_cycle),
    "normal": (jf.NormalFrailty("x"), {"Intercept": -1.0, "x": -0.4, "variance": 0.8}, by_couple),
    "classes": (jf.LatentClass("x"), {"class[1]": -2.0, "class[2]": 0.2, "x": -0.4, "share[1]": 0.4}, by_couple),
    "days": (
        jf.DaySpecific("x", days=["a", "b"], frailty=True),
        {"a": -1.5, "b": -1.0, "x": -0.4, "variance": 0.5},
        by_cycle,
    ),
    "trial": (
        jf.AlternatingBeta("x"),
        {"log_ratio": 0.5, "c[control]": 5.0, "d[control]": 0.6, "d[treatment]": 0.4},
        by_cycle,
    ),
    "custom": (
        jf.Custom(weibull, rate=jf.Parameter("x", link="log", start=0.3), power=jf.Parameter(start=1, lower=0.1)),
        {"rate.Intercept": -1.0, "rate.x": -0.4, "power": 0.7},
        by_couple,
    ),
}
