"""Section 6 of Weinberg and Gladen (1986), on tables small enough to pool by hand."""

import numpy as np
import pandas as pd
import pytest

import jaxfecund as jf


def survey(counts, time=None, event=1, columns=None, **options):
    frame = pd.DataFrame({"time": time or range(1, len(counts) + 1), "event": event, "n": counts} | (columns or {}))
    return jf.Study.from_couples(frame, time="time", event="event", counts="n", design="current_duration", **options)


def test_rises_are_pooled_and_an_empty_cycle_counts():
    # 40, 20, 24, 0, 10, 6 become 40, 22, 22, and then 16 / 3 three times.
    curve = jf.duration_curve(survey([40, 20, 24, 10, 6], [1, 2, 3, 5, 6]), seed=1)
    assert list(curve) == ["cycle", "survival", "lower", "upper"] and curve["cycle"].tolist() == [1, 2, 3, 4, 5, 6]
    assert curve["survival"].tolist() == pytest.approx([22 / 40, 22 / 40, 16 / 120, 16 / 120, 16 / 120, 0])
    assert curve.attrs["mean"] == pytest.approx(100 / 40) == 1 + curve["survival"].sum()
    assert curve["survival"].between(curve["lower"], curve["upper"])[:5].all()
    assert curve.loc[5, ["lower", "upper"]].isna().all()  # no replicate can have a longer duration than the longest


def test_the_mean_s_interval_is_that_of_the_share_in_cycle_1():
    study = survey([4000, 3000, 2000, 1000])
    facts, half = jf.duration_curve(study, seed=2).attrs, 1.96 * np.sqrt(0.4 * 0.6 / 10_000)
    assert [1 / facts["mean_upper"], 1 / facts["mean_lower"]] == pytest.approx([0.4 - half, 0.4 + half], abs=1.5e-3)
    assert jf.duration_curve(study, seed=2).attrs == facts


def test_weights_and_groups():
    columns = {"w": [1, 1, 3, 2, 1, 1], "smoker": [0, 0, 0, 1, 1, 1]}
    study = survey([50, 20, 10, 30, 30, 30], [1, 2, 3, 1, 2, 3], columns=columns, weights="w")
    curve = jf.duration_curve(study, "smoker", seed=1)
    assert curve["smoker"].tolist() == columns["smoker"]
    assert curve["survival"].tolist() == pytest.approx([0.5, 0.5, 0, 0.5, 0.5, 0])
    assert curve.attrs["mean"] == pytest.approx({0: 2, 1: 2})


def test_nothing_is_said_past_censoring_or_truncation():
    censored = jf.duration_curve(survey([40, 20, 10, 30], [1, 2, 3, 3], [1, 1, 1, 0]), seed=1)
    truncated = jf.duration_curve(survey([40, 20, 10], truncate_at=3), seed=1)
    for curve in (censored, truncated):
        assert curve["survival"].tolist() == pytest.approx([0.5, 0.25])
    assert [censored.attrs["mean"], truncated.attrs["mean"]] == pytest.approx([2.5, 1.75])
    assert "cut off at 3" in truncated.attrs["notes"][-1]


def test_a_group_of_cycles_shares_its_couples():
    study = survey([40, 20, 30], [1, 2, 5], columns={"lower": [0, 1, 2]}, time_lower="lower")
    assert jf.duration_curve(study, seed=1)["survival"].tolist() == pytest.approx([0.5, 0.25, 0.25, 0.25, 0])


def test_what_it_warns_of_and_refuses(smoking):
    with pytest.warns(jf.FitWarning, match="cycle 1, and there are only 4"):
        curve = jf.duration_curve(survey([4, 30, 20]), seed=1)
    assert curve[["lower", "upper"]].isna().all(axis=None) and np.isnan(curve.attrs["mean_upper"])
    assert [note.code for note in curve.attrs["cautions"]] == ["few_in_first_cycle"]
    with pytest.raises(jf.ModelError, match="first 3 cycles are one group"):
        jf.duration_curve(survey([90, 20], [3, 4], columns={"lower": [0, 3]}, time_lower="lower"))
    with pytest.raises(jf.ModelError, match="use jf.life_table"):
        jf.duration_curve(smoking)


def test_few_clusters_widen_the_interval_and_two_give_none():
    first = np.array([30, 45, 38, 52, 41, 35, 48, 43])  # of 100 couples in each clinic
    columns = {"clinic": np.repeat(range(8), 4)}
    counts = np.column_stack([first, *[(100 - first) / 3] * 3]).ravel()
    facts = jf.duration_curve(survey(counts, [1, 2, 3, 4] * 8, columns=columns, cluster="clinic"), seed=1).attrs
    on_7_df = 2.364624 * first.std(ddof=1) / np.sqrt(8) / 100
    assert (1 / facts["mean_lower"] - 1 / facts["mean_upper"]) / 2 == pytest.approx(on_7_df, rel=0.1)
    columns = {"clinic": columns["clinic"] % 2}
    curve = jf.duration_curve(survey(counts, [1, 2, 3, 4] * 8, columns=columns, cluster="clinic"), seed=1)
    assert curve["lower"].isna().all() and "at most two clusters" in " ".join(curve.attrs["notes"])
