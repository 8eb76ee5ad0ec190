"""A file read for a study, which knows the columns that it needs and what they are for."""

import shlex

import numpy as np
import pandas as pd
import pytest
from cli.commands import run
from data.probes import held, names

import jaxfecund as jf

OUTCOME = {"time": "t", "event": "y"}
# Twenty wards, among them 1.1 and 1.10, of three couples each.
WARDS = pd.DataFrame({"ward": [f"{1 + k // 30}.{k % 30 // 3 + 1}" for k in range(60)], "t": np.arange(60) % 5 + 1})
WARDS["y"] = (np.arange(60) % 4 > 0) * 1


def first_at_risk(path, flags):
    """How many couples the command line's life table has in cycle 1."""
    lines = run(f"life-table {shlex.quote(str(path))} {flags}").output.splitlines()
    return next(int(line.split()[1]) for line in lines if line.split()[0] == "1")


@pytest.fixture
def saved(tmp_path):
    def saved(contents):
        text = contents if isinstance(contents, str) else contents.to_csv(index=False)
        (tmp_path / "study.csv").write_text(text, "utf-8")
        return tmp_path / "study.csv"

    return saved


@pytest.mark.parametrize("role", ["cluster", "survey_strata"])
def test_an_identifier_is_text_under_any_name(saved, role):
    study = jf.Study.from_couples(saved(WARDS), **OUTCOME, **{role: "Ward"})
    assert study.to_frame()["ward"].tolist() == WARDS["ward"].tolist()


def test_couples_and_arms_are_identifiers_too(saved):
    path = saved("who,cycle,y,n\n1.1,1,0,9\n1.10,1,1,9\n1.1,2,1,9\n")
    assert jf.Study.from_cycles(path, couple="who", cycle="cycle", event="y").n_couples == 2
    assert jf.Study.from_table(path, arm="who", cycle="cycle", at_risk="n", events="y").n_couples == 18
    assert first_at_risk(path, "--couple who --cycle cycle --event y") == 2


@pytest.mark.parametrize(
    ("cells", "expected"),
    [("3 12", [3, 12]), ("3.0 12.0", [3, 12]), ("0.5 1.25 10", [0.5, 1.25, 10]), ("0,5 10", [0.5, 10])]
    + [("99999 1e+05", [99999, 100000]), ("100000 1e+05", 0), ("03 12", 0), ("3 3.0", 0), ("1,000 500", 0)]
    + [("0.50 1.25", [0.5, 1.25]), ("1.9 1.10", 0), ("12e3 7", 0), ("1e+17 7", 0), ("123456789.123456789 7", 0)],
)
def test_an_identifier_is_a_number_only_if_that_loses_nothing(saved, cells, expected):
    path = saved(pd.DataFrame({"clinic": cells.split(), "t": 1, "y": 1}))
    assert jf.read(path, identifiers="clinic")["clinic"].tolist() == (expected or cells.split())


def test_an_arm_that_is_a_dose_has_a_slope(saved):
    path = saved("dose,cycle,n,y\n0.5,1,90,20\n1.5,1,80,15\n10,1,70,5\n")
    study = jf.Study.from_table(path, arm="dose", cycle="cycle", at_risk="n", events="y")
    assert names("dose", study) == ["Intercept", "dose"]


@pytest.mark.parametrize("change", [lambda it: it["ward"], lambda it: it["ward"].astype(str)])
@pytest.mark.parametrize("name", ["ward", "unit"])
def test_identifiers_that_were_read_as_numbers_do_not_merge_in_silence(saved, name, change):
    frame = jf.read(saved(WARDS))
    with pytest.raises(jf.DataError, match=r"'[12]\.1', '[12]\.10'.*identifiers='ward'"):
        jf.Study.from_couples(frame.assign(**{name: change}), **OUTCOME, cluster=name)
    jf.Study.from_couples(frame.assign(**{name: WARDS["ward"]}), **OUTCOME, cluster=name)


def test_a_quantity_may_have_two_spellings(saved):
    assert jf.read(saved("id,bbt\n1,36.5\n2,36.50\n"))["bbt"].tolist() == [36.5, 36.5]


@pytest.mark.parametrize("reader", [str, jf.read])
def test_identifiers_that_a_spreadsheet_rounded_are_refused(saved, reader):
    with pytest.raises(jf.DataError, match=r"rounded, such as 1.23457E\+11"):
        jf.Study.from_couples(reader(saved("id,t,y\n1.23457E+11,1,1\n7,2,1\n")), **OUTCOME, cluster="id")


@pytest.mark.parametrize(
    ("column", "message"), [("income", "decimal=','"), ("seen", "dayfirst=True"), ("x", "2 columns are called 'x'")]
)
def test_an_error_about_a_column_waits_until_it_is_used(saved, column, message):
    path = saved("t;y;age;income;seen;x;x\n1;1;30;1.234;01/02/2024;1;2\n2;0;31;980;03/04/2024;3;4\n")
    study = jf.Study.from_couples(path, **OUTCOME)
    assert names("age", study) == ["Intercept", "age"]
    assert len(study.to_frame()) == 2
    with pytest.raises(jf.DataError, match=message):
        held(column, study)


def test_an_unused_column_stops_no_diary_and_no_stack(saved):
    rows = [f"{copy};{who};1;{day};1;{who};1.23{day}" for copy in (1, 2) for who in (0, 1) for day in (0, 1)]
    path = saved("\n".join(["copy;who;cycle;day;sex;y;income", *rows]))
    roles = {"couple": "who", "cycle": "cycle", "day": "day", "event": "y", "imputation": "copy"}
    assert len(jf.Study.from_diary(path, **roles, daily=["sex"], window=(0, 1)).to_frame()) == 4


def test_the_header_is_the_row_that_has_the_named_columns(saved):
    path = saved("Site,Oslo,Exported,by,hand\nT,,,,\nid,T,Y,,\na,3,1,,\nb,4,0,,\n")
    assert jf.Study.from_couples(path, **OUTCOME).n_cycles == 7


def test_records_above_the_header_are_not_taken_for_a_title(saved):
    with pytest.raises(jf.DataError, match="line 1 looks like data"):
        jf.Study.from_couples(saved("a,3,1\nid,t,y\nz,4,0\n"), **OUTCOME)


def test_ticked_choices_are_not_decimals_in_a_file_of_decimal_points(saved):
    frame = jf.read(saved('id,bmi,methods\n1,21.5,"1,2"\n2,24.125,3\n3,30.25,"1,10"\n'))
    assert frame["methods"].tolist() == ["1,2", "3", "1,10"]


@pytest.mark.parametrize("above", [["Response,How long?,Did you conceive?", "r0,q1,q2"], [",cycles,"], [",-,-"]])
def test_rows_of_questions_or_units_need_skip(saved, above):
    path = saved("\n".join(["id,t,y", *above, "a,3,Yes", "b,1,Yes", "c,12,No"]))
    with pytest.raises(jf.DataError, match=f"skip={len(above)}"):
        jf.Study.from_couples(path, **OUTCOME)
    assert jf.Study.from_couples(jf.read(path, skip=len(above)), **OUTCOME).n_cycles == 16
    assert first_at_risk(path, f"--time t --event y --skip {len(above)}") == 3


@pytest.mark.parametrize("first", ["a,unknown,Yes", "a,NA,", "a,-,-"])
def test_a_first_row_without_numbers_is_no_question(saved, first):
    assert len(jf.read(saved(f"id,t,y\n{first}\nb,1,Yes\nc,12,No\n"))) == 3
