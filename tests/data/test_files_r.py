"""R's own files. r_files/make.R made them, and shows what each holds."""

import gzip
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxfecund as jf

FILES = Path(__file__).parent / "r_files"


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column]


@pytest.mark.parametrize(
    "name", ["diary.rds", "diary_plain.rds", "diary_ascii.rds", "diary_xz.rda", "diary_bzip2.RData"]
)
def test_every_way_of_saving_gives_the_same_frame(name):
    diary = {
        "couple": ["007", "7", "12345678901234567890"],
        "date": np.array(["2024-01-05", "2023-12-03", "NaT"], "datetime64[us]"),
        "day": [-1, 0, 1],
        "bbt": [36.55, np.nan, 0.0],
        "site": ["Zürich", np.nan, "None"],
    }
    assert_frame_equal(jf.read(FILES / name), pd.DataFrame(diary), check_exact=True)


def test_every_kind_of_column():
    with pytest.warns(jf.FitWarning, match="'visits' was left out"):
        frame = jf.read(FILES / "kinds.rds")
    assert {name: cells(column) for name, column in frame.items()} == {
        "row_name": ["a", "b", "c"],
        "whole": [1, None, 3],
        "falling": [3, 2, 1],
        "digits": ["100000", None, "12"],
        "decimals": ["0.3", None, "100000"],
        "smokes": [1, None, 0],
        "pregnant": [True, False, True],
        "dose": ["low", "high", None],
        "stage": ["late", "early", "late"],
        "parity": ["10", None, "2"],
        "seen": [pd.Timestamp("2024-01-05 00:30"), pd.Timestamp("2024-07-01 23:30"), None],
        "waited": [pd.Timedelta(days=14), pd.Timedelta(days=3.5), None],
        "long": ["9007199254740993", "9007199254740992", None],
        "short": [-5, 7, None],
        "town": ["Malmö", "Århus", "Oslo"],
        "scaled": [-1, 0, 1],
        "pair.low": [1, 2, 3],
        "pair.high": [4, 5, 6],
    }
    factors = {name: (list(it.cat.categories), it.cat.ordered) for name, it in frame.select_dtypes("category").items()}
    assert factors == {
        "dose": (["low", "high"], False),
        "stage": (["late", "early"], True),
        "parity": (["2", "10"], False),
    }


def test_value_labels_and_missing_values_are_as_in_an_spss_file():
    frame = jf.read(FILES / "labelled.rds")
    assert frame.attrs["value_labels"] == {
        "event": {0: "no", 1: "yes"},
        "school": {1: "low", 2: "mid", 3: "high"},
        "age": {99: "Refused"},
    }
    assert frame["school"].cat.categories.tolist() == [1, 2, 3]
    assert [cells(frame[name]) for name in ("school", "income", "bmi")] == [
        [1, 2, 3, None],
        [10, 20, None, None],
        [21.5, 24, None, 30],
    ]


@pytest.mark.parametrize("name", ["workspace.RData", "list.rds"])
def test_several_data_frames_are_chosen_among_like_sheets(name):
    with pytest.raises(jf.DataError, match="2 data frames have data: 'women', 'men'.*sheet='women'"):
        jf.read(FILES / name)
    assert [list(jf.read(FILES / name, sheet=sheet)) for sheet in ("men", 2, "1")] == [
        ["age"],
        ["age"],
        ["ttp", "pregnant"],
    ]
    with pytest.raises(jf.DataError, match="Did you mean 'women'"):
        jf.read(FILES / name, sheet="womens")
    study = jf.Study.from_couples(FILES / name, time="ttp", event="pregnant")
    assert (study.n_couples, study.n_events) == (3, 2)
    assert "Of 2 data frames, 'women' was read" in repr(study)


@pytest.mark.parametrize("name", ["model.rds", "vector.rds"])
def test_an_object_that_is_no_table_is_refused(name):
    # A fitted model is a list with its model frame in it, which is not the study.
    with pytest.raises(jf.DataError, match="no data frame"):
        jf.read(FILES / name)


def test_a_workspace_that_cannot_be_parsed_is_refused_with_the_remedy():
    with pytest.raises(jf.DataError, match="holds an object that cannot be read.*saveRDS"):
        jf.read(FILES / "raw.RData")


def test_the_contents_show_the_format(tmp_path):
    (tmp_path / "study.csv").write_bytes((FILES / "diary.rds").read_bytes())
    assert jf.read(tmp_path / "study.csv").shape == (3, 5)


@pytest.mark.parametrize("name", ["diary.rds", "diary_plain.rds"])
def test_a_file_cut_short_is_refused(tmp_path, name):
    data = (FILES / name).read_bytes()
    for length in range(5, len(data), 7):
        (tmp_path / name).write_bytes(data[:length])
        with pytest.raises(jf.DataError, match="cut short"):
            jf.read(tmp_path / name)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")
@pytest.mark.parametrize("name", ["kinds.rds", "labelled.rds"])
def test_any_damage_gives_a_frame_or_a_data_error(tmp_path, name):
    data, rng = gzip.decompress((FILES / name).read_bytes()), np.random.default_rng(1)
    for at in rng.integers(len(data), size=60):
        (tmp_path / name).write_bytes(data[:at] + bytes([data[at] ^ 1 << rng.integers(8)]) + data[at + 1 :])
        with suppress(jf.DataError):
            assert jf.read(tmp_path / name).size
