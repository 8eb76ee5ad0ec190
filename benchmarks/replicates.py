"""How often a bootstrap replicate ends below a fresh fit to the same resampled couples.

    python benchmarks/replicates.py [--kind main-100 classes] [--studies 14] [--replicates 40] [--first-seed 0] [--list]

A replicate starts from what the full fit found, so it could miss a maximum that only its own sample has. The studies
are the main job at 100 and 300 couples, and each kind of awkward study. It exits with 1 if more than 1 replicate in
100 ends more than 0.01 below the fresh fit.
"""

import argparse
import sys
import time

import harness
import numpy as np
import pandas as pd
from awkward.studies import KINDS, shape_of, simulate
from awkward_studies import model_of, study_of
from cohort import cohort

import jaxfecund as jf

MISS, ALLOWED_SHARE = 0.01, 0.01
MAIN_JOBS = {"main-100": 100, "main-300": 300}


def drawn(kind, number):
    """A kind's study of this number: its name, its model, and a function from the couples' counts to a `Study`."""
    if kind in MAIN_JOBS:
        frame = cohort(MAIN_JOBS[kind], number)

        def counted(counts):
            if counts is None:
                return jf.Study.from_cycles(frame, **harness.CYCLES)
            return jf.Study.from_cycles(frame.assign(count=counts[frame.couple]), **harness.CYCLES, counts="count")

        return f"cohort({MAIN_JOBS[kind]}, {number})", harness.main_model(), counted
    seed = number * len(KINDS) + list(KINDS).index(kind)
    shape, arrays = shape_of(seed), simulate(seed)
    return f"seed {seed}, {shape}", model_of(shape), lambda counts: study_of(shape, arrays, counts)


def compare(kind, number, replicates):
    """A row for each replicate of one study, or None if the study has no maximum to refit."""
    name, model, counted = drawn(kind, number)
    fit = jf.fit(model, counted(None))
    if fit.status == "not_converged":
        return None
    counts = harness.resampled_counts(fit.n_couples, replicates, number)
    fit.refit(counts[:2], progress=False)  # so that most compiling is not timed
    start = time.process_time()
    refits = fit.refit(counts, progress=False)
    seconds = (time.process_time() - start) / replicates
    fresh = jf.fit_many(model, map(counted, counts), progress=False)
    rows = pd.DataFrame({"status": refits.status, "fresh status": [str(each.status) for each in fresh]})
    # A replicate with no log-likelihood counts as lower than any fit that has one.
    rows["gap"] = [each.loglik for each in fresh] - refits.loglik.fillna(-np.inf)
    return rows.assign(kind=kind, study=name, couples=fit.n_couples, seconds=seconds)


def summary(name, rows):
    below = rows.gap > MISS
    return {
        "kind": name,
        "studies": rows.study.nunique(),
        "replicates": len(rows),
        "below": below.sum(),
        "share": f"{below.mean():.2%}",
        "below a finite maximum": (below & rows["fresh status"].isin(["converged", "boundary"])).sum(),
        "largest gap": f"{rows.gap.max():.3f}",
        "above": (rows.gap < -MISS).sum(),
        "median CPU time": harness.duration(rows.seconds.median()),
    }


def main():
    kinds = [*MAIN_JOBS, *KINDS]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kind", choices=kinds, nargs="+", default=kinds)
    parser.add_argument("--studies", type=int, default=14, help="of each kind; 14 reach every model and design")
    parser.add_argument("--replicates", type=int, default=40, help="of each study")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--list", action="store_true", help="print the replicates that end below")
    arguments = parser.parse_args()

    harness.keep_compiled_code()
    parts = []
    for kind in arguments.kind:
        for number in range(arguments.first_seed, arguments.first_seed + arguments.studies):
            rows = compare(kind, number, arguments.replicates)
            parts.append(rows)
            if arguments.list and rows is not None and (rows.gap > MISS).any():
                print(f"\n{rows.study[0]}, {rows.couples[0]} couples")
                print(rows.loc[rows.gap > MISS, ["gap", "status", "fresh status"]].to_string(), flush=True)
    rows = pd.concat(parts)
    harness.show([*(summary(*group) for group in rows.groupby("kind", sort=False)), summary("all", rows)])
    sys.exit(int((rows.gap > MISS).mean() > ALLOWED_SHARE))


if __name__ == "__main__":
    main()
