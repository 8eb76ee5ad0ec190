"""Categories: finding their levels, matching values to them, and coding them as columns."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxfecund.codebook import Level, Meaning, listed, matched, number_of, warn_of_doubt
from jaxfecund.errors import DataError, ModelError
from jaxfecund.formulas.expressions import Node
from jaxfecund.formulas.functions import MAX_COLUMNS, MAX_DEGREE, is_rising

_CLASSES = {"sum": "SumContrasts", "helmert": "HelmertContrasts", "diff": "DiffContrasts", "poly": "PolyContrasts"}


class Category(NamedTuple):
    codes: np.ndarray  # positions in `levels`
    levels: list[Level]


class Coding(NamedTuple):
    """A factor's design columns: each one's suffix to the factor's name, and a function from index to column."""

    suffixes: tuple[str, ...]
    column: Callable[[int], np.ndarray]


class Codings(NamedTuple):
    """A factor's two codings. If the `full` columns add up to 1, the `reduced` ones are used beside an intercept."""

    full: Coding
    reduced: Coding | None = None


def observed(values: Any) -> tuple[np.ndarray, Any]:
    """Each value's code, which is -1 if it is missing, and the distinct values that occur.

    Those are in a Categorical's own order, or else sorted.
    """
    if hasattr(values, "categories"):
        codes = np.asarray(values.codes)
        used = np.bincount(codes.astype(np.intp) + 1, minlength=len(values.categories) + 1)[1:] > 0
        if used.all():
            return codes, values.categories
        return np.append(np.cumsum(used) - 1, -1)[codes], values.categories[used]
    import pandas as pd

    codes, distinct = pd.factorize(values.ravel(), sort=True)
    return codes.reshape(values.shape), distinct


def position(level: Level, levels: Sequence[Level], node: Node, meaning: Meaning) -> int:
    """The index among `levels` of a level that the formula names. It is an error if there is none."""
    if isinstance(level, str):
        warn_of_doubt(node.name, [level], meaning)
    found = matched([level], levels, meaning)[0]
    if found < 0:
        raise DataError(
            f"{node.name} names the level {level!r}, which does not occur. "
            f"The levels are {meaning.coding or listed(levels)}."
        )
    return found


def intervals(x: np.ndarray, node: Node) -> Category:
    """As `pandas.cut`, with the code -1 outside the edges."""
    edges, right, lowest = node.options["bins"], node.options["right"], node.options["include_lowest"]
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    if lowest:
        codes[x == edges[0]] = 0
    codes[codes == len(edges) - 1] = -1
    if any(isinstance(edge, float) for edge in edges):
        edges = [float(edge) for edge in edges]
    names: list[Level] = [f"({a}, {b}]" if right else f"[{a}, {b})" for a, b in pairwise(edges)]
    if lowest:
        names[0] = f"[{str(names[0])[1:]}"
    return Category(codes, node.options["labels"] or names)


def has_order(node: Node, levels: Sequence[Level], meaning: Meaning) -> bool:
    """Whether the order of a category's levels has a meaning.

    It has none if they are only texts in alphabetical order.
    """
    if len(levels) < 3 or meaning.ordered or node.source.operation == "cut" or node.bare.options.get("levels"):
        return True
    if is_rising([number_of(level) for level in levels]):
        return True
    texts = [str(level) for level in levels]
    return texts != sorted(texts) and texts != sorted(texts, key=str.casefold)  # R's factor() ignores the case


def code(category: Category, node: Node, meaning: Meaning) -> Codings:
    """A category's design columns, under the contrast that the formula asks for."""
    codes, levels = category
    if len(levels) < 2:
        raise DataError(
            f"{node.name!r} has only one level, {listed(levels)}, so its effect cannot be estimated. "
            "Take it out of the formula."
        )
    node, (kind, options) = node.bare, node.contrast
    full = Coding(tuple(f"[{level}]" for level in levels), lambda i: codes == i)
    if kind in ("treatment", "SAS"):
        base = 0 if kind == "treatment" else len(levels) - 1
        if options["base"] is not None:
            base = position(options["base"], levels, node, meaning)
        others = tuple(f"[T.{level}]" for i, level in enumerate(levels) if i != base)
        return Codings(full, Coding(others, lambda i: codes == (i if i < base else i + 1)))

    by_level = options.get("contrasts") or options.get("scores")
    if by_level and len(by_level) != len(levels):
        raise DataError(f"{node.name} has numbers for {len(by_level)} levels, but the levels are {listed(levels)}.")
    if kind == "custom":
        weights = np.array(by_level, float).T
        names = options["names"] or range(1, len(weights) + 1)
        return Codings(Coding(tuple(f"[{name}]" for name in names), lambda i: weights[i][codes]))
    if len(levels) > (MAX_DEGREE if kind == "poly" else MAX_COLUMNS) + 1:
        raise ModelError(f"{node.name} has too many levels, {len(levels)}, for that contrast. Merge some.")

    from formulaic.transforms import contrasts

    scheme = getattr(contrasts, _CLASSES[kind])(**options)
    with np.errstate(all="ignore"):
        weights = np.asarray(scheme.get_coding_matrix(levels), float).T
    if not np.isfinite(weights).all():
        raise ModelError(f"The scores in {node.name} are too large or too close together. Rescale them.")
    pattern = scheme.get_factor_format(levels)
    suffixes = tuple(pattern.format(name="", field=field) for field in scheme.get_coding_column_names(levels))
    return Codings(full, Coding(suffixes, lambda i: weights[i][codes]))
