"""Past each limit a command refuses, names the limit, and has neither searched nor allocated much."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from cli.commands import refusal, run

from jaxfecund.data.formulas import limits
from jaxfecund.inference.estimation import maximum

ROWS = 20_000
STUDY = "study.csv --time time --event event"
DIARY = "study.csv --couple id --cycle time --day day --event event --daily day"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    directory, index = tmp_path_factory.mktemp("limits"), np.arange(ROWS)
    columns = {"id": index, "time": 1 + index % 3, "event": index % 2, "date": 20240105, "site": index % 400, "day": 0}
    pd.DataFrame(columns).to_csv(directory / "study.csv", index=False)
    with open(directory / "large.json", "wb") as file:
        file.truncate(50_000_001)
    return directory


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("fit study.csv --time date --event event --model beta-geometric", "limit of 10,000"),
        ("predict --model beta-geometric --params alpha=2,beta=6 --cycles 10001", "limit of 10,000"),
        (f"fit {STUDY} --model beta-geometric --formula 'C(id)'", "limit is 500"),
        (f"fit {DIARY} --window -60,0 --model day-specific --days day", "limit of 60 days"),
        (f"fit {STUDY} --model beta-geometric --formula {'id+' * 3334}id", "10,000"),
        (f"fit {STUDY} --model trial-moments --treatment event --order 21", "20"),
        ("predict large.json", "50 MB, the limit"),
        (f"fit {STUDY} --model beta-geometric --formula 'C(site)'", "GB of memory"),
    ],
    ids=["cycles", "predicted cycles", "parameters", "days", "formula", "moments", "saved fit", "design matrix"],
)
def test_a_limit_is_refused_at_once(files, monkeypatch, line, limit):
    monkeypatch.chdir(files)
    monkeypatch.setattr(limits, "machine_memory", lambda: 3e7)  # half of the design matrix
    monkeypatch.setattr(maximum, "maximise", lambda *_: pytest.fail("the search began"))
    assert limit in refusal(line)
    tracemalloc.start()  # now that the imports are done
    try:
        run(line, code=2)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def test_more_replicates_than_memory_holds_are_refused_with_nothing_written(files, monkeypatch):
    monkeypatch.chdir(files)
    line = f"fit {STUDY} --model beta-geometric --bootstrap {10**13} --table fit.csv"
    assert "more than this machine's memory" in refusal(line)
    assert not (files / "fit.csv").exists()
