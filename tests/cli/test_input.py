"""Files as people save them, bad input, and outputs that would destroy something."""

from pathlib import Path

import pandas as pd
import pytest
from cli.commands import BETA, SMOKING, as_json, refusal, run
from pytest import approx

import jaxfecund as jf


def test_a_file_from_a_european_spreadsheet():
    data = jf.datasets.smoking()
    data = data.assign(pregnant=data["pregnant"].map({0: "no", 1: "yes"}), smoker=data["smoker"] * 0.5)
    table = data.rename(columns={"smoker": "Päckchen pro Tag", "cycles": " Cycles "}).to_csv(
        sep=";", decimal=",", index=False, lineterminator="\r\n"
    )
    Path("smoking.csv").write_bytes(f"Smoking study;;;\r\n;;;\r\n{table}".encode("cp1252"))
    found = as_json(f"{BETA} --formula '`Päckchen pro Tag`'")
    assert found["params"]["Päckchen pro Tag"] == approx(2 * -0.50396, abs=1e-4)


def test_an_ambiguous_number_names_the_flag_that_settles_it():
    Path("f.csv").write_text("time;event;count\n1;1;1,250\n1;0;3,750\n")
    line = "life-table f.csv --time time --event event --counts count"
    assert "(--decimal .)" in refusal(line)
    assert as_json(f"{line} --decimal .")["life_table"][0]["at_risk"] == 5000


def test_a_warning_on_reading_is_no_note():
    Path("f.csv").write_text("time,event\n1,1\n2,0\nTotal,1\n")
    found = as_json("life-table f.csv --time time --event event")
    (warning,) = found["warnings"]
    assert warning.startswith("f.csv: ") and found["notes"] == []


def test_an_ambiguous_column_names_the_flags_only_once_it_is_used():
    Path("f.csv").write_text("time,event,seen\n1,1,01/02/2024\n2,0,03/04/2024\n")
    assert as_json("life-table f.csv --time time --event event")["warnings"] == []
    message = refusal("life-table f.csv --time time --event event --by seen")
    assert "(--dayfirst)" in message and "(--no-dayfirst)" in message


def test_a_report_tells_of_a_files_footnote_without_the_cell_or_the_path(directory):
    path = directory / "smoking.csv"
    path.write_text(path.read_text() + "Note: W17 withdrew after a miscarriage,,,\n")
    assert "miscarriage" in run(BETA.replace("smoking.csv", str(path)) + " --report r.html").stderr
    page = Path("r.html").read_text("utf-8")
    assert "1 line as a total or note" in page and "miscarriage" not in page and str(directory) not in page


def test_several_sheets_name_the_flag_that_chooses_one():
    with pd.ExcelWriter("book.xlsx") as book:
        jf.datasets.smoking().head(3).to_excel(book, sheet_name="pilot", index=False)
        jf.datasets.smoking().to_excel(book, sheet_name="women", index=False)
    line = "life-table book.xlsx --time cycles --event pregnant --counts count"
    assert "(--sheet pilot)" in refusal(line)
    assert as_json(f"{line} --sheet women")["life_table"][0]["at_risk"] == 586


def test_rows_count_from_1_and_what_is_dropped_is_said():
    Path("f.csv").write_text("time,event\n1,1\n-99,1\n2,0\n")
    line = "life-table f.csv --time time --event event --na -99"
    assert "1 row (2)" in refusal(line) and "(--missing drop)" in refusal(line)
    assert "left out 1 couple" in run(f"{line} --missing drop").stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit smokin.csv --time cycles --event pregnant --model beta-geometric", "Did you mean 'smoking.csv'?"),
        ("fit smoking.csv --model beta-geometric", "Say what a row of the file is"),
        ("fit smoking.csv --time cycles --model beta-geometric", "also needs --event"),
        (f"fit {SMOKING}", "Choose a --model"),
        (f"{BETA} --couple smoker", "name the column that orders them"),
        (f"{BETA} --baseline cycle", "no use for --baseline"),
        (f"{BETA} --formula smokr", "Did you mean 'smoker'?"),
        (f"{BETA} --link log", "(--link log) is not known"),
        (f"{BETA} --fixed shape", "takes NAME=NUMBER"),
        (f"{BETA} --seed 1", "only with --bootstrap"),
        (f"{BETA} --cycles 3", "only with predictions"),
        (f"{BETA} --level 95", "0<x<1"),
        (f"{BETA} --compare '--colour red'", "takes a model's name or flags"),
        (f"{BETA} --plot figure.jpg", "ends in .png, .pdf or .svg"),
        (f"{BETA} --plot bootstrap=b.png", "needs --bootstrap"),
        (f"{BETA} --table absent/fit.csv", "there is no directory"),
        (f"{BETA} --table . ", "it is a directory"),
        (f"{BETA} --table out --save out", "another output goes to the same file"),
        (f"life-table {SMOKING} --log-rank", "only with --by"),
        ("predict smoking.csv", "not a saved fit"),
        ("predict", "Give a saved fit"),
        ("pearl --events 3 --exposure 100", "also needs --unit"),
        ("pearl --events 3.5 --exposure 100 --unit cycle", "the number of pregnancies"),
        ("simulate --model beta-geometric --params alpha=3,beta=4", "Give the number of --couples"),
    ],
)
def test_bad_input_gets_a_message(line, message):
    assert message in refusal(line)


@pytest.mark.parametrize("name", ["smoking.csv", "./smoking.csv", "symbolic.csv", "hard.csv"])
@pytest.mark.parametrize("line", [f"{BETA} --save", f"{BETA} --report", f"life-table {SMOKING} --table"])
def test_an_output_never_overwrites_the_input(line, name):
    Path("symbolic.csv").symlink_to("smoking.csv")
    Path("hard.csv").hardlink_to("smoking.csv")
    before = Path("smoking.csv").read_bytes()
    assert "it is an input" in refusal(f"{line} {name}")
    assert Path("smoking.csv").read_bytes() == before


def test_the_demo_s_data_replace_no_other():
    run("demo --output new.csv")
    run("demo --output new.csv")
    assert pd.read_csv("new.csv")["count"].sum() == 586
    assert "already holds other data" in refusal("demo --output ivf.csv")
    assert pd.read_csv("ivf.csv")["at_risk"][0] == 133_379


def test_an_interrupt_ends_with_130_and_no_traceback(monkeypatch):
    def interrupted(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(jf, "fit", interrupted)
    assert run(f"{BETA} --table fit.csv", code=130).stderr.strip() == "Interrupted."
    assert not Path("fit.csv").exists()
