"""The Pearl index of a study."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxfecund as jf

FRAME = pd.DataFrame({"t": [2, 4, 6, 8], "e": [1, 0, 1, 0], "x": list("abab"), "w": 7.0})


def index(frame=FRAME, by=None, unit="month", **options):
    return jf.pearl.index(jf.Study.from_couples(frame, time="t", event="e", **options), unit=unit, by=by)


def test_the_poisson_interval():
    rate = index({"t": [5, 10], "e": [1, 0], "n": [31, 2630]}, unit="cycle", counts="n")
    assert (rate.events, rate.exposure) == (31, 26_455)
    assert (rate.estimate, rate.lower, rate.upper) == approx((1.5233, 1.0350, 2.1623), abs=5e-5)
    assert rate.life_table.cumulative.iloc[-1] == approx(31 / 2661)
    none = index({"t": [13] * 100, "e": 0}, unit="cycle")
    assert (none.estimate, none.lower, none.upper) == approx((0, 0, 3.6889), abs=5e-5)
    assert np.isnan(none.robust_upper)


def test_the_interval_of_a_ratio_replaces_it_under_weights():
    # At the rate 0.1 the residuals are 0.8, -0.4, 0.4 and -0.8, so the log has the variance 4/3 * 1.6 / 2^2.
    expected = 120 * np.exp(np.array([-1, 1]) * 1.959963985 * np.sqrt(1.6 / 3))
    plain, weighted = index(), index(weights="w")
    assert (plain.robust_lower, plain.robust_upper) == approx(expected)
    assert (weighted.lower, weighted.upper) == approx(expected)


def test_groups():
    table = index(by="x")
    assert (table.x.tolist(), table.estimate.tolist(), table.cumulative.tolist()) == (["a", "b"], [300, 0], [1, 0])


def test_a_conception_counts_in_a_cycle_not_at_risk():
    frame = {"id": [1, 1, 2, 2, 2], "c": [1, 2, 1, 2, 3], "e": [0, 1, 0, 0, 0], "r": [1, 0, 1, 1, 0]}
    rate = jf.pearl.index(jf.Study.from_cycles(frame, couple="id", cycle="c", event="e", at_risk="r"), unit="cycle")
    assert (rate.events, rate.exposure, rate.life_table.hazard.tolist()) == (1, 3, [0, 0.5])


def test_fractional_times_and_tables():
    years = index(FRAME.assign(t=FRAME.t / 12), unit="year")
    assert (years.estimate, years.life_table) == (approx(120), None)
    table = jf.Study.from_table({"c": [1, 2], "n": [60, 40], "d": [3, 1]}, cycle="c", at_risk="n", events="d")
    assert jf.pearl.index(table, unit="cycle").estimate == approx(52)


def test_refusals():
    with pytest.raises(jf.ModelError, match="pregnancy_only"):
        index(design="pregnancy_only")
    with pytest.raises(jf.DataError, match="exposure is not known"):
        index(FRAME.assign(low=0), time_lower="low")
