"""Contraceptive trials and sample sizes from the command line, and the Pearl report."""

from pathlib import Path

import pandas as pd
import pytest
from cli.commands import as_json, refusal

import jaxfecund as jf

ARMS = pd.DataFrame({"arm": [1, 1, 2, 2], "t": 1, "y": [1, 0, 1, 0], "n": [12, 13008, 31, 26424]})
PEARL = "pearl arms.csv --time t --event y --counts n --unit cycle"


@pytest.fixture(autouse=True)
def arms(directory):
    ARMS.to_csv("arms.csv", index=False)


def test_a_comparison_with_a_margin():
    found = as_json(f"{PEARL} --by arm --overall --margin 1.5 --table compared.csv")
    assert [(row["arm"], row["events"]) for row in found["groups"]] == [(1, 12), (2, 31), ("Overall", 43)]
    assert found["comparison"][1]["ratio_upper"] == pytest.approx(2.718483178)  # R's poisson.test
    assert [row["non_inferior"] for row in found["comparison"]] == [None, True]
    assert pd.read_csv("compared.csv")["ratio"].tolist() == pytest.approx([1, 1.271404271])
    assert as_json(f"{PEARL} --by arm --reference 2")["comparison"][0]["ratio"] == pytest.approx(1 / 1.271404271)


def test_the_report_uses_labels_and_keeps_them_as_text():
    frame = ARMS.copy()
    frame.attrs["value_labels"] = {"arm": {1: "<b>old", 2: "new"}}
    study = jf.Study.from_couples(frame, time="t", event="y", counts="n")
    jf.pearl.report(study, "arms.html", unit="cycle", by="arm", margin=1.5)
    page = Path("arms.html").read_text()
    expected = ("&lt;b&gt;old", "Overall", "1.52 (1.04, 2.16)", "1.27 (0.63, 2.72)", "<td>yes</td>", "image/svg")
    assert [words for words in expected if words not in page] == [] and "<b>" not in page


def test_a_report_of_a_weighted_study_has_its_plain_counts():
    study = jf.Study.from_couples(ARMS.assign(w=ARMS.arm / 2), time="t", event="y", counts="n", weights="w")
    jf.pearl.report(study, "arms.html", unit="cycle")
    page = Path("arms.html").read_text()
    assert "43 pregnancies in 39,475 cycles at risk (counts are unweighted" in page
    assert f"{1300 * 37 / 32_965:.2f} (" in page  # the weighted totals


def test_a_report_with_no_groups_and_no_life_table():
    ARMS.assign(t=0.5).to_csv("arms.csv", index=False)
    as_json(f"{PEARL} --report one.html")
    page = Path("one.html").read_text()
    assert "43 pregnancies in 19,737.5 cycles" in page and "Comparison" not in page and "no life table" in page


def test_the_exposure_for_a_precision():
    found = as_json("pearl --index 0 --upper-margin 1 --unit year")
    assert (found["exposure"], found["events"], found["power"]) == (369, 0, 1)  # -100 log(0.025) years


def test_the_couples_for_non_inferiority():
    model = "--model hazard-regression --baseline constant --formula x --params Intercept=-1.204,x=0"
    found = as_json(
        f"sample-size {model} --at x=0,1 --cycles 1 --term x --null -0.357 --sides 1 --replicates 20 --seed 1"
    )
    assert found["asymptotic"] == pytest.approx((1.645 + 0.842) ** 2 * 4 * 0.7 / 0.3 / 0.357**2, rel=0.03)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{PEARL} --margin 1", "only with --by"),
        (f"{PEARL} --power 0.8", "only with --index"),
        (f"{PEARL} --report arms.csv", "is an input"),
        ("pearl --index 1 --unit cycle", "--upper-margin"),
        ("pearl --index 1 --upper-margin 1 --unit cycle --report a.html", "only with a FILE"),
        ("sample-size --model beta-geometric --params alpha=3,beta=10 --term x", "--at"),
    ],
)
def test_refusals(line, words):
    assert words in refusal(line)
