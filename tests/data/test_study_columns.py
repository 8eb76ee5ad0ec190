"""Finding columns, and turning them into covariates."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from data.probes import document, held, names, one_cycle
from scipy.special import log_expit

import jaxfecund as jf


def read(values, coefficients=None):
    return held("x", one_cycle({"x": values}), coefficients)


def test_names_match_loosely_but_never_ambiguously():
    def time(names, asked):
        """Of the two columns, the first holds 1 and the second 2."""
        return jf.Study.from_couples(pd.DataFrame([[1, 2]], columns=names), time=asked, event=True).n_cycles

    assert time([" Age at entry", "b"], "age_at_entry") == 1
    assert time(["Age", "age"], "age") == 2
    for alike in (["Age", "AGE"], ["age", "age"]):
        with pytest.raises(jf.DataError, match="could be any"):
            time(alike, "age")


def test_other_kinds_of_table():
    for table in ({"x": [1, 2]}, [{"x": 1}, {"x": 2}], pa.table({"x": [1, 2]})):
        assert jf.Study.from_couples(table, time="x", event=True).to_frame()["x"].tolist() == [1, 2]
    with pytest.raises(jf.DataError, match="cannot be made into a table"):
        jf.Study.from_couples({"x": [1, 2], "y": [1]}, time="x", event=True)


@pytest.mark.parametrize(
    "values",
    [
        np.array([1, 0], "int8"),
        np.array([1, 0], "float32"),
        [True, False],
        pd.array([1, 0], "Int32"),
        pd.array([True, False], "boolean"),
        pd.array([1, 0], "float64[pyarrow]"),
        pd.array([True, False], "bool[pyarrow]"),
        pd.arrays.SparseArray([1, 0]),
        np.array([1, 0], object),
        [Decimal(1), Decimal(0)],
        ["YES", "no"],
        pd.array(["true", "False"], pd.ArrowDtype(pa.string())),
    ],
)
def test_numbers_of_any_type_are_numbers(values):
    study = one_cycle({"x": values, "n": [1, 3]}, counts="n")
    assert names("x", study) == ["Intercept", "x"]
    assert held("x", study, {"x": 0.7}).loglik == pytest.approx(log_expit(0.7) + 3 * log_expit(0), abs=1e-14)


def test_text_is_sorted_and_categories_keep_their_order():
    assert list(read(["b", "a", "b"]).params.index) == ["Intercept", "x[T.b]"]
    ordered = read(pd.Categorical(["low", "high", "high"], ["low", "mid", "high"], ordered=True), {"x[T.high]": 1})
    saved = document(ordered)["model"]["columns"]["x"]
    assert (saved["levels"], saved["ordered"]) == (["low", "high"], True)
    assert ordered.loglik == pytest.approx(log_expit([0, 1, 1]).sum())
    assert len(read(["0", "1", "2", "3+"]).params) == 4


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


def test_a_model_reads_only_its_own_columns_and_names_them_as_asked():
    study = one_cycle({"Race": [1, 2, 3], "sex": [1, 2, 1], "unused": [None, np.inf, "?"]})
    assert names("race", study) == ["Intercept", "race"]
    assert names("sex + race", study) == ["Intercept", "sex", "race"]


def test_categories_that_reading_would_merge_are_refused(tmp_path):
    rows = [f"{1 + k % 3},{int(k % 4 > 0)},{ward}" for k, ward in enumerate(["1.1", "1.10", "1.2", "1.2", "1.1"] * 12)]
    (tmp_path / "wards.csv").write_text("\n".join(["t,y,ward", *rows]))
    study = jf.Study.from_couples(tmp_path / "wards.csv", time="t", event="y")
    with pytest.raises(jf.DataError, match="one category of '1.1', '1.10'"):
        jf.fit(jf.HazardRegression("C(ward)"), study)
    with pytest.raises(jf.DataError, match="identifiers='ward'"):
        jf.life_table(study, by="ward")
    kept = jf.Study.from_couples(jf.read(tmp_path / "wards.csv", identifiers="ward"), time="t", event="y")
    assert jf.life_table(kept, by="ward").query("cycle == 1")["at_risk"].tolist() == [24, 12, 24]
