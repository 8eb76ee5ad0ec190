"""A million rows into a study, from a frame and from CSV, beside `pd.read_csv`: `python benchmarks/reading.py`."""

import harness
import numpy as np
import pandas as pd

import jaxfecund as jf

ROWS = 1_000_000


def couples():
    """A row for each couple, with whole numbers, decimals, text and dates."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "couple": np.arange(ROWS),
            "cycles": rng.integers(1, 13, ROWS),
            "pregnant": rng.integers(0, 2, ROWS),
            "age": rng.normal(30, 4, ROWS).round(1),
            "exposure": rng.normal(size=ROWS),
            "site": rng.choice(["Oslo", "Lyon", "Zürich"], ROWS),
            "enrolled": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, ROWS), "D"),
        }
    )


def study(source):
    return jf.Study.from_couples(source, couple="couple", time="cycles", event="pregnant")


def main():
    frame = couples()
    numbered = harness.saved(frame, "numbered-couples.csv")
    named = harness.saved(frame.assign(couple="C" + frame["couple"].astype(str)), "named-couples.csv")
    jobs = {"a frame": (frame, numbered), "CSV": (numbered, numbered), "CSV with identifiers of text": (named, named)}
    rows = []
    for job, (source, path) in jobs.items():
        _, _, ours = harness.timed(lambda source=source: study(source), 3)
        _, _, floor = harness.timed(lambda path=path: pd.read_csv(path), 3)
        rows.append(harness.over(job, ours, floor, 10))
    harness.show(rows)


if __name__ == "__main__":
    main()
