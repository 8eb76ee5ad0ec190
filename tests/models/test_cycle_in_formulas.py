"""`cycle` in a formula: what the name means, what is refused, and that it moves on in every answer."""

from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from cli.commands import as_json, refusal
from pytest import approx
from scipy.special import expit

import jaxfecund as jf

SAVED = Path(__file__).parents[1] / "output" / "saved_cycle"
CHANGING = "x * I({} > 2)"  # a hazard of its own for each group, before and after the step


def couples():
    """200 couples with x = 0 and 200 with x = 1, followed for four cycles."""
    conceptions = {0: [60, 40, 10, 8], 1: [20, 20, 40, 30]}
    rows = [(x, t, 1, n) for x, counts in conceptions.items() for t, n in enumerate(counts, 1)]
    rows += [(x, 4, 0, 200 - sum(counts)) for x, counts in conceptions.items()]
    return pd.DataFrame(rows, columns=["x", "t", "y", "n"]).rename_axis("id").reset_index()


# Conceptions over cycles at risk, in cycles 1 and 2 and then in cycles 3 and 4.
EARLY, LATE = np.array([100 / 340, 40 / 380]), np.array([18 / 190, 70 / 280])
BY_FOUR = 1 - (1 - EARLY) ** 2 * (1 - LATE) ** 2


def rows(name="c"):
    frame = couples().loc[lambda f: f.index.repeat(f.t)]
    cycle = frame.groupby("id").cumcount() + 1
    return frame.assign(**{name: cycle}, y=frame.y * (cycle == frame.t)).reset_index(drop=True)


def by_couple(frame=None, time="t", **options):
    return jf.Study.from_couples(couples() if frame is None else frame, time=time, event="y", counts="n", **options)


def by_cycle(frame=None, cycle="c"):
    return jf.Study.from_cycles(rows() if frame is None else frame, couple="id", cycle=cycle, event="y", counts="n")


def by_interval(frame=None):
    frame = (rows() if frame is None else frame).eval("start = c - 1")
    return jf.Study.from_intervals(frame, couple="id", start="start", stop="c", event="y", counts="n")


def regression(formula):
    return jf.HazardRegression(formula, baseline="constant")


@pytest.fixture(scope="module")
def fit():
    return jf.fit(regression(CHANGING.format("c")), by_cycle())


@pytest.mark.parametrize(
    "name, study",
    [
        ("cycle", by_couple),
        ("cycle", by_cycle),
        ("cycle", by_interval),
        ("c", by_cycle),
        ("C", by_cycle),
        ("cycle", lambda: by_couple(couples().rename(columns={"t": "cycle"}), time="cycle")),
        ("cycle", lambda: by_couple(couples().rename(columns={"t": "cycles"}), time="cycles")),
    ],
)
def test_the_cycle_moves_on_in_predictions(name, study):
    fit = jf.fit(regression(CHANGING.format(name)), study())
    assert fit.predict(cycles=[2, 3], kind="hazard").estimate.tolist() == approx(np.c_[EARLY, LATE].ravel(), abs=1e-6)
    assert fit.standardize({"x": [0, 1]}, cycles=4).estimate.tolist() == approx(BY_FOUR, abs=1e-6)
    assert fit.distribution()[["mean", "sd"]].to_numpy() == approx(np.c_[EARLY, [0, 0]], abs=1e-6)


def test_a_users_own_column_called_cycle_is_a_covariate():
    fit = jf.fit(regression("cycle"), by_couple(couples().rename(columns={"x": "cycle"})))
    hazards = fit.predict({"cycle": [0, 1]}, cycles=4, kind="hazard")
    assert hazards.cycle_given.tolist() == [0, 1]
    assert hazards.estimate.tolist() == approx([118 / 530, 110 / 660], abs=1e-6)


@pytest.mark.parametrize("kind, names", [(int, "C(c)[T.2]"), (float, "C(c)[T.2.0]"), ("category", "C(c)[T.2]")])
def test_levels_are_spelt_as_the_column_spells_them(kind, names):
    fit = jf.fit(regression("C(c)"), by_cycle(rows().astype({"c": kind})))
    assert fit.params.index[1] == names
    assert fit.predict(kind="hazard").estimate.tolist() == approx([80 / 400, 60 / 320, 50 / 260, 38 / 210], abs=1e-6)
    with pytest.raises(jf.ModelError, match="no value for cycle 5"):
        fit.predict(cycles=6)


@pytest.mark.parametrize(
    "model, study",
    [
        (regression("x + x:I(t > 2)"), by_couple),
        (regression("T"), by_couple),
        (regression("y"), by_cycle),
        (regression("x:c"), by_interval),
        (jf.BetaGeometric("x", shape="log(t)"), by_couple),
        (jf.GammaFrailty(sterile="y"), by_couple),
        (jf.GammaExponential("low"), lambda: by_couple(couples().eval("low = t - 1"), time_lower="low")),
        (regression("y"), lambda: jf.Study.from_table(couples()[:4], cycle="t", at_risk="n", events="y")),
    ],
)
def test_the_outcome_is_refused_in_any_formula(model, study):
    with pytest.raises(jf.ModelError, match="That is the outcome.*use 'cycle'"):
        jf.fit(model, study())


@pytest.mark.filterwarnings("ignore:The model has a parameter for every bin")
def test_a_row_that_counts_for_nobody_makes_no_cycle():
    nobody = pd.DataFrame({"id": [99], "x": 0, "t": 9, "y": 1, "n": 0})
    fit = jf.fit(regression("C(cycle)"), by_couple(pd.concat([nobody, couples()], ignore_index=True)))
    assert fit.predict(kind="hazard").estimate.tolist() == approx([80 / 400, 60 / 320, 50 / 260, 38 / 210], abs=1e-6)
    assert fit.goodness_of_fit(bins=[2, 4]).table.expected.tolist() == approx([140, 88, 172], abs=1e-3)


def test_entry_is_a_covariate():
    fit = jf.fit(regression("e"), by_couple(couples().query("t > x").eval("e = x"), entry="e"))
    assert np.exp(fit.params["e"]) == approx((90 / 460) / (118 / 530), abs=1e-6)


def test_an_unknown_name_leads_to_the_cycle_and_not_to_the_outcome():
    study = by_couple(couples().rename(columns={"t": "cycles"}), time="cycles")
    with pytest.raises(jf.DataError, match="Did you mean 'cycle'[?]"):
        jf.fit(regression("x:I(cycl > 2)"), study)


@pytest.mark.parametrize(
    "model, options, reason",
    [
        (jf.BetaGeometric("x:cycle"), {}, "BetaGeometric's formula describes a couple once"),
        (jf.GammaExponential("cycle"), {}, "describes a couple once"),
        (jf.GammaFrailty(variance="cycle"), {}, "variance describes a couple once"),
        (jf.NormalFrailty(sterile="cycle"), {}, "sterile describes a couple once"),
        (jf.LatentClass("cycle"), {"design": "pregnancy_only", "truncate_at": 8}, "never seen"),
        (regression("log(cycle)"), {"design": "current_duration"}, "at most 60 times.*truncate_at"),
    ],
)
def test_what_cannot_take_the_cycle_says_why(model, options, reason):
    with pytest.raises(jf.ModelError, match=reason):
        jf.fit(model, by_couple(**options))


def test_a_free_baseline_already_holds_the_cycles_own_effect():
    with pytest.raises(jf.ModelError, match="baseline already"):
        jf.fit(jf.HazardRegression(CHANGING.format("cycle")), by_couple())


def test_a_cycle_in_new_data_is_echoed_and_not_used(fit):
    for ask in (fit.predict, fit.standardize):
        with pytest.warns(jf.FitWarning, match="'c' of the new data is not used"):
            answer = ask({"x": [0, 1], "c": [1, 1]}, cycles=4)
        assert answer.c.tolist() == [1, 1]
        assert answer.estimate.tolist() == approx(BY_FOUR, abs=1e-6)


def test_a_ratio_that_changes_has_a_row_for_each_cycle(fit):
    ratios = fit.contrast({"x": 1}, reference={"x": 0})
    assert ratios.cycle.tolist() == list(range(1, 13))
    assert ratios.estimate.tolist() == approx([EARLY[1] / EARLY[0]] * 2 + [LATE[1] / LATE[0]] * 10, abs=1e-5)
    assert fit.contrast({"x": 1, "c": 3}, reference={"x": 0}).estimate.tolist() == approx([LATE[1] / LATE[0]], abs=1e-5)


def test_the_summary_does_not_call_changing_effects_constant(fit):
    words = " ".join(str(fit.summary()).split())
    assert "the same in every cycle" not in words
    assert "'c' is the number of the cycle" in words


def test_a_column_worked_out_from_the_cycle_is_named_when_it_is_held():
    fit = jf.fit(regression("x * late"), by_cycle(rows().eval("late = c > 2")))
    assert "change with time only through 'late'" in " ".join(str(fit.summary()).split())
    with pytest.raises(jf.ModelError, match="'late' depends only on the cycle"):
        fit.standardize({"x": [0, 1]}, cycles=4)


def test_a_changing_effect_is_tested_against_a_constant_one():
    study = by_couple()
    smaller, larger = (jf.fit(regression(formula), study) for formula in ("x:I(cycle >= 1)", CHANGING.format("cycle")))
    events, cycles = np.array([100, 40, 18, 70]), np.array([340, 380, 190, 280])
    logliks = [
        events @ np.log(h) + (cycles - events) @ np.log1p(-h)
        for h in (np.tile([118 / 530, 110 / 660], 2), events / cycles)
    ]
    test = jf.lr_test(smaller, larger)
    assert (test.statistic, test.df) == approx((2 * (logliks[1] - logliks[0]), 2), abs=1e-6)


def test_published_values_move_on_too():
    params = {"Intercept": -1.0, "log(cycle)": -0.3, "x:cycle": 0.05, "variance": 0.5}
    cycles = np.arange(1, 13)
    survival = oracles.gamma_frailty(np.exp(-1 - 0.3 * np.log(cycles) + 0.05 * cycles), 0.5)
    fit = jf.from_params(jf.GammaFrailty("log(cycle) + x:cycle"), params)
    assert fit.predict({"x": 1}, kind="survival").estimate.tolist() == approx(survival[1:])
    assert fit.predict({"x": 1}, 12, kind="survival", after=5).estimate[0] == approx(survival[12] / survival[5])
    levels = jf.from_params(regression("C(cycle)"), {"Intercept": -1, "C(cycle)[T.2]": -0.5, "C(cycle)[T.3]": -1})
    assert levels.predict(kind="hazard").estimate.tolist() == approx(np.exp([-1, -1.5, -2]))


def test_days_and_viability_move_on():
    model = jf.DaySpecific("I(cycle > 1)", days=["a", "b"], viability="cycle")
    params = {"a": -1.0, "b": -2.0, "I(cycle > 1)": -0.5, "viability.Intercept": 1.0, "viability.cycle": -0.2}
    expected = expit([0.8, 0.6]) * -np.expm1(-np.exp(np.add.outer([-1, -2], [0, -0.5])))
    assert jf.from_params(model, params).predict_days(cycles=[1, 2]).estimate.tolist() == approx(expected.ravel())


def test_a_saved_fit_remembers_which_column_was_the_cycle(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    assert jf.load(tmp_path / "fit.json").predict({"x": [0, 1]}, 4).estimate.tolist() == approx(BY_FOUR, abs=1e-6)
    again = jf.load(tmp_path / "fit.json", study=by_cycle())
    assert again.standardize({"x": [0, 1]}, cycles=4).estimate.tolist() == approx(BY_FOUR, abs=1e-6)


# The files in `saved_cycle` are of format 1, which does not say what the study's cycle column was.


@pytest.mark.parametrize("column", ["c", "cycle"])
def test_an_old_fit_learns_its_cycle_column_from_the_study(column, tmp_path):
    study = jf.Study.from_cycles(rows(column), couple="id", cycle=column, event="y", counts="n")
    jf.load(SAVED / f"column_{column}.json", study=study).save(tmp_path / "fit.json")
    assert jf.load(tmp_path / "fit.json").predict({"x": [0, 1]}, 4).estimate.tolist() == approx(BY_FOUR, abs=1e-6)


def test_an_old_fit_without_its_study_holds_cycle_as_it_did():
    with pytest.warns(jf.FitWarning, match="'cycle' was a covariate"):
        fit = jf.load(SAVED / "column_cycle.json")
    assert fit.predict({"x": [0, 1], "cycle": 1}, 4).estimate.tolist() == approx(1 - (1 - EARLY) ** 4, abs=1e-6)
    with pytest.raises(jf.DataError, match="no column 'cycle'"):
        fit.predict({"x": [0, 1]}, 4)


def late_entrants():
    return by_cycle(rows().query("c > 2 * x"))


@pytest.mark.parametrize("name, study", [("outcome", by_couple), ("late_entry", late_entrants)])
def test_an_old_fit_that_a_correction_changes_opens_with_a_warning(name, study):
    with pytest.warns(jf.FitWarning, match="no longer reproduced"):
        fit = jf.load(SAVED / f"{name}.json", study=study())
    assert fit.params.equals(jf.load(SAVED / f"{name}.json").params)


def test_the_command_line_takes_the_cycle(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    couples().to_csv("a.csv", index=False)
    line = "fit a.csv --time t --event y --counts n --model hazard-regression --baseline constant --formula"
    result = as_json(f"{line} 'x * I(cycle > 2)' --standardize x=0,1 --cycles 4 --save a.json")
    assert [row["estimate"] for row in result["standardize"]] == approx(BY_FOUR, abs=1e-6)
    result = as_json("predict a.json --at x=0,1 --cycles 4")
    assert [row["estimate"] for row in result["predict"]] == approx(BY_FOUR, abs=1e-6)
    assert "'cycle'" in refusal(f"{line} 'x * I(t > 2)'")
