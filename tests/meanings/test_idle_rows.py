"""A row with a count or weight of 0 makes no level, cycle or reported count, but keeps its column in a refit."""

import numpy as np
import pandas as pd
import pytest
from meanings.made_up import couples, first_cycle, fit, log_odds_ratio, study
from pytest import approx

import jaxfecund as jf

REAL = couples().assign(site=lambda d: np.where(d.smokes, "south", "north"), w=lambda d: d.school)
GHOSTS = pd.DataFrame({"site": "east", "bmi": [0, 90, np.nan], "time": [9, 1, 7], "event": [1, 1, 0], "w": 0})
BOTH = pd.concat([GHOSTS, REAL], ignore_index=True)


def test_an_empty_cell_of_a_cross_table_is_no_reference_level():
    frame = REAL.assign(site=pd.Categorical(REAL["site"], ["east", "north", "south"]))
    table = frame.groupby(["site", "time", "event"], observed=False).size().reset_index(name="n")
    fitted = fit(table, "site", counts="n")
    assert fitted.params.iloc[1:].to_dict() == {"site[T.south]": approx(log_odds_ratio(REAL, REAL.smokes > 0), 1e-4)}
    assert fitted.predict(cycles=1)["site"].tolist() == ["north", "south"]


@pytest.mark.parametrize("role", ["counts", "weights"])
def test_a_fit_is_that_of_the_other_rows(role):
    model = jf.HazardRegression("site + center(log(bmi))", link="logit")
    with_them, without = (jf.fit(model, study(frame, **{role: "w"})) for frame in (BOTH, REAL))
    pd.testing.assert_series_equal(with_them.params, without.params, atol=1e-6)
    assert with_them.loglik == approx(without.loglik) and with_them.status == "converged"
    assert (with_them.n_couples, with_them.n_events) == (without.n_couples, without.n_events)
    averages = [one.standardize({"site": "north"}, cycles=5)["estimate"][0] for one in (with_them, without)]
    assert averages[0] == approx(averages[1], abs=1e-6)

    doubled = np.where(REAL.index < 100, 2, 1)
    refits = with_them.refit(np.append([5, 5, 5], doubled)), without.refit(doubled)
    np.testing.assert_allclose(refits[0].params, refits[1].params, atol=1e-3)


def test_checks_and_new_draws_stop_at_the_last_cycle_that_counts():
    model = jf.HazardRegression("site", link="logit")
    with_them, without = (jf.fit(model, study(frame, counts="w")) for frame in (BOTH, REAL))
    with pytest.warns(jf.FitWarning, match="a parameter for every bin"):
        tables = [one.goodness_of_fit().table for one in (with_them, without)]
    pd.testing.assert_frame_equal(*tables, atol=1e-3)
    draws = [one.bootstrap(2, seed=1, kind="parametric").params for one in (with_them, without)]
    np.testing.assert_allclose(*draws, atol=1e-3)


def test_couples_of_weight_0_are_not_counted():
    made = study(BOTH.assign(w=BOTH["w"] > 0), weights="w", censor_at=4)
    assert (made.n_couples, made.n_events) == (300, REAL.query("time <= 4")["event"].sum())
    assert f"follow-up of {sum(REAL['time'] > 4)} couples" in repr(made)
    table = jf.life_table(made)
    assert table["at_risk"].tolist() == approx([sum(REAL["time"] >= cycle) for cycle in (1, 2, 3, 4)])
    assert jf.pearl.index(made, unit="cycle").exposure == approx(REAL["time"].clip(upper=4).sum())


def test_couples_of_weight_0_remain_sampling_units():
    # Their scores are 0, so they change only the sandwich's factor n / (n - 1).
    with_them, without = (fit(frame, "site", weights="w") for frame in (BOTH, REAL))
    assert (with_them.se / without.se).tolist() == approx([np.sqrt(303 / 302 * 299 / 300)] * 2, rel=1e-7)


def test_a_couple_dropped_for_a_missing_value_is_no_sampling_unit():
    gaps = BOTH.assign(bmi=BOTH["bmi"].mask(BOTH.index % 3 == 1))
    dropped, removed = fit(gaps, "bmi", weights="w", missing="drop"), fit(gaps.dropna(subset="bmi"), "bmi", weights="w")
    assert dropped.se.tolist() == approx(removed.se.tolist(), rel=1e-7)


def test_weights_for_leaving_keep_a_column_for_every_couple_and_take_no_weight_of_0_for_leaving():
    rows = REAL.loc[REAL.index.repeat(REAL["time"])].rename_axis("id").reset_index()
    rows["cycle"] = rows.groupby("id").cumcount() + 1
    rows = rows.assign(event=rows["event"] * (rows["cycle"] == rows["time"])).query("id % 10 > 0 or cycle == 1")
    rows["w"] *= (rows["id"] % 10 != 1) & ((rows["id"] % 10 != 2) | (rows["cycle"] == 1))
    made = jf.Study.from_cycles(rows, couple="id", cycle="cycle", event="event", weights="w")
    weighted = jf.censoring_weights(made, "smokes")
    assert f"the {len(REAL[(REAL.index % 10 == 0) & (REAL['time'] > 1)])} couples who left" in repr(weighted)
    fitted = jf.fit(jf.HazardRegression("smokes", link="logit", baseline="constant"), weighted)
    only_the_weightless_doubled = np.where(REAL.index % 10 == 1, 2, 1)
    assert fitted.refit(only_the_weightless_doubled).params.iloc[0].tolist() == approx(fitted.params.tolist(), abs=1e-4)


def test_a_history_with_a_count_of_0_is_refused():
    with pytest.raises(jf.DataError, match="count or weight 0"):
        fit(REAL, "1").predict(history=study(BOTH, counts="w"))


def test_couples_of_weight_0_count_in_the_fingerprint(tmp_path):
    fit(BOTH, "site", weights="w").save(tmp_path / "fit.json")
    with pytest.raises(jf.DataError, match="its times, conceptions, weights or design differ"):
        jf.load(tmp_path / "fit.json", study=study(REAL, weights="w"))


def test_a_cycle_of_weight_0_makes_no_level_or_cycle():
    rows = REAL.loc[REAL.index.repeat(REAL["time"])].rename_axis("id").reset_index()
    rows["cycle"] = rows.groupby("id").cumcount() + 1
    rows["event"] *= rows["cycle"] == rows["time"]
    late = rows["cycle"] == 5
    rows = rows.assign(w=np.where(late, 0, rows["w"]), site=rows["site"].mask(late, "east"))
    model, roles = jf.HazardRegression("site", link="logit"), {"couple": "id", "cycle": "cycle", "event": "event"}
    fits = [jf.fit(model, jf.Study.from_cycles(part, **roles, weights="w")) for part in (rows, rows[~late])]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params, atol=1e-6)
    assert fits[0].n_events == fits[1].n_events


def test_a_table_s_rows_with_nobody_at_risk():
    columns = {"arm": list("aabbbcc"), "cycle": [1, 2, 1, 2, 3, 1, 2], "n": [0, 0, 50, 40, 0, 50, 25]}
    table = pd.DataFrame(columns | {"events": [0, 0, 10, 8, 0, 25, 12.5]})
    made = jf.Study.from_table(table, cycle="cycle", at_risk="n", events="events", arm="arm")
    fitted = jf.fit(jf.HazardRegression("arm", link="logit"), made)
    assert set(fitted.params.index) == {"cycle[1]", "cycle[2]", "arm[T.c]"}
    assert first_cycle(fitted, {"arm": ["b", "c"]}) == approx([0.2, 0.5], abs=1e-5)
    assert len(fitted.bootstrap(2, seed=1).params) == 2
