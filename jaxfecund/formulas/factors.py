"""One expression in the columns: a factor of a formula, a condition that chooses rows, or a column's new value."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import Level, Meaning, plain
from jaxfecund.errors import DataError, ModelError
from jaxfecund.formulas import categories, words
from jaxfecund.formulas.categories import Category, Codings
from jaxfecund.formulas.evaluation import Evaluator, RowNames
from jaxfecund.formulas.expressions import QUOTED, Node, read_expression, read_value, variable
from jaxfecund.formulas.functions import CURVES, SCALINGS, TESTS
from jaxfecund.precision import as_typed

_JOINER = re.compile(rf"({QUOTED})|(&&?)|\|\|?")
# Three-valued logic, in which "and" is the minimum of its sides and "or" is the maximum.
_NO, _UNKNOWN, _YES = 0.0, 0.5, 1.0


@dataclass(frozen=True)
class Factor:
    """A column, or an expression such as `log(bmi)` or `C(parity)`. Factors that are spelt alike are equal."""

    _node: Node  # only this package reads it

    @staticmethod
    def of_column(name: str) -> Factor:
        return Factor(variable(name))

    @property
    def name(self) -> str:
        """Its spelling in a parameter's name."""
        return self._node.name

    @property
    def text(self) -> str:
        """Its spelling in a formula, where any expression is put in braces."""
        return self._node.text if self.is_column or self.is_supplied else f"{{{self._node.text}}}"

    @property
    def variables(self) -> tuple[str, ...]:
        return self._node.variables

    @property
    def is_column(self) -> bool:
        return self._node.operation == "variable"

    @property
    def is_supplied(self) -> bool:
        """Whether a caller's function evaluates it."""
        return self._node.operation == "supplied"

    @property
    def is_column_as_category(self) -> bool:
        """Whether it is `C(x)`, in which each of the column's values has its own coefficient."""
        return self._node.bare.is_category_of and self.source.is_column

    @property
    def source(self) -> Factor:
        """The column or the expression inside any I(...) and C(...). A category's levels are the values of this."""
        return Factor(self._node.source)

    @property
    def curve(self) -> str | None:
        """Which kind of basis it is, "polynomial" or "spline"; None if it is neither."""
        operation = self._node.bare.operation
        if self.is_supplied and not self._node.is_category_of:
            return self._node.options["kind"]
        if operation not in CURVES:
            return None
        return "polynomial" if operation == "poly" else "spline"

    @property
    def curve_of(self) -> Factor | None:
        """The expression of which it is a polynomial or a spline; None if it is neither."""
        return Factor(self._node.bare.arguments[0]) if self.curve else None

    @property
    def has_contrast(self) -> bool:
        return bool(self._node.bare.options.get("contrasts"))

    @property
    def reference(self) -> Level | None:
        """The level that `C(x, reference=...)` names."""
        return self._node.bare.options.get("reference")

    def has_order(self, levels: Sequence[Level], meaning: Meaning) -> bool:
        """Whether these levels of it, as `evaluate` lists them, are in an order that is more than alphabetical."""
        return categories.has_order(self._node, levels, meaning)

    def phrase(self, labels: words.Labelling) -> words.Phrase:
        """In words for a table's row: "Age (per 5 units)"."""
        return words.phrase(self._node, labels)

    def described(self, labels: words.Labelling, knots: Sequence[float] = ()) -> words.Phrase:
        """In words for a methods paragraph: "Age (restricted cubic spline with knots at 25, 30 and 35)"."""
        return words.described(self._node, labels, knots)

    def evaluate(self, values: Mapping[str, Any], meanings: Mapping[str, Meaning], name_rows: RowNames) -> Any:
        """Its value in each row: an array of numbers or of booleans, or a Categorical. A curve is refused.

        The Categorical is `ordered` if it is a cut(), or if the column's own levels are.
        """
        node, evaluator = self._node, Evaluator(values, {}, True, None, name_rows, meanings)
        with np.errstate(all="ignore"):
            value = evaluator.evaluate(node)
        if isinstance(value, Codings):
            raise ModelError(f"{node.name} is a curve, and has no levels. Fit it, and draw fit.plot('dose_response').")
        if isinstance(value, Category):
            is_cut = node.source.operation == "cut"
            levels = pd.Index(value.levels, object)
            category = pd.Categorical.from_codes(value.codes, levels, is_cut or evaluator.meaning(node).ordered)
            # Keep the empty intervals, so that any data give the same levels.
            if is_cut and not node.bare.options.get("levels"):
                return category.set_categories(pd.Index(categories.intervals(np.empty(0), node.source).levels, object))
            return category
        value = evaluator.finite(np.asarray(value), node.name)
        if node.bare.operation in TESTS:
            return value.astype(bool)
        return as_typed(value) if value.dtype.kind == "f" else value


class Condition:
    """A test of each row, such as "age < 35 & site == 'north'".

    As in R, Stata and `DataFrame.query`, & and | may join comparisons that have no brackets.
    """

    def __init__(self, text: str) -> None:
        self._node = read_expression(_JOINER.sub(lambda match: match[1] or (" and " if match[2] else " or "), text))

    @property
    def variables(self) -> tuple[str, ...]:
        return self._node.variables

    @property
    def matched_variables(self) -> list[str]:
        """The columns that are tested for equality or membership."""
        tests = (node for node in self._node.walk() if node.operation in ("equal", "not_equal", "isin"))
        return [name for node in tests for name in node.variables]

    @property
    def ranked_variables(self) -> list[str]:
        """The columns that are tested for being above or below something."""
        tests = (node for node in self._node.walk() if node.operation.startswith(("less", "greater")))
        return [name for node in tests for name in node.variables]

    def truth(self, of_test: Callable[[Factor], np.ndarray]) -> np.ndarray:
        """For each row 1, 0, or NaN if missing values leave it undecided.

        `of_test` gives the same for a single test.
        """

        def of(node: Node) -> np.ndarray:
            if node.operation == "logical_not":
                return _YES - of(node.arguments[0])
            if node.operation in ("logical_and", "logical_or"):
                join = np.min if node.operation == "logical_and" else np.max
                return join([of(side) for side in node.arguments], axis=0)
            return np.nan_to_num(of_test(Factor(node)), nan=_UNKNOWN)

        truth = of(self._node)
        return np.where(truth == _UNKNOWN, np.nan, truth)

    @staticmethod
    def holds(test: Factor, values: Mapping[str, Any], meanings: Mapping[str, Meaning], name_rows: RowNames) -> Any:
        """Evaluate a single test as 1 or 0, in rows where none of its variables is missing."""
        evaluator = _WithAnyLevels(values, {}, True, None, name_rows, meanings)
        with np.errstate(all="ignore"):
            result = evaluator.finite(evaluator.number(test._node, test._node), test.name)
        if ((result != _NO) & (result != _YES)).any():
            raise DataError(f"{test.name} is a number, and not true or false. Compare it with something, as in x > 0.")
        return result


@dataclass(frozen=True)
class Replacement:
    """A column's new value in each row, such as "pfos / 2" or "where(coffee == 'high', 'low', coffee)"."""

    _node: Node

    @staticmethod
    def of_constant(value: Level) -> Replacement:
        return Replacement(Node("constant", repr(value), options={"value": value}))

    @staticmethod
    def of_text(text: str) -> Replacement:
        whole = read_value(text)
        for node in whole.walk():
            if node.operation in (*SCALINGS, *CURVES):
                raise ModelError(f"{node.name} would be learnt from the data. Write out the numbers, as in x - 1.5.")
        return Replacement(whole)

    @property
    def variables(self) -> tuple[str, ...]:
        return self._node.variables

    @property
    def quantities(self) -> list[str]:
        """The columns that it takes as numbers."""
        numeric = (node for node in self._node.walk() if node.operation not in ("choice", "equal", "not_equal", "isin"))
        return [it.name for node in numeric for it in node.arguments if it.operation == "variable"]

    def branches(
        self, values: Mapping[str, Any], meanings: Mapping[str, Meaning], shape: tuple[int, ...], name_rows: RowNames
    ) -> Iterator[tuple[np.ndarray, Any, str | None]]:
        """For each branch of a where(): the mask of its cells, their values, and its name if it is a column.

        The branches are kept apart because one may give a label and another a code. `shape` is (rows,) or (rows, days).
        """
        transposed = {name: values[name].T if values[name].ndim == 2 else values[name] for name in self.variables}
        evaluator = _WithAnyLevels(transposed, {}, True, None, name_rows, meanings)
        pending = [(self._node, np.ones(shape[::-1], bool))]
        while pending:
            node, cells = pending.pop()
            if not cells.any():
                continue
            if node.operation == "choice":
                test, yes, no = node.arguments
                with np.errstate(all="ignore"):
                    holds = evaluator.finite(np.where(cells, evaluator.number(test, node), 0), test.name) != 0
                pending += [(yes, cells & holds), (no, cells & ~holds)]
                continue
            with np.errstate(all="ignore"):
                value = node.options["value"] if node.operation == "constant" else evaluator.evaluate(node)
            if isinstance(value, Category):
                value = pd.Categorical.from_codes(np.broadcast_to(value.codes, cells.shape).T[cells.T], value.levels)
            elif isinstance(value, str):
                value = pd.Categorical.from_codes(np.zeros(cells.sum(), int), [value])
            else:
                value = evaluator.finite(np.where(cells, value, np.zeros_like(value)), node.name).T[cells.T]
                value = value.astype(bool) if node.bare.operation in TESTS else value
                value = as_typed(value) if value.dtype.kind == "f" else value
            yield cells.T, value, node.source.name if node.source.operation == "variable" else None


class _WithAnyLevels(Evaluator):
    """An evaluator for expressions that make no design columns, so that a category may have any number of levels."""

    def column(self, node: Node) -> np.ndarray | Category:
        values = self.values[node.name]
        if isinstance(values, np.ndarray):
            return values
        codes, levels = categories.observed(values)
        return Category(codes, plain(levels))
