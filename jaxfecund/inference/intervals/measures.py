"""What exp(estimate) is for each parameter, which depends on the term that its column belongs to."""

from __future__ import annotations

from collections.abc import Iterator

from jaxfecund.formulas import Terms
from jaxfecund.inference.estimate import Estimate


def measures(estimate: Estimate) -> list[str | None]:
    """By parameter; None where exp(estimate) is no ratio between couples, as for one column of a curve."""
    wordings = {
        (argument, column): wording
        for argument, terms in estimate.structure.terms.items()
        for column, wording in zip(terms.names, _wordings(terms), strict=True)
    }
    found = []
    for parameter in estimate.parameters:
        measure, wording = parameter.measure, wordings[parameter.column] if parameter.column else "{one}"
        found.append(measure and wording and wording.format(one=measure, many=measure.replace("ratio", "ratios", 1)))
    return found


def modified_terms(estimate: Estimate) -> list[str]:
    """The terms that are also part of an interaction, and whose effects therefore hold only at its origin."""
    columns: set[tuple[str, str]] = set()
    for argument, terms in estimate.structure.terms.items():
        variables = {name: set(column.term.variables) for name, column in terms.design.items()}
        for name, own in variables.items():
            if any(own < other for other in variables.values()):
                columns.add((argument, name))
    return list(dict.fromkeys(u.term for u in estimate.parameters if u.term and u.column in columns))


def _wordings(terms: Terms) -> Iterator[str | None]:
    """By column, its label in terms of the model's measure: {one} of them, or {many}."""
    for comparison in terms.comparisons().values():
        if comparison is None:
            yield None
            continue
        wording = "{one}" if comparison.order == 1 else "ratio of " + "ratios of " * (comparison.order - 2) + "{many}"
        yield f"{wording} against the levels' geometric mean" if comparison.against_mean else wording
