"""Evaluating a formula's factors on data, either to learn their levels, knots and centres or to apply those.

A daily variable is held transposed, as (days, rows), so that it broadcasts against the others.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from jaxfecund.codebook import UNKNOWN, Level, Meaning, listed, matched, plain, warn_of_doubt
from jaxfecund.errors import DataError, ModelError, some
from jaxfecund.formulas import categories, supplied, transforms
from jaxfecund.formulas.categories import Category, Coding, Codings
from jaxfecund.formulas.expressions import Node
from jaxfecund.formulas.functions import (
    ARITHMETIC,
    COMPARISONS,
    LOGIC,
    MAX_COLUMNS,
    SCALINGS,
    is_levels,
    too_many_columns,
)
from jaxfecund.notes import caution, warn
from jaxfecund.precision import as_typed, widened

# A bound that was learnt in single precision can differ by this share from the same bound typed by hand.
_FLOAT32 = float(np.finfo(np.float32).eps)

# A function from a mask of rows to the words for them in an error, such as "2 couples (A17, B03)".
RowNames = Callable[[np.ndarray], str]


def by_position(marked: np.ndarray) -> str:
    return some(np.flatnonzero(marked).tolist())


class Undefined(DataError):
    """A formula has no value in some rows. `problem` says why, without naming the rows or the remedy."""

    problem = ""


@dataclass
class Evaluator:
    """Evaluates expressions on one set of rows. While `learning`, it writes levels, knots and centres into `learnt`."""

    values: Mapping[str, Any]
    learnt: dict[str, dict[str, Any]]  # by the text of a node
    learning: bool = False
    counts: np.ndarray | None = None
    name_rows: RowNames = by_position
    meanings: Mapping[str, Meaning] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)  # the entries of `learnt` that have been read

    def codings(self, node: Node) -> Codings:
        if node.operation == "variable":
            value = self.column(node)
        else:
            with np.errstate(all="ignore"):
                value = self.evaluate(node)
        if isinstance(value, Codings):
            return value
        if isinstance(value, Category):
            is_trend = self.learning and node.contrast.kind == "poly"
            if is_trend and not categories.has_order(node, value.levels, self.meaning(node)):
                raise DataError(
                    f"{node.name} fits a trend over the levels {listed(value.levels)}, whose order is only "
                    "alphabetical. Give levels=[...] in their own order, or make the column an ordered category."
                )
            return categories.code(value, node, self.meaning(node))
        return Codings(Coding(("",), lambda _: value))

    def meaning(self, node: Node) -> Meaning:
        """The codes and labels of the column that the node is, apart from any I() or C() around it."""
        node = node.source
        return self.meanings.get(node.name, UNKNOWN) if node.operation == "variable" else UNKNOWN

    def rows(self, offending: np.ndarray) -> str:
        return self.name_rows(np.asarray(np.atleast_2d(offending).any(axis=0)))

    def undefined(self, problem: str, offending: np.ndarray, remedy: str) -> Undefined:
        error = Undefined(f"{problem} in {self.rows(offending)}. {remedy}")
        error.problem = problem
        return error

    def finite(self, x: np.ndarray, name: str) -> np.ndarray:
        if x.dtype.kind == "f" and not np.isfinite(x).all():
            raise self.undefined(
                f"{name!r} is infinite or undefined",
                ~np.isfinite(x),
                "Look for missing values, division by 0, or the logarithm or root of 0 or less; log1p(x) is defined "
                "at 0. No row is dropped for this.",
            )
        return x

    def evaluate(self, node: Node) -> Any:
        """The node's value: an array of numbers, a `Category`, or the `Codings` of a basis with several columns."""
        operation, options = node.operation, node.options
        if operation == "variable":
            return self.column(node)
        if operation == "constant":
            return np.float64(options["value"])
        if operation == "supplied":
            return self.supplied_factor(node)
        if operation == "I":
            return self.evaluate(node.arguments[0])
        if operation == "C":
            return self.category(node)
        if operation in COMPARISONS or operation == "isin":
            return self.compare(node)
        numbers = [self.number(argument, node) for argument in node.arguments]
        x = numbers[0]
        if operation in ARITHMETIC:
            return ARITHMETIC[operation][0](*numbers)
        if operation in LOGIC:
            if any(((test != 0) & (test != 1) & ~np.isnan(test)).any() for test in numbers):
                raise DataError(f"{node.name} needs values that are true or false. Write comparisons: (parity > 0).")
            return _unless_undefined(LOGIC[operation](*numbers), numbers)
        if operation == "clip":
            limits = options["lower"], options["upper"]
            return x if limits == (None, None) else np.clip(x, *limits)
        if operation == "round":
            return np.round(x, options["decimals"])
        self.finite(x, node.arguments[0].name)
        if operation in ("digitize", "cut"):
            _warn_of_widening(x, options["bins"], node)
        if operation == "digitize":
            return np.digitize(x, np.array(options["bins"], float), options["right"])
        if operation == "cut":
            codes, levels = categories.intervals(x, node)
            if (codes < 0).any():
                raise self.undefined(
                    f"{node.name} has values outside its intervals",
                    codes < 0,
                    "Widen the edges (np.inf is allowed), or take in the lowest with include_lowest=True.",
                )
            present, distinct = categories.observed(codes)
            return self.recode(node, present, [levels[i] for i in distinct])
        return self.transform(node, x)

    def supplied_factor(self, node: Node) -> Codings:
        if self.learning:
            self.learnt[node.text] = supplied.learn(node, self.values, self.counts)
        basis = self.recall(node).get("basis")
        if not isinstance(basis, supplied.Basis):  # A saved file cannot hold a `Basis`, so this one is damaged.
            raise _damaged(node)
        values = basis.values(node, self.values)
        if basis.levels and np.isnan(values).any():
            remedy = f"Use those that the model was fitted with: {listed(basis.levels)}."
            raise self.undefined(f"{node.name!r} is missing or has an unknown level", np.isnan(values[0]), remedy)
        return basis.codings(values)

    def column(self, node: Node) -> np.ndarray | Category:
        """A bare column. It is a category if it was not numeric when the formula was learnt."""
        values = self.values[node.name]
        numeric = isinstance(values, np.ndarray) and values.dtype.kind in "biuf"
        if node.text in self.learnt or (self.learning and not numeric):
            return self.recode(node, *self.distinct(values, node))
        if not numeric:
            codes, levels = self.distinct(values, node, limited=False)
            if text := [i for i, level in enumerate(levels) if isinstance(level, str)]:
                raise DataError(
                    f"column {node.name!r} held numbers when the model was fitted, but has text "
                    f"({listed([levels[i] for i in text[:3]])}) in {self.rows(np.isin(codes, text))}. Give numbers."
                )
            values = np.array(levels, float)[codes]
        return values if self.learning else self.finite(values, node.name)

    def number(self, node: Node, within: Node) -> Any:
        """The node's value as float64. Small integers would overflow, and True + True would be True."""
        return _as_number(self.evaluate(node), node, within)

    def distinct(self, values: Any, node: Node, limited: bool = True) -> Category:
        """The values as a category of the levels that occur. If `limited`, too many levels to learn are an error."""
        codes, distinct = categories.observed(values)
        if limited and self.learning and len(distinct) > MAX_COLUMNS + 1:
            raise too_many_columns(node.name, len(distinct) - 1)
        if (codes < 0).any():
            raise DataError(f"{node.name!r} is missing in {self.rows(codes < 0)}. Give it a value there.")
        return Category(codes, plain(distinct))

    def category(self, node: Node) -> Category:
        """The value of C(x). If x comes only from integer columns and stays whole, its levels are integers."""
        argument = node.arguments[0]
        value = self.values[argument.name] if argument.operation == "variable" else self.evaluate(argument)
        if isinstance(value, Codings):
            raise ModelError(f"{argument.name} is several columns, so it cannot go inside {node.name}.")
        if isinstance(value, Category):
            return self.recode(node, *value)
        if isinstance(value, np.ndarray):
            self.finite(value, argument.name)
        codes, levels = self.distinct(value, node)
        whole = all(getattr(self.values[name].dtype, "kind", "O") in "biu" for name in node.variables)
        if whole and all(isinstance(level, float) and level.is_integer() for level in levels):
            levels = [int(level) for level in levels]
        return self.recode(node, codes, levels)

    def recode(self, node: Node, codes: np.ndarray, found: list[Level]) -> Category:
        """Turn codes among the levels `found` in these data into codes among the levels learnt from the study."""
        written = node.options.get("levels")
        if self.learning:
            if not is_levels(written or found):
                raise DataError(f"{node.name!r} needs levels that are finite and distinct, and has [{listed(found)}].")
            self.learnt[node.text] = {"levels": list(written or found)}
        entry = self.recall(node)
        levels: Any = entry.get("levels")
        if len(entry) != 1 or not is_levels(levels) or len(levels) > MAX_COLUMNS + 1 or written not in (None, levels):
            raise too_many_columns(node.name, len(levels) - 1) if self.learning else _damaged(node)
        places = np.array(matched(found, levels, self.meaning(node)), np.int16)
        if np.array_equal(places, np.arange(len(places))):
            return Category(codes, levels)
        codes = places[codes]
        if (codes < 0).any():
            unseen = [level for level, place in zip(found, places, strict=True) if place < 0]
            source = "levels= lists" if written else "the model was fitted with"
            raise self.undefined(
                f"{node.name!r} has the unknown {'levels' if len(unseen) > 1 else 'level'} {listed(unseen[:5])}",
                codes < 0,
                f"Use those that {source}: {listed(levels)}.",
            )
        return Category(codes, levels)

    def recall(self, node: Node) -> dict[str, Any]:
        """What was learnt for this node."""
        if node.text not in self.learnt:
            raise _damaged(node)
        self.used.add(node.text)
        return self.learnt[node.text]

    def compare(self, node: Node) -> np.ndarray:
        subject, *others = sorted(node.arguments, key=lambda argument: argument.operation == "constant")
        if node.operation == "isin":
            wanted = node.options["values"]
        elif node.operation in ("equal", "not_equal") and others[0].operation == "constant":
            wanted = [others[0].options["value"]]
        else:
            if others[0].operation == "constant":
                numbers = self.ranks(subject, others[0].options["value"], node)
                _warn_of_widening(numbers[0], numbers[1:], node)
                numbers = numbers if subject is node.arguments[0] else numbers[::-1]
            else:
                numbers = [self.number(argument, node) for argument in node.arguments]
            return _unless_undefined(COMPARISONS[node.operation](*numbers), numbers)
        value, meaning, invert = self.evaluate(subject), self.meaning(subject), node.operation == "not_equal"
        if isinstance(value, Category):
            places = [categories.position(level, value.levels, node, meaning) for level in wanted]
            return np.isin(value.codes, places, invert=invert)
        x = _as_number(value, subject, node)
        codes = [_code(item, meaning, node) for item in wanted]
        _warn_of_widening(x, codes, node)
        return _unless_undefined(np.isin(x, codes, invert=invert), [x])

    def ranks(self, subject: Node, threshold: Level, node: Node) -> list[Any]:
        """Numbers for the two sides of a test such as x > 2.

        A category gives its stated order, or its labelled codes.
        """
        value, meaning = self.evaluate(subject), self.meaning(subject)
        if isinstance(value, Category) and meaning.ordered:
            order = np.array(matched(value.levels, meaning.levels, meaning))
            return [order[value.codes], categories.position(threshold, meaning.levels, node, meaning)]
        if isinstance(value, Category) and meaning.labels and not any(isinstance(it, str) for it in value.levels):
            value = np.array(value.levels, float)[value.codes]
        return [_as_number(value, subject, node), _code(threshold, meaning, node)]

    def transform(self, node: Node, x: np.ndarray) -> np.ndarray | Codings:
        """Centre, scale or expand x into a basis, first learning how if need be."""
        counts = None if self.counts is None else np.broadcast_to(self.counts, x.shape)
        if self.learning and node.text not in self.learnt:
            sample = (x.ravel(), None) if counts is None else (x[counts > 0], counts[counts > 0])
            self.learnt[node.text] = transforms.learn(node, *sample)
        learnt = self.recall(node)
        if not transforms.is_sound(node, learnt):
            problem = f"{node.name} cannot be computed: its values are too few, too large or all alike."
            raise DataError(problem) if self.learning else _damaged(node)
        if node.operation in SCALINGS:
            return (x - learnt["center"]) / learnt["scale"]
        if node.options.get("extrapolation") == "raise":
            lower, upper = learnt["knots"][0], learnt["knots"][-1]
            nearest = np.clip(x, lower, upper)
            if (outside := np.abs(x - nearest) > _FLOAT32 * np.abs(nearest)).any():
                raise self.undefined(
                    f"{node.name} is defined from {lower:g} to {upper:g}, and is outside that",
                    outside,
                    "Fit with a wider lower_bound= and upper_bound=, or with rcs(), which goes on as a straight line.",
                )
            x = nearest
        return transforms.expand(node, x, learnt)


def _as_number(value: Any, node: Node, within: Node) -> np.ndarray:
    if isinstance(value, Codings):
        raise ModelError(f"{node.name} is several columns, so it cannot go inside {within.name}.")
    if isinstance(value, Category):
        raise DataError(
            f"{within.name} needs numbers, but {node.name!r} is a category, with levels {listed(value.levels[:5])}. "
            "Make the column numeric, or test for levels with == or 'in'. For < and >, give the levels an order."
        )
    return as_typed(np.asarray(value))


def _code(constant: Level, meaning: Meaning, node: Node) -> float:
    """The number that a numeric column is compared with, which may be written as its label."""
    if isinstance(constant, str):
        warn_of_doubt(node.name, [constant], meaning)
    code = constant if meaning.kind == "unknown" else meaning.code(constant)
    if isinstance(code, str):
        labels = f", or a label: {meaning.coding}" if meaning.coding else ""
        raise DataError(f"{node.name} compares numbers with text. Write the number without quotes{labels}.")
    return float(code)


def _warn_of_widening(x: np.ndarray, thresholds: Iterable[float], node: Node) -> None:
    """Warn if x has a float32 that was converted to float64, and so just misses a threshold that it should equal.

    R, `tolist()` and taking a single row of a data frame all make that conversion.
    """
    if (threshold := widened(x, thresholds)) is not None:
        note = caution(
            "widened",
            "{term} meets the value {value!r}, which is taken as it stands and not as {threshold:g}. It looks like a "
            "float32 that was widened. If so, round the column first.",
            paper="For {term:names}, values stored as {value!r} were not taken as {threshold:g}, and may be on the "
            "wrong side of that threshold.",
            term=node.name,
            value=float(np.float32(threshold)),
            threshold=float(threshold),
        )
        warn(note)


def _unless_undefined(result: np.ndarray, arguments: list[np.ndarray]) -> np.ndarray:
    """A test's result, with NaN wherever an argument is NaN. The test alone would give False, and hide the problem."""
    undefined = reduce(np.logical_or, map(np.isnan, arguments))
    return np.where(undefined, np.nan, result) if undefined.any() else result


def _damaged(node: Node) -> DataError:
    return DataError(f"The saved formula is damaged: what it holds for {node.name} is absent or impossible.")
