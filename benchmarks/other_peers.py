"""Other models beside the packages that users would otherwise pick: `python benchmarks/other_peers.py`."""

import sys

import harness
import numpy as np
import pandas as pd
from cohort import cohort

import jaxfecund as jf


def uncensored(couples):
    """Beta-geometric times. VGAM's family has no censoring, and is at its best when times are short."""
    rng = np.random.default_rng(1)
    u1, u2 = rng.integers(2, size=couples), rng.normal(size=couples)
    mean = 1 / (1 + np.exp(0.2 * u1 - 0.1 * u2))
    return pd.DataFrame({"time": rng.geometric(rng.beta(mean / 0.04, (1 - mean) / 0.04)), "u1": u1, "u2": u2})


def by_couple(frame):
    return frame.groupby("couple").last().rename(columns={"cycle": "time", "pregnant": "event"})


def compare(job, model, study, peer, target=""):
    fit, first, warm = harness.timed(lambda: jf.fit(model, study()))
    print(f"{job}...", file=sys.stderr)
    harness.agree(job, fit.loglik, peer["loglik"], 0.01)
    return harness.against(job, warm, peer["seconds"], first, target)


def main():
    large, path, rows = cohort(100_000), harness.cohort_file(100_000), []
    couples = by_couple(large)

    def cycles(frame=large):
        return jf.Study.from_cycles(frame, **harness.CYCLES)

    def times():
        return jf.Study.from_couples(couples, time="time", event="event")

    # With u2, the log link has its maximum on a constraint, which glm does not reach.
    for link, formula in (("logit", "u1 + u2"), ("log", "u1")):
        job, peer = f"HazardRegression, {link} link, 100,000 couples; glm", harness.r("packages.R", f"glm_{link}", path)
        rows.append(compare(job, jf.HazardRegression(formula, link=link), cycles, peer, 3))

    waits = uncensored(300)
    peer = harness.r("packages.R", "VGAM", harness.saved(waits, "uncensored.csv"))
    job, model = "BetaGeometric, two covariates, 300 couples; VGAM", jf.BetaGeometric("u1 + u2")
    rows.append(compare(job, model, lambda: jf.Study.from_couples(waits, time="time", event=True), peer))

    peer = harness.python_peer("surpyval", harness.saved(couples, "couples.csv"))
    rows.append(compare("BetaGeometric, no covariate, 100,000 couples; SurPyval", jf.BetaGeometric(), times, peer))

    middle = cohort(10_000)
    fit, first, warm = harness.timed(lambda: jf.fit(jf.NormalFrailty("u1 + u2"), cycles(middle)))
    peer = harness.r("packages.R", "glmmTMB", harness.cohort_file(10_000))
    harness.agree("the effect of u1", fit.params["u1"], peer["u1"], 0.2)  # glmmTMB maximises Laplace's approximation
    print(f"NormalFrailty: u1 is {fit.params['u1']:.3f} by quadrature, and {peer['u1']:.3f} by glmmTMB")
    rows.append(harness.against("NormalFrailty, 10,000 couples; glmmTMB", warm, peer["seconds"], first, 1))

    _, first, warm = harness.timed(lambda: jf.fit(jf.BetaGeometric("u2"), times()))
    frailty = harness.timed(lambda: harness.frailty_fit(large))[2]
    rows.append(
        harness.against("BetaGeometric, a covariate, 100,000 couples; our frailty fit", warm, frailty, first, 1)
    )
    harness.show(rows)


if __name__ == "__main__":
    main()
