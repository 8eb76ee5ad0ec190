import dataclasses
import math

import numpy as np
import pytest

from jaxfecund import DataError, ModelError, pearl


@pytest.mark.parametrize(
    ("events", "cycles", "expected"), [(31, 26_455, (1.5233, 1.0350, 2.1623)), (0, 1300, (0, 0, 3.6889))]
)
def test_reference_figures(events, cycles, expected):
    rate = pearl.from_counts(events, cycles, unit="cycle")
    assert (rate.estimate, rate.lower, rate.upper) == pytest.approx(expected, abs=5e-5)
    assert (rate.events, rate.exposure, rate.unit, rate.level) == (events, cycles, "cycle", 0.95)


@pytest.mark.parametrize(("unit", "exposure"), [("cycle", 2600), ("month", 2400), ("day", 73_050), ("year", 200)])
def test_six_pregnancies_in_200_years_are_three_per_100(unit, exposure):
    assert pearl.from_counts(6, exposure, unit=unit).estimate == pytest.approx(3)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.999])
@pytest.mark.parametrize("events", [1, 7, 40])
def test_each_limit_leaves_half_the_rest_in_its_poisson_tail(events, level):
    def at_most(count, mean):
        return sum(math.exp(-mean) * mean**k / math.factorial(k) for k in range(count + 1))

    rate = pearl.from_counts(events, 100, unit="year", level=level)
    assert 1 - at_most(events - 1, rate.lower) == pytest.approx((1 - level) / 2)
    assert at_most(events, rate.upper) == pytest.approx((1 - level) / 2)


def test_numpy_numbers_and_whole_floats_are_counts():
    assert pearl.from_counts(3.0, np.int32(900), unit="month") == pearl.from_counts(np.uint8(3), 900, unit="month")


def test_more_than_one_pregnancy_a_year_is_possible():
    assert pearl.from_counts(30, 12.5, unit="year").estimate == pytest.approx(240)


def test_the_record_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        pearl.from_counts(1, 100, unit="cycle").estimate = 0


@pytest.mark.parametrize("events", [-1, 2.5, math.nan, math.inf, "3", None, True, [1, 2]])
def test_impossible_events_are_refused(events):
    with pytest.raises(DataError, match="events"):
        pearl.from_counts(events, 100, unit="cycle")


@pytest.mark.parametrize("exposure", [0, -5, math.nan, math.inf, "100", [100, 200]])
def test_impossible_exposure_is_refused(exposure):
    with pytest.raises(DataError, match="exposure"):
        pearl.from_counts(0, exposure, unit="cycle")


def test_swapped_arguments_are_refused():
    with pytest.raises(DataError, match="pregnancies first"):
        pearl.from_counts(26_455, 31, unit="cycle")


@pytest.mark.parametrize("level", [0, 1, 95, math.nan, "0.95"])
def test_impossible_level_is_refused(level):
    with pytest.raises(ModelError, match="level"):
        pearl.from_counts(1, 100, unit="cycle", level=level)


def test_unknown_unit_lists_the_known():
    with pytest.raises(ModelError, match="'cycle', 'month', 'day', 'year'"):
        pearl.from_counts(1, 100, unit="week")
