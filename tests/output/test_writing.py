import csv
import io
import os
import stat

import numpy as np
import pandas as pd
import pytest

import jaxfecund as jf
from jaxfecund.output.writing import csv_bytes, write_bytes


def cells(values):
    text = csv_bytes(pd.DataFrame({"=name": values, "n": 1})).decode("utf-8-sig")
    header, *rows = csv.reader(io.StringIO(text, newline=""))
    assert header == ["'=name", "n"]
    return [row[0] for row in rows]


def test_text_that_a_spreadsheet_would_run_gets_an_apostrophe():
    texts = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t1", "\r1", '=HYPERLINK("x","y")']
    assert cells(texts) == [f"'{text}" for text in texts]


def test_other_text_and_every_digit_are_kept():
    texts = ["a,b", 'say "x"', "two\nlines", "a=b", "Zoë", "C(site)[T.west]"]
    assert cells(texts) == texts
    assert cells([-0.1 - 0.2, 1e-300, np.nan, -np.inf]) == ["-0.30000000000000004", "1e-300", "", "-Inf"]


@pytest.mark.parametrize(
    ("fault", "raised"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "Full"), jf.DataError)]
)
def test_an_interrupted_write_leaves_the_old_file_whole(tmp_path, monkeypatch, fault, raised):
    def fail(descriptor):
        raise fault

    (tmp_path / "fit.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        write_bytes(b"new", tmp_path / "fit.csv")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"fit.csv": "old"}


def test_a_file_that_is_replaced_keeps_its_links_and_permissions(tmp_path):
    target, link = tmp_path / "fit.csv", tmp_path / "link.csv"
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to(target)
    write_bytes(b"new", link)
    assert (target.read_text(), stat.S_IMODE(target.stat().st_mode), link.is_symlink()) == ("new", 0o600, True)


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
