"""`jf.loglik` under JAX's transformations."""

import jax
import numpy as np
import oracles
import pytest
from pytest import approx

import jaxfecund as jf

MAXIMUM = {"Intercept": -0.55658, "smoker": -0.51882, "variance": 0.33755}


def slow(intercept, effect, variance):
    total = 0
    for smoker, time, event, count in jf.datasets.smoking().to_numpy():
        curve = oracles.gamma_frailty(np.full(12, np.exp(intercept + effect * smoker)), variance)
        total += count * np.log(oracles.chances(curve, 0, time - 1, time, event))
    return total


@pytest.fixture(scope="module")
def loglik(smoking):
    return jf.loglik(jf.GammaFrailty("smoker"), smoking)


def test_jit_grad_and_vmap(loglik):
    points = np.array([list(MAXIMUM.values()), [-1, 0.2, 0.8]])
    with jax.enable_x64(True):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loglik)))(dict(zip(MAXIMUM, points.T, strict=True)))
    assert np.array(values) == approx([-1109.17202, slow(*points[1])], abs=1e-5)
    expected = oracles.derivatives(lambda x: slow(*x), points[1])[0]
    assert [np.array(slopes[name])[1] for name in MAXIMUM] == approx(expected, rel=1e-6)


def test_plain_numbers_need_no_flag(loglik):
    with jax.enable_x64(False):
        assert loglik(MAXIMUM) == approx(-1109.17202, abs=1e-5)
        assert loglik(MAXIMUM | {"variance": -0.1}) == -np.inf


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, jax.vmap])
def test_tracing_in_single_precision_is_refused(loglik, transform):
    values = {name: np.full(2, value) if transform is jax.vmap else value for name, value in MAXIMUM.items()}
    with jax.enable_x64(False), pytest.raises(jf.ModelError, match="jax_enable_x64"):
        transform(loglik)(values)


def test_names_are_checked(loglik):
    with pytest.raises(jf.ModelError, match="Did you mean 'smoker'"):
        loglik(MAXIMUM | {"smoke": 0})
    with pytest.raises(jf.ModelError, match="'variance'"):
        loglik({"Intercept": 0, "smoker": 0})
