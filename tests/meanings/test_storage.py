"""How a table was stored changes nothing: its library, its file format, or the width of its numbers."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from meanings.made_up import SCHOOLS, couples, first_cycle, fit, hazard, log_odds_ratio, study
from pytest import approx

import jaxfecund as jf

DATA = couples()


def forms(frame, labels, folder):
    """The table in every library and format: with words, and where the format has labels, with codes."""
    words = frame.assign(**{name: frame[name].map(codes) for name, codes in labels.items()})
    yield words.astype({"bmi": "float32"})
    yield words.astype(dict.fromkeys(labels.keys() - {"event"}, "category"))
    polars = pl.DataFrame(words.to_dict("list"))
    yield polars.cast({"school": pl.Enum(list(SCHOOLS.values())), "bmi": pl.Float32})
    yield polars.cast({"school": pl.Categorical}).lazy()
    yield pa.table(words.to_dict("list"))
    words.to_csv(folder / "words.csv", index=False)
    words.to_excel(folder / "words.xlsx", index=False)
    pyreadstat.write_dta(words, folder / "words.dta")
    pyreadstat.write_dta(frame, folder / "codes.dta", variable_value_labels=labels)
    pyreadstat.write_sav(frame, folder / "codes.sav", variable_value_labels=labels)
    yield from sorted(folder.iterdir())


@pytest.mark.parametrize("seed", range(2))
def test_one_study_gives_one_fit_in_every_form(seed, tmp_path):
    plain, random = couples(seed), np.random.default_rng(seed)
    smoking, schooling = random.permutation(9)[:2] + 1, random.permutation(9)[:3] + 1
    events = [(0, 1), (2, 1)][seed]
    labels = {
        "smokes": dict(zip(smoking.tolist(), ["no", "yes"], strict=True)),
        "school": dict(zip(schooling.tolist(), SCHOOLS.values(), strict=True)),
        "event": dict(zip(events, ["no", "yes"], strict=True)),
    }
    frame = plain.assign(
        smokes=smoking[plain["smokes"]], school=schooling[plain["school"] - 1], event=np.take(events, plain["event"])
    )
    # The yardstick has columns of 0 and 1 that were made by hand.
    dummies = plain.assign(a=plain["school"] == 2, b=plain["school"] == 3, c=plain["bmi"].round(1) >= 24.9)
    right = fit(dummies, "smokes + a + b + c")
    chances = first_cycle(right, {"smokes": [1, 0], "a": [0, 1], "b": [1, 0], "c": [1, 0]})
    new = {"smokes": ["yes", "no"], "school": ["college", "secondary"], "bmi": np.float32([24.9, 24.8])}
    for form in forms(frame.sample(frac=1, random_state=seed), labels, tmp_path):
        fitted = fit(form, "C(smokes, reference='no') + school + I(bmi >= 24.9)")
        assert fitted.loglik == approx(right.loglik, abs=1e-7), form
        assert first_cycle(fitted, new) == approx(chances, abs=1e-5), form
        if getattr(form, "stem", "") == "codes":
            by_code = new | {"smokes": smoking[::-1], "school": schooling[[2, 1]]}
            assert first_cycle(fitted, by_code) == approx(chances, abs=1e-5), form


@pytest.mark.parametrize("test", ["I(bmi >= 24.9)", "I(bmi > 24.8)", "cut(bmi, [20, 24.8, 30])", "I(bmi * 10 >= 249)"])
def test_float32_falls_on_the_side_of_a_threshold_that_it_shows(test):
    estimate = fit(DATA.astype({"bmi": "float32"}), test).params.iloc[1]
    assert estimate == approx(log_odds_ratio(DATA, DATA["bmi"] > 24.85), abs=1e-5)


@given(st.floats(2.0**-30, 2.0**24, width=32))
def test_float32_is_widened_to_the_decimal_that_numpy_prints(x):
    printed, given = float(str(np.float32(x))), np.float32([x, -x])
    formula = f"I(x == {printed!r}) + I(x == {-printed!r})"
    made = study(pd.DataFrame({"x": given, "time": 1, "event": 1}), subset=formula.replace(" + ", " or "))
    assert made.n_couples == 2


def test_a_spline_takes_its_own_largest_float32():
    narrow, wide = (fit(DATA.astype({"bmi": kind}), "bs(bmi, df=4)") for kind in ("float32", "float64"))
    right = first_cycle(wide, {"bmi": [24.6, 25.3]})
    for ends in ([24.6, 25.3], np.float32([24.6, 25.3]), np.float32([24.6, 25.3]).astype(float)):
        assert first_cycle(narrow, {"bmi": ends}) == approx(right, abs=1e-6)
    with pytest.raises(jf.DataError, match="defined from 24.6 to 25.3"):
        narrow.predict({"bmi": [25.3001]})


@pytest.mark.parametrize(
    "table",
    [
        pl.DataFrame,
        pa.table,
        dict,
        lambda columns: [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)],
        lambda columns: {name: pl.Series(cells) for name, cells in columns.items()},
        lambda columns: {name: pa.array(cells) for name, cells in columns.items()},
        lambda columns: columns | {"site": [cell and Decimal(cell) for cell in columns["site"]]},
    ],
    ids=range(7),
)
def test_long_identifiers_stay_apart_beside_a_missing_one(table):
    columns = DATA.to_dict("list") | {"site": [None, *(10**17 + k // 3 for k in range(1, 300))]}
    long, short = table(columns), DATA.assign(site=[None, *(k // 3 for k in range(1, 300))])
    ours, right = (fit(frame, "smokes", cluster="site", missing="drop") for frame in (long, short))
    assert ours.se.tolist() == approx(right.se.tolist(), rel=1e-10) and "100 clusters" in str(ours.summary())


@pytest.mark.parametrize("library", ["polars", "polars alone", "arrow", "arrow in pandas"])
def test_a_stated_order_of_levels_is_kept(library, monkeypatch):
    order, columns = list(SCHOOLS.values()), DATA.assign(school=DATA["school"].map(SCHOOLS)).to_dict("list")
    table = pl.DataFrame(columns).cast({"school": pl.Enum(order)})
    if library == "polars alone":
        monkeypatch.setattr(pl.DataFrame, "to_pandas", lambda _: __import__("no_pyarrow"))
    elif library != "polars":
        table = pa.table(columns | {"school": pa.DictionaryArray.from_arrays(DATA["school"].to_numpy() - 1, order)})
        table = table if library == "arrow" else table.to_pandas(types_mapper=pd.ArrowDtype)
    assert list(fit(table, "school").params.index[1:]) == ["school[T.secondary]", "school[T.college]"]


def test_a_polars_category_with_no_stated_order_is_sorted():
    table = pl.DataFrame({"time": [1, 2], "event": [1, 1], "site": ["west", "east"]}).cast({"site": pl.Categorical})
    assert jf.life_table(study(table), by="site")["site"].unique().tolist() == ["east", "west"]


def test_r_s_integer_na_is_missing():
    frame = DATA.astype({"smokes": "int32"})
    frame.loc[7, "smokes"] = np.iinfo("int32").min
    with pytest.raises(jf.DataError, match=r"'smokes' is missing in 1 row \(7\)"):
        fit(frame, "smokes")
    rest = DATA.drop(index=7)
    assert first_cycle(fit(frame, "smokes", missing="drop"), {"smokes": 0}) == approx(
        [hazard(rest[rest["smokes"] == 0])], abs=1e-5
    )


def test_round_off_in_times_is_no_fraction_of_a_cycle():
    blurred = DATA.assign(time=DATA["time"] * (1 + np.resize([3e-16, -3e-16], 300)))
    assert (blurred["time"] % 1 != 0).any()
    pd.testing.assert_frame_equal(jf.life_table(study(blurred, censor_at=3)), jf.life_table(study(DATA, censor_at=3)))
    with pytest.raises(jf.DataError, match="not a whole number"):
        jf.life_table(study(DATA.assign(time=DATA["time"] + 1e-4)))


@pytest.mark.parametrize("form", ["pandas", "polars", "parquet"])
@pytest.mark.parametrize(
    ("home", "day_zone", "ovulation_zone"),
    [
        ("Asia/Tokyo", "Asia/Tokyo", "UTC"),
        ("Europe/London", "UTC", "Europe/London"),
        ("America/Chicago", "America/Chicago", None),
    ],
)
def test_a_diary_s_dates_may_be_in_two_time_zones(form, home, day_zone, ovulation_zone, tmp_path):
    days = pd.date_range("2024-03-27", periods=9, tz=home)  # over London's change to summer time
    # With no zone given, ovulation is a calendar date that was parsed as UTC.
    ovulation = days[5].tz_convert(ovulation_zone) if ovulation_zone else pd.Timestamp("2024-04-01", tz="UTC")
    diary = pd.DataFrame({"id": 1, "cycle": 1, "day": days.tz_convert(day_zone), "ovulation": ovulation, "event": 1})
    roles = {name: name for name in ("cycle", "day", "ovulation", "event")}
    diary["x"] = range(9)
    diary.to_parquet(tmp_path / "diary.parquet")
    table = {"pandas": diary, "polars": pl.from_pandas(diary), "parquet": tmp_path / "diary.parquet"}[form]
    made = jf.Study.from_diary(table, couple="id", **roles, daily=["x"], window=(-2, 1))
    assert made.to_frame("cycle")[["x[-2]", "x[-1]", "x[0]", "x[1]"]].to_numpy().tolist() == [[3, 4, 5, 6]]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("bmi * school %in% c(1, 2)", lambda d: d.bmi * (d.school < 3)),
        ("bmi + 2 * smokes * school %in% c(3)", lambda d: d.bmi + 2 * d.smokes * (d.school == 3)),
        ("school %in% c(1, 2) / bmi", lambda d: (d.school < 3) / d.bmi),
        ("(smokes * school) %in% c(1, 2)", lambda d: (d.smokes * d.school).isin([1, 2])),
        ("school^2 %in% c(4)", lambda d: d.school == 2),
        ("-school %in% c(-1)", lambda d: d.school == 1),
    ],
)
def test_r_s_in_binds_as_it_does_in_r(written, meant):
    assert fit(DATA, f"I({written})").loglik == approx(fit(DATA.assign(x=meant(DATA)), "x").loglik)
