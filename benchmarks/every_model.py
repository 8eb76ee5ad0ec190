"""Warm times of every model on a small and a large study: `python benchmarks/every_model.py [name ...]`."""

import sys

import harness
import jax.numpy as jnp
from cohort import DAYS, cohort

import jaxfecund as jf

FORMULA = "u1 + u2"
MODELS = {
    "BetaGeometric": jf.BetaGeometric(FORMULA),
    "GammaFrailty": jf.GammaFrailty(FORMULA),
    "GammaExponential": jf.GammaExponential(FORMULA),
    "HazardRegression, logit": jf.HazardRegression(FORMULA, link="logit"),
    "HazardRegression, log": jf.HazardRegression(FORMULA),
    "NormalFrailty": jf.NormalFrailty(FORMULA),
    "LatentClass": jf.LatentClass(FORMULA),
    "DaySpecific, frailty": jf.DaySpecific(FORMULA, days=DAYS, frailty=True),
    "DaySpecific, viability": jf.DaySpecific(FORMULA, days=DAYS, viability=True),
    "TrialMoments": jf.TrialMoments("treated"),
    "AlternatingBeta": jf.AlternatingBeta("treated"),
    "Custom": jf.Custom(
        lambda t, rate, power: -jnp.exp(power * jnp.log(rate * t)),
        rate=jf.Parameter(FORMULA, link="log", start=0.3),
        power=jf.Parameter(lower=0, start=1),
    ),
}
NEW = {"u1": [0, 1], "u2": 0.0, "treated": 1} | dict.fromkeys(DAYS, 1)


def measure(model, couples, replicates):
    trial = hasattr(model, "treatment")
    frame = cohort(couples, cycles=6 if trial else 12)
    study = jf.Study.from_cycles(frame.assign(treated=(frame.couple + frame.cycle) % 2), **harness.CYCLES)
    fit, first, fitting = harness.timed(lambda: jf.fit(model, study), 1)

    jf.fit(model, study).conf_int(method="profile")  # to compile; a fit keeps its profiles, so another is timed
    seconds = {
        "first fit": first,
        "fit": fitting,
        "a profile interval": harness.timed(lambda: fit.conf_int(method="profile"), 0)[1] / len(fit.params),
        "prediction": harness.timed(lambda: fit.predict(NEW), 2)[2],
        "a refit": harness.timed(lambda: fit.bootstrap(replicates, seed=1, progress=False), 1)[2] / replicates,
    }
    return {"couples": f"{couples:,}", "status": fit.status} | {job: harness.duration(s) for job, s in seconds.items()}


if __name__ == "__main__":
    chosen = [name for name in MODELS if not sys.argv[1:] or any(word in name for word in sys.argv[1:])]
    sizes = ((1000, 256), (30_000, 16))
    rows = []
    for name in chosen:
        print(f"{name}...", file=sys.stderr)
        rows += [{"model": name, **measure(MODELS[name], *size)} for size in sizes]
    harness.show(rows)
