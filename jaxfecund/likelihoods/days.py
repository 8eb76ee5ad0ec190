"""Conception from the days of intercourse: one act on day k succeeds with chance 1 - exp(-exp(days[k] + effect))."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import combinations_with_replacement
from operator import add, mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfecund.likelihoods.parameters import Data, Params
from jaxfecund.likelihoods.smooth import decay, exp, log_mixture, stored, times, total

TIE = 1e-4  # a search smooths the corner where the best day changes, over this difference in predictors
_CERTAIN_RATE = 2e4  # at this rate an act succeeds to the last digit, and at a higher one derivatives would overflow
_CERTAIN_LOG_RATE = 150  # the same as a log rate, for an act to succeed at every node
_NEGLIGIBLE = 1e-100  # a smaller chance of failing counts as 0, since the derivatives of its log would overflow
_LEAST_FACTOR = 1e-120  # added to each day's chance of failing, to avoid 0 / 0; it is small enough to still count as 0


def act_rate(sums: Array, predictors: Array, data: Data) -> Array:
    """One act's rate, for a level of acts beneath the cycles. The rates of independent acts add up."""
    return exp(predictors)


@dataclass(frozen=True)
class Days:
    """A cycle whose days of intercourse are known. It reads `viability` if only a share of cycles can succeed.

    Either it reads `days`, and the data have the `acts` as 0 or 1 for each day. Or the acts are a level of their own,
    and the data have the `sums` of their rates.
    """

    combine: str  # "independent", "best_day", or "near_best_day", which rounds off the corner where two days tie
    viability: bool

    @property
    def proportional(self) -> bool:
        return not self.viability

    def rate(self, params: Params, data: Data, effect: ArrayLike) -> Array:
        rate = self._combined(params, data) * jnp.exp(effect)
        if not self.viability:
            return rate
        # The floor matters only where a cycle is certain to succeed. It keeps the rate there finite.
        return -jnp.log1p(params.viability * jnp.maximum(jnp.expm1(-jnp.minimum(rate, _CERTAIN_RATE)), -1 + 1e-15))

    def _combined(self, params: Params, data: Data) -> Array:
        if "acts" not in data:
            return data["sums"][0]
        days = jnp.minimum(params.days, np.log(_CERTAIN_RATE)) if self.viability else params.days
        if self.combine == "independent":
            return total(times(data["acts"], exp(days)))
        days = jnp.where(data["acts"] > 0, days, -jnp.inf)
        return exp(days.max() if self.combine == "best_day" else TIE * log_mixture(days / TIE, jnp.ones(())))


def _rate_of(failing: Array) -> Array:
    certain = failing < _NEGLIGIBLE
    return jnp.where(certain, jnp.inf, -jnp.log(jnp.where(certain, 1, failing)))


def _failing(log_rates: Array, effect: ArrayLike) -> Array:
    """The chance of no conception at each log rate, with the effects on a new last axis."""
    return decay(jnp.exp(jnp.minimum(log_rates, _CERTAIN_LOG_RATE))[..., None] * jnp.exp(jnp.atleast_1d(effect)))


@dataclass(frozen=True)
class UncertainDays:
    """A cycle whose days of intercourse are uncertain, because of gaps in the diary or a misdated ovulation.

    It fails with chance Σ_k π_k Π_d (1 - a_kd + a_kd exp(-z λ_kd)). Here k is the error in the day of ovulation, or
    shift, and π_k is its probability. For the true day d, a_kd is the chance of an act and λ_kd is its rate. z is the
    frailty, to which the cycle's rate is not proportional.

    It reads `days`, and perhaps `viability` and `unreported`. The data have π as `shifts`, and the `acts` in the codes
    of `study/intercourse.py`. If a daily covariate changes with the shift, the data have those changes as `moves`.
    It then also reads `probes`, predictors whose differences from the first are those covariates' coefficients.
    """

    combine: str  # as in `Days`
    viability: bool
    unreported: bool
    proportional = False

    def rate(self, params: Params, data: Data, effect: ArrayLike) -> Array:
        days, effects = jnp.minimum(params.days, _CERTAIN_LOG_RATE), jnp.atleast_1d(effect)
        shared = list(params.probes[1:] - params.probes[0]) if "moves" in data else []
        if self.unreported:
            shared.append(params.unreported)
        diary = {name: data[name].reshape(-1, len(days)) for name in ("acts", "moves") if name in data}
        if self.combine == "independent":
            failing = mixed_product(self._day_fails, ProductInputs(days, [effects, *shared], data["shifts"], diary))
        else:
            log_rates = days + self._moved(shared, diary)
            best = self._best(self._acts(shared, diary), log_rates)
            failing = 1 - data["shifts"] @ (best[..., None] * (1 - _failing(log_rates, effect))).sum(1)
        if self.viability:
            failing = 1 - params.viability + params.viability * failing
        return _rate_of(failing).reshape(jnp.shape(effect))

    def _day_fails(self, log_rates: Array, inputs: Sequence[Array], diary: Data) -> Array:
        """The chance that each day brings no conception, as (shifts, days, nodes). `inputs` begins with the effects."""
        effects, *shared = inputs
        acts = self._acts(shared, diary)[..., None]
        rates = jnp.exp(log_rates + self._moved(shared, diary))
        rates, frailties = stored((rates, jnp.exp(effects)))
        fails = decay(rates[..., None] * frailties)
        return 1 - acts + _LEAST_FACTOR + acts * fails

    def _acts(self, shared: Sequence[Array], diary: Data) -> Array:
        """The chance of an act, as (shifts, days). A negative code is minus the chance that none was logged."""
        codes = diary["acts"]
        return jnp.where(codes < 0, 1 + codes * (1 - shared[-1]), codes) if self.unreported else codes

    def _moved(self, shared: Sequence[Array], diary: Data) -> Array:
        """The change that each shift makes to a day's log rate through the daily covariates, as (shifts or 1, days)."""
        if "moves" not in diary:
            return jnp.zeros((1, 1))
        slopes = shared[:-1] if self.unreported else shared
        return _total(map(mul, slopes, jnp.split(diary["moves"], len(slopes))))

    def _best(self, acts: Array, log_rates: Array) -> Array:
        """The chance that a day has an act and that no day with a higher rate has one, as (shifts, days)."""
        finite = jnp.clip(log_rates, -_CERTAIN_LOG_RATE, _CERTAIN_LOG_RATE)
        lead, others = finite[:, None, :] - finite[:, :, None], 1 - np.eye(acts.shape[1])
        better = others * ((1 + jnp.sign(lead)) / 2 if self.combine == "best_day" else jax.nn.sigmoid(lead / TIE))
        best = acts * (1 - acts[:, None, :] * better).prod(-1)
        # If days tie, these chances no longer add up to the chance of any act, so they are rescaled.
        total = best.sum(1, keepdims=True)
        return best * (1 - (1 - acts).prod(1, keepdims=True)) / jnp.where(total > 0, total, 1)


@dataclass(frozen=True)
class UsualPatterns:
    """A cycle whose log rate is `predictor`, plus `days` on each day with an act.

    The data have the `acts` of a cycle that was observed. One that is `unseen` has each of the `patterns` of acts with
    the probabilities in `shares`.
    """

    patterns: tuple[tuple[int, ...], ...]
    needs_act: bool  # whether a cycle without intercourse has no risk
    proportional = False

    def rate(self, params: Params, data: Data, effect: ArrayLike) -> Array:
        patterns = np.array(self.patterns, float)
        never = np.where(patterns.any(1) | (not self.needs_act), 0, -np.inf)
        fails = _failing(params.predictor + patterns @ params.days + never, effect)
        unseen = _rate_of((data["shares"][:, None] * fails).sum(0)).reshape(jnp.shape(effect))
        seen = exp(params.predictor + (data["acts"] * params.days).sum() + effect)
        return jnp.where(data["unseen"] > 0, unseen, seen)


# `mixed_product` is Σ_k w_k Π_d f_kd at each node: a mixture of products. Each factor f has one input of its own, and
# shares a few with the other factors. Plain autodiff would carry every input's tangent through every factor, although
# nearly all of them are 0 there. Here autodiff sees one factor at a time, and the product rule joins the pieces.
#
# Nodes are on the last axis throughout. A gradient is a list: an array (factors, nodes) for the factors' own inputs,
# and then an array (nodes,) for each shared input. They are never concatenated, since XLA does not vectorise that.

# A function of the factors' own inputs, the shared inputs and the data. It gives f as (terms, factors, nodes), all
# above 0.
Factors = Callable[[Array, Sequence[Array], Any], Array]
Elementwise = Callable[[list[Array]], Array]
_UNROLLED = 16  # terms up to which a sum is written out, and so fused with its neighbours


class ProductInputs(NamedTuple):
    """The arguments of `mixed_product`."""

    own: Array  # each factor's own input
    shared: list[Array]  # each a number, or a value for each node
    weights: Array  # w, by term; neither these nor the data are differentiated
    data: Any


def _total(arrays: Iterable[Array]) -> Array:
    return reduce(add, arrays)


def _sum(array: Array, axis: int) -> Array:
    if array.shape[axis] > _UNROLLED:
        return stored(jnp.tensordot(stored(jnp.ones(array.shape[axis])), stored(array), (0, axis)))
    return stored(_total(jnp.unstack(array, axis=axis)))


def _dot(left: Array, right: Array) -> Array:
    """The sum of products over the terms, which are on the first axis."""
    return _total(map(mul, jnp.unstack(left), jnp.unstack(right)))


def _over_factors(numbers: Array, array: Array) -> Array:
    """numbers @ array, which sums over the factors, on the array's last axis but one."""
    if len(numbers) > _UNROLLED:
        return stored(numbers @ array)
    return stored(_total(map(mul, jnp.unstack(numbers), jnp.unstack(array, axis=-2))))


def _terms(factors: Factors, point: ProductInputs) -> Array:
    """Each term of the mixture, w_k Π_d f_kd, as (terms, nodes)."""
    values = factors(point.own, point.shared, point.data)
    product = stored(values).prod(1) if len(point.own) > _UNROLLED else reduce(mul, jnp.unstack(values, axis=1))
    return stored(point.weights[:, None] * product)


def _slope(function: Elementwise, place: int) -> Elementwise:
    """The function's elementwise derivative in the input that has this index."""

    def slope(inputs: list[Array]) -> Array:
        def along(x: Array) -> Array:
            return function([*inputs[:place], x, *inputs[place + 1 :]])

        return jax.jvp(along, (inputs[place],), (jnp.ones_like(inputs[place]),))[1]

    return slope


def _relative_derivative(factors: Factors, point: ProductInputs, *places: int) -> Array:
    """Each factor's derivative in these inputs, divided by the factor itself, as (terms, factors, nodes)."""

    def values(inputs: list[Array]) -> Array:
        return factors(inputs[0], inputs[1:], point.data)

    derivative: Elementwise = values
    for place in places:
        derivative = _slope(derivative, place)
    inputs = [point.own, *point.shared]
    return derivative(inputs) * stored(1 / values(inputs))


def _scores(factors: Factors, point: ProductInputs) -> list[Array]:
    """The gradient of each term's logarithm, with the terms on a first axis."""
    own, *shared = (stored(_relative_derivative(factors, point, place)) for place in range(1 + len(point.shared)))
    return [own, *(_sum(slopes, 1) for slopes in shared)]


def _along(gradient: list[Array], tangent: ProductInputs) -> Array:
    """The inner product of a gradient and a tangent."""
    own, *shared = gradient
    return _over_factors(tangent.own, own) + _total(map(mul, shared, tangent.shared))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def mixed_product(factors: Factors, point: ProductInputs) -> Array:
    return _sum(_terms(factors, point), 0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gradient(factors: Factors, point: ProductInputs) -> list[Array]:
    terms = _terms(factors, point)
    return [stored(_dot(terms, scores)) for scores in _scores(factors, point)]


@mixed_product.defjvp
def _first_order(
    factors: Factors, primals: tuple[ProductInputs], tangents: tuple[ProductInputs]
) -> tuple[Array, Array]:
    return mixed_product(factors, *primals), stored(_along(_gradient(factors, *primals), *stored(tangents)))


@_gradient.defjvp
def _second_order(factors: Factors, primals: tuple[ProductInputs], tangents: tuple[ProductInputs]) -> tuple[Any, Any]:
    """The Hessian times a tangent: each term's scores times the change in it, plus each factor's own curvature."""
    (point,), (tangent,) = primals, stored(tangents)
    terms, scores, moves = _terms(factors, point), _scores(factors, point), [tangent.own[:, None], *tangent.shared]
    changed_terms = stored(terms * _along(scores, tangent))
    changes = [_dot(changed_terms, score) for score in scores]
    for i, j in combinations_with_replacement(range(len(scores)), 2):
        first, second = (stored(_relative_derivative(factors, point, place)) for place in (i, j))
        curvature = stored(_dot(terms, _relative_derivative(factors, point, i, j) - first * second))
        if i > 0:  # both inputs are shared, so the factors add up
            curvature = _sum(curvature, 0)
        changes[i] += curvature * moves[j]
        if i < j:
            changes[j] += curvature * moves[i] if i > 0 else _over_factors(tangent.own, curvature)
    return _gradient(factors, point), changes
