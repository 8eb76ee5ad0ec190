"""Time every public function and command, in Python, in R and at the command line: `python benchmarks/wide.py`.

Each interface and size has a new process with nothing compiled, in which the jobs run in order. A first call therefore
includes the compiling that no earlier job has done. A warm time is the least of up to three more calls. Each command
has a process of its own, first with no compiled code on disk and then with it. wide.toml lists the jobs.
"""

import argparse
import inspect
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import harness
import wide_study

import jaxfecund as jf
from jaxfecund.cli import main as program

LISTED = tomllib.loads((harness.HERE / "wide.toml").read_text())
SLOW = 1.0  # seconds, beyond which one warm call is enough
# These are results, errors or parts of a model's description, which do no work of their own.
NOT_JOBS = {"Fit", "Refits", "Study", "Parameter", "Status", "DataError", "ModelError", "FitWarning"}


def require_every_name():
    names = {name for name in jf.__all__ if callable(getattr(jf, name))} - NOT_JOBS
    for space in (jf.Study, jf.Fit, jf.Refits, jf.pearl, jf.datasets):
        members = getattr(space, "__all__", dir(space))
        names |= {it for it in members if not it.startswith("_") and inspect.isroutine(getattr(space, it))}
    called = set(re.findall(r"(\w+)\(", " ".join(job["python"] for job in LISTED["jobs"].values())))
    commands = {line.split()[0] for line in LISTED["commands"].values()}
    if absent := (names - called) | (set(program.commands) - commands):
        sys.exit(f"wide.toml has no job for {', '.join(sorted(absent))}.")


def seconds_of(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def first_and_warm(job):
    first, warm = seconds_of(job), seconds_of(job)
    return first, warm if warm > SLOW else min(warm, seconds_of(job), seconds_of(job))


def run_python_jobs():
    """In the new process. A job may assign a name, for the jobs after it."""
    names = {}
    exec(LISTED["setup"]["python"], names)
    code = {name: compile(job["python"], name, "exec") for name, job in LISTED["jobs"].items()}
    print(json.dumps({name: first_and_warm(lambda it=it: exec(it, names)) for name, it in code.items()}))


def in_python(folder):
    return harness.last_json([sys.executable, __file__, "--child"], cwd=folder, env=os.environ | {"MPLBACKEND": "Agg"})


def in_r(folder):
    command = ["Rscript", harness.HERE / "wide.R", harness.HERE / "wide.toml", SLOW, *LISTED["jobs"]]
    return harness.last_json(command, cwd=folder, env=os.environ | {"RETICULATE_PYTHON": sys.executable})


def at_the_command_line(folder):
    times = {}
    for name, line in LISTED["commands"].items():
        command = f"{sys.executable} -m jaxfecund {line}"
        environment = harness.caching_in(tempfile.mkdtemp(dir=folder))
        options = {"shell": True, "cwd": folder, "env": environment, "check": True, "capture_output": True}
        times[name] = [seconds_of(lambda: subprocess.run(command, **options)) for _ in range(2)]  # noqa: B023
    return times


INTERFACES = {"python": in_python, "r": in_r, "commands": at_the_command_line}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--couples", type=int, nargs="+", default=[450, 45_000])
    parser.add_argument("--through", nargs="+", choices=INTERFACES, default=INTERFACES, help="r needs the R package")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        run_python_jobs()
        return
    require_every_name()
    rows = {}
    for couples in arguments.couples:
        with tempfile.TemporaryDirectory() as folder:
            wide_study.write(Path(folder), couples)
            for interface in arguments.through:
                for name, (first, warm) in INTERFACES[interface](folder).items():
                    row = rows.setdefault(name, {"Job (ms: first; warm)": name})
                    row[f"{interface}, {couples:,}"] = f"{first * 1000:,.0f}; {warm * 1000:,.0f}"
    for are_commands in (False, True):
        if table := [row for name, row in rows.items() if (name in LISTED["commands"]) == are_commands]:
            harness.show(table)


if __name__ == "__main__":
    main()
