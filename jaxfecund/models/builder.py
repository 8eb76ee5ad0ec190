"""Declaring a model's parameters and the blocks through which they act, in one go."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxfecund.data.cohort import Cohort
from jaxfecund.data.formulas import Terms
from jaxfecund.engine.problem import Block, Columns, Globals, Level, LevelFunction, Limit
from jaxfecund.errors import DataError, ModelError
from jaxfecund.models.base import MAX_PARAMETERS, Structure, Unknown, refuse_varying
from jaxfecund.models.clock import clocks_among, within_reach

_NEAR_BOUND = 0.02  # where a start on a bound goes, if the link puts that bound at infinity
_VAGUE_INTERCEPT = 0.3  # on the scale of a link


@dataclass(eq=False)
class Site:
    """A level under construction, whose elements take their covariates from the cohort's rows `source`."""

    source: Any
    length: int
    links: list[str] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    data: dict[str, np.ndarray] = field(default_factory=dict)
    steady: str | None = None  # if covariates must not change within a couple here: what to do about those that do
    cycle: np.ndarray | None = None  # by element, the number of its cycle, if a formula reads it
    # Where an element is a whole couple, each stretch of its cycles has a predictor, which is added to the first.
    edges: tuple[int, ...] = ()  # the stretches' first cycles
    shifts: tuple[int, ...] = ()  # their predictors

    def predictors(self, count: int, link: str = "identity") -> tuple[int, ...]:
        self.links += [link] * count
        return tuple(range(len(self.links) - count, len(self.links)))

    def level(self, function: LevelFunction, offsets: np.ndarray | None = None) -> Level:
        return Level(function, self.length, len(self.links), tuple(self.blocks), self.data, offsets)


class Builder:
    def __init__(self, structure: Structure, cohort: Cohort, steady: str) -> None:
        self.structure, self.cohort = structure, cohort
        first = slice(None) if len(cohort.start) == len(cohort) else cohort.offsets[:-1]
        self.couples = Site(first, len(cohort), steady=steady)
        self.unknowns: list[Unknown] = []
        self.limits: list[Limit] = []

    def declare(self, unknowns: Sequence[Unknown]) -> tuple[int, ...]:
        self.unknowns += unknowns
        if len(self.unknowns) > MAX_PARAMETERS:
            raise ModelError(
                f"The model has over {MAX_PARAMETERS} parameters, which is the limit. Is an identifier used as a "
                "category? For a long follow-up, group the baseline, as in baseline=[1, 2, 4, 7, 13]."
            )
        return tuple(range(len(self.unknowns) - len(unknowns), len(self.unknowns)))

    def numbers(self, site: Site, unknowns: Sequence[Unknown], targets: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
        """Parameters that are the same for every element, each added to its own targets."""
        places = self.declare(unknowns)
        if places:
            site.blocks.append(Globals(places[0], tuple(targets)))
        return places

    def values(self, site: Site, names: Sequence[str]) -> dict[str, Any]:
        columns = {name: self.cohort.values[name] for name in names}
        if site.steady:
            refuse_varying(self.cohort, columns, site.steady)
        return {name: column[site.source] for name, column in columns.items()}

    def covariates(
        self, site: Site, formula: str, like: Unknown, daily: bool = False
    ) -> list[tuple[Unknown, np.ndarray]]:
        """A formula's columns, without its intercept. `like.name` is the prefix of their names."""
        terms = self.structure.terms[formula]
        if any(terms.daily) and not daily:
            raise ModelError(
                f"The formula {terms.formula!r} has a variable that the diary records by day. Only the main formula "
                "of GammaFrailty and DaySpecific can take one; for other uses, give one value a cycle."
            )
        term_of = {name: like.name + term for term, names in terms.term_columns.items() for name in names}
        columns = self._evaluate(site, terms)
        return [
            (like.but(name=like.name + name, tested=True, term=term_of[name]), column)
            for name, column in zip(terms.names, columns, strict=True)
        ]

    def _evaluate(self, site: Site, terms: Terms) -> list[np.ndarray]:
        """Where a site has stretches of cycles, a formula that holds the cycle has a value for each."""
        clocks = clocks_among(terms.variables, self.cohort)
        values = self.values(site, [name for name in terms.variables if name not in clocks])
        if not clocks:
            return terms.columns(values, site.length)

        def at(cycle: np.ndarray) -> list[np.ndarray]:
            try:
                return terms.columns(values | dict.fromkeys(clocks, cycle), site.length)
            except DataError:
                idle = None if self.cohort.idle is None else self.cohort.idle[site.source]
            return terms.columns(values | dict.fromkeys(clocks, within_reach(terms, clocks, cycle, idle)), site.length)

        if site.cycle is not None:
            return at(site.cycle)
        by_stretch = [at(np.full(site.length, first)) for first in site.edges]
        return [np.column_stack(stretches) for stretches in zip(*by_stretch, strict=True)]

    def columns(
        self,
        site: Site,
        columns: Sequence[tuple[Unknown, np.ndarray]],
        targets: tuple[int, ...],
        intercepts: tuple[int, ...],
    ) -> None:
        places = self.declare([unknown for unknown, _ in columns])
        if site.shifts and any(column.ndim == 2 for _, column in columns):
            targets = site.shifts
        if places:
            site.blocks.append(Columns(places[0], targets, tuple(column for _, column in columns), intercepts))

    def regression(self, site: Site, formula: str, target: tuple[int, ...], intercept: Unknown, like: Unknown) -> None:
        """A formula with its own intercept, if it has one."""
        has = self.structure.terms[formula].has_intercept
        columns = self.covariates(site, formula, like)
        if not has:  # indicators of every level stand in for the intercept, and start where it would
            whole = bool(columns) and np.array_equal(sum(column for _, column in columns), np.ones(site.length))
            columns = [(unknown.but(start=intercept.start * whole), column) for unknown, column in columns]
        self.columns(site, columns, target, self.numbers(site, [intercept] * has, [target] * has))

    def auxiliary(self, site: Site, formula: str, natural: Unknown, link: str, measure: str | None = None) -> str:
        """A new predictor: one number on its natural scale or, with covariates, a regression on the link's scale."""
        if not self.structure.terms[formula].names:
            self.numbers(site, [natural], [site.predictors(1)])
            return "identity"
        target, linear = site.predictors(1, link), link == "identity"
        intercept = Unknown(f"{natural.name}.Intercept", on_link_scale(link, natural.start), relative=linear)
        if natural.other_starts:
            inside = np.clip(natural.other_starts, natural.lower + _NEAR_BOUND, natural.upper - _NEAR_BOUND)
            intercept = intercept.but(
                other_starts=tuple(on_link_scale(link, v) for v in inside), vague=_VAGUE_INTERCEPT
            )
        self.regression(site, formula, target, intercept, Unknown(f"{natural.name}.", relative=linear, measure=measure))
        for sign, bound in ((-1, natural.lower), (1, natural.upper)):
            if np.isfinite(on_link_scale(link, bound)):
                self.limits.append(Limit(target, sign, sign * on_link_scale(link, bound)))
        return link


def on_link_scale(link: str, value: float) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(value if link == "identity" else np.log(value) - (np.log1p(-value) if link == "logit" else 0))
