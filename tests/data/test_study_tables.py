"""A table of counts gives the same results in any order of its rows."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxfecund as jf

ROLES = {"cycle": "cycle", "at_risk": "at_risk", "events": "events"}


def arm(smoker, couples, events):
    at_risk = couples - np.cumsum([0, *events[:-1]])
    return pd.DataFrame({"smoker": smoker, "cycle": range(1, len(events) + 1), "at_risk": at_risk, "events": events})


TABLE = pd.concat([arm(0, 120, [30, 20, 14, 9, 5, 11, 3]), arm(1, 80, [12, 10, 8, 5, 4, 9, 2])], ignore_index=True)
SHUFFLED = TABLE.sample(frac=1, random_state=3)


@pytest.mark.parametrize("named", [{"arm": "smoker"}, {}])
def test_nobody_enters_a_shuffled_table_late(named):
    model = jf.Heaped(jf.BetaGeometric("smoker"), to=[6])
    studies = [jf.Study.from_table(table, **ROLES, **named) for table in (TABLE, SHUFFLED)]
    functions = [jf.loglik(model, study) for study in studies]
    params = dict.fromkeys(functions[0].names, 0.2)
    assert functions[1](params) == approx(functions[0](params))
    assert [study.n_couples for study in studies] == [200, 200]


def test_an_arm_that_grows_has_late_entrants_in_any_order():
    grown = SHUFFLED.assign(at_risk=lambda table: table["at_risk"] + 5 * (table["cycle"] >= 4) * table["smoker"])
    with pytest.raises(jf.ModelError, match=r"late entry, as in 1 row \(10\)"):
        jf.fit(jf.Heaped(jf.BetaGeometric("smoker"), to=[6]), jf.Study.from_table(grown, **ROLES, arm="smoker"))


def test_a_small_arm_is_thin_in_any_order():
    # Three smokers are at risk in seven cycles, and are three couples however the rows are arranged.
    table = pd.concat([TABLE[:7], arm(1, 3, [0, 0, 1, 0, 0, 0, 1])], ignore_index=True)
    for rows in (table, table[::-1]):
        with pytest.warns(jf.FitWarning, match="rest on fewer than"):
            jf.fit(jf.HazardRegression("smoker", baseline="constant"), jf.Study.from_table(rows, **ROLES, arm="smoker"))


def test_first_cycles_of_weight_0_are_left_out():
    cycles = {"id": [1, 1, 2, 2, 2, 3, 3], "cycle": [1, 2, 1, 2, 3, 1, 2], "y": [0, 1, 0, 0, 1, 0, 0]}
    frame = pd.DataFrame(cycles).assign(w=lambda frame: (frame["cycle"] > 1) * 2.0)
    study = jf.Study.from_cycles(frame, couple="id", cycle="cycle", event="y", weights="w")
    fit = jf.fit(jf.HazardRegression(link="logit", baseline="constant"), study)
    assert fit.params["Intercept"] == approx(0, abs=1e-6)  # two conceptions in the four later cycles
