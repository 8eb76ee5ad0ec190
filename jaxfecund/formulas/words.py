"""A factor in words, such as "Age (per 5 units)" for I(age / 5)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from jaxfecund.errors import in_sentence, in_series
from jaxfecund.formulas.expressions import Node

_SIGNS = {"equal": "=", "not_equal": "≠", "less": "<", "less_equal": "≤", "greater": ">", "greater_equal": "≥"}
_ARITHMETIC = {"add": "+", "subtract": "−", "multiply": "×", "divide": "/"}
_JOINS = {"logical_and": " and ", "logical_or": " or "}
_SHIFTS = ("add", "subtract", "center")
_POWERS = {2: "squared", 3: "cubed"}
_FUNCTIONS = {
    "log": "logarithm",
    "log2": "per doubling",
    "log10": "per tenfold increase",
    "log1p": "logarithm after adding 1",
    "sqrt": "square root",
    "square": "squared",
}
_CURVES = {
    "rcs": "restricted cubic spline",
    "bs": "B-spline",
    "cr": "natural cubic spline",
    "cc": "cyclic cubic spline",
    "poly": "polynomial",
}


class Labelling(Protocol):
    """The user's names for a column, for a level of one, and for anything else that they labelled."""

    def column(self, name: Any) -> str: ...
    def level(self, name: Any, value: Any) -> str: ...
    def own(self, *keys: Any) -> str | None: ...


class Phrase(NamedTuple):
    """A factor in words: a subject such as "Age", and a form such as "per 5 units"."""

    subject: str
    form: str = ""

    def __str__(self) -> str:
        if self.form and self.subject.endswith(")") and " (" in self.subject:  # as when a label ends with its unit
            return f"{self.subject[:-1]}; {self.form})"
        return f"{self.subject} ({self.form})" if self.form else self.subject

    def then(self, form: str) -> Phrase:
        """The phrase with this added to its form."""
        return Phrase(self.subject, f"{self.form}, {form}" if self.form else form)


def phrase(node: Node, labels: Labelling) -> Phrase:
    """The words for a factor's coefficient. A shift of the origin is not mentioned, since it changes no ratio."""
    operation, arguments = node.operation, node.arguments
    if operation == "variable":
        return Phrase(labels.column(node.name))
    if own := labels.own(node.name):
        return Phrase(own)
    if operation == "supplied":
        return phrase(arguments[0], labels) if node.options["kind"] else Phrase(node.name)
    constant = _constant(arguments[-1]) if len(arguments) == 2 else None
    if operation in ("C", "cut", "digitize") and arguments[0].bare.operation in (*_SHIFTS, "divide"):
        # Its levels are not the column's own values, so the expression is shown.
        return Phrase(_expression(arguments[0], labels))
    if operation in ("I", "C", "cut", "digitize", "center", *_CURVES):
        return phrase(arguments[0], labels)
    if operation in ("add", "subtract") and constant is not None:
        return phrase(arguments[0], labels)
    if operation in ("scale", "standardize"):
        scale = node.options.get("scale", node.options.get("rescale"))
        if scale is False:
            return phrase(arguments[0], labels)
        if scale is not True:
            return _per(f"{scale:g} units", arguments[0], labels)
        # As in R, the spread is taken about the centre, so it is the SD only if that is the mean.
        return _per("SD" if node.options["center"] is True else "root mean square", arguments[0], labels)
    if operation == "divide" and constant is not None:
        return _per(f"{constant:g} units", arguments[0], labels)
    if operation == "power" and constant in _POWERS:
        return Phrase(_expression(arguments[0], labels), _POWERS[int(constant or 0)])
    if operation in _FUNCTIONS:
        return Phrase(_expression(arguments[0], labels), _FUNCTIONS[operation])
    return Phrase(_expression(node, labels))


def _per(unit: str, node: Node, labels: Labelling) -> Phrase:
    """The phrase with "per `unit`" added.

    If it already says "per", as log2 does, the expression is spelt out instead.
    """
    inner = phrase(node, labels)
    return (Phrase(_expression(node, labels)) if "per " in inner.form else inner).then(f"per {unit}")


def _constant(node: Node) -> float | None:
    value = node.options.get("value") if node.operation == "constant" else None
    return value if isinstance(value, int | float) else None


def _expression(node: Node, labels: Labelling) -> str:
    """The whole expression, with its columns' labels. A function that has no words is shown as it was typed."""
    operation, arguments = node.operation, node.arguments
    if operation == "variable":
        return labels.column(node.name)
    if operation == "constant":
        return str(node.options["value"])
    parts = [_expression(argument, labels) for argument in arguments]
    parts[1:] = [
        part if it.operation == "constant" else in_sentence(part)
        for part, it in zip(parts[1:], arguments[1:], strict=True)
    ]
    if operation == "I":
        return parts[0]
    if operation == "center":
        return f"{parts[0]}, centred"
    if operation == "isin":
        return f"{parts[0]}: {' or '.join(labels.level(arguments[0].name, it) for it in node.options['values'])}"
    if operation in ("equal", "not_equal") and arguments[1].operation == "constant":
        parts[1] = labels.level(arguments[0].name, arguments[1].options["value"])
    if operation in _SIGNS:
        return f" {_SIGNS[operation]} ".join(parts)
    if operation == "logical_not":
        return f"Not ({in_sentence(parts[0])})"
    if operation in _ARITHMETIC or operation in _JOINS:
        nested = [it.operation in _ARITHMETIC or it.operation in _JOINS for it in arguments]
        parts = [f"({part})" if inner else part for part, inner in zip(parts, nested, strict=True)]
        return (_JOINS.get(operation) or f" {_ARITHMETIC[operation]} ").join(parts)
    if operation in ("minimum", "maximum") and _constant(arguments[1]) is not None:
        return f"{parts[0]}, taken as at {'most' if operation == 'minimum' else 'least'} {parts[1]}"
    return node.text


def described(node: Node, labels: Labelling, knots: Sequence[float]) -> Phrase:
    """The phrase with the factor's shape added, as a methods paragraph gives it."""
    words, operation = phrase(node, labels), node.bare.operation
    if operation == "supplied" and node.options["kind"] in ("spline", "polynomial"):
        at = f" with interior knots at {in_series([f'{knot:.4g}' for knot in knots])}" if knots else ""
        return words.then(f"the {node.options['kind']} {node.name}{at}")
    if operation == "poly":
        return words.then(f"polynomial of degree {node.bare.options['degree']}")
    if operation in _CURVES:
        at = f" with knots at {in_series([f'{knot:.4g}' for knot in knots])}" if knots else ""
        return words.then(_CURVES[operation] + at)
    return words.then("in groups") if node.source.operation == "cut" else words
