"""Predictions, against survival curves worked out by hand from the fitted parameters."""

import numpy as np
import oracles
import pytest
from pytest import approx

import jaxfecund as jf

DAYS = ["early", "late"]
CYCLES = np.array([3, 4, 8])


@pytest.fixture(scope="module")
def fit():
    rng, shape = np.random.default_rng(4), (2500, 12)
    x, (early, late) = rng.integers(0, 2, shape[0]), rng.integers(0, 2, (2, *shape))
    frailty = rng.gamma(2, 0.5, shape[0]) * (rng.random(shape[0]) > 0.15)
    rates = frailty[:, None] * (early | late) * np.exp(-0.8 - 0.4 * x[:, None] + 0.2 * early + 0.5 * late)
    frame = oracles.follow(-np.expm1(-rates), rng, x=x, early=early, late=late)
    study = jf.Study.from_cycles(frame, couple="couple", cycle="cycle", event="pregnant")
    return jf.fit(jf.GammaFrailty("x", baseline=[1, 3], days=DAYS, sterile=True), study)


def curve(values, x, early, late, fertile=False):
    first, later, *effects, variance, sterile = values
    rates = np.exp(np.repeat([first, later], [2, 10]) + np.dot(effects, [x, early, late])) * (early or late)
    return oracles.with_sterile(oracles.gamma_frailty(rates, variance), 0 if fertile else sterile)


def by_hand(values, kind, after):
    survival = curve(values, 1, 1, 1)
    return {
        "cumulative": 1 - survival[CYCLES] / survival[after],
        "survival": survival[CYCLES] / survival[after],
        "hazard": 1 - survival[CYCLES] / survival[CYCLES - 1],
        "sterile": values[-1] / survival[CYCLES],
    }[kind]


@pytest.mark.parametrize(
    ("kind", "after"), [("cumulative", 0), ("cumulative", 2), ("survival", 2), ("hazard", 2), ("sterile", 0)]
)
def test_each_kind_with_a_pattern_of_intercourse(fit, kind, after):
    result = fit.predict({"x": [1], "early": [1], "late": [1]}, CYCLES, kind=kind, after=after)
    assert result["estimate"].to_numpy() == approx(by_hand(fit.params.to_numpy(), kind, after), rel=1e-10)
    assert ((result["lower"] < result["estimate"]) & (result["estimate"] < result["upper"])).all()


def test_intervals_are_by_the_delta_method_on_the_log_log_scale(fit):
    def log_log(values):
        return np.log(-np.log(curve(values, 0, 0, 1)[6]))

    gradient = oracles.derivatives(log_log, fit.params.to_numpy(), 1e-5)[0]
    ends = log_log(fit.params.to_numpy()) + np.array([-1.644854, 1.644854]) * np.sqrt(gradient @ fit.cov @ gradient)
    result = fit.predict({"x": 0, "early": 0, "late": 1}, 6, level=0.9)
    assert result.loc[0, ["lower", "upper"]].to_list() == approx(-np.expm1(-np.exp(ends)), rel=1e-6)


def test_no_intercourse_gives_no_chance(fit):
    assert fit.predict({"x": [0], "early": [0], "late": [0]}, 6)["estimate"][0] == 0


def test_a_days_chance_is_marginal_over_the_frailty(fit):
    result = fit.predict_days({"x": [1]}, [1, 4])
    curves = np.array([curve(fit.params.to_numpy(), 1, *pattern) for pattern in ((1, 0), (0, 1))])
    assert result["day"].to_list() == ["early", "early", "late", "late"]
    assert result["estimate"].to_numpy() == approx((1 - curves[:, [1, 4]] / curves[:, [0, 3]]).ravel(), rel=1e-10)


def test_the_distribution_is_that_among_the_fertile(fit):
    rate, variance = np.exp(fit.params["cycle[1-2]"] + fit.params["late"]), fit.params["variance"]
    once, twice = oracles.gamma_survival(rate * np.array([1, 2]), variance)
    result = fit.distribution({"x": [0], "early": [0], "late": [1]})
    assert result.loc[0, ["mean", "sd"]].to_list() == approx([1 - once, np.sqrt(twice - once**2)], rel=1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cycles": 2, "after": 3}, "after=3"),
        ({"cycles": 2.5}, "whole cycles"),
        ({"cycles": 20240105}, "10,000"),
        ({"kind": "hazards"}, "Choose from"),
    ],
)
def test_questions_with_no_meaning_are_refused(fit, options, words):
    with pytest.raises(jf.ModelError, match=words):
        fit.predict({"x": [1], "early": [1], "late": [1]}, **options)


def test_a_pattern_of_intercourse_must_be_given_in_zeros_and_ones(fit):
    with pytest.raises(jf.DataError, match="'late'"):
        fit.predict({"x": [1], "early": [1]})
    with pytest.raises(jf.DataError, match="other than 0 and 1"):
        fit.predict({"x": [1], "early": [1], "late": [0.4]})
