"""How often the design-based tests reject, in surveys with clusters and with weights that depend on the outcome.

Usage: python benchmarks/survey_tests.py [studies]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtr

import jaxfecund as jf

CYCLES = np.arange(1, 25)
SURVIVAL = np.cumprod(np.append(1, 1 - 0.25 / (1 + 0.2 * (CYCLES - 1))))  # a beta-geometric's, from 0 to 24 cycles


def survey(rng, chances, clusters, size):
    """Times that have these chances in the population. Those of a cluster are alike, and long ones are oversampled."""
    cluster = np.repeat(np.arange(clusters), 2 * size)
    normal = np.sqrt(0.2) * rng.normal(size=clusters)[cluster] + np.sqrt(0.8) * rng.normal(size=len(cluster))
    time = 1 + np.searchsorted(np.cumsum(chances), ndtr(normal))
    sampled = np.where(time > 6, 1, 0.5) * rng.uniform(0.3, 1, len(time))
    frame = pd.DataFrame({"time": time, "weight": 1 / sampled, "cluster": cluster, "stratum": cluster // 2})
    frame["idle"] = rng.normal(size=clusters)[cluster]  # a covariate of clusters, with no effect
    return frame[rng.random(len(time)) < sampled].copy()


def cohort(rng, clusters, size, **design):
    frame = survey(rng, -np.diff(SURVIVAL), clusters, size)
    end = rng.integers(6, 25, len(frame))
    frame = frame.assign(event=frame.time <= end, time=np.minimum(frame.time, end))
    study = jf.Study.from_couples(frame, time="time", event="event", weights="weight", cluster="cluster", **design)
    return study, jf.BetaGeometric(), jf.BetaGeometric("idle"), {"model": jf.BetaGeometric(), "fixed": {"shape": 0}}


def durations(rng, clusters, size):
    """Three in ten round the completed months to whole years, and nobody to half years."""
    chances = SURVIVAL[:-1] / SURVIVAL[:-1].sum()
    frame = survey(rng, chances, clusters, size)
    rounded = (rng.random(len(frame)) < 0.3) & (frame.time - 1 > 6) & (frame.time - 1 != 18)
    frame["time"] = np.where(rounded, 12 * np.round((frame.time - 1) / 12) + 1, frame.time)
    design = {"weights": "weight", "cluster": "cluster", "survey_strata": "stratum"}
    # Reports of up to 18 months come only from true times within the 24 that were drawn.
    study = jf.Study.from_couples(frame, time="time", event=True, design="current_duration", truncate_at=19, **design)
    right, larger = (jf.Heaped(jf.BetaGeometric(), to=multiples) for multiples in ([12], [6, 12]))
    return study, right, larger, {"model": jf.BetaGeometric()}


SCENARIOS = {
    "cohort, 30 strata of 2 clusters": lambda rng: cohort(rng, 60, 12, survey_strata="stratum"),
    "cohort, 12 clusters": lambda rng: cohort(rng, 12, 50),
    "heaped durations, 40 strata of 2 clusters": lambda rng: durations(rng, 80, 4),
}


def outcomes(study, right, larger, wrong):
    right, larger, wrong = jf.fit(right, study), jf.fit(larger, study), jf.fit(study=study, **wrong)
    criteria = jf.compare([right, larger, wrong])["design_aic"].to_numpy()
    test = jf.lr_test(right, larger)
    return {
        "fit, right model": right.goodness_of_fit().p_value < 0.05,
        "fit, wrong model": wrong.goodness_of_fit().p_value < 0.05,
        "needless parameter": test.p_value < 0.05,
        "the same, uncorrected": test.chi_square > 3.84,
        "AIC takes that parameter": criteria[1] < criteria[0],
        "AIC takes the wrong model": criteria[2] < criteria[0],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", jf.FitWarning)
    studies = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    for name, draw in SCENARIOS.items():
        found = pd.DataFrame(outcomes(*draw(np.random.default_rng(seed))) for seed in range(studies))
        print(f"{name}: percent of {studies} studies\n{(100 * found.mean()).round(1).to_string()}\n", flush=True)
