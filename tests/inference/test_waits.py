"""Waits, and the distribution of fecundability after failures, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxfecund as jf

NON_SMOKERS = {"alpha": 2.98796, "beta": 4.33399}


def wait(fit, *arguments, **options):
    return fit.waiting_time(None, *arguments, **options).loc[0, "estimate"]


def beta(a, b, **more):
    return jf.from_params(jf.BetaGeometric(sterile=bool(more)), {"alpha": a, "beta": b} | more)


@pytest.fixture(scope="module")
def fit(smoking):
    return jf.fit(jf.BetaGeometric("smoker"), smoking)


def test_the_mean_wait_of_weinberg_and_gladen():
    fit = beta(*NON_SMOKERS.values())
    assert [wait(fit, "mean"), wait(fit, "mean", after=6)] == pytest.approx([3.180119, 6.198289], abs=1e-6)
    mean, shape = 2.98796 / 7.32195, 1 / 7.32195
    variance = mean * (1 - mean) * (1 - shape) / ((mean - shape) ** 2 * (mean - 2 * shape))
    assert wait(fit, "sd") == pytest.approx(np.sqrt(variance), rel=1e-7)


@pytest.mark.parametrize("alpha", [1.01, 1.5, 40])
def test_a_heavy_tail_is_summed_to_its_end(alpha):
    assert wait(beta(alpha, 7), "mean", after=3) == pytest.approx((alpha + 9) / (alpha - 1), rel=1e-6)


@pytest.mark.parametrize(("alpha", "share"), [(3, 0.5), (3, 0.999), (0.4, 0.9), (0.2, 0.95)])
def test_quantiles_near_and_far(alpha, share):
    t = wait(beta(alpha, 5), share, after=2)
    waiting = special.poch(7, alpha) / special.poch(7 + np.array([t - 1, t]), alpha)
    assert waiting[0] > 1 - share >= waiting[1]


def test_a_quantile_that_is_met_exactly():
    assert [wait(beta(1, 1)), wait(beta(1, 1), 0.75), wait(beta(1, 1), 0.99)] == [1, 3, 99]  # S(t) = 1 / (t + 1)


@pytest.mark.slow
def test_what_does_not_exist_is_infinite_and_says_why():
    sterile = beta(3, 5, sterile=0.1)
    for fit, statistic in [(beta(1, 5), "mean"), (beta(0.5, 5), "mean"), (beta(2, 5), "sd"), (sterile, "mean")]:
        table = fit.waiting_time(statistic=statistic)
        assert table.loc[0, "estimate"] == np.inf and "does not exist" in table.attrs["notes"][0]
    assert wait(sterile) == 2 and wait(sterile, 0.95) == wait(sterile, after=24) == np.inf


def test_the_interval_of_a_quantile_inverts_that_of_predict(fit):
    table = fit.waiting_time({"smoker": [0, 1]}, 0.9, after=2, level=0.9)
    assert list(table) == ["smoker", "estimate", "lower", "upper"]
    for row in table.itertuples():
        chances = fit.predict({"smoker": row.smoker}, range(3, 300), after=2, level=0.9)
        assert [row.estimate, row.lower, row.upper] == list(
            (chances[["estimate", "upper", "lower"]] >= 0.9).idxmax() + 1
        )


def test_the_interval_of_a_mean_is_wald_s_for_its_reciprocal(fit):
    rate = fit.delta(lambda p: (1 / (1 + np.e ** -p["Intercept"]) - p["shape"]) / (1 - p["shape"]))
    row = fit.waiting_time({"smoker": 0}, "mean").loc[0]
    assert (1 / row[["estimate", "upper", "lower"]]).tolist() == pytest.approx([rate.estimate, rate.lower, rate.upper])


def test_a_bootstrap_takes_the_percentiles_of_its_replicates(fit):
    refits = fit.bootstrap(41, seed=1)  # of which the 2.5th percentile is the second
    mean, shape = special.expit(refits.params["Intercept"]), refits.params["shape"]
    row = refits.waiting_time({"smoker": 0}, "mean", after=3).loc[0, ["lower", "upper"]]
    assert row.tolist() == pytest.approx(np.sort((1 + 2 * shape) / (mean - shape))[[1, -2]])
    row = refits.distribution({"smoker": 0}, after=3).loc[0, ["mean_lower", "mean_upper"]]
    assert row.tolist() == pytest.approx(np.sort(mean / (1 + 3 * shape))[[1, -2]])
    waiting = np.cumprod([1 - mean / (1 + shape * j) for j in range(99)], axis=0)
    row = refits.waiting_time({"smoker": 0}, 0.95).loc[0, ["lower", "upper"]]
    assert row.tolist() == np.sort((waiting > 0.05).sum(0) + 1)[[1, -2]].tolist()


def test_a_free_baseline_ends_and_one_of_groups_goes_on():
    hazards = np.log([0.4, 0.3, 0.2])
    free = jf.from_params(jf.HazardRegression(), dict(zip(["cycle[1]", "cycle[2]", "cycle[3]"], hazards, strict=True)))
    assert wait(free) == 2
    for table in (free.waiting_time(statistic=0.9), free.waiting_time(statistic="mean"), free.waiting_time(after=3)):
        assert np.isnan(table.loc[0, "estimate"]) and "after 3" in table.attrs["notes"][0]
    names = ["cycle[1]", "cycle[2-99]", "cycle[100+]"]
    grouped = jf.from_params(
        jf.HazardRegression(baseline=[1, 2, 100]), dict(zip(names, hazards - [0, 3, 9], strict=True))
    )
    early, late = np.exp(hazards[1:] - [3, 9])
    left = (1 - early) ** 98
    assert wait(grouped, "mean") == pytest.approx(1 + 0.6 * ((1 - left) / early + left / late))


@pytest.mark.slow
def test_a_normal_frailty():
    fit = jf.from_params(jf.NormalFrailty(), {"Intercept": -1, "variance": 2})
    assert wait(fit, "mean") == pytest.approx(1 + np.exp(1 + 2 / 2), rel=1e-5)  # the mean of 1 / p

    def moment(k):
        chance, density = (lambda b: special.expit(b - 1)), stats.norm(0, np.sqrt(2)).pdf
        return integrate.quad(lambda b: chance(b) ** k * (1 - chance(b)) ** 4 * density(b), -15, 15)[0]

    mean, square = moment(1) / moment(0), moment(2) / moment(0)
    assert fit.distribution(after=4).loc[0, ["mean", "sd"]].tolist() == pytest.approx([mean, np.sqrt(square - mean**2)])


@pytest.mark.slow
def test_failures_add_to_beta_among_the_fertile():
    later = stats.beta(2, 12)
    for fit in (beta(2, 6), beta(2, 6, sterile=0.2)):
        expected = {"mean": later.mean(), "sd": later.std(), "alpha": 2, "beta": 12}
        assert fit.distribution(after=6).loc[0, list(expected)].to_dict() == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "params"),
    [
        (jf.GammaFrailty(baseline=[1, 3, 4]), {"cycle[1-2]": -1, "cycle[3]": -2, "cycle[4+]": -3}),
        (jf.GammaFrailty("maximum(cycle, 2)"), {"Intercept": 1, "maximum(cycle, 2)": -1}),
    ],
)
def test_the_distribution_is_that_of_the_next_cycle_where_cycles_differ(model, params):
    # After two cycles of rate 1 / e, a frailty of variance 1 is exponential with the mean 1 / (1 + 2 / e).
    once, twice = 1 / (1 + np.array([1, 2]) * np.exp(-2) / (1 + 2 / np.e))
    row = jf.from_params(model, params | {"variance": 1}).distribution(after=2).loc[0, ["mean", "sd"]]
    assert row.tolist() == pytest.approx([1 - once, np.sqrt(twice - once**2)])


def test_table_3_of_weinberg_and_gladen(smoking):
    table = jf.fit(jf.BetaGeometric(), smoking).moments()
    fitted = [0.615, 0.407, 0.284, 0.207, 0.156, 0.120, 0.095, 0.077, 0.063, 0.052, 0.044, 0.037]
    observed = [0.613, 0.403, 0.280, 0.208, 0.172, 0.120, 0.101, 0.077, 0.067, 0.060, 0.048, 0.032]
    assert table["cycle"].tolist() == list(range(1, 13))
    assert table["fitted"].tolist() == pytest.approx(fitted, abs=5e-4)
    # The paper has .120 for the sixth, where its own Table 1 gives 70 / 586.
    assert table["observed"].tolist() == pytest.approx([*observed[:5], 70 / 586, *observed[6:]], abs=5e-4)


@pytest.mark.parametrize("statistic", ["mode", 0, 1, 50, True, [0.5]])
def test_an_unknown_statistic(statistic):
    with pytest.raises(jf.ModelError, match="probability between 0 and 1"):
        wait(beta(2, 6), statistic)


@pytest.mark.slow
def test_a_trial_s_tail_is_continued_past_the_limit_on_cycles():
    params = {"log_ratio": 0.5, "c[control]": 6, "d[control]": 0.8, "d[treatment]": 1.1}
    table = jf.from_params(jf.AlternatingBeta("treated"), params).waiting_time({"treated": [0, 1]}, "mean")
    assert table["estimate"].tolist() == pytest.approx([(6 - 0.8) / (1 - 0.8), np.inf], rel=1e-4)  # as promised


def test_pooled_fits_invert_their_own_predictions(fit):
    data = jf.datasets.smoking()
    other = data.assign(smoker=[*data["smoker"][:3], 1 - data["smoker"][3], *data["smoker"][4:]])
    pooled = jf.pool(
        [fit, jf.fit(fit.model, jf.Study.from_couples(other, time="cycles", event="pregnant", counts="count"))]
    )
    chances = pooled.predict({"smoker": 0}, range(1, 99))[["estimate", "upper", "lower"]]
    row = pooled.waiting_time({"smoker": 0}, 0.9).loc[0, ["estimate", "lower", "upper"]]
    assert row.tolist() == list((chances >= 0.9).idxmax() + 1)


@pytest.mark.slow
def test_a_hazard_with_seasons_is_summed_cycle_by_cycle():
    def yearly(cycle, effect, chance):
        return jnp.where(cycle % 12 == 0, chance, 0.0)

    model = jf.CustomHazard(yearly, chance=jf.Parameter(lower=0, upper=1, start=0.1))
    assert wait(jf.from_params(model, {"chance": 0.25}), "mean") == pytest.approx(12 / 0.25, rel=1e-5)
