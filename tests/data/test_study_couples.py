"""Studies with one row a couple, and what every layout shares."""

import pickle

import numpy as np
import pandas as pd
import pytest
from data.probes import held, logistic, told
from scipy.special import log_expit

import jaxfecund as jf


def couples(time, event=None, options=None, **columns):
    frame = {"t": time, "e": [1] * len(time) if event is None else event, **columns}
    return jf.Study.from_couples(frame, time="t", event="e", **options or {})


def test_the_published_tables_have_their_published_totals():
    smoking = jf.Study.from_couples(jf.datasets.smoking(), time="cycles", event="pregnant", counts="count")
    assert (smoking.n_couples, smoking.n_events, smoking.design) == (586, 567, "prospective")
    assert type(smoking.n_couples) is int
    assert smoking.n_cycles == 1844
    for grouping in ({"time_lower": "lower"}, {}):
        study = jf.Study.from_couples(
            jf.datasets.minnesota(), time="months", event="pregnant", counts="count", **grouping
        )
        assert (study.n_couples, study.n_events) == (1127, 857)


def test_only_the_promised_names_are_public():
    names = {name for name in dir(couples([1])) if not name.startswith(("_", "from_"))}
    assert names == {"design", "n_attempts", "n_couples", "n_cycles", "n_events", "to_frame"}
    with pytest.raises(TypeError, match="from_couples"):
        jf.Study({"t": [1]})


def exponential_terms(study):
    """Each row's log-likelihood if times are exponential with rate 2. An exact time t has log 2 - 2t."""
    loglik = jf.loglik(jf.GammaExponential(exact=True), study, pointwise=True)
    return loglik({"Intercept": np.log(2), "variance": 0})


def test_exact_grouped_and_censored_times():
    study = couples([3, 6, 6, 0.5], [1, 1, 0, 1], {"time_lower": "l"}, l=[None, 3, "n/a", None])
    assert study.to_frame()["l"].fillna(-1).tolist() == [-1, 3, -1, -1]
    expected = [np.log(2) - 6, np.log(np.exp(-6) - np.exp(-12)), -12, np.log(2) - 1]
    assert exponential_terms(study) == pytest.approx(expected)
    # In whole cycles, a conception at 3 follows two failures. With a chance of 1/2, one in (3, 6] has 1/8 - 1/64.
    whole = couples([3, 6, 6, 1], [1, 1, 0, 1], {"time_lower": "l"}, l=[None, 3, "n/a", None])
    assert np.exp(held("1", whole).loglik) == pytest.approx(1 / 8 * 7 / 64 * 1 / 64 * 1 / 2)


@pytest.mark.parametrize(
    ("time", "options", "columns", "message"),
    [
        ([1, 0, 0], {}, {}, r"'t' is 0 in 2 rows \(1, 2\).*add 1"),
        ([-1], {}, {}, "negative"),
        ([np.inf], {}, {}, "infinite"),
        (["3", ">12"], {}, {}, "'>12' in 1 row.*time 12 and the event 0"),
        (pd.to_datetime(["2024-01-05"]), {}, {}, "dates"),
        ([1, None], {}, {}, "missing in 1 row.*missing='drop'"),
        ([], {}, {}, "no rows"),
        ([3], {"entry": "x"}, {"x": [3]}, "entry counts the cycles completed"),
        ([3], {"entry": "x"}, {"x": [-1]}, "negative"),
        ([3], {"time_lower": "x"}, {"x": [3]}, "not below"),
        ([6], {"time_lower": "x", "entry": "y"}, {"x": [1], "y": [2]}, "raise time_lower"),
        ([6], {"time_lower": "x", "censor_at": 4}, {"x": [3]}, r"inside the grouped time.*\(3, 6\]"),
        ([6], {"time_lower": "x", "truncate_at": 4, "design": "pregnancy_only"}, {"x": [3]}, "inside the grouped"),
        ([3], {"truncate_at": 12}, {}, "give censor_at"),
        ([3], {"censor_at": "12"}, {}, "not a time"),
        ([3], {"design": "retrospective"}, {}, "Choose from"),
        ([3], {"design": "current_duration", "entry": "x"}, {"x": [0]}, "Leave entry out"),
        ([3], {"counts": "x"}, {"x": [-1]}, "negative"),
        ([3], {"counts": "x"}, {"x": [0]}, "no couple is left"),
        ([3], {"weights": "x"}, {"x": [0]}, "weight 0"),
        ([3, 4], {"weights": "x"}, {"x": [1, None]}, "'x' is missing"),
        ([3, 4], {"cluster": "x"}, {"x": ["a", None]}, "'x' is missing"),
        ([3], {"subset": "x"}, {"x": [False]}, "true in no row"),
        ([3], {"subset": [True]}, {}, "name of a column"),
        ([3], {"weights": "wieght"}, {"weight": [1]}, "Did you mean 'weight'"),
    ],
)
def test_refusals(time, options, columns, message):
    with pytest.raises(jf.DataError, match=message):
        couples(time, None, options, **columns)


@pytest.mark.parametrize("event", [[True, False], ["Yes", " no"], [1.0, 0.0], ["1", "0"], pd.Categorical(["y", "n"])])
def test_event_codings(event):
    assert couples([1, 2], event).to_frame()["e"].tolist() == [1, 0]


def test_one_and_two_are_ambiguous_but_all_alike_is_fine():
    with pytest.raises(jf.DataError, match="1/2 is ambiguous"):
        couples([1, 2], [1, 2])
    assert couples([1, 2], [0, 0]).n_events == 0
    assert jf.Study.from_couples({"t": [1, 2]}, time="t", event=True).n_events == 2


def test_censoring():
    study = couples([2, 6, 7, 9, 6.5], None, {"censor_at": 6, "entry": "x"}, x=[0, 0, 5, 6, 0])
    frame = study.to_frame()
    assert frame[["t", "e"]].to_numpy().tolist() == [[2, 1], [6, 1], [6, 0], [6, 0]]
    assert frame.index.tolist() == [0, 1, 2, 4]
    assert exponential_terms(study) == pytest.approx([np.log(2) - 4, np.log(2) - 12, -2, 0, -12])
    assert held("1", study, {"Intercept": -1}).loglik == pytest.approx(
        2 * log_expit(-1) + (1 + 5 + 1 + 6) * log_expit(1)
    )
    assert "2 couples (2 later conceptions) and left out 1 couple" in repr(study)


def test_truncation_leaves_out_longer_times():
    study = couples([12, 13, 12, 11], [1, 1, 0, 0], {"design": "pregnancy_only", "truncate_at": 12})
    assert study.to_frame().index.tolist() == [0, 3]
    assert (jf.loglik(logistic(), study, pointwise=True)({"Intercept": 0}) < 0).tolist() == [True, False, False, True]
    assert "left out 2 couples" in repr(study)


def test_weights_have_mean_one_after_dropping():
    options = {"weights": "w", "counts": "c", "missing": "drop"}
    fit = held("x", couples([1, 2, 3], None, options, w=[10, 40, 7], c=[2, 1, 5], x=[0, 1, None]), {"x": 1})
    # The two couples of the first row have weight 1/2, and the one of the second has weight 2.
    assert fit.loglik == pytest.approx(2 * 0.5 * log_expit(0) + 2 * (log_expit(-1) + log_expit(1)), abs=1e-14)
    assert (fit.n_couples, fit.n_events) == (3, 3)
    assert "Missing values in 'x' left out 5 couples (15 cycles and 5 conceptions in all)." in told(fit)


@pytest.mark.filterwarnings("ignore:.*rest on fewer")
def test_rows_outside_the_subset_may_be_blank_and_remain_survey_units():
    options = {"subset": "s", "cluster": "c", "survey_strata": "h"}
    study = couples([None, 2, 3, 0], [None, 1, 0, 7], options, s=[0, 1, 1, 0], c=[1, 2, 1, 2], h=[1, 1, 2, 2])
    # The chance is 1/5, so the scores are 3/5 and -3/5 and the information is 4/5. Each stratum has another cluster,
    # whose score is 0, and so adds the square of its own score to the variance.
    assert jf.fit(logistic(), study).se.item() == pytest.approx(np.sqrt(2 * 0.6**2) / 0.8)


def test_later_changes_to_the_frame_do_not_reach_the_study():
    frame = pd.DataFrame({"t": [1.0, 2.0], "x": [5.0, 6.0]})
    study = jf.Study.from_couples(frame, time="t", event=True)
    frame.loc[0, ["t", "x"]] = 9.0
    frame["x"] *= 2
    for copy in (study, pickle.loads(pickle.dumps(study))):
        assert copy.to_frame().loc[0, ["t", "x"]].tolist() == [1, 5]
        assert held("x", copy, {"x": 0.1}).loglik == pytest.approx(log_expit([0.5, -0.6, 0.6]).sum())


def test_a_path_is_read(tmp_path):
    jf.datasets.smoking().to_csv(tmp_path / "smoking.csv", index=False)
    assert (
        jf.Study.from_couples(tmp_path / "smoking.csv", time="Cycles", event="pregnant", counts="count").n_events == 567
    )


def test_what_a_discrete_model_requires():
    jf.loglik(jf.BetaGeometric(), couples([3.0, 10_000]))
    with pytest.raises(jf.DataError, match=r"'t' is not a whole number in 1 row \(1\)"):
        jf.loglik(jf.BetaGeometric(), couples([1, 2.5]))
    with pytest.raises(jf.DataError, match="limit of 10,000"):
        jf.loglik(jf.BetaGeometric(), couples([20240105]))
    with pytest.raises(jf.DataError, match=r"1 row \(0\) conceived in a cycle with no intercourse"):
        jf.loglik(jf.GammaFrailty(days=["sex"]), couples([1, 2], [1, 0], sex=[0, 0]))


def test_a_code_for_unknown_is_noticed():
    with pytest.warns(jf.FitWarning, match="is 99 in 1 row") as caught:
        couples([1, 12, 99], None, {"censor_at": 120})
    assert caught[0].filename == __file__
    couples([1, 80, 99])


@pytest.mark.parametrize("design", ["pregnancy_only", "current_duration"])
@pytest.mark.parametrize("added", [0, 1])
def test_heaps_are_noticed_until_they_are_grouped(design, added):
    rng = np.random.default_rng(1)
    months = rng.geometric(0.1, 300)
    time = np.where(months > 9, 12 * np.round(months / 12), months) + added
    with pytest.warns(jf.FitWarning, match="heap at.*time_lower"):
        couples(time, None, {"design": design})
    couples(time, None, {"design": design, "time_lower": "l"}, l=np.where(time > 11, time - 4, np.nan))


def test_ordinary_times_do_not_heap():
    rng = np.random.default_rng(2)
    for size in [30, 300, 3000] * 40 + [100_000]:
        entry, end = rng.choice([0, 5, 11], size), rng.choice([12, 24, 36])
        time = entry + rng.geometric(rng.beta(2, 8, size))
        couples(np.minimum(time, end), time <= end, {"entry": "x"}, x=entry)


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize("end", [np.nan, np.inf, pd.NA])
def test_a_last_group_with_no_upper_end_is_not_dropped_as_missing(end, missing):
    time = pd.array([3, 12, end], "Int64" if end is pd.NA else float)
    with pytest.raises(jf.DataError, match=r"1 row \(2\).*time 12 and event 0"):
        couples(time, options={"time_lower": "after", "missing": missing}, after=[0, 3, 12])


def test_a_time_with_neither_end_is_missing():
    study = couples([3, 12, np.nan], options={"time_lower": "after", "missing": "drop"}, after=[0, 3, np.nan])
    assert study.n_couples == 2


@pytest.mark.parametrize(("time", "first"), [([3, 6, 12], [1, 4, 7]), ([1, 2, 3, 6, 12], [np.nan] * 3 + [4, 7])])
def test_groups_given_by_their_first_cycle_are_pointed_out(time, first):
    options, n = {"time_lower": "after", "counts": "n"}, [20] * len(time)
    with pytest.warns(jf.FitWarning, match=r"skip a cycle each \(4, 7\).*4 to 6 have time_lower 3"):
        couples(time, options=options, after=first, n=n)
    assert couples(time, options=options, after=np.subtract(first, 1), n=n).n_couples == sum(n)
