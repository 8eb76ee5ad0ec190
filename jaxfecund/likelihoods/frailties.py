"""Continuous distributions of a couple's own effect: gamma, normal and beta.

A gamma frailty that multiplies the rate has a closed form. Everything else is integrated by quadrature. The nodes'
spread is proportional to the square root of the variance, which has no derivative at 0. So below a small variance every
rule here uses fixed nodes, and lets the variance change their weights instead.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev

from jaxfecund.likelihoods.heterogeneity import Heterogeneity, Mixture
from jaxfecund.likelihoods.parameters import Data, Params
from jaxfecund.likelihoods.processes import Process, mean_and_shape
from jaxfecund.likelihoods.smooth import log1p_ratio, log_complement, log_mixture, times

# The trapezoid rule integrates z^a exp(-z) to about 1e-7 if its step in log z has 1 / step^2 = _PER_SHAPE a + _BASE.
_PER_SHAPE, _BASE = 1.05, 3.0
_LEFT, _RIGHT = 8.0, 7.0  # how far the evenly spaced nodes reach on the log rate, at a large variance
# Further left, the steps grow by a factor of e every `_STRETCH` nodes, until they have covered `_TAIL`.
_STRETCH, _TAIL = 2.0, 800.0
_LOWEST_LOG_RATE = -100.0  # below this log rate no chance changes, and second derivatives would overflow

# Below the variance SMALL the nodes are fixed. E f(z) is then expanded in the moments of z, and the weights are those
# of central differences for the derivatives of f. The third and fourth derivatives have the wider steps, which reduces
# their rounding error.
SMALL = 1e-5
_STEPS = np.arange(-4.0, 5.0)
_NEAR, _WIDE = 0.01, 0.05
_FEW_CONCEPTIONS = 6  # conceptions up to which those steps serve; with more, f changes faster and needs finer steps
_TAYLOR = np.linalg.inv(np.vander(_STEPS, increasing=True))  # row k gives the kth derivative over k!


@dataclass(frozen=True)
class Rule:
    """Quadrature for a log rate whose density falls exponentially to the left, as that of a gamma or a beta does.

    It is a trapezoid rule in a variable that stretches the left tail, where a large variance puts much of the mass. Its
    step follows the width of the integrand, which narrows as the variance falls and as a couple's conceptions add up.
    """

    conceptions: int  # the most conceptions of one couple for which the rule has its full accuracy

    @property
    def sharpness(self) -> float:
        """1 / step^2 at a large variance, when only the couple's own conceptions narrow the integrand."""
        return _PER_SHAPE * self.conceptions + _BASE

    @cached_property
    def _grid(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes, in steps from the centre, and the logs of the widths that they stand for."""
        steps = np.sqrt(self.sharpness)  # steps for each unit of the log rate
        first = _LEFT * steps + _STRETCH * np.log(_TAIL * steps / _STRETCH)
        index = np.arange(-np.ceil(first), np.ceil(_RIGHT * steps) + 1)
        stretched = np.exp(-(index + _LEFT * steps) / _STRETCH)
        return index - _STRETCH * stretched, np.log1p(stretched)

    def offsets(self, variance: Array) -> Array:
        """The nodes, as log rates minus the centre's.

        `variance` is about the rate's squared coefficient of variation.
        """
        return jnp.sqrt(variance / (_PER_SHAPE + variance * self.sharpness)) * self._grid[0]

    def weights(self, log_density: Array) -> Array:
        """The nodes' weights, from the log density at the `offsets` minus that at the centre."""
        weights = jnp.exp(log_density + self._grid[1])
        return weights / weights.sum()

    @property
    def _fixed_steps(self) -> tuple[float, float]:
        finer = max(self.conceptions / _FEW_CONCEPTIONS, 1)
        return _NEAR / finer, _WIDE / finer

    @cached_property
    def fixed(self) -> np.ndarray:
        """The fixed nodes for a small variance, as relative deviations from the mean."""
        return self._padded(*(step * _STEPS for step in self._fixed_steps))

    def fixed_weights(self, second: Array, third: ArrayLike) -> Array:
        """The fixed nodes' weights, from the deviations' second and third moments.

        The fourth is taken as a normal's.
        """
        (near, wide), none = self._fixed_steps, np.zeros(len(_STEPS))
        by_second, by_third = self._padded(_TAYLOR[2] / near**2, none), self._padded(none, _TAYLOR[3] / wide**3)
        by_fourth = self._padded(none, _TAYLOR[4] / wide**4)
        return self._padded(_STEPS == 0, none) + second * by_second + third * by_third + 3 * second**2 * by_fourth

    def _padded(self, near: np.ndarray, wide: np.ndarray) -> np.ndarray:
        return np.pad(np.append(near, wide), (0, len(self._grid[0]) - 2 * len(_STEPS)))


def _floored(offsets: Array) -> Array:
    return jnp.maximum(offsets, _LOWEST_LOG_RATE)


@dataclass(frozen=True)
class GammaNodes(Mixture):
    """A gamma frailty z of mean 1 by quadrature. Its effects are log z, for any cycle. It reads `variance`."""

    # The default allows for a cycle whose rate changes faster with log z than a proportional one does.
    rule: Rule = Rule(conceptions=6)

    def nodes(self, conceptions: int) -> "GammaNodes":
        return replace(self, rule=Rule(max(conceptions, self.rule.conceptions)))

    def effects(self, params: Params) -> Array:
        small = params.variance < SMALL
        offsets = self.rule.offsets(jnp.where(small, 1, params.variance))
        return jnp.where(small, np.log1p(self.rule.fixed), _floored(offsets))

    def weights(self, params: Params) -> Array:
        small = params.variance < SMALL
        near, far = jnp.where(small, params.variance, 0), jnp.where(small, 1, params.variance)
        log_z = self.rule.offsets(far)
        moving = self.rule.weights((log_z - jnp.expm1(log_z)) / far)
        return jnp.where(small, self.rule.fixed_weights(near, 2 * near**2), moving)


_SERIES_HEAD = 16  # terms of a series that are summed one by one


def log_survival(cumulative_rate: Array, variance: Array) -> Array:
    """log S = -log(1 + variance * H) / variance, which is -H where the variance rests on its bound of 0."""
    certain = cumulative_rate == jnp.inf
    rate = jnp.where(certain, 0, cumulative_rate)
    return jnp.where(certain, -jnp.inf, -rate * log1p_ratio(variance * rate))


@dataclass(frozen=True)
class Gamma(Heterogeneity):
    """A gamma frailty of mean 1 that multiplies the rate, in closed form. It reads `variance`."""

    def log_survival(self, cumulative_rate: Array, params: Params, data: Data) -> Array:
        return log_survival(cumulative_rate, params.variance)

    def nodes(self, conceptions: int) -> GammaNodes:
        return GammaNodes(rule=Rule(conceptions))

    def log_series(self, cumulative_rate: Array, rate: Array, params: Params) -> Array:
        """The first terms one by one, and the rest by the Euler-Maclaurin formula.

        It diverges if the variance is 1 or more.
        """
        certain = rate == jnp.inf  # which leaves only the first term
        rate, v = jnp.where(certain, 1, rate), params.variance
        rates = cumulative_rate + rate * np.arange(_SERIES_HEAD + 1)
        r = rate / (1 + v * jnp.where(rates[-1] == jnp.inf, 0, rates[-1]))
        third = r**3 * (1 + v) * (1 + 2 * v)
        tail = 1 / (r * (1 - v)) + 1 / 2 + r / 12 - third / 720 + third * r**2 * (1 + 3 * v) * (1 + 4 * v) / 30240
        weights = jnp.where(certain, np.eye(_SERIES_HEAD + 1)[0], jnp.append(jnp.ones(_SERIES_HEAD), tail))
        return jnp.where(certain | (v < 1), log_mixture(log_survival(rates, v), weights), jnp.inf)


@dataclass(frozen=True)
class Exponential(Process):
    """Exponential waits with gamma-distributed rates, in continuous time (Brass 1958).

    It reads `rate` and `variance`. A time that the data mark as `exact` contributes the density.
    """

    def log_survival(self, time: Array, params: Params, data: Data) -> Array:
        return Gamma().log_survival(times(time, params.rate), params, data)

    def log_outcome(self, params: Params, data: Data) -> Array:
        exact = data["exact"] > 0
        interval = super().log_outcome(params, {**data, "event": data["event"] - exact})
        rate = jnp.where(exact, params.rate, 1)
        return interval + exact * jnp.log(rate / (1 + params.variance * rate * data["time"]))

    def log_remainder(self, time: Array, params: Params, data: Data) -> Array:
        return Gamma().log_series(times(time, params.rate), params.rate, params)


# The longest attempt for which `GammaGauss` is used. Its error is below 1e-6 up to a cumulative rate of 30 and a
# variance of 2.
MOST_CYCLES = 24
# Its number of nodes, the 3 in its variable log(1 + 3z), and the number of terms in its Chebyshev series.
_NODES, _BEND, _TERMS = 16, 3.0, 65
# The variances between which its nodes move. Below the first they are fixed, and only their weights change.
_GAUSS_SMALL, _GAUSS_LARGE = 1e-3, 64.0
_GAUSS_LEAST = _GAUSS_SMALL / 3  # the series start lower, since their derivatives are inaccurate at an end
_MIDDLE, _HALF = np.log(_GAUSS_LARGE * _GAUSS_LEAST) / 2, np.log(_GAUSS_LARGE / _GAUSS_LEAST) / 2


def _gauss(variance: float) -> tuple[np.ndarray, np.ndarray]:
    """The nodes z and the weights of `GammaGauss` at one variance.

    They come from Lanczos's method, applied to a fine trapezoid rule whose left tail is stretched.
    """
    steps = np.arange(-200, 120) * min(np.sqrt(variance), 0.5) / 4
    log_z = steps - np.exp(-steps - 14)
    mass = np.exp((log_z - np.expm1(log_z)) / variance) * (1 + np.exp(-steps - 14))
    points = np.log1p(_BEND * np.exp(log_z))
    basis = np.sqrt(mass / mass.sum())[None]
    for _ in range(_NODES - 1):
        vector = points * basis[-1]
        for _ in range(2):  # Orthogonalise twice, against rounding.
            vector -= basis @ vector @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
    nodes, vectors = np.linalg.eigh((basis * points) @ basis.T)
    return np.expm1(nodes) / _BEND, vectors[0] ** 2


def _gauss_fixed_weights(nodes: np.ndarray, variance: float) -> np.ndarray:
    """The weights that make fixed nodes exact for polynomials in z. They are polynomials in the variance."""
    moments = [1.0, 0.0]  # of z - 1, in units of the standard deviation at _GAUSS_SMALL
    for k in range(1, _NODES - 1):
        moments.append(k * variance * (moments[k] / np.sqrt(_GAUSS_SMALL) + moments[k - 1] / _GAUSS_SMALL))
    return np.linalg.solve(np.vander((nodes - 1) / np.sqrt(_GAUSS_SMALL), increasing=True).T, moments)


@cache
def _tables() -> dict[str, np.ndarray]:
    """Chebyshev coefficients (terms, nodes) for the nodes and the weights, as functions of the variance."""
    places, fixed = chebyshev.chebpts1(_TERMS), _gauss(_GAUSS_SMALL)[0]
    rules = np.log([_gauss(variance) for variance in np.exp(_MIDDLE + _HALF * places)])
    few = chebyshev.chebpts1(_NODES)
    return {
        "log_nodes": chebyshev.chebfit(places, rules[:, 0], _TERMS - 1),
        "log_weights": chebyshev.chebfit(places, rules[:, 1], _TERMS - 1),
        "fixed_weights": chebyshev.chebfit(
            few, [_gauss_fixed_weights(fixed, _GAUSS_SMALL * (x + 1) / 2) for x in few], _NODES - 1
        ),
    }


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _series(table: str, order: int, x: Array) -> Array:
    """The derivative of this order of a table's series at x.

    Its own derivative is the series of the next order, so that autodiff need not pass through the terms.
    """
    coefficients = chebyshev.chebder(_tables()[table], order)
    terms = jnp.stack([jnp.ones_like(x), x])
    while len(terms) < len(coefficients):
        terms = jnp.concatenate([terms, 2 * terms[-1] * terms[1:] - terms[-2::-1]])
    return terms[: len(coefficients)] @ coefficients


@_series.defjvp
def _series_slope(table: str, order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    slope = _series(table, order + 1, *primals)
    return _series(table, order, *primals), slope * jax.lax.optimization_barrier(tangents[0])


def _series_argument(variance: Array) -> Array:
    """The log variance, mapped to the series' range of -1 to 1."""
    clipped = jnp.where(variance < _GAUSS_SMALL, _GAUSS_SMALL, jnp.minimum(variance, _GAUSS_LARGE))
    return (jnp.log(clipped) - _MIDDLE) / _HALF


@dataclass(frozen=True)
class GammaGauss(Mixture):
    """A gamma frailty z of mean 1 on few nodes, for a cycle that is costly and a couple with one attempt.

    It is Gauss's rule in log(1 + 3z). In that variable exp(-zH) is near a polynomial for every H that one attempt
    reaches, so 16 nodes do the work of a trapezoid rule's 60. The nodes and weights are kept as Chebyshev series in
    the `variance`, which it reads. Its effects are log z, and the cycle must be smooth in z itself.
    """

    def nodes(self, conceptions: int) -> Mixture:
        return GammaNodes().nodes(conceptions)

    def effects(self, params: Params) -> Array:
        return _series("log_nodes", 0, _series_argument(params.variance))

    def weights(self, params: Params) -> Array:
        small = params.variance < _GAUSS_SMALL
        fixed = _series("fixed_weights", 0, 2 * jnp.where(small, params.variance, 0) / _GAUSS_SMALL - 1)
        weights = jnp.where(small, fixed, jnp.exp(_series("log_weights", 0, _series_argument(params.variance))))
        return weights / weights.sum()


# A normal effect is integrated by a trapezoid rule, which here needs far fewer nodes than Gauss-Hermite does.
_REACH, _WIDER_REACH = 6.5, 7.5  # its range in standard deviations, and a wider one for couples with many conceptions
_USUAL_SD = 2.0  # the standard deviation up to which the steps resolve the peak that many conceptions make

# Below the variance SMALL the nodes are fixed, and their weights give E f(b) = f + variance f2 / 2 + variance^2 f4 / 8,
# with central differences for the second and fourth derivatives f2 and f4. The fourth has wider steps of its own, or
# its rounding error would look like curvature where the likelihood is flat.
_NORMAL_NEAR, _NORMAL_WIDE = 0.01, 0.07
_NORMAL_FIXED = np.append(_NORMAL_NEAR * _STEPS, _NORMAL_WIDE * _STEPS)
_NORMAL_EXPANSION = np.array(
    [
        np.pad(1.0 * (_STEPS == 0), (0, 9)),
        np.pad(_TAYLOR[2] / _NORMAL_NEAR**2, (0, 9)),
        np.pad(3 * _TAYLOR[4] / _NORMAL_WIDE**4, (9, 0)),
    ]
)


@dataclass(frozen=True)
class Normal(Mixture):
    """A normal effect of mean 0 on the link of the hazard. It reads `variance`."""

    count: int = 81  # of nodes
    reach: float = _REACH

    def nodes(self, conceptions: int) -> "Normal":
        steps = _USUAL_SD * np.sqrt(Rule(conceptions).sharpness)  # steps for each standard deviation
        if 2 * self.reach * steps < self.count - 1:
            return self
        return replace(self, count=int(2 * _WIDER_REACH * steps) + 2, reach=_WIDER_REACH)

    @property
    def _standard(self) -> np.ndarray:
        return np.linspace(-self.reach, self.reach, self.count)

    def effects(self, params: Params) -> Array:
        small, fixed = params.variance < SMALL, np.pad(_NORMAL_FIXED, (0, self.count - len(_NORMAL_FIXED)))
        return jnp.where(small, fixed, jnp.sqrt(jnp.where(small, 1, params.variance)) * self._standard)

    def weights(self, params: Params) -> Array:
        small, density = params.variance < SMALL, np.exp(-(self._standard**2) / 2)
        x = jnp.where(small, params.variance, 0)
        terms = np.pad(_NORMAL_EXPANSION, ((0, 0), (0, self.count - len(_NORMAL_FIXED))))
        return jnp.where(small, terms[0] + x * (terms[1] + x * terms[2]), density / density.sum())


_HIGHEST_MEAN = 1 - 1e-12  # above this mean, -log(1 - mean) has no precision left


@dataclass(frozen=True)
class BetaNodes(Mixture):
    """Beta-distributed fecundability p by quadrature, for likelihoods that the beta's closed form does not cover.

    Its effects are the log of the rate r = -log(1 - p). To the left, their density falls as a gamma's of shape alpha
    does.
    """

    inverse: bool = False
    rule: Rule = Rule(conceptions=6)

    def _parts(self, params: Params) -> tuple[Array, Array, Array]:
        """The mean, 1 / alpha, and whether that is so small that the nodes are fixed."""
        mean, shape = mean_and_shape(params, self.inverse)
        return jnp.minimum(mean, _HIGHEST_MEAN), shape / mean, shape < SMALL * mean

    def effects(self, params: Params) -> Array:
        mean, spread, small = self._parts(params)
        fixed = jnp.log(-jnp.log1p(-mean * (1 + (1 - mean) * self.rule.fixed)))
        moving = jnp.log(-jnp.log1p(-mean)) + _floored(self.rule.offsets(jnp.where(small, 1, spread)))
        return jnp.where(small, fixed, moving)

    def weights(self, params: Params) -> Array:
        mean, spread, small = self._parts(params)
        shape = jnp.where(small, spread, 0) * mean
        second = shape / (1 + shape) / (mean * (1 - mean))
        third = second * 2 * (1 - 2 * mean) * shape / (1 + 2 * shape) / (mean * (1 - mean))
        far = jnp.where(small, 1, spread)
        moving = self.rule.weights(_beta_log_density(self.rule.offsets(far), mean, 1 / far))
        return jnp.where(small, self.rule.fixed_weights(second, third), moving)


@dataclass(frozen=True)
class UnitRate:
    """The cycle that goes with `BetaNodes`, whose effects are already the whole log rate."""

    proportional = True

    def rate(self, params: Params, data: Data, effect: ArrayLike) -> Array:
        return jnp.exp(effect)


def _beta_log_density(offsets: Array, mean: Array, alpha: Array) -> Array:
    """The log density of log r, which is (alpha - 1) log p - beta r + log r, minus its value at the mean.

    Near the mean the terms are large and nearly cancel, so they are computed as differences there.
    """
    centre, odds = -jnp.log1p(-mean), (1 - mean) / mean
    rise, close = centre * jnp.expm1(offsets), offsets > -0.5
    near = jnp.log1p(-odds * jnp.expm1(-jnp.where(close, rise, 0)))
    far = log_complement(-centre * jnp.exp(_floored(offsets))) - jnp.log(mean) + offsets - _floored(offsets)
    return (alpha - 1) * jnp.where(close, near, far) - alpha * odds * rise + offsets
