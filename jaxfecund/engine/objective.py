"""Running the derivative kernels over packed samples."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from jaxfecund.engine import derivatives
from jaxfecund.engine.chunks import STACK, Chunks, Form, aligned, form_of
from jaxfecund.engine.compiling import kernel
from jaxfecund.engine.devices import Team
from jaxfecund.engine.elements import places
from jaxfecund.engine.problem import Sample

_SHARE = 4  # the fewest chunks that repay waking another thread


@dataclass(frozen=True, eq=False)
class Jobs:
    """The chunks that some members, each a sample under its own weights, sum over. A member's jobs are adjacent."""

    member: np.ndarray
    chunk: np.ndarray
    weights: np.ndarray  # (jobs, couples in a chunk), and then lanes if there are any

    def where(self, keep: np.ndarray | slice) -> Jobs:
        return Jobs(self.member[keep], self.chunk[keep], self.weights[keep])


@lru_cache(maxsize=256)
def _places(form: Form) -> list[np.ndarray]:
    return places(form.couples) + places(form.rows)


def _first_order_width(form: Form) -> int:
    """The entries of a value and its gradient's pieces."""
    return 1 + sum(map(len, _places(form)))


@lru_cache(maxsize=256)
def _assembly(form: Form) -> tuple[np.ndarray, int]:
    """For each entry of gradient and Hessian, a column of the pieces' entries that add up to it; and their number.

    Short columns are filled with that number, which is the place of a zero put after the pieces.
    """
    sources, targets, at = [], [], 1
    for kind, left, right in derivatives.second_order_plan(form):
        i, j = (left, right) if kind in ("gradient", "diagonal") else (left[:, None], right)
        places = (
            [i] if kind == "gradient" else [form.size * (1 + i) + j, form.size * (1 + j) + i][: 1 + (kind == "cross")]
        )
        sources += [at + np.arange(place.size) for place in places]
        targets += [place.ravel() for place in places]
        at += places[0].size
    order = np.argsort(np.concatenate(targets), kind="stable")
    target = np.concatenate(targets)[order]
    depth = np.arange(len(target)) - target.searchsorted(target)
    table = np.full((depth.max() + 2, form.size * (1 + form.size)), at)
    table[depth, target] = np.concatenate(sources)[order]
    return table, at


class Objective:
    """The log-likelihoods of samples of one form."""

    def __init__(self, samples: Sequence[Sample], team: Team, form: Form | None = None) -> None:
        self.team = team
        self.form = form or form_of(samples[0])
        self.chunks = Chunks(samples, self.form, team)
        self._placed: dict[tuple[int, Any], Any] = {}

    def on(self, team: Team) -> Objective:
        """The same data, worked on by another team."""
        other = object.__new__(Objective)
        other.__dict__.update(self.__dict__, team=team)
        return other

    def jobs(self, samples: Sequence[int] | np.ndarray, weights: Sequence[np.ndarray] | np.ndarray) -> Jobs:
        """Member m is samples[m] with weights[m], which has a line for each couple."""
        chunks, capacity = self.chunks, self.form.couple_capacity
        counts = np.diff(chunks.spans)[samples]
        member = np.repeat(np.arange(len(counts)), counts)
        chunk = np.arange(len(member)) + (chunks.spans[samples] - np.cumsum(counts) + counts)[member]
        flat = np.concatenate(weights)
        packed = np.zeros((len(chunk), capacity, *flat.shape[1:]))
        packed[np.arange(capacity) < chunks.length[chunk, None]] = flat
        return Jobs(member, chunk, packed)

    def second_order(self, jobs: Jobs, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each member's value, gradient and Hessian at its row of `x`; zeros for a member with no jobs."""
        size, (assembly, width) = self.form.size, _assembly(self.form)
        totals = self._totals(derivatives.second_order, jobs, x, width)
        with np.errstate(all="ignore"):
            whole = np.column_stack([totals, np.zeros(len(x))]).take(assembly, 1).sum(1)
        return totals[:, 0], whole[:, :size], whole[:, size:].reshape(-1, size, size)

    def first_order(self, jobs: Jobs, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values (members, lanes) and gradients (members, parameters, lanes), for `x` of the latter shape."""
        width = _first_order_width(self.form) * x.shape[2]
        totals = self._totals(derivatives.first_order, jobs, x, width).reshape(len(x), -1, x.shape[2])
        return totals[:, 0], self._gradients(totals[:, 1:])

    def _gradients(self, pieces: np.ndarray) -> np.ndarray:
        """Put the second axis in the parameters' order. One that acts on rows and on couples has two entries."""
        gradients, at = np.zeros((len(pieces), self.form.size, pieces.shape[2])), 0
        for own in _places(self.form):
            with np.errstate(all="ignore"):
                gradients[:, own] += pieces[:, at : at + len(own)]
            at += len(own)
        return gradients

    def by_couple(self, x: np.ndarray, sample: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods (points, couples) and scores (points, couples, parameters) at each row of `x`."""
        chunk = np.arange(*self.chunks.spans[sample : sample + 2])
        used = np.arange(self.form.couple_capacity) < self.chunks.length[chunk, None]
        count, width = len(x) * len(chunk), _first_order_width(self.form) * self.form.couple_capacity
        jobs = Jobs(np.arange(count), np.tile(chunk, len(x)), np.zeros((count, 0)))
        results = np.empty((count, width))
        self._run(derivatives.by_couple, jobs, np.repeat(x, len(chunk), 0), results.__setitem__)
        results = results.reshape(len(x), len(chunk), -1, used.shape[1]).swapaxes(1, 2)[:, :, used]
        return results[:, 0], self._gradients(results[:, 1:]).swapaxes(1, 2)

    def _totals(self, job: Callable[..., Any], jobs: Jobs, x: np.ndarray, width: int) -> np.ndarray:
        if self.team.processes > 1:
            jobs = jobs.where(slice(self.team.rank, None, self.team.processes))
        totals = np.zeros((len(x), width))
        with np.errstate(all="ignore"):  # a trial point may lie outside the domain
            for members, sums in self._run(job, jobs, x, lambda members, sums: (members, sums.copy())):
                totals[members] += sums
        return self.team.total(totals)

    def _run(self, job: Callable[..., Any], jobs: Jobs, x: np.ndarray, collect: Callable[..., Any]) -> list[Any]:
        """Deal the jobs to the team as calls on one stack each, and give each call's members and sums to `collect`."""
        team = self.team
        function = kernel(derivatives.sweep, team.platform, job, self.form, team.vectorised)
        capacity = max(min(2**21 // self.form.size**2, STACK), 1)
        step = min(capacity, max(-(-len(jobs.chunk) // len(team.workers)), _SHARE))
        stacks = jobs.chunk // STACK
        order = stacks.argsort(kind="stable")
        stacks, member = stacks[order], jobs.member[order]
        edges = [0, *((stacks[1:] != stacks[:-1]).nonzero()[0] + 1).tolist(), len(order)]
        calls = [slice(k, min(k + step, end)) for at, end in pairwise(edges) for k in range(at, end, step)]
        turns = np.zeros(len(order), np.int32)  # how often the member has changed
        np.cumsum(member[1:] != member[:-1], out=turns[1:])
        members = np.empty_like(member)
        members[turns] = member

        def call(number: int) -> Any:
            part = calls[number]
            index, first, last = order[part], turns[part.start], turns[part.stop - 1]
            own, count = members[first : last + 1], len(index)
            windows, thetas = np.zeros((capacity, 3), np.int32), np.zeros((capacity, *x.shape[1:]))
            windows[:count, :2], windows[:count, 2] = self.chunks.windows[jobs.chunk[index]], turns[part] - first
            weights = aligned((capacity, *jobs.weights.shape[1:]))
            thetas[: len(own)], weights[count:] = x[own], 0
            jobs.weights.take(index, 0, weights[:count], "clip")
            stack = self._stack(int(stacks[part.start]), team.workers[number % len(team.workers)])
            return collect(own, np.asarray(function(stack, windows, thetas, weights, np.int32(count)))[: len(own)])

        return team.map(call, range(len(calls)))

    def _stack(self, number: int, device: Any) -> Any:
        if (number, device) not in self._placed:
            self._placed[number, device] = jax.device_put(tuple(self.chunks.stacks[number]), device)
        return self._placed[number, device]
