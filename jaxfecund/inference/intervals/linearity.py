"""A covariate's curve: its knots, and the test that it is a straight line."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jaxfecund.errors import ModelError
from jaxfecund.formulas import Factor
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.intervals import tables
from jaxfecund.models.base import Structure


class Knots(dict[str, list[float]]):
    """By spline, as the formula has it. The name of a column finds its spline too."""

    def __init__(self, structure: Structure) -> None:
        self._columns: dict[str, list[str]] = {}
        for argument, terms in structure.terms.items():
            prefix = "" if argument == "formula" else f"{argument}."
            for factor in terms.parsed.factors:
                if knots := terms.knots_of(factor):
                    name = prefix + factor.source.name
                    self[name] = knots
                    self._columns.setdefault(prefix + ":".join(factor.variables), []).append(name)

    def __missing__(self, key: str) -> list[float]:
        found = self._columns.get(key) or [text for text in self if text.replace(" ", "") == str(key).replace(" ", "")]
        if len(found) != 1:
            raise KeyError(key)
        return self[found[0]]


def curve_of(estimate: Estimate, term: Any) -> tuple[str, str, dict[Factor, list[int]]]:
    """The formula and the column that a term is of, and by factor the parameters of all terms in that column alone."""
    named = [estimate.parameters[k] for k in tables.places_of(term, estimate.parameters, estimate.structure)]
    designs = {argument: terms.design for argument, terms in estimate.structure.terms.items()}
    found = {(it.column[0], designs[it.column[0]][it.column[1]].variables) if it.column else None for it in named}
    subject = found.pop()
    if found or subject is None or len(subject[1]) != 1:
        raise ModelError(f"{term!r} is not the curve of one covariate. Name its column, or its term: 'rcs(age, 4)'.")
    argument, (column,) = subject
    places: dict[Factor, list[int]] = {}
    for name, described in designs[argument].items():
        if len(described.term) == 1 and described.variables == (column,):
            own = [k for k, parameter in enumerate(estimate.parameters) if parameter.column == (argument, name)]
            places.setdefault(described.term[0], []).extend(own)
    return argument, column, places


def nonlinearity_test(estimate: Estimate, term: Any) -> Any:
    """That the curve is a line. A spline of log(x) is compared with a line in log(x)."""
    argument, column, by_factor = curve_of(estimate, term)
    places = [place for own in by_factor.values() for place in own]
    if any(estimate.parameters[place].day is not None for place in places):
        raise ModelError(f"{column!r} has a curve for each day. List the parameters to test, without nonlinear=True.")
    departures = estimate.structure.terms[argument].departures_from_line(list(by_factor))
    if departures is None:
        raise ModelError(
            f"{term!r} has no test of non-linearity: that needs a curve which holds the straight line as a special "
            f"case, such as rcs({column}, 4), or {column} + I({column}**2)."
        )
    tables.testable(estimate, [estimate.names[place] for place in places])
    tested = [estimate.names[place] for place in places[: len(departures)]]
    return tables.wald_test(_in_terms_of(estimate, places, departures), tested)


def _in_terms_of(estimate: Estimate, places: list[int], rows: np.ndarray) -> Estimate:
    """With these combinations of the parameters at `places` standing in for the first of them."""

    def turned(array: np.ndarray) -> np.ndarray:
        result = array.copy()
        result[places[: len(rows)]] = rows @ array[places]
        return result

    pooling = estimate.pooling
    if pooling is not None:
        pooling = replace(pooling, members=tuple(_in_terms_of(it, places, rows) for it in pooling.members))
    values, reported, factor = map(turned, (estimate.values, estimate.reported, estimate.cov_factor))
    return replace(estimate, values=values, reported=reported, cov_factor=factor, pooling=pooling)
