"""The life table and the log-rank test. R's figures are made by life_table_reference.R."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxfecund as jf

i = np.arange(60)
DATA = pd.DataFrame({"entry": (i % 5 == 4) * (i % 3), "e": i % 4 != 3, "group": i % 3, "w": 1 + i % 7, "clinic": i % 8})
DATA["t"] = DATA.entry + 1 + (i * i + i // 7) % (4 + DATA.group)


def study(frame, **options):
    return jf.Study.from_couples(frame, time="t", event="e", **options)


def by_cycle(frame, **options):
    return jf.Study.from_cycles(frame, couple="id", cycle="cycle", event="e", **options)


def smoking(**options):
    return jf.Study.from_couples(jf.datasets.smoking(), time="cycles", event="pregnant", counts="count", **options)


def log_se(table, quantile=1.959963985):
    """The standard error of log S, recovered from the log-log interval."""
    log_survival = np.log1p(-table.cumulative.to_numpy())
    return -log_survival * np.log(np.log1p(-table.upper.to_numpy()) / log_survival) / quantile


def test_published_tables():
    assert 1 - jf.life_table(smoking()).cumulative[[0, 1, 2, 11]].to_numpy() == approx(
        [0.6126, 0.4027, 0.2799, 0.0324], abs=5e-5
    )
    ivf = jf.Study.from_table(jf.datasets.ivf(), cycle="cycle", at_risk="at_risk", events="live_births")
    assert (100 * jf.life_table(ivf).cumulative).round(1).tolist() == [
        32.3,
        50.6,
        62.6,
        70.6,
        76.2,
        80.3,
        83.7,
        86.8,
        89.4,
    ]
    test = jf.log_rank(smoking(), by="smoker")
    assert (test.statistic, test.df, test.p_value) == (approx(12.254, abs=5e-4), 1, approx(0.000464, abs=1e-6))


def test_delayed_entry_agrees_with_r():
    table = jf.life_table(study(DATA, entry="entry"))
    assert list(table) == ["cycle", "at_risk", "events", "hazard", "cumulative", "lower", "upper"]
    assert table.at_risk[:5].tolist() == [52, 41, 33, 19, 10]
    assert table.loc[4, ["cumulative", "lower", "upper"]].tolist() == approx([0.8310769889, 0.7099160047, 0.9223306974])


def test_weights_and_clusters_agree_with_r():
    # Each clinic has a twin in a second stratum. That halves R's variance, and a stratified study takes the sandwich.
    twice = pd.concat([DATA.assign(region=1), DATA.assign(region=2)], ignore_index=True)
    table = jf.life_table(study(twice, entry="entry", weights="w", cluster="clinic", survey_strata="region"))[:5]
    assert table.cumulative.tolist() == approx([0.1951219512, 0.4133117837, 0.6169556274, 0.8084778137, 0.8547073069])
    in_r = np.array([0.05299772089, 0.08702192826, 0.09581561020, 0.08757306143, 0.08249865494])
    on_14_df = 2.144786688
    assert log_se(table, on_14_df) * (1 - table.cumulative.to_numpy()) == approx(in_r * np.sqrt(8 / 7 / 2))


def test_weights_are_not_counts():
    frame = pd.DataFrame({"t": 1, "e": np.arange(400) < 100, "n": 1000})
    assert 0.75 * log_se(jf.life_table(study(frame, weights="n"))) == approx(0.0217, abs=5e-5)
    assert 0.75 * log_se(jf.life_table(study(frame, counts="n"))) == approx(0.000685, abs=5e-7)


def test_every_layout_gives_one_table():
    long = DATA.loc[DATA.index.repeat(DATA.t - DATA.entry)].rename_axis("id").reset_index()
    long["cycle"] = long.entry + long.groupby("id").cumcount() + 1
    long["e"] &= long.cycle == long.t
    expected = jf.life_table(study(DATA, entry="entry"), "group")
    counted = jf.Study.from_table(expected, cycle="cycle", at_risk="at_risk", events="events", arm="group")
    runs = jf.Study.from_intervals(DATA.reset_index(), couple="index", start="entry", stop="t", event="e")
    for other in (by_cycle(long), counted, runs):
        pd.testing.assert_frame_equal(jf.life_table(other, "group"), expected)
    pd.testing.assert_frame_equal(
        jf.life_table(by_cycle(long, weights="w"), "group"),
        jf.life_table(study(DATA, entry="entry", weights="w"), "group"),
    )


def test_groups_and_weights_may_change_and_cycles_may_not_be_at_risk():
    rows = [
        (1, 1, 0, "a", 1, 1),
        (1, 2, 1, "b", 1, 3),
        (2, 1, 0, "b", 1, 1),
        (2, 2, 0, "b", 1, 1),
        (3, 1, 1, "a", 1, 1),
    ]
    rows += [(4, 1, 0, "b", 0, 1), (4, 2, 0, "a", 1, 1)]
    frame = pd.DataFrame(rows, columns=["id", "cycle", "e", "x", "r", "w"]).assign(y=0)
    table = jf.life_table(by_cycle(frame, at_risk="r", weights="w"), ["x", "y"])
    assert table.at_risk.tolist() == [2, 1, 1, 2] and table.events.tolist() == [1, 0, 0, 1]
    assert table.weighted_events.tolist() == [1, 0, 0, 3]
    assert (table.x.tolist(), table.weighted_at_risk.tolist(), table.hazard.tolist()) == (
        list("aabb"),
        [2, 1, 1, 4],
        [0.5, 0, 0, 0.75],
    )
    with pytest.raises(jf.DataError, match=r"1 couple \(1\) conceived in a cycle with 'r' equal to 0"):
        jf.life_table(by_cycle(frame.assign(r=frame.cycle == 1), at_risk="r"))


def test_a_late_start_or_a_gap_is_never_silent():
    with pytest.warns(jf.FitWarning, match="had not conceived by cycle 2"):
        table = jf.life_table(study({"t": [3], "e": [1], "entry": [2]}, entry="entry"))
    assert (table.cycle.tolist(), table.at_risk.tolist()) == ([3], [1])
    with pytest.warns(jf.FitWarning, match="nobody is at risk in cycle 2"):
        table = jf.life_table(study({"t": [1, 1, 3], "e": [1, 0, 1], "entry": [0, 0, 2]}, entry="entry"))
    assert table.cumulative.tolist() == approx([0.5, np.nan, np.nan], nan_ok=True)
    with pytest.warns(jf.FitWarning, match="stays at 1"):
        jf.life_table(study({"t": [1, 3], "e": [1, 0], "entry": [0, 2]}, entry="entry"))


def test_none_or_all_conceiving_has_the_binomial_limit():
    # R: binom.test(0, 10) has the upper limit 0.3084971.
    table = jf.life_table(study({"t": [2] * 4 + [3] * 6, "e": [1] * 10}))
    assert table.loc[0, ["cumulative", "lower", "upper"]].tolist() == approx([0, 0, 0.3084971])
    assert table.loc[2, ["cumulative", "lower", "upper"]].tolist() == approx([1, 1 - 0.3084971, 1])


def test_grouped_times_have_a_row_for_each_group():
    data = jf.datasets.minnesota()
    table = jf.life_table(
        jf.Study.from_couples(data, time="months", time_lower="lower", event="pregnant", counts="count")
    )
    assert table[["time_lower", "cycle", "events"]].to_numpy().tolist() == data.iloc[:-1, [0, 1, 3]].to_numpy().tolist()
    assert table.cumulative.iloc[-1] == approx(857 / 1127)
    with pytest.raises(jf.DataError, match=r"overlap, as \(0, 3\] and \(1, 2\]"):
        jf.life_table(study({"t": [3, 2], "e": [1, 1], "l": [0, None]}, time_lower="l"))
    with pytest.warns(jf.FitWarning, match="1 couple begins or ends inside"):
        assert jf.life_table(study({"t": [3, 2, 3], "e": [1, 0, 0], "l": 0}, time_lower="l")).hazard.tolist() == [0.5]


def test_other_designs_and_faults():
    with pytest.raises(jf.ModelError, match="current-duration"):
        jf.life_table(smoking(design="current_duration"))
    with pytest.warns(jf.FitWarning, match="just the couples who conceived"):
        jf.life_table(smoking(design="pregnancy_only"))
    with pytest.raises(jf.DataError, match="whole number"):
        jf.life_table(study({"t": [2.5], "e": [1]}))
    with pytest.raises(jf.DataError, match="a Study is needed"):
        jf.life_table(DATA)
    with pytest.raises(jf.ModelError, match="level"):
        jf.life_table(smoking(), level=95)


def test_log_rank_of_three_groups_agrees_with_r():
    test = jf.log_rank(study(DATA), by="group")
    assert (test.statistic, test.df) == (approx(5.388751892), 2)
    assert jf.log_rank(study(DATA[:24], entry="entry"), by="group").statistic == approx(1.827168798)


def test_log_rank_refusals():
    with pytest.raises(jf.ModelError, match="wald_test"):
        jf.log_rank(study(DATA, cluster="clinic"), by="group")
    with pytest.raises(jf.DataError, match="one group"):
        jf.log_rank(study(DATA.assign(x=1)), by="x")
    with pytest.raises(jf.DataError, match="cannot be compared"):
        jf.log_rank(study(DATA.assign(e=0)), by="group")
