"""Workbooks as people and programs make them."""

import re
import shlex
import zipfile
from datetime import time, timedelta

import openpyxl
import pandas as pd
import pytest
from cli.commands import run

import jaxfecund as jf

README = [["Column", "Meaning"], ["couple", "an identifier"], ["cycle", "counted from 1"], ["pregnant", "1 if so"]]
SHEETS = {
    "Read me": README,
    "Couples": [["Study of 2024"], [], ["TTP", "pregnant", "smoker"], [1, 1, 0], [3, 1, 1], [4, 0, 0], [2, 1, 1]],
    "Cycles": [["couple", "cycle", "conceived"], [1, 1, 0], [1, 2, 1], [2, 1, 0]],
    "Spells": [["couple", "from", "to", "conceived"], [1, 0, 2, 1], [2, 0, 1, 0]],
    "Counts": [["cycle", "at risk", "conceptions"], [1, 2, 0], [2, 1, 1]],
    "Diary": [["woman", "cycle", "day", "sex", "conceived"], [1, 1, 0, 1, 1], [2, 1, 0, 0, 0]],
}


def workbook(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def rewritten(path, change):
    """With each part's name and text changed."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            archive.writestr(change(name), change(text))
    return path


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    return workbook(tmp_path_factory.mktemp("book") / "study.xlsx", SHEETS)


@pytest.mark.parametrize(
    ("layout", "arguments", "sheet"),
    [
        ("couples", {"time": "ttp", "event": True}, "Couples"),
        ("cycles", {"couple": "couple", "cycle": "cycle", "event": "conceived"}, "Cycles"),
        ("intervals", {"couple": "couple", "start": "from", "stop": "to", "event": "conceived"}, "Spells"),
        ("table", {"cycle": "cycle", "at_risk": "at_risk", "events": "conceptions"}, "Counts"),
        (
            "diary",
            {
                "couple": "woman",
                "cycle": "cycle",
                "day": "day",
                "event": "conceived",
                "daily": ["sex"],
                "window": (0, 0),
            },
            "Diary",
        ),
    ],
)
def test_a_study_takes_the_only_sheet_with_its_columns_and_says_so(book, layout, arguments, sheet):
    constructor = getattr(jf.Study, f"from_{layout}")
    first, *notes = repr(constructor(book, **arguments)).removesuffix(">").split("\n")
    assert repr(constructor(jf.read(book, sheet=sheet), **arguments)).startswith(first)
    assert f"Of 6 sheets, '{sheet}' was read" in notes[0]


def test_a_study_does_not_guess_between_sheets(tmp_path):
    rows = [["ttp", "pregnant"], [1, 1]]
    path = workbook(tmp_path / "study.xlsx", {"Read me": README, "Oslo": rows, "Lyon": [[*rows[0], "n"], [1, 1, 9]]})
    with pytest.raises(
        jf.DataError, match=r"2 sheets have the columns 'ttp', 'pregnant': 'Oslo', 'Lyon'.*sheet='Oslo'"
    ):
        jf.Study.from_couples(path, time="ttp", event="pregnant")
    with pytest.raises(jf.DataError, match="3 sheets have data.*none has the columns 'cycles', 'pregnant'"):
        jf.Study.from_couples(path, time="cycles", event="pregnant")
    assert jf.Study.from_couples(path, time="ttp", event="pregnant", counts="n").n_couples == 9


STUDY = "{} --time ttp --event pregnant"
MODEL = "--model hazard-regression --link logit --baseline constant --formula smoker --params Intercept=-1,smoker=0"


@pytest.mark.parametrize(
    "line",
    [
        f"fit {STUDY} --model hazard-regression --link logit --baseline constant",
        "life-table {} --time ttp --event true",
        f"pearl {STUDY} --unit cycle",
        f"trial {STUDY} --treatment smoker --methods crude",
        f"predict {MODEL} --cycles 1 --newdata {{}}",
        f"simulate {MODEL} --cycles 3 --seed 1 --covariates {{}}",
    ],
)
def test_so_does_every_command(book, line):
    assert "Of 6 sheets, 'Couples' was read" in run(line.format(shlex.quote(str(book)))).output


def test_one_cell_of_full_width_digits_is_a_number(tmp_path):
    path = workbook(tmp_path / "study.xlsx", {"data": [["couple", "age"], [1, 29.5], [2, "３４"], [3, "ＮＡ"]]})
    assert jf.read(path)["age"].fillna(0).tolist() == [29.5, 34, 0]


def test_durations_and_a_date_beyond_the_calendar(tmp_path):
    book = openpyxl.Workbook()
    for row in [["waited", "woke", "lmp"], [timedelta(hours=30), time(6, 30), 1e7], [timedelta(hours=6), None, 1e7]]:
        book.active.append(row)
    book.active["C2"].number_format = "yyyy-mm-dd"
    book.save(tmp_path / "study.xlsx")
    frame = jf.read(tmp_path / "study.xlsx")
    assert frame["waited"].tolist() == [pd.Timedelta(hours=30), pd.Timedelta(hours=6)]
    assert frame["woke"].tolist() == [pd.Timedelta(hours=6.5), pd.NaT]


def test_a_footnote_over_several_cells(tmp_path):
    rows = [["ttp", "age"], [3, 30], [4, 31], [], ["Source:", "the 1986 paper"], ["a", "age at entry"]]
    with pytest.warns(jf.FitWarning, match=r"left out 2 lines \(5, 6\)"):
        assert jf.read(workbook(tmp_path / "study.xlsx", {"data": rows}))["ttp"].tolist() == [3, 4]


@pytest.mark.parametrize("folder", ["", "book/"])
def test_the_parts_of_an_xlsx_file_may_lie_anywhere(tmp_path, folder):
    path = workbook(tmp_path / "study.xlsx", {"data": [["a", "b"], [1, 4], [2, 5]]})
    assert jf.read(rewritten(path, lambda text: text.replace("xl/", folder)))["a"].tolist() == [1, 2]


def test_another_zip_file_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "study.xlsx", "w") as archive:
        archive.writestr("xl/study.csv", "a,b\n1,2\n")
    with pytest.raises(jf.DataError, match="zip archive"):
        jf.read(tmp_path / "study.xlsx")


FORMULAS = {"Read me": [["=1"]], "data": [["age", "older"], [30, "=A2>35"], [40, 1], [41, "=A4>35"]]}
NO_VALUE = r"<v ?/>|<v></v>"


@pytest.mark.parametrize("stored", ["", "<v/>"])
def test_a_formula_that_was_never_calculated_is_missing_with_a_warning(tmp_path, stored):
    path = rewritten(workbook(tmp_path / "study.xlsx", FORMULAS), lambda text: re.sub(NO_VALUE, stored, text))
    with pytest.warns(jf.FitWarning, match="formulas that have no stored value"):
        assert jf.read(path, sheet="data")["older"].fillna(-1).tolist() == [-1, 1, -1]


def test_formulas_that_a_program_set_to_0_are_refused(tmp_path):
    # XlsxWriter, which pandas uses, does this.
    path = rewritten(workbook(tmp_path / "study.xlsx", FORMULAS), lambda text: re.sub(NO_VALUE, "<v>0</v>", text))
    with pytest.raises(jf.DataError, match="never calculated"):
        jf.read(path, sheet="data")


def test_a_formula_that_was_calculated_has_its_value(tmp_path):
    def as_excel_saves(text):
        text = text.replace('fullCalcOnLoad="1"', "").replace('<c r="B4">', '<c r="B4" t="str">')
        return re.sub(NO_VALUE, "<v>0</v>", text, count=1)

    path = rewritten(workbook(tmp_path / "study.xlsx", FORMULAS), as_excel_saves)
    assert jf.read(path, sheet="data")["older"].fillna(-1).tolist() == [0, 1, -1]


def test_merged_cells_in_ods_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "study.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("content.xml", '<table:table-cell office:value="7" table:number-rows-spanned="3"/>')
    with pytest.raises(jf.DataError, match="merged down a column.*xlsx"):
        jf.read(tmp_path / "study.ods")


def test_a_header_of_two_merged_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in [["couple", "Outcome", None], [None, "ttp", "pregnant"], ["A", 3, 1], ["B", 4, 0]]:
        book.active.append(row)
    book.active.merge_cells("A1:A2")
    book.active.merge_cells("B1:C1")
    book.save(tmp_path / "study.xlsx")
    assert jf.read(tmp_path / "study.xlsx").to_dict("list") == {"couple": ["A", "B"], "ttp": [3, 4], "pregnant": [1, 0]}
