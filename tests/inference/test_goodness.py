import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxfecund as jf

SMOKING = np.array([227, 123, 72, 42, 21, 31, 11, 14, 6, 4, 7, 9, 19])  # by cycle, and then those left after 12


def beta_hazards(mean, shape, cycles):
    return mean / (1 + shape * (np.asarray(cycles) - 1))


def cells(hazards):
    return -np.diff(np.cumprod(1 - hazards), prepend=1, append=0)


def pearson(observed, expected):
    return ((observed - expected) ** 2 / expected).sum()


def couples(frame, **options):
    return jf.Study.from_couples(frame, **{"time": "time", "event": "event"} | options)


def beta_times(rng, n):
    return rng.geometric(np.maximum(rng.beta(2, 5, n), 1e-9))


@pytest.fixture(scope="module")
def plain(smoking):
    return jf.fit(jf.BetaGeometric(), smoking)


@pytest.fixture(scope="module")
def minnesota():
    data = jf.datasets.minnesota()
    data["time"] = np.where(data.pregnant, (data.lower + data.months) / 2, 50)
    grouped = couples(data, time="months", time_lower="lower", event="pregnant", counts="count")
    return data, couples(data, event="pregnant", counts="count"), jf.fit(jf.GammaExponential(), grouped)


def test_one_cohort_gives_pearsons_multinomial_statistic(plain):
    expected = 586 * cells(1 / (2.594408 + 0.36213 * np.arange(12)))  # Weinberg and Gladen's c and d
    test = plain.goodness_of_fit(range(1, 13))
    assert test.table.observed.tolist() == SMOKING.tolist()
    assert test.table.time.tolist() == [*range(1, 13), np.inf]
    np.testing.assert_allclose(test.table.expected, expected, rtol=1e-4)
    assert (test.statistic, test.df) == (pytest.approx(pearson(SMOKING, expected), abs=1e-3), 10)


def test_sparse_cycles_are_merged_by_default(plain):
    table = plain.goodness_of_fit().table
    assert table.expected.min() >= 5 and len(table) < 13
    assert table.observed.sum() == 586 and table.time_lower[1:].tolist() == table.time[:-1].tolist()


def test_fixed_parameters_cost_no_degrees_of_freedom(smoking):
    test = jf.fit(jf.BetaGeometric(), smoking, fixed={"Intercept": -0.5, "shape": 0.1}).goodness_of_fit([1, 2])
    expected = 586 * cells(beta_hazards(expit(-0.5), 0.1, [1, 2]))
    assert (test.statistic, test.df) == (pytest.approx(pearson(np.array([227, 123, 236]), expected)), 2)
    assert test.p_value == pytest.approx(np.exp(-test.statistic / 2))


def test_minnesota_midpoints_give_the_papers_statistics(minnesota):
    data, midpoints, _ = minnesota
    fit = jf.fit(jf.GammaExponential(), midpoints)
    test = fit.goodness_of_fit(data.months)
    assert (round(test.statistic, 2), test.df, len(test.table)) == (35.32, 20, 23)
    assert test.table.expected.round().tolist()[:4] == [54, 50, 46, 42]
    tail = {"Intercept": np.log(1.492714 / 31.162165), "variance": 1 / 1.492714}
    assert round(jf.fit(fit.model, midpoints, fixed=tail).goodness_of_fit(data.months).statistic, 2) == 35.95
    with pytest.warns(jf.FitWarning, match="many are tied"):
        fit.goodness_of_fit()


def test_grouped_times_keep_their_own_groups(minnesota):
    data, _, fit = minnesota
    expected = -1127 * np.diff((26.3150 / (26.3150 + data.months[:-1])) ** 1.33112, prepend=1, append=0)
    test = fit.goodness_of_fit()
    assert (test.statistic, test.df) == (pytest.approx(pearson(data["count"], expected), abs=2e-3), 20)
    with pytest.raises(jf.ModelError, match="17, which lies inside a grouped time"):
        fit.goodness_of_fit([12, 17])


def test_a_table_is_tested_row_by_row():
    data = jf.datasets.insemination()
    study = jf.Study.from_table(data, cycle="cycle", at_risk="at_risk", events="pregnancies", arm="arm")
    fit = jf.fit(jf.AlternatingBeta("frozen", "free"), study)
    test = fit.goodness_of_fit()
    assert (round(test.statistic, 1), test.df) == (5.6, 6)  # Hanley and others, Table 6b
    assert (
        test.table[["arm", "frozen", "time", "observed"]].values.tolist()
        == data[["arm", "frozen", "cycle", "pregnancies"]].values.tolist()
    )
    pooled = fit.goodness_of_fit([1, 2, 4]).table
    assert pooled.observed.tolist() == [57, 18, 32, 24, 18, 12, 17, 3]


def test_a_trial_by_couple_is_tested_like_its_table():
    table, rows = jf.datasets.norman_daya(), []
    for arm, part in table.groupby("arm"):
        ends = [(row.cycle, 1, row.pregnancies) for row in part.itertuples()]
        ends.append((5, 0, part.at_risk.iloc[-1] - part.pregnancies.iloc[-1]))
        for time, event, n in ends:
            rows += [
                (f"{arm}{time}{event}", j + 1, part.treated.iloc[j], event * (j + 1 == time), n) for j in range(time)
            ]
    frame = pd.DataFrame(rows, columns=["couple", "cycle", "treated", "event", "n"])
    studies = (
        jf.Study.from_cycles(frame, couple="couple", cycle="cycle", event="event", counts="n"),
        jf.Study.from_table(table, cycle="cycle", at_risk="at_risk", events="pregnancies", arm="arm"),
    )
    ours, theirs = (jf.fit(jf.AlternatingBeta("treated", "free"), study).goodness_of_fit() for study in studies)
    assert (ours.statistic, ours.df) == (pytest.approx(theirs.statistic, abs=1e-4), 4)


@pytest.mark.slow
def test_late_entry_and_drop_out_give_the_life_tables_binomial_statistic():
    rng = np.random.default_rng(0)
    time, entry, end = beta_times(rng, 3000), rng.integers(3, size=3000), rng.integers(3, 9, 3000)
    frame = pd.DataFrame({"time": np.minimum(time, end), "event": time <= end, "entry": entry})[time > entry]
    fit = jf.fit(jf.BetaGeometric(), couples(frame, entry="entry"))
    cycles = np.arange(1, 9)
    at_risk = np.array([((frame.entry < j) & (frame.time >= j)).sum() for j in cycles])
    events = np.array([(frame.event & (frame.time == j)).sum() for j in cycles])
    hazard = beta_hazards(expit(fit.params["Intercept"]), fit.params["shape"], cycles)
    test = fit.goodness_of_fit()
    np.testing.assert_allclose(test.table.expected, at_risk * hazard)
    statistic = ((events - at_risk * hazard) ** 2 / (at_risk * hazard * (1 - hazard))).sum()
    assert (test.statistic, test.df) == (pytest.approx(statistic), 6)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["pregnancy_only", "current_duration"])
def test_retrospective_designs_expect_their_own_distribution_and_show_heaps(design):
    hazards = beta_hazards(0.2, 0.1, range(1, 25))
    shares = cells(hazards)[:-1] if design == "pregnancy_only" else np.append(1, np.cumprod(1 - hazards)[:-1])
    frame = pd.DataFrame({"time": range(1, 25), "n": 2000 * shares / shares.sum()})
    options = {"event": True, "counts": "n", "design": design, "truncate_at": 24}
    test = jf.fit(jf.BetaGeometric(), couples(frame, **options)).goodness_of_fit()
    assert test.statistic == pytest.approx(0, abs=1e-5) and test.df == len(test.table) - 3
    assert test.table.time.iloc[-1] == 24
    frame.loc[frame.time.between(10, 14), "time"] = 12
    with pytest.warns(jf.FitWarning, match="heap"):
        heaped = couples(frame, **options)
    assert jf.fit(jf.BetaGeometric(), heaped).goodness_of_fit().p_value < 1e-10


def varying(rng, n=400):
    x, frailty = rng.normal(size=(n, 10)), rng.gamma(2, 0.5, (n, 1))
    hit = rng.random((n, 10)) < -np.expm1(-0.3 * frailty * np.exp(0.5 * x))
    first = rng.integers(2, size=(n, 1))
    last = np.minimum(np.where(hit.any(1), hit.argmax(1), 9), rng.integers(2, 16, n))[:, None]
    i, j = np.nonzero((np.arange(10) >= first) & (np.arange(10) <= last))
    frame = {"couple": i, "cycle": j + 1, "x": x[i, j], "event": hit[i, j]}
    return jf.GammaFrailty("x"), jf.Study.from_cycles(frame, couple="couple", cycle="cycle", event="event"), None


def continuous(rng, n=400):
    time, end = rng.exponential(size=n) / rng.gamma(2, 0.15, n), rng.uniform(1, 20, n)
    return jf.GammaExponential(), couples({"time": np.minimum(time, end), "event": time <= end}), None


def wide_bins(rng, n=400):
    """Here the bins hold only part of the information, and Pearson's own statistic is not chi-square."""
    time = beta_times(rng, n)
    return jf.BetaGeometric(), couples({"time": np.minimum(time, 24), "event": time <= 24}), [4, 8, 16]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")
@pytest.mark.parametrize("scenario", [varying, continuous, wide_bins])
def test_the_statistic_is_chi_square_under_the_model(scenario):
    drawn = [scenario(np.random.default_rng(seed)) for seed in range(80)]
    tests = [jf.fit(model, study).goodness_of_fit(bins) for model, study, bins in drawn]
    total, df = sum(test.statistic for test in tests), sum(test.df for test in tests)
    assert abs(total - df) < 3 * np.sqrt(2 * df)
    assert sum(test.p_value < 0.05 for test in tests) <= 10  # more has a chance of 0.002


def test_a_free_baseline_leaves_nothing_to_test(smoking):
    with pytest.warns(jf.FitWarning, match="no test of fit"):
        test = jf.fit(jf.HazardRegression(), smoking).goodness_of_fit()
    assert test.df == 0 and np.isnan(test.p_value)


def test_small_expected_counts_warn():
    data = jf.datasets.smoking()
    fit = jf.fit(jf.BetaGeometric(), couples(data[data.smoker == 1], time="cycles", event="pregnant", counts="count"))
    with pytest.warns(jf.FitWarning, match="fewer than 5 are expected"):
        fit.goodness_of_fit(range(1, 13))


@pytest.mark.parametrize("bins", [[], 5, "12", [3, 1], [0, 3], [1.5, 3], [np.nan], [[1, 2]], ["a"]])
def test_bad_bins_are_refused(plain, bins):
    with pytest.raises(jf.ModelError, match="bins must"):
        plain.goodness_of_fit(bins)
