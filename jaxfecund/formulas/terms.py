"""A formula together with what it learnt from a study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import isclose
from typing import Any

import numpy as np

from jaxfecund.codebook import Level, Meaning, listed
from jaxfecund.errors import DataError, ModelError, suggestion
from jaxfecund.formulas.categories import Factor
from jaxfecund.formulas.evaluation import Evaluation
from jaxfecund.formulas.layout import Layout, lay_out
from jaxfecund.formulas.syntax import Formula, parse, spell
from jaxfecund.formulas.tree import variable
from jaxfecund.memory import check_memory

_ROUNDING = 1e-11  # relative; what the order of the rows can change in a mean or a knot
_WORDS = {"center": "centre", "centers": "centres", "means": "centring"}


@dataclass(frozen=True, eq=False)
class Terms:
    """The columns of a formula, with the levels, knots and centring that give them the same meaning in new data.

    >>> terms, columns = Terms.learn("center(age)", {"age": np.array([20, 30, 40])}, 3)
    >>> terms.names, terms.columns({"age": np.array([35])}, 1)
    (('center(age)',), [array([5.])])
    """

    formula: str
    learnt: dict[str, dict[str, Any]] = field(repr=False)  # by factor; of the data, only levels, knots and moments
    daily_variables: tuple[str, ...] = field(repr=False)
    _layout: Layout = field(repr=False)
    _meanings: Mapping[str, Meaning] = field(repr=False, default_factory=dict)

    @property
    def has_intercept(self) -> bool:
        return parse(self.formula).has_intercept

    @property
    def variables(self) -> tuple[str, ...]:
        return parse(self.formula).variables

    @property
    def names(self) -> tuple[str, ...]:
        """The columns, without the intercept."""
        return self._layout.names

    @property
    def daily(self) -> tuple[bool, ...]:
        """By column, whether it varies by day."""
        return self._layout.daily

    @property
    def term_columns(self) -> dict[str, tuple[str, ...]]:
        return dict(self._layout.term_columns)

    def levels(self, name: str) -> list[Level]:
        """Those of a column that the formula takes as a category; none for any other."""
        column = variable(name)
        wrapping = [node for node in parse(self.formula).factors if node.operation == "C" and column in node.arguments]
        entries = (self.learnt.get(node.text, {}) for node in (column, *wrapping))
        return next((entry["levels"] for entry in entries if "levels" in entry), [])

    @staticmethod
    def learn(
        formula: str,
        values: Mapping[str, Any],
        rows: int,
        *,
        intercept: bool | None = None,
        counts: np.ndarray | None = None,
        labels: Any = None,
        meanings: Mapping[str, Meaning] | None = None,
    ) -> tuple[Terms, list[np.ndarray]]:
        """The terms, and their columns without the intercept: (rows,) or (rows, days), perhaps the caller's own arrays.

        `intercept=True` says that the model has its own, such as a baseline. `counts` is how many identical couples
        each row stands for, and `labels` is what messages call the rows, by default their positions. A numeric column
        that is a term by itself is passed on unread, so the caller must have checked that it is finite.
        """
        parsed = parse(formula)
        if intercept and not parsed.has_intercept:
            raise ModelError(
                f"The formula {formula!r} removes the intercept, but this model has its own, such as a baseline. "
                "Leave out '0 +' or '- 1'; categories are then compared with a reference level."
            )
        given = _gather(parsed, values, rows)
        daily = tuple(name for name, column in given.items() if column.ndim == 2)
        meanings, counts = meanings or {}, None if counts is None else np.asarray(counts, float)
        evaluation = Evaluation(given, {}, True, counts, labels, meanings)
        factors, layout = _arrange(parsed, evaluation, daily)
        terms = Terms(formula, evaluation.learnt, daily, layout, meanings)
        return terms, _multiply(parsed, factors, layout, evaluation, rows)

    def columns(self, values: Mapping[str, Any], rows: int, *, labels: Any = None) -> list[np.ndarray]:
        """The columns for new data. A daily variable may be given as (rows,), for the same value on every day."""
        parsed = parse(self.formula)
        given = _gather(parsed, values, rows)
        for name, column in given.items():
            if column.ndim == 2 and name not in self.daily_variables:
                raise DataError(f"column {name!r} varies by day, but did not when the model was fitted.")
        evaluation = Evaluation(given, self.learnt, labels=labels, meanings=self._meanings)
        return _multiply(parsed, [evaluation.factor(node) for node in parsed.factors], self._layout, evaluation, rows)

    def keeping(self, smaller: Terms) -> Terms:
        """With the knots and centres that a part of this formula has learnt."""
        return replace(self, learnt=self.learnt | smaller.learnt)

    def columns_in(self, values: Mapping[str, Any], rows: int) -> dict[str, np.ndarray]:
        """By name, the columns that involve these variables. One that also needs another variable is refused."""
        parsed = parse(self.formula)
        chosen = {}
        for name, parts in zip(self.names, self._layout.parts, strict=True):
            used = {variable for i, _, _ in parts for variable in parsed.factors[i].variables}
            if used & values.keys() and used - values.keys():
                raise DataError(f"The term {name!r} also needs a value for {listed(sorted(used - values.keys()))}.")
            if used & values.keys():
                chosen[name] = parts
        needed = {i for parts in chosen.values() for i, _, _ in parts}
        evaluation = Evaluation(dict(values), self.learnt, meanings=self._meanings)
        factors: list[Any] = [evaluation.factor(node) if i in needed else None for i, node in enumerate(parsed.factors)]
        layout = Layout(tuple(chosen), tuple(chosen.values()), (False,) * len(chosen), {})
        return dict(zip(chosen, _multiply(parsed, factors, layout, evaluation, rows), strict=True))

    def factors_of(self, values: Mapping[str, Any]) -> tuple[list[np.ndarray], bool]:
        """The columns of the factors in these variables alone, and whether any factor mixes them with others."""
        nodes = [node for node in parse(self.formula).factors if values.keys() & set(node.variables)]
        own = [node for node in nodes if values.keys() >= set(node.variables)]
        evaluation, columns = Evaluation(dict(values), self.learnt, meanings=self._meanings), []
        for node in own:
            coding = evaluation.factor(node).full
            columns += [evaluation.finite(coding.column(k), node.name) for k in range(len(coding.suffixes))]
        return columns, len(own) < len(nodes)

    @staticmethod
    def restored(
        formula: str, learnt: dict[str, dict[str, Any]], daily: tuple[str, ...], meanings: Mapping[str, Meaning]
    ) -> Terms:
        """The terms that had this `learnt` and these `daily_variables`, which come from a file and are not trusted."""
        parsed = parse(formula)
        # Evaluating on no rows checks every entry that the formula needs.
        evaluation = Evaluation(dict.fromkeys(parsed.variables, np.empty(0)), learnt, meanings=meanings)
        _, layout = _arrange(parsed, evaluation, daily)
        if evaluation.used != learnt.keys() or daily != tuple(name for name in parsed.variables if name in daily):
            raise DataError("The saved formula is damaged: its parts do not agree. Fit and save the model again.")
        return Terms(formula, learnt, daily, layout, meanings)

    def differences(self, other: Terms) -> list[str]:
        """In words, why the coefficients of these terms and of the others do not mean the same."""
        found = []
        if self.has_intercept != other.has_intercept:
            found.append("only one has an intercept")
        if self.names != other.names:
            alone = [name for name in self.names + other.names if (name in self.names) != (name in other.names)]
            found.append(f"only one has the columns {listed(alone)}" if alone else "the columns are in another order")
        elif self.daily != other.daily:
            found.append("different columns vary by day")
        for text in dict.fromkeys([*self.learnt, *other.learnt]):
            mine, theirs = self.learnt.get(text), other.learnt.get(text)
            if mine is None or theirs is None:
                if self.names == other.names:
                    found.append(f"{text} is a category in only one")
                continue
            for key in mine:
                a, b = (entry[key] if isinstance(entry[key], list) else [entry[key]] for entry in (mine, theirs))
                if a != b if key == "levels" else not _close(a, b):
                    found.append(f"{text} has {_WORDS.get(key, key)} {listed(a)} in one and {listed(b)} in the other")
        return found

    def with_agreed(self, parts: Sequence[Terms]) -> Terms:
        """These terms, learnt from several data sets together, but with whatever each of those learnt alike."""
        learnt = dict(self.learnt)
        for text, entry in parts[0].learnt.items():
            if "levels" not in entry and all(_alike(entry, part.learnt[text]) for part in parts):
                learnt[text] = entry
        return replace(self, learnt=learnt)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Terms) and not self.differences(other)

    def __hash__(self) -> int:
        return hash(self.names)


def _alike(one: dict[str, Any], other: dict[str, Any]) -> bool:
    return all(_close(np.ravel(one[key]).tolist(), np.ravel(other[key]).tolist()) for key in one)


def _close(a: list[float], b: list[float]) -> bool:
    pairs = zip(a, b, strict=False)
    return len(a) == len(b) and all(isclose(x, y, rel_tol=_ROUNDING, abs_tol=_ROUNDING / 1000) for x, y in pairs)


def _gather(parsed: Formula, values: Mapping[str, Any], rows: int) -> dict[str, Any]:
    check_memory(rows * len(parsed.terms))
    given = {}
    for name in parsed.variables:
        if name not in values:
            hint = suggestion(name, values) if len(values) else ""
            raise DataError(f"The formula uses the column {name!r}, which is not in the data. {hint}".strip())
        column = values[name]
        if not isinstance(column, np.ndarray):
            column = getattr(column, "array", column)
            column = column if hasattr(column, "categories") else np.asarray(column)
        if column.ndim not in (1, 2) or len(column) != rows:
            raise DataError(f"column {name!r} has the shape {column.shape}, but there are {rows:,} rows.")
        if isinstance(column, np.ndarray) and column.dtype.kind in "mMc":
            raise DataError(f"column {name!r} holds {column.dtype} values. Turn it into numbers, such as years.")
        given[name] = column.T if column.ndim == 2 else column
    lengths = {name: len(column) for name, column in given.items() if column.ndim == 2}
    for term in parsed.terms if lengths else ():
        if len({lengths[name] for factor in term for name in factor.variables if name in lengths}) > 1:
            raise DataError(f"The daily variables of {spell(term)!r} must all cover the same days.")
    return given


def _arrange(parsed: Formula, evaluation: Evaluation, daily: tuple[str, ...]) -> tuple[list[Factor], Layout]:
    factors = [evaluation.factor(node) for node in parsed.factors]
    suffixes = tuple((full.suffixes, reduced.suffixes if reduced else None) for full, reduced in factors)
    return factors, lay_out(parsed, suffixes, daily)


def _multiply(
    parsed: Formula, factors: list[Factor], layout: Layout, evaluation: Evaluation, rows: int
) -> list[np.ndarray]:
    days = max((len(column) for column in evaluation.values.values() if column.ndim == 2), default=1)
    check_memory(rows * (len(layout.names) + (days - 1) * sum(layout.daily)))
    columns = []
    with np.errstate(all="ignore"):
        for name, parts in zip(layout.names, layout.parts, strict=True):
            column, *others = ((factors[i][less] or factors[i].full).column(k) for i, less, k in parts)
            for other in others:
                column = np.multiply(column, other, dtype=float)
            if others or parsed.factors[parts[0][0]].operation != "variable":
                evaluation.finite(column, name)
            column = column.view(np.uint8) if column.dtype.kind == "b" else column
            columns.append(column.T if column.ndim == 2 else column)
    return columns
