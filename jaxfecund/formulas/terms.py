"""A formula together with the levels, knots and centres that it learnt from a study."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import isclose
from typing import Any

import numpy as np

from jaxfecund.codebook import Level, Meaning, listed, positions
from jaxfecund.errors import DataError, ModelError, suggestion
from jaxfecund.formulas import categories, transforms
from jaxfecund.formulas.categories import Codings
from jaxfecund.formulas.design import Comparison, DesignColumn, Piece, comparisons, lay_out
from jaxfecund.formulas.evaluation import Evaluator, RowNames, by_position
from jaxfecund.formulas.expressions import Node
from jaxfecund.formulas.factors import Factor
from jaxfecund.formulas.functions import CURVES, SCALINGS
from jaxfecund.formulas.supplied import Basis
from jaxfecund.formulas.syntax import Formula, parse
from jaxfecund.memory import check_memory

_ROUNDING = 1e-11  # the relative change in a mean or a knot that the order of the rows can cause
_GRID = 200  # the points at which a supplied curve is compared with a line
_SHOWN_KEYS = {"basis": "definition", "center": "centre", "centers": "centres", "means": "centring"}


@dataclass(frozen=True, eq=False)
class Terms:
    """The columns of a formula, with the levels, knots and centring that give them the same meaning in new data.

    >>> terms = Terms.learn("center(age)", {"age": np.array([20, 30, 40])}, 3)
    >>> terms.names, terms.columns({"age": np.array([35])}, 1)
    (('center(age)',), [array([5.])])
    """

    formula: str
    learnt: dict[str, dict[str, Any]] = field(repr=False)  # by expression: its levels, knots or moments
    daily_variables: tuple[str, ...] = field(repr=False)
    design: Mapping[str, DesignColumn] = field(repr=False)  # the columns by name, without the intercept
    meanings: Mapping[str, Meaning] = field(repr=False, default_factory=dict)

    # Making them.

    @staticmethod
    def learn(
        formula: str,
        values: Mapping[str, Any],
        rows: int,
        intercept: bool | None = None,
        counts: np.ndarray | None = None,
        meanings: Mapping[str, Meaning] | None = None,
        name_rows: RowNames = by_position,
    ) -> Terms:
        """Learn the terms from these data. The formula must have a value in every row.

        `intercept=True` says that the model has its own, such as a baseline. `counts` is how many identical couples
        each row stands for. `name_rows` turns a mask of rows into the words for them in an error. A numeric column that
        is a term by itself is not read, so the caller must have checked that it is finite.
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
        evaluator = Evaluator(given, {}, True, counts, name_rows, meanings)
        codings, design = _arrange(parsed, evaluator, daily)
        _multiply(design, codings, evaluator, rows)  # which refuses a value that is not finite
        return Terms(formula, evaluator.learnt, daily, design, meanings)

    @staticmethod
    def restored(
        formula: str, learnt: dict[str, dict[str, Any]], daily: tuple[str, ...], meanings: Mapping[str, Meaning]
    ) -> Terms:
        """Rebuild saved terms from their `learnt` and `daily_variables`, which come from a file and so are checked."""
        parsed = parse(formula)
        # Evaluating on no rows checks every entry that the formula needs.
        evaluator = Evaluator(dict.fromkeys(parsed.variables, np.empty(0)), learnt, meanings=meanings)
        _, design = _arrange(parsed, evaluator, daily)
        if evaluator.used != learnt.keys() or daily != tuple(name for name in parsed.variables if name in daily):
            raise DataError("The saved formula is damaged: its parts do not agree. Fit and save the model again.")
        return Terms(formula, learnt, daily, design, meanings)

    @staticmethod
    def stated(formula: str, names: Sequence[str], daily: Sequence[str] = ()) -> Terms:
        """The terms of published parameters with these `names`. Numeric variables that are in `daily` vary by day."""
        parsed = parse(formula)
        learnt = _stated_entries(parsed, names)
        by_day = tuple(name for name in parsed.variables if name in daily and name not in learnt)
        evaluator = Evaluator(dict.fromkeys(parsed.variables, np.empty(0)), learnt)
        return Terms(formula, learnt, by_day, _arrange(parsed, evaluator, by_day)[1])

    def without(self, names: Collection[str]) -> Terms:
        """The same terms with these columns left out, as R leaves out those that are aliased."""
        return replace(self, design={name: column for name, column in self.design.items() if name not in names})

    # What the columns are.

    @property
    def parsed(self) -> Formula:
        return parse(self.formula)

    @property
    def has_intercept(self) -> bool:
        return self.parsed.has_intercept

    @property
    def variables(self) -> tuple[str, ...]:
        return self.parsed.variables

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.design)

    @property
    def daily(self) -> tuple[bool, ...]:
        """By column, whether it varies by day."""
        return tuple(column.daily for column in self.design.values())

    def levels(self, name: str) -> list[Level]:
        """The levels of a data column that the formula treats as a category. It is empty for any other column."""
        column = Factor.of_column(name)
        wrapping = [factor for factor in self.parsed.factors if factor.source == column]
        return next(filter(None, map(self.levels_of, (column, *wrapping))), [])

    def levels_of(self, factor: Factor) -> list[Level]:
        """The factor's levels, if it is a category, and otherwise an empty list."""
        return self.learnt.get(factor._node.bare.text, {}).get("levels", [])

    def knots_of(self, factor: Factor) -> list[float]:
        """The factor's knots, if it is a spline, and otherwise an empty list."""
        if factor.is_supplied:
            return list(self._basis(factor).knots)
        return list(self.learnt.get(factor._node.bare.text, {}).get("knots", []))

    def _basis(self, factor: Factor) -> Basis:
        return self.learnt[factor.text]["basis"]

    def level_in(self, piece: Piece) -> Level | None:
        """The level of which this piece is the indicator, if it is one."""
        if piece.factor.is_supplied:
            basis = self._basis(piece.factor)
            levels = basis.compared_levels if piece.reduced else basis.levels
            return levels[piece.place] if levels else None
        coding = piece.factor._node.contrast.kind
        if coding == "custom" or (piece.reduced and coding not in ("treatment", "SAS")):
            return None
        mark = "T." if piece.reduced else ""
        return next((level for level in self.levels_of(piece.factor) if piece.suffix == f"[{mark}{level}]"), None)

    def comparisons(self) -> dict[str, Comparison | None]:
        """By column, what kind of ratio exp(coefficient) is, or None if it compares no couples."""
        ratios = {factor: self._basis(factor).gives_ratios for factor in self.parsed.factors if factor.is_supplied}
        return comparisons(self.parsed, self.design, set(filter(self.levels_of, self.parsed.factors)), ratios)

    def departures_from_line(self, factors: Sequence[Factor]) -> np.ndarray | None:
        """The contrasts that test linearity: combinations of these factors' coefficients that are all 0 for a line.

        They are the rows of the result. It is None unless the factors' sum is a curve that has the straight line as a
        special case.
        """
        sizes = [sum(column.term == (factor,) for column in self.design.values()) for factor in factors]
        if sum(sizes) < 2:
            return None
        if len(factors) == 1 and factors[0].is_supplied:
            basis, node = self._basis(factors[0]), factors[0]._node
            if basis.levels or basis.span is None:
                return None
            x = np.linspace(*basis.span, _GRID)
            return transforms.curved_on_grid(x, basis.values(node, {node.variables[0]: x}).T)
        if len(factors) == 1 and factors[0].curve:
            node = factors[0]._node.bare
            return transforms.curved_combinations(node, self.learnt[node.text], sizes[0])
        straight = [transforms.is_line(factor._node) and not self.levels_of(factor) for factor in factors]
        return np.eye(sum(sizes))[~np.repeat(straight, sizes)] if sum(straight) == 1 else None

    # Their values in any data.

    def columns(self, values: Mapping[str, Any], rows: int, name_rows: RowNames = by_position) -> list[np.ndarray]:
        """The design columns, without the intercept. Each is (rows,) or (rows, days).

        A column may be the caller's own array. A daily variable may be given as (rows,), for the same value on every
        day.
        """
        given = _gather(self.parsed, values, rows)
        for name, column in given.items():
            if column.ndim == 2 and name not in self.daily_variables:
                raise DataError(f"column {name!r} varies by day, but did not when the model was fitted.")
        evaluator = Evaluator(given, self.learnt, name_rows=name_rows, meanings=self.meanings)
        codings = {factor: evaluator.codings(factor._node) for factor in self.parsed.factors}
        return _multiply(self.design, codings, evaluator, rows)

    def columns_in(self, values: Mapping[str, Any], rows: int) -> dict[str, np.ndarray]:
        """By name, the columns that involve these variables. One that also needs another variable is refused."""
        chosen = {name: column for name, column in self.design.items() if values.keys() & set(column.variables)}
        for name, column in chosen.items():
            if lacking := set(column.variables) - values.keys():
                raise DataError(f"The term {name!r} also needs a value for {listed(sorted(lacking))}.")
        needed = {piece.factor for column in chosen.values() for piece in column.pieces}
        evaluator = Evaluator(dict(values), self.learnt, meanings=self.meanings)
        codings = {factor: evaluator.codings(factor._node) for factor in self.parsed.factors if factor in needed}
        return dict(zip(chosen, _multiply(chosen, codings, evaluator, rows), strict=True))

    def factors_of(self, values: Mapping[str, Any]) -> tuple[list[np.ndarray], bool]:
        """The columns of the factors that use only these variables, and whether any factor mixes them with others."""
        involved = [factor for factor in self.parsed.factors if values.keys() & set(factor.variables)]
        own = [factor for factor in involved if values.keys() >= set(factor.variables)]
        evaluator, columns = Evaluator(dict(values), self.learnt, meanings=self.meanings), []
        for factor in own:
            coding = evaluator.codings(factor._node).full
            columns += [evaluator.finite(coding.column(k), factor.name) for k in range(len(coding.suffixes))]
        return columns, len(own) < len(involved)

    # Comparing and combining terms that were learnt from different data.

    def keeping(self, smaller: Terms) -> Terms:
        """The same terms, but with the knots and centres that `smaller`, a part of this formula, has learnt."""
        return replace(self, learnt=self.learnt | smaller.learnt)

    def differences(self, other: Terms) -> list[str]:
        """In words, each reason why these terms' coefficients do not mean the same as the other's."""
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
                same = a == b if key in ("levels", "basis") else _close(a, b)
                if not same:
                    what = _SHOWN_KEYS.get(key, key)
                    found.append(f"{text} has {what} {listed(a)} in one and {listed(b)} in the other")
        return found

    def with_agreed(self, parts: Sequence[Terms]) -> Terms:
        """These terms, learnt from all the `parts` together, but with any knots or centres that those share."""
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
    if "basis" in one:
        return one == other
    return all(_close(np.ravel(one[key]).tolist(), np.ravel(other[key]).tolist()) for key in one)


def _close(a: list[float], b: list[float]) -> bool:
    pairs = zip(a, b, strict=False)
    return len(a) == len(b) and all(isclose(x, y, rel_tol=_ROUNDING, abs_tol=_ROUNDING / 1000) for x, y in pairs)


def _gather(parsed: Formula, values: Mapping[str, Any], rows: int) -> dict[str, Any]:
    """The formula's variables as arrays or Categoricals, checked for their shape. A daily one is transposed."""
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
        if len({lengths[name] for name in term.variables if name in lengths}) > 1:
            raise DataError(f"The daily variables of {term.name!r} must all cover the same days.")
    return given


def _arrange(
    parsed: Formula, evaluator: Evaluator, daily: tuple[str, ...]
) -> tuple[dict[Factor, Codings], Mapping[str, DesignColumn]]:
    """Each factor's codings, and the design columns that they give."""
    codings = {factor: evaluator.codings(factor._node) for factor in parsed.factors}
    suffixes = tuple((full.suffixes, reduced.suffixes if reduced else None) for full, reduced in codings.values())
    return codings, lay_out(parsed, suffixes, daily)


def _multiply(
    design: Mapping[str, DesignColumn], codings: Mapping[Factor, Codings], evaluator: Evaluator, rows: int
) -> list[np.ndarray]:
    """Compute each design column as the product of its pieces, and refuse a value that is not finite."""

    def values_of(piece: Piece) -> np.ndarray:
        full, reduced = codings[piece.factor]
        return (reduced if piece.reduced and reduced else full).column(piece.place)

    days = max((len(column) for column in evaluator.values.values() if column.ndim == 2), default=1)
    check_memory(rows * sum(days if column.daily else 1 for column in design.values()))
    columns = []
    with np.errstate(all="ignore"):
        for name, column in design.items():
            product, *others = map(values_of, column.pieces)
            for other in others:
                product = np.multiply(product, other, dtype=float)
            if others or not column.pieces[0].factor.is_column:
                evaluator.finite(product, name)
            product = product.view(np.uint8) if product.dtype.kind == "b" else product
            columns.append(product.T if product.ndim == 2 else product)
    return columns


# Published coefficients come without data, so their levels and knots must be read from the formula and the names.


def _stated_entries(formula: Formula, names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """What `Terms.learn` would have learnt. `names` are the parameters', which show a category's levels."""
    learnt = {}
    for factor in formula.factors:
        for node in factor._node.walk():
            entry = _stated_entry(node, factor._node, names)
            if entry is not None:
                learnt[node.text] = entry
    return learnt


def _needs_data(node: Node, what: str, remedy: str) -> ModelError:
    return ModelError(f"{node.name} takes {what} from the original data, which are not here. {remedy}")


def _stated_entry(node: Node, factor: Node, names: Sequence[str]) -> dict[str, Any] | None:
    """What would have been learnt for this node, if anything."""
    operation, options = node.operation, node.options
    if operation == "supplied":
        raise _needs_data(node, "its columns", "Give the formula as text, with any levels and knots written out.")
    if operation == "cut":
        return {"levels": list(categories.intervals(np.empty(0), node).levels)}
    if operation == "C" or (operation == "variable" and node is factor):
        levels = _stated_levels(node, factor, names)
        return None if levels is None else {"levels": levels}
    compared = [*options.get("values", ()), *(argument.options.get("value") for argument in node.arguments)]
    if any(isinstance(value, str) for value in compared) and any(a.operation == "variable" for a in node.arguments):
        raise _needs_data(node, "the column's levels", "Use a column of 0 and 1 in its place.")
    if needed := transforms.needs_data(node):
        raise _needs_data(node, *needed)
    if operation in (*SCALINGS, *CURVES):
        return transforms.learn(node, np.arange(2.0), None)  # any rows will do, since the formula states everything
    return None


def _stated_levels(node: Node, factor: Node, names: Sequence[str]) -> list[Level] | None:
    """A category's levels; None for a column that the names show to be a number."""
    options, inner = node.options, node.arguments[0] if node.arguments else node
    if options.get("levels"):
        return list(options["levels"])
    if inner.operation == "cut":
        return list(categories.intervals(np.empty(0), inner).levels)
    pattern = re.compile(rf"(?:^|[.:]){re.escape(factor.name)}\[(T\.)?(.*?)\](?=:|$|\[-?\d+\]$)")
    found = [match for name in names for match in pattern.findall(name)]
    named = list(dict.fromkeys(_level(text) for _, text in found))
    whole = [_level(text) for contrasted, text in found if not contrasted]
    if node.operation == "variable" and len(whole) == len(found) and all(type(level) is int for level in whole):
        return None  # its suffixes, if it has any, are days
    kind, settings = node.contrast
    if kind not in ("treatment", "SAS"):
        raise _needs_data(node, "its levels", "List them in order, as in levels=[0, 1, 2].")
    if whole and len(set(whole)) == len(named) > 1 and len(whole) == len(found):
        return named
    reference = settings["base"]
    if reference is None and kind == "treatment" and len(named) == 1 and named[0] is True:
        reference = False
    if reference is None and kind == "treatment" and inner.text == "cycle" and {type(k) for k in named} == {int}:
        reference = min(map(int, named)) - 1  # cycles are consecutive
    if reference is None:
        written = f"C({inner.text}, reference='a')"
        remedy = f"Name it, as in {written}, whose parameters are then {written}[T.b] and so on."
        raise _needs_data(node, "its reference level", remedy)
    others = [level for level in named if positions([level], [reference])[0] < 0]
    if not others:
        raise ModelError(f"params has no value for {factor.name}. Give one a level, as in '{factor.name}[T.b]'.")
    return [reference, *others]


def _level(text: str) -> Level:
    """The level that a name spells."""
    if text in ("True", "False"):
        return text == "True"
    if re.fullmatch(r"0|-?[1-9][0-9]*", text):
        return int(text)
    return float(text) if re.fullmatch(r"-?[0-9]+\.[0-9]+", text) and str(float(text)) == text else text
