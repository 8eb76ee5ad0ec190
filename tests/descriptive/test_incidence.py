"""Cumulative incidence in the life table. R's figures are made by incidence_reference.R."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxfecund as jf

i = np.arange(80)
END = np.array([0, 1, 1, 2, 1, 3, 2, 1, 0, 1, 2])[i % 11]
DATA = pd.DataFrame({"entry": (i % 5 == 4) * (i % 3), "w": 1 + i % 7, "clinic": i % 8, "e": END == 1})
DATA = DATA.assign(t=DATA.entry + 1 + (i * i + i // 7) % (4 + i % 3), why=np.array(["", "", "moved", "stopped"])[END])
CURVES = ["incidence", "incidence[moved]", "incidence[stopped]"]
LIMITS = ["incidence_lower", "incidence_upper"]


def study(frame=DATA, **options):
    return jf.Study.from_couples(frame, time="t", event="e", **{"competing": "why", **options})


def se(row, quantile=1.959964):
    """Recovered from the log-log interval."""
    return (
        row.incidence * np.log(row.incidence) * np.log(np.log(row.incidence_upper) / np.log(row.incidence)) / quantile
    )


def test_late_entry_agrees_with_survfit():
    table = jf.life_table(study(entry="entry"))
    assert table.loc[4, CURVES].tolist() == approx([0.5041112097, 0.28504880213, 0.08874593316])
    assert table.loc[4, LIMITS].tolist() == approx([0.38207409932, 0.6140804820])
    assert table.loc[1, LIMITS].tolist() == approx([0.14928862664, 0.3486040431])
    plain = jf.life_table(study(entry="entry", competing=None))
    pd.testing.assert_frame_equal(table[plain.columns], plain)


def test_weights_agree_with_survfit():
    row = jf.life_table(study(entry="entry", weights="w")).loc[4]
    assert row[CURVES].tolist() == approx([0.5050411796, 0.29643730397, 0.09588242139])
    assert se(row) == approx(0.06674386506 * np.sqrt(80 / 79))


def test_clusters_agree_with_survfit():
    # Each clinic has a twin in a second stratum. That halves R's variance, and a stratified study takes the sandwich.
    twice = pd.concat([DATA.assign(region=1), DATA.assign(region=2)], ignore_index=True)
    row = jf.life_table(study(twice, entry="entry", weights="w", cluster="clinic", survey_strata="region")).loc[4]
    assert row[CURVES].tolist() == approx([0.5050411796, 0.29643730397, 0.09588242139])
    on_14_df = 2.144786688
    assert se(row, on_14_df) == approx(0.02756295507 * np.sqrt(8 / 7 / 2))


def test_counts_groups_and_layouts_give_one_table():
    repeated = DATA.loc[DATA.index.repeat(DATA.w)].reset_index(drop=True).assign(half=lambda it: it.clinic % 2)
    rows = repeated.loc[repeated.index.repeat(repeated.t - repeated.entry)].reset_index(names="id")
    rows["cycle"] = rows.entry + 1 + rows.groupby("id").cumcount()
    by_cycle = jf.Study.from_cycles(
        rows.assign(e=rows.e & (rows.cycle == rows.t)), couple="id", cycle="cycle", event="e", competing="why"
    )
    table = jf.life_table(by_cycle, by="half").query("half == 1").drop(columns="half").reset_index(drop=True)
    pd.testing.assert_frame_equal(table, jf.life_table(study(DATA[DATA.clinic % 2 == 1], entry="entry", counts="w")))


@pytest.mark.parametrize(("share", "expected"), [(0, 0.80259), (0.3, 0.67011), (1, 0.48255)])
def test_optimal_adjusted_and_conservative_rates_of_ivf(share, expected):
    ivf = jf.datasets.ivf()
    counts = jf.Study.from_table(ivf, cycle="cycle", at_risk="at_risk", events="live_births")
    table = jf.life_table(counts, dropouts_without_chance=share)
    assert table.incidence[5] == approx(expected, abs=5e-6)
    stopped = ivf.at_risk - ivf.live_births - ivf.at_risk.shift(-1, fill_value=0)
    women = pd.DataFrame({"t": [*ivf.cycle] * 2, "e": [1] * 9 + [0] * 9, "n": [*ivf.live_births, *stopped]})
    by_woman = jf.life_table(study(women, counts="n", competing=None), dropouts_without_chance=share)
    pd.testing.assert_frame_equal(table, by_woman)
    if share == 1:  # a plain proportion
        assert se(table.loc[5]) == approx(np.sqrt(expected * (1 - expected) / ivf.at_risk[0]), rel=1e-4)


def test_an_exit_counts_in_a_cycle_that_was_not_at_risk():
    # Of four, one conceives in cycle 1, and one of the other three leaves. In cycle 2 one of two conceives.
    rows = {"id": [1, 2, 3, 3, 4, 4], "cycle": [1, 1, 1, 2, 1, 2], "e": [1, 0, 0, 1, 0, 0]}
    rows |= {"why": [0, 1, 0, 0, 0, 0], "exposed": [1, 0, 1, 1, 1, 1]}
    cycles = jf.Study.from_cycles(rows, couple="id", cycle="cycle", event="e", competing="why", at_risk="exposed")
    assert jf.life_table(cycles).incidence.tolist() == approx([1 / 3, 1 / 3 + 2 / 3 * 2 / 3 / 2])


def test_with_grouped_times_and_no_censoring_incidence_is_a_proportion():
    frame = pd.DataFrame({"t": [3, 1, 6, 5, 6], "low": [0, None, 3, None, None], "e": [1, 0, 1, 0, 0]})
    grouped = study(frame.assign(why=[0, 1, 0, 1, 0]), time_lower="low")
    with pytest.warns(jf.FitWarning, match="inside a group"):
        table = jf.life_table(grouped)
    assert table[["incidence", "incidence[other]"]].to_numpy() == approx(np.array([[0.2, 0.2], [0.4, 0.4]]))


def test_what_cannot_be_known_is_said():
    with pytest.raises(jf.ModelError, match="share from 0 to 1"):
        jf.life_table(study(), dropouts_without_chance=30)
    growing = {"cycle": [1, 2], "n": [10, 12], "d": [2, 3]}
    with pytest.warns(jf.FitWarning, match="more are at risk after cycle 1"):
        jf.life_table(jf.Study.from_table(growing, cycle="cycle", at_risk="n", events="d"), dropouts_without_chance=1)


def test_an_incidence_that_stays_at_0_does_not_borrow_the_limits_of_later_entrants():
    rows = {"entry": [0, 1, 1], "t": [1, 2, 2], "e": [0, 1, 0], "why": ["moved", "", ""]}
    with pytest.warns(jf.FitWarning, match="conceive or leave"):
        row = jf.life_table(study(rows, entry="entry")).loc[1]
    assert (row.cumulative, row.incidence) == (0.5, 0) and row[LIMITS].isna().all()
