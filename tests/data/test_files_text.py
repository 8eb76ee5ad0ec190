import bz2
import cProfile
import gzip
import io
import lzma
import re
import subprocess
import sys
import tarfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from jaxfecund import DataError, FitWarning, datasets, read

SMOKING = datasets.smoking()
DIARY = pd.DataFrame(
    {
        "couple": ["A1", "A1", "B2", "C3"],
        "date": np.array(["2024-01-05", "2024-01-16", "2023-12-03", "NaT"], "datetime64[us]"),
        "day": [-2, -1, 0, 1],
        "bbt": [36.55, np.nan, 37.125, 36.9],
        "site": ["Zürich", "Oslo, east", "None", "Zürich"],
    }
)


@pytest.fixture
def load(tmp_path):
    def load(contents, name="study.csv", **arguments):
        path = tmp_path / name
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return read(path, **arguments)

    return load


def csv(frame, **arguments):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **arguments})


def spaced_out(frame):
    return frame.reindex(columns=["", frame.columns[0], " ", *frame.columns[1:], "  "])


FORMS = {
    "clean": csv,
    "tabs": lambda frame: csv(frame, sep="\t"),
    "bars": lambda frame: csv(frame, sep="|"),
    "spaces": lambda frame: csv(frame, sep=" ", na_rep="NA"),
    "decimal commas": lambda frame: csv(frame, sep=";", decimal=","),
    "quoted decimal commas": lambda frame: csv(frame, decimal=","),
    "all quoted": lambda frame: csv(frame, quoting=1),
    **{
        encoding: lambda frame, encoding=encoding: csv(frame).encode(encoding)
        for encoding in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    },
    **{repr(end): lambda frame, end=end: csv(frame, lineterminator=end) for end in ["\r\n", "\r", "\r\r\n", "\n\n"]},
    **{
        module.__name__: lambda frame, module=module: module.compress(csv(frame, sep=";").encode("utf-16"))
        for module in [gzip, bz2, lzma]
    },
    "full-width digits": lambda frame: (
        csv(frame).replace("-1", "－１").replace("37.1", "３７．１").replace(",3", ",３")
    ),
    "mixed line ends": lambda frame: csv(frame).replace("\n", "\r\n", 1).replace("\nA", "\rA"),
    "no last line end": lambda frame: csv(frame).rstrip(),
    "sep line": lambda frame: "sep=;\n" + csv(frame, sep=";"),
    "title": lambda frame: "Smoking, and time to pregnancy\n\n" + csv(frame),
    "title with commas": lambda frame: "Table 1, by cycle, all couples\n" + csv(frame, sep=";", decimal=","),
    "padded title": lambda frame: "Table 1,,,\nExported:,2024-05-01,,\n,,,\n" + csv(frame),
    "empty rows": lambda frame: csv(frame).replace("\n", "\n,,,\n", 2) + ",,,\n\n",
    "empty columns": lambda frame: csv(spaced_out(frame)),
    "trailing separators": lambda frame: csv(frame).replace("\n", ",\n").replace(",\n", "\n", 1),
    "spaces round cells": lambda frame: csv(frame, sep=";", quoting=2).replace(";", " ; "),
    "write.csv": lambda frame: csv(frame.set_axis(frame.index + 1), index=True, quoting=2, na_rep="NA"),
    "write.table": lambda frame: csv(
        frame.set_axis((frame.index + 1).astype(str)), index=True, index_label=False, sep=" ", quoting=2
    ),
    "pandas index": lambda frame: csv(frame, index=True),
    **{
        f"missing as {code}": lambda frame, code=code: csv(frame, na_rep=code)
        for code in ["NA", "N/A", ".", "NULL", "#N/A", "NaN", " ", ".a", "-", "#DIV/0!"]
    },
    **{
        form: lambda frame, form=form: csv(frame, date_format=form)
        for form in ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%m/%d/%y", "%d%b%Y", "%d-%b-%y", "%B %d, %Y"]
        + ["%Y/%m/%d", "%Y-%m-%dT%H:%M:%SZ", "%d%b%Y:%H:%M:%S", "%m/%d/%Y %I:%M %p"]
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_frame(load, form):
    large = pd.concat([DIARY] * 300, ignore_index=True)
    for frame in (SMOKING, DIARY, large):
        assert_frame_equal(load(FORMS[form](frame)), frame)


def test_the_frame_knows_its_source(load, tmp_path):
    frame = load("a,b\n1,2\n")
    assert frame.attrs == {"source": str(tmp_path / "study.csv"), "value_labels": {}}
    assert isinstance(frame.index, pd.RangeIndex)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "12"], [1234.5, 12]),
        (["1.234,5", "12"], [1234.5, 12]),
        (["1 234", "1'000'000"], [1234, 1000000]),
        (["1,234,567", "1,234"], [1234567, 1234]),
        (["0,125", "1,234"], [0.125, 1.234]),
        (["−3", "1e+05"], [-3, 100000]),
        (["３４", "29"], [34, 29]),
        (["٣٤", "29"], [34, 29]),
        (["25²", "29"], None),
        (["Ｌｙｏｎ", "Lyon"], None),
        (["30:00:00", "-0:00:01.5"], [pd.Timedelta(hours=30), pd.Timedelta(seconds=-1.5)]),
        (["08:00", "20:00"], None),
        (["01", "12"], [1, 12]),
        (["007", "7"], None),
        (["007", "008"], None),
        (["01", "1"], None),
        (["12E3", "12000"], None),
        (["12345678901234567890", "12345678901234567891"], None),
        (["9007199254740993", "9007199254740992"], None),
        ([">12", "3"], None),
        (["None", "3"], None),
        (["None", "Primary"], None),
        (["+", "-"], None),
        (["True", "False"], None),
        (["1.2.10", "1.3.11"], None),
        (["Yes", " yes "], ["Yes", "yes"]),
        (['="007"', '="7"'], ["007", "7"]),
    ],
)
def test_cells(load, cells, expected):
    assert load("X\tn\n" + "".join(f"{cell}\t1\n" for cell in cells))["X"].tolist() == (expected or cells)


@pytest.mark.parametrize(
    ("contents", "point", "comma"),
    [('a,b\n1,"1,234"\n', 1234, 1.234), ("a;b\n1;1.234\n", 1.234, 1234), ("a\tb\n1\t1.234\n2\t980\n", 1.234, 1234)],
)
def test_an_ambiguous_number_needs_the_decimal_mark(load, contents, point, comma):
    with pytest.raises(DataError, match=r"column 'b' is ambiguous.*decimal=','"):
        load(contents)
    assert load(contents, decimal=".")["b"][0] == point
    assert load(contents, decimal=",")["b"][0] == comma


def test_one_column_settles_another(load):
    assert load("a;b\n0,5;1.234\n")["b"][0] == 1234
    assert load("a,b\n1,1.234\n")["b"][0] == 1.234
    assert load("a,b\n01/02/2024,01/13/2024\n")["a"][0] == pd.Timestamp("2024-01-02")


def test_an_ambiguous_date_stays_text_until_the_order_is_given(load):
    contents = "a,date\n1,01/02/2024\n"
    with pytest.warns(FitWarning, match="dayfirst=True or dayfirst=False"):
        assert load(contents)["date"][0] == "01/02/2024"
    assert load(contents, dayfirst=True)["date"][0] == pd.Timestamp("2024-02-01")
    assert load(contents, dayfirst=False)["date"][0] == pd.Timestamp("2024-01-02")


def test_missing_codes_for_all_columns_or_one(load):
    contents = "couple,Age,job\n99,99.0,refused\n2,-9,nurse\n"
    frame = load(contents, na=[-9, "refused", "age=99"])
    assert frame.isna().sum().to_dict() == {"couple": 0, "Age": 2, "job": 1}
    with pytest.raises(DataError, match="Did you mean 'Age'"):
        load(contents, na="agee=99")


def test_arguments_settle_the_layout(load):
    assert list(load("id,-1,0\nA,1,0\n", header=1)) == ["id", "-1", "0"]
    assert list(load("sep=,\nx,y\na,b\n1,2\n", header=3)) == ["a", "b"]
    assert load("a:b\n1:2\n", sep=":").shape == (1, 2)
    assert load("x\n1,5\n2,5\n", sep=";")["x"].tolist() == [1.5, 2.5]
    assert load("a,b\nŁódź,1\n".encode("cp1250"), encoding="cp1250")["a"][0] == "Łódź"


def test_an_empty_line_in_a_single_column_is_a_missing_value(load):
    assert load("time to pregnancy\n1\n\n3\n\n")["time to pregnancy"].isna().tolist() == [False, True, False]


def test_a_comment_of_several_lines_is_one_cell(load):
    comment = 'tired\nill, cold, "fever"'
    assert load('id,day,comment\n1,3,"{}"\n2,4,\n'.format(comment.replace('"', '""')))["comment"][0] == comment


def test_a_group_called_total_is_no_footer(load):
    assert len(load("arm,cycle\n" + "Partial,1\n" * 60 + "Total,1\n" * 30)) == 90


@pytest.mark.parametrize("label", ["Total hysterectomy", "*11:a"])
def test_a_complete_last_row_without_sums_is_a_record(load, label):
    assert load(f"surgery,ttp,event\nnone,3,1\nnone,4,0\n{label},9,1\n")["ttp"].tolist() == [3, 4, 9]


@pytest.mark.parametrize("last", ["Total couples,7,0.5", "Total couples,,1", "Mean,3.5,0.5"])
def test_a_last_row_of_sums_or_means_is_no_record(load, last):
    with pytest.warns(FitWarning, match="total or note"):
        assert len(load(f"surgery,ttp,event\nnone,3,1\nnone,4,0\n{last}\n")) == 2


def test_a_last_count_may_equal_the_sum_of_the_others(load):
    assert len(load("clinic,n\nC1,5\nC2,4\nC3,3\nC4,2\nC5,1\nC6,15\n")) == 6


@pytest.mark.parametrize("sep", ["\t", " "])
def test_default_row_names_need_no_quotation_marks(load, sep):
    frame = load("id ttp site\n1 71 3 Oslo\n2 72 4 Lyon\n3 75 1 Oslo\n".replace(" ", sep))
    assert frame.to_dict("list") == {"id": [71, 72, 75], "ttp": [3, 4, 1], "site": ["Oslo", "Lyon", "Oslo"]}


def test_row_names_that_say_something_are_kept(load):
    assert load('"","a"\n"2",1\n"7",1\n')["row_name"].tolist() == [2, 7]


@pytest.mark.parametrize(
    ("contents", "caution", "shape"),
    [
        ("a,b\n1,2\n3,4\nTotal,6\n", "total or note", (2, 2)),
        ("a,b\n1,2\n3,4\n\nFrom the 1986 paper\n", "total or note", (2, 2)),
        ("a,b\n1,2\na,b\n3,4\n", "repeat of the header", (2, 2)),
        ("a,,c\n1,2,3\n", "column_2", (1, 3)),
        ("a,b\n2024-02-31,1\n", "not a date", (1, 2)),
        ("a,b\n13/01/2024,1\n01/13/2024,1\n", "another order", (2, 2)),
        ("a,b\n2024-05-01,1\n13/01/2024,1\n", "swaps them", (2, 2)),
        ("a;b;c\n1,5;2,5;1.5\n", "another decimal mark", (1, 3)),
    ],
)
def test_cautions(load, contents, caution, shape):
    with pytest.warns(FitWarning, match=caution):
        assert load(contents).shape == shape


@pytest.mark.parametrize(
    ("contents", "arguments", "message"),
    [
        ("", {}, "empty"),
        (" \n\n", {}, "no table"),
        ("a,b\n", {}, "no rows"),
        ("a,b, a\n1,2,3\n", {}, "2 columns are called 'a'"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", {}, "line 3 has 2"),
        ("a,b,c\n1,2,3\n4,5,6,7\n", {}, "line 3 has 4"),
        ("a,b\n1,36,5\n2,36,7\n", {}, "line 2 has 3"),
        ("a,b,c\n1,2,3\n4,5", {}, "cut short"),
        ('a,b\n1,"x\n2,y\n', {}, "line 2 has an unmatched quotation mark"),
        ("1,2\n3,4\n", {}, "header=1"),
        ("A1,2,x\nA2,4,y\n", {}, "looks like data"),
        (b"\x89PNG\r\n\x1a\n\0\0", {}, "not text"),
        (b"\x1f\x8b\x08", {}, "compressed"),
        (gzip.compress(b"a,b\n" + b"1,2\n" * 100, mtime=0)[:-9], {}, "cut short"),
        (gzip.compress(b"", mtime=0), {}, "empty"),
        (b"\x28\xb5\x2f\xfd", {}, "Zstandard"),
        ("<html><table>", {}, "HTML"),
        ("a,b\nü,1\n".encode() + "ü,2\n".encode("cp1252"), {}, "line 3 is not text in utf-8"),
        ("a,b\nМосква,1\n".encode("cp1251"), {}, "name its encoding"),
        ("a\tb\n3\t5\t6\n9\t7\t8\n", {}, "row names"),
        ("a,b\n1,5,6\n2,7,8\n", {}, "row names"),
        ('a,b\n1,"\n2,x\n3,"\n4,y\n', {}, "line 2 has an unmatched quotation mark"),
        ('a,b,c\r\nA,",1\r\nB,",2\r\nC,y,3\r\n', {}, "line 2 has an unmatched quotation mark"),
        ("id,ttp\nA,1\nB,2\nC,1\nD,4\nE,2\nI alt,10\n", {}, "line 7 holds the totals.*If it is a record.*move it up"),
        ("id,ttp\nA,3\nB,4\na,Counted from 1,or 0\n", {}, "line 4 has 3"),
        ("a,b\n1,2\n", {"skip": -1}, "number of rows"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], {}, "cut short"),
        ("a,b\n1,2\n", {"header": 0}, "line 1"),
        ("a,b\n1,2\n", {"header": 9}, "past the end"),
        ("a,b\n1,2\n", {"sheet": 1}, "no meaning"),
        ("a,b\n1,2\n", {"sep": "::"}, "one character"),
        ("a,b\n1,2\n", {"encoding": "hex"}, "not known"),
        ("a,b\n1,2\n", {"decimal": ";"}, "not known"),
        ("a,b\n1,2\n", {"na": {"a": 1}}, "not understood"),
    ],
)
def test_refusals(load, contents, arguments, message):
    with pytest.raises(DataError, match=message):
        load(contents, **arguments)


FOOTNOTES = [
    "Note:,ttp is in cycles,",
    "Note: ttp is in cycles, not months",
    "Source:,Weinberg and Gladen,1986",
    "Notes,ttp is in cycles,age is in years",
    "*,self-reported,\n†,at entry,",
    "Abbreviations:,TTP,time to pregnancy\n,BMI,body mass index",
    ",,\nExported by,the data centre,",
    ",,\n1,Counted from the first cycle,\n2,As given at entry,",
    "Total (n = 3),12,31",
    "Total,12,\nNote:,ttp is in cycles,",
]


@pytest.mark.parametrize("repeats", [1, 400])
@pytest.mark.parametrize("couple", ["", "A"])
@pytest.mark.parametrize("footnote", FOOTNOTES)
def test_a_footnote_over_several_cells_is_no_row(load, footnote, couple, repeats):
    rows = f"{couple}11,3,30\n{couple}12,4,31\n{couple}13,5,32\n" * repeats
    with pytest.warns(FitWarning, match="total or note"):
        frame = load(f"couple,ttp,age\n{rows}{footnote}\n")
    assert frame["ttp"].tolist() == [3, 4, 5] * repeats


@pytest.mark.parametrize(
    "last",
    ["#14,3,Oslo", "*,3,Oslo", "Key,3,Oslo", "A4,>12,Oslo", "A4,lost to follow up,Oslo", ",,\nA4,NA,New York"]
    + [",,\nA4,,New York", ",,\nA4,6,Rio de Janeiro", "D,6,Rio de Janeiro", "D,,Rio de Janeiro"],
)
def test_an_odd_last_row_is_no_footnote(load, last):
    assert len(load(f"couple,ttp,site\nA1,3,Oslo\nA2,4,Lyon\nA3,5,Oslo\n{last}\n")) == 4


def test_a_compressed_archive_is_refused(tmp_path):
    SMOKING.to_csv(tmp_path / "study.csv")
    with tarfile.open(tmp_path / "study.tar.gz", "w:gz") as archive:
        archive.add(tmp_path / "study.csv", "study.csv")
    with pytest.raises(DataError, match="tar archive"):
        read(tmp_path / "study.tar.gz")


def test_paths_that_are_not_files(tmp_path):
    (tmp_path / "study.csv").touch()
    with pytest.raises(DataError, match="no such file. Did you mean 'study.csv'"):
        read(tmp_path / "studdy.csv")
    with pytest.raises(DataError, match="directory"):
        read(tmp_path)
    with pytest.raises(DataError, match="takes the path"):
        read(io.StringIO("a\n1\n"))


def outcome(load, contents, recwarn, extra=0):
    """What is read or said, as if the file lacked its first `extra` rows, which are 0 or 1,000 copies of the next."""

    def renumbered(message):
        return re.sub(r"\b1,?(1\d\d)\b", r"\1", str(message)) if extra else str(message)

    recwarn.clear()
    try:
        frame = load(contents)
    except DataError as error:
        return renumbered(error)
    assert len(frame[: extra + 1].drop_duplicates()) == 1
    return frame[extra:].to_csv(index=False), list(frame.dtypes), [renumbered(warning.message) for warning in recwarn]


@pytest.mark.parametrize(
    "late",
    ["007;0.5;x;1", '"007";0.5;x;1', "7;0.5;x;007", "12345678901234567890;0.5;x;1", "12E3;0.5;x;12E3", "1;0,5;x;1"]
    + ["1;0.5;x;1.234", "NA;0.5;x;1\n12.000;0.5;x;1", "1;.a;NA;-", "1;>12;x;True", "1;0.5", "1;0.5;x;1;1", ";;;"]
    + ["NA;NA;NA;NA", "a;b;c;d", "Total;9;;9", "", '1;0.5;"x\ny";1', '1;0.5;";1\n1;0.5;";1', "1;0.5;5'6\";1"],
)
def test_a_surprise_late_in_a_large_file_is_read_as_in_a_small_one(load, late, recwarn):
    for decimals in ("0.5", "5"):
        small, large = (
            "a;b;c;d\n" + f"7;{decimals};x;12000\n" * rows + late.replace("0.5", decimals) + "\n"
            for rows in (100, 1100)
        )
        assert outcome(load, large, recwarn, extra=1000) == outcome(load, small, recwarn)


def test_a_large_clean_file_is_not_read_line_by_line(load):
    def calls(rows):
        frame = pd.concat([DIARY] * (rows // 4), ignore_index=True).assign(code=["007"] * (rows - 1) + ["7"])
        contents = csv(frame)
        with cProfile.Profile() as profile:
            found = load(contents)
        assert_frame_equal(found, frame)
        return sum(entry.callcount for entry in profile.getstats())

    # Reading line by line would call some function for each of the 12,000 further rows.
    fewer, more = calls(12_000), calls(24_000)
    assert more - fewer < 1200


def test_a_csv_file_needs_nothing_heavier_than_pandas(tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n1,x\n")
    script = (
        "import sys; from jaxfecund import read; read(sys.argv[1]);"
        "assert not {'jax', 'pyreadstat', 'python_calamine', 'rdata', 'pyarrow.parquet', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.csv"], check=True)
