"""Clinics and donors: beside the package glmm, and as the registry grows.

python benchmarks/clinics.py [glmm] [growth] [--couples 10000] [--most 1000000]
"""

import argparse
import json

import harness
import numpy as np
import pandas as pd
from scipy.special import expit

import jaxfecund as jf

CYCLES, CYCLES_A_COUPLE = 6, 3.88  # offered, and had on average
COVARIATES = "older + treated"
MODELS = {
    "clinics": jf.HazardRegression(f"{COVARIATES} + (1 | clinic)", link="logit", baseline="constant"),
    "donors": jf.HazardRegression(f"{COVARIATES} + (1 | clinic) + (1 | donor)", link="logit", baseline="constant"),
    "couples": jf.GammaFrailty(f"{COVARIATES} + (1 | clinic)"),
}
TITLES = {
    "clinics": "logit with clinics",
    "donors": "logit with clinics and donors",
    "couples": "GammaFrailty with clinics",
}


def registry(couples, clinics=100, donors=500):
    """Donor insemination, in which the donor and the treatment are chosen anew for each cycle."""
    rng = np.random.default_rng(1)
    couple, cycle = np.divmod(np.arange(couples * CYCLES), CYCLES)
    clinic, older = rng.integers([clinics, 2], size=(couples, 2))[couple].T
    donor, treated = rng.integers([donors, 2], size=(len(couple), 2)).T
    effects = [rng.normal(0, sd, index.max() + 1)[index] for sd, index in ((0.7, couple), (0.4, clinic), (0.35, donor))]
    pregnant = rng.binomial(1, expit(-1.5 - 0.5 * older + 0.3 * treated + sum(effects)))
    frame = pd.DataFrame({"couple": couple, "cycle": cycle + 1, "clinic": clinic, "donor": donor})
    frame = frame.assign(older=older, treated=treated, pregnant=pregnant)
    return frame[frame.groupby("couple")["pregnant"].cumsum() == pregnant]


def fitted(name, frame):
    """From a data frame to estimates and standard errors."""
    fit = jf.fit(MODELS[name], jf.Study.from_cycles(frame, **harness.CYCLES))
    assert fit.status == "converged" and fit.se.notna().all()
    return fit


def glmm(options):
    """Ours are each in a new process, so that no first call finds a kernel that another model compiled."""
    path = harness.saved(registry(options.couples), "clinics.csv")
    for name, method, target in (("clinics", "7 nodes", 2), ("donors", "Laplace", 1), ("couples", "three levels", 4)):
        ours = harness.fresh("--one", name, "--couples", options.couples)
        peer = harness.python_peer(f"glmm_{name}", path)
        if name == "couples":  # The peer has a normal frailty on the logit, by Laplace's approximation.
            print(f"{TITLES[name]}: the log-likelihood is {ours['loglik']:.1f}, and the peer's {peer['loglik']:.1f}")
        else:
            harness.agree(TITLES[name], ours["loglik"], peer["loglik"], 0.01)
        job = f"{TITLES[name]}, {options.couples:,} couples; glmm, {method}"
        yield harness.against(job, ours["warm"], peer["seconds"], ours["first"], target)


def growth(options):
    """Each in a new process, for its memory. That of the smallest registry is mostly JAX's own."""
    for name in MODELS:
        for cycles in (options.most // 100, options.most // 10, options.most):
            ours = harness.fresh("--one", name, "--couples", round(cycles / CYCLES_A_COUPLE), "--repeats", 1)
            yield {
                "job": f"{TITLES[name]}, {ours['cycles']:,} cycles",
                "jaxfecund": harness.duration(ours["warm"]),
                "µs a cycle": f"{1e6 * ours['warm'] / ours['cycles']:.1f}",
                "peak MB": f"{ours['megabytes']:.0f}",
            }


def main():
    parts = {part.__name__: part for part in (glmm, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--couples", type=int, default=10_000)
    parser.add_argument("--most", type=int, default=1_000_000, help="cycles")
    parser.add_argument("--one", choices=MODELS, help=argparse.SUPPRESS)
    parser.add_argument("--repeats", type=int, default=7, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        frame = registry(options.couples)
        fit, first, warm = harness.timed(lambda: fitted(options.one, frame), options.repeats)
        size = {"cycles": len(frame), "megabytes": harness.peak_megabytes()}
        print(json.dumps({"loglik": fit.loglik, "first": first, "warm": warm, **size}))
        return
    for name in options.parts:
        harness.show(list(parts[name](options)))


if __name__ == "__main__":
    main()
