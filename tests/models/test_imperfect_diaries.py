"""Diaries with a misdated ovulation, unlogged days and unreported acts."""

from pathlib import Path

import diary_oracle
import kept_diary
import numpy as np
import pandas as pd
import pytest
from kept_diary import COLUMNS, ERROR, TRUTH
from pytest import approx
from scipy.stats import norm

import jaxfecund as jf

pytestmark = pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")

ALL = {"days": "sex", "ovulation_error": ERROR, "unlogged": kept_diary.SEX, "unreported": True}
DAYS = {"sex[-2]": -1.5, "sex[-1]": -0.6, "sex[0]": -1.1}
SAVED = Path(__file__).parents[1] / "output" / "saved_3" / "imperfect_diary.json"


def study(frame, window=(-5, 0), daily=("sex", "mucus"), **options):
    return jf.Study.from_diary(frame, **COLUMNS, daily=daily, window=window, **options)


def at(model, data, params):
    return jf.loglik(model, data)(params)


@pytest.fixture(scope="module")
def few():
    """A dozen couples, of whom a third enter after two cycles."""
    rng = np.random.default_rng(5)
    frame = kept_diary.diary(rng, 12, error={-2: 0.5, 2: 0.5}, gaps=0.2, undated=0.1).query("cycle <= 4")
    frame = frame.assign(cycle=frame["cycle"] + 2 * (frame["couple"] % 3 == 0), guess=rng.random(len(frame)))
    return frame.assign(own=frame.groupby("couple")["sex"].transform("mean").fillna(frame["sex"].mean()))


@pytest.fixture(scope="module")
def many():
    return kept_diary.diary(np.random.default_rng(1), 1500, variance=0)


@pytest.fixture(scope="module")
def fit(many):
    return jf.fit(jf.DaySpecific("age", **ALL, smooth=0.5), study(many))


@pytest.mark.parametrize(("variance", "failed", "chance"), [(0, 0, 0.22713767), (1, 0, 0.1985119), (1, 1, 0.13647908)])
def test_a_cycle_worked_by_hand(variance, failed, chance):
    days = pd.DataFrame({"couple": 1, "day": [-2, -1, 0, 1], "sex": [0, 1, None, 0]})
    frame = pd.concat([days.assign(cycle=k + 1, pregnant=k == failed) for k in range(failed + 1)])
    model = jf.DaySpecific(days="sex", frailty=True, unlogged=0.3, ovulation_error={-1: 0.25, 0: 0.5, 1: 0.25})
    params = {"sex[-1]": np.log(0.2), "sex[0]": np.log(0.4), "variance": variance}
    assert np.exp(at(model, study(frame, (-1, 0), ["sex"]), params)) == approx(chance, abs=1e-8)


def test_everything_at_once_with_late_entry_is_the_oracles(few):
    options = {"ovulation_error": 0.6, "unlogged": True, "unreported": True, "frailty": True, "sterile": True}
    params = DAYS | {"age": -0.3, "mucus": 0.5, "unreported": 0.1, "variance": 0.8, "sterile": 0.1}
    rounded = np.diff(norm.cdf(np.arange(-2.5, 3), scale=0.6))
    expected = diary_oracle.loglik(few, params, (-2, 0), dict(enumerate(rounded / rounded.sum(), -2)), "own")
    model = jf.DaySpecific("age + mucus", days="sex", **options)
    assert at(model, study(few.sample(frac=1, random_state=1), (-2, 0)), params) == approx(expected, abs=1e-6)


def test_the_best_day_with_a_viability_and_a_guess_for_each_day_is_the_oracles(few):
    error, params = {0: 0.7, 2: 0.3}, DAYS | {"mucus": 0.7, "viability": 0.6, "unreported": 0.2}
    options = {"ovulation_error": error, "unlogged": "guess", "viability": True, "combine": "best_day"}
    model = jf.DaySpecific("mucus", days="sex", unreported=True, **options)
    loglik = at(model, study(few, (-2, 0), ["sex", "mucus", "guess"]), params)
    assert loglik == approx(diary_oracle.loglik(few, params, (-2, 0), error, "guess", best_day=True), abs=1e-9)


def test_repeated_attempts_are_the_oracles(few):
    frame = few.assign(attempt=few["couple"] % 4, couple=few["couple"] // 4, guess=kept_diary.SEX)
    params = DAYS | {"unreported": 0.1, "variance": 0.8}
    loglik = at(jf.DaySpecific(**ALL, frailty=True), study(frame, (-2, 0), attempt="attempt"), params)
    assert loglik == approx(diary_oracle.loglik(frame, params, (-2, 0), ERROR, "guess"), abs=1e-6)


def test_a_cycle_with_no_ovulation_has_every_day_unknown():
    frame = pd.DataFrame({"couple": 1, "cycle": 1, "day": [12, 13, 14], "sex": [1, 0, 0], "pregnant": 0})
    frame = pd.concat([frame.assign(peak=14), frame.assign(cycle=2, peak=np.nan)])
    rates, model = np.exp(list(DAYS.values())), jf.DaySpecific(days="sex", unlogged=True)
    expected = -rates[0] + np.log(2 / 3 + np.exp(-rates) / 3).sum()
    assert at(model, study(frame, (-2, 0), ["sex"], ovulation="peak"), DAYS) == approx(expected)


@pytest.mark.slow
def test_a_large_study_gives_the_truth():
    fit = jf.fit(jf.DaySpecific("age", **ALL), study(kept_diary.diary(np.random.default_rng(1), 20_000, variance=0)))
    assert fit.status == "converged" and ((fit.params - pd.Series(TRUTH)) / fit.se).abs().max() < 3


def test_predictions_are_for_true_days(fit):
    rates = np.exp(fit.params[:6].to_numpy())
    assert fit.predict_days({"age": 0})["estimate"].to_numpy() == approx(-np.expm1(-rates))
    twice = fit.predict({"age": 0, "sex": [[0, 0, 0, 1, 0, 1]]}, 2)["estimate"]
    assert twice[0] == approx(-np.expm1(-2 * (rates[3] + rates[5])))


def test_smoothing_is_a_prior_on_second_differences(fit, many):
    plain = jf.loglik(jf.DaySpecific("age", **ALL), study(many))

    def penalised(params):
        return plain(params) - (np.diff(params[:6], 2) ** 2).sum() / (2 * 0.5**2)

    step = 1e-3 * (fit.params.index == "sex[-1]")
    assert (penalised(fit.params + step) - penalised(fit.params - step)) / 2e-3 == approx(0, abs=1e-3)


def test_simulation_draws_given_the_diary_as_kept():
    days = pd.DataFrame({"cycle": 1, "day": [-2, -1, 0, 1], "sex": [0, 1, None, 0]})
    model = jf.DaySpecific(days="sex", unlogged=0.3, ovulation_error={-1: 0.25, 0: 0.5, 1: 0.25})
    params = {"sex[-1]": np.log(0.2), "sex[0]": np.log(0.4)}
    drawn = jf.simulate(model, params, days.assign(couple=1), couples=40_000, seed=1)
    assert drawn["event"].mean() == approx(0.22713767, abs=0.007) and drawn["sex"].isna().mean() == 0.25


def test_a_saved_fit_keeps_the_imperfections(fit, many, tmp_path):
    fit.save(tmp_path / "fit.json")
    for loaded in (jf.load(tmp_path / "fit.json", study(many)), jf.load(SAVED)):
        assert loaded.model == fit.model
        assert loaded.predict_days({"age": 1}).to_numpy() == approx(fit.predict_days({"age": 1}).to_numpy(), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "'sex' is missing in .* DaySpecific with unlogged=True"),
        ({"unlogged": 0}, "no intercourse in the window.*unreported=True.*ovulation_error=1"),
        ({"ovulation_error": 1}, "days from -8 to 3.*unlogged=True"),
        ({"unlogged": "age"}, "'age' is outside 0 to 1"),
    ],
)
def test_a_refused_diary_names_the_option_that_takes_it(many, options, message):
    with pytest.raises(jf.DataError, match=message):
        jf.fit(jf.DaySpecific(days="sex", **options), study(many))


def test_an_own_share_of_0_is_refused_with_an_option_that_is_not_yet_taken():
    frame = pd.DataFrame({"couple": [1, 1, 2], "cycle": [1, 2, 1], "event": [0, 1, 1], "sex": [0, np.nan, 1]})
    cycles = jf.Study.from_cycles(frame, couple="couple", cycle="cycle", event="event")
    with pytest.raises(jf.DataError, match="couple that logged no act. Give unlogged a number") as refusal:
        jf.fit(jf.DaySpecific(days=["sex"], unlogged=True, unreported=True), cycles)
    assert "unreported=True" not in str(refusal.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ovulation_error": {0: 0.5, 1: 0.4}}, "add up to 1"),
        ({"ovulation_error": {0: 0.5, 8: 0.5}}, "limit is 7"),
        ({"ovulation_error": {0.5: 1}}, "whole number"),
        ({"ovulation_error": 3}, "from 0 to 2.5 days"),
        ({"ovulation_error": 1, "days": ["a", "b"]}, "either side of the window"),
        ({"unlogged": 30}, "from 0 to 1"),
        ({"unreported": 0.2}, "unreported"),
        ({"smooth": 0}, "above 0"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(jf.ModelError, match=message):
        jf.DaySpecific(**{"days": "sex"} | options)
