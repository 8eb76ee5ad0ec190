"""A subset that is written as a condition, such as "entry <= 2", in the language of formulas."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import plain
from jaxfecund.errors import DataError, ModelError
from jaxfecund.formulas.categories import Category, observed
from jaxfecund.formulas.evaluation import Evaluation
from jaxfecund.formulas.expressions import QUOTED, read_expression
from jaxfecund.formulas.tree import Node
from jaxfecund.io.names import is_among
from jaxfecund.spelling import keyword
from jaxfecund.study.columns import Sheet
from jaxfecund.study.meanings import flags, variable

_OPERATOR = re.compile(r"[<>=(&|~]|%in%|\b(not|in|and|or)\s")
_JOINER = re.compile(rf"({QUOTED})|(&&?)|\|\|?")
_NO, _UNKNOWN, _YES = 0.0, 0.5, 1.0  # so that "and" is the least of its sides, and "or" the greatest
_MANY = 50  # distinct values, beyond which one value of a column may point to a person


def may_be_condition(subset: Any) -> bool:
    """Whether this could be anything but a column's name, before the columns are known."""
    return isinstance(subset, str) and bool(_OPERATOR.search(subset))


def with_subset(sheet: Sheet, subset: Any, outcomes: Iterable[Any]) -> Sheet:
    """The sheet, with a condition as one more column under its own text. A column of that name is left to serve."""
    if not may_be_condition(subset) or is_among(sheet.names, subset):
        return sheet
    barred = [sheet.find(name) for name in outcomes if name is not None and name is not True]
    try:
        condition = read_expression(_JOINER.sub(_in_words, subset))
        for name in condition.variables:
            _refuse_outcome(sheet.find(name), barred)
        truth = _truth(condition, sheet)
    except (DataError, ModelError) as error:
        raise DataError(f"In {keyword('subset', subset)}: {error}") from None
    extended = Sheet(sheet.frame.assign(**{subset: np.where(truth == _UNKNOWN, np.nan, truth)}))
    extended.frame.attrs["condition"] = subset
    return extended


def private_columns(sheet: Sheet, subset: Any, identifiers: Iterable[Any]) -> list[Any]:
    """All the columns of a condition whose text may identify somebody, and none for any other subset.

    It may if it reads one of the `identifiers`, or picks out single values of a column that has a great many.
    """
    if sheet.frame.attrs.get("condition") != subset:
        return []
    condition = read_expression(_JOINER.sub(_in_words, subset))
    columns = [sheet.find(name) for name in condition.variables]
    named = any(sheet.find(name) in columns for name in identifiers if name is not None)
    many = min(_MANY, len(sheet) / 2)
    picked = any(pd.Series(sheet.array(name)).nunique() > many for name in _matched(condition))
    return columns if named or picked else []


def _matched(node: Node) -> Iterator[str]:
    """The columns that are tested for equality or membership."""
    if node.operation in ("equal", "not_equal", "isin"):
        yield from node.variables
    for argument in node.arguments:
        yield from _matched(argument)


def _in_words(match: re.Match[str]) -> str:
    """As in R, Stata and `DataFrame.query`, & and | join comparisons that have no brackets."""
    return match[1] or (" and " if match[2] else " or ")


def _refuse_outcome(column: Any, outcomes: list[Any]) -> None:
    if column in outcomes:
        raise DataError(
            f"column {column!r} is part of the outcome, and choosing couples by their outcome biases every estimate. "
            f"To end follow-up at a cycle, give {keyword('censor_at')}. If couples were sampled because they "
            f"conceived, give {keyword('design', 'pregnancy_only')}, and truncate_at for a longest time."
        )


def _truth(node: Node, sheet: Sheet) -> np.ndarray:
    """By row. A missing value leaves a condition unknown only if its other parts do not settle it."""
    if node.operation == "logical_not":
        return _YES - _truth(node.arguments[0], sheet)
    if node.operation in ("logical_and", "logical_or"):
        join = np.min if node.operation == "logical_and" else np.max
        return join([_truth(side, sheet) for side in node.arguments], axis=0)
    columns = {name: sheet.column(name) for name in node.variables}
    known = np.ones(len(sheet), bool)
    for column in columns.values():
        known = column.present(known)
    rows, truth = np.flatnonzero(known), np.full(len(sheet), _UNKNOWN)
    if node.operation == "variable":
        truth[rows] = flags(columns[node.name].take(rows))
    elif len(rows):
        read = {name: variable(column.take(rows)) for name, column in columns.items()}
        truth[rows] = _tested(node, read, sheet.labels[rows])
    return truth


def _tested(node: Node, read: dict[str, tuple[Any, Any]], labels: Any) -> np.ndarray:
    values, meanings = ({name: pair[side] for name, pair in read.items()} for side in (0, 1))
    evaluation = _Rows(values, {}, learning=True, labels=labels, meanings=meanings)
    with np.errstate(all="ignore"):
        result = evaluation.finite(evaluation.number(node, node), node.name)
    if ((result != _NO) & (result != _YES)).any():
        raise DataError(f"{node.name} is a number, and not true or false. Compare it with something, as in x > 0.")
    return result


class _Rows(Evaluation):
    """A condition makes no columns, so its categories may have any number of levels, as identifiers do."""

    def column(self, node: Node) -> np.ndarray | Category:
        values = self.values[node.name]
        if isinstance(values, np.ndarray):
            return values
        codes, levels = observed(values)
        return Category(codes, plain(levels))
