"""All that a formula may call, and what to say about the things that it may not."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from jaxfecund.errors import ModelError, suggestion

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
METHODS = ("isin", "clip", "round", "abs", "astype")

_ALIASES = {"cs": "cr", "pd.cut": "cut", "ifelse": "where", "pmin": "minimum", "pmax": "maximum", "ceiling": "ceil"}
_ROW_WISE = {*ARITHMETIC, *COMPARISONS, *LOGIC, "isin", "clip", "round", "digitize"}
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
