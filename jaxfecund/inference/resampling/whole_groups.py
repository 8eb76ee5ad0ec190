"""Whole levels of a grouping factor, such as clinics, as the units that a bootstrap draws or a planned study adds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxfecund.formulas import Term
from jaxfecund.inference.resampling.sampling import generator
from jaxfecund.models.base import ModelInfo
from jaxfecund.models.groups import Levels
from jaxfecund.study.attempts import couples_among, with_couples_as_units
from jaxfecund.study.cohort import Cohort, Survey, ranges


def _codes(factor: Term, cohort: Cohort) -> np.ndarray:
    levels = Levels.of(factor, cohort)
    assert levels is not None
    return levels.codes


def _nests(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether rows that have the same inner code always have the same outer one."""
    example = np.zeros(inner.max() + 1, np.intp)
    example[inner] = outer
    return bool((example[inner] == outer).all())


def factors_within(outer: Term, factors: Sequence[Term], cohort: Cohort) -> list[Term]:
    """Those of which each level lies in one level of the outer factor, as that factor's own do."""
    codes = _codes(outer, cohort)
    return [factor for factor in factors if _nests(_codes(factor, cohort), codes)]


@dataclass(frozen=True, eq=False)
class WholeGroups:
    """A study as the levels of its outermost factor, which are independent of each other."""

    cohort: Cohort
    factor: Term
    level: np.ndarray  # by couple or, if they have several, by attempt
    columns: tuple[str, ...]  # those that tell one copy of a level from another

    @staticmethod
    def of(info: ModelInfo, cohort: Cohort) -> WholeGroups | None:
        """None unless the couples, and the levels of all the factors, nest in one factor."""
        for factor in info.groups:
            codes, couple = _codes(factor, cohort), cohort.first_of(cohort.owner)
            if _nests(couple, codes) and factors_within(factor, info.groups, cohort) == list(info.groups):
                return WholeGroups(cohort, factor, codes[cohort.offsets[:-1]], info.group_variables)
        return None

    @property
    def as_clusters(self) -> Cohort:
        """The study with these levels as its sampling units."""
        count = self.level.max() + 1
        return self.cohort.with_sampling(survey=Survey(self.level, np.zeros(count, np.intp), np.ones(count), True))

    def _drawn(self, seed: int, replicate: int) -> np.ndarray:
        """As many levels as the study has, with replacement."""
        count = self.level.max() + 1
        return generator(seed, replicate).integers(count, size=count)

    def counts(self, seed: int, replicates: np.ndarray) -> np.ndarray:
        """(replicates, couples): the counts of the study's own couples in each."""
        times = [np.bincount(self._drawn(seed, i), minlength=self.level.max() + 1) for i in replicates.tolist()]
        return self.cohort.couples.counts * np.array(times)[:, self.level]

    def studies(self, seed: int, replicates: range) -> list[Cohort]:
        return [self._study(seed, replicate) for replicate in replicates]

    def _study(self, seed: int, replicate: int) -> Cohort:
        """A level that is drawn twice becomes two levels, and so do the levels within it."""
        drawn, sizes = self._drawn(seed, replicate), np.bincount(self.level)
        stops = np.cumsum(sizes)[drawn]
        base = np.argsort(self.level, kind="stable")[ranges(stops - sizes[drawn], stops)]
        study = self.cohort.take(base).with_couples(position=None)
        if study.couples.couple is not None:
            study = with_couples_as_units(study.with_couples(couple=couples_among(self.cohort, base)))
        copy, values = np.repeat(np.arange(len(drawn)), sizes[drawn])[study.owner], dict(study.rows.values)
        for name in self.columns:
            codes, labels = pd.factorize(values[name], sort=True)
            values[name] = copy * len(labels) + codes
        return study.with_rows(values=values)
