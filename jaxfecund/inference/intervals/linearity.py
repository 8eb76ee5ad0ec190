"""A covariate's curve: its knots, and the test that it is a straight line."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfecund.errors import ModelError
from jaxfecund.formulas import Terms, transforms
from jaxfecund.formulas.syntax import parse, spell
from jaxfecund.formulas.tree import Node
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.intervals import tables
from jaxfecund.inference.intervals.measures import bare
from jaxfecund.models.base import Structure

_POINTS = 12  # between each two knots, at which a basis is compared with a line
_STRAIGHT = 1e-8  # a basis that departs by less, for its size, does so by rounding
_LINEAR = ("I", "center", "scale", "standardize", "add", "subtract", "multiply", "divide", "negative")


class Knots(dict[str, list[float]]):
    """By spline, as the formula has it. The name of a column finds its spline too."""

    def __init__(self, structure: Structure) -> None:
        self._columns: dict[str, list[str]] = {}
        for argument, terms in structure.terms.items():
            prefix = "" if argument == "formula" else f"{argument}."
            for node in map(bare, parse(terms.formula).factors):
                if knots := terms.learnt.get(node.text, {}).get("knots"):
                    self[prefix + node.text] = list(knots)
                    self._columns.setdefault(prefix + ":".join(node.variables), []).append(prefix + node.text)

    def __missing__(self, key: str) -> list[float]:
        found = self._columns.get(key) or [text for text in self if text.replace(" ", "") == str(key).replace(" ", "")]
        if len(found) != 1:
            raise KeyError(key)
        return self[found[0]]


def curve_of(estimate: Estimate, term: Any) -> tuple[str, str, dict[Node, list[int]]]:
    """The formula and the column that a term is of, and by factor the parameters of all terms in that column alone."""
    named = [estimate.unknowns[k] for k in tables.places_of(term, estimate.unknowns, estimate.structure)]
    found = {(it.column[0], _variables(estimate.structure.terms, it.column)) if it.column else None for it in named}
    subject = found.pop()
    if found or subject is None or len(subject[1]) != 1:
        raise ModelError(f"{term!r} is not the curve of one covariate. Name its column, or its term: 'rcs(age, 4)'.")
    argument, (column,) = subject
    terms, places = estimate.structure.terms[argument], {}
    for factors in parse(terms.formula).terms:
        if len(factors) == 1 and factors[0].variables == (column,):
            own = [(argument, name) for name in terms.term_columns[spell(factors)]]
            places[factors[0]] = [k for k, unknown in enumerate(estimate.unknowns) if unknown.column in own]
    return argument, column, places


def _variables(formulas: Mapping[str, Terms], column: tuple[str, str]) -> tuple[str, ...]:
    terms = formulas[column[0]]
    factors, parts = parse(terms.formula).factors, terms._layout.parts[terms.names.index(column[1])]
    return tuple(dict.fromkeys(name for place, _, _ in parts for name in factors[place].variables))


def nonlinearity_test(estimate: Estimate, term: Any) -> Any:
    """That the curve is a line. A spline of log(x) is compared with a line in log(x)."""
    argument, column, by_factor = curve_of(estimate, term)
    places = [place for own in by_factor.values() for place in own]
    if any(estimate.unknowns[place].day is not None for place in places):
        raise ModelError(f"{column!r} has a curve for each day. List the parameters to test, without nonlinear=True.")
    departures = _departures(estimate.structure.terms[argument], by_factor)
    if departures is None:
        raise ModelError(
            f"{term!r} has no test of non-linearity: that needs a curve which holds the straight line as a special "
            f"case, such as rcs({column}, 4), or {column} + I({column}**2)."
        )
    tables.testable(estimate, [estimate.names[place] for place in places])
    tested = [estimate.names[place] for place in places[: len(departures)]]
    return tables.wald_test(_in_terms_of(estimate, places, departures), tested)


def _departures(terms: Terms, by_factor: dict[Node, list[int]]) -> np.ndarray | None:
    """The combinations of the coefficients, as rows, that are all 0 exactly when the curve is straight."""
    nodes, count = [bare(factor) for factor in by_factor], sum(map(len, by_factor.values()))
    if count < 2:
        return None
    if len(nodes) == 1 and nodes[0].operation in transforms.BASES:
        learnt = terms.learnt[nodes[0].text]
        x = np.concatenate(list(_spans(learnt)))
        full, reduced = transforms.expand(nodes[0], x, learnt)
        coding = reduced if reduced and len(reduced.suffixes) == count else full
        basis = np.column_stack([coding.column(k) for k in range(count)])
        scales = basis.std(0)
        line = np.linalg.qr(np.column_stack([np.ones(len(x)), x - x.mean()])).Q
        curved = basis / scales - line @ (line.T @ (basis / scales))
        _, sizes, directions = np.linalg.svd(curved, full_matrices=False)
        kept = directions[sizes > _STRAIGHT * np.sqrt(len(x))] * scales
        return kept if len(kept) < count else None
    straight = [_is_line(node) and "levels" not in terms.learnt.get(node.text, {}) for node in nodes]
    if sum(straight) != 1:
        return None
    return np.eye(count)[~np.repeat(straight, [len(own) for own in by_factor.values()])]


def _spans(learnt: Mapping[str, Any]) -> Iterator[np.ndarray]:
    """Points at which a basis shows all its shape."""
    edges = learnt.get("knots") or [-1.0, 1.0]
    if "centers" in learnt:  # of an orthogonal polynomial
        edges = learnt["centers"][0] + 2 * np.sqrt(learnt["norms"][1] / learnt["norms"][0]) * np.array([-1, 0, 1])
    for low, high in zip(edges[:-1], edges[1:], strict=True):
        yield np.linspace(low, high, _POINTS)


def _is_line(node: Node) -> bool:
    varying = [argument for argument in node.arguments if argument.variables]
    if node.operation == "divide" and node.arguments[1].variables:
        return False
    return node.operation == "variable" or (node.operation in _LINEAR and len(varying) == 1 and _is_line(varying[0]))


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
