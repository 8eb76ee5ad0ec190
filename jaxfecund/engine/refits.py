"""Refitting one problem under many vectors of weights.

The full fit has been searched from many starts, and a replicate starts from what that found, its *anchors*. They are
the fit's maximum, its other maxima, and its maxima with a parameter of heterogeneity held at a far value.

From an anchor a replicate goes by BFGS, which needs only gradients. It is settled if it plainly converges from the
fit's maximum, and no other anchor comes near that. The rest are finished by Newton's method, as one batch.

Forecasting a replicate's maximum, and its curvature there, from its weights alone.

Its information differs from the full fit's because its units differ, and because its maximum has moved. Allowing for
either alone is no help, and allowing for both halves the passes. Finite differences serve, as they only start a search.
"""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from threading import Lock
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfecund.engine.batches import joined, taken
from jaxfecund.engine.compiling import kernel, placed
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.diagnosis import involved
from jaxfecund.engine.drivers import drive, evaluate, penalty_at
from jaxfecund.engine.jobs import Jobs, Request, Starts, ready, repeated, warm_starts
from jaxfecund.engine.launches import by_unit, packed_together, power_of_two_within, side_by_side
from jaxfecund.engine.maximising import Contest
from jaxfecund.engine.packing import Stacks, layouts_of, power_of_two, with_infinities
from jaxfecund.engine.penalties import Penalty, Placement, penalised
from jaxfecund.engine.prepared import Objective, Prepared, Target
from jaxfecund.engine.problem import Report
from jaxfecund.engine.runs import Runs
from jaxfecund.engine.solution import BOUNDARY, CONVERGED, NOT_CONVERGED, NOT_IDENTIFIED, Solution, report_at, saturate
from jaxfecund.engine.solvers.bfgs import Bfgs, direction_from, is_inside
from jaxfecund.engine.solvers.constraints import inverse_factor, is_positive_definite, restricted
from jaxfecund.engine.solvers.loop import Search, chosen, each, scales, solve
from jaxfecund.engine.tolerances import ANCHOR_REACH, REFIT_DECREMENT, REFIT_STEPS, ROUGH_DECREMENT, TOUCHING

_DIFFERENCE = 1e-4  # the step of the finite differences
_CURVATURES = 8_000_000  # entries of the units' information matrices. A larger study's replicates hardly differ in it.
_ROUGHLY = 0.75  # BFGS's standard errors are rough, so they raise doubts sooner than Newton's
_SPANNING = 12  # for each parameter
_SHORT_OF = 0.9  # the share of the way to an inequality that a forecast may go, since the likelihood may be 0 there


class Forecast(NamedTuple):
    """What the full fit knows of its replicates."""

    terms: Any  # by place in the chunks: 1 over the total weight, the score, and half the information if that pays
    information: Any
    drift: Any  # the derivative of the information in each coordinate
    spanning_units: Any  # places of a few units whose scores span every free direction,
    scores: Any  # those scores, whitened,
    whitening: Any  # and the whitening
    max_variances: Any  # by coordinate, the variance beyond which a replicate is in doubt
    penalty: Any  # its gradient and its part of `information`, which do not grow with the weights; or None


def forecast_from(run: Runs, search: Search, workers: Workers) -> Forecast | None:
    """About the start of one run, which is a maximum. `search` is the run's own, with any more inequalities."""
    prepared, packed, u = run.jobs.problems[0], run.jobs.packed[0], search.start
    matrix, offset, _ = run.target
    weights, size = prepared.weights, len(u)
    free, curved = search.lower < search.upper, size <= 64 and len(weights) * size**2 <= _CURVATURES
    normals, bounds = search.normals, search.bounds
    steps = np.where((normals * _DIFFERENCE > (bounds - normals @ u)[:, None]).any(0), -_DIFFERENCE, _DIFFERENCE)
    points = np.vstack([u, u + np.diag(steps * free)]) if curved else u[None]
    scores = np.where(weights[:, None] > 0, by_unit(packed, points @ matrix.T + offset, matrix, workers)[1], 0)
    informations = evaluate(run, points, workers).information
    terms, drift = [np.full((len(weights), 1), 1 / weights.sum()), scores[0]], np.zeros((0, size, size))
    if curved:
        i, j = np.triu_indices(size)
        terms.append((scores[0][:, j] - scores[1 + i, :, j].T) / steps[i])
        reached = informations[1:].any((1, 2))  # in a corner, a step either way may leave the region
        drift = (informations[1:] - informations[0]) * (reached / steps)[:, None, None]

    leverage = (scores[0] @ np.linalg.pinv(informations[0], hermitian=True) * scores[0]).sum(1)
    strongest = np.argpartition(-np.abs(scores[0]), min(5, len(weights) - 1), 0)[:6].ravel()
    candidates = [np.argsort(-leverage)[: 2 * size], np.linspace(0, len(weights) - 1, 4 * size).astype(int), strongest]
    index = np.resize(np.unique(np.concatenate(candidates)), _SPANNING * size)
    values, vectors = np.linalg.eigh((scores[0, index].T * weights[index]) @ scores[0, index] + np.diag(~free))
    if not values[0] > 1e-10 * values[-1]:
        return None
    whitening, lines = vectors / np.sqrt(values), np.hstack(terms)
    spread = np.zeros((power_of_two(len(packed)) * packed.used.shape[1], lines.shape[1]), np.float32)
    spread[places := np.flatnonzero(packed.used)] = lines
    spanning_units = places[index], scores[0, index] @ whitening, whitening
    penalty = penalty_at(run, u, workers, 2)[1:] if run.jobs.form.penalty else None
    return Forecast(
        spread, informations[0], drift, *spanning_units, (_ROUGHLY * prepared.problem.multistart_above_se) ** 2, penalty
    )


def foreseen(forecast: Forecast, search: Search, sums: Array) -> tuple[Array, Array, Array]:
    """A replicate's likely maximum, the inverse of its information there, and the variances of the full fit's."""
    size, free = len(search.start), search.lower < search.upper
    ratio, gradient = sums[0], jnp.where(free, sums[1 : 1 + size], 0)
    whole = own = ratio * forecast.information
    if len(forecast.drift):
        place, (i, j) = np.zeros((size, size), int), np.triu_indices(size)
        place[i, j] = place[j, i] = 1 + size + np.arange(len(i))
        own = sums[place]
    if forecast.penalty is not None:
        pull, firmness = forecast.penalty
        gradient, whole = gradient + jnp.where(free, pull, 0), whole + (1 - ratio) * firmness
        own = own + firmness if len(forecast.drift) else whole

    room = search.bounds - search.normals @ search.start
    search = search._replace(bounds=search.normals @ search.start + _SHORT_OF * room)

    def refine(so_far: tuple[Array, Array], stage: Array) -> tuple[tuple[Array, Array], Array]:
        """Stage 0 takes the full fit's information, 1 the replicate's halfway to the last move, and 2 at its end."""
        moved = own + ratio * stage / 2 * jnp.tensordot(so_far[0][: len(forecast.drift)], forecast.drift, 1)
        factor = inverse_factor(restricted(jnp.where(stage == 0, whole, moved), free)) * free[:, None]
        inverse = factor @ factor.T
        move = jnp.where(stage < 2, direction_from(search, search.start, inverse, gradient)[0], so_far[0])
        return chosen(jnp.isfinite(inverse.sum()), (move, inverse), so_far), inverse.diagonal()

    stages = jnp.arange(3.0 if len(forecast.drift) else 1.0)
    (move, inverse), variances = lax.scan(refine, (jnp.zeros(size), jnp.full((size, size), jnp.nan)), stages)
    likely = search.start + move / jnp.maximum(1, jnp.abs(move / scales(search, search.start)).max() / 2)
    return jnp.where(is_inside(search, likely), likely, search.start), inverse, variances[0]


def is_spanned(forecast: Forecast, weights: Array, free: Array) -> Array:
    """Whether a replicate still has units that speak for every direction. Without, it would never move along one."""
    scores, whitening = forecast.scores, forecast.whitening
    products = (scores.T * weights) @ scores + (whitening.T * ~free) @ whitening - 1e-6 * np.eye(len(free))
    return is_positive_definite(products)


_WEIGHTS, _MOST = 2**20, 128  # weights, and replicates, in a launch on a CPU
_LANES = 8  # replicates that share a pass on a CPU
_GROWTH = 30  # of a variance over the full fit's: beyond it the replicate may be running away
_COLLAPSE = 1000  # of a variance under the forecast's: beyond it BFGS has met a cliff, and may stop too soon
_FEW_MAXIMA = 3  # beside the highest. With more, one replicate in ten had its own highest somewhere else.
_NEAREST, _LOOKED_AT = 32, 256  # limits that are written out as inequalities, and those from which they are chosen


@dataclass(frozen=True, eq=False)
class Replicates:
    """As the fields of a `Solution`, with a line for each replicate."""

    loglik: np.ndarray  # without any penalty
    values: np.ndarray
    reported: np.ndarray
    states: np.ndarray

    @staticmethod
    def failed(count: int, size: int) -> Replicates:
        values, reported = np.full((2, count, size), np.nan)
        return Replicates(np.full(count, np.nan), values, reported, np.full((count, size), NOT_CONVERGED, np.int8))

    def put(self, index: int, solution: Solution | None) -> None:
        if solution is not None:
            self.loglik[index], self.values[index] = solution.loglik - solution.penalty, solution.values
            self.reported[index], self.states[index] = solution.reported, solution.states


class Refitter:
    """Refits of one solution. `batch` is the most replicates that `run` takes at once."""

    def __init__(self, prepared: Prepared, solution: Solution, fixed: Mapping[int, float], workers: Workers) -> None:
        prepared.sample.require_independent()
        if prepared.packed is not None and prepared.packed.store.layouts != layouts_of(prepared.sample):
            prepared = copy(prepared)  # Replicates repay a kernel whose chunks fit them closely.
            (prepared.packed,) = packed_together([prepared.sample], workers)
        (packed,), problem = ready([prepared], workers), prepared.problem
        self.prepared, self.solution, self.full = prepared, solution, Jobs.of([Request(prepared, fixed)])
        self.objective, self.lanes = Objective(packed.store.layouts, problem.limits, 1), _LANES
        each_has = max(power_of_two(len(packed)) * packed.used.shape[1], prepared.sample.size**2)
        self.batch = int(np.clip(power_of_two_within(_WEIGHTS // each_has), _LANES, _MOST))
        if workers.vectorised:
            lanes, self.lanes = side_by_side(self.objective, packed.store, prepared.places.shape, len(packed), 4096)
            self.objective, self.batch = replace(self.objective, lanes=lanes), self.lanes

        # Anchors are no guide to a likelihood with many maxima, whose replicates are searched as a fit is.
        self.rugged = problem.rugged or len(solution.others) > _FEW_MAXIMA
        # A model with several ordinary starts is searched from them all again, unless they agreed in the full fit.
        agreed = problem.agreeing and not len(solution.others)
        self.restarts = self.rugged or (len(problem.starts) > 1 and not agreed)
        self.home = Anchor(self, warm_starts(prepared, np.zeros(1, int), solution.x[None]), workers, REFIT_DECREMENT)
        self._far: list[Anchor] | None = None
        self._lock = Lock()

    def run(self, weights: np.ndarray, workers: Workers) -> Replicates:
        """`weights` has a line for each replicate, by distinct unit."""
        results = Replicates.failed(len(weights), len(self.solution.values))
        saturated = self.prepared.saturated(weights, self.full.fixed)
        home = self.home.climb(weights, saturated, workers)
        # Where a parameter is vague, or the full fit had other maxima, the other anchors and starts must be tried too.
        vague = ~home.sharp | bool(self.prepared.problem.scatter or len(self.solution.others))
        far_starts, contested = [], vague & (len(self.prepared.problem.starts) > 1)
        for anchor in self._far_anchors(workers) if vague.any() else ():
            tried = np.flatnonzero(vague)
            end = anchor.climb(weights[tried], saturated[tried], workers)
            near = ~(end.converged & (end.value < home.value[tried] - ANCHOR_REACH))
            far_starts.append(repeated(anchor.start, tried[near])._replace(x=end.x[near]))
            contested[tried[near]] = True

        settled = home.plain & ~contested
        if settled.any():
            for whole, part in zip(vars(results).values(), vars(home.replicates).values(), strict=True):
                whole[settled] = part[settled]
        if (rest := ~settled & weights.any(1)).any():
            numbers = np.cumsum(rest) - 1
            far_starts = [taken(it, rest[it.job]) for it in far_starts]
            far_starts = [it._replace(job=numbers[it.job]) for it in far_starts]
            contest = self._by_newton(weights[rest], home.x[rest], far_starts, workers)
            if contest.found.any():
                best, places = taken(contest.best, contest.found), np.flatnonzero(rest)[contest.found]
                results.loglik[places], results.values[places] = best.loglik - best.penalty, best.values
                results.reported[places], results.states[places] = best.reported, best.states
        return results

    def _by_newton(self, weights: np.ndarray, x: np.ndarray, far_starts: list[Starts], workers: Workers) -> Contest:
        """Finish these replicates, from where BFGS left each of their anchors."""
        count, steady = len(weights), self.solution.steady
        jobs = Jobs([self.prepared], np.zeros(count, int), [weights], self.full.fixed.repeat(count, 0))
        contest, restarted = Contest(jobs, workers), np.full(count, len(self.prepared.problem.starts) > 1 or not steady)
        from_home = [warm_starts(self.prepared, np.arange(count), x)] if steady else []
        contest.search(from_home + jobs.ordinary_starts(restarted))
        doubted = contest.in_doubt() | bool(len(self.solution.others))
        contest.search([taken(starts, doubted[starts.job]) for starts in far_starts], ANCHOR_REACH)
        # The anchors say little of a replicate that has no clear maximum near them, or has lost a part of its model,
        # as when two classes merge. It is searched as a fit would be.
        clear = contest.finite & (contest.status < NOT_IDENTIFIED) & ~contest.dropped
        lost = contest.in_doubt() & (self.rugged | ~clear)
        contest.search(jobs.ordinary_starts(lost & ~restarted) + contest.further_starts(lost))
        return contest

    def _far_anchors(self, workers: Workers) -> list[Anchor]:
        """The anchors other than the fit's maximum. They are found when a replicate first needs them."""
        with self._lock:
            if self._far is None:
                others, (starts,) = self.solution.others, self.full.extra_starts(np.ones(1, bool))
                if len(runs := Runs.of(self.full, _holding(starts))) == len(starts.job) > 0:
                    ends = drive(runs, workers)
                    found = ends.converged & starts.frozen.any(1)
                    starts = starts._replace(x=np.where(found[:, None], runs.points(ends.u), starts.x), warm=found)
                if len(others):
                    starts = joined([warm_starts(self.prepared, np.zeros(len(others), int), others, False), starts])
                lines = (taken(starts, [k]) for k in range(len(starts.job)))
                self._far = [Anchor(self, start, workers, ROUGH_DECREMENT / 10) for start in lines]
        return self._far


def _holding(starts: Starts) -> Starts:
    """With the frozen parameters held throughout."""
    lower, upper = (np.where(starts.frozen, starts.x, bound) for bound in (starts.lower, starts.upper))
    warm = starts.warm | starts.frozen.any(1)
    return starts._replace(lower=lower, upper=upper, frozen=np.zeros_like(starts.frozen), warm=warm)


class Climb(NamedTuple):
    """Where BFGS took each replicate from one anchor."""

    x: np.ndarray  # from which Newton's method should go on
    value: np.ndarray  # the log-likelihood there, with any penalty
    converged: np.ndarray
    sharp: np.ndarray  # whether it converged, and no parameter is so vague that it may have another maximum
    plain: np.ndarray  # whether it is a maximum that needs no diagnosis
    replicates: Any = None  # which hold for the plain ones


class Anchor:
    """A maximum of the full fit, perhaps with some parameters held, and what it foretells of each replicate's."""

    def __init__(self, refitter: Refitter, start: Starts, workers: Workers, tolerance: float) -> None:
        self.refitter, self.start, self.forecast = refitter, start, None
        self._placed: dict[Any, Any] = {}
        self.run = Runs.of(refitter.full, _holding(start))
        if refitter.restarts or not (refitter.solution.steady and start.warm[0] and len(self.run)):
            return
        search = taken(self.run.search, 0)._replace(tolerance=np.float64(tolerance), steps=np.int32(REFIT_STEPS))
        # BFGS follows neither bounds nor the problem's own inequalities.
        if is_inside(search, search.start) and (search.bounds - search.normals @ search.start > TOUCHING).all():
            self.search, self.limited, self.held = _with_nearest_limits(self.run, search, refitter.solution)
            self.forecast = forecast_from(self.run, self.search, workers)

    def climb(self, weights: np.ndarray, saturated: np.ndarray, workers: Workers) -> Climb:
        """Take these replicates from the anchor by BFGS, in one launch. With no forecast, they stay where it is."""
        count = len(weights)
        if self.forecast is None:
            return Climb(self.start.x.repeat(count, 0), np.full(count, -np.inf), *np.zeros((3, count), bool))
        refitter, prepared, full = self.refitter, self.refitter.prepared, self.refitter.full
        packed, device, normals, own = full.packed[0], workers.devices[0], self.search.normals, full.form.inequalities
        # A limit is void for a unit that the replicate lacks, or whose chance is 0 or 1.
        void = (saturated != 0) @ (normals[own:] != 0).T | (weights[:, self.limited] == 0)
        bounds = np.where(np.pad(void, ((0, 0), (own, 0))), np.inf, self.search.bounds)
        offsets = prepared.coefficients @ self.run.shift[0] + with_infinities(prepared.places, saturated)
        padding = np.minimum(np.arange(refitter.batch), count - 1)
        spread = packed.spread(weights[padding], power_of_two(len(packed)))
        function = kernel(
            _refits, workers.platform, refitter.objective, full.form.penalty, full.form.report, refitter.lanes
        )
        arrays = spread, offsets[padding], saturated[padding] != 0, bounds[padding], np.int32(count)
        ends = function(packed.store.on(device), self._on(device), *arrays)
        converged, sharp, plain, value, loglik, u, values = (np.array(part)[:count] for part in ends)

        touching = bounds - u @ normals.T < TOUCHING
        plain &= ~touching[:, :own].any(1)  # where a part of the model may have dropped out
        plain &= ((saturated != 0) | (full.saturated == 0)).all(1)  # A new weight may free a saturated parameter.
        reported, states = values.copy(), np.where(touching[:, own:] @ self.held, BOUNDARY, CONVERGED)
        saturate(values, reported, states, saturated)
        replicates = Replicates(loglik, values, reported, states)
        return Climb(self.run.points(u), value, converged, sharp & plain, plain, replicates)

    def _on(self, device: Any) -> Any:
        """What all the replicates share, on a device."""
        if device not in self._placed:
            run, matrix = self.run, self.refitter.prepared.matrix
            outward, placement = (matrix @ run.basis[0], matrix @ run.shift[0]), run.placement
            shared = self.forecast, self.search, run.target, outward, placement and taken(placement, 0)
            self._placed[device] = placed(shared, device)
        return self._placed[device]


def _with_nearest_limits(run: Runs, search: Search, solution: Solution) -> tuple[Search, np.ndarray, np.ndarray]:
    """With the limits that are the fewest standard errors away as inequalities; their units; and what each holds."""
    prepared, own = run.jobs.problems[0], len(search.bounds)
    if not prepared.problem.limits:
        return search, np.zeros(0, int), np.zeros((0, len(solution.values)), bool)
    slack = run.slack(0, search.start)
    index = own + np.argsort(slack[own:])[:_LOOKED_AT]
    errors = np.maximum(np.linalg.norm(prepared.normals(index) @ solution.cov_factor_x, axis=1), TOUCHING)
    index = np.resize(index[np.argsort(np.maximum(slack[index] - TOUCHING, 0) / errors)], _NEAREST)
    on_x, outer = prepared.normals(index), report_at(prepared.problem.report, prepared.matrix @ solution.x)[1]
    normals = on_x @ run.basis[0]
    held = involved(prepared.matrix, on_x, scales(search, search.start)) @ (outer != 0).T
    bounds = np.append(search.bounds, slack[index] + normals @ search.start)
    search = search._replace(normals=np.vstack([search.normals, normals]), bounds=bounds)
    return search, (index - own) % len(prepared.sample), held


def _refits(
    objective: Objective,
    penalty: Penalty | None,
    report: Report | None,
    lanes: int,
    stacks: Stacks,
    shared: tuple[Forecast, Search, Target, tuple[Array, Array], Placement | None],
    weights: Array,
    offsets: Array,
    saturated: Array,
    bounds: Array,
    count: Array,
) -> tuple[Array, ...]:
    """The compiled function: BFGS for the first `count` replicates, with the results that make up a `Climb`."""
    forecast, search, target, (matrix, shift), placement = shared
    flat = weights.reshape(len(weights), -1)
    lines = weights.shape[1] * np.arange(len(weights), dtype=np.int32)
    replicates = (
        (flat.astype(jnp.float32) @ forecast.terms).astype(float),
        flat[:, forecast.spanning_units],
        lines,
        offsets,
    )

    def one(replicate: tuple[Array, ...]) -> tuple[Array, ...]:
        sums, spanning_units, line, offset, saturated, bounds = replicate
        lower, upper = chosen(saturated, (search.start, search.start), (search.lower, search.upper))
        tolerance = search.tolerance * jnp.minimum(sums[0], 1)
        own = search._replace(lower=lower, upper=upper, bounds=bounds, tolerance=tolerance)
        start, inverse, variances = foreseen(forecast, own, sums)
        own_target = Target(target.matrix, offset, (target.chunks[0], target.chunks[1], line))
        data = stacks, weights.reshape(-1, weights.shape[2]), own_target
        penalised_loglik = penalised(objective, penalty, data, placement)
        state = solve(Bfgs(), own, Bfgs().init(own._replace(start=start), inverse), penalised_loglik)
        loglik = state.value
        if penalty is not None and placement is not None:
            # The penalty's gradient is not 0 at the maximum, so evaluate it at the final point.
            loglik -= replace(penalty, order=0)(*data, placement, state.trial)[0]
        # A variance far above the full fit's shows a replicate that may be running away.
        modest = (state.inverse.diagonal() <= _GROWTH * variances).all() & jnp.isfinite(state.value)
        plain = state.converged & modest & is_spanned(forecast, spanning_units, lower < upper)
        if objective.limits:
            plain &= is_positive_definite(restricted(state.inverse - inverse / _COLLAPSE, lower < upper))
        sharp = (state.inverse.diagonal() <= forecast.max_variances).all()
        parameters = matrix @ state.trial + shift
        u = jnp.where(modest & ~saturated, jnp.where(state.converged, state.trial, state.u), search.start)
        values = report.values(parameters) if report else parameters
        return state.converged, sharp, plain, state.value, loglik, u, values

    return each(one, (*replicates, saturated, bounds), count, lanes)
