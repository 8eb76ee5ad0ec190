import pandas as pd
import pytest
from data.probes import fingerprint

import jaxfecund as jf

COUPLES = pd.DataFrame({"time": [1, 3, 3, 4], "event": [1, 1, 0, 1], "entry": [0, 1, 0, 0], "n": [0.1, 2.7, 1, 3]})


def of(frame=COUPLES, **options):
    options = {"time": "time", "event": "event", "entry": "entry", "counts": "n"} | options
    return fingerprint(jf.Study.from_couples(frame, **options))


def test_order_and_layout_change_nothing():
    rows = [
        (i, cycle, couple.event * (cycle == couple.time), couple.n)
        for i, couple in enumerate(COUPLES.itertuples())
        for cycle in range(couple.entry + 1, couple.time + 1)
    ]
    cycles = pd.DataFrame(rows, columns=["couple", "cycle", "event", "n"])
    table = cycles.assign(events=cycles.event * cycles.n).groupby("cycle", as_index=False).sum()
    studies = (
        jf.Study.from_cycles(cycles, couple="couple", cycle="cycle", event="event", counts="n"),
        jf.Study.from_table(table, cycle="cycle", at_risk="n", events="events"),
    )
    assert {of(COUPLES[::-1]), *map(fingerprint, studies)} == {of()}


@pytest.mark.parametrize(
    "change",
    [{"time": [1, 3, 2, 4]}, {"event": [1, 1, 1, 1]}, {"entry": 0}, {"n": COUPLES.n * 10}, {"n": [0.1, 2.7, 1, 4]}],
)
def test_other_outcomes_change_it(change):
    assert of(COUPLES.assign(**change)) != of()


def test_weights_groups_and_designs_change_it():
    frame = COUPLES.assign(w=[1, 2, 1, 1], v=[2, 1, 1, 1], lower=[0, 1, 0, 2], twice=[2, 4, 2, 2])
    variants = [{}, {"weights": "w"}, {"weights": "v"}, {"cluster": "w"}, {"time_lower": "lower"}]
    variants += [{"design": "pregnancy_only"}, {"design": "pregnancy_only", "truncate_at": 12}]
    assert len({of(frame, **options) for options in variants}) == len(variants)
    assert of(frame, weights="twice") == of(frame, weights="w")
