"""Likelihoods of a time to pregnancy: any family, joined to any design.

An `Additive` family has a state that each cycle at risk adds to, so its covariates may change from cycle to cycle.
A `Curve` gives S at any time for fixed covariates, as the retrospective designs need.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfecund.likelihoods import designs
from jaxfecund.likelihoods.smooth import inverse_link, log_complement, log_mixture, times

Data = Mapping[str, Array]


class Additive(Protocol):
    def increment(self, predictors: Array, data: Data) -> Array:
        """What one cycle at risk adds to the state, a vector."""

    def log_survival(self, state: Array, values: Array) -> Array:
        """`values` are the couple's own parameters, on their natural scales."""

    def log_remainder(self, state: Array, increment: Array, values: Array) -> Array:
        """The log of the sum of S over this state and all that follow by the same increment."""


class Curve:
    """`values` are the couple's parameters, on their natural scales."""

    def log_survival(self, time: Array, values: Array, data: Data) -> Array:
        raise NotImplementedError

    def log_step(self, at_lower: Array, values: Array, data: Data) -> Array:
        """As `designs.step`. A family overrides this where it has a closed form, or a density."""
        return designs.step(at_lower, self.log_survival(data["time"], values, data), data["event"])

    def log_remainder(self, time: Array, values: Array, data: Data) -> Array:
        """log(S(time) + S(time + 1) + ...), not finite if the sum is not."""
        raise NotImplementedError


@dataclass(frozen=True)
class Steady(Curve):
    """An additive family with fixed covariates. The values are its row's predictors, the baseline, and its own."""

    family: Additive
    width: int
    edges: tuple[int, ...] = ()  # first cycles of the baseline's groups; none where it is constant

    def _increments(self, values: Array, data: Data) -> Array:
        predictors, shifts = values[: self.width], values[self.width : self.width + len(self.edges)]
        if not self.edges:
            return self.family.increment(predictors, data)[None]
        return jax.vmap(
            lambda shift: self.family.increment(predictors + jnp.where(np.arange(self.width) == 0, shift, 0), data)
        )(shifts)

    def _state(self, time: Array, increments: Array) -> Array:
        before = np.array(self.edges or (1,)) - 1.0
        cycles = jnp.clip(time - before, 0, np.diff(before, append=np.inf))
        return times(cycles[:, None], increments).sum(0)

    def log_survival(self, time: Array, values: Array, data: Data) -> Array:
        state = self._state(time, self._increments(values, data))
        return self.family.log_survival(state, values[self.width + len(self.edges) :])

    def log_remainder(self, time: Array, values: Array, data: Data) -> Array:
        increments, own = self._increments(values, data), values[self.width + len(self.edges) :]
        head = self.edges[-1] - 1 if self.edges else 0  # after which the increment changes no more
        tail = self.family.log_remainder(self._state(jnp.maximum(time, head), increments), increments[-1], own)
        if not head:
            return tail
        cycles = np.arange(head, dtype=float)
        early = jax.vmap(lambda cycle: self.log_survival(jnp.maximum(cycle, time), values, data))(cycles)
        return log_mixture(jnp.append(early, tail), jnp.append(cycles >= time, 1))


@dataclass(frozen=True)
class Waiting:
    """What the two forms share. The last predictor is the sterile share, if there is one."""

    links: tuple[str, ...]  # of the couple's predictors
    sterile: bool
    late: bool  # whether any couple enters after cycle 0
    question: str  # "likelihood"; "fertile", the same as if none were sterile; or "sterile", for the log odds of that

    def _values(self, predictors: Array) -> tuple[Array, Array | None]:
        values = predictors
        if set(self.links) - {"identity"}:
            values = jnp.stack([inverse_link(link, predictors[k]) for k, link in enumerate(self.links)])
        return (values[:-1], None if self.question == "fertile" else values[-1]) if self.sterile else (values, None)

    def _prospective(
        self, at_entry: Array, at_lower: Array, log_step: Array, data: Data, sterile: Array | None
    ) -> Array:
        if self.question == "sterile" and sterile is not None:
            return designs.sterile_log_odds(at_lower, sterile)
        return designs.prospective(at_entry, at_lower, log_step, data["event"], sterile)


@dataclass(frozen=True)
class SpellSums:
    """A row is a spell of like cycles: `before` entry, then `survived`, then `final`, in which the conception lies."""

    family: Additive
    late: bool

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        increment = self.family.increment(predictors, data)
        parts = ("survived", "final", "before") if self.late else ("survived", "final")
        return jnp.concatenate([times(data[part], increment) for part in parts])


@dataclass(frozen=True)
class BySpells(Waiting):
    """A couple, from its `SpellSums`."""

    family: Additive

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        values, sterile = self._values(predictors)
        survived, final, *before = jnp.split(sums, 2 + self.late)
        at_entry = jnp.zeros(())
        if self.late:
            at_entry, survived = self.family.log_survival(before[0], values), before[0] + survived
        at_lower = self.family.log_survival(survived, values)
        log_step = designs.step(at_lower, self.family.log_survival(survived + final, values), data["event"])
        return self._prospective(at_entry, at_lower, log_step, data, sterile)


@dataclass(frozen=True)
class ByCurve(Waiting):
    """There are no rows. A couple has `entry`, `lower`, `time`, `event` and, if times are truncated, `limit`."""

    curve: Curve
    design: str = "prospective"
    horizon: int = 0  # at least the limit, in a truncated current-duration study

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        values, sterile = self._values(predictors)
        if self.design == "current_duration":
            return self._current_duration(values, sterile, data)
        at_entry = self.curve.log_survival(data["entry"], values, data) if self.late else jnp.zeros(())
        at_lower = self.curve.log_survival(data["lower"], values, data)
        log_step = self.curve.log_step(at_lower, values, data)
        if "limit" not in data:
            return self._prospective(at_entry, at_lower, log_step, data, sterile)
        at_limit = self.curve.log_survival(data["limit"], values, data)
        return designs.pregnancy_only(at_entry, at_lower, log_step, data["event"], at_limit)

    def _current_duration(self, values: Array, sterile: Array | None, data: Data) -> Array:
        entry = data["entry"] if self.late else jnp.zeros(())
        limit = data.get("limit", jnp.array(jnp.inf))
        upper = jnp.where(data["event"] > 0, data["time"], limit)
        if self.horizon:
            cycles = np.arange(self.horizon, dtype=float)
            logs = jax.vmap(self.curve.log_survival, (0, None, None))(jnp.minimum(cycles, limit - 1), values, data)
            if sterile is not None:
                logs = jnp.log(sterile + (1 - sterile) * jnp.exp(logs))

            def log_total(first: Array, stop: Array) -> Array:
                return log_mixture(jnp.where((cycles >= first) & (cycles < stop), logs, -1e300), jnp.ones(()))

        else:

            def log_total(first: Array, stop: Array) -> Array:
                ends = jnp.isfinite(stop)
                both = jnp.stack([first, jnp.where(ends, stop, first)])
                whole, rest = jax.vmap(self.curve.log_remainder, (0, None, None))(both, values, data)
                return whole + ends * log_complement(jnp.where(ends, rest - whole, -1))

        return designs.current_duration(log_total, entry, data["lower"], upper, limit)
