"""The table of speed, with its targets. Each figure is a ratio in one run, with the same answer.

    python benchmarks/speed.py [--rows refits fits ...] [--older PATH_OR_REVISION] [--quick]

A peer searches from one start, so the table also says in how many fits it ends more than 0.01 below our log-likelihood,
and in how many above. `--quick` shrinks the large jobs to show that the script works; its ratios mean little.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from awkward.studies import Shape, durations, sample
from awkward_studies import model_of, study_of
from cohort import cohort

import jaxfecund as jf

SAME = 0.01  # two log-likelihoods this close count as one answer
HARD_TO_SEARCH = {
    "classes": Shape("LatentClass"),
    "a sterile share": Shape("BetaGeometric", {"sterile": True}),
    "current durations": durations("GammaFrailty"),
}


def faster(job, peer, ours, theirs, target=None):
    """A row whose ratio is the peer's time over ours."""
    times = {"job": job, "against": peer, "jaxfecund": harness.duration(ours), "peer": harness.duration(theirs)}
    row = times | {"ratio": f"{theirs / ours:.2f} times as fast"}
    return row if target is None else row | {"target": f"at least {target}", "met": yes_or_no(theirs / ours >= target)}


def slower(job, floor_name, ours, floor, target):
    """A row whose ratio is our time over that of a smaller job."""
    row = faster(job, floor_name, ours, floor) | {"ratio": f"{ours / floor:.2f} times as long"}
    return row | {"target": f"at most {target}", "met": yes_or_no(ours / floor <= target)}


def yes_or_no(met):
    return "yes" if met else "NO"


def maxima(ours, theirs):
    """How often the peer ends below us, and above. Times are compared only if the typical answer is the same."""
    gaps = np.nan_to_num(ours, nan=-np.inf) - np.asarray(theirs)
    harness.agree("the median gap in log-likelihood", np.median(gaps), 0, SAME)
    return {"peer below": f"{(gaps > SAME).sum()} of {gaps.size:,}", "peer above": (gaps < -SAME).sum()}


def in_new_process(function, *arguments, package=None):
    """Call a function of this file with nothing compiled, under this jaxfecund or the one in the folder `package`."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"} | ({"PYTHONPATH": str(package)} if package else {})
    call = json.dumps([function.__name__, *arguments])
    return harness.last_json([sys.executable, __file__, "--call", call], env=environment)


def cycles(frame):
    return jf.Study.from_cycles(frame, **harness.CYCLES)


def many_cohorts(couples, count):
    """TMB's fits of many cohorts, and a job that gives our log-likelihoods for the same data frames."""
    frames = [cohort(couples, seed) for seed in range(count)]
    stacked = pd.concat(frames, keys=range(count), names=["study"]).reset_index(0)

    def ours():
        return [fit.loglik for fit in jf.fit_many(harness.main_model(), map(cycles, frames), progress=False)]

    return harness.tmb("studies", harness.saved(stacked, "studies.csv")), ours


def time_refits(couples, replicates, compared):
    fit = harness.frailty_fit(cohort(couples))
    _, first, warm = harness.timed(lambda: fit.bootstrap(replicates, seed=1, progress=False).se, 3)
    logliks = fit.refit(harness.resampled_counts(couples, compared), progress=False).loglik
    return {"first": first, "seconds": warm / replicates, "logliks": logliks.tolist()}


def refits(options):
    """Our time is a bootstrap's, with its drawing. Our maxima are from refits under the counts that TMB is given."""
    compared = options.sized(500)
    for couples, replicates, target in ((100, 500, 2), (300, 500, 5), (1000, 2000, 45)):
        counts = harness.saved(pd.DataFrame(harness.resampled_counts(couples, compared)), "counts.csv")
        peer = harness.tmb("refits", harness.cohort_file(couples), counts)
        own = in_new_process(time_refits, couples, options.sized(replicates), compared)
        row = faster(f"a refit, {couples:,} couples", "TMB", own["seconds"], peer["seconds"] / compared, target)
        first = f"{harness.duration(own['first'])} for {options.sized(replicates):,}"
        yield row | maxima(own["logliks"], peer["logliks"]) | {"first call": first}


def time_fit(path):
    frame = pd.read_csv(path)
    _ = jf.fit, jf.GammaFrailty, jf.Study  # the imports, which are not timed
    fit, first, warm = harness.timed(lambda: harness.frailty_fit(frame), 15)
    return {"first": first, "seconds": warm, "loglik": fit.loglik, "megabytes": harness.peak_megabytes()}


def fits(options):
    """One cohort is timed. At the small sizes, the maxima are compared in 200."""
    for couples, target in ((100, 1.5), (300, 3), (1000, 7), (options.sized(100_000), 40)):
        path = harness.cohort_file(couples)
        peer, own = harness.tmb("fit", path), in_new_process(time_fit, str(path))
        compared = maxima([own["loglik"]], peer["logliks"])
        if couples <= 1000:
            theirs, ours = many_cohorts(couples, options.sized(200))
            compared = maxima(ours(), theirs["logliks"])
        row = faster(f"a fit, {couples:,} couples", "TMB", own["seconds"], peer["seconds"], target) | compared
        memory = f"{own['megabytes']:.0f} to {peer['megabytes']:.0f}"
        yield row | {"first call": harness.duration(own["first"]), "peak MB": memory}


def studies(options):
    """TMB only fits its studies, and does not simulate them. The maxima are those of `fit_many` on the same ones."""
    count = options.sized(1000)
    peer, ours = many_cohorts(300, count)
    logliks, _, fitting = harness.timed(ours, 1)
    simulating = harness.timed(lambda: harness.simulation_study(count), 2)[2]
    job = f"{count:,} simulated studies of 300 couples"
    yield faster(job, "TMB", simulating, peer["seconds"], 6) | maxima(logliks, peer["logliks"])
    yield faster("`fit_many` of as many data frames", "TMB", fitting, peer["seconds"])


def time_hard_refits(replicates):
    """By kind, the seconds of a refit, and the log-likelihoods, over three studies of 200 couples."""
    results = {"package": jf.__path__[0]}
    for kind, shape in HARD_TO_SEARCH.items():
        counts, seconds, logliks = harness.resampled_counts(200, replicates), [], []
        for seed in range(3):
            fit = jf.fit(model_of(shape), study_of(shape, sample(np.random.default_rng(seed), shape, 200)))
            refitted, _, warm = harness.timed(lambda fit=fit, counts=counts: fit.refit(counts, progress=False), 1)
            seconds.append(warm / replicates)
            logliks += refitted.loglik.tolist()
        results[kind] = {"seconds": np.mean(seconds), "logliks": logliks}
    return results


def checkout(older, folder):
    """The folder that holds an older jaxfecund: `older` itself or, if that is a revision, `folder` with its files."""
    if Path(older, "jaxfecund").is_dir():
        return Path(older).resolve()
    archive = subprocess.run(["git", "archive", older, "jaxfecund"], cwd=harness.HERE.parent, stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"--older {older} is neither a folder that holds jaxfecund/ nor a revision.")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return Path(folder).resolve()


def hard_refits(options):
    with tempfile.TemporaryDirectory() as scratch:
        folder = checkout(options.older, scratch)
        old = in_new_process(time_hard_refits, options.sized(100), package=folder)
    new = in_new_process(time_hard_refits, options.sized(100))
    if Path(old["package"]).parent != folder:
        sys.exit(f"The older jaxfecund was imported from {old['package']}, and not from {folder}.")
    for kind in HARD_TO_SEARCH:
        row = faster(f"a refit, 200 couples, {kind}", options.older, new[kind]["seconds"], old[kind]["seconds"], 5)
        yield row | maxima(new[kind]["logliks"], old[kind]["logliks"])


def logit(options):
    model = jf.HazardRegression("u1 + u2", link="logit")
    for couples, targets in ((1000, {"glmm": 1}), (options.sized(100_000), {"glum": 3})):
        frame, path = cohort(couples), harness.cohort_file(couples)
        fit, _, warm = harness.timed(lambda frame=frame: jf.fit(model, cycles(frame)), 15)
        for name, job in (("glmm", "glmm_logit"), ("glum", "glum")):
            peer = harness.python_peer(job, path)
            row = faster(f"the logit model, {couples:,} couples", name, warm, peer["seconds"], targets.get(name))
            yield row | maxima([fit.loglik], [peer["loglik"]])


def normal(options):
    couples = options.sized(10_000)
    frame, path, job = cohort(couples), harness.cohort_file(couples), f"`NormalFrailty`, {couples:,} couples"
    fit, _, warm = harness.timed(lambda: jf.fit(jf.NormalFrailty("u1 + u2"), cycles(frame)), 15)
    peer = harness.python_peer("glmm_frailty", path)
    yield faster(job, "glmm, 15 nodes", warm, peer["seconds"], 7.6) | maxima([fit.loglik], [peer["loglik"]])
    peer = harness.python_peer("gpboost", path)  # which maximises Laplace's approximation, and so agrees only roughly
    harness.agree("the effect of u1", fit.params["u1"], peer["u1"], 0.2)
    yield faster(job, "GPBoost", warm, peer["seconds"], 1.2)


def time_window(days, couples):
    """A diary of six cycles, with four acts a cycle on average however wide its window, and a daily covariate."""
    rng = np.random.default_rng(1)
    sex, mucus = rng.random((couples, 6, days)) < 4 / days, rng.integers(2, size=(couples, 6, days))
    x, frailty = rng.normal(size=couples), rng.gamma(2, 0.5, couples)
    rate = (0.08 * sex * np.exp(0.4 * mucus)).sum(2) * (frailty * np.exp(0.3 * x))[:, None]
    success = rng.random(rate.shape) < -np.expm1(-rate)
    i, j, k = np.nonzero(np.broadcast_to((np.cumsum(success, 1) == success)[..., None], sex.shape))
    frame = pd.DataFrame({"couple": i, "cycle": j + 1, "day": k + 1 - days, "pregnant": success[i, j], "x": x[i]})
    frame = frame.assign(sex=sex[i, j, k] * 1, mucus=mucus[i, j, k])
    study = jf.Study.from_diary(frame, **harness.CYCLES, day="day", daily=["sex", "mucus"], window=(1 - days, 0))
    fit, first, warm = harness.timed(lambda: jf.fit(jf.DaySpecific("x + mucus", days="sex", frailty=True), study), 2)
    assert fit.status != "not_converged"
    return {"first": first, "seconds": warm}


def window(options):
    couples = options.sized(5000)
    narrow, wide = (in_new_process(time_window, days, couples) for days in (15, 60))
    row = slower(f"a window of 60 days, {couples:,} couples", "15 days", wide["seconds"], narrow["seconds"], 5)
    yield row | {"first call": harness.duration(wide["first"])}


def everyday(options):
    """A first run has no compiled code, and a later one has what the first left on disk."""
    command, first, later = [sys.executable, harness.HERE / "everyday.py", harness.cohort_file(5000)], [], []
    for _ in range(options.sized(3)):
        with tempfile.TemporaryDirectory() as cache:
            for runs in (first, later):
                runs.append(harness.last_json(command, env=harness.caching_in(cache)))
    harness.agree("the log-likelihood from kept code", later[0]["loglik"], first[0]["loglik"], 0)
    imports = min(run["imports"] for run in first + later)
    for job, runs, target in (("the first time", first, 3), ("later", later, 1)):
        seconds = min(run["work"] for run in runs)
        yield slower(f"an everyday analysis, {job}", "importing JAX and pandas", seconds, imports, target)


ROWS = {job.__name__: job for job in (refits, fits, studies, hard_refits, logit, normal, window, everyday)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", choices=ROWS, nargs="+", default=list(ROWS))
    parser.add_argument("--older", default="6b5ff25", help="for hard_refits: a checkout's folder, or a git revision")
    parser.add_argument("--quick", action="store_true", help="a tenth of each large size or count")
    parser.add_argument("--call", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.call:
        name, *arguments = options.call
        return print(json.dumps(globals()[name](*arguments)))
    options.sized = lambda size: max(size // 10, 1) if options.quick else size
    rows = []
    for name in options.rows:
        for row in ROWS[name](options):
            print(f"{row['job']}; {row['against']}: {row['ratio']}", file=sys.stderr, flush=True)
            rows.append(row)
    return harness.show(rows)


if __name__ == "__main__":
    main()
