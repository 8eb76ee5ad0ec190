"""How near the machine's limits we run: `python benchmarks/floors.py`. Each ratio is ours over the floor's."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import harness
from cohort import cohort

import jaxfecund as jf


def command_line():
    path = harness.saved(jf.datasets.smoking(), "smoking.csv")
    flags = "--model beta-geometric --time cycles --event pregnant --counts count --formula smoker"
    command = [Path(sys.executable).with_name("jaxfecund"), "fit", path, *flags.split()]

    def run(command, cache):
        subprocess.run(command, check=True, capture_output=True, env=harness.caching_in(cache))

    def cold():
        with tempfile.TemporaryDirectory() as cache:
            run(command, cache)

    with tempfile.TemporaryDirectory() as cache:
        floor = harness.timed(lambda: run([sys.executable, "-c", "import jax, pandas, formulaic"], cache))[2]
        warm = harness.timed(lambda: run(command, cache))[2]
    return [
        harness.over("`jaxfecund fit` of the smoking table, repeated; the imports", warm, floor, 1.5),
        harness.over("the same with an empty cache", harness.timed(cold)[2], floor, 2.5),
    ]


def main():
    rows = command_line()
    large, small = harness.fresh(1_000_000), harness.fresh(100_000)
    harness.show([*rows, harness.over("1,000,000 couples; 100,000", large["seconds"], small["seconds"], 12)])
    print(f"\npeak memory for 1,000,000 couples, with making the data: {large['megabytes']:.0f} MB (at most 3,000)")


if __name__ == "__main__":
    if sys.argv[1:]:
        frame = cohort(int(sys.argv[1]))
        seconds = harness.timed(lambda: harness.frailty_fit(frame).loglik)[2]
        print(json.dumps({"seconds": seconds, "megabytes": harness.peak_megabytes()}))
    else:
        main()
