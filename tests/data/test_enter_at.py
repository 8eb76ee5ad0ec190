"""`enter_at` gives the study that a user would make by hand, with late entry."""

import numpy as np
import pandas as pd
import pytest
from cli.commands import as_json
from pytest import approx

import jaxfecund as jf

i = np.arange(120)
COUPLES = pd.DataFrame(
    {"id": i, "entry": (i % 5 == 4) * (i % 4), "x": 1 * (i % 3 == 0), "w": 1 + i % 7, "n": 1 + i % 2}
)
COUPLES["t"] = np.minimum(COUPLES.entry + 1 + (i * i + i // 7) % 6, 6)
COUPLES["e"] = 1 * (i * i // 7 % 3 > 0)
COUPLES["why"] = np.where((COUPLES.e == 0) & (i % 2 == 0), "left", "")
COUPLES = COUPLES.assign(clinic=i % 60, woman=i // 2, k=i % 2)
MODEL = jf.HazardRegression("x", link="logit")


def by_couple(frame=COUPLES, **options):
    return jf.Study.from_couples(frame, **{"time": "t", "event": "e", "entry": "entry"} | options)


def late(frame=COUPLES):
    return frame[frame.t > 2].assign(entry=frame.entry.clip(lower=2))


def assert_same(study, by_hand, model=MODEL):
    assert (study.n_couples, study.n_events, study.n_cycles) == (by_hand.n_couples, by_hand.n_events, by_hand.n_cycles)
    found, expected = jf.fit(model, study), jf.fit(model, by_hand)
    np.testing.assert_allclose(found.table()[["estimate", "se"]], expected.table()[["estimate", "se"]], atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "w"}, {"counts": "n"}, {"cluster": "x"}, {"competing": "why"}, {"censor_at": 4}]
    + [{"couple": "woman", "attempt": "k"}],
    ids=str,
)
def test_by_couple(options):
    study, by_hand = by_couple(enter_at=2, **options), by_couple(late(), **options)
    pd.testing.assert_frame_equal(study.to_frame(), by_hand.to_frame())
    with pytest.warns(jf.FitWarning, match="couples who had not conceived by cycle 2"):
        pd.testing.assert_frame_equal(jf.life_table(study), jf.life_table(by_hand))


def test_a_cluster_that_is_emptied_stays_in_the_design_as_under_subset():
    frame = COUPLES.assign(kept=COUPLES.t > 2)
    by_hand = by_couple(pd.concat([late(frame), frame[~frame.kept]]), subset="kept", cluster="clinic")
    assert_same(by_couple(enter_at=2, cluster="clinic"), by_hand)


def test_by_cycle_the_earlier_gaps_missing_values_and_weights_do_not_matter():
    rows = by_couple().to_frame("cycle").query("cycle != 2 or id % 3 > 0")
    rows = rows.assign(
        x=(rows.x * (rows.cycle % 2)).where(rows.cycle > 1), w=(rows.w + rows.cycle).where(rows.cycle > 1)
    )
    roles = {"couple": "id", "cycle": "cycle", "event": "e", "weights": "w"}
    assert_same(jf.Study.from_cycles(rows, **roles, enter_at=2), jf.Study.from_cycles(rows.query("cycle > 2"), **roles))
    with pytest.raises(jf.DataError, match="skips cycles"):
        jf.Study.from_cycles(rows.query("cycle != 4"), **roles, enter_at=2)


def test_an_interval_is_cut():
    first = COUPLES.assign(t=COUPLES.entry + 3, e=0)[COUPLES.t > COUPLES.entry + 3]
    rest = COUPLES.assign(entry=first.t.reindex(COUPLES.index).fillna(COUPLES.entry))
    roles = {"couple": "id", "start": "entry", "stop": "t", "event": "e"}
    assert_same(jf.Study.from_intervals(pd.concat([first, rest]), **roles, enter_at=2), by_couple(late()))


def test_a_diary():
    days = by_couple().to_frame("cycle").merge(pd.DataFrame({"day": [-1, 0]}), how="cross")
    days["sex"] = np.where(days.cycle == 1, np.nan, (days.day == 0) | ((days.id + days.cycle) % 2 == 0))
    roles = {"couple": "id", "cycle": "cycle", "day": "day", "event": "e", "daily": ["sex"], "window": (-1, 0)}
    study, by_hand = jf.Study.from_diary(days, **roles, enter_at=2), jf.Study.from_diary(days[days.cycle > 2], **roles)
    pd.testing.assert_frame_equal(study.to_frame("cycle"), by_hand.to_frame("cycle"))
    model, params = jf.DaySpecific(days="sex"), {"sex[-1]": -2.0, "sex[0]": -1.0}
    assert jf.loglik(model, study)(params) == approx(jf.loglik(model, by_hand)(params))


def test_a_table():
    table = jf.life_table(by_couple(), by="x")[["x", "cycle", "at_risk", "events"]]
    roles = {"cycle": "cycle", "at_risk": "at_risk", "events": "events", "arm": "x"}
    study = jf.Study.from_table(table, **roles, enter_at=2)
    for each in (study, jf.Study.from_table(table, **roles, subset="cycle > 2")):
        assert_same(each, jf.Study.from_table(table[table.cycle > 2], **roles))
    assert f"4 rows of the table, with {COUPLES.query('t <= 2').e.sum()} couples who conceived" in repr(study)


def test_each_imputation_leaves_out_its_own_couples():
    stack = pd.concat([COUPLES.assign(m=1), COUPLES.assign(m=2, t=COUPLES.t + (i % 9 == 0) * (COUPLES.t < 6))])
    stack = stack.reset_index(drop=True)
    found = by_couple(stack, imputation="m", enter_at=2).to_frame()
    assert found[["m", "id", "entry", "t"]].values.tolist() == late(stack)[["m", "id", "entry", "t"]].values.tolist()


def test_the_beta_is_conditioned_on_the_failures_in_any_design():
    # Two failures turn Beta(2, 6) into Beta(2, 8). Cycle 3 then has the chance 2/10, and cycles 3 to 4 have 19/55.
    frame, model = pd.DataFrame({"t": [1, 3, 4], "after": [0, 2, 2]}), jf.BetaGeometric()
    params = {"Intercept": np.log(1 / 3), "shape": 1 / 8}
    roles = {"time": "t", "time_lower": "after", "event": True, "enter_at": 2}
    assert jf.loglik(model, jf.Study.from_couples(frame, **roles))(params) == approx(np.log(2 / 10 * 19 / 55))
    recalled = jf.Study.from_couples(frame, **roles, design="pregnancy_only", truncate_at=4)
    assert jf.loglik(model, recalled)(params) == approx(np.log(2 / 10 / (19 / 55)))


def test_exact_times_may_enter_within_a_cycle():
    found = jf.Study.from_couples({"t": [0.3, 0.8, 2.5]}, time="t", event=True, enter_at=0.5).to_frame()
    assert found[["entry", "t"]].values.tolist() == [[0.5, 0.8], [0.5, 2.5]]


def test_zero_changes_nothing():
    assert repr(by_couple(enter_at=0)) == repr(by_couple())


def test_a_fit_says_who_was_left_out_and_is_loaded_with_its_study(tmp_path):
    gone = COUPLES.query("t <= 2")
    words = f"left out {len(gone)} couples whose follow-up had ended by then ({gone.e.sum()} conceptions)"
    fit = jf.fit(MODEL, by_couple(enter_at=2))
    fit.report(tmp_path / "report.html")
    assert words in " ".join(str(fit.summary()).split())
    assert f"after 2 cycles of trying at the earliest, which {words}" in (tmp_path / "report.html").read_text()
    fit.save(tmp_path / "fit.json")
    for study in (by_couple(enter_at=2), by_couple(late())):
        loaded = jf.load(tmp_path / "fit.json", study=study)
        pd.testing.assert_frame_equal(*(it.standardize({"x": [0, 1]}, cycles=3, after=2) for it in (loaded, fit)))
    with pytest.raises(jf.DataError):
        jf.load(tmp_path / "fit.json", study=by_couple())


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    COUPLES.to_csv("couples.csv", index=False)
    late().to_csv("late.csv", index=False)
    flags = "--time t --event e --entry entry"
    found, expected = as_json(f"life-table couples.csv {flags} --enter-at 2"), as_json(f"life-table late.csv {flags}")
    assert found["life_table"] == expected["life_table"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"enter_at": it}, "is not a time") for it in (-1, True, False, "2", np.nan, np.inf)),
        ({"enter_at": 3, "censor_at": 3}, "leave no cycle"),
        ({"enter_at": 6}, "no couple is left.*left out 120 couples"),
        ({"enter_at": 1, "design": "current_duration"}, "no follow-up to begin"),
        ({"enter_at": 2, "time_lower": "entry"}, "enter_at=2 falls inside the grouped time"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jf.DataError, match=message):
        by_couple(**options)


@pytest.mark.parametrize("model", [jf.BetaGeometric(), jf.GammaFrailty()], ids=repr)
def test_attempts_cannot_share_a_frailty_once_the_short_ones_are_missing(model):
    with pytest.raises(jf.ModelError, match="shorter attempts are missing"):
        jf.fit(model, by_couple(couple="woman", attempt="k", enter_at=2))
