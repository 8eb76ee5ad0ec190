"""Past each limit a command refuses, names the limit, and has neither searched nor allocated much."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli.commands import refusal

ROWS = 20_000
STUDY = "study.csv --time time --event event"
DIARY = "study.csv --couple id --cycle time --day day --event event --daily day"
# By name: a command, and the words in which it must name the limit.
LIMITS = {
    "cycles": ("fit study.csv --time date --event event --model beta-geometric", "limit of 10,000"),
    "predicted cycles": ("predict --model beta-geometric --params alpha=2,beta=6 --cycles 10001", "limit of 10,000"),
    "parameters": (f"fit {STUDY} --model beta-geometric --formula 'C(id)'", "limit is 500"),
    "days": (f"fit {DIARY} --window -60,0 --model day-specific --days day", "limit of 60 days"),
    "formula": (f"fit {STUDY} --model beta-geometric --formula {'id+' * 3334}id", "10,000"),
    "moments": (f"fit {STUDY} --model trial-moments --treatment event --order 21", "20"),
    "saved fit": ("predict large.json", "50 MB, the limit"),
    "design matrix": (f"fit {STUDY} --model beta-geometric --formula 'C(site)'", "GB of memory"),
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    directory, index = tmp_path_factory.mktemp("limits"), np.arange(ROWS)
    columns = {"id": index, "time": 1 + index % 3, "event": index % 2, "date": 20240105, "site": index % 400, "day": 0}
    pd.DataFrame(columns).to_csv(directory / "study.csv", index=False)
    with open(directory / "large.json", "wb") as file:
        file.truncate(50_000_001)
    return directory


@pytest.fixture(scope="module")
def refusals(files):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "JAXFECUND_NO_CACHE": "1"}
    lines = json.dumps({name: line for name, (line, _) in LIMITS.items()})
    command = [sys.executable, Path(__file__).with_name("small_machine.py")]
    done = subprocess.run(command, input=lines, cwd=files, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_is_refused_at_once(refusals, name):
    assert LIMITS[name][1] in refusals[name]["message"]
    assert refusals[name]["peak_bytes"] < 2e7
    assert not refusals[name]["compiled"]  # as any search must, in a process that has no kernels


def test_more_replicates_than_memory_holds_are_refused_with_nothing_written(files, monkeypatch):
    monkeypatch.chdir(files)
    line = f"fit {STUDY} --model beta-geometric --bootstrap {10**13} --table fit.csv"
    assert "more than this machine's memory" in refusal(line)
    assert not (files / "fit.csv").exists()
