"""The gamma frailty by quadrature, against its closed forms and against SciPy's adaptive rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxfecund.likelihoods.frailties import GammaNodes, Rule
from jaxfecund.likelihoods.parameters import Params


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def nodes(variance, gamma=GammaNodes()):  # noqa: B008
    params = Params(variance=jnp.asarray(variance))
    return np.asarray(gamma.effects(params)), np.asarray(gamma.weights(params))


@pytest.mark.parametrize("most", [2, 6, 20])
def test_moments_under_a_cumulative_rate_are_good_to_a_millionth(most):
    k, total = np.arange(most + 1)[:, None], np.geomspace(0.02, 300, 30)
    for variance in (1e-4, 0.01, 0.1, 0.5, 1, 2, 5, 20):
        log_z, weights = nodes(variance, GammaNodes(rule=Rule(most)))
        got = special.logsumexp(k[..., None] * log_z - total[:, None] * np.exp(log_z), -1, weights)
        a = 1 / variance
        exact = special.gammaln(a + k) - special.gammaln(a) - k * np.log(a) - (a + k) * np.log1p(total / a)
        assert np.abs(got - exact)[exact > -150].max() < 1e-6


@pytest.mark.parametrize("variance", [0.05, 0.5, 3])
def test_a_cycle_that_is_not_proportional(variance):
    def chance(log_z):  # of failing and staying five times, and then failing and leaving
        leaves = special.expit(-2 - 1.2 * log_z)
        return np.exp(-6 * 0.3 * np.exp(log_z)) * (1 - leaves) ** 5 * leaves

    density = stats.loggamma(1 / variance, np.log(variance)).pdf
    exact = integrate.quad(lambda u: chance(u) * density(u), -60, 6, points=[-5, -1, 0, 1], epsabs=1e-12)[0]
    log_z, weights = nodes(variance)
    assert weights @ chance(log_z) == pytest.approx(exact, rel=1e-6)


def test_two_derivatives_are_right_through_a_variance_of_0():
    def log_survival(variance):
        params, gamma = Params(variance=variance), GammaNodes()
        return gamma.log_survival(2 * jnp.exp(gamma.effects(params)), params, {})

    derivatives = jax.jit(lambda v: (log_survival(v), jax.grad(log_survival)(v), jax.hessian(log_survival)(v)))
    for v in (0.0, 9e-6, 1.1e-5, 1e-4):  # the series of -log(1 + 2 v) / v
        value, slope, curvature = derivatives(v)
        assert value == pytest.approx(-2 + 2 * v - 8 * v**2 / 3, abs=1e-10)
        assert slope == pytest.approx(2 - 16 * v / 3, abs=1e-6)
        assert curvature == pytest.approx(-16 / 3 + 24 * v, abs=1e-3)
