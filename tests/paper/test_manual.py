"""The manual's recipes give what is worked out by hand."""

import re
from pathlib import Path

import pytest
from paper.exported import rows_of

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_the_recipes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    recipes = (ROOT / "docs" / "guides" / "paper.md").read_text(encoding="utf-8").partition("## Recipes")[2]
    (dates, characteristics), names = re.findall(r"```python\n(.*?)```", recipes, re.S), {}
    exec(dates, names)
    # 54 days are two cycles of 28, so the first conceives in her third. The second is seen from day 64 to day 201.
    assert names["study"].to_frame()[["entry", "time", "pregnant"]].to_numpy().tolist() == [[0, 3, 1], [2, 6, 0]]
    exec(characteristics, names)
    assert rows_of(tmp_path / "table1.docx")[:4] == [
        ["Non-smokers", "Smokers"],
        ["Couples", "2", "2"],
        ["Age, mean (SD)", "30.0 (2.8)", "33.0 (4.2)"],
        ["Parous, n (%)", "2 (100)", "1 (50)"],
    ]
