"""Reading a factor such as `log(age + 1)` into a tree. Whatever is not listed here is refused."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxfecund.errors import ModelError, counted
from jaxfecund.formulas import functions
from jaxfecund.formulas.functions import MAX_DEPTH, bind, constant, contrast

NAME = r"(?:[\w.]|[^\x00-\x7f\s])+"
QUOTED = r"""`[^`]+`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""

# One token: something quoted, a number, a name, an operator that Python would misread, or white space.
_WORD = re.compile(rf"{QUOTED}|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME}|[\^#@\\]|%in%|\s+")
_KEPT = {"and", "or", "not", "in", "if", "else", "True", "False", "None"}
# R's spellings, as Python's. What Python would take for a comment or an operator becomes '?', a syntax error.
_FROM_R = {"^": "**", "%in%": "@", "TRUE": "True", "FALSE": "False", "#": "?", "@": "?", "\\": "?"}
# An escape that Python knows, or else a backslash that stands for itself.
_ESCAPE = re.compile(r"""(\\(?![4-7][0-7]{2})[\n\\'"abfnrtvxNuU0-7])|\\""")
_NUMBERS = {"np.pi", "np.e", "np.inf"}
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "mod",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    **dict.fromkeys([ast.And, ast.BitAnd], "logical_and"),
    **dict.fromkeys([ast.Or, ast.BitOr], "logical_or"),
    **dict.fromkeys([ast.Not, ast.Invert], "logical_not"),
}


@dataclass(frozen=True, eq=False)
class Node:
    """A column, a constant, or an operation on other nodes. Nodes that are spelt alike are equal."""

    operation: str  # "variable", "constant", "supplied", or a name in `functions`
    text: str  # in standard spelling; it is the key of what is learnt from the data
    arguments: tuple[Node, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)  # constant arguments; a constant's own is "value"
    variables: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """Its spelling in a parameter's name, where a bare column has no backticks."""
        if self.operation == "supplied":
            return self.options["name"]
        return self.variables[0] if self.operation == "variable" else self.text

    @property
    def bare(self) -> Node:
        """The node without any I(...) around it."""
        return self.arguments[0].bare if self.operation == "I" else self

    @property
    def source(self) -> Node:
        """The node without any I(...) or C(...) around it. Neither changes which rows have equal values."""
        return self.arguments[0].source if self.operation == "I" or self.is_category_of else self

    @property
    def is_category_of(self) -> bool:
        """Whether its levels are the values of its argument, as in C(x)."""
        return self.operation == "C" or (self.operation == "supplied" and self.options["kind"] == "category")

    @property
    def contrast(self) -> functions.Contrast:
        """How it is coded, if it is a category."""
        options = self.bare.options
        return options.get("contrasts") or functions.Contrast("treatment", {"base": options.get("reference")})

    def walk(self) -> Iterator[Node]:
        """This node and all those inside it."""
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)


def variable(name: str) -> Node:
    return Node("variable", name if name.replace(".", "_").isidentifier() else f"`{name}`", variables=(name,))


def read_expression(code: str) -> Node:
    node = _parsed(code, _read)
    if not node.variables:
        raise ModelError(f"{node.text} uses no column of the data.")
    return node


def read_value(code: str) -> Node:
    """Read a column's new value. It may be a constant, or a "choice": a where() whose branches may be levels."""
    return _parsed(code, _choice)


def _choice(source: ast.expr) -> Node:
    match source:
        case ast.IfExp(test, yes, no) | ast.Call(ast.Name("where" | "np.where" | "ifelse"), [test, yes, no], []):
            parts = _read(test), _choice(yes), _choice(no)
            names = tuple(dict.fromkeys(name for part in parts for name in part.variables))
            return Node("choice", ast.unparse(source), parts, variables=names)
    return _read(source)


def _parsed(code: str, read: Callable[[ast.expr], Node]) -> Node:
    try:
        return read(_syntax_tree(code))
    except (SyntaxError, RecursionError, MemoryError, UnicodeError):
        raise ModelError(
            f"{code[:100]!r} cannot be read. Look for a missing comma, quote or operator. A name with spaces goes in "
            "`backticks`, equality is == and negation is 'not'."
        ) from None


def _syntax_tree(code: str) -> ast.expr:
    """Python's syntax tree of an expression, with the columns' names exactly as they were written.

    Python itself would split, reserve or respell some names. So each is replaced by v0, v1, ... and put back after
    parsing.
    """
    words: list[str] = []

    def hide(match: re.Match[str]) -> str:
        word = match[0]
        if word.isspace():
            return " "
        if word in _KEPT or word in _FROM_R:
            return _FROM_R.get(word, word)
        if re.match(r"""['"]|\.?[0-9]""", word):
            # Python would warn of a number that touches a keyword, and of an unknown escape.
            return " " + _ESCAPE.sub(lambda escape: escape[1] or "\\\\", word) + " "
        dot = "." if word[0] == "." and code[: match.start()].endswith((")", "`")) else ""
        words.append(variable(word[1:-1]).text if word[0] == "`" else word.removeprefix(dot))
        return f"{dot} v{len(words) - 1} "

    try:
        tree = ast.parse(_WORD.sub(hide, code).strip(), mode="eval").body
    except ValueError as error:
        raise SyntaxError from error
    pending: list[tuple[ast.AST, int]] = [(tree, 0)]
    while pending:
        node, depth = pending.pop()
        if depth > MAX_DEPTH:
            raise ModelError(f"An expression is nested more than {MAX_DEPTH} deep. Make the column beforehand.")
        for slot in ("id", "attr", "arg"):
            if hidden := getattr(node, slot, None):
                if not re.fullmatch("v[0-9]+", hidden) or int(hidden[1:]) >= len(words):
                    raise SyntaxError
                setattr(node, slot, words[int(hidden[1:])])
        pending.extend((child, depth + 1) for child in ast.iter_child_nodes(node))
    return _Membership().visit(tree)


class _Membership(ast.NodeTransformer):
    """Turns R's %in%, which was parsed as @, into `in`. As in R, it binds more tightly than * and /."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.MatMult):
            return node
        left, start = node.left, node.col_offset
        if isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div) and left.col_offset == start:
            left.right = ast.Compare(left.right, [ast.In()], [node.right])  # the product had no brackets of its own
            return left
        return ast.Compare(left, [ast.In()], [node.right])


def _node(operation: str, source: ast.expr, arguments: list[Node], options: dict[str, Any] | None = None) -> Node:
    text = ast.unparse(source)
    has_text = any(isinstance(argument.options.get("value"), str) for argument in arguments)
    if has_text and operation not in functions.COMPARISONS:
        raise ModelError(f"In {text}, text can only be compared, with == or 'in'. Name a column without quotes.")
    names = tuple(dict.fromkeys(name for argument in arguments for name in argument.variables))
    if not names and (operation in functions.OPTIONS or has_text):
        raise ModelError(f"{text} uses no column of the data.")
    return Node(operation, text, tuple(arguments), options or {}, names)


def _read(source: ast.expr) -> Node:
    match source:
        case ast.Name(id=name) if name not in _NUMBERS and ".__" not in name:
            return variable(name.strip("`"))
        case ast.Name() | ast.Constant(value=int() | float() | str()):
            return Node("constant", ast.unparse(source), options={"value": constant(source)})
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return _node(_OPERATORS[type(operator)], source, [_read(left), _read(right)])
        case ast.UnaryOp(unary, operand):
            return _node(_OPERATORS[type(unary)], source, [_read(operand)])
        case ast.BoolOp(joiner, tests):
            return _node(_OPERATORS[type(joiner)], source, [_read(test) for test in tests])
        case ast.IfExp(test, yes, no):
            return _node("where", source, [_read(test), _read(yes), _read(no)])
        case ast.Compare():
            return _comparison(source)
        case ast.Call(func=ast.Name() | ast.Attribute()):
            return _call(source)
    raise ModelError(f"{ast.unparse(source)[:100]} is not allowed in a formula. Make the column beforehand.")


def _comparison(source: ast.Compare) -> Node:
    sides = [source.left, *source.comparators]
    if any(isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr) for side in sides):
        raise ModelError("& and | bind more tightly than comparisons. Use brackets: I((age > 35) & (bmi > 30)).")
    tests = []
    for left, operator, right in zip(sides, source.ops, sides[1:], strict=False):
        pair = ast.Compare(left, [operator], [right])
        if isinstance(operator, ast.In | ast.NotIn):
            test = _node("isin", pair, [_read(left)], bind("isin", functions.OPTIONS["isin"], [right], []))
            tests.append(test if isinstance(operator, ast.In) else _node("logical_not", pair, [test]))
        elif len(sides) > 2 and any(isinstance(part, ast.Compare) for part in ast.walk(right)):
            raise ModelError("A chain of comparisons cannot hold another comparison. Join them with 'and'.")
        else:
            tests.append(_node(_OPERATORS[type(operator)], pair, [_read(left), _read(right)]))
    return tests[0] if len(tests) == 1 else _node("logical_and", source, tests)


def _call(source: ast.Call) -> Node:
    given, keywords = list(source.args), source.keywords
    if isinstance(source.func, ast.Attribute):
        name = source.func.attr
        given.insert(0, source.func.value)
        if name not in functions.METHODS:
            functions.resolve(name)
            raise ModelError(f"Write .{name}() as a function: {name}(x).")
    else:
        name = ast.unparse(source.func)
        owner, _, method = name.rpartition(".")
        if method in functions.METHODS and owner not in ("", "np", "numpy"):
            name = method
            given.insert(0, ast.Name(owner))

    if name == "Q" and len(given) == 1 and not keywords and isinstance(column := constant(given[0]), str):
        if not column or "`" in column:
            raise ModelError(f"The column {column!r} cannot be used in a formula. Rename it.")
        return _node("I", source, [variable(column)])
    if name == "astype":
        kind = ast.unparse(given[-1]).strip("'")
        if len(given) != 2 or keywords or kind not in ("int", "float"):
            raise ModelError("astype() takes int or float. For a category write C(x).")
        return _node("trunc" if kind == "int" else "positive", source, [_read(given[0])])

    operation = functions.resolve(name)
    if operation not in functions.OPTIONS:
        if operation in functions.ARITHMETIC:
            count = functions.ARITHMETIC[operation][1]
        else:
            count = 1 if operation == "logical_not" else 2
        if keywords or len(given) != count:
            hint = " For another base use log2() or log10()." if operation == "log" else ""
            raise ModelError(f"{name}() takes {counted(count, 'argument')}, without names.{hint}")
        return _node(operation, source, [_read(argument) for argument in given])
    if not given:
        raise ModelError(f"{name}() needs a column as its first argument.")
    options = bind(operation, functions.OPTIONS[operation], given[1:], keywords, {"contrasts": contrast})
    return _node(operation, source, [_read(given[0])], options)
