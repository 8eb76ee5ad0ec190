"""A chunk inside a kernel: its rows and couples, and the linear map from parameters to their predictors.

Rows or couples are on an array's last axis, which is the one that vectorises. Replicates, if any, come after them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import groupby
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfecund.engine.chunks import BlockForm, Form, LevelForm
from jaxfecund.engine.problem import Globals, RowLikelihood

INSIDE: Any = "promise_in_bounds"
stored = lax.optimization_barrier  # marks what is computed once and kept, where XLA would fuse it into every use


def is_lookup(block: BlockForm | Globals) -> bool:
    return isinstance(block, BlockForm) and block.spread is None


def places(form: LevelForm | None) -> list[np.ndarray]:
    """The parameters of a level's lookups, one array each, and last those of all its other blocks together."""
    blocks = () if form is None else form.blocks
    dense = [block.first + i for block in blocks if not is_lookup(block) for i in range(block.size)]
    return [b.first + np.arange(b.size) for b in blocks if is_lookup(b)] + ([np.array(dense)] if dense else [])


def _with_lanes(array: Any, lanes: tuple[int, ...]) -> Any:
    return array[..., None] if lanes else array


class Elements:
    """The rows or the couples of a chunk."""

    def __init__(self, form: LevelForm, lines: Array) -> None:
        self.form, self.length = form, lines.shape[1]
        self.alike = all(isinstance(block, Globals) for block in form.blocks)
        self.lookups: list[tuple[BlockForm, Array]] = []
        self.dense: list[tuple[int, Any]] = []  # a first parameter, and (parameters, predictors, elements or 1)
        at = 0
        for block in form.blocks:
            if isinstance(block, Globals):
                self.dense.append((block.first, np.array([self.reach(targets) for targets in block.targets])))
            elif block.spread is None:
                self.lookups.append((block, stored(lines[at].astype(jnp.int32))))
                at += 1
            else:
                first = block.first
                for spread, run in groupby(block.spread):
                    count, width = len(list(run)), len(block.targets) if spread else 1
                    values = stored(lines[at : at + count * width]).reshape(count, width, self.length)
                    if spread and width < form.width:
                        values = jnp.pad(
                            values, ((0, 0), (block.targets[0], form.width - 1 - block.targets[-1]), (0, 0))
                        )
                    self.dense.append(
                        (first, values if spread or form.width == 1 else values * self.reach(block.targets))
                    )
                    at, first = at + count * width, first + count
        self.data = {}
        for name, count in form.data:
            self.data[name] = lines[at : at + count] if count else lines[at]
            at += max(count, 1)
        self.data = stored(self.data)

    def reach(self, targets: tuple[int, ...]) -> np.ndarray:
        return np.isin(np.arange(self.form.width), targets).astype(float)[:, None]

    def predictors(self, theta: Array) -> Array:
        """(predictors, elements), and then the lanes of `theta` if it has any."""
        lanes = theta.shape[1:]
        total = jnp.zeros((self.form.width, self.length, *lanes))
        for first, design in self.dense:
            if len(design) > 16:
                total += jnp.tensordot(design, theta[first : first + len(design)], (0, 0))
            else:
                total += sum(_with_lanes(design[k], lanes) * theta[first + k] for k in range(len(design)))
        for block, index in self.lookups:
            values = theta[block.first : block.first + block.size].at[index].get(mode=INSIDE)
            total += _with_lanes(self.reach(block.targets), lanes) * stored(values)
        return stored(total)

    def design(self) -> Array | None:
        """(parameters, predictors, elements), for all blocks but the lookups."""
        parts = [jnp.broadcast_to(design, (*design.shape[:2], self.length)) for _, design in self.dense]
        return None if not parts else parts[0] if len(parts) == 1 else stored(jnp.concatenate(stored(parts)))

    def pull_back(self, slopes: Array) -> list[Array]:
        """From derivatives in the predictors to those in the parameters, in the order of `places`."""
        lanes = slopes.shape[2:]
        parts = [
            jnp.zeros((b.size, *lanes)).at[index].add(slopes[b.targets[0]], mode=INSIDE) for b, index in self.lookups
        ]
        design = self.design()
        return parts if design is None else [*parts, design.reshape(len(design), -1) @ slopes.reshape(-1, *lanes)]

    def each(self, function: Callable[[Array, Mapping[str, Array]], Array], inputs: Array) -> Array:
        """A function of one element's inputs and data, for them all."""
        if inputs.shape[1:] == (1,):
            return jax.vmap(function, (None, -1), -1, axis_size=self.length)(inputs[:, 0], self.data)
        if inputs.ndim == 2:
            return jax.vmap(function, -1, -1)(inputs, self.data)
        data = {name: jnp.broadcast_to(v[..., None], (*v.shape, inputs.shape[2])) for name, v in self.data.items()}
        return jax.vmap(jax.vmap(function, -1, -1), -2, -2)(inputs, data)


class Chunk(NamedTuple):
    form: Form
    couples: Elements
    rows: Elements | None
    owner: Array  # by row; the number of couples for a row that belongs to none of them

    @staticmethod
    def at(form: Form, stack: tuple[Array, Array], window: Array) -> Chunk:
        couples = Elements(form.couples, lax.dynamic_slice_in_dim(stack[0], window[0], form.couple_capacity, 1))
        if form.rows is None:
            return Chunk(form, couples, None, jnp.zeros(0, jnp.int32))
        lines = lax.dynamic_slice_in_dim(stack[1], window[1], form.row_capacity, 1)
        owner = jnp.minimum(lines[-1].astype(jnp.int32) - window[0], form.couple_capacity)
        return Chunk(form, couples, Elements(form.rows, lines), stored(owner))

    def row_terms(self, predictors: Array) -> Array:
        """(sums, rows)"""
        assert self.rows is not None
        return self.rows.each(cast(RowLikelihood, self.form.likelihood).row, predictors)

    def total(self, by_row: Array, axis: int) -> Array:
        """Sum over each couple's rows. They are moved to the front for it, so that each adds a run of memory."""
        by_row = stored(jnp.moveaxis(stored(by_row), axis, 0))
        zeros = jnp.zeros((self.couples.length + 1, *by_row.shape[1:]))
        return stored(jnp.moveaxis(zeros.at[self.owner].add(by_row, mode=INSIDE)[:-1], 0, axis))

    def by_row(self, by_couple: Array) -> Array:
        """Each row's couple's values, along the second axis."""
        padded = stored(jnp.pad(by_couple, [(0, 0), (0, 1), *[(0, 0)] * (by_couple.ndim - 2)]))
        return stored(padded.at[:, self.owner].get(mode=INSIDE))

    def inputs(self, theta: Array, terms: Array | None = None) -> Array:
        """(sums and then predictors, couples)"""
        if self.rows is None:
            return self.couples.predictors(theta)
        terms = self.row_terms(self.rows.predictors(theta)) if terms is None else terms
        return stored(jnp.concatenate([self.total(terms, 1), self.couples.predictors(theta)]))

    def logliks(self, inputs: Array) -> Array:
        sums = len(inputs) - self.form.couples.width
        return self.couples.each(lambda x, data: self.form.likelihood.couple(x[:sums], x[sums:], data), inputs)
