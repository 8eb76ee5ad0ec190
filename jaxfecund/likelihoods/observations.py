"""How a couple came to be in a study, and what was recorded of it. Each design is written once, for any process.

A couple's time lies in (`lower`, `time`] if it has an `event`, and is otherwise above `lower`. The data have an `entry`
if any couple came under observation late, and a `limit` if no time above that could be sampled.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfecund.likelihoods.parameters import Data, Params
from jaxfecund.likelihoods.processes import Discount, Process, Sterile, Survival
from jaxfecund.likelihoods.smooth import LEAST_SHARE, log_complement, log_mixture


class Observation(Protocol):
    def log_chances(self, process: Any, params: Params, data: Data) -> tuple[Array, ArrayLike]:
        """The log probability of this record under a `Process`, and the log probability of being sampled at all."""


@dataclass(frozen=True)
class Prospective:
    """A couple is sampled if it has not conceived by its entry. The times may be cycles or cumulative rates."""

    def log_chances(self, process: Survival, params: Params, data: Data) -> tuple[Array, ArrayLike]:
        at_entry = process.log_survival(data["entry"], params, data) if "entry" in data else 0.0
        return process.log_outcome(params, data), at_entry


@dataclass(frozen=True)
class PregnancyOnly:
    """A couple is sampled if it conceives between its entry and the limit, as even a censored one is known to do."""

    def log_chances(self, process: Process, params: Params, data: Data) -> tuple[Array, ArrayLike]:
        outcome, at_entry = Prospective().log_chances(process, params, data)
        at_limit = process.log_survival(data["limit"], params, data)
        censored = data["event"] == 0
        later = censored * log_complement(jnp.where(censored, at_limit - outcome, -1))
        return outcome + later, at_entry + log_complement(at_limit - at_entry)


@dataclass(frozen=True)
class CurrentDuration:
    """A couple is sampled during an attempt. The cycle in progress is t with a chance proportional to S(t - 1)."""

    horizon: int = 0  # the number of terms to sum, which is at least the limit; 0 if there is no limit
    spans: bool = True  # whether a record may cover several cycles, and so needs infinite sums of its own

    def log_chances(self, process: Process, params: Params, data: Data) -> tuple[Array, ArrayLike]:
        entry, limit = data.get("entry", jnp.zeros(())), data.get("limit", jnp.array(jnp.inf))
        upper = jnp.where(data["event"] > 0, data["time"], limit)
        if self.horizon:
            cycles = jnp.minimum(np.arange(self.horizon, dtype=float), limit - 1)
            log_survivals = process.log_survivals(cycles, params, data)
            return _by_terms(log_survivals, data["lower"], upper), _by_terms(log_survivals, entry, limit)
        sampled = process.log_remainder(entry, params, data)
        if self.spans:
            return _by_remainders(process, params, data, data["lower"], upper), sampled
        return process.log_survival(data["lower"], params, data), sampled


def _by_terms(log_survivals: Array, first: Array, stop: Array) -> Array:
    """log(S(first) + ... + S(stop - 1)), from log S at 0, 1, ..."""
    cycles = np.arange(len(log_survivals), dtype=float)
    return log_mixture(jnp.where((cycles >= first) & (cycles < stop), log_survivals, -jnp.inf), jnp.ones(()))


def _by_remainders(process: Process, params: Params, data: Data, first: Array, stop: Array) -> Array:
    """log(S(first) + ... + S(stop - 1)), as the difference of two infinite sums. `stop` may be infinite."""
    ends = jnp.isfinite(stop)
    both = jnp.stack([first, jnp.where(ends, stop, first)])
    whole, rest = jax.vmap(lambda t: process.log_remainder(t, params, data))(both)
    return whole + ends * log_complement(jnp.where(ends, rest - whole, -1))


@dataclass(frozen=True)
class Stopped(Process):
    """The length of an attempt that ends by conception or by giving up, which is what current durations measure.

    Its survival function is S(t) G(t), where G is the chance of not having given up. The data have the `stopping rates`
    -log(1 - q_j), of which the last holds in every later cycle. They are data, and not constants, so that other values
    need no new kernel.
    """

    conceiving: Process
    head: int  # cycles after which neither the chance of stopping nor a couple's own hazard changes
    doublings: int  # as in `Discount`

    def _log_persisting(self, time: Array, data: Data) -> Array:
        """log G, at one time or at several."""
        rates = data["stopping rates"]
        before = np.arange(len(rates), dtype=float)
        return -(jnp.clip(time[..., None] - before, 0, np.diff(before, append=np.inf)) * rates).sum(-1)

    def log_survival(self, time: Array, params: Params, data: Data) -> Array:
        return self.conceiving.log_survival(time, params, data) + self._log_persisting(time, data)

    def log_survivals(self, cycles: Array, params: Params, data: Data) -> Array:
        return self.conceiving.log_survivals(cycles, params, data) + self._log_persisting(cycles, data)

    def log_remainder(self, time: Array, params: Params, data: Data) -> Array:
        start, discount = jnp.maximum(time, self.head), Discount(data["stopping rates"][-1], self.doublings)
        tail = self._log_persisting(start, data) + self.conceiving.log_discounted(start, discount, params, data)
        if not self.head:
            return tail
        cycles = jnp.arange(self.head, dtype=float)
        early = jnp.where(cycles >= time, self.log_survivals(cycles, params, data), -jnp.inf)
        return log_mixture(jnp.append(early, tail), jnp.ones(()))


@dataclass(frozen=True)
class AmongFertile:
    """For predictions among the fertile: as if a study could see who is sterile, and sampled only the others."""

    def log_chances(self, process: Sterile, params: Params, data: Data) -> tuple[Array, ArrayLike]:
        return Prospective().log_chances(process.fertile, params, data)


@dataclass(frozen=True)
class SterileOdds:
    """The chance of being sterile, against that of being fertile and yet not having conceived by `lower`."""

    def log_chances(self, process: Sterile, params: Params, data: Data) -> tuple[Array, ArrayLike]:
        waiting = process.fertile.log_survival(data["lower"], params, data)
        return jnp.log(params.sterile), jnp.log1p(-params.sterile) + waiting


class Pieces(NamedTuple):
    """Intervals of true time, with weights.

    Piece k is from `edges[lower][k]` to `edges[upper][k]`, unless `endless`.
    """

    edges: Array
    lower: slice
    upper: slice
    endless: Array
    weights: Array


@dataclass(frozen=True)
class SteadyShares:
    """Shares of couples who round their time, which are the same at any true time.

    A *way* of reporting is either exact, which comes first, or to the nearest multiple of some number. Each way has one
    piece: the true times that it reports within the range. It reads `round`, which has the shares of all but the exact
    way, or else their log odds against it.
    """

    log_odds: bool

    def pieces(self, span: str, params: Params, data: Data) -> Pieces:
        if self.log_odds:
            shares = jax.nn.softmax(jnp.append(0, params.round))
        else:
            shares = jnp.append(1 - params.round.sum(), params.round)
        ways, endless = len(shares), data[f"{span}.endless"] > 0
        return Pieces(data[f"{span}.edges"], slice(ways), slice(ways, None), endless, shares)


@dataclass(frozen=True)
class TimedShares:
    """Shares of couples who round their time, which depend on the true time through a formula.

    Each time near an end of the range is a piece of its own, and the middle of the range is one more. The data's `ways`
    mark the ways of reporting that take each piece into the range.

    A predictor for every piece would be costly, and their log odds span only as many dimensions as the formula has
    columns. So for each multiple, `round` has the mean log odds, and then that mean plus each coordinate in the data's
    `basis`.
    """

    multiples: int

    def pieces(self, span: str, params: Params, data: Data) -> Pieces:
        edges, predictors = data[f"{span}.edges"], params.round.reshape(self.multiples, -1).T
        count = len(edges) - 1
        basis = data[f"{span}.basis"].reshape(count, -1, 1)
        log_odds = predictors[0] + (basis * (predictors[1:] - predictors[0])).sum(1)
        shares = jax.nn.softmax(jnp.column_stack([jnp.zeros(count), log_odds]))
        weights = (data[f"{span}.ways"].reshape(count, -1) * shares).sum(1)
        endless = (data[f"{span}.endless"] > 0) & (np.arange(count) == count // 2)
        return Pieces(edges, slice(-1), slice(1, None), endless, weights)


@dataclass(frozen=True)
class Rounded:
    """Any design, in which a time is reported either exactly or as the nearest multiple of one of a few numbers.

    The `record` is a range of reported times, and so is the condition of being `sampled`. The probability of a range is
    a sum over pieces of true time: that of the piece, times the shares of the ways of reporting that take it into the
    range. The data have each range's `edges`, between which the pieces lie.
    """

    shares: SteadyShares | TimedShares
    durations: bool = False  # whether the true time is a current duration
    horizon: int = 0  # at least the last edge, if current durations have a limit
    # Whether to work out S at one edge after another. Taken together, the few edges would be the innermost axis, which
    # is too short for XLA to vectorise. But a loop repeats any work that the edges share, such as the rates at nodes.
    in_turn: bool = False

    def log_chances(self, process: Process, params: Params, data: Data) -> tuple[Array, ArrayLike]:
        record, *sampled = (
            self.shares.pieces(span, params, data) for span in ("record", "sampled") if f"{span}.edges" in data
        )
        if self.horizon:
            cycles = jnp.minimum(np.arange(self.horizon, dtype=float), sampled[0].edges.max() - 1)
            log_survivals = process.log_survivals(cycles, params, data)
            return _pieces_by_terms(log_survivals, record), _pieces_by_terms(log_survivals, sampled[0])
        log_chance = _of_durations if self.durations else self._of_conceptions
        of_record = log_chance(process, record, params, data)
        return of_record, log_chance(process, sampled[0], params, data) if sampled else 0.0

    def _of_conceptions(self, process: Survival, pieces: Pieces, params: Params, data: Data) -> Array:
        if isinstance(process, Sterile):
            # Work among the fertile. Beside the sterile share, the fall in S over a late piece is lost to rounding.
            fertile = self._of_conceptions(process.fertile, pieces, params, data)
            return process.log_with_sterile(fertile, ~pieces.endless.any(), params)

        def log_survival(time: Array) -> Array:
            return process.log_survival(time, params, data)

        log_tails = jax.lax.map(log_survival, pieces.edges) if self.in_turn else jax.vmap(log_survival)(pieces.edges)
        return _by_tails(log_tails, pieces)


def _by_tails(log_tails: Array, pieces: Pieces) -> Array:
    """The log of the weighted sum of the pieces' probabilities, from the log probability beyond each edge.

    It stays smooth where a piece is empty or has probability 0.
    """
    if log_tails.ndim > 1:
        return jax.vmap(lambda tails: _at_node(tails, pieces), 1)(log_tails)
    first, last = log_tails[pieces.lower], log_tails[pieces.upper]
    fall = -jnp.expm1(jnp.where(first > -jnp.inf, last - first, 0))
    return log_mixture(first, pieces.weights * jnp.where(pieces.endless, 1, fall))


def _at_node(log_tails: Array, pieces: Pieces) -> Array:
    """`_by_tails` at one node. There the tail may fall so fast that an empty piece would make the others underflow."""
    filled = pieces.endless | (pieces.edges[pieces.lower] < pieces.edges[pieces.upper])
    first = jnp.where(filled, log_tails[pieces.lower], -jnp.inf)
    fall = -jnp.expm1(jnp.where(first > -jnp.inf, log_tails[pieces.upper] - first, 0))
    return log_mixture(first, (pieces.weights + LEAST_SHARE) * jnp.where(pieces.endless, 1, fall))


def _of_durations(process: Process, pieces: Pieces, params: Params, data: Data) -> Array:
    return _by_tails(jax.vmap(lambda time: process.log_remainder(time, params, data))(pieces.edges), pieces)


def _pieces_by_terms(log_survivals: Array, pieces: Pieces) -> Array:
    """The log of the weighted sum of S over the pieces' cycles, from log S at 0, 1, ..."""
    cycles = np.arange(len(log_survivals), dtype=float)[:, None]
    inside = (cycles >= pieces.edges[pieces.lower]) & (cycles < pieces.edges[pieces.upper])
    return log_mixture(jnp.where(inside.any(1), log_survivals, -jnp.inf), (inside * pieces.weights).sum(1))
