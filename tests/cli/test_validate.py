"""Histories and validation from the command line."""

from pathlib import Path

import pandas as pd
import pytest
from cli.commands import BETA, SMOKING, as_json, refusal, run

import jaxfecund as jf


def test_a_history_gives_the_next_cycles_of_each_couple():
    Path("past.csv").write_text("time,event\n6,0\n3,1\n")
    line = "predict --model beta-geometric --params alpha=2,beta=6 --time time --event event"
    rows = as_json(f"{line} --history past.csv --kind hazard --cycles 7")["predict"]
    assert [row["estimate"] for row in rows] == pytest.approx([2 / 14, 3 / 17])  # Beta(2, 12), and Beta(3, 8 + 6)
    assert "only with --history" in refusal(line)


def test_newdata_is_joined_to_a_history_by_identifier():
    Path("past.csv").write_text("id,time,event\n1.1,6,0\n1.10,3,1\n")
    Path("new.csv").write_text("id,note\n1.10,a\n1.1,a\n")
    line = "predict --model beta-geometric --params alpha=2,beta=6 --time time --event event --couple id"
    rows = as_json(f"{line} --history past.csv --newdata new.csv --kind hazard --cycles 7")["predict"]
    assert [(row["id"], row["estimate"]) for row in rows] == [
        ("1.10", pytest.approx(3 / 17)),
        ("1.1", pytest.approx(2 / 14)),
    ]


def test_validating_gives_the_scores_a_plot_and_a_section(smoking):
    asked = "--formula smoker --cross-validate 4 --seed 1 --horizon 6 --plot calibration=c.svg"
    scores = as_json(f"{BETA} {asked} --save fit.json --report fit.html")["validation"]
    expected = jf.cross_validate(jf.BetaGeometric("smoker"), smoking, folds=4, cycles=6, seed=1)
    assert (scores["c_index"], scores["loglik"]) == pytest.approx((expected.c_index, expected.loglik))
    assert "split into 4 folds" in Path("fit.html").read_text() and "<svg" in Path("c.svg").read_text()
    # On its own couples the log-likelihood is the fit's, which Weinberg and Gladen's data put at -1109.357.
    assert "-1109.36" in run(f"validate fit.json {SMOKING} --table risks.csv").stdout
    assert len(pd.read_csv("risks.csv")) == 26
    assert "only with --validate" in refusal(f"{BETA} --horizon 6")
