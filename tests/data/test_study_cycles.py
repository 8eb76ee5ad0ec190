"""Studies with several rows a couple, and tables."""

import numpy as np
import pandas as pd
import pytest

import jaxfecund as jf
from jaxfecund.data.checks import require_cycles


def cycles(rows, columns=(), **options):
    frame = pd.DataFrame(rows, columns=["id", "cycle", "e", *columns])
    return jf.Study.from_cycles(frame, couple="id", cycle="cycle", event="e", **options)


def table(frame, **options):
    return jf.Study.from_table(frame, cycle="cycle", at_risk="n", events="d", **options)


def test_couples_come_in_order_of_first_appearance():
    cohort = cycles([("b", 4, 1, 40), ("a", 1, 0, 10), ("b", 3, 0, 30)], ["x"])._select(["x"])
    assert list(cohort.labels) == ["b", "a"]
    assert (cohort.entry.tolist(), cohort.lower.tolist(), cohort.time.tolist()) == ([2, 0], [3, 1], [4, 1])
    assert cohort.values["x"].tolist() == [30, 40, 10]
    assert cohort.exact is None and cohort.position is None


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([(7, 1, 0, 1), (7, 1, 0, 1)], {}, r"twice in 1 couple \(7\)"),
        ([(7, 1, 1, 1), (7, 2, 0, 1)], {}, r"after a conception in 1 couple \(7\)"),
        ([(7, 1, 1, 1), (7, 2, 1, 1)], {}, "after a conception"),
        ([(7, 1, 0, 1), (7, 3, 0, 1)], {}, "skips cycles.*first cycle 2.*gaps='censor'"),
        ([(7, 0, 0, 1)], {}, "count from 1"),
        ([(7, 1.5, 0, 1)], {}, "whole number"),
        ([(7, 20240105, 0, 1)], {}, "limit of 10,000"),
        ([(None, 1, 0, 1)], {"missing": "drop"}, "'id' is missing"),
        ([(7, None, 0, 1)], {"missing": "drop"}, "'cycle' is missing"),
        ([(7, 2, 0, 1)], {"design": "current_duration"}, "enter after"),
        ([(7, 1, 0, 1), (7, 2, 0, 2)], {"counts": "x"}, "changes within 1 couple"),
        ([(7, 1, 0, 1), (7, 2, 0, 2)], {"cluster": "x"}, "changes within 1 couple"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(jf.DataError, match=message):
        cycles(rows, ["x"], **options)


def test_gaps():
    rows = [(1, 1, 0, 5), (1, 4, 1, 6), (2, 1, 1, 7)]
    assert cycles(rows, ["x"], gaps="censor")._base.event.tolist() == [False, True]
    assert cycles(rows, ["x"], censor_at=1)._base.at_risk is None
    cohort = cycles(rows, ["x"], gaps="not_at_risk")._select(["x"])
    assert (cohort.start.tolist(), cohort.stop.tolist()) == ([0, 1, 3, 0], [1, 3, 4, 1])
    assert (cohort.at_risk.tolist(), cohort.values["x"].tolist()) == ([True, False, True, True], [5, 5, 6, 7])
    assert "2 cycles with no row" in cohort.notes[0]


def test_cycles_not_at_risk_need_no_covariates():
    rows = [(1, 1, 0, 0, None), (1, 2, 0, 1, "a"), (1, 3, 0, 0, "away"), (2, 1, 0, 0, None), (3, 1, 1, 1, "b")]
    assert cycles(rows, ["r", "x"], at_risk="r")._select(["x"]).values["x"].tolist() == list("aaaab")


def test_intervals_end_with_the_cycle_of_conception():
    frame = pd.DataFrame({"id": [1, 1, 2], "a": [3, 1, 0], "b": [8, 3, 2.5], "e": [1, 0, 0]})
    roles = {"couple": "id", "start": "a", "stop": "b", "event": "e"}
    cohort = jf.Study.from_intervals(frame, **roles)._base
    assert (cohort.entry[0], cohort.lower[0], cohort.time[0]) == (1, 7, 8)
    with pytest.raises(jf.DataError, match=r"whole number in 1 couple \(2\)"):
        require_cycles(cohort)
    censored = jf.Study.from_intervals(frame, **roles, censor_at=5)._base
    assert (censored.stop.tolist(), censored.event.any()) == ([3, 5, 2.5], False)
    with pytest.raises(jf.DataError, match="twice"):
        jf.Study.from_intervals(frame.assign(a=[2, 1, 0]), **roles)


@pytest.mark.parametrize("seed", range(25))
def test_any_order_subset_gap_and_missing_value_agree_with_a_walk_through_each_couple(seed):
    rng = np.random.default_rng(seed)
    rows = []
    for couple in rng.permutation(30):
        entry, length, conceives = rng.integers(3), rng.integers(1, 7), rng.random() < 0.6
        rows += [(couple, entry + j + 1, conceives and j == length - 1) for j in range(length)]
    frame = pd.DataFrame(rows, columns=["id", "cycle", "e"])
    for name in "xw":
        frame[name] = np.where(rng.random(len(frame)) < 0.07, np.nan, rng.random(len(frame)))
    frame["s"] = rng.random(len(frame)) < 0.9
    if seed % 2:
        frame = frame.sample(frac=1, random_state=seed).astype({"id": str})
    options = {"subset": "s", "weights": "w", "gaps": "censor", "censor_at": 5, "missing": "drop"}
    cohort = jf.Study.from_cycles(frame, couple="id", cycle="cycle", event="e", **options)._select(["x"])

    expected, positions = [], []
    for position, (_, own) in enumerate(frame.groupby("id", sort=False)):
        kept = []
        for row in own[own.s].sort_values("cycle").itertuples():
            if row.cycle > 5 or np.isnan(row.x + row.w) or (kept and row.cycle != kept[-1].cycle + 1):
                break
            kept.append(row)
        if kept:
            expected.append(kept)
            positions.append(position)
    assert cohort.position.tolist() == cohort.survey.unit.tolist() == positions
    assert cohort.entry.tolist() == [kept[0].cycle - 1 for kept in expected]
    assert cohort.time.tolist() == [kept[-1].cycle for kept in expected]
    assert cohort.event.tolist() == [kept[-1].e for kept in expected]
    assert cohort.lower.tolist() == (cohort.time - cohort.event).tolist()
    assert cohort.lengths.tolist() == [len(kept) for kept in expected]
    assert cohort.values["x"].tolist() == [row.x for kept in expected for row in kept]
    mean = np.mean([kept[0].w for kept in expected])
    assert cohort.weights == pytest.approx([row.w / mean for kept in expected for row in kept])


ARMS = pd.DataFrame(
    {
        "arm": list("baaba"),
        "cycle": [2, 1, 3, 1, 2],
        "n": [8, 10, 7.5, 9, 6],
        "d": [1, 4, 0, 1, 2],
        "x": [1, 0, 0, 1, 1],
    }
)


def test_a_tables_row_is_two_couples_with_their_arms_history():
    study = table(ARMS, arm="arm")
    cohort = study._select(["x"])
    assert (study.n_couples, study.n_events, study._size) == (19, 8, 5)
    assert cohort.counts.tolist() == [1, 7, 4, 6, 0, 7.5, 1, 8, 2, 4]
    assert cohort.lengths.tolist() == [1, 1, 1, 1, 3, 3, 1, 1, 2, 2]
    assert (cohort.start[0], cohort.entry[0], cohort.stop[0]) == (0, 1, 2)
    assert cohort.values["x"][4:7].tolist() == [0, 1, 0]


def test_a_tables_rows_outside_the_subset_are_still_history():
    cohort = table(ARMS.assign(s=ARMS.cycle == 3), arm="arm", subset="s")._select(["x"])
    assert (cohort.position.tolist(), cohort.values["x"].tolist()) == ([2, 2], [0, 1, 0] * 2)


def test_a_table_without_arms():
    assert table(ARMS)._base.roles["histories"] == "unknown"
    assert table(ARMS).n_couples == 19
    ivf = jf.Study.from_table(jf.datasets.ivf(), cycle="cycle", at_risk="at_risk", events="live_births")
    assert ivf.n_couples == 133_379
    assert not {"arm", "histories"} & set(ivf._base.roles)


def test_a_missing_covariate_ends_an_arm():
    cohort = table(ARMS.assign(x=[1, 0, 0, 1, None]), arm="arm", missing="drop")._select(["x"])
    assert cohort.position[::2].tolist() == [0, 1, 3]
    assert "left out 2 rows" in cohort.notes[0]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"d": 9}, {}, "exceeds"),
        ({"cycle": 1}, {}, "repeats a cycle"),
        ({"cycle": [2, 1, 4, 1, 2]}, {}, "skips a cycle"),
        ({"n": None}, {}, "missing"),
        ({}, {"weights": "n"}, "no meaning for a table"),
        ({}, {"design": "pregnancy_only"}, "no meaning for a table"),
    ],
)
def test_table_refusals(changes, options, message):
    with pytest.raises(jf.DataError, match=message):
        table(ARMS.assign(**changes), arm="arm", **options)._select(["x"])
