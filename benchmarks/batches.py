"""`fit_many` beside a loop of fits, and a simulation study's memory: `python benchmarks/batches.py`."""

import json
import sys

import harness
import numpy as np
import pandas as pd
from cohort import DAYS, cohort

import jaxfecund as jf


def scan():
    frame = cohort(1000)
    exposures = pd.DataFrame(np.random.default_rng(2).normal(size=(1000, 200))[frame.couple]).add_prefix("x")
    study = jf.Study.from_cycles(frame.join(exposures), **harness.CYCLES)
    models = [jf.GammaFrailty(f"u1 + u2 + {name}", baseline="cycle", days=DAYS) for name in exposures]
    together, first, warm = harness.timed(lambda: jf.fit_many(models, study, progress=False), 5)
    apart, _, loop = harness.timed(lambda: [jf.fit(model, study) for model in models], 3)
    for one, other in zip(together, apart, strict=True):
        harness.agree("log-likelihood", one.loglik, other.loglik, 1e-6)
    return harness.against("fit_many, 200 exposures on 1,000 couples; our loop", warm, loop, first, 3)


def main():
    harness.show([scan()])
    for replicates in (2000, 20_000):
        print(f"peak memory of a simulation study of {replicates:,} replicates: {harness.fresh(replicates):.0f} MB")


if __name__ == "__main__":
    if sys.argv[1:]:
        harness.simulation_study(int(sys.argv[1]))
        print(json.dumps(harness.peak_megabytes()))
    else:
        main()
