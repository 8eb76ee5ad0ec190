"""A study as a frame again, its cycles at risk, and subsets written as conditions."""

import numpy as np
import pandas as pd
import pytest
from data.probes import fingerprint

import jaxfecund as jf

COUPLES = pd.DataFrame(
    {
        "ttp": [3, 1, 9, 5, 4],
        "pregnant": [1, 1, 1, 0, 0],
        "entry": [0, 0, 2, 3, 1],
        "age": [30, 41, 28, 35, np.nan],
        "race": ["a", "b", "a", "c", "b"],
        "n": [1, 2, 1, 3, 1],
        "why": ["", "", "", "moved", ""],
    }
)
CYCLES = pd.DataFrame(
    {
        "id": ["b", "a", "a", "a", "b"],
        "cycle": [5, 2, 1, 3, 3],
        "pregnant": [0, 0, 0, 1, 0],
        "tried": [1, 1, 0, 1, 1],
        "coffee": [9, 2, np.nan, 3, 7],
    }
)


def couples(frame=COUPLES, **options):
    return jf.Study.from_couples(frame, time="ttp", event="pregnant", entry="entry", **options)


def cycles(**options):
    return jf.Study.from_cycles(
        CYCLES, couple="id", cycle="cycle", event="pregnant", at_risk="tried", gaps="not_at_risk", **options
    )


def test_by_couple_the_outcome_is_as_analysed():
    frame = couples(censor_at=4, subset="race != 'b'").to_frame()
    assert list(frame) == list(COUPLES) and list(frame.index) == [0, 2, 3]
    assert frame[["entry", "ttp", "pregnant"]].to_numpy().tolist() == [[0, 3, 1], [2, 4, 0], [3, 4, 0]]


def test_couples_become_cycles():
    study = couples(counts="n", competing="why")
    frame = study.to_frame(by="cycle")
    assert frame["couple"].tolist() == [1] * 3 + [2] + [3] * 7 + [4] * 2 + [5] * 3
    assert frame["cycle"].tolist() == [1, 2, 3, 1, 3, 4, 5, 6, 7, 8, 9, 4, 5, 2, 3, 4]
    assert np.flatnonzero(frame["pregnant"]).tolist() == [2, 3, 10]
    assert np.flatnonzero(frame["why"] == "moved").tolist() == [12]
    assert "ttp" not in frame
    assert study.n_cycles == frame["n"].sum() == 3 + 2 * 1 + 7 + 3 * 2 + 3


def test_cycles_become_couples_with_the_covariates_of_their_first_at_risk():
    study = cycles()
    frame = study.to_frame(by="couple").set_index("id")
    assert frame.loc["a"].to_dict() == {"pregnant": 1, "coffee": 2, "entry": 0, "time": 3, "cycles_at_risk": 2}
    assert frame.loc["b"].to_dict() == {"pregnant": 0, "coffee": 7, "entry": 2, "time": 5, "cycles_at_risk": 2}
    assert study.n_cycles == 4
    assert study.to_frame(by="cycle")["tried"].tolist() == [1, 0, 1, 0, 1, 1]


@pytest.mark.parametrize("by", ["couple", "cycle"])
@pytest.mark.parametrize("make", [lambda: couples(counts="n", censor_at=6, cluster="race"), cycles])
def test_the_frame_gives_the_study_back(make, by):
    frame = make().to_frame(by)
    again = getattr(jf.Study, f"from_{by}s")(frame, **frame.attrs["columns"])
    assert fingerprint(again) == fingerprint(make())


def test_no_column_is_written_over():
    frame = couples(COUPLES.assign(cycle=28, couple="x")).to_frame("cycle")
    assert set(frame["cycle"]) == {28} and set(frame["couple"]) == {"x"}
    assert frame.attrs["columns"] == {"couple": "study_couple", "cycle": "study_cycle", "event": "pregnant"}


def test_intervals_diaries_and_tables():
    runs = pd.DataFrame({"id": 1, "from": [1, 3], "to": [3, 4], "y": [0, 1], "x": [5, 6]})
    frame = jf.Study.from_intervals(runs, couple="id", start="from", stop="to", event="y").to_frame("cycle")
    assert frame.to_dict("list") == {"id": [1, 1, 1], "y": [0, 0, 1], "x": [5, 5, 6], "cycle": [2, 3, 4]}

    days = pd.DataFrame({"id": [1, 1, 2, 2], "c": 1, "day": [-1, 0] * 2, "sex": [1, 0, 0, 1], "y": [0, 1, 0, 0]})
    days["age"] = [np.nan, 30, 40, np.nan]
    names = {"couple": "id", "cycle": "c", "day": "day", "event": "y", "daily": ["sex"], "window": (-1, 0)}
    frame = jf.Study.from_diary(days, **names, subset="age < 35").to_frame("cycle")
    assert frame.to_dict("records") == [{"id": 1, "c": 1, "sex[-1]": 1, "sex[0]": 0, "y": 1, "age": 30}]

    data = jf.datasets.insemination()
    table = jf.Study.from_table(data, cycle="cycle", at_risk="at_risk", events="pregnancies", arm="arm", censor_at=2)
    assert table.n_cycles == table.to_frame("cycle")["at_risk"].sum() == data.query("cycle <= 2")["at_risk"].sum()
    with pytest.raises(jf.ModelError, match="no couples"):
        table.to_frame()


def test_grouped_times_have_no_rows_by_cycle():
    study = couples(COUPLES.assign(after=[1, None, None, None, None]), time_lower="after")
    assert study.to_frame()["after"].fillna(-1).tolist() == [1, -1, -1, -1, -1]
    with pytest.raises(jf.ModelError, match="grouped"):
        study.to_frame("cycle")


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("entry <= 2", [0, 1, 2, 4]),
        ("Entry > 0 & race in ['a', 'c']", [2, 3]),
        ("race != 'b' and not age >= 35", [0, 2]),  # the missing age cannot matter
        ("race == 'b' | age < 29", [1, 2, 4]),
        ("0 < entry < 3", [2, 4]),
    ],
)
def test_a_condition_chooses_rows(condition, rows):
    assert list(couples(subset=condition).to_frame().index) == rows


def test_a_columns_name_wins():
    assert couples(COUPLES.assign(**{"ttp > 2": [1, 0, 0, 0, 0]}), subset="ttp > 2").n_couples == 1


def test_an_unknown_condition_is_a_missing_value():
    with pytest.raises(jf.DataError, match=r"'age < 35' is missing in 1 row \(4\)"):
        couples(subset="age < 35")
    assert couples(subset="not age < 35", missing="drop").n_couples == 2


def test_a_condition_may_name_one_of_many_identifiers():
    frame = pd.DataFrame({"ttp": 1, "pregnant": 1, "entry": 0, "id": [f"A{k}" for k in range(900)]})
    assert couples(frame, subset="id not in ['A7', 'A800']").n_couples == 898


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("ttp <= 6", "'ttp' is part of the outcome"),
        ("entry == 0 or Pregnant == 1", "'pregnant' is part of the outcome"),
        ("why == 'moved'", "'why' is part of the outcome"),
        ("entyr < 2", "Did you mean 'entry'"),
        ("entry = 2", "equality is =="),
        ("race == 'z'", "does not occur"),
        ("log(n + 1)", "not true or false"),
        ("open('x') > 0", "not a function"),
    ],
)
def test_conditions_that_are_refused(condition, message):
    with pytest.raises(jf.DataError, match=message):
        couples(subset=condition, competing="why")


def test_by_cycle_the_cycle_is_no_outcome():
    assert cycles(subset="cycle <= 3").n_cycles == 3
