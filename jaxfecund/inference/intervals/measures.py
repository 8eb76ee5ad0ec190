"""What exp(estimate) is for each parameter, which depends on the term that its column belongs to."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from jaxfecund.formulas import Terms
from jaxfecund.formulas.functions import COMPARISONS, LOGIC
from jaxfecund.formulas.syntax import parse
from jaxfecund.formulas.transforms import BASES
from jaxfecund.formulas.tree import Node
from jaxfecund.inference.estimate import Estimate

_INDICATORS = (*COMPARISONS, *LOGIC, "isin")
_NO_COMPARISON = ("helmert", "poly", "custom")  # codings whose columns do not compare one level with another


def measures(estimate: Estimate) -> list[str | None]:
    """By parameter; None where exp(estimate) is no ratio between couples, as for one column of a curve."""
    wordings = {
        (argument, column): wording
        for argument, terms in estimate.structure.terms.items()
        for column, wording in zip(terms.names, _wordings(terms), strict=True)
    }
    found = []
    for unknown in estimate.unknowns:
        measure, wording = unknown.measure, wordings[unknown.column] if unknown.column else "{one}"
        found.append(measure and wording and wording.format(one=measure, many=measure.replace("ratio", "ratios", 1)))
    return found


def modified_terms(estimate: Estimate) -> list[str]:
    """The terms that are also part of an interaction, and whose effects therefore hold only at its origin."""
    columns: set[tuple[str, str]] = set()
    for argument, terms in estimate.structure.terms.items():
        variables = [{name for factor in term for name in factor.variables} for term in parse(terms.formula).terms]
        for names, own in zip(terms.term_columns.values(), variables, strict=True):
            if any(own < other for other in variables):
                columns.update((argument, name) for name in names)
    return list(dict.fromkeys(u.term for u in estimate.unknowns if u.term and u.column in columns))


def _wordings(terms: Terms) -> Iterator[str | None]:
    """By column, its label in terms of the model's measure: {one} of them, or {many}."""
    factors = parse(terms.formula).factors
    categories = [
        "levels" in terms.learnt.get(bare(factor).text, terms.learnt.get(factor.text, {})) for factor in factors
    ]
    quantities = [
        factor
        for factor, category in zip(factors, categories, strict=True)
        if not category and bare(factor).operation not in _INDICATORS
    ]
    for parts in terms._layout.parts:
        # A category that has a column for every level only says where the rest of the product applies.
        compared = [
            factors[i] for i, reduced, _ in parts if reduced or not categories[i] or _coding(factors[i]) == "custom"
        ]
        order = sum(_order(factor, factors) for factor in compared)
        if not order or any(_in_curve(it, quantities) or _coding(it) in _NO_COMPARISON for it in compared):
            yield None
        else:
            wording = "{one}" if order == 1 else "ratio of " + "ratios of " * (order - 2) + "{many}"
            yield wording + " against the levels' geometric mean" * any(_coding(it) == "sum" for it in compared)


def bare(factor: Node) -> Node:
    """Without any I(...) around it."""
    return bare(factor.arguments[0]) if factor.operation == "I" else factor


def _coding(factor: Node) -> str | None:
    contrast = bare(factor).options.get("contrasts")
    return contrast and contrast.kind


def _order(factor: Node, factors: tuple[Node, ...]) -> int:
    """How many covariates are multiplied: 2 for I(x * z) beside x or z, which is an interaction written by hand."""
    node = bare(factor)
    if node.operation != "multiply" or len(node.variables) < 2:
        return 1
    if not any(set(other.variables) < set(node.variables) for other in factors):
        return 1
    return sum(_order(argument, factors) for argument in node.arguments if argument.variables)


def _in_curve(factor: Node, quantities: list[Node]) -> bool:
    """Whether a factor is a basis, or one of several functions of a variable, none of which can change alone."""
    node = bare(factor)
    if node.operation in BASES and not (node.operation == "poly" and node.options["degree"] == 1):
        return True
    return factor in quantities and Counter(other.variables for other in quantities)[factor.variables] > 1
