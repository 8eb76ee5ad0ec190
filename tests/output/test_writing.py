import csv
import io
import os
import re
import stat
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli.commands import refusal, run

import jaxfecund as jf

PREDICT = "predict --model beta-geometric --params alpha=2,beta=6 --cycles 1"


@pytest.fixture(autouse=True)
def directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cells(monkeypatch):
    """How a column of a command's results is written. The column is added to the predictions."""

    def written(values):
        predict = jf.Fit.predict
        with monkeypatch.context() as patch:
            patch.setattr(
                jf.Fit, "predict", lambda *a, **k: pd.DataFrame({"=name": values}).merge(predict(*a, **k), how="cross")
            )
            run(f"{PREDICT} --table t.csv")
        header, *rows = csv.reader(io.StringIO(Path("t.csv").read_bytes().decode("utf-8-sig"), newline=""))
        assert header == ["'=name", "cycle", "estimate", "lower", "upper"]
        return [row[0] for row in rows]

    return written


@pytest.fixture(scope="module")
def given():
    return jf.from_params(jf.BetaGeometric(), {"alpha": 2, "beta": 6})


def test_text_that_a_spreadsheet_would_run_gets_an_apostrophe(cells):
    texts = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t1", "\r1", '=HYPERLINK("x","y")']
    assert cells(texts) == [f"'{text}" for text in texts]


def test_other_text_and_every_digit_are_kept(cells):
    texts = ["a,b", 'say "x"', "two\nlines", "a=b", "Zoë", "C(site)[T.west]"]
    assert cells(texts) == texts
    assert cells([-0.1 - 0.2, 1e-300, np.nan, -np.inf]) == ["-0.30000000000000004", "1e-300", "", "-Inf"]


@pytest.mark.parametrize(
    ("fault", "raised"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "Full"), jf.DataError)]
)
def test_an_interrupted_write_leaves_the_old_file_whole(given, tmp_path, monkeypatch, fault, raised):
    def fail(descriptor):
        raise fault

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        given.save(tmp_path / "fit.json")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"fit.json": "old"}


def test_a_file_that_is_replaced_keeps_its_links_and_permissions(given, tmp_path):
    target, link = tmp_path / "fit.json", tmp_path / "link.json"
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to(target)
    given.save(link)
    assert jf.load(target).params.equals(given.params)
    assert (stat.S_IMODE(target.stat().st_mode), link.is_symlink()) == (0o600, True)


def test_a_fit_is_never_written_over_its_study(tmp_path):
    path = tmp_path / "smoking.csv"
    jf.datasets.smoking().to_csv(path, index=False)
    fit = jf.fit(
        jf.BetaGeometric("smoker"), jf.Study.from_couples(path, time="cycles", event="pregnant", counts="count")
    )
    for write in (fit.save, fit.report):
        with pytest.raises(jf.DataError, match="it is an input"):
            write(path)
    assert pd.read_csv(path)["count"].sum() == 586


@pytest.mark.parametrize("name", ["t.docx", "t.XLSX", "t.tsv", "t.json", "t.csv.gz", "t.rds"])
def test_a_name_that_promises_another_format_is_refused(tmp_path, name):
    assert re.search(r"would be CSV.*Call it t\.csv\.$", refusal(f"{PREDICT} --table {name}"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["t.CSV", "t.txt", "t.dat", "t", "t.2024"])
def test_any_other_name_serves(tmp_path, name):
    run(f"{PREDICT} --table {name}")
    assert re.fullmatch(r"cycle,estimate,lower,upper\n1,0\.2\d+,,\n", (tmp_path / name).read_text())


def test_a_fit_and_its_report_keep_to_their_formats(tmp_path):
    study = jf.Study.from_couples(jf.datasets.smoking(), time="cycles", event="pregnant", counts="count")
    fit = jf.fit(jf.BetaGeometric("smoker"), study)
    for write, name, kind in [
        (fit.save, "fit.rds", "JSON"),
        (fit.save, "fit.csv", "JSON"),
        (fit.report, "r.pdf", "HTML"),
    ]:
        with pytest.raises(jf.DataError, match=f"would be {kind}"):
            write(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "line",
    [
        f"{command} absent.csv --table t.docx"
        for command in ["fit", "life-table", "pearl --unit cycle", "trial --treatment x"]
    ]
    + ["fit absent.csv --table t.csv --save t.docx", "fit absent.csv --save t.json --report t.docx"]
    + [
        "predict absent.json --table t.docx",
        "simulate --couples 1 --params a=1 --table t.docx",
        "demo --output t.docx",
    ],
)
def test_every_command_refuses_such_a_name_before_any_work(tmp_path, line):
    assert ".docx names another format" in refusal(line)
    assert not list(tmp_path.iterdir())
