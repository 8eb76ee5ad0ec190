"""What is saved or shared quotes a subset's condition, unless that might identify somebody."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli.commands import run

import jaxfecund as jf

ROWS = np.arange(120)
FRAME = pd.DataFrame(
    {
        "id": [f"MRN{row:04d}" for row in ROWS],
        "t": 1 + ROWS % 3,
        "e": ROWS % 5 > 1,
        "x": ROWS % 2,
        "bmi": 20 + ROWS / 8,
        "site": np.array(["east", "west", "north", "south"])[ROWS // 30],
    }
)


def notes(study):
    return " ".join(study.to_frame().attrs["notes"])


def couples(subset, **options):
    return jf.Study.from_couples(FRAME, time="t", event="e", subset=subset, **options)


@pytest.mark.parametrize("subset", ["bmi >= 30", "site == 'east'", "site != 'east' & bmi < 30"])
def test_an_ordinary_condition_is_quoted(subset):
    assert subset in notes(couples(subset))


@pytest.mark.parametrize("subset", ["id != 'MRN0004'", "id not in ['MRN0004']", "x == 1 | ~(id == 'MRN0004')"])
def test_one_that_picks_among_many_values_is_known_by_its_columns(subset):
    said = notes(couples(subset))
    assert "a condition on" in said and "'id'" in said and "MRN" not in said


def test_so_is_any_condition_on_clusters_or_couples():
    assert "a condition on 'site', leaves out 30 of 120" in notes(couples("site != 'east'", cluster="site"))
    cycles = pd.DataFrame({"id": [7001, 7001, 7002, 7002], "cycle": [1, 2, 1, 2], "e": [0, 1, 0, 1]})
    assert "7001" not in notes(jf.Study.from_cycles(cycles, couple="id", cycle="cycle", event="e", subset="id > 7001"))


@pytest.mark.parametrize(
    "command",
    [
        "fit --model hazard-regression --formula x --save out.json --report out.html --export out.tex",
        "ratio-table --exposure x --export out.html",
        "life-table --export out.html",
    ],
)
def test_no_file_from_the_command_line_holds_the_identifier(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("data.csv")
    run(f"""{command} data.csv --time t --event e --subset "id != 'MRN0004'" """)
    written = [path.read_text() for path in Path().glob("out.*")]
    assert written and not any("MRN" in text for text in written)
