"""Refitting one problem under many vectors of weights, each of which is a *replicate*.

The full fit was searched from many starts, and the replicates start from the points that it found, called *anchors*.
They are its maximum, its other maxima, and its maxima with one parameter of heterogeneity held at a distant value.

From an anchor, a replicate's maximum is first forecast from its weights, and then found by BFGS, which needs only
gradients. That result is accepted if BFGS from the fit's maximum converges to a regular point, and no other anchor
leads nearly as high. The remaining replicates are finished by Newton's method, as one batch.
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

from jaxfecund.engine.batches import join_rows, take_rows
from jaxfecund.engine.compiling import kernel, placed
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.diagnosis import involved
from jaxfecund.engine.drivers import drive, evaluate, penalty_at
from jaxfecund.engine.jobs import Jobs, JobSpec, Starts, ensure_packed, repeated, warm_starts
from jaxfecund.engine.launches import by_unit, lane_counts, packed_together, power_of_two_within
from jaxfecund.engine.maximising import Contest
from jaxfecund.engine.objective import Objective, Penalty, Placement, Target, penalised
from jaxfecund.engine.packing import Stacks, layouts_of, power_of_two, with_infinities
from jaxfecund.engine.prepared import Prepared
from jaxfecund.engine.problem import Report
from jaxfecund.engine.runs import Runs
from jaxfecund.engine.solution import BOUNDARY, CONVERGED, NOT_CONVERGED, NOT_IDENTIFIED, Solution, report_at, saturate
from jaxfecund.engine.solvers.directions import inverse_factor, is_positive_definite, restricted
from jaxfecund.engine.solvers.loop import Search, map_rows, scales, solve, tree_where
from jaxfecund.engine.solvers.quasi_newton import Bfgs, direction_from, is_inside
from jaxfecund.engine.tolerances import ANCHOR_REACH, REFIT_DECREMENT, REFIT_STEPS, ROUGH_DECREMENT, TOUCHING

_MOST_WEIGHTS, _MOST_REPLICATES = 2**20, 128  # the most weights, and the most replicates, in a launch on a CPU
_LANES = 8  # replicates that share a pass on a CPU
_GROWTH = 30  # a replicate whose variance is this many times the full fit's may be running away
_COLLAPSE = 1000  # if a variance is this many times below its forecast, BFGS has met a cliff and may stop early
# With more maxima than this beside the highest, one replicate in ten had its own highest somewhere else.
_FEW_MAXIMA = 3
_NEAREST, _LOOKED_AT = 32, 256  # how many limits BFGS is given as inequalities, and among how many they are chosen
_DIFFERENCE = 1e-4  # the step of the finite differences
# The most entries of the units' information matrices that a forecast keeps. In a larger study, the replicates'
# informations hardly differ.
_MOST_ENTRIES = 8_000_000
_ROUGH_SE = 0.75  # BFGS's standard errors are rough, so they raise doubt at this share of the usual threshold
_SPANNING = 12  # units for each parameter, which show whether a replicate still identifies every direction
_SHORT_OF = 0.9  # a forecast goes at most this share of the way to an inequality, where the likelihood may be 0


@dataclass(frozen=True, eq=False)
class Replicates:
    """Some fields of a `Solution`, with a row for each replicate."""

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
            prepared = copy(prepared)  # Replicates are many enough to repay a kernel whose chunks fit them closely.
            (prepared.packed,) = packed_together([prepared.sample], workers)
        (packed,), problem = ensure_packed([prepared], workers), prepared.problem
        self.prepared, self.solution, self.full = prepared, solution, Jobs.of([JobSpec(prepared, fixed)])
        self.objective, self.lanes = Objective(packed.store.layouts, problem.limits, 1), _LANES
        numbers_each = max(power_of_two(len(packed)) * packed.used.shape[1], prepared.sample.size**2)
        self.batch = int(np.clip(power_of_two_within(_MOST_WEIGHTS // numbers_each), _LANES, _MOST_REPLICATES))
        if workers.vectorised:
            lanes, self.lanes = lane_counts(self.objective, packed.store, prepared.places.shape, len(packed), 4096)
            self.objective, self.batch = replace(self.objective, lanes=lanes), self.lanes

        # If the likelihood has many maxima, the anchors are no guide, and a replicate is searched as a new fit is.
        self.rugged = problem.rugged or len(solution.others) > _FEW_MAXIMA
        # A model with several ordinary starts is searched from them all again, unless they agreed in the full fit.
        agreed = problem.agreeing and not len(solution.others)
        self.restarts = self.rugged or (len(problem.starts) > 1 and not agreed)
        self.home = Anchor(self, warm_starts(prepared, np.zeros(1, int), solution.x[None]), workers, REFIT_DECREMENT)
        self._far: list[Anchor] | None = None
        self._lock = Lock()

    def run(self, weights: np.ndarray, workers: Workers) -> Replicates:
        """Fit a batch of replicates. `weights` has a row for each, and a column for each distinct unit."""
        results = Replicates.failed(len(weights), len(self.solution.values))
        saturated = self.prepared.saturated(weights, self.full.fixed)
        home = self.home.by_bfgs(weights, saturated, workers)
        # If a standard error is large, or the full fit had other maxima, the other anchors must be tried too.
        imprecise = ~home.precise | bool(self.prepared.problem.scatter or len(self.solution.others))
        far_starts, contested = [], imprecise & (len(self.prepared.problem.starts) > 1)
        for anchor in self._far_anchors(workers) if imprecise.any() else ():
            tried = np.flatnonzero(imprecise)
            end = anchor.by_bfgs(weights[tried], saturated[tried], workers)
            near = ~(end.converged & (end.value < home.value[tried] - ANCHOR_REACH))
            far_starts.append(repeated(anchor.start, tried[near])._replace(x=end.x[near]))
            contested[tried[near]] = True

        settled = home.regular & ~contested
        if settled.any():
            for whole, part in zip(vars(results).values(), vars(home.replicates).values(), strict=True):
                whole[settled] = part[settled]
        if (rest := ~settled & weights.any(1)).any():
            numbers = np.cumsum(rest) - 1
            far_starts = [take_rows(it, rest[it.job]) for it in far_starts]
            far_starts = [it._replace(job=numbers[it.job]) for it in far_starts]
            contest = self._by_newton(weights[rest], home.x[rest], far_starts, workers)
            if contest.found.any():
                best, places = take_rows(contest.best, contest.found), np.flatnonzero(rest)[contest.found]
                results.loglik[places], results.values[places] = best.loglik - best.penalty, best.values
                results.reported[places], results.states[places] = best.reported, best.states
        return results

    def _by_newton(self, weights: np.ndarray, x: np.ndarray, far_starts: list[Starts], workers: Workers) -> Contest:
        """Finish these replicates by Newton's method, from the points that BFGS reached from each anchor."""
        count, steady = len(weights), self.solution.steady
        jobs = Jobs([self.prepared], np.zeros(count, int), [weights], self.full.fixed.repeat(count, 0))
        contest, restarted = Contest(jobs, workers), np.full(count, len(self.prepared.problem.starts) > 1 or not steady)
        from_home = [warm_starts(self.prepared, np.arange(count), x)] if steady else []
        contest.search(from_home + jobs.ordinary_starts(restarted))
        doubted = contest.in_doubt() | bool(len(self.solution.others))
        contest.search([take_rows(starts, doubted[starts.job]) for starts in far_starts], ANCHOR_REACH)
        # A replicate may have no clear maximum near the anchors, or may have lost a part of its model, as when two
        # classes merge. It is then searched from every start, as a new fit would be.
        clear = contest.finite & (contest.status < NOT_IDENTIFIED) & ~contest.dropped
        lost = contest.in_doubt() & (self.rugged | ~clear)
        contest.search(jobs.ordinary_starts(lost & ~restarted) + contest.further_starts(lost))
        return contest

    def _far_anchors(self, workers: Workers) -> list[Anchor]:
        """The anchors other than the fit's maximum. They are found when a replicate first needs them."""
        with self._lock:
            if self._far is None:
                others, (starts,) = self.solution.others, self.full.extra_starts(np.ones(1, bool))
                if len(runs := Runs.of(self.full, _with_frozen_fixed(starts))) == len(starts.job) > 0:
                    ends = drive(runs, workers)
                    found = ends.converged & starts.frozen.any(1)
                    starts = starts._replace(x=np.where(found[:, None], runs.points(ends.u), starts.x), warm=found)
                if len(others):
                    starts = join_rows([warm_starts(self.prepared, np.zeros(len(others), int), others, False), starts])
                singly = (take_rows(starts, [k]) for k in range(len(starts.job)))
                self._far = [Anchor(self, start, workers, ROUGH_DECREMENT / 10) for start in singly]
        return self._far


def _with_frozen_fixed(starts: Starts) -> Starts:
    """The same starts, with their frozen parameters fixed for the whole search."""
    lower, upper = (np.where(starts.frozen, starts.x, bound) for bound in (starts.lower, starts.upper))
    warm = starts.warm | starts.frozen.any(1)
    return starts._replace(lower=lower, upper=upper, frozen=np.zeros_like(starts.frozen), warm=warm)


class BfgsResult(NamedTuple):
    """Where BFGS took each replicate from one anchor."""

    x: np.ndarray  # the point from which Newton's method should go on
    value: np.ndarray  # the log-likelihood there, with any penalty
    converged: np.ndarray
    precise: np.ndarray  # whether it is regular, and no standard error is large enough to suggest another maximum
    regular: np.ndarray  # whether it is a clear maximum, which needs no diagnosis
    replicates: Any = None  # the results, which are valid only where `regular` is true


class Anchor:
    """A maximum of the full fit, perhaps with some parameters fixed, and its forecast for the replicates."""

    def __init__(self, refitter: Refitter, start: Starts, workers: Workers, tolerance: float) -> None:
        self.refitter, self.start, self.forecast = refitter, start, None
        self._placed: dict[Any, Any] = {}
        self.run = Runs.of(refitter.full, _with_frozen_fixed(start))
        if refitter.restarts or not (refitter.solution.steady and start.warm[0] and len(self.run)):
            return
        search = take_rows(self.run.search, 0)._replace(tolerance=np.float64(tolerance), steps=np.int32(REFIT_STEPS))
        # BFGS cannot start on a bound, or on one of the problem's own inequalities.
        if is_inside(search, search.start) and (search.bounds - search.normals @ search.start > TOUCHING).all():
            self.search, self.limited, self.held = _with_nearest_limits(self.run, search, refitter.solution)
            self.forecast = forecast_from(self.run, self.search, workers)

    def by_bfgs(self, weights: np.ndarray, saturated: np.ndarray, workers: Workers) -> BfgsResult:
        """Search these replicates from the anchor by BFGS, in one launch. With no forecast, they stay at the anchor."""
        count = len(weights)
        if self.forecast is None:
            return BfgsResult(self.start.x.repeat(count, 0), np.full(count, -np.inf), *np.zeros((3, count), bool))
        refitter, prepared, full = self.refitter, self.refitter.prepared, self.refitter.full
        packed, device = full.packed[0], workers.devices[0]
        normals, general = self.search.normals, full.form.inequalities  # The problem's own come before the limits.
        # A unit's limit does not apply if the replicate lacks that unit, or if its category is saturated.
        inapplicable = (saturated != 0) @ (normals[general:] != 0).T | (weights[:, self.limited] == 0)
        bounds = np.where(np.pad(inapplicable, ((0, 0), (general, 0))), np.inf, self.search.bounds)
        offsets = prepared.coefficients @ self.run.shift[0] + with_infinities(prepared.places, saturated)
        padding = np.minimum(np.arange(refitter.batch), count - 1)
        spread = packed.spread(weights[padding], power_of_two(len(packed)))
        function = kernel(
            _refits, workers.platform, refitter.objective, full.form.penalty, full.form.report, refitter.lanes
        )
        arrays = spread, offsets[padding], saturated[padding] != 0, bounds[padding], np.int32(count)
        ends = function(packed.store.on(device), self._on(device), *arrays)
        converged, precise, regular, value, loglik, u, values = (np.array(part)[:count] for part in ends)

        touching = bounds - u @ normals.T < TOUCHING
        regular &= ~touching[:, :general].any(1)  # On those inequalities, a part of the model may have dropped out.
        regular &= ((saturated != 0) | (full.saturated == 0)).all(1)  # A new weight may free a saturated parameter.
        reported, states = values.copy(), np.where(touching[:, general:] @ self.held, BOUNDARY, CONVERGED)
        saturate(values, reported, states, saturated)
        replicates = Replicates(loglik, values, reported, states)
        return BfgsResult(self.run.points(u), value, converged, precise & regular, regular, replicates)

    def _on(self, device: Any) -> Any:
        """The arrays that all the replicates share, copied to a device."""
        if device not in self._placed:
            run, matrix = self.run, self.refitter.prepared.matrix
            outward, placement = (matrix @ run.basis[0], matrix @ run.shift[0]), run.placement
            shared = self.forecast, self.search, run.target, outward, placement and take_rows(placement, 0)
            self._placed[device] = placed(shared, device)
        return self._placed[device]


def _with_nearest_limits(run: Runs, search: Search, solution: Solution) -> tuple[Search, np.ndarray, np.ndarray]:
    """Add to the search, as inequalities, the limits that are the fewest standard errors from the maximum.

    It also returns each of those limits' unit, and the mask of the reported parameters that each involves.
    """
    prepared, general = run.jobs.problems[0], len(search.bounds)
    if not prepared.problem.limits:
        return search, np.zeros(0, int), np.zeros((0, len(solution.values)), bool)
    slack = run.slack(0, search.start)
    index = general + np.argsort(slack[general:])[:_LOOKED_AT]
    errors = np.maximum(np.linalg.norm(prepared.normals(index) @ solution.cov_factor_x, axis=1), TOUCHING)
    index = np.resize(index[np.argsort(np.maximum(slack[index] - TOUCHING, 0) / errors)], _NEAREST)
    on_x, outer = prepared.normals(index), report_at(prepared.problem.report, prepared.matrix @ solution.x)[1]
    normals = on_x @ run.basis[0]
    held = involved(prepared.matrix, on_x, scales(search, search.start)) @ (outer != 0).T
    bounds = np.append(search.bounds, slack[index] + normals @ search.start)
    search = search._replace(normals=np.vstack([search.normals, normals]), bounds=bounds)
    return search, (index - general) % len(prepared.sample), held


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
    """The kernel. It runs BFGS for the first `count` replicates, and returns the arrays for a `BfgsResult`."""
    forecast, search, target, (matrix, shift), placement = shared
    flat = weights.reshape(len(weights), -1)
    first_rows = weights.shape[1] * np.arange(len(weights), dtype=np.int32)
    all_sums = (flat.astype(jnp.float32) @ forecast.terms).astype(float)
    replicates = all_sums, flat[:, forecast.spanning_units], first_rows, offsets, saturated, bounds

    def one(replicate: tuple[Array, ...]) -> tuple[Array, ...]:
        sums, spanning_units, first_row, offset, saturated, bounds = replicate
        lower, upper = tree_where(saturated, (search.start, search.start), (search.lower, search.upper))
        tolerance = search.tolerance * jnp.minimum(sums[0], 1)
        own = search._replace(lower=lower, upper=upper, bounds=bounds, tolerance=tolerance)
        start, inverse, variances = forecast_maximum(forecast, own, sums)
        own_target = Target(target.matrix, offset, (target.chunks[0], target.chunks[1], first_row))
        data = stacks, weights.reshape(-1, weights.shape[2]), own_target
        penalised_loglik = penalised(objective, penalty, data, placement)
        state = solve(Bfgs(), own, Bfgs().init(own._replace(start=start), inverse), penalised_loglik)
        loglik = state.value
        if penalty is not None and placement is not None:
            # The penalty's gradient is not 0 at the maximum, so evaluate it at the final point.
            loglik -= replace(penalty, order=0)(*data, placement, state.trial)[0]
        # A variance far above the full fit's shows a replicate that may be running away.
        modest = (state.inverse.diagonal() <= _GROWTH * variances).all() & jnp.isfinite(state.value)
        regular = state.converged & modest & is_spanned(forecast, spanning_units, lower < upper)
        if objective.limits:
            regular &= is_positive_definite(restricted(state.inverse - inverse / _COLLAPSE, lower < upper))
        precise = (state.inverse.diagonal() <= forecast.max_variances).all()
        parameters = matrix @ state.trial + shift
        u = jnp.where(modest & ~saturated, jnp.where(state.converged, state.trial, state.u), search.start)
        values = report.values(parameters) if report else parameters
        return state.converged, precise, regular, state.value, loglik, u, values

    return map_rows(one, replicates, count, lanes)


# Forecasting a replicate's maximum, and its information there, from its weights alone.
#
# Its information differs from the full fit's because its units differ, and because its maximum has moved. Allowing for
# either alone does not help, but allowing for both halves the number of passes over the data. Finite differences are
# accurate enough, since a forecast only starts a search.


class Forecast(NamedTuple):
    """What the full fit provides for forecasting a replicate's maximum from its weights."""

    # A row for each place in the chunks, which a replicate sums under its weights. It has 1 over the full fit's total
    # weight, the unit's score and, unless the study is large, the upper triangle of the unit's information.
    terms: Any
    information: Any
    drift: Any  # the derivative of the information in each coordinate
    spanning_units: Any  # the places of a few units whose scores span every free direction
    scores: Any  # those units' scores, times `whitening`
    whitening: Any  # the matrix that gives those scores a weighted cross-product of the identity
    max_variances: Any  # by coordinate, the variance beyond which a replicate is in doubt
    penalty: Any  # its gradient and its information, which do not grow with the weights; None if it has none


def forecast_from(run: Runs, search: Search, workers: Workers) -> Forecast | None:
    """The forecast about one run's start, which is a maximum. None if a few units cannot span its directions.

    `search` is the run's own, with any further inequalities.
    """
    prepared, packed, u = run.jobs.problems[0], run.jobs.packed[0], search.start
    matrix, offset, _ = run.target
    weights, size = prepared.weights, len(u)
    free, curved = search.lower < search.upper, size <= 64 and len(weights) * size**2 <= _MOST_ENTRIES
    normals, bounds = search.normals, search.bounds
    steps = np.where((normals * _DIFFERENCE > (bounds - normals @ u)[:, None]).any(0), -_DIFFERENCE, _DIFFERENCE)
    points = np.vstack([u, u + np.diag(steps * free)]) if curved else u[None]
    scores = np.where(weights[:, None] > 0, by_unit(packed, points @ matrix.T + offset, matrix, workers)[1], 0)
    informations = evaluate(run, points, workers).information
    terms, drift = [np.full((len(weights), 1), 1 / weights.sum()), scores[0]], np.zeros((0, size, size))
    if curved:
        i, j = np.triu_indices(size)
        terms.append((scores[0][:, j] - scores[1 + i, :, j].T) / steps[i])
        reached = informations[1:].any((1, 2))  # In a corner, a step either way may leave the region.
        drift = (informations[1:] - informations[0]) * (reached / steps)[:, None, None]

    leverage = (scores[0] @ np.linalg.pinv(informations[0], hermitian=True) * scores[0]).sum(1)
    strongest = np.argpartition(-np.abs(scores[0]), min(5, len(weights) - 1), 0)[:6].ravel()
    candidates = [np.argsort(-leverage)[: 2 * size], np.linspace(0, len(weights) - 1, 4 * size).astype(int), strongest]
    index = np.resize(np.unique(np.concatenate(candidates)), _SPANNING * size)
    values, vectors = np.linalg.eigh((scores[0, index].T * weights[index]) @ scores[0, index] + np.diag(~free))
    if not values[0] > 1e-10 * values[-1]:
        return None
    whitening, by_place = vectors / np.sqrt(values), np.hstack(terms)
    spread = np.zeros((power_of_two(len(packed)) * packed.used.shape[1], by_place.shape[1]), np.float32)
    spread[places := np.flatnonzero(packed.used)] = by_place
    spanning_units = places[index], scores[0, index] @ whitening, whitening
    penalty = penalty_at(run, u, workers, 2)[1:] if run.jobs.form.penalty else None
    max_variances = (_ROUGH_SE * prepared.problem.multistart_above_se) ** 2
    return Forecast(spread, informations[0], drift, *spanning_units, max_variances, penalty)


def forecast_maximum(forecast: Forecast, search: Search, sums: Array) -> tuple[Array, Array, Array]:
    """A replicate's likely maximum, the inverse of its information there, and the full fit's variances.

    `sums` is the replicate's weighted sum of the forecast's `terms`.
    """
    size, free = len(search.start), search.lower < search.upper
    ratio, gradient = sums[0], jnp.where(free, sums[1 : 1 + size], 0)
    full_information = information = ratio * forecast.information
    if len(forecast.drift):
        place, (i, j) = np.zeros((size, size), int), np.triu_indices(size)
        place[i, j] = place[j, i] = 1 + size + np.arange(len(i))
        information = sums[place]
    if forecast.penalty is not None:
        penalty_gradient, penalty_information = forecast.penalty
        gradient += jnp.where(free, penalty_gradient, 0)
        full_information = full_information + (1 - ratio) * penalty_information
        information = information + penalty_information if len(forecast.drift) else full_information

    room = search.bounds - search.normals @ search.start
    search = search._replace(bounds=search.normals @ search.start + _SHORT_OF * room)

    def refine(so_far: tuple[Array, Array], stage: Array) -> tuple[tuple[Array, Array], Array]:
        """Stage 0 uses the full fit's information. 1 uses the replicate's, halfway along the move, and 2 at its end."""
        moved = information + ratio * stage / 2 * jnp.tensordot(so_far[0][: len(forecast.drift)], forecast.drift, 1)
        factor = inverse_factor(restricted(jnp.where(stage == 0, full_information, moved), free)) * free[:, None]
        inverse = factor @ factor.T
        move = jnp.where(stage < 2, direction_from(search, search.start, inverse, gradient)[0], so_far[0])
        return tree_where(jnp.isfinite(inverse.sum()), (move, inverse), so_far), inverse.diagonal()

    stages = jnp.arange(3.0 if len(forecast.drift) else 1.0)
    (move, inverse), variances = lax.scan(refine, (jnp.zeros(size), jnp.full((size, size), jnp.nan)), stages)
    likely = search.start + move / jnp.maximum(1, jnp.abs(move / scales(search, search.start)).max() / 2)
    return jnp.where(is_inside(search, likely), likely, search.start), inverse, variances[0]


def is_spanned(forecast: Forecast, weights: Array, free: Array) -> Array:
    """Whether the replicate's units still inform every free direction. BFGS would never move along one that is lost."""
    scores, whitening = forecast.scores, forecast.whitening
    products = (scores.T * weights) @ scores + (whitening.T * ~free) @ whitening - 1e-6 * np.eye(len(free))
    return is_positive_definite(products)
