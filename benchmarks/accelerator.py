"""An accelerator beside this machine's CPU: `python benchmarks/accelerator.py [word ...]`.

It checks that a fit and some refits of every model agree on the two, and then times the large jobs on both. Words
choose the rows whose names hold one of them. It needs JAX, optax, NumPy, SciPy, pandas and formulaic, but not an
installed jaxfecund. Each row is a process of its own with a share of the time, so a crash or a hang costs only that
row, and the whole run ends within eight minutes. The exit code is 1 if any row failed.
"""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

import harness
import jax
import jax.numpy as jnp
import numpy as np
import scan
from batches import simulation_study
from cohort import DAYS, cohort

import jaxfecund as jf

CHECKS_END, TIMINGS_END = 200, 460  # seconds from the start
TOLERANCE = 0.01  # in standard errors, of which a search stops within about 1e-4
COUPLES, REFITS = 1000, 16  # in a check
FORMULA = "u1 + u2"


def weibull(t, rate, power):
    return -jnp.exp(power * jnp.log(rate * t))


def logistic(cycle, effect, chance):
    return chance


def by_cycle(cycles=12):
    frame = cohort(COUPLES, cycles=cycles)
    return jf.Study.from_cycles(frame.assign(treated=(frame.couple + frame.cycle) % 2), **harness.CYCLES)


def simulated(model, truth, **columns):
    covariates = {"u1": np.arange(COUPLES) % 2}
    frame = jf.simulate(model, truth, covariates, seed=1, cycles=24)
    return jf.Study.from_couples(frame, time="time", event="event", **columns)


def models():
    """By name, a model and a function that makes a study for it."""
    trial = partial(by_cycle, 6)
    beta = {"Intercept": -1.2, "u1": -0.4, "shape": 0.15}
    heaped, exits = jf.Heaped(jf.BetaGeometric("u1"), to=[6]), jf.Exits(jf.BetaGeometric("u1"))
    rate = jf.Parameter(FORMULA, link="log", start=0.3)
    return {
        "BetaGeometric": (jf.BetaGeometric(FORMULA), by_cycle),
        "GammaFrailty": (jf.GammaFrailty(FORMULA, baseline="cycle", days=DAYS), by_cycle),
        "GammaExponential": (jf.GammaExponential(FORMULA), by_cycle),
        "HazardRegression, log link": (jf.HazardRegression("u1"), by_cycle),
        "HazardRegression, logit link": (jf.HazardRegression(FORMULA, link="logit"), by_cycle),
        "NormalFrailty": (jf.NormalFrailty(FORMULA), by_cycle),
        "LatentClass": (jf.LatentClass(FORMULA), by_cycle),
        "DaySpecific": (jf.DaySpecific(FORMULA, days=DAYS, frailty=True), by_cycle),
        "TrialMoments": (jf.TrialMoments("treated"), trial),
        "AlternatingBeta": (jf.AlternatingBeta("treated"), trial),
        "Custom": (jf.Custom(weibull, rate=rate, power=jf.Parameter(lower=0, start=1)), by_cycle),
        "CustomHazard": (jf.CustomHazard(logistic, chance=jf.Parameter(FORMULA, link="logit", start=0.2)), by_cycle),
        "Heaped": (heaped, partial(simulated, heaped, beta | {"round[6]": 0.3})),
        "Exits": (exits, partial(simulated, exits, beta | {"exit[left].Intercept": -3.0}, competing="competing")),
    }


def on_both(job):
    """The job's results on the default back end and on the CPU."""
    return job(jax.default_backend()), job("cpu")


def gap(ours, theirs, se):
    """The largest difference in standard errors. Both must agree on which values are infinite or undefined."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    finite = np.isfinite(theirs)
    np.testing.assert_array_equal(ours[~finite], theirs[~finite])
    scale = np.broadcast_to(np.where(np.asarray(se) > 0, se, 1), theirs.shape)
    largest = np.max(np.abs(ours[finite] - theirs[finite]) / scale[finite])
    if not largest <= TOLERANCE:
        raise AssertionError(f"the results differ by {largest:.3g} standard errors")
    return largest


def check(name):
    model, make_study = models()[name]
    study, weights = make_study(), np.random.default_rng(1).poisson(1.0, (REFITS, COUPLES))

    def job(devices):
        fit = jf.fit(model, study, devices=devices)
        return fit, fit.refit(weights, devices=devices, progress=False)

    (fit, refits), (cpu_fit, cpu_refits) = on_both(job)
    assert fit.status == cpu_fit.status, f"the status is {fit.status}, but {cpu_fit.status} on the CPU"
    se = cpu_fit.se
    gaps = gap(fit.params, cpu_fit.params, se), gap(fit.se, se, se), gap(refits.params, cpu_refits.params, se)
    return [fit.status, *(f"{size:.1e}" for size in gaps)]


def large_fit():
    frame = cohort(100_000)

    def job(devices):
        fit = harness.frailty_fit(frame, devices=devices)
        return fit.params, fit.se

    return job


def refits(couples, replicates):
    fit = harness.frailty_fit(cohort(couples), devices="cpu")

    def job(devices):
        drawn = fit.bootstrap(replicates, seed=1, devices=devices, progress=False)
        return drawn.params[["u1", "u2"]].median(), fit.se[["u1", "u2"]]

    return job


def studies():
    def job(devices):
        table = simulation_study(500, devices=devices).loc[["u1", "u2"]]
        return table["mean"], table["sd"]

    return job


def exposures():
    fit = scan.fitted(scan.LOGIT, scan.couples(10_000))
    values = np.random.default_rng(2).normal(size=(10_000, 5000))

    def job(devices):
        table = fit.scan(values, devices=devices, progress=False)
        return table["estimate"], table["se"]

    return job


# Each makes its data, and returns a function from devices to estimates and their standard errors.
TIMINGS = {
    "a fit of 100,000 couples": large_fit,
    "2,000 refits of 300 couples": partial(refits, 300, 2000),
    "4,000 refits of 1,000 couples": partial(refits, 1000, 4000),
    "1,000 refits of 10,000 couples": partial(refits, 10_000, 1000),
    "500 simulated studies of 300 couples": studies,
    "a scan of 5,000 exposures on 10,000 couples": exposures,
}


def timing(name):
    job = TIMINGS[name]()
    (ours, first, warm), (theirs, cpu_first, cpu_warm) = on_both(lambda on: harness.timed(partial(job, on), 1))
    gap(ours[0], *theirs)
    return [*map(harness.duration, (first, warm, cpu_first, cpu_warm)), f"{cpu_warm / warm:.2f}"]


def machine(_):
    device = jax.devices()[0]
    name = "none, so both sides are the CPU" if device.platform == "cpu" else device.device_kind
    return [f"{name}; {os.cpu_count()} CPU cores; JAX {jax.__version__}"]


def show(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def heading(*names):
    print()
    show(*names)
    show(*["---"] * len(names))


def run(function, name, deadline):
    """Print the row that a new process makes, or why it made none. Returns whether it succeeded."""
    # JAX would otherwise take most of the card's memory, which the checks have to share.
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    command = [sys.executable, __file__, "--row", function.__name__, name]
    try:
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=max(deadline - time.monotonic(), 0)
        )
    except subprocess.TimeoutExpired:
        show(name, "FAILED: out of time")
        return False
    if done.returncode:
        show(name, f"FAILED with exit code {done.returncode}")
        print(done.stderr[-2000:], file=sys.stderr, flush=True)
        return False
    print(done.stdout.splitlines()[-1], flush=True)
    return True


def chosen(names, words):
    return [name for name in names if not words or any(word in name for word in words)]


def main(words):
    start = time.monotonic()
    checks, timings = chosen(models(), words), chosen(TIMINGS, words)
    passed = [run(machine, "Accelerator", start + 60)]

    heading("model", "status", "gap in estimates", "in standard errors", f"in {REFITS} refits")
    workers = min(max(os.cpu_count() // 2, 2), 8)  # compiling is most of a check's time, and is done on the CPU
    share = CHECKS_END / max(len(checks) / workers, 1)

    def run_check(name):
        return run(check, name, min(time.monotonic() + 3 * share, start + CHECKS_END))

    with ThreadPoolExecutor(workers) as pool:
        passed += pool.map(run_check, checks)

    heading("job", "first call", "warm", "CPU, first call", "CPU, warm", "times faster, warm")
    for done, name in enumerate(timings):
        left = start + TIMINGS_END - time.monotonic()
        # A row may take up to twice its even share of what is left.
        passed.append(run(timing, name, time.monotonic() + left * min(2 / (len(timings) - done), 1)))
    print(f"\n{sum(passed)} of {len(passed)} rows succeeded, in {time.monotonic() - start:.0f} s.")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    if sys.argv[1:2] == ["--row"]:
        function, name = {it.__name__: it for it in (machine, check, timing)}[sys.argv[2]], sys.argv[3]
        show(name, *function(name))
    else:
        sys.exit(main(sys.argv[1:]))
