"""A paper's tables and figures from the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli.commands import SMOKING, as_json, refusal, run
from paper.cohort import cycles
from paper.exported import rows_of
from pytest import approx

COHORT = "cohort.csv --couple id --cycle cycle --event pregnant"


def test_a_results_table_is_printed_written_and_drawn(directory):
    files = "--export t.docx --export t.tex --table t.csv --plot t.svg"
    printed = run(f"ratio-table {SMOKING} --exposure smoker --label smoker=1 Smokes --digits 3 {files}").stdout
    expected = ["Smokes", "100", "93", "415", "0.721 (0.595, 0.873)"]
    assert " ".join(expected) in " ".join(printed.split()) and "Smokes" in (directory / "t.svg").read_text()
    assert expected in rows_of(directory / "t.docx") and expected in rows_of(directory / "t.tex")
    assert pd.read_csv("t.csv")["ratio"].tolist() == approx([1, np.exp(-0.327368)], abs=1e-6)


def test_each_exposure_has_its_own_quantiles_and_reference():
    cycles().to_csv("cohort.csv", index=False)
    exposures = "--exposure bmi --quantiles bmi=4 --reference bmi=2 --exposure tea --reference tea=none"
    command = f"ratio-table {COHORT} {exposures} --link logit --adjust 'Aged=I(age >= 35)' --adjust 'age + parous'"
    table = pd.DataFrame(as_json(command)["ratio_table"])
    assert table["adjustment"].unique().tolist() == ["Crude", "Aged", "Model 2"]
    assert [level[:4] for level in table["level"][table["reference"]].unique()] == ["Q2 (", "none"]


def test_a_fit_s_table_and_figures(directory):
    cycles().to_csv("cohort.csv", index=False)
    model = "--model hazard-regression --link logit --formula 'rcs(age, [23, 28, 34, 39])'"
    plots = "--plot dose-response=age.svg --curve age=30 --plot standardized=curves.svg --standardize age=25,38"
    found = as_json(f"fit {COHORT} {model} --nonlinear age {plots} --label age Years --export fit.xlsx")
    reference = pd.read_csv(Path(__file__).parents[1] / "paper" / "reference.csv")
    assert found["nonlinear"][0]["p_value"] == approx(reference.query("case == 'spline'")["value"].item(), rel=1e-5)
    assert "Reference: 30" in (directory / "age.svg").read_text() and "Years" in (directory / "curves.svg").read_text()
    assert ["Cycles at risk", f"{len(cycles()):,}"] in rows_of(directory / "fit.xlsx")


def test_a_life_table_is_exported_and_drawn(directory):
    run(f"life-table {SMOKING} --by smoker --export life.html --plot life.svg")
    assert rows_of(directory / "life.html")[2][:3] == ["1", "486", "198"]
    assert "Number at risk" in (directory / "life.svg").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--export table.pdf", "exported as .docx"),
        ("--export a.tex --export a.tex", "same file"),
        ("--title Smoking", "only with --export"),
        ("--quantiles many", "--quantiles takes"),
        ("--reference 0 --reference smoker=1", "given twice"),
    ],
)
def test_refusals(flags, message):
    assert message in refusal(f"ratio-table {SMOKING} --exposure smoker {flags}")


def test_the_reviewers_questions():
    cycles().to_csv("cohort.csv", index=False)
    flags = "--exposure bmi --per 5 --by 'I(cycle > 2)' --penalty 1 --e-value"
    table = pd.DataFrame(as_json(f"ratio-table {COHORT} --link logit {flags}")["ratio_table"])
    assert table["level"].tolist() == ["per 5 units"] * 2 and (table["e_value"] > 1).all()
    model = "--model hazard-regression --link logit --formula 'tea + age'"
    found = as_json(f"fit {COHORT} {model} --proportionality tea --e-value")
    assert pd.DataFrame(found["proportionality"])["df"].item() == 2 and len(pd.DataFrame(found["e_value"])) == 3
    pd.DataFrame({"draw": range(101), "Intercept": np.log(np.linspace(0.1, 0.3, 101))}).to_csv("draws.csv", index=False)
    model = "--model hazard-regression --baseline constant --params Intercept=-1"
    assert "95% credible intervals" in run(f"predict {model} --draws draws.csv --cycles 1 --table t.csv").stdout
    assert pd.read_csv("t.csv")[["estimate", "lower", "upper"]].iloc[0].tolist() == approx([0.2, 0.105, 0.295])
