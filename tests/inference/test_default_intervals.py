"""What a user gets without asking: t and the jackknife with few clusters, and the profile where Wald's is poor."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats
from scipy.special import expit, logit

import jaxfecund as jf

CRITICAL = stats.chi2.ppf(0.95, 1)
ODDS = jf.HazardRegression("x", link="logit", baseline="constant")


def study(frame, **design):
    return jf.Study.from_couples(frame, time="t", event="y", **design)


def clinics(number, seed=1):
    """Of unequal size, every other one treated."""
    rng = np.random.default_rng(seed)
    clinic = np.repeat(np.arange(number), rng.integers(10, 80, number))
    time = rng.geometric(expit(rng.normal(-1, 0.4, number))[clinic])
    return pd.DataFrame({"clinic": clinic, "x": clinic % 2, "t": np.minimum(time, 6), "y": time <= 6})


def log_odds_ratio(frame):
    arms = frame.groupby("x")[["y", "t"]].sum()
    return np.diff(logit(arms.y / arms.t)).item()


@pytest.mark.parametrize("number", [8, 49])
def test_few_clinics_take_the_jackknife_and_t(number):
    frame = clinics(number)
    whole = log_odds_ratio(frame)
    without = np.array([log_odds_ratio(frame[frame.clinic != k]) for k in range(number)])
    se = np.sqrt((number - 1) / number * ((without - whole) ** 2).sum())
    row = jf.fit(ODDS, study(frame, cluster="clinic")).table().loc["x"]
    assert (row.se, row.method) == (approx(se, rel=1e-4), "t")
    assert (row.lower, row.upper) == approx(stats.t.interval(0.95, number - 1, whole, se), abs=1e-4)
    assert row.p_value == approx(2 * stats.t.sf(abs(whole) / se, number - 1), rel=1e-3)


@pytest.mark.parametrize(("number", "covariance"), [(50, None), (8, "robust")])
def test_many_clinics_and_those_who_ask_keep_the_sandwich(number, covariance):
    frame = clinics(number)
    arm = frame.groupby("x")[["y", "t"]].transform("sum")
    chance = arm.y / arm.t
    influence = ((frame.y - frame.t * chance) / (arm.t * chance * (1 - chance))).groupby(frame.clinic).sum()
    fit = jf.fit(ODDS, study(frame, cluster="clinic"), covariance=covariance)
    assert fit.se["x"] == approx(np.sqrt(number / (number - 1) * (influence**2).sum()), rel=1e-5)


def test_a_contrast_and_a_test_take_the_same_t_as_the_table():
    fit = jf.fit(ODDS, study(clinics(8), cluster="clinic"))
    row, contrast = fit.table().loc["x"], fit.contrast({"x": 1}, reference={"x": 0})
    assert (contrast.lower.item(), contrast.upper.item()) == approx((row.ratio_lower, row.ratio_upper))
    assert fit.wald_test("x").p_value == approx(row.p_value)


def test_an_arms_own_chance_has_only_the_degrees_of_freedom_of_its_own_clinics():
    """Four treated clinics, whose rates lie evenly about 0.25, and four others."""
    conceived = np.array([20, 30, 20, 30, 28, 35, 41, 36])
    rows = pd.DataFrame({"clinic": range(8), "x": [1] * 4 + [0] * 4, "t": 1})
    rows = pd.concat([rows.assign(y=1, n=conceived), rows.assign(y=0, n=100 - conceived)], ignore_index=True)
    even = jf.fit(ODDS, study(rows, counts="n", cluster="clinic")).predict({"x": 1}, 1)
    # Now one of the four decides the variance, which is then known far less well.
    rows.loc[[0, 1, 2, 3, 8, 9, 10, 11], "n"] = 22, 22, 22, 34, 78, 78, 78, 66
    uneven = jf.fit(ODDS, study(rows, counts="n", cluster="clinic")).predict({"x": 1}, 1)

    def cloglog(chance):
        return np.log(-np.log1p(-np.asarray(chance)))

    for result, treated, df in (even, [20, 30, 20, 30], 7), (uneven, [22, 22, 22, 34], 2):
        se = np.sqrt(7 / 8 * ((cloglog((100 - np.array(treated)) / 300) - cloglog(0.25)) ** 2).sum())
        assert cloglog(result.upper.item()) - cloglog(0.25) == approx(stats.t.ppf(0.975, df) * se, rel=0.03)


def test_a_saved_fit_keeps_its_jackknife_and_its_degrees_of_freedom(tmp_path):
    fit = jf.fit(ODDS, study(clinics(8), cluster="clinic"))
    fit.save(tmp_path / "fit.json")
    loaded = jf.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.table(), fit.table())
    pd.testing.assert_frame_equal(loaded.predict({"x": 1}, 3), fit.predict({"x": 1}, 3))


def test_a_sparse_level_under_firths_penalty_takes_the_profile():
    """30 of 100 conceive, and none of 10. In a 2 by 2 table the penalty adds a half to each cell."""
    cells = pd.DataFrame({"t": 1, "y": [1, 0, 1, 0], "x": [0, 0, 1, 1], "n": [30, 70, 0, 10]})

    def deviance(slope):
        def loss(intercept):
            chance = expit(intercept + slope * cells.x)
            return -2 * (cells.n + 0.5) @ np.log(np.where(cells.y, chance, 1 - chance))

        return optimize.minimize_scalar(loss).fun

    best = logit(0.5 / 11) - logit(30.5 / 101)
    upper = optimize.brentq(lambda slope: deviance(slope) - deviance(best) - CRITICAL, best, 3)
    fit = jf.fit(ODDS, study(cells, counts="n"), penalty="firth")
    row = fit.table().loc["x"]
    assert (row.upper, row.method) == (approx(upper, abs=1e-3), "profile") and row.ratio_upper < 1
    assert row.p_value == approx(stats.chi2.sf(deviance(0) - deviance(best), 1), rel=1e-3)
    assert fit.contrast({"x": 1}, reference={"x": 0}).upper.item() == approx(np.exp(upper), abs=1e-3)
    assert fit.conf_int(method="wald").upper["x"] == approx(best + np.sqrt(CRITICAL) * row.se)


def test_in_a_huge_study_firths_penalty_takes_the_profile_only_for_a_sparse_level():
    cells = {"y": [1, 0, 1, 0, 0], "x": [0, 0, 1, 1, 0], "rare": [0, 0, 0, 0, 1], "n": [9000, 21000, 6000, 24000, 10]}
    model = jf.HazardRegression("I(x / 1000) + rare", link="logit")
    table = jf.fit(model, study(cells | {"t": 1}, counts="n"), penalty="firth").table()
    assert table.method.tolist() == ["wald", "wald", "profile"]


def beta_geometric(conceived, censored):
    """The fit to couples by cycle, and its deviance as a function of the mean and the shape."""
    cycles = np.arange(len(conceived))
    at_risk = np.cumsum(conceived[::-1])[::-1] + censored

    def deviance(mean, shape):
        return -2 * stats.binom.logpmf(conceived, at_risk, mean / (1 + shape * cycles)).sum()

    rows = {"t": [*cycles + 1, len(cycles)], "y": [1] * len(cycles) + [0], "n": [*conceived, censored]}
    return study(rows, counts="n"), deviance


def lowest(function, *bounds):
    return optimize.minimize_scalar(function, bounds=bounds, method="bounded", options={"xatol": 1e-9}).fun


def test_a_shape_near_its_bound_takes_the_profile():
    couples, deviance = beta_geometric([35, 18, 11, 7, 5, 3], 21)

    def profile(shape):
        return lowest(lambda mean: deviance(mean, shape), 0.01, 0.99)

    best = lowest(profile, 0, 2)
    upper = optimize.brentq(lambda shape: profile(shape) - best - CRITICAL, 0.3, 2)
    table = jf.fit(jf.BetaGeometric(), couples).table()
    assert table.method.tolist() == ["wald", "profile"] and table.upper["shape"] == approx(upper, abs=1e-3)


@pytest.fixture(scope="module")
def on_bound():
    """The shape is 0, but 0.08 fits nearly as well."""
    couples, deviance = beta_geometric([14, 12, 9, 7, 5, 3], 10)
    with pytest.warns(jf.FitWarning, match="boundary"):
        return jf.fit(jf.BetaGeometric(), couples), deviance


def test_a_prediction_does_not_take_a_parameter_on_its_bound_as_known(on_bound):
    fit, deviance = on_bound
    mean, shape = (part.ravel() for part in np.meshgrid(np.linspace(0.15, 0.4, 120), np.linspace(0, 0.25, 120)))
    deviances = np.array([deviance(*point) for point in zip(mean, shape, strict=True)])
    chances = 1 - np.prod([1 - mean / (1 + shape * j) for j in range(6, 12)], axis=0)
    supported = chances[deviances < deviances.min() + CRITICAL]
    row = fit.predict(cycles=12, after=6).iloc[0]
    assert (row.lower, row.upper) == approx((supported.min(), supported.max()), abs=0.01)


def test_a_loaded_or_pooled_fit_lets_it_vary_too(on_bound, tmp_path):
    # With the shape taken as 0, the lower limit would be 0.74. The profile's is 0.54.
    fit = on_bound[0]
    fit.save(tmp_path / "fit.json")
    with pytest.warns(jf.FitWarning, match="boundary"):
        others = jf.load(tmp_path / "fit.json"), jf.pool([fit, fit])
    for other in others:
        assert 0.35 < other.predict(cycles=12, after=6).lower.item() < 0.66


@pytest.mark.slow
def test_a_sterile_share_of_0_widens_a_chance_near_1_only_as_far_as_the_share_can_go(tmp_path):
    rng = np.random.default_rng(1)
    time = rng.geometric(0.3, 300)
    frame = pd.DataFrame({"t": np.minimum(time, 12), "y": time <= 12, "w": 2})
    model, fixed = jf.BetaGeometric(sterile=True), {"shape": 0.1}
    with pytest.warns(jf.FitWarning, match="boundary"):
        fit, weighted = (jf.fit(model, study(frame, weights=weights), fixed=fixed) for weights in (None, "w"))
        fit.save(tmp_path / "fit.json")
        others = weighted, jf.load(tmp_path / "fit.json")
    most = fit.conf_int().upper["sterile"]
    assert fit.predict(cycles=0, kind="sterile")[["lower", "upper"]].iloc[0].tolist() == approx([0, most], abs=1e-4)
    assert fit.predict(cycles=1000).lower.item() == approx(1 - most, abs=1e-3)
    for other in others:
        lower = other.predict(cycles=[6, 12, 24, 1000]).lower
        assert lower.is_monotonic_increasing and lower.iloc[-1] > 0.9
        assert other.delta(lambda p: p["sterile"]).lower == 0


def test_the_spread_of_fecundability_has_an_upper_limit_where_it_is_0(on_bound):
    row = on_bound[0].distribution().iloc[0]
    shape = on_bound[0].conf_int().upper["shape"]  # at which the mean is about 0.28
    assert (row.sd_lower, row.sd_upper) == approx((0, np.sqrt(0.28 * 0.72 * shape / (1 + shape))), abs=0.01)
