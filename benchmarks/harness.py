"""What the benchmarks share: timing, fresh processes, the peers' installation, and the table of results."""

import compileall
import json
import os
import platform
import resource
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from cohort import DAY_EFFECTS, DAYS, cohort

import jaxfecund as jf

HERE = Path(__file__).resolve().parent
WORK = Path(os.environ.get("JAXFECUND_BENCHMARK_DIR", HERE / ".work")).resolve()
R_PACKAGES = ["r-base", "r-tmb", "r-vgam", "r-glmmtmb", "r-brglm2", "r-survival", "r-lme4"]
PYTHON_PACKAGES = ["surpyval", "glum", "gpboost", "glmm"]
CYCLES = {"couple": "couple", "cycle": "cycle", "event": "pregnant"}

os.environ["JAXFECUND_NO_CACHE"] = "1"  # so that a first call compiles
warnings.simplefilter("ignore", jf.FitWarning)


def keep_compiled_code():
    """Use the disk cache after all, in a benchmark that reports no first call."""
    os.environ["JAXFECUND_NO_CACHE"] = ""


def main_model():
    return jf.GammaFrailty("u1 + u2", baseline="cycle", days=DAYS)


def resampled_counts(couples, replicates, seed=1):
    """How often each bootstrap replicate draws each couple, with a row for each replicate."""
    return np.random.default_rng([seed, 2]).multinomial(couples, np.full(couples, 1 / couples), replicates)


def frailty_fit(frame, **options):
    """The benchmark's main job: from a data frame to estimates and standard errors."""
    fit = jf.fit(main_model(), jf.Study.from_cycles(frame, **CYCLES), **options)
    assert fit.params.notna().all() and fit.se[np.isfinite(fit.params)].notna().all()
    return fit


def simulation_study(replicates):
    """The main job on simulated studies of 300 couples."""
    truth = {f"cycle[{j}]": -0.7 for j in range(1, 13)} | dict(zip(DAYS, DAY_EFFECTS, strict=True))
    truth |= {"u1": -1.0, "u2": 0.5, "variance": 0.5}
    covariates = cohort(300, baseline=-50).drop(columns="pregnant")  # nobody conceives, so all 12 cycles are there
    return jf.simulation_study(main_model(), truth, covariates, replicates=replicates, seed=1, progress=False)


def timed(job, repeats=7):
    """The job's result, the seconds of its first call, and the least seconds of the later ones."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - start)
    return result, seconds[0], min(seconds[1:], default=float("nan"))


def peak_megabytes():
    """This process's own peak. On Linux, getrusage would count its parent's too."""
    status = Path("/proc/self/status")
    if status.exists():
        return next(int(line.split()[1]) for line in status.read_text().splitlines() if line.startswith("VmHWM")) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def last_json(command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.strip().splitlines()[-1])


def fresh(*arguments):
    """Run this script again with these arguments, in a new process with nothing compiled, and read what it prints."""
    return last_json([sys.executable, sys.argv[0], *arguments], env={**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "0"})


def caching_in(folder):
    """The environment of a process that keeps its compiled code there, and has bytecode as after an install."""
    compileall.compile_dir(jf.__path__[0], quiet=1)
    return {**os.environ, "XDG_CACHE_HOME": folder, "JAXFECUND_NO_CACHE": "", "JAX_ENABLE_COMPILATION_CACHE": "0"}


def saved(frame, name):
    WORK.mkdir(parents=True, exist_ok=True)
    frame.to_csv(WORK / name, index=False)
    return WORK / name


def cohort_file(couples):
    return saved(cohort(couples), f"cohort-{couples}.csv")


def r(script, *arguments):
    """Run a peer's script, after installing R and its packages from conda-forge on first use."""
    installer = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)
    if installer is None:
        sys.exit("The peers are installed from conda-forge. Put micromamba, mamba or conda on the PATH.")
    prefix = WORK / "r"
    if not all(any(prefix.glob(f"conda-meta/{name}-[0-9]*")) for name in R_PACKAGES):
        print("Installing R and the peers, once...", file=sys.stderr)
        options = ["-y", "-q", "-p", prefix, "--override-channels", "-c", "conda-forge"]
        verb = "install" if prefix.exists() else "create"
        subprocess.run([installer, verb, *options, *R_PACKAGES], check=True, stdout=sys.stderr)
    return last_json([installer, "run", "-p", prefix, "Rscript", HERE / "peers" / script, *arguments])


def python_peer(name, path):
    """Run a peer from PyPI, after installing them all in an environment of their own on first use."""
    python = WORK / "python" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
    if not all(any(python.parents[1].glob(f"lib/*/site-packages/{package}")) for package in PYTHON_PACKAGES):
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PYTHON_PACKAGES], check=True, stdout=sys.stderr)
    return last_json([python, HERE / "peers" / "python_peers.py", name, path])


def tmb(job, *paths):
    return r("tmb.R", HERE / "peers" / "frailty.cpp", WORK / "tmb", job, *paths)


def agree(what, ours, theirs, tolerance):
    if not abs(ours - theirs) <= tolerance:
        sys.exit(f"{what}: jaxfecund has {ours} and the peer {theirs}, so their times cannot be compared.")


def show(rows):
    """Print dicts as a Markdown table, under a line that says what they were measured on."""
    import jax

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    info = Path("/proc/cpuinfo")
    models = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    processor = models[0].split(":")[1].strip() if models else platform.processor()
    print(f"\n{cores} cores of {processor}; Python {platform.python_version()}, JAX {jax.__version__}\n")
    columns = list(dict.fromkeys(name for row in rows for name in row))
    for cells in (columns, ["---"] * len(columns), *([row.get(name, "") for name in columns] for row in rows)):
        print("| " + " | ".join(map(str, cells)) + " |")


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def against(job, ours, theirs, first=None, target=""):
    """A row of results."""
    row = {"job": job, "jaxfecund": duration(ours), "peer": duration(theirs), "times faster": f"{theirs / ours:,.1f}"}
    return row | {"target": target, "first call": "" if first is None else duration(first)}


def over(job, ours, floor, most):
    """A row of results beside what cannot be beaten."""
    return {
        "job": job,
        "jaxfecund": duration(ours),
        "floor": duration(floor),
        "ratio": f"{ours / floor:.2f}",
        "at most": most,
    }
