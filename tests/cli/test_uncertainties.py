"""The flags that choose how intervals are found. With one hazard a group, the answers can be worked by hand."""

import numpy as np
import pandas as pd
import pytest
from cli.commands import SMOKING, as_json
from pytest import approx

CONSTANT = "--model hazard-regression --link logit --baseline constant"
# Non-smokers conceived in 474 of 1,429 cycles, and smokers in 93 of 415.
HAZARDS = [474 / 1429, 93 / 415]


def test_a_bootstrap_gives_contrasts_and_averages():
    asked = "--at smoker=1 --contrast smoker=0 --standardize smoker=0,1 --cycles 1"
    found = as_json(f"fit {SMOKING} {CONSTANT} --formula smoker {asked} --bootstrap 200 --seed 1")
    (ratio,), averages = found["bootstrap_contrast"], found["bootstrap_standardize"]
    assert ratio["estimate"] == approx((93 / 322) / (474 / 955), abs=1e-6)
    assert ratio["lower"] < ratio["estimate"] < ratio["upper"] < 1 and ratio != found["contrast"][0]
    assert [row["estimate"] for row in averages] == approx(HAZARDS, abs=1e-6)
    assert all(row["lower"] < row["estimate"] < row["upper"] for row in averages)


@pytest.mark.slow
def test_a_bootstrap_gives_the_chances_by_day():
    # Each couple has one cycle with one act, so a day's chance is the share who conceived.
    acts = {"early": [1, 1, 0, 0], "late": [0, 0, 1, 1]}
    pd.DataFrame(acts | {"t": 1, "y": [1, 0, 1, 0], "n": [20, 80, 40, 60]}).to_csv("acts.csv", index=False)
    model = "--model day-specific --days early,late --no-frailty"
    found = as_json(f"fit acts.csv --time t --event y --counts n {model} --predict-days --bootstrap 200 --seed 1")
    days = found["bootstrap_predict_days"]
    assert [row["estimate"] for row in days] == approx([0.2, 0.4], abs=1e-6)
    assert [row["upper"] - row["lower"] for row in days] == approx([3.92 * 0.04, 3.92 * 0.049], rel=0.25)


def test_the_jackknife_leaves_out_one_clinic_at_a_time():
    conceived, failed = np.array([10, 14, 22, 9, 17, 12]), np.array([40, 31, 45, 50, 28, 39])
    clinics = {"clinic": np.tile(np.arange(6), 2), "t": 1, "y": np.repeat([1, 0], 6), "n": [*conceived, *failed]}
    pd.DataFrame(clinics).to_csv("clinics.csv", index=False)
    found = as_json(f"fit clinics.csv --time t --event y --counts n --cluster clinic {CONSTANT} --covariance jackknife")
    without = np.log((conceived.sum() - conceived) / (failed.sum() - failed))
    assert found["se"]["Intercept"] == approx(np.sqrt(5 * without.var()), rel=1e-3)


@pytest.mark.parametrize(("flag", "rate"), [("--exact", 567 / 1844), ("--no-exact", -np.log(1 - 567 / 1844))])
def test_times_are_exact_or_count_cycles(flag, rate):
    found = as_json(f"fit {SMOKING} --model gamma-exponential --fixed variance=0 {flag}")
    assert found["params"]["Intercept"] == approx(np.log(rate), abs=1e-6)


def test_a_life_table_is_pooled_over_imputations():
    copies = {"m": [1, 1, 2, 2], "t": 1, "y": [1, 0, 1, 0], "n": [20, 80, 30, 70]}
    pd.DataFrame(copies).to_csv("stack.csv", index=False)
    (row,) = as_json("life-table stack.csv --time t --event y --counts n --imputation m")["life_table"]
    assert (row["at_risk"], row["events"]) == (100, 25)
    assert row["cumulative"] == approx(1 - np.exp(-np.sqrt(np.log(0.8) * np.log(0.7))))  # the mean on the log-log scale
