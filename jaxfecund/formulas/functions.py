"""The functions that a formula may call, and the checks of their constant arguments, which need no data."""

import ast
import math
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxfecund.errors import ModelError, suggestion

MAX_CHARACTERS = 10_000
MAX_COLUMNS = 500
MAX_DEGREE = 20
MAX_DEPTH = 100

_UNARY = "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square abs absolute sign floor ceil trunc rint sin cos tan"
_UNARY += " arcsin arccos arctan sinh cosh tanh arcsinh negative positive"
_BINARY = "add subtract multiply divide floor_divide mod power minimum maximum"

# Functions of numbers, row by row, and how many arguments each takes.
ARITHMETIC: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY.split()},
    **{name: (getattr(np, name), 2) for name in _BINARY.split()},
    "exp10": (lambda x: np.power(10.0, x), 1),
    "where": (lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no)), 3),
}
COMPARISONS = {
    name: getattr(np, name) for name in ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal")
}
LOGIC: dict[str, Callable[..., Any]] = {
    "logical_and": lambda *tests: reduce(np.logical_and, tests),
    "logical_or": lambda *tests: reduce(np.logical_or, tests),
    "logical_not": np.logical_not,
}
TESTS = (*COMPARISONS, *LOGIC, "isin")  # the operations whose value is true or false

# Functions of one column and some constants: the constants in order, with their defaults.
_CUBIC = {"df": None, "knots": None, "lower_bound": None, "upper_bound": None, "constraints": None}
OPTIONS: dict[str, dict[str, Any]] = {
    "I": {},
    "C": {"contrasts": None, "levels": None, "reference": None},
    "cut": {"bins": None, "right": True, "labels": None, "include_lowest": False},
    "isin": {"values": None},
    "clip": {"lower": None, "upper": None},
    "round": {"decimals": 0},
    "digitize": {"bins": None, "right": False},
    "center": {},
    "scale": {"center": True, "scale": True, "ddof": 1},
    "standardize": {"center": True, "rescale": True, "ddof": 0},
    "poly": {"degree": 1, "raw": False},
    "rcs": {"knots": None},
    "bs": {
        "df": None,
        "knots": None,
        "degree": 3,
        "include_intercept": False,
        "lower_bound": None,
        "upper_bound": None,
        "extrapolation": "raise",
    },
    "cr": _CUBIC,
    "cc": _CUBIC,
}
CONTRASTS: dict[str, dict[str, Any]] = {
    "treatment": {"base": None},
    "SAS": {"base": None},
    "sum": {},
    "helmert": {"reverse": True, "scale": False},
    "diff": {"backward": True},
    "poly": {"scores": None},
    "custom": {"contrasts": None, "names": None},
}
SCALINGS = ("center", "scale", "standardize")
CURVES = ("poly", "rcs", "bs", "cr", "cc")  # the functions that turn a column into a basis of several
METHODS = ("isin", "clip", "round", "abs", "astype")

_ALIASES = {"cs": "cr", "pd.cut": "cut", "ifelse": "where", "pmin": "minimum", "pmax": "maximum", "ceiling": "ceil"}
_ROW_WISE = {*ARITHMETIC, *TESTS, "clip", "round", "digitize"}
_NOT_ROW_WISE = (
    "depends on the other rows, so it would mean something else in new data. Use center(x) or scale(x), which "
    "remember the study's mean and SD; or write the number itself; or make the column beforehand."
)
_SUMMARIES = "mean average median std sd var sum quantile percentile nanmean nanmedian nanstd rank cumsum qcut len"
_REMEDIES = {
    **dict.fromkeys(_SUMMARIES.split(), _NOT_ROW_WISE),
    **dict.fromkeys(["min", "max"], f"{_NOT_ROW_WISE} To cap a value, use np.minimum(x, 3) or np.maximum(x, 0)."),
    **dict.fromkeys(["lag", "shift", "diff"], "would run from one couple into the next. Make the column beforehand."),
    **dict.fromkeys(["factor", "ordered", "Categorical"], "is written C(x) here, or C(x, reference='never')."),
    **dict.fromkeys(["ns", "s", "pspline"], "is not known. For a natural cubic spline use rcs(x, 4)."),
    "relevel": "is written C(x, reference='never') here.",
    "pol": "is written poly(x, 2, raw=True) here.",
    "offset": "is not supported. Enter the column as a term and hold its coefficient at 1: fit(..., fixed={'x': 1}).",
    "strata": "is not supported. Enter the column as a category, C(x), or fit each stratum by itself.",
    "cluster": "is not a term. Give the study cluster='column'.",
    "frailty": "is not a term. Use a frailty model: GammaFrailty, NormalFrailty or BetaGeometric.",
    "Surv": "is not needed. Give only the right-hand side: the study holds the outcome.",
    "hashed": "would merge levels at random. Use C(x).",
}
_NAMED = {"np.pi": math.pi, "np.e": math.e, "np.inf": math.inf, "Inf": math.inf, "inf": math.inf}
_PATSY = {"Treatment": "treatment", "Sum": "sum", "Helmert": "helmert", "Diff": "diff", "Poly": "poly"}
_SYNONYMS = {"reference": "base", "ref": "reference", "breaks": "bins", "a_min": "lower", "a_max": "upper"}


class Contrast(NamedTuple):
    """How a category is coded: one of formulaic's `contr.*`, with its arguments."""

    kind: str
    options: Mapping[str, Any]


def too_many_columns(term: str, count: int) -> ModelError:
    return ModelError(
        f"With {term!r} the formula has {count:,} columns or more; the limit is {MAX_COLUMNS}. "
        "Is an identifier or a measurement being used as a category? If not, merge levels or drop interactions."
    )


def resolve(name: str) -> str:
    """The operation that a function's name stands for."""
    prefix, _, last = name.rpartition(".")
    if prefix in ("np", "numpy") and last in _ROW_WISE:
        return last
    if name in _ROW_WISE or name in OPTIONS or name in _ALIASES:
        return _ALIASES.get(name, name)
    if last in _REMEDIES:
        raise ModelError(f"{name}() {_REMEDIES[last]}")
    known = [*OPTIONS, *ARITHMETIC]
    raise ModelError(f"{name}() is not a function that a formula knows. {suggestion(last, known)}")


def constant(source: ast.expr) -> Any:
    """The value of a constant argument: a number, a text, None, or a list of those."""
    match source:
        case ast.Constant(value=int() as value) if abs(value) > 10**300:
            raise ModelError("A number in it is too large.")
        case ast.Constant(value=None | int() | float() | str() as value):
            return value
        case ast.Name(id=name) if name in _NAMED:
            return _NAMED[name]
        case ast.UnaryOp(ast.USub(), operand) if type(number := constant(operand)) in (int, float):
            return -number
        case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name(id="c"), items, []):
            return [constant(item) for item in items]
    raise ModelError(f"{ast.unparse(source)[:100]} is not allowed there. Write out a number, quoted text or a list.")


def contrast(source: ast.expr) -> Contrast:
    """Read the contrast in C(x, ...): a `contr.*`, patsy's name for one, a matrix, or a dictionary of columns."""
    if isinstance(source, ast.List | ast.Dict):
        source = ast.Call(ast.Name("contr.custom"), [source], [])
    call = source if isinstance(source, ast.Call) else ast.Call(source, [], [])
    name = ast.unparse(call.func)
    kind = _PATSY.get(name, name.removeprefix("contr.") if name.startswith("contr.") else "")
    if kind not in CONTRASTS:
        known = ", ".join(f"contr.{kind}" for kind in CONTRASTS)
        raise ModelError(
            f"{name[:100]} is not a contrast: {known}. To choose the reference, write C(x, reference=...)."
        )
    given, keywords = call.args, call.keywords
    if kind == "custom" and len(given) == 1 and isinstance(table := given[0], ast.Dict):
        columns = [constant(column) for column in table.values]
        if not _is_matrix(columns) or None in table.keys:
            raise ModelError("Each contrast is a list of numbers, one for each level.")
        rows: list[ast.expr] = [ast.List([ast.Constant(x) for x in row]) for row in zip(*columns, strict=True)]
        given = [ast.List(rows), ast.List([key for key in table.keys if key])]
    return Contrast(kind, bind(f"contr.{kind}", CONTRASTS[kind], given, keywords))


def bind(
    function: str,
    defaults: Mapping[str, Any],
    given: list[ast.expr],
    keywords: list[ast.keyword],
    readers: Mapping[str, Callable[[ast.expr], Any]] | None = None,
) -> dict[str, Any]:
    """A call's constant arguments by name, checked, and with the defaults filled in."""
    if len(given) > len(defaults):
        raise ModelError(f"{function}() is given too many arguments.")
    sources = dict(zip(defaults, given, strict=False))
    for keyword in keywords:
        name = keyword.arg or "**"
        name = name if name in defaults else _SYNONYMS.get(name, name)
        if name not in defaults:
            hint = suggestion(keyword.arg, defaults) if defaults else ""
            raise ModelError(f"{function}() has no argument {keyword.arg!r}. {hint}".strip())
        if name in sources:
            raise ModelError(f"{function}() is given {name!r} twice.")
        sources[name] = keyword.value
    options = dict(defaults)
    for name, source in sources.items():
        options[name] = value = (readers or {}).get(name, constant)(source)
        test, wanted = _RULES.get(f"{function} {name}") or _RULES[name]
        if not (value is None and defaults[name] is None) and not test(value):
            raise ModelError(f"In {function}(), {name} must be {wanted}.")
    if problem := _conflict(function, options):
        raise ModelError(f"{function}() {problem}.")
    return options


def is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e308


def is_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(map(is_number, value))


def is_rising(value: Any) -> bool:
    numbers = isinstance(value, list) and all(type(item) in (int, float) for item in value)
    return numbers and all(a < b for a, b in pairwise(value))


def is_level(value: Any) -> bool:
    return isinstance(value, str | bool) or is_number(value)


def is_levels(value: Any) -> bool:
    return isinstance(value, list) and all(map(is_level, value)) and 0 < len(set(value)) == len(value)


def _is_matrix(value: Any) -> bool:
    rows = isinstance(value, list) and all(row and is_numbers(row) for row in value)
    return rows and len({len(row) for row in value}) == 1


_Rule = tuple[Callable[[Any], bool], str]


def _whole_number(lowest: int, highest: int) -> _Rule:
    return lambda x: type(x) is int and lowest <= x <= highest, f"a whole number from {lowest} to {highest}"


_FLAGS = ["right", "include_lowest", "raw", "include_intercept", "reverse", "backward"]
_FLAG: _Rule = (lambda x: isinstance(x, bool), "True or False")
_SPREAD: _Rule = (lambda x: isinstance(x, bool) or is_number(x) and x > 0, "True, False or a positive number")
# For each argument, its test and what an error says it must be. A key such as "bs degree" is for that function alone.
_RULES: dict[str, _Rule] = {
    **dict.fromkeys([*_FLAGS, "contr.helmert scale"], _FLAG),
    **dict.fromkeys(["lower", "upper", "lower_bound", "upper_bound"], (is_number, "a number")),
    **dict.fromkeys(["reference", "base"], (is_level, "one level, such as 0 or 'never'")),
    **dict.fromkeys(["levels", "labels", "values", "names"], (is_levels, "a list without repeats")),
    **dict.fromkeys(["scale", "rescale"], _SPREAD),
    "center": (lambda x: isinstance(x, bool) or is_number(x), "True, False or a number"),
    "contrasts": (lambda x: True, ""),
    "contr.custom contrasts": (_is_matrix, "a list of rows of numbers, one row for each level"),
    "scores": (lambda x: is_numbers(x) and is_levels(x), "a list of different numbers"),
    "bins": (
        lambda x: is_rising(x) and len(x) > 0,
        "a rising list of edges, such as [18, 25, 30, 45]. A number of bins would give other edges in new data",
    ),
    "knots": (lambda x: is_numbers(x) and is_rising(x), "a rising list of numbers"),
    "rcs knots": (
        lambda x: _whole_number(3, MAX_DEGREE)[0](x) or is_numbers(x) and is_rising(x) and len(x) >= 3,
        f"a count from 3 to {MAX_DEGREE}, or a rising list of 3 or more numbers",
    ),
    "decimals": _whole_number(-15, 15),
    "ddof": _whole_number(0, 1),
    "degree": _whole_number(1, MAX_DEGREE),
    "bs degree": _whole_number(0, MAX_DEGREE),
    "df": _whole_number(1, MAX_COLUMNS),
    "constraints": (lambda x: x == "center", "'center'"),
    "extrapolation": (lambda x: x in ("raise", "clip", "zero", "extend"), "'raise', 'clip', 'zero' or 'extend'"),
}
# The argument that a function cannot do without, and an example for the error.
_NEEDED = {
    "rcs": ("knots", "rcs(age, 4) or rcs(age, [25, 30, 35])"),
    "cut": ("bins", "cut(age, [18, 25, 30, 45])"),
    "digitize": ("bins", "np.digitize(age, [25, 30])"),
    "isin": ("values", "isin(parity, [1, 2])"),
    "contr.custom": ("contrasts", "contr.custom([[0], [1], [3]])"),
}


def inner_knots(function: str, options: Mapping[str, Any]) -> int:
    """How many knots `bs`, `cr` or `cc` has between its bounds."""
    if options["knots"] is not None or options["df"] is None:
        return len(options["knots"] or ())
    if function == "bs":
        count = options["df"] - options["degree"]
        return count - 1 if options["include_intercept"] else count
    # A cyclic spline's bounds are one knot, and a constraint takes one degree of freedom.
    count = options["df"] - 1 if function == "cc" else options["df"] - 2
    return count if options["constraints"] is None else count + 1


def _conflict(function: str, options: Mapping[str, Any]) -> str:
    """What is wrong with these arguments taken together, as the end of a sentence. Empty if nothing is."""
    if function in _NEEDED and options[_NEEDED[function][0]] is None:
        return "needs {}, as in {}".format(*_NEEDED[function])
    if function == "C" and options["reference"] is not None and options["contrasts"] is not None:
        return "takes reference= or a contrast, not both"
    if function == "cut" and len(options["bins"]) < 2:
        return "needs at least two edges"
    if function == "cut" and options["labels"] and len(options["labels"]) != len(options["bins"]) - 1:
        return "needs one label fewer than it has edges"
    if function == "clip" and None not in options.values() and options["lower"] > options["upper"]:
        return "needs the lower limit first"
    if function == "contr.custom" and options["names"] and len(options["names"]) != len(options["contrasts"][0]):
        return "needs a name for each contrast"
    if function in ("bs", "cr", "cc"):
        given = [name for name in ("df", "knots") if options[name] is not None]
        if len(given) == 2 or (not given and function != "bs"):
            return "takes either df= or knots="
        least = 1 if function == "cc" or options.get("degree") == 0 else 0
        if inner_knots(function, options) < least:
            return "needs a larger df, or more knots"
        if function == "cc" and None in (options["lower_bound"], options["upper_bound"]):
            return "needs the ends of its period, as in cc(month, df=4, lower_bound=0, upper_bound=12)"
    return ""
