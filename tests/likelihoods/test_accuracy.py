"""Survival functions and two derivatives, where the plain formulas lose their digits."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import oracles
import pytest
from pytest import approx

from jaxfecund.likelihoods import frailties, processes
from jaxfecund.likelihoods.cycles import Hazard
from jaxfecund.likelihoods.days import Days
from jaxfecund.likelihoods.frailties import Normal
from jaxfecund.likelihoods.heterogeneity import Classes, FixedCovariates, Homogeneous
from jaxfecund.likelihoods.levels import SurvivalLikelihood
from jaxfecund.likelihoods.observations import Prospective
from jaxfecund.likelihoods.parameters import Params, Predictor


def with_derivatives(function, times, points):
    """By case: the value, the gradient and the Hessian's three entries, in two parameters."""

    def parts(time, x):
        hessian = jax.hessian(function, 1)(time, x)
        return jnp.array([function(time, x), *jax.jacfwd(function, 1)(time, x), *hessian[np.triu_indices(2)]])

    with jax.enable_x64(True):
        return np.array(jax.jit(jax.vmap(parts))(np.array(times, float), np.array(points, float)))


def exact(function, point):
    """The same by central differences with 150 digits. A parameter of 0 is taken as 1e-30."""
    with mpmath.workdps(150):
        x, y = (mpmath.mpf(value or 1e-30) for value in point)
        h = mpmath.mpf("1e-45")
        f = {(i, j): function(x + i * h, y + j * h) for i, j in itertools.product((-1, 0, 1), repeat=2)}
        gradient = (f[1, 0] - f[-1, 0]) / (2 * h), (f[0, 1] - f[0, -1]) / (2 * h)
        hessian = (
            (f[1, 0] - 2 * f[0, 0] + f[-1, 0]) / h**2,
            (f[1, 1] - f[1, -1] - f[-1, 1] + f[-1, -1]) / (4 * h**2),
            (f[0, 1] - 2 * f[0, 0] + f[0, -1]) / h**2,
        )
        return [float(value) for value in (f[0, 0], *gradient, *hessian)]


def test_beta_geometric_for_any_shape_and_time():
    cases = list(itertools.product([1, 3, 8, 9, 40, 10_000], [1e-3, 0.25, 0.98], [0, 1e-12, 1e-7, 1e-4, 0.02, 1, 1000]))
    ours = with_derivatives(lambda t, x: processes.log_survival(t, *x), *zip(*((t, x) for t, *x in cases), strict=True))
    for (time, *point), values in zip(cases, ours, strict=True):

        def log_survival(mean, shape, t=time):
            b, total, log = (1 - mean) / shape, 1 / shape, mpmath.loggamma
            return log(b + t) - log(b) - log(total + t) + log(total)

        assert values == approx(exact(log_survival, point), rel=1e-6, abs=1e-12), (time, point)
    assert ours[cases.index((3, 0.25, 1e-12)), 0] == approx(-0.863046, abs=1e-6)


def test_gamma_frailty_down_to_a_variance_of_zero():
    cases = list(itertools.product([1, 12, 10_000], [1e-3, 0.3], [0, 1e-12, 1e-6, 1e-3, 0.004, 0.5, 50]))
    ours = with_derivatives(
        lambda t, x: frailties.log_survival(t * x[0], x[1]), *zip(*((t, x) for t, *x in cases), strict=True)
    )
    for (time, *point), values in zip(cases, ours, strict=True):
        expected = exact(lambda rate, variance, t=time: -mpmath.log1p(variance * rate * t) / variance, point)
        assert values == approx(expected, rel=1e-7), (time, point)


def normal_log_survival(link):
    def log_survival(time, x):
        process = FixedCovariates(Hazard(link), Normal(precise=False))
        return process.log_survival(time, Params(predictor=x[0], variance=x[1]), {})

    return log_survival


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_the_quadrature_is_good_to_a_millionth_up_to_a_variance_of_nine(link):
    cases = list(itertools.product([1, 2, 6, 12, 36], [-4, -2, -1, 0, 1], [1e-6, 1e-3, 0.5, 2, 5, 9]))
    times, *points = np.array(cases, float).T
    with jax.enable_x64(True):
        curve = jax.jit(jax.vmap(normal_log_survival(link)))
        before, after = (np.exp(np.array(curve(t, np.array(points).T))) for t in (times - 1, times))
    truth = np.array([oracles.normal_frailty(np.full(t, a), v, link, 4001)[-2:] for t, a, v in cases])
    chances = truth[:, 0] - truth[:, 1]
    assert before - after == approx(chances, rel=1e-6, abs=1e-12)


def test_the_normal_variance_is_smooth_at_zero():
    variances = [0, 1e-9, 0.99e-5, 1.01e-5]
    ours = with_derivatives(normal_log_survival("logit"), [6] * 4, [(-1, v) for v in variances])
    # E f(a + b) = f + v f'' / 2 + v^2 f'''' / 8 + ..., for b normal with variance v.
    f, _, second, _, fourth = (float(d) for d in mpmath.diffs(lambda a: (1 + mpmath.exp(a)) ** -6, -1, 4))
    slope = second / f / 2
    assert ours[0, [0, 2, 5]] == approx([np.log(f), slope, fourth / f / 4 - slope**2], rel=1e-4)
    assert ours[1:] == approx(np.tile(ours[0], (3, 1)), rel=1e-3)


@pytest.mark.parametrize(
    ("mixture", "params", "mean"),
    [
        (Normal(), Params(predictor=-40.0, variance=0.5), np.exp(0.25)),
        (Classes(), Params(predictor=np.array([-40.0, -39]), shares=np.array([0.25])), 0.25 + 0.75 * np.e),
    ],
    ids=["normal", "classes"],
)
def test_a_mixtures_tiny_chance_of_conceiving_keeps_its_digits(mixture, params, mean):
    # Where hazards are tiny, 1 - S(t) is t times their mean. A pregnancy-only study divides by it.
    with jax.enable_x64(True):
        log_survival = FixedCovariates(Hazard("logit"), mixture).log_survival(24.0, params, {})
    assert float(log_survival) == approx(-24 * np.exp(-40) * mean, rel=1e-7, abs=0)


@pytest.mark.parametrize("shape", [0, 1e-9, 0.3, 50])
def test_the_beta_geometrics_tiny_chance_of_conceiving_keeps_its_digits(shape):
    with jax.enable_x64(True):
        log_survival = float(processes.log_survival(24.0, 1e-20, shape))
    assert log_survival == approx(-1e-20 * np.sum(1 / (1 + shape * np.arange(24))), rel=1e-11, abs=0)


ONE, VARIANCE = Predictor("predictor"), Predictor("variance")
DAYS, VIABILITY = Predictor("days", size=2), Predictor("viability", "logit")
CLASSES = Predictor("predictor", size=2), Predictor("shares", size=1)
NEVER, ALWAYS, HALF = -np.inf, np.inf, np.log(np.log(2))
# A process, its predictors, their values, and the chances of conceiving in cycle 1 and of failing two cycles.
LIMITS = {
    "logit never": (Hazard("logit"), Homogeneous(), [ONE], [NEVER], 0, 1),
    "logit always": (Hazard("logit"), Homogeneous(), [ONE], [ALWAYS], 1, 0),
    "log never": (Hazard("log"), Homogeneous(), [ONE], [NEVER], 0, 1),
    "inverse never": (Hazard("inverse"), Homogeneous(), [ONE], [np.inf], 0, 1),
    "gamma never": (Hazard("cloglog"), frailties.Gamma(), [ONE, VARIANCE], [NEVER, 0.5], 0, 1),
    "gamma always": (Hazard("cloglog"), frailties.Gamma(), [ONE, VARIANCE], [ALWAYS, 0.5], 1, 0),
    "normal never": (Hazard("cloglog"), Normal(), [ONE, VARIANCE], [NEVER, 0.5], 0, 1),
    "normal always": (Hazard("logit"), Normal(), [ONE, VARIANCE], [ALWAYS, 0], 1, 0),
    "classes": (Hazard("logit"), Classes(), CLASSES, [NEVER, ALWAYS, 0.3], 0.7, 0.3),
    "barren day": (Days("independent", False), Homogeneous(), [DAYS], [NEVER, HALF], 0.5, 0.25),
    "certain day": (Days("independent", True), Homogeneous(), [DAYS, VIABILITY], [ALWAYS, 0, 0], 0.5, 0.25),
    "all viable": (Days("best_day", True), Homogeneous(), [DAYS, VIABILITY], [NEVER, HALF, ALWAYS], 0.5, 0.25),
    "certain best day": (Days("near_best_day", False), Homogeneous(), [DAYS], [ALWAYS, 0], 1, 0),
    "barren days": (Days("near_best_day", False), Homogeneous(), [DAYS], [NEVER, NEVER], 0, 1),
}


@pytest.mark.parametrize("name", LIMITS)
def test_an_infinite_predictor_gives_the_limit_and_finite_derivatives(name):
    cycle, heterogeneity, predictors, point, *chances = LIMITS[name]
    likelihood = SurvivalLikelihood(tuple(predictors), FixedCovariates(cycle, heterogeneity), Prospective())

    def with_slopes(x, data):
        def function(x):
            return likelihood(jnp.zeros(0), x, {**data, "acts": np.ones(2)})

        return function(x), jax.jacfwd(function)(x), jax.grad(function)(x), jax.hessian(function)(x)

    outcomes = {"lower": np.array([0.0, 2]), "time": np.array([1.0, 2]), "event": np.array([1.0, 0])}
    with jax.enable_x64(True):
        logs, *derivatives = map(np.array, jax.jit(jax.vmap(with_slopes, (None, 0)))(np.array(point, float), outcomes))
    assert np.exp(logs) == approx(chances, abs=1e-12)
    assert all(np.isfinite(derivative[np.array(chances) > 0]).all() for derivative in derivatives)
