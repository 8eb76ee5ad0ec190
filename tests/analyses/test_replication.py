"""Simulation studies and sample sizes, against the binomial distribution of a study of one cycle."""

import jax
import numpy as np
import pandas as pd
import pytest
from populations import BETA, by_couple, study_of
from scipy import stats

import jaxfecund as jf

RISKS = jf.HazardRegression("x", baseline="constant")
HALVED = {"Intercept": np.log(0.3), "x": np.log(0.5)}


def assert_near(row, measure, expected):
    assert abs(row[measure] - expected) < 3.5 * row[f"{measure}_mcse"], measure


def test_the_measures_are_those_of_every_possible_two_by_two_table():
    n, a, b = 200, *np.meshgrid(np.arange(1, 200), np.arange(1, 200))
    chance = stats.binom.pmf(a, n, 0.15) * stats.binom.pmf(b, n, 0.3)
    estimate, se = np.log(a / b), np.sqrt(1 / a + 1 / b - 2 / n)
    error, z = estimate - np.log(0.5), stats.norm.isf(0.1)
    table = jf.simulation_study(RISKS, HALVED, by_couple(2 * n), cycles=1, replicates=600, seed=1, level=0.8)
    row, bias = table.loc["x"], np.sum(chance * error)
    assert_near(row, "bias", bias)
    assert_near(row, "sd", np.sqrt(np.sum(chance * error**2) - bias**2))
    assert_near(row, "mean_se", np.sum(chance * se))
    assert_near(row, "coverage", chance[np.abs(error) <= z * se].sum())
    assert_near(row, "power", chance[np.abs(estimate) > z * se].sum())
    assert row.bias_mcse == pytest.approx(row.sd / np.sqrt(600)) and row.converged == row.intervals == 600


@pytest.mark.slow
def test_the_first_replicate_is_the_study_that_simulate_gives():
    options = {"seed": 3, "entry": 1, "dropout": 0.05, "cycles": 9}
    fit = jf.fit(BETA[0], study_of(jf.simulate(*BETA, by_couple(1000), **options)))
    table = jf.simulation_study(*BETA, by_couple(1000), replicates=1, **options)
    np.testing.assert_allclose(table[["mean", "mean_se"]].T, [fit.params, fit.se], atol=1e-4)


def test_the_size_of_a_batch_changes_nothing():
    # Each entry in devices is a worker with a batch of its own, so with seven the studies go three at a time.
    whole, cut = (
        jf.simulation_study(RISKS, HALVED, by_couple(), replicates=20, seed=1, devices=jax.devices()[:1] * workers)
        for workers in (1, 7)
    )
    pd.testing.assert_frame_equal(cut, whole)


@pytest.mark.slow
def test_a_model_without_heterogeneity_finds_the_ratio_of_conceptions_per_cycle():
    # Beta(2, 4) and Beta(1, 5) have means in the ratio 0.5. Over 12 cycles the crude ratio is another.
    def rate(alpha, beta):
        survival = np.cumprod([1, *((beta + j) / (alpha + beta + j) for j in range(12))])
        return (1 - survival[12]) / survival[:12].sum()

    params = {"Intercept": np.log(2 / 4), "x": np.log(1 / 5) - np.log(2 / 4), "shape": 1 / 6}
    options = {"replicates": 60, "seed": 1, "fit_with": RISKS, "truth": {"x": np.log(0.5)}}
    table = jf.simulation_study(BETA[0], params, by_couple(4000), **options)
    assert table.index.tolist() == ["Intercept", "x"] and table.truth["x"] == np.log(0.5)
    assert_near(table.loc["x"], "bias", np.log(rate(1, 5) / rate(2, 4) / 0.5))


def test_a_truth_on_another_scale_is_pointed_out():
    with pytest.warns(jf.FitWarning, match="'x': log odds ratio of mean .* log fecundability ratio .* truth="):
        table = jf.simulation_study(*BETA, by_couple(), replicates=2, seed=1, fit_with=RISKS)
    assert table.truth["x"] == BETA[1]["x"]


def test_replicates_with_no_exposed_conception_are_counted_and_have_profile_intervals():
    exposed = {"x": np.arange(200) < 10}
    with pytest.warns(jf.FitWarning, match=r"Of 200 replicates, \d+ infinite, in 'x'"):
        table = jf.simulation_study(RISKS, HALVED, exposed, cycles=1, replicates=200, seed=1)
    row = table.loc["x"]
    assert stats.binomtest(int(row.infinite), 200, 0.85**10).pvalue > 1e-3
    assert row.converged + row.infinite == row.intervals == sum(table.attrs["status"].values()) == 200
    assert np.isfinite(row[["mean", "sd", "mean_se"]]).all()


def test_the_sample_size_is_that_of_the_formula_for_a_risk_ratio():
    # With half exposed, n times the variance of the log ratio is 2 (1 - p0) / p0 + 2 (1 - p1) / p1.
    by_hand = (stats.norm.isf(0.025) + stats.norm.ppf(0.8)) ** 2 * 2 * (0.7 / 0.3 + 0.79 / 0.21) / np.log(0.7) ** 2
    params = HALVED | {"x": np.log(0.7)}
    size = jf.sample_size(RISKS, params, {"x": [0, 1]}, term="x", cycles=1, replicates=300, seed=1)
    assert isinstance(size, int) and size.asymptotic == pytest.approx(by_hand, rel=0.03)
    assert size == pytest.approx(by_hand, rel=0.2) and size.failed == 0
    assert size.power > 0.8 - 2 * np.sqrt(0.8 * 0.2 / 300)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"params": HALVED | {"x": 0}}, "is 0"),
        ({"params": HALVED | {"x": 1e-4}}, "limit"),
        ({"power": 80}, "shares"),
        ({"term": "age"}, "age"),
        ({"fixed": {"x": 0}}, "fixed"),
    ],
)
def test_a_sample_size_that_has_no_answer_is_refused(options, words):
    with pytest.raises(jf.ModelError, match=words):
        jf.sample_size(RISKS, **{"params": HALVED, "covariates": {"x": [0, 1]}, "term": "x", "cycles": 1, **options})
