"""The gamma-frailty fit and its bootstrap beside TMB, both on every core: `python benchmarks/against_tmb.py`."""

import json
import sys

import harness
import pandas as pd

import jaxfecund as jf

REPLICATES = 2000


def ours(path, replicates):
    frame = pd.read_csv(path)
    _ = jf.fit, jf.GammaFrailty, jf.Study  # the imports, which are not timed
    fit, first, warm = harness.timed(lambda: harness.frailty_fit(frame), 15)
    result = {"loglik": fit.loglik, "first": first, "warm": warm, "megabytes": harness.peak_megabytes()}
    if replicates:
        _, first, warm = harness.timed(lambda: fit.bootstrap(replicates, seed=1, progress=False).se, 5)
        result |= {"bootstrap first": first, "refit": warm / replicates}
    print(json.dumps(result))


def main():
    rows = []
    for couples, target in ((100_000, 20), (1000, 3)):
        path = harness.cohort_file(couples)
        peer, own = harness.tmb("tmb_peer.R", path), harness.fresh(path, REPLICATES * (couples == 1000))
        harness.agree("log-likelihood", own["loglik"], peer["loglik"], 0.01)
        row = harness.against(f"fit, {couples:,} couples", own["warm"], peer["seconds"], own["first"], target)
        rows.append(row | {"peak MB": f"{own['megabytes']:.0f}", "peer's peak MB": f"{peer['megabytes']:.0f}"})
        if couples == 1000:
            refit = harness.tmb("tmb_peer.R", path, REPLICATES)["seconds"]
            rows.append(harness.against("a refit, 1,000 couples", own["refit"], refit, own["bootstrap first"], 40))
        else:
            rows.append(harness.against("the same, our compiling counted", own["first"], peer["seconds"], target=2))
    harness.show(rows)


if __name__ == "__main__":
    ours(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()
