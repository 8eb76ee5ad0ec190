"""The columns of a design matrix: which columns each term has, and what their coefficients compare."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from math import prod
from typing import NamedTuple

from jaxfecund.errors import ModelError
from jaxfecund.formulas.expressions import Node
from jaxfecund.formulas.factors import Factor
from jaxfecund.formulas.functions import MAX_COLUMNS, TESTS, too_many_columns
from jaxfecund.formulas.syntax import Formula, Term

Suffixes = tuple[tuple[str, ...], tuple[str, ...] | None]  # those of a factor's full and reduced codings
_Block = dict[int, bool]  # a product of factors: each one's index in the formula, and whether its coding is reduced


class Piece(NamedTuple):
    """One column of one factor."""

    factor: Factor
    reduced: bool  # whether it belongs to the coding that leaves out a level, or a basis function
    place: int  # its index among the columns of that coding
    suffix: str  # what it adds to the factor's name, such as "[T.2]"


@dataclass(frozen=True, eq=False)
class DesignColumn:
    """A column of the design matrix, which is the product of its `pieces`."""

    term: Term
    pieces: tuple[Piece, ...]
    daily: bool  # whether it varies by day

    @property
    def variables(self) -> tuple[str, ...]:
        return Term(piece.factor for piece in self.pieces).variables


class Comparison(NamedTuple):
    """What exp(coefficient) is: a ratio between couples if `order` is 1, a ratio of two such ratios if 2, and so on."""

    order: int
    against_mean: bool  # whether a level is compared with the mean of all the levels, and not with a reference


@lru_cache(maxsize=256)
def lay_out(formula: Formula, suffixes: tuple[Suffixes, ...], daily: tuple[str, ...]) -> Mapping[str, DesignColumn]:
    """The design columns by name, in formulaic's order. Categories are coded so that no column is redundant.

    `suffixes` has an entry for each of the formula's factors, and `daily` names the variables that vary by day.
    """
    place = {factor: i for i, factor in enumerate(formula.factors)}
    covered: set[frozenset[int]] = {frozenset()} if formula.has_intercept else set()
    columns: dict[str, DesignColumn] = {}
    for term in formula.terms:
        members = [place[factor] for factor in term]
        if (cells := prod(len(suffixes[i][0]) for i in members)) > MAX_COLUMNS + 1:
            raise too_many_columns(term.name, min(cells - 1, 10**15))
        for block in _blocks(members, suffixes, covered):
            choices = [
                [Piece(formula.factors[i], reduced, k, suffix) for k, suffix in enumerate(suffixes[i][reduced] or ())]
                for i, reduced in block.items()
            ]
            by_day = any(name in daily for i in block for name in formula.factors[i].variables)
            for backwards in product(*reversed(choices)):  # so that the first factor varies fastest
                name = ":".join(piece.factor.name + piece.suffix for piece in reversed(backwards))
                if name in columns or name == "Intercept":
                    raise ModelError(f"Two parameters would be called {name!r}. Rename the column, or its levels.")
                columns[name] = DesignColumn(term, backwards[::-1], by_day)
        if len(columns) > MAX_COLUMNS:
            raise too_many_columns(term.name, len(columns))
    return columns


def _blocks(members: list[int], suffixes: tuple[Suffixes, ...], covered: set[frozenset[int]]) -> list[_Block]:
    """The products that a term adds to those that are already `covered`. They are then added to `covered`.

    A category's full coding spans the intercept and its reduced coding. So a term spans all the products in which each
    of its categories is either reduced or absent. Those that earlier terms have covered are left out.
    """
    optional = [(True, False) if suffixes[i][1] is not None else (True,) for i in members]
    subsets = [[i for i, kept in zip(members, keep, strict=True) if kept] for keep in product(*optional)]
    fresh = [subset for subset in subsets if frozenset(subset) not in covered]
    covered.update(map(frozenset, fresh))
    return _join([{i: suffixes[i][1] is not None for i in subset} for subset in fresh])


def _join(blocks: list[_Block]) -> list[_Block]:
    """Merge each pair of products that differ only in one category, reduced or absent, into one that has it in full."""
    joined: list[_Block] = []
    for block in sorted(blocks, key=len):
        for other in joined:
            if len(other) == len(block) - 1 and other.items() <= block.items():
                (extra,) = block.keys() - other.keys()
                if block[extra]:
                    joined = _join([*(kept for kept in joined if kept is not other), {**block, extra: False}])
                    break
        else:
            joined.append(block)
    return joined


def comparisons(
    formula: Formula, design: Mapping[str, DesignColumn], categories: Collection[Factor], ratios: Mapping[Factor, bool]
) -> dict[str, Comparison | None]:
    """What each column's coefficient compares. It is None if no two couples can differ in that column alone.

    That is so for one column of a spline, for example. `ratios` says for each supplied factor whether they can.
    """
    quantities = [it for it in formula.factors if it not in categories and it._node.bare.operation not in TESTS]
    functions_of = Counter(factor.variables for factor in quantities)

    def compares(factor: Factor) -> bool:
        node = factor._node.bare
        if not ratios.get(factor, True):
            return False
        if factor.curve and factor not in ratios and not (node.operation == "poly" and node.options["degree"] == 1):
            return False
        if factor in quantities and functions_of[factor.variables] > 1:  # as in age + I(age**2)
            return False
        return node.contrast.kind not in ("helmert", "poly", "custom")

    found: dict[str, Comparison | None] = dict.fromkeys(design)
    for name, column in design.items():
        # A category that has a column for every level only says where the rest of the product applies.
        compared = [
            factor
            for factor, reduced, *_ in column.pieces
            if reduced or factor not in categories or factor._node.contrast.kind == "custom"
        ]
        if compared and all(map(compares, compared)):
            order = sum(_order(factor._node.bare, formula) for factor in compared)
            found[name] = Comparison(order, any(factor._node.contrast.kind == "sum" for factor in compared))
    return found


def _order(node: Node, formula: Formula) -> int:
    """How many covariates are multiplied: 2 for I(x * z) beside x or z, which is an interaction written by hand."""
    if node.operation != "multiply" or not any(set(it.variables) < set(node.variables) for it in formula.factors):
        return 1
    return sum(_order(argument.bare, formula) for argument in node.arguments if argument.variables)
