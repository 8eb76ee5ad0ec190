"""Conception from the days of intercourse: one act on day k succeeds with chance 1 - exp(-exp(days[k] + effect)).

A mixture of products, Σ_k w_k Π_d f_kd, at each node, whose factors have an input of their own and share a few.

Plain autodiff carries every input's tangent through every factor, although nearly all of them are 0 there. Here it sees
one factor at a time, as the engine's sees one element, and the product rule puts the pieces together.

Nodes are on the last axis throughout. A gradient is a list: (factors, nodes) for the own inputs, and then (nodes,) for
each shared one. They are never joined, since XLA does not vectorise that.
"""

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

# From the own inputs (factors,), the shared ones and the data: (terms, factors, nodes), all above 0.
Factors = Callable[[Array, Sequence[Array], Any], Array]
Elementwise = Callable[[list[Array]], Array]
_UNROLLED = 16  # lines up to which a sum is written out, and so fused with its neighbours


class Point(NamedTuple):
    own: Array  # by factor
    shared: list[Array]  # each a number, or a value for each node
    weights: Array  # by term. These and the data are constants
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
    """The sum over the factors, which are on the last axis but one, of the array times their numbers."""
    if len(numbers) > _UNROLLED:
        return stored(numbers @ array)
    return stored(_total(map(mul, jnp.unstack(numbers), jnp.unstack(array, axis=-2))))


def _terms(factors: Factors, point: Point) -> Array:
    values = factors(point.own, point.shared, point.data)
    product = stored(values).prod(1) if len(point.own) > _UNROLLED else reduce(mul, jnp.unstack(values, axis=1))
    return stored(point.weights[:, None] * product)


def _slope(function: Elementwise, place: int) -> Elementwise:
    def slope(inputs: list[Array]) -> Array:
        def along(x: Array) -> Array:
            return function([*inputs[:place], x, *inputs[place + 1 :]])

        return jax.jvp(along, (inputs[place],), (jnp.ones_like(inputs[place]),))[1]

    return slope


def _ratio(factors: Factors, point: Point, *places: int) -> Array:
    """(terms, factors, nodes): each factor's derivative in these inputs, over the factor itself."""

    def values(inputs: list[Array]) -> Array:
        return factors(inputs[0], inputs[1:], point.data)

    derivative: Elementwise = values
    for place in places:
        derivative = _slope(derivative, place)
    inputs = [point.own, *point.shared]
    return derivative(inputs) * stored(1 / values(inputs))


def _scores(factors: Factors, point: Point) -> list[Array]:
    """The gradient of each term's logarithm, with the terms on a first axis."""
    own, *shared = (stored(_ratio(factors, point, place)) for place in range(1 + len(point.shared)))
    return [own, *(_sum(slopes, 1) for slopes in shared)]


def _along(gradient: list[Array], tangent: Point) -> Array:
    """The change that a gradient gives along a tangent."""
    own, *shared = gradient
    return _over_factors(tangent.own, own) + _total(map(mul, shared, tangent.shared))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def mixed_product(factors: Factors, point: Point) -> Array:
    return _sum(_terms(factors, point), 0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gradient(factors: Factors, point: Point) -> list[Array]:
    terms = _terms(factors, point)
    return [stored(_dot(terms, scores)) for scores in _scores(factors, point)]


@mixed_product.defjvp
def _first_order(factors: Factors, primals: tuple[Point], tangents: tuple[Point]) -> tuple[Array, Array]:
    return mixed_product(factors, *primals), stored(_along(_gradient(factors, *primals), *stored(tangents)))


@_gradient.defjvp
def _second_order(factors: Factors, primals: tuple[Point], tangents: tuple[Point]) -> tuple[Any, Any]:
    """Each term's scores times the change in that term, and then the curvatures of the factors, one by one."""
    (point,), (tangent,) = primals, stored(tangents)
    terms, scores, moves = _terms(factors, point), _scores(factors, point), [tangent.own[:, None], *tangent.shared]
    changed_terms = stored(terms * _along(scores, tangent))
    changes = [_dot(changed_terms, score) for score in scores]
    for i, j in combinations_with_replacement(range(len(scores)), 2):
        first, second = (stored(_ratio(factors, point, place)) for place in (i, j))
        curvature = stored(_dot(terms, _ratio(factors, point, i, j) - first * second))
        if i > 0:  # both inputs are shared, so the factors add up
            curvature = _sum(curvature, 0)
        changes[i] += curvature * moves[j]
        if i < j:
            changes[j] += curvature * moves[i] if i > 0 else _over_factors(tangent.own, curvature)
    return _gradient(factors, point), changes


TIE = 1e-4  # the width over which a search sees the best day change, on the scale of the predictors
_SURE = 2e4  # a rate from which an act has succeeded to the last digit; further on, derivatives would overflow


def act_rate(sums: Array, predictors: Array, data: Data) -> Array:
    """The level beneath a cycle whose acts are known: the rates of independent acts add up."""
    return exp(predictors)


@dataclass(frozen=True)
class Days:
    """A cycle whose acts are known. If only some cycles can succeed, it reads `viability`.

    It reads `days`, and the data have the `acts`, 0 or 1 a day. Or else the acts are a level of their own: the data
    then have the `sums` of their rates.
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
        # The floor binds only where a cycle is certain to succeed, and keeps what is not used there finite.
        return -jnp.log1p(params.viability * jnp.maximum(jnp.expm1(-jnp.minimum(rate, _SURE)), -1 + 1e-15))

    def _combined(self, params: Params, data: Data) -> Array:
        if "acts" not in data:
            return data["sums"][0]
        days = jnp.minimum(params.days, np.log(_SURE)) if self.viability else params.days
        if self.combine == "independent":
            return total(times(data["acts"], exp(days)))
        days = jnp.where(data["acts"] > 0, days, -jnp.inf)
        return exp(days.max() if self.combine == "best_day" else TIE * log_mixture(days / TIE, jnp.ones(())))


_SURE_AT_NODES = 150  # a log rate from which an act has succeeded at any node; further on, derivatives would overflow
_NIL = 1e-100  # a chance of failing below which its logarithm's derivatives would overflow
_LEAST = 1e-120  # for the same reason, added to each day's; it is below _NIL, so certainty stays certain


def _rate_of(failing: Array) -> Array:
    certain = failing < _NIL
    return jnp.where(certain, jnp.inf, -jnp.log(jnp.where(certain, 1, failing)))


def _failing(log_rates: Array, effect: ArrayLike) -> Array:
    """The chance that each rate brings no conception, with the effects on a last axis."""
    return decay(jnp.exp(jnp.minimum(log_rates, _SURE_AT_NODES))[..., None] * jnp.exp(jnp.atleast_1d(effect)))


@dataclass(frozen=True)
class UncertainDays:
    """A cycle fails with chance Σ_k π_k Π_d (1 - a_kd + a_kd exp(-z λ_kd)), over shifts k and true days d.

    Its days of intercourse are known only by their chances, so its rate is not proportional to a frailty.
    It reads `days`, and perhaps `viability` and `unreported`. The data have π as `shifts`, and the `acts` in the codes
    of `study/reading.py`. If daily covariates move with the shift, the data have their `moves`, and it reads `probes`.
    """

    combine: str  # as in `Days`
    viability: bool
    unreported: bool
    proportional = False

    def rate(self, params: Params, data: Data, effect: ArrayLike) -> Array:
        days, effects = jnp.minimum(params.days, _SURE_AT_NODES), jnp.atleast_1d(effect)
        shared = list(params.probes[1:] - params.probes[0]) if "moves" in data else []
        shared += [params.unreported] if self.unreported else []
        diary = {name: data[name].reshape(-1, len(days)) for name in ("acts", "moves") if name in data}
        if self.combine == "independent":
            failing = mixed_product(self._day_fails, Point(days, [effects, *shared], data["shifts"], diary))
        else:
            log_rates = days + self._moved(shared, diary)
            best = self._best(self._acts(shared, diary), log_rates)
            failing = 1 - data["shifts"] @ (best[..., None] * (1 - _failing(log_rates, effect))).sum(1)
        if self.viability:
            failing = 1 - params.viability + params.viability * failing
        return _rate_of(failing).reshape(jnp.shape(effect))

    def _day_fails(self, log_rates: Array, inputs: Sequence[Array], diary: Data) -> Array:
        """(shifts, days, nodes), from the days' log rates. The effects come before the other shared inputs."""
        effects, *shared = inputs
        acts = self._acts(shared, diary)[..., None]
        rates = jnp.exp(log_rates + self._moved(shared, diary))
        rates, frailties = stored((rates, jnp.exp(effects)))
        fails = decay(rates[..., None] * frailties)
        return 1 - acts + _LEAST + acts * fails

    def _acts(self, shared: Sequence[Array], diary: Data) -> Array:
        """(shifts, days): the chance of an act."""
        codes = diary["acts"]
        return jnp.where(codes < 0, 1 + codes * (1 - shared[-1]), codes) if self.unreported else codes

    def _moved(self, shared: Sequence[Array], diary: Data) -> Array:
        """(shifts or 1, days): how far the daily covariates move a log rate from its value on the recorded day."""
        if "moves" not in diary:
            return jnp.zeros((1, 1))
        moves = jnp.split(diary["moves"], len(shared) - self.unreported)
        return reduce(add, (slope * move for slope, move in zip(shared, moves, strict=False)))

    def _best(self, acts: Array, log_rates: Array) -> Array:
        """(shifts, days): the chance that a day has an act, and that no better day has."""
        finite = jnp.clip(log_rates, -_SURE_AT_NODES, _SURE_AT_NODES)
        lead, others = finite[:, None, :] - finite[:, :, None], 1 - np.eye(acts.shape[1])
        better = others * ((1 + jnp.sign(lead)) / 2 if self.combine == "best_day" else jax.nn.sigmoid(lead / TIE))
        best = acts * (1 - acts[:, None, :] * better).prod(-1)
        # Days that tie share the chance of being the best, which then no longer adds up to that of any act.
        total = best.sum(1, keepdims=True)
        return best * (1 - (1 - acts).prod(1, keepdims=True)) / jnp.where(total > 0, total, 1)


@dataclass(frozen=True)
class UsualPatterns:
    """A cycle's log rate is `predictor` plus `days` on each day with an act. One that is `unseen` has any pattern.

    The data have the `acts` of a cycle that was seen, and the `shares` of the patterns.
    """

    patterns: tuple[tuple[int, ...], ...]
    needs_act: bool  # whether a cycle without intercourse has no risk
    proportional = False

    def rate(self, params: Params, data: Data, effect: ArrayLike) -> Array:
        patterns = np.array(self.patterns, float)
        never = np.where(patterns.any(1) | (not self.needs_act), 0, -np.inf)
        fails = _failing(params.predictor + patterns @ params.days + never, effect)
        unseen = _rate_of((data["shares"][:, None] * fails).sum(0)).reshape(jnp.shape(effect))
        return jnp.where(
            data["unseen"] > 0, unseen, exp(params.predictor + (data["acts"] * params.days).sum() + effect)
        )
