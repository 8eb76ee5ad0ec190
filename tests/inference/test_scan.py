"""Scans, against a logistic regression's score test in NumPy and against full fits."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.special import expit

import jaxfecund as jf

N = 600
LOGIT = jf.HazardRegression("age", link="logit", baseline="constant")


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"age": rng.normal(size=N), "a": rng.normal(size=N), "b": rng.binomial(2, 0.3, N)})
    time = rng.geometric(expit(-1 - 0.3 * data["age"] + 0.5 * data["b"] + rng.normal(0, 0.7, N)))
    data = data.assign(time=np.minimum(time, 8), event=time <= 8, c=rng.binomial(1, 0.1, N))
    return data.assign(w=rng.uniform(0.5, 2, N), n=rng.integers(1, 4, N), clinic=np.arange(N) // 5)


def study_of(frame, **options):
    return jf.Study.from_couples(frame, time="time", event="event", **options)


@pytest.fixture(scope="module")
def fit(frame):
    return jf.fit(LOGIT, study_of(frame))


def by_hand(frame, fit, name, weights=1.0, clusters=None, df=None):
    """A couple's cycles are binomial trials, and the exposure is taken net of its weighted regression on the rest."""
    x, g = np.column_stack([np.ones(len(frame)), frame["age"]]), frame[name].to_numpy()
    p = expit(x @ fit.params.to_numpy())
    score, curvature = (
        weights * part.to_numpy() for part in (frame["event"] - frame["time"] * p, frame["time"] * p * (1 - p))
    )
    net = g - x @ np.linalg.solve(x.T * curvature @ x, x.T * curvature @ g)
    u, v = net @ score, net**2 @ curvature
    totals = None if clusters is None else np.bincount(clusters, net * score)
    variance = v if totals is None else len(totals) * totals.var(ddof=1)
    null = stats.chi2(1) if df is None else stats.f(1, df)
    return [u / v, np.sqrt(variance) / v, null.sf(u**2 / variance)]


def numbers(table):
    return table[["estimate", "se", "p_value"]].to_numpy()


def test_the_score_test_of_a_logistic_regression(frame, fit):
    table = fit.scan(frame[["a", "b", "c"]], refit_below=0)
    assert list(table) == ["estimate", "se", "p_value", "refitted"] and not table["refitted"].any()
    assert numbers(table) == pytest.approx(np.array([by_hand(frame, fit, name) for name in table.index]), rel=1e-5)


def test_weights_and_clusters_take_the_sandwich(frame):
    study = study_of(frame, weights="w", cluster="clinic")
    fit = jf.fit(LOGIT, study)
    expected = [by_hand(frame, fit, name, frame["w"].to_numpy(), frame["clinic"], df=N // 5 - 1) for name in "ab"]
    assert numbers(fit.scan(frame[["a", "b"]], refit_below=0)) == pytest.approx(np.array(expected), rel=1e-5)
    full = jf.fit(jf.HazardRegression("age + b", link="logit", baseline="constant"), study).table().loc[["b"]]
    assert numbers(fit.scan(frame["b"])) == pytest.approx(numbers(full), rel=1e-4)


def test_a_rare_exposure_does_not_get_the_sandwichs_bold_wald_test(frame):
    frame = frame.assign(rare=frame.index.isin(frame.query("event and time == 7").index[:8]) * 1)
    models = [jf.HazardRegression(f"age + {name}", link="logit", baseline="constant") for name in ("1", "rare", "b")]
    null, rare, common = jf.fit_many(models, study_of(frame, weights="w"))
    table = null.scan(frame[["rare", "b"]], refit_below=1)
    assert rare.wald_test("rare").p_value < 1e-8  # from 8 couples whose times happen to be alike
    weights, squares = frame["w"] / frame["w"].mean(), (frame["rare"] - frame["rare"].mean()) ** 2
    ratio = stats.chi2(1).sf(2 * (rare.loglik - null.loglik) * (squares @ weights) / (squares @ weights**2))
    assert table["p_value"].tolist() == pytest.approx([ratio, common.wald_test("b").p_value], rel=1e-3, abs=0)
    assert table["estimate"].tolist() == pytest.approx([rare.params["rare"], common.params["b"]], rel=1e-4)


@pytest.mark.parametrize("covariance", ["observed", "robust"])
def test_counts_are_repeated_rows_and_couples_left_out_need_no_exposure(frame, covariance):
    frame = frame.assign(kept=frame.index % 7 > 0)
    counted = jf.fit(LOGIT, study_of(frame, counts="n", subset="kept"), covariance=covariance)
    rows = frame.loc[frame.index.repeat(frame["n"] * frame["kept"])]
    expected = jf.fit(LOGIT, study_of(rows), covariance=covariance).scan(rows[["a", "b"]])
    pd.testing.assert_frame_equal(counted.scan(frame[["a", "b"]].where(frame["kept"])), expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", [jf.BetaGeometric, jf.GammaFrailty, jf.HazardRegression])
def test_small_p_values_come_from_full_fits_and_the_rest_are_close_to_theirs(frame, model):
    study = study_of(frame)
    null, *full = jf.fit_many([model("age"), model("age + a"), model("age + b")], study)
    table = null.scan(frame[["a", "b"]])
    expected = np.array(
        [[it.params[k], it.se[k], jf.lr_test(null, it).p_value] for it, k in zip(full, "ab", strict=True)]
    )
    assert table["refitted"].tolist() == [False, True]
    assert numbers(table)[1] == pytest.approx(expected[1], rel=1e-4)
    assert numbers(table)[0] == pytest.approx(expected[0], rel=0.03)


@pytest.mark.slow
def test_a_fixed_parameter_stays_fixed(frame):
    study, fixed = study_of(frame), {"Intercept": -0.9}
    null, full = (jf.fit(jf.BetaGeometric(formula), study, fixed=fixed) for formula in ("age", "age + c"))
    for refit_below, tolerance in ((1, 1e-4), (0, 0.05)):
        row = null.scan(frame["c"], refit_below=refit_below).loc["c"]
        assert [row["estimate"], row["se"]] == pytest.approx([full.params["c"], full.se["c"]], rel=tolerance)


def test_a_couple_s_attempts_share_its_exposure(frame):
    twice = frame.assign(couple=frame.index % 400, attempt=frame.index // 400)
    exposures = frame[["a"]].head(400)
    study = study_of(twice.assign(a=exposures["a"].to_numpy()[twice["couple"]]), couple="couple", attempt="attempt")
    fit = jf.fit(LOGIT, study)
    expected = by_hand(twice.assign(a=exposures["a"].to_numpy()[twice["couple"]]), fit, "a", clusters=twice["couple"])
    assert numbers(fit.scan(exposures))[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_attempts_that_share_a_fecundability_need_no_sandwich(frame):
    twice = frame.assign(
        couple=frame.index % 400, attempt=frame.index // 400, age=frame["age"].to_numpy()[frame.index % 400]
    )
    fit = jf.fit(jf.BetaGeometric("age"), study_of(twice, couple="couple", attempt="attempt"))
    exposures = frame[["a"]].head(400)
    scored = numbers(fit.scan(exposures.assign(shifted=exposures["a"] + 1000)))
    assert scored[1] == pytest.approx(scored[0], rel=1e-6)
    assert scored[0] == pytest.approx(numbers(fit.scan(exposures, refit_below=1))[0], rel=0.03)


@pytest.mark.slow
def test_a_cycle_in_which_all_conceive_says_nothing_under_the_log_link(frame):
    longer = frame.copy()
    longer.loc[(~frame["event"]).idxmax(), ["time", "event"]] = 9, True
    with pytest.warns(jf.FitWarning, match="boundary"):
        resting = jf.fit(jf.HazardRegression("age"), study_of(longer))
    expected = jf.fit(jf.HazardRegression("age"), study_of(frame)).scan(frame[["a", "c"]])
    pd.testing.assert_frame_equal(resting.scan(frame[["a", "c"]] + 50), expected, rtol=1e-4)


@pytest.mark.slow
def test_a_weighted_exposure_of_one_couple_does_not_stand_out(frame):
    # Under the log link a conception in cycle 1 has no curvature, and a full fit's sandwich would be all but 0.
    fit = jf.fit(jf.HazardRegression("age"), study_of(frame, weights="w"))
    table = fit.scan(frame.index == (frame["time"] == 1).idxmax())
    assert (
        not table.loc[0, "refitted"]
        and np.isnan(table.loc[0, "estimate"])
        and "no curvature" in table.attrs["notes"][0]
    )
    assert table.loc[0, "p_value"] == pytest.approx(stats.chi2(1).sf(1), abs=0.02)  # its one score over itself


def test_no_result_depends_on_the_origin_the_unit_or_the_container(frame, fit):
    a, b = frame["a"].to_numpy(), frame["b"].to_numpy()
    table = fit.scan(np.column_stack([a, a + 2000, a + 1e8, a * 1e-170, a * 1e170]), refit_below=0)
    scaled = numbers(table) * np.array([[unit, unit, 1] for unit in (1, 1, 1, 1e-170, 1e170)])
    assert scaled == pytest.approx(np.tile(scaled[0], (5, 1)), rel=1e-6)
    pair = np.column_stack([b, frame["c"]])
    expected = numbers(fit.scan(pair, refit_below=0))
    for same in (
        pair.astype(np.int8),
        np.asfortranarray(pair),
        sparse.csr_matrix(pair),
        pair.tolist(),
        pd.DataFrame(pair, dtype="Int64"),
    ):
        assert numbers(fit.scan(same, refit_below=0)) == pytest.approx(expected, rel=1e-9)


def test_a_memory_map_is_streamed(frame, fit, tmp_path):
    np.save(tmp_path / "g.npy", np.tile(frame[["c"]].to_numpy(np.int8), 20_000))
    expected = numbers(fit.scan(frame["c"]))[0]
    tracemalloc.start()
    table = fit.scan(tmp_path / "g.npy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.allclose(numbers(table), expected) and len(table) == 20_000
    assert peak < 8 * N * 20_000 / 4


def test_constant_and_collinear_exposures_are_nan_with_a_note(frame, fit):
    table = fit.scan(frame[["a"]].assign(same=0.1, none=0, twin=2 * frame["age"] + 1))
    assert np.isnan(numbers(table)[1:]).all() and np.isfinite(numbers(table)[0]).all()
    assert "('same', 'none') are the same for all" in table.attrs["notes"][0]
    assert "('twin') add nothing" in table.attrs["notes"][1]


def test_what_is_refused(frame, fit):
    gap = frame[["a", "b"]].assign(b=frame["b"].where(frame.index != 17))
    for exposures, message in [
        (gap, r"'b' is missing in 1 row \(17\)"),
        (np.ma.masked_invalid(gap.to_numpy()), "exposure 1 is missing"),
        (gap.fillna(np.inf), "'b' is infinite"),
        (np.ones((3, N)), "Transpose it"),
        (gap.assign(id="x"), r"\('id'\) cannot be used"),
    ]:
        with pytest.raises(jf.DataError, match=message):
            fit.scan(exposures)
    with pytest.raises(jf.ModelError, match="must be a p-value"):
        fit.scan(frame["a"], refit_below=5)
    with pytest.raises(jf.ModelError, match="needs the data"):
        jf.from_params(LOGIT, fit.params).scan(frame["a"])


@pytest.mark.slow
def test_a_rare_exposure_that_stands_out_has_the_estimate_of_its_full_fit(frame, fit):
    rare = pd.DataFrame(np.random.default_rng(2).random((N, 100)) < 15 / N).add_prefix("x") * 1.0
    table, one_step = fit.scan(rare), fit.scan(rare, refit_below=0)
    names = table.index[table.p_value < 0.05]
    models = [jf.HazardRegression(f"age + {name}", link="logit", baseline="constant") for name in names]
    fits = jf.fit_many(models, study_of(frame.join(rare)))
    full, se = np.transpose([(each.params.iloc[-1], each.se.iloc[-1]) for each in fits])
    assert (np.abs(table.estimate[names] - full) < 0.15 * se).all()
    assert (np.abs(one_step.estimate[names] - full) > 0.2 * se).any()
    assert table.p_value.equals(one_step.p_value)


@pytest.mark.slow
def test_with_few_clusters_a_full_fit_has_the_jackknife_and_t(frame):
    study = study_of(frame.assign(clinic=np.arange(N) // 60), cluster="clinic")
    full = jf.fit(jf.HazardRegression("age + b", link="logit", baseline="constant"), study).table().loc[["b"]]
    row = numbers(jf.fit(LOGIT, study).scan(frame["b"], refit_below=1))
    assert row == pytest.approx(numbers(full), rel=1e-4)
    assert row[0, 2] == pytest.approx(2 * stats.t(9).sf(abs(row[0, 0] / row[0, 1])))


def test_a_full_fit_gives_no_standard_error_for_an_exposure_in_one_cluster(frame):
    data = frame.assign(site=np.arange(N) % 20, local=np.arange(N) % 20 == 1)
    fit = jf.fit(LOGIT, jf.Study.from_couples(data, time="time", event="event", cluster="site"))
    with pytest.warns(jf.FitWarning, match="'local'.* at most two couples or clusters"):
        result = fit.scan(data[["local", "a"]].astype(float), refit_below=1)
    assert result[["estimate", "se", "p_value"]].notna().to_numpy().tolist() == [[True, False, False], [True] * 3]
    assert [note.code for note in result.attrs["cautions"]] == ["withheld_exposures"]


@pytest.mark.parametrize("progress", [None, True])
def test_a_process_with_no_standard_error_gets_no_progress_bar(frame, fit, monkeypatch, progress):
    monkeypatch.setattr("sys.stderr", None)
    assert numbers(fit.scan(frame["a"], progress=progress))[0] == pytest.approx(by_hand(frame, fit, "a"), rel=1e-5)
