"""Studies with one row a day."""

import numpy as np
import pandas as pd
import pytest
from cohort import DAYS, cohort
from data.probes import held, names

import jaxfecund as jf

# Two cycles of one couple, days 1 to 4, with ovulation on day 3 and then day 4.
DIARY = pd.DataFrame(
    {
        "id": "ann",
        "cycle": [1] * 4 + [2] * 4,
        "day": [1, 2, 3, 4] * 2,
        "ovulation": [3, None, None, None, 4, 4, 4, 4],
        "sex": ["?", "yes", "no", None, "no", "no", "no", "Yes"],
        "e": [0, 0, 0, 0, 1, None, None, None],
        "age": [None, 30, None, None, 31, 31, 31, 31],
    }
)


def by_day(formula="1"):
    return jf.GammaFrailty(formula, days="sex")


def diary(frame, **options):
    options = {"daily": ["sex"], "window": (-1, 0), "ovulation": "ovulation"} | options
    return jf.Study.from_diary(frame, couple="id", cycle="cycle", day="day", event="e", **options)


def as_dates(frame, text):
    origin = pd.Timestamp("2024-01-01") + pd.to_timedelta(28 * frame.cycle, "D")
    dates = {name: origin + pd.to_timedelta(frame[name], "D") for name in ("day", "ovulation")}
    return frame.assign(**{name: d.dt.strftime("%Y-%m-%d") if text else d for name, d in dates.items()})


@pytest.mark.parametrize("frame", [DIARY, DIARY[::-1], as_dates(DIARY, False), as_dates(DIARY, True)])
def test_the_window_is_cut_around_ovulation(frame):
    rows = diary(frame).to_frame("cycle")
    assert rows[["cycle", "e", "age"]].to_numpy().tolist() == [[1, 0, 30], [2, 1, 31]]
    assert names(by_day(), diary(frame)) == ["Intercept", "sex[-1]", "sex[0]", "variance"]
    # The first cycle has intercourse only on day -1, and the second only on day 0.
    fit = held(by_day("age"), diary(frame), {"sex[-1]": 1, "sex[0]": 2, "age": -0.1})
    assert fit.loglik == pytest.approx(-np.exp(1 - 3.0) + np.log(-np.expm1(-np.exp(2 - 3.1))))


@pytest.mark.parametrize("frame", [DIARY.drop(6), DIARY.assign(ovulation=[3] * 4 + [None] * 4)])
def test_an_absent_day_or_ovulation_is_missing(frame):
    assert held("age", diary(frame)).n_events == 1
    with pytest.raises(jf.DataError, match=r"'sex' is missing in 1 cycle \(couple ann cycle 2\)"):
        held(by_day(), diary(frame))
    dropped = held(by_day(), diary(frame, missing="drop"))
    assert (dropped.n_cycles, dropped.n_events) == (1, 0)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"day": [1, 2, 3, 4, 1, 1, 3, 4]}, {}, "same day twice.*couple ann cycle 2"),
        ({"e": 1}, {}, r"after a conception in 1 couple \(ann\)"),
        ({"age": range(8)}, {}, "list it in daily="),
        ({"sex": "maybe"}, {}, "numbers or yes/no"),
        ({"ovulation": [0, 0, 1, 0] * 2}, {}, "not a 0/1 marker"),
        ({"day": DIARY.day / 2}, {}, "whole number of days"),
        ({"ovulation": pd.Timestamp("2024-01-01")}, {}, "both hold dates"),
        ({"cycle": [1] * 7 + [None]}, {}, r"'cycle' is missing in 1 row \(7\)"),
        ({}, {"ovulation": None}, "no day within the window"),
        ({}, {"window": (0, -5)}, "first and last days"),
        ({}, {"window": (-60, 0)}, "limit of 60 days"),
    ],
)
def test_refusals(changes, options, message):
    with pytest.raises(jf.DataError, match=message):
        held(by_day("age"), diary(DIARY.assign(**changes), **options))


@pytest.mark.slow
def test_cycles_outside_the_subset_or_not_at_risk_need_no_days():
    frame = DIARY.assign(keep=DIARY.cycle == 2).drop([1, 2])
    chosen, resting = diary(frame, subset="keep"), diary(frame, at_risk="keep")
    assert chosen.to_frame()["entry"].tolist() == [1]
    assert resting.to_frame("cycle")["keep"].tolist() == [0, 1]
    assert held(by_day(), chosen).n_cycles == held(by_day(), resting).n_cycles == 1


def test_a_shuffled_diary_is_the_same_study_as_its_cycles():
    wide = cohort(200)
    long = wide.melt(["couple", "cycle", "pregnant", "u2"], DAYS, "day", "sex").sample(frac=1, random_state=1)
    long["day"] = long["day"].str[-1].astype(int) - 6
    study = jf.Study.from_diary(long, couple="couple", cycle="cycle", day="day", event="pregnant", daily=["sex"])
    rows = study.to_frame("cycle").sort_values(["couple", "cycle"])
    np.testing.assert_array_equal(rows[[f"sex[{day}]" for day in range(-5, 1)]], wide[DAYS])
    np.testing.assert_array_equal(rows["u2"], wide["u2"])
    assert (study.n_couples, study.n_events) == (200, wide["pregnant"].sum())
