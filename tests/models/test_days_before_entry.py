"""Intercourse before entry, and a window for each of a diary's variables."""

import json
from pathlib import Path

import diary_oracle
import kept_diary
import numpy as np
import oracles
import pandas as pd
import pytest
from kept_diary import COLUMNS
from pytest import approx

import jaxfecund as jf

RELEASED = Path(__file__).parent / "late_entry.1.json"  # release 0.1.0's DaySpecific(frailty=True) of `late(1000)`
SEX, MUCUS = ["sex[-1]", "sex[0]"], ["mucus[-4]", "mucus[-3]", "mucus[-2]"]
WINDOWS = {"sex": (-1, 0), "mucus": (-4, -2)}


def late(couples):
    frame = kept_diary.clean(np.random.default_rng(2), couples).query("cycle > 3")
    return jf.Study.from_diary(frame, **COLUMNS, daily=["sex"])


@pytest.mark.slow
def test_the_variance_is_not_understated_when_all_enter_after_three_cycles():
    fit = jf.fit(jf.DaySpecific("age", days="sex", frailty=True), late(15_000))
    assert fit.se["variance"] < 0.07
    assert ((fit.params - pd.Series(kept_diary.TRUTH)) / fit.se).abs().max() < 2.5
    assert "the study's share of days with intercourse" in fit.summary()


def test_a_fit_saved_under_the_old_assumption_stays_as_it_was(tmp_path):
    couple = {"sex": [[0, 1, 0, 1, 0, 0]]}
    alone = jf.load(RELEASED)
    alone.save(tmp_path / "again.json")
    with pytest.warns(jf.FitWarning, match="repeat the intercourse of their first"):
        joined = jf.load(tmp_path / "again.json", late(1000))
    assert joined.params.equals(alone.params) and joined.predict(couple).equals(alone.predict(couple))
    assert joined.refit(np.ones((1, int(joined.n_couples)))).params.iloc[0].to_numpy() == approx(alone.params, abs=1e-3)


@pytest.mark.slow
def test_the_old_assumption_does_not_pass_for_the_new():
    old, study = jf.load(RELEASED), late(1000)
    with pytest.raises(jf.ModelError, match="only one averages over intercourse before entry"):
        jf.lr_test(old, jf.fit(jf.DaySpecific("age", days="sex", frailty=True), study))
    with pytest.warns(jf.FitWarning, match="repeat the intercourse of their first"):
        old.validate(study, cycles=4, groups=1)


def test_a_pattern_that_no_couple_changes_holds_before_entry_too():
    frame = pd.DataFrame({"entry": [2, 0], "time": [5, 3], "event": 0, "a": [1, 0], "b": [0, 1]})
    study = jf.Study.from_couples(frame, time="time", event="event", entry="entry")
    fixed = {"a": np.log(0.2), "b": np.log(0.4), "variance": 1}
    fit = jf.fit(jf.DaySpecific(days=["a", "b"], frailty=True), study, fixed=fixed)
    expected = np.log((1 + 2 * 0.2) / (1 + 5 * 0.2) / (1 + 3 * 0.4))
    assert fit.loglik == approx(expected)
    assert jf.loglik(jf.from_params(fit.model, fixed), study)(fixed) == approx(expected)


@pytest.mark.parametrize("fitted", [True, False])
def test_validation_averages_over_intercourse_before_entry(fitted):
    frame = pd.DataFrame({"id": range(4), "cycle": 4, "event": [0, 1, 0, 1], "a": [1, 0, 0, 1], "b": [0, 1, 0, 0]})
    study = jf.Study.from_cycles(frame, couple="id", cycle="cycle", event="event")
    model, rates = jf.DaySpecific(days=["a", "b"], frailty=True), np.array([0.2, 0.4])
    values = {"a": np.log(0.2), "b": np.log(0.4), "variance": 1}
    fit = jf.fit(model, study, fixed=values) if fitted else jf.from_params(model, values)
    z, weights = diary_oracle.frailties(1)
    weights = weights * diary_oracle.failing(np.full(2, 3 / 8), rates, z) ** 3
    risks = -np.expm1(-np.outer(frame[["a", "b"]] @ rates, z)) @ weights / weights.sum()
    assert fit.validate(study, cycles=4, groups=1).predicted.to_numpy() == approx(risks)


def test_a_note_says_when_later_cycles_are_averaged_over():
    fit = jf.from_params(jf.DaySpecific(days="sex"), {k: v for k, v in kept_diary.TRUTH.items() if "sex" in k})
    notes = [" ".join(fit.validate(late(300), cycles=cycles, groups=1).notes) for cycles in (4, 6)]
    assert ["that of the study's later cycles" in each for each in notes] == [False, True]


@pytest.fixture(scope="module")
def diary():
    frame = kept_diary.clean(np.random.default_rng(3), 600).query("cycle > 2 * (couple % 2)")
    frame = frame.assign(late=frame["sex"] * (frame["day"] >= -1))
    exposed = frame.groupby(["couple", "cycle"])["late"].transform("max") > 0
    return frame.assign(pregnant=frame["pregnant"] & exposed, old=frame["age"] > 0)


def slow_loglik(frame, p):
    """The gamma frailty's, with the cycles before entry averaged over all the study's patterns."""
    wide = frame.pivot(index=["couple", "cycle", "pregnant", "old"], columns="day", values=["sex", "mucus"])
    sex, mucus = wide["sex"][[-1, 0]].to_numpy(), wide["mucus"][[-4, -3, -2]].to_numpy()
    couple, cycle, pregnant, old = (wide.index.get_level_values(k).to_numpy() for k in range(4))
    patterns, counts = np.unique(sex, axis=0, return_counts=True)
    first, last = np.diff(couple, prepend=-1) > 0, np.diff(couple, append=np.inf) > 0

    def loglik(x):
        q, total = dict(zip(p, x, strict=True)), 0
        own, days = np.exp(q["Intercept"] + mucus @ [q[name] for name in MUCUS]), [q[name] for name in SEX]
        rates, usual = own * sex.any(1) * np.exp(sex @ days), patterns.any(1) * np.exp(patterns @ days)
        failed, final = np.add.reduceat(rates * ~pregnant, np.flatnonzero(first)), rates[last]
        for group in (False, True):
            z, weights = diary_oracle.frailties(np.exp(q["variance.Intercept"] + q["variance.old"] * group))
            k = old[first] == group
            before = np.exp(-own[first][k, None, None] * z[:, None] * usual) @ counts / counts.sum()
            entered = before ** (cycle[first][k, None] - 1)
            ending = np.where(pregnant[last][k, None], -np.expm1(-final[k, None] * z), 1)
            total += np.log((entered * np.exp(-failed[k, None] * z) * ending) @ weights / (entered @ weights)).sum()
        return total

    return loglik


@pytest.mark.slow
def test_gamma_frailty_with_own_windows_and_late_entry_is_the_oracles_maximum(diary, tmp_path):
    model = jf.GammaFrailty("mucus", days="sex", variance="old")
    fit = jf.fit(model, jf.Study.from_diary(diary, **COLUMNS, daily=WINDOWS))
    assert list(fit.params.index) == ["Intercept", *MUCUS, *SEX, "variance.Intercept", "variance.old"]
    loglik, x = slow_loglik(diary, fit.params.index), fit.params.to_numpy()
    gradient, hessian = oracles.derivatives(loglik, x, 1e-3)
    assert fit.loglik == approx(loglik(x), abs=1e-4) and gradient * fit.se.to_numpy() == approx(0, abs=1e-3)
    assert fit.se.to_numpy() == approx(np.sqrt(np.diag(np.linalg.inv(-hessian))), rel=1e-3)

    fit.save(tmp_path / "fit.json")
    p, couple = fit.params, {"old": 0, "sex": [[1, 0]], "mucus": [[0, 0, 1]]}
    rate, variance = np.exp(p["Intercept"] + p["sex[-1]"] + p["mucus[-2]"]), np.exp(p["variance.Intercept"])
    for each in (fit, jf.load(tmp_path / "fit.json"), jf.from_params(model, p)):
        assert each.predict(couple, 3)["estimate"][0] == approx(1 - (1 + 3 * variance * rate) ** (-1 / variance))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jf.GammaFrailty("sex:mucus"), "Give them one window"),
        (jf.DaySpecific("mucus", days="sex"), "lacks some of the days -1 to 0"),
    ],
)
def test_windows_that_do_not_meet_are_refused(diary, model, message):
    with pytest.raises(jf.ModelError, match=message):
        jf.fit(model, jf.Study.from_diary(diary, **COLUMNS, daily=WINDOWS))


@pytest.mark.slow
def test_a_sample_stands_for_the_many_patterns_of_a_long_window(tmp_path):
    rng = np.random.default_rng(4)
    acts, effects = (rng.random((3000, 12)) < 0.3) * 1, rng.normal(0.2, 0.4, 12)
    days = [f"day{k}" for k in range(12)]
    frame = pd.DataFrame(acts, columns=days).assign(entry=1, time=2, event=0)
    study = jf.Study.from_couples(frame, time="time", event="event", entry="entry")
    fixed = {"Intercept": -2, "variance": 1} | dict.fromkeys(days, 0)
    jf.fit(jf.GammaFrailty(days=days), study, fixed=fixed).save(tmp_path / "fit.json")
    habits = json.loads((tmp_path / "fit.json").read_text())["model"]["before_entry"]
    patterns, shares = np.array([list(map(int, it)) for it in habits["patterns"]]), np.array(habits["shares"])
    assert len(shares) == 256 and (patterns.T * shares) @ patterns == approx(acts.T @ acts / 3000, abs=1e-4)
    conceives = -np.expm1(-0.1 * np.exp(acts @ effects))
    assert shares @ -np.expm1(-0.1 * np.exp(patterns @ effects)) == approx(conceives.mean(), rel=0.01)
