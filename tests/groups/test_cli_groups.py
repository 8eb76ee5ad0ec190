"""Groups on the command line."""

import pandas as pd
import pytest
from cli.commands import as_json, refusal, run
from groups.registry import FORMULA, fitted, registry
from paper.exported import rows_of

pytestmark = pytest.mark.slow
STUDY = "registry.csv --time time --event event"
FIT = f"fit {STUDY} --model hazard-regression --link logit --baseline constant --formula '{FORMULA}'"
NAMES = {
    "text": [f"Site {k:03}" for k in range(12)],
    "whole": [str(k) for k in range(12)],
    "padded": [f"{k:03}" for k in range(12)],
    "numbers among text": [*map(str, range(10)), "A", "B"],
    "alike as numbers": ["1.1", "1.10", *(f"2.{k}" for k in range(10))],
}


@pytest.fixture(autouse=True)
def directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    registry().to_csv("registry.csv", index=False)


@pytest.mark.parametrize("names", NAMES.values(), ids=NAMES)
def test_levels_are_kept_as_they_are_written(names, tmp_path):
    registry().replace(dict(zip(NAMES["text"], names, strict=True))).to_csv("registry.csv", index=False)
    result = as_json(f"{FIT} --group-effects --save fit.json")
    assert [str(row["level"]) for row in result["group_effects"]] == names
    assert result["loglik"] == pytest.approx(fitted().loglik)
    couple = {"older": 0, "policy": 1}
    new, named = (fitted().predict(it, 6).estimate[0] for it in (couple, couple | {"clinic": "Site 001"}))
    (tmp_path / "new.csv").write_text("older,policy\n0,1\n")
    (tmp_path / "named.csv").write_text(f"older,policy,clinic\n0,1,{names[1]}\n")
    at = "--at older=0 --at policy=1"
    asked = {at: new, "--newdata new.csv": new, f"{at} --at 'clinic={names[1]}'": named, "--newdata named.csv": named}
    for flags, chance in asked.items():
        for command in ("predict fit.json", f"{FIT} --predict"):
            assert as_json(f"{command} {flags} --cycles 6")["predict"][0]["estimate"] == pytest.approx(chance)
    assert "clinic" in refusal(f"predict fit.json {at} --at clinic=99")


def test_the_effects_and_both_plots_are_written(tmp_path):
    run(f"{FIT} --group clinic --group-table levels.csv --plot groups=groups.png --plot funnel=funnel.svg")
    pd.testing.assert_frame_equal(pd.read_csv("levels.csv"), fitted().group_effects(), check_dtype=False)
    assert (tmp_path / "groups.png").stat().st_size and (tmp_path / "funnel.svg").stat().st_size
    run(f"{FIT} --group-effects --group-table levels.docx --label clinic Centre --report fit.html")
    assert rows_of(tmp_path / "levels.docx")[0][0] == "Centre"
    assert (tmp_path / "fit.html").read_text().count("Site 011") == 1


def test_flags_that_cannot_apply_are_refused():
    assert "--group-effects" in refusal(f"{FIT} --group clinic")
    assert "would be CSV" in refusal(f"{FIT} --group-table levels.png")
    assert "is an input" in refusal(f"{FIT} --group-table registry.csv")


def test_a_ratio_table_takes_groups_under_the_logit_link():
    line = f"ratio-table {STUDY} --exposure policy --adjust 'older + (1 | clinic)' --baseline constant"
    assert "--link logit" in refusal(line)
    found = as_json(f"{line} --link logit")["ratio_table"][-1]
    assert found["upper"] == pytest.approx(fitted().table().ratio_upper["policy"], rel=1e-5)
