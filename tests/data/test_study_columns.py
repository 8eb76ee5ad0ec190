"""Finding columns, and turning them into covariates."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxfecund as jf
from jaxfecund.data.columns import as_frame, covariate, find


def read(values):
    return covariate(pd.DataFrame({"x": values}), "x")


def test_names_match_loosely_but_never_ambiguously():
    assert find([" Age at entry", "b"], "age_at_entry") == " Age at entry"
    assert find(["Age", "age"], "age") == "age"
    for names in (["Age", "AGE"], ["age", "age"]):
        with pytest.raises(jf.DataError, match="could be any"):
            find(names, "age")


def test_other_kinds_of_table():
    for table in ({"x": [1, 2]}, [{"x": 1}, {"x": 2}], pa.table({"x": [1, 2]})):
        assert as_frame(table)["x"].tolist() == [1, 2]
    with pytest.raises(jf.DataError, match="cannot be made into a table"):
        as_frame({"x": [1, 2], "y": [1]})


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        (np.array([1, 0], "int8"), "int8"),
        (np.array([1, 0], "float32"), "float32"),
        ([True, False], "bool"),
        (pd.array([1, 0], "Int32"), "int32"),
        (pd.array([True, False], "boolean"), "bool"),
        (pd.array([1, 0], "float64[pyarrow]"), "float64"),
        (pd.array([True, False], "bool[pyarrow]"), "bool"),
        (pd.arrays.SparseArray([1, 0]), "int64"),
        (np.array([1, 0], object), "int64"),
        ([Decimal(1), Decimal(0)], "float64"),
        (["YES", "no"], "int64"),
        (pd.array(["true", "False"], pd.ArrowDtype(pa.string())), "int64"),
    ],
)
def test_numbers_keep_their_type(values, dtype):
    assert read(values).dtype == dtype
    assert read(values).tolist() == [1, 0]


def test_text_is_sorted_and_categories_keep_their_order():
    assert read(["b", "a", "b"]).categories.tolist() == ["a", "b"]
    ordered = read(pd.Categorical(["low", "high"], ["low", "mid", "high"], ordered=True))
    assert (ordered.categories.tolist(), ordered.ordered, ordered.tolist()) == (["low", "high"], True, ["low", "high"])
    assert len(read(["0", "1", "2", "3+"]).categories) == 4


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["31", "28", "n/a", "40", ">45"], r"mostly numbers, but has 'n/a', '>45' in 2 rows \(2, 4\)"),
        ([31, 28, "?"], "mostly numbers"),
        ([1.0, np.inf], "infinite"),
        (["a", " "], "missing"),
        (pd.array([1, None], "Int64"), "missing"),
        ([True, None], "missing"),
        (pd.Categorical([None, None]), "missing"),
        (pd.to_datetime(["2024-01-01"], utc=True), "dates"),
        ([datetime.date(2024, 1, 1)], "dates"),
        (pd.array([datetime.date(2024, 1, 1)], pd.ArrowDtype(pa.date32())), "dates"),
        (["2024-01-01"], "dates"),
        ([[1], [2]], "lists"),
    ],
)
def test_refusals(values, message):
    with pytest.raises(jf.DataError, match=message):
        read(values)


def test_one_level_spelled_twice():
    with pytest.warns(jf.FitWarning, match="'Never', 'never'"):
        read(["never", "Never", "former"])


def test_selections_share_their_structure():
    frame = pd.DataFrame({"t": [1, 2, 3], "Race": [1, 2, 3], "sex": [1, 2, 1], "unused": [None, np.inf, "?"]})
    study = jf.Study.from_couples(frame, time="t", event=True)
    one, other = study._select(["race"]), study._select(["sex", "race"])
    assert list(other.values) == ["sex", "race"]
    assert one.time is other.time and one.offsets is other.offsets and one is study._select(["race"])
