"""Reading several attempts of a couple."""

import numpy as np
import pandas as pd
import pytest
from data.probes import fingerprint, held, told
from scipy.special import log_expit

import jaxfecund as jf

ROWS = pd.DataFrame(
    {
        "woman": ["b", "a", "b", "c", "a", "b"],
        "birth": [7, 2, 3, 1, 1, 5],
        "entry": [0, 0, 1, 0, 0, 2],
        "time": [2, 1, 3, 4, 3, 5],
        "event": [1, 1, 1, 0, 1, 0],
    }
)
NAMES = {"couple": "woman", "attempt": "birth", "event": "event"}


def by_attempt(rows=ROWS, **options):
    return jf.Study.from_couples(rows, time="time", entry="entry", **NAMES | options)


def cycles():
    long = ROWS.loc[ROWS.index.repeat(ROWS.time - ROWS.entry)]
    long = long.assign(cycle=long.entry + long.groupby(level=0).cumcount() + 1)
    return long.assign(event=long.event * (long.cycle == long.time)).reset_index(drop=True)


def test_every_layout_puts_a_couples_attempts_together_and_in_order():
    days = cycles().merge(pd.DataFrame({"day": [-1, 0], "sex": [0, 1]}), how="cross")
    studies = [
        by_attempt(),
        by_attempt(ROWS.assign(birth=pd.to_datetime(ROWS.birth, unit="D"))),
        jf.Study.from_intervals(ROWS, start="entry", stop="time", **NAMES),
        jf.Study.from_cycles(cycles(), cycle="cycle", **NAMES),
        jf.Study.from_diary(days, cycle="cycle", day="day", daily=["sex"], window=(-1, 0), **NAMES),
    ]
    for study in studies:
        assert (study.n_couples, study.n_attempts, study.n_events) == (3, 6, 4)
        rows = study.to_frame()
        assert rows[rows.attrs["columns"]["time"]].tolist() == [3, 5, 2, 3, 1, 4]
        assert rows["woman"].tolist() == list("bbbaac")
        assert fingerprint(study) == fingerprint(studies[0])
    assert repr(studies[0]).startswith("<Study: 3 couples, 6 attempts, 4 conceptions")
    frame = studies[3].to_frame()
    assert fingerprint(jf.Study.from_couples(frame, **frame.attrs["columns"])) == fingerprint(studies[0])


def test_attempts_that_are_not_linked_are_another_study_unless_each_couple_has_one():
    unlinked = jf.Study.from_couples(ROWS, time="time", entry="entry", event="event")
    assert fingerprint(by_attempt()) != fingerprint(unlinked)
    assert fingerprint(by_attempt(ROWS.assign(woman=range(6)))) == fingerprint(unlinked)
    assert unlinked.n_attempts == unlinked.n_couples == 6


def test_counts_subsets_and_missing_values_act_on_the_right_things():
    counted = by_attempt(ROWS.assign(n=ROWS.woman.map({"a": 2, "b": 1, "c": 5})), counts="n")
    assert (counted.n_couples, counted.n_attempts) == (8, 12)
    assert by_attempt(subset="birth <= 2").n_attempts == 3
    short = held("x", by_attempt(ROWS.assign(x=[1, 2, np.nan, 3, 4, 5]), missing="drop"), {"x": -0.3})
    rest, logits = ROWS.drop(2), -0.3 * np.arange(1, 6)
    failures = rest.time - rest.entry - rest.event
    assert short.loglik == pytest.approx(rest.event @ log_expit(logits) + failures @ log_expit(-logits))
    assert short.n_attempts == 5 and "left out 1 attempt" in told(short)


def test_a_life_table_takes_the_couple_as_the_unit_of_its_variance():
    rows = pd.concat([ROWS.assign(woman=ROWS.woman + str(k)) for k in range(20)], ignore_index=True)
    own = jf.life_table(by_attempt(rows))
    clustered = jf.life_table(jf.Study.from_couples(rows, time="time", entry="entry", event="event", cluster="woman"))
    pd.testing.assert_frame_equal(own.loc[:, :"cumulative"], clustered.loc[:, :"cumulative"])
    widths = [np.log(np.log1p(-table.upper) / np.log1p(-table.lower)) for table in (own, clustered)]
    np.testing.assert_allclose(widths[0] / 1.959964, widths[1] / 2.000995, rtol=1e-6)  # 60 clusters take t on 59 df


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"birth": [7, 2, 7, 1, 1, 5]}, {}, r"same attempt twice in 2 rows \(0, 2\)"),
        ({"birth": [7, 2, None, 1, 1, 5]}, {}, r"missing in 1 row \(2\).*Number the attempts"),
        ({"birth": list("uvwxyz")}, {}, "in no order"),
        ({"n": [1, 1, 2, 1, 1, 1]}, {"counts": "n"}, r"changes within 1 couple \(b\)"),
        ({}, {"attempt": None}, "repeats in 5 rows.*attempt="),
        ({}, {"couple": None}, "needs couple="),
        ({}, {"design": "current_duration"}, "attempt has no meaning"),
    ],
)
def test_bad_attempts_are_refused_with_their_rows(change, options, message):
    with pytest.raises(jf.DataError, match=message):
        by_attempt(ROWS.assign(**change), **options)


def test_cycles_that_need_an_attempt_of_their_own_point_to_it():
    with pytest.raises(jf.DataError, match="attempt="):
        jf.Study.from_cycles(cycles(), couple="woman", cycle="cycle", event="event")
    with pytest.raises(jf.DataError, match="couple a attempt 1.*its own number in 'birth'"):
        jf.Study.from_cycles(cycles().replace({"birth": {2: 1}}), cycle="cycle", **NAMES)


def on_one_clock(couples, pause=0):
    """Three attempts each, with `start` and `stop` counted from the first, and so many cycles between attempts."""
    rows = pd.DataFrame({"id": np.repeat(range(couples), 3), "k": [1, 2, 3] * couples, "y": 1})
    rows["t"] = np.random.default_rng(1).geometric(0.25, len(rows))
    rows["stop"] = rows.groupby("id")["t"].cumsum() + pause * (rows["k"] - 1)
    return rows.assign(start=rows["stop"] - rows["t"]).sample(frac=1, random_state=1)


@pytest.mark.parametrize(("couples", "pause"), [(3, 0), (60, 1), (100, 9)])
def test_attempts_on_a_running_clock_are_refused_in_every_layout(couples, pause):
    rows, roles = on_one_clock(couples, pause), {"couple": "id", "attempt": "k", "event": "y"}
    cycles = rows.loc[rows.index.repeat(rows["t"])]
    cycles = cycles.assign(c=cycles["start"] + cycles.groupby(level=0).cumcount() + 1, day=0, sex=1)
    cycles["y"] = cycles["c"] == cycles["stop"]
    for constructor, frame, columns in [
        (jf.Study.from_couples, rows, {"entry": "start", "time": "stop"}),
        (jf.Study.from_intervals, rows, {"start": "start", "stop": "stop"}),
        (jf.Study.from_cycles, cycles, {"cycle": "c"}),
        (jf.Study.from_diary, cycles, {"cycle": "c", "day": "day", "daily": ["sex"]}),
    ]:
        with pytest.raises(jf.DataError, match=f"all {2 * couples} later attempts.*from its own start"):
            constructor(frame, **roles, **columns)


def test_true_late_entry_is_no_running_clock():
    roles = {"couple": "id", "attempt": "k", "event": "y", "entry": "start", "time": "stop"}
    assert jf.Study.from_couples(on_one_clock(2), **roles).n_attempts == 6  # too few to tell
    # Those who conceived within 6 cycles come back to the clinic once their next attempt has lasted for 12.
    rows = on_one_clock(100).query("k < 3 and t <= 6")
    rows = rows.assign(start=12 * (rows["k"] - 1), stop=12 * (rows["k"] - 1) + rows["t"])
    assert jf.Study.from_couples(rows, **roles).n_cycles == rows["t"].sum()


@pytest.mark.parametrize("dtype", [None, "category"])
def test_iso_dates_held_as_text_put_attempts_in_order(dtype):
    began = pd.Series(["2021-11-02", "2019-03-15 08:30", "2020-01-01"], dtype=dtype)
    rows = pd.DataFrame({"id": 1, "began": began, "t": [3, 1, 2], "y": 1})
    roles = {"couple": "id", "attempt": "began", "time": "t", "event": "y"}
    assert jf.Study.from_couples(rows, **roles).to_frame()["t"].tolist() == [1, 2, 3]
    with pytest.raises(jf.DataError, match=r"does not exist in 1 row \(2\)"):
        jf.Study.from_couples(rows.assign(began=["2021-11-02", "2019-03-15", "2020-02-30"]), **roles)
