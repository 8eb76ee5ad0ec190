"""Studies with one row a day."""

import numpy as np
import pandas as pd
import pytest
from cohort import DAYS, cohort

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


def diary(frame, **options):
    options = {"daily": ["sex"], "window": (-1, 0), "ovulation": "ovulation"} | options
    return jf.Study.from_diary(frame, couple="id", cycle="cycle", day="day", event="e", **options)


def as_dates(frame, text):
    origin = pd.Timestamp("2024-01-01") + pd.to_timedelta(28 * frame.cycle, "D")
    dates = {name: origin + pd.to_timedelta(frame[name], "D") for name in ("day", "ovulation")}
    return frame.assign(**{name: d.dt.strftime("%Y-%m-%d") if text else d for name, d in dates.items()})


@pytest.mark.parametrize("frame", [DIARY, DIARY[::-1], as_dates(DIARY, False), as_dates(DIARY, True)])
def test_the_window_is_cut_around_ovulation(frame):
    selected = diary(frame)._select(["sex", "age"])
    assert selected.values["sex"].tolist() == [[1, 0], [0, 1]]
    assert selected.values["age"].tolist() == [30, 31]
    assert (selected.days, selected.time[0], selected.event[0]) == ((-1, 0), 2, True)


@pytest.mark.parametrize("frame", [DIARY.drop(6), DIARY.assign(ovulation=[3] * 4 + [None] * 4)])
def test_an_absent_day_or_ovulation_is_missing(frame):
    assert diary(frame)._select(["age"]).event[0]
    with pytest.raises(jf.DataError, match=r"'sex' is missing in 1 cycle \(couple ann cycle 2\)"):
        diary(frame)._select(["sex"])
    dropped = diary(frame, missing="drop")._select(["sex"])
    assert (dropped.time[0], dropped.event[0]) == (1, False)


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
        diary(DIARY.assign(**changes), **options)._select(["sex", "age"])


def test_cycles_outside_the_subset_or_not_at_risk_need_no_days():
    frame = DIARY.assign(keep=DIARY.cycle == 2).drop([1, 2])
    assert diary(frame, subset="keep")._select(["sex"]).entry[0] == 1
    assert diary(frame, at_risk="keep")._select(["sex"]).at_risk.tolist() == [False, True]


def test_a_shuffled_diary_is_the_same_study_as_its_cycles():
    wide = cohort(200)
    long = wide.melt(["couple", "cycle", "pregnant", "u2"], DAYS, "day", "sex").sample(frac=1, random_state=1)
    long["day"] = long["day"].str[-1].astype(int) - 6
    study = jf.Study.from_diary(long, couple="couple", cycle="cycle", day="day", event="pregnant", daily=["sex"])
    selected = study._select(["sex", "u2"])
    order = np.argsort(selected.labels[selected.owner], kind="stable")
    assert (selected.values["sex"][order] == wide[DAYS].to_numpy()).all()
    assert (selected.values["u2"][order] == wide["u2"]).all()
    assert (study.n_couples, study.n_events) == (200, wide["pregnant"].sum())
