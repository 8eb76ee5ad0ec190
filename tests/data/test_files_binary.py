import gzip
import os
import sys
import tempfile
import tomllib
import warnings
import zipfile
from contextlib import suppress
from datetime import date
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from jaxfecund import DataError, FitWarning, datasets, read

SMOKING = datasets.smoking()
DIARY = pd.DataFrame(
    {
        "couple": ["007", "7", "12345678901234567890"],
        "date": np.array(["2024-01-05", "2023-12-03", "NaT"], "datetime64[us]"),
        "day": [-1, 0, 1],
        "bbt": [36.55, np.nan, 0.0],
        "site": ["Oslo", np.nan, "None"],
    }
)


def write_ods(frame, path):
    def cell(value):
        if pd.isna(value):
            return "<table:table-cell/>"
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'
        if isinstance(value, pd.Timestamp):
            return f'<table:table-cell office:value-type="date" office:date-value="{value.date()}"/>'
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    rows = [frame.columns, *frame.itertuples(index=False)]
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<office:body><table:table table:name="a">{body}</table:table></office:body>')


def in_nanoseconds(frame):
    """In any other unit, pyreadstat 1.2 writes a missing date as one 290,000 years ago."""
    return frame.astype(dict.fromkeys(frame.select_dtypes("datetime"), "datetime64[ns]"))


WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "ods": write_ods,
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "sav": lambda frame, path: pyreadstat.write_sav(in_nanoseconds(frame), str(path)),
    "xpt": lambda frame, path: pyreadstat.write_xport(in_nanoseconds(frame), str(path)),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xls": lambda frame, path: frame.to_csv(path, sep="\t", index=False),  # As many programs export it.
}


def saved(frame, folder, extension):
    path = folder / f"study.{extension}"
    WRITERS[extension](frame, path)
    return path


def workbook(folder, merge=None, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        if merge:
            sheet.merge_cells(merge)
    book.save(folder / "study.xlsx")
    return folder / "study.xlsx"


@pytest.mark.parametrize("extension", WRITERS)
def test_every_format_gives_the_same_frame(tmp_path, extension):
    for frame in (SMOKING, DIARY):
        assert_frame_equal(read(saved(frame, tmp_path, extension)), frame, check_exact=True)


def test_contents_count_for_more_than_the_extension(tmp_path):
    assert_frame_equal(read(saved(SMOKING, tmp_path, "xlsx").rename(tmp_path / "study.csv")), SMOKING)


def test_a_sheet_as_people_lay_it_out(tmp_path):
    rows = [
        ["Diary"],
        [],
        [None, "couple ", "date", "bbt", "sex"],
        [None, 7, date(2024, 1, 5), 36.125, True],
        [None, None, "16/01/2024", "36,5", False],
        [],
        [None, "007", date(2024, 1, 17), "#N/A", True],
    ]
    frame = read(workbook(tmp_path, merge="B4:B5", data=rows))
    assert frame["couple"].tolist() == ["7", "7", "007"]
    assert frame["date"].dt.day.tolist() == [5, 16, 17]
    assert frame["bbt"].fillna(0).tolist() == [36.125, 36.5, 0]
    assert frame["sex"].tolist() == ["True", "False", "True"]


def test_several_sheets_need_a_choice(tmp_path):
    path = workbook(tmp_path, women=[["a"], [1]], men=[["b"], [2]])
    with pytest.raises(DataError, match=r"'women', 'men'.*sheet='women'"):
        read(path)
    assert [list(read(path, sheet=sheet)) for sheet in ("Men", 2, "3")] == [["b"], ["a"], ["b"]]
    with pytest.raises(DataError, match="Did you mean 'women'"):
        read(path, sheet="womens")


def test_value_labels_keep_the_codes(tmp_path):
    frame = pd.DataFrame({"event": [0, 1, 1, 0], "school": [1, 2, 3, 9], "age": [25, 31, 40, 99]})
    labels = {"event": {0: "no", 1: "yes"}, "school": {1: "low", 2: "mid", 3: "high"}, "age": {99: "Refused"}}
    path = tmp_path / "study.sav"
    pyreadstat.write_sav(frame, str(path), variable_value_labels=labels, missing_ranges={"school": [9]})
    found = read(path)
    assert found.attrs["value_counts"] == {
        "event": {"no": 2, "yes": 2},
        "school": {"low": 1, "mid": 1, "high": 1},
        "age": {"Refused": 1},
    }
    assert found.attrs["value_labels"] == labels
    assert found["event"].dtype == found["age"].dtype == np.int64
    assert found["school"].cat.categories.tolist() == [1, 2, 3]
    assert found["school"].isna().tolist() == read(path, na="age=99")["age"].isna().tolist() == [0, 0, 0, 1]


def test_stata_extended_missing_values_and_single_precision(tmp_path):
    path = tmp_path / "study.dta"
    pyreadstat.write_dta(pd.DataFrame({"age": [30.0, "a"]}), str(path), missing_user_values={"age": ["a"]})
    assert read(path)["age"].fillna(-1).tolist() == [30, -1]
    assert read(saved(pd.DataFrame({"x": np.float32([0.1, 36.6])}), tmp_path, "dta"))["x"].tolist() == [0.1, 36.6]


def test_parquet_keeps_long_ids_a_named_index_and_the_order_of_levels(tmp_path):
    frame = pd.DataFrame(
        {
            "long": pd.array([2**53 + 1, 2**53, None], "Int64"),
            "dose": pd.Categorical(["low", "high", "low"], ["low", "mid", "high"]),
        },
        index=pd.Index([5, 9, 2], name="couple"),
    )
    found = read(saved(frame, tmp_path, "parquet"))
    assert found["long"].nunique() == 2
    assert found["couple"].tolist() == [5, 9, 2]
    assert found["dose"].cat.categories.tolist() == ["low", "high"]


def test_parquet_keeps_only_an_order_that_was_stated(tmp_path):
    doses = ["mid", "low", "high"]
    columns = {
        "stated": pl.Series(doses, dtype=pl.Enum(["low", "mid", "high"])),
        "unstated": pl.Series(doses, dtype=pl.Categorical),
    }
    pl.DataFrame(columns).write_parquet(tmp_path / "study.parquet")
    assert [column.dtype for _, column in read(tmp_path / "study.parquet").items()] == [
        pd.CategoricalDtype(["low", "mid", "high"], ordered=True),
        pd.CategoricalDtype(["high", "low", "mid"]),
    ]
    assert read(tmp_path / "study.parquet")["unstated"].cat.categories.tolist() == ["high", "low", "mid"]


def test_a_compressed_file_of_any_format(tmp_path):
    (tmp_path / "study.dta.gz").write_bytes(gzip.compress(saved(DIARY, tmp_path, "dta").read_bytes()))
    assert_frame_equal(read(tmp_path / "study.dta.gz"), DIARY)


@pytest.mark.parametrize("extension", ["xlsx", "dta", "sav", "xpt", "parquet"])
def test_a_file_cut_short_is_refused(tmp_path, extension):
    path = saved(SMOKING, tmp_path, extension)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(DataError, match="cut short"):
        read(path)


def test_a_transport_file_cut_inside_a_row_is_refused(tmp_path):
    path = saved(DIARY, tmp_path, "xpt")
    path.write_bytes(path.read_bytes()[:-80])
    with pytest.raises(DataError, match="cut short"):
        read(path)


def test_a_sheet_too_large_to_hold_is_refused(tmp_path):
    # calamine allocates the whole rectangle, and ends its process when it cannot.
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "study.xlsx")
    with pytest.raises(DataError, match="not a readable Excel"):
        read(tmp_path / "study.xlsx")


def test_a_crash_in_a_reader_is_an_error(tmp_path, monkeypatch):
    # Readers run in a Python process of their own. This one ends as after a segmentation fault.
    (tmp_path / "python").write_text("#!/bin/sh\nexit 139\n")
    (tmp_path / "python").chmod(0o700)
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    with pytest.raises(DataError, match="crashed"):
        read(saved(SMOKING, tmp_path, "dta"))


@pytest.mark.parametrize("extension", ["xlsx", "dta", "sav", "xpt"])
def test_no_copy_of_the_data_is_written(tmp_path, monkeypatch, extension):
    path, folder = saved(SMOKING, tmp_path, extension), tmp_path / "temporary"
    folder.mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    os.utime(folder, (0, 0))
    read(path)
    assert folder.stat().st_mtime == 0  # which making a file would change, even if it were then deleted


def test_pyreadstat_is_new_enough_to_leave_out_the_rows_that_sas_deleted():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))["project"]
    (floor,) = (it.removeprefix("pyreadstat>=") for it in project["dependencies"] if it.startswith("pyreadstat"))
    assert tuple(map(int, floor.split("."))) >= (1, 3, 6)


def frame_or_data_error(path, data):
    path.write_bytes(data)
    with warnings.catch_warnings(), suppress(DataError):
        warnings.simplefilter("ignore", FitWarning)
        frame = read(path)
        assert frame.size
        assert frame.columns.is_unique


PIECES = [
    *',,,;\t|\n\n\n\r" .-/:01a\0\ufeff\xa0é',
    "sep=",
    "NA",
    "1,234",
    "1e999",
    "9" * 400,
    "Total",
    "#",
    "31/12/9999",
]
TEXT = st.lists(st.sampled_from(PIECES), max_size=40).map(lambda pieces: "".join(pieces).encode())


@pytest.mark.slow
@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.sampled_from([b"", b"a,b\n", b"a;b\n" + b"1;2,5\n" * 1000]), TEXT | st.binary(), st.sampled_from(["csv", ""]))
def test_any_text_gives_a_frame_or_a_data_error(tmp_path_factory, start, data, extension):
    frame_or_data_error(tmp_path_factory.getbasetemp() / f"any.{extension}", start + data)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, database=None, max_examples=16)
@given(st.sampled_from(sorted(WRITERS)), st.sampled_from([*WRITERS, "sas7bdat", "por"]), st.floats(0, 1), st.binary())
@example("xls", "sas7bdat", 0, bytes(12) + b"\xc2\xea\x81\x60")
def test_any_damage_gives_a_frame_or_a_data_error(tmp_path_factory, kind, extension, where, damage):
    folder = tmp_path_factory.getbasetemp()
    data = saved(DIARY, folder, kind).read_bytes()
    at = int(where * len(data))
    frame_or_data_error(folder / f"damaged.{extension}", data[:at] + damage + data[at + len(damage) :])
