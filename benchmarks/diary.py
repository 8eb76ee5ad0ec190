"""A diary of 100,000 couples: building the study, and a Dunson-Stanford fit: `python benchmarks/diary.py`."""

import harness
import numpy as np
import pandas as pd
from cohort import DAYS, cohort

import jaxfecund as jf


def diary(couples):
    """The benchmark cohort with a row for each day, and a daily covariate."""
    wide = cohort(couples)
    long = wide.loc[wide.index.repeat(len(DAYS)), ["couple", "cycle", "pregnant", "u1", "u2"]].reset_index(drop=True)
    mucus = np.random.default_rng(3).integers(2, size=len(long))
    return long.assign(day=np.tile(np.arange(-5, 1), len(wide)), sex=wide[DAYS].to_numpy().ravel(), mucus=mucus)


def study_of(frame):
    return jf.Study.from_diary(frame, **harness.CYCLES, day="day", daily=["sex", "mucus"])


def main():
    path = harness.saved(diary(100_000), "diary.csv")
    frame, _, reading = harness.timed(lambda: pd.read_csv(path), 2)
    shuffled = frame.sample(frac=1, random_state=1)
    model, rows = jf.DaySpecific("u1 + u2 + mucus", days="sex", frailty=True), []
    for order, data in (("sorted", frame), ("shuffled", shuffled)):
        # A study reads its covariates when a model first asks for them, so that is counted too.
        _, first, warm = harness.timed(lambda data=data: study_of(data)._select(model._variables()), 3)
        rows.append(harness.against(f"the study, {len(frame):,} {order} rows; read_csv", warm, reading, first, 0.5))
    fit, first, warm = harness.timed(lambda: jf.fit(model, study_of(frame)), 4)
    peer = harness.tmb("tmb_jobs.R", "diary", path)
    harness.agree("log-likelihood", fit.loglik, peer["logliks"][0], 0.01)
    harness.show([*rows, harness.against("Dunson-Stanford, from the data frame; TMB", warm, peer["seconds"], first, 5)])


if __name__ == "__main__":
    main()
