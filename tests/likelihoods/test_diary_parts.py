"""The numerical parts of an imperfect diary, against plain arithmetic and plain autodiff."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

from jaxfecund.likelihoods.days import ProductInputs, mixed_product
from jaxfecund.likelihoods.frailties import GammaGauss
from jaxfecund.likelihoods.smooth import decay


@pytest.fixture(autouse=True)
def doubles():
    with jax.enable_x64(True):
        yield


def test_decay_is_the_exponential():
    x = np.append(np.geomspace(1e-20, 690, 2000), [0, 800, np.inf])
    assert np.asarray(jax.jit(decay)(x)) == approx(np.exp(-x), rel=1e-13, abs=0)


@pytest.mark.parametrize("count", [3, 20])
def test_a_mixture_of_products_has_the_derivatives_of_plain_autodiff(count):
    rng = np.random.default_rng(1)
    data, weights, x = rng.random((2, count, 1)), np.array([0.3, 0.7]), rng.normal(size=count + 4)

    def factors(own, shared, data):
        return 1 + jnp.sin((own[:, None] + shared[0]) * data + shared[1]) * jnp.tanh(shared[2] + data) / 2

    def inputs(x):
        return x[4:], [x[:2], x[2], x[3]]

    def ours(x):
        return mixed_product(factors, ProductInputs(*inputs(x), weights, data))

    def plain(x):
        return weights @ factors(*inputs(x), data).prod(1)

    both = jax.jit(lambda x: [(f(x), jax.jacrev(f)(x), jax.hessian(f)(x)) for f in (ours, plain)])
    for found, expected in zip(*both(x), strict=True):
        assert np.asarray(found) == approx(np.asarray(expected), abs=1e-12)


def test_gausss_rule_gives_the_gammas_laplace_transform_and_its_slope():
    rates, rule = np.linspace(0, 30, 31), GammaGauss()

    def log_survival(variance):
        params = SimpleNamespace(variance=variance)
        return jnp.log(jnp.exp(-rates[:, None] * jnp.exp(rule.effects(params))) @ rule.weights(params))

    both = jax.jit(lambda variance: jax.jvp(log_survival, (variance,), (1.0,)))
    assert np.array(both(0.0)) == approx(np.array([-rates, rates**2 / 2]), rel=1e-5, abs=1e-7)
    for v in (1e-4, 9.99e-4, 1e-3, 0.02, 0.5, 2.0):
        logs, (value, slope) = np.log1p(v * rates), np.array(both(v))
        assert value == approx(-logs / v, abs=1e-6)
        assert slope == approx(logs / v**2 - rates / (v + v**2 * rates), rel=1e-5, abs=1e-6)
