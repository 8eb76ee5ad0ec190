"""Dividing an exposure or a stratifying variable into levels: its own values, or its quantiles.

All the imputations share the same levels.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import UNKNOWN, Level, Meaning, listed, matched, plain, warn_of_doubt
from jaxfecund.errors import DataError, ModelError
from jaxfecund.formulas import Factor
from jaxfecund.models.cycles import clocks_among
from jaxfecund.notes import caution, warn
from jaxfecund.quantiles import counted_quantiles
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import cycles_by_row, naming_couples, varies
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.covariates import EXAMPLE_OF_CUT

MAX_LEVELS = 20
# Interpolation can leave a cut point just below the value that it should equal, by up to this share of the range.
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Grouping:
    """The levels of an exposure or of a stratifying variable, and the level of each row."""

    factor: Factor
    codes: list[np.ndarray]  # for each imputation, each row's index in `levels`
    levels: list[Level]  # as they appear in the data
    scores: np.ndarray | None  # each level's score in a test of trend, or None for text in no stated order
    ordinal: bool = True  # whether a trend is tested by default, which it is not for codes such as those of regions
    meaning: Meaning = field(default_factory=lambda: Meaning("category"))
    scored_by: str = "rank"  # or "value" or "median"
    cut_points: tuple[float, ...] = ()
    # A linear term has a single level, such as "per 5 units". This is then each row's value in such steps.
    steps: list[np.ndarray] | None = None

    @property
    def shown(self) -> list[Level]:
        """The levels as the table shows them: by their value labels, unless two of those are the same."""
        labels = [self.meaning.labels.get(level, level) for level in self.levels]
        return labels if max(Counter(map(str, labels)).values()) == 1 else self.levels

    def place_of(self, reference: Any) -> int:
        """The index of the reference level, which the user names by its value, its label or its quantile's number."""
        if reference is None:
            reference = self.factor.reference
        if reference is None:
            return 0
        (reference,) = plain(np.array([reference if np.ndim(reference) == 0 else str(reference)], object))
        warn_of_doubt("reference=", [reference] if isinstance(reference, str) else [], self.meaning)
        numbers = range(1, len(self.levels) + 1)
        spellings: list[Any] = [self.levels]
        if self.cut_points:
            spellings += [list(numbers), [f"Q{k}" for k in numbers]]
        place = max(matched([reference], levels, self.meaning)[0] for levels in spellings)
        if place < 0:
            known = f"1 to {len(self.levels)}" if self.cut_points else self.meaning.coding or listed(self.levels)
            raise DataError(
                f"{keyword('reference', reference)} is no level of {self.factor.name!r}. Its levels are {known}."
            )
        return place


def couples_at_risk(cohort: Cohort) -> np.ndarray:
    """The number of couples at risk in each row."""
    return cohort.couples.counts[cohort.owner] * (cycles_by_row(cohort) > 0)


def grouping_of(factor: Factor, cohorts: Sequence[Cohort], quantiles: Any, remedy: str) -> Grouping:
    columns = [_evaluated(factor, cohort) for cohort in cohorts]
    if quantiles is None:
        return _by_level(factor, cohorts, columns, remedy)
    if not all(isinstance(column, np.ndarray) for column in columns):
        raise ModelError(f"{factor.name!r} is a category, and so has no quantiles. Leave {keyword('quantiles')} out.")
    return _by_quantile(factor, cohorts, [np.asarray(column, float) for column in columns], _cut_shares(quantiles))


def linear_term(factor: Factor, cohorts: Sequence[Cohort], per: Any) -> Grouping:
    if isinstance(per, bool) or not isinstance(per, Real) or not 0 < float(per) < np.inf:
        raise ModelError(f"{keyword('per', per)} must be a number of the exposure's units above 0, such as 5.")
    columns = [_evaluated(factor, cohort) for cohort in cohorts]
    if not all(isinstance(column, np.ndarray) for column in columns):
        raise ModelError(f"{factor.name!r} is a category, and so has no units. Leave {keyword('per')} out.")
    name = "per unit" if per == 1 else f"per {float(per):,.10g} units"
    codes, steps = [np.zeros(len(it), int) for it in columns], [it / float(per) for it in columns]
    return Grouping(factor, codes, [name], None, ordinal=False, steps=steps)


def takes_one_value(factor: Factor, cohort: Cohort) -> bool:
    """True if the factor is constant over the cycles at risk, as I(age > 35) may be even though age is not."""

    def constant(column: Any) -> bool:
        column = column[couples_at_risk(cohort) > 0]
        return bool(column.ndim == 1 and np.all(column == column[0]))

    if all(constant(cohort.rows.values[name]) for name in factor.variables):
        return True
    try:
        value = _evaluated(factor, cohort)
    except (DataError, ModelError):  # It is a spline or a daily variable, or the fit will report the error.
        return False
    return constant(getattr(value, "codes", value))


def _evaluated(factor: Factor, cohort: Cohort) -> Any:
    """The factor's value in each row. If it involves the cycle, each row must be a single cycle."""
    clocks = clocks_among(factor.variables, cohort)
    values = {**cohort.rows.values, **{name: cohort.rows.stop.astype(np.int64) for name in clocks}}
    for name in factor.variables:
        if values[name].ndim > 1:
            raise ModelError(f"{name!r} is a daily variable. Give a column that has one value a cycle.")
    return factor.evaluate(values, cohort.meanings, naming_couples(cohort, cohort.owner))


def _by_level(factor: Factor, cohorts: Sequence[Cohort], columns: list[Any], remedy: str) -> Grouping:
    numeric = all(isinstance(column, np.ndarray) for column in columns)
    categories = [_as_category(column) if isinstance(column, np.ndarray) else column for column in columns]
    # Some imputations may lack a level, so the longest list of levels sets their order.
    lists = sorted((it.categories.tolist() for it in categories), key=len, reverse=True)
    order = list(dict.fromkeys(level for levels in lists for level in levels))
    seen = {
        level
        for it, cohort in zip(categories, cohorts, strict=True)
        for level in it[couples_at_risk(cohort) > 0].unique()
    }
    levels = [level for level in (sorted(order) if numeric else order) if level in seen]
    if len(levels) > MAX_LEVELS:
        raise DataError(f"{factor.name!r} has {len(levels):,} distinct values, and the limit is {MAX_LEVELS}. {remedy}")
    if len(levels) < 2:
        raise DataError(f"{factor.name!r} is {listed(levels)} for all the couples, so there is nothing to compare.")
    places = {level: place for place, level in enumerate(levels)}
    codes = [np.array([places.get(level, 0) for level in it.categories])[it.codes] for it in categories]
    meaning = cohorts[0].meanings.get(factor.source.name, UNKNOWN)
    scores = np.array(levels, float) if numeric else np.arange(len(levels), dtype=float)
    ordinal = numeric or categories[0].ordered or len(levels) == 2
    ordered = ordinal or factor.has_order(lists[0], meaning)
    return Grouping(
        factor, codes, levels, scores if ordered else None, ordinal, meaning, "value" if numeric else "rank"
    )


def _as_category(values: np.ndarray) -> pd.Categorical:
    codes, distinct = pd.factorize(values, sort=True)
    whole = distinct.dtype.kind == "f" and (distinct % 1 == 0).all() and np.abs(distinct).max() < 2**53
    return pd.Categorical.from_codes(codes, pd.Index(plain(distinct.astype(np.int64) if whole else distinct), object))


def _cut_shares(quantiles: Any) -> np.ndarray:
    """The argument `quantiles` as the cumulative shares at which to cut."""
    if isinstance(quantiles, Integral) and not isinstance(quantiles, bool) and 2 <= int(quantiles) <= MAX_LEVELS:
        return np.arange(1, int(quantiles)) / int(quantiles)
    given = list(quantiles) if np.ndim(quantiles) == 1 else []
    if all(isinstance(it, Real) and 0 <= float(it) <= 1 for it in given) and all(a < b for a, b in pairwise(given)):
        inner = [share for share in given if 0 < share < 1]
        if 0 < len(inner) < MAX_LEVELS:
            return np.array(inner, float)
    raise ModelError(
        f"{keyword('quantiles', quantiles)} must be a number of groups from 2 to {MAX_LEVELS}, or rising shares such "
        f"as [0.5, 0.9]. For cut points of your own, give the exposure as {EXAMPLE_OF_CUT}."
    )


def _by_quantile(factor: Factor, cohorts: Sequence[Cohort], columns: list[np.ndarray], shares: np.ndarray) -> Grouping:
    """Cut at quantiles over couples or, if the exposure changes, over cycles at risk.

    Every layout of the same data then gives the same groups.
    """
    changes = any(varies(c, x).any() for c, x in zip(cohorts, columns, strict=True))
    samples = []
    for cohort, x in zip(cohorts, columns, strict=True):
        counts = couples_at_risk(cohort) * cycles_by_row(cohort) if changes else cohort.couples.counts
        samples.append(((x if changes else x[cohort.offsets[:-1]])[counts > 0], counts[counts > 0]))
    if all(np.array_equal(x, samples[0][0]) for x, _ in samples):  # The exposure was not imputed.
        samples = samples[:1]
    x, counts = (np.concatenate(parts) for parts in zip(*samples, strict=True))
    edges = np.array(counted_quantiles(x, counts, shares))
    slack = _ROUNDING * np.ptp(x)
    # Tied values can leave a group empty, so keep only the cut points that end a group with somebody in it.
    edges = edges[np.unique(np.searchsorted(edges + slack, x))[:-1]]
    if not len(edges):
        raise DataError(f"{factor.name!r} has so many equal values that its quantiles make one group. Use cut().")
    if len(edges) < len(shares):
        said = "{exposure:names} has so many equal values that its quantiles make {made} groups, not {asked}."
        advice = " Equal values are kept together; for other groups, give the exposure as a cut()."
        facts = {"exposure": factor.name, "made": len(edges) + 1, "asked": len(shares) + 1}
        warn(caution("tied_quantiles", said + advice, paper=said, **facts))
    group, half = np.searchsorted(edges + slack, x), np.array([0.5])
    medians = [counted_quantiles(x[group == k], counts[group == k], half)[0] for k in range(len(edges) + 1)]
    codes = [np.searchsorted(edges + slack, column) for column in columns]
    names = _quantile_names(edges, np.unique(x), slack)
    return Grouping(factor, codes, names, np.array(medians), scored_by="median", cut_points=tuple(edges.tolist()))


def _printed_cut(edge: float, values: np.ndarray, slack: float, decimals: int) -> str:
    """A short number that divides the sorted values just as the cut point does, so that a level's name is accurate."""
    below = np.searchsorted(values, edge + slack, "right")
    for places in range(decimals, decimals + 16):
        nearest, step = round(edge, places), 10.0**-places
        for near in (nearest, nearest - step if nearest > edge else nearest + step):
            if np.searchsorted(values, near + slack, "right") == below:
                return np.format_float_positional(near + 0.0, places, trim="-")
    return repr(edge)


def _quantile_names(edges: np.ndarray, values: np.ndarray, slack: float) -> list[Level]:
    """Names such as "Q2 (>21.5 to 24)", with digits enough to show a hundredth of the least gap between cuts."""
    gap = np.diff(edges).min(initial=np.ptp(values))
    decimals = max(int(np.ceil(-np.log10(gap))) + 1, 0) + 1
    texts = [_printed_cut(edge, values, slack, decimals) for edge in edges.tolist()]
    ranges = [f"≤{texts[0]}", *(f">{low} to {high}" for low, high in pairwise(texts)), f">{texts[-1]}"]
    return [f"Q{k} ({text})" for k, text in enumerate(ranges, 1)]
