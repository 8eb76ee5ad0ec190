"""A Dunson-Stanford fit to the diaries of 100,000 couples, beside TMB: `python benchmarks/diary.py`."""

import harness
import numpy as np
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
    frame = diary(100_000)
    peer = harness.tmb("diary", harness.saved(frame, "diary.csv"))
    shuffled = frame.sample(frac=1, random_state=1)
    model, rows = jf.DaySpecific("u1 + u2 + mucus", days="sex", frailty=True), []
    for order, data in (("sorted", frame), ("shuffled", shuffled)):
        fit, first, warm = harness.timed(lambda data=data: jf.fit(model, study_of(data)), 4)
        harness.agree("log-likelihood", fit.loglik, peer["logliks"][0], 0.01)
        rows.append(harness.against(f"from {len(frame):,} {order} rows; TMB", warm, peer["seconds"], first, 5))
    harness.show(rows)


if __name__ == "__main__":
    main()
