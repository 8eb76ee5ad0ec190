"""The tree that a factor of a formula is read into."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Contrast(NamedTuple):
    """How a category is coded: one of formulaic's `contr.*`, with its arguments."""

    kind: str
    options: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Node:
    """A column, a constant, or an operation on other nodes. Nodes that are spelt alike are equal."""

    operation: str  # "variable", "constant", or a name in `functions`
    text: str  # in standard spelling; what was learnt from the data is kept under it
    arguments: tuple[Node, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)  # constants; "value" for a constant itself
    variables: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """As a parameter's name has it: a bare column without its backticks."""
        return self.variables[0] if self.operation == "variable" else self.text

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)


def variable(name: str) -> Node:
    return Node("variable", name if name.replace(".", "_").isidentifier() else f"`{name}`", variables=(name,))
