"""Posterior draws answer with their own medians and percentiles, which are worked out here by hand."""

import numpy as np
import pandas as pd
import pytest
from paper.cohort import cycles, imputed, study
from paper.exported import rows_of
from pytest import approx
from scipy.special import expit

import jaxfecund as jf

MODEL = jf.HazardRegression("parous + I(bmi - 25)", link="logit", baseline="constant")
LIMITS = ["estimate", "lower", "upper"]
random = np.random.default_rng(1)
DRAWS = pd.DataFrame(
    {
        "chain": "first",
        "I(bmi - 25)": random.normal(0, 0.02, 201),
        "parous": random.exponential(0.5, 201),
        "Intercept": random.normal(-2, 0.2, 201),
    }
)


def summary(values):
    return approx(np.quantile(values, [0.5, 0.025, 0.975]))


@pytest.fixture(scope="module")
def fit():
    return jf.fit(MODEL, study())


def test_answers_are_posterior_medians_with_central_intervals(fit):
    posterior = jf.from_draws(fit, DRAWS)
    assert posterior.table().loc["parous", LIMITS].to_numpy(float) == summary(DRAWS.parous)
    assert posterior.se["parous"] == approx(DRAWS.parous.std())
    by_three = 1 - expit(-DRAWS.Intercept - DRAWS.parous) ** 3
    assert posterior.predict({"parous": 1, "bmi": 25}, 3)[LIMITS].to_numpy()[0] == summary(by_three)
    ratio = posterior.contrast({"parous": 1}, reference={"parous": 0})
    assert ratio[LIMITS].to_numpy()[0] == summary(np.exp(DRAWS.parous))
    bmi = cycles().groupby("id").bmi.first().to_numpy() - 25
    chances = expit(DRAWS.Intercept.to_numpy() + np.outer(bmi, DRAWS["I(bmi - 25)"])).mean(0)
    assert posterior.standardize({"parous": [0]}, cycles=1)[LIMITS].to_numpy()[0] == summary(chances)


def test_a_pooled_fit_and_a_weighted_one_lend_their_models():
    posterior = jf.from_draws(jf.fit(MODEL, study(imputed(), imputation="imp")), DRAWS)
    assert posterior.predict({"parous": 0, "bmi": 25}, 1)[LIMITS].to_numpy()[0] == summary(expit(DRAWS.Intercept))
    assert posterior.standardize({"parous": [0, 1]}, cycles=1).ratio_lower[1] > 1
    with pytest.warns(jf.FitWarning, match="unless its sampler allows"):
        jf.from_draws(jf.fit(MODEL, study(weights="weight")), DRAWS)


def test_chains_may_be_an_axis_and_a_fixed_parameter_may_be_left_out():
    fit = jf.fit(MODEL, study(), fixed={"I(bmi - 25)": 0.1})
    posterior = jf.from_draws(fit, {name: DRAWS[name].to_numpy().reshape(3, -1) for name in ("parous", "Intercept")})
    assert posterior.predict({"parous": 0, "bmi": 35}, 1)[LIMITS].to_numpy()[0] == summary(expit(DRAWS.Intercept + 1))


def test_an_export_says_that_the_intervals_are_credible(fit, tmp_path):
    posterior = jf.from_draws(fit, DRAWS)
    for table in jf.e_value(posterior.table()), posterior.predict({"parous": 1, "bmi": 25}, 3):
        jf.export(table, tmp_path / "t.html")
        text = str(rows_of(tmp_path / "t.html"))
        assert (
            "Credible intervals (95%) are the percentiles of 201 posterior draws, and estimates are their medians"
            in text
        )
        assert "95% CrI" in text and "onfidence" not in text


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda it: it.drop(columns="shape"), "no column 'shape'"),
        (lambda it: it.assign(shape=np.log(it["shape"])), "on the scale of fit.params"),
        (lambda it: it.mask(it.index.to_series() == 3, axis=0), "1 are missing or infinite"),
        (lambda it: it.assign(shape="wide"), "not all numbers"),
        (lambda it: pd.concat([it, it], axis=1), "2 columns called"),
        (lambda it: it.head(5), "at least 40 draws"),
        (lambda it: it.to_numpy(), "must be a data frame"),
    ],
)
def test_bad_draws_are_refused(change, reason):
    fit = jf.from_params(jf.BetaGeometric(), {"alpha": 2, "beta": 6})
    with pytest.raises(jf.DataError, match=reason):
        jf.from_draws(fit, change(pd.DataFrame([fit.params] * 50).reset_index(drop=True)))
