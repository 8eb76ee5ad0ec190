"""Transforms that depend on the study's data: centring, polynomials and splines.

`learn` gives what they take from the data, as plain numbers, and `expand` gives the columns. A row that has a count
stands for that many rows.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from jaxfecund.errors import DataError
from jaxfecund.formulas.categories import Coding, Codings
from jaxfecund.formulas.expressions import Node
from jaxfecund.formulas.functions import SCALINGS, inner_knots, is_number, is_numbers, is_rising
from jaxfecund.quantiles import counted_quantiles

_TIED = 1e-12  # relative; values that are closer differ only by rounding, as 0.1 + 0.2 and 0.3 do
_POINTS = 12  # the points between each two knots at which a basis is compared with a line
_STRAIGHT = 1e-8  # a basis's relative departure from a line that is only rounding error
_LINEAR = ("I", *SCALINGS, "add", "subtract", "multiply", "divide", "negative")


def learn(node: Node, x: np.ndarray, counts: np.ndarray | None) -> dict[str, Any]:
    if not len(x):
        raise DataError(f"{node.name} has no rows to be learnt from.")
    if node.operation in SCALINGS:
        return _moments(node, x, counts)
    if node.operation == "poly":
        return {} if node.options["raw"] else _recurrence(node, x, counts)
    knots = _harrell_knots(node, x, counts) if node.operation == "rcs" else _bounded_knots(node, x, counts)
    if not is_rising(knots):
        raise DataError(
            f"The knots of {node.name} would be {', '.join(f'{knot:g}' for knot in knots[:20])}, which do not rise. "
            "The column must vary, and any knots that are listed must lie inside its range and the bounds."
        )
    if node.operation != "rcs" and not _is_evenly_spaced(x):
        if node.options["lower_bound"] is None:
            knots[0] = _rounded_outward(knots[0], x, counts)
        if node.options["upper_bound"] is None:
            knots[-1] = _rounded_outward(knots[-1], x, counts)
    if node.options.get("constraints"):
        return {"knots": knots, "means": np.average(_cubic(node, x, knots, None), 1, counts).tolist()}
    return {"knots": knots}


def needs_data(node: Node) -> tuple[str, str] | None:
    """What a transform takes from the data, if anything, and how a formula could state it instead."""
    operation, options = node.operation, node.options
    x = node.arguments[0].text if node.arguments else node.text
    if operation in SCALINGS and any(setting is True for setting in _center_and_scale(node)):
        return "its centre or scale", f"Write the study's own figures out, as in I({x} - 30) or I(({x} - 30) / 5)."
    if operation == "poly" and not options["raw"]:
        return "its orthogonal basis", f"Give the coefficients of {x} + I({x}**2) and so on."
    if operation == "rcs" and not isinstance(options["knots"], list):
        return "its knots", f"List the study's own, as in rcs({x}, [25, 30, 35])."
    if operation in ("bs", "cr", "cc"):
        unlisted = options["knots"] is None and options["df"] is not None
        if unlisted or None in (options["lower_bound"], options["upper_bound"]) or options.get("constraints"):
            remedy = "Give the study's own knots=, lower_bound= and upper_bound=, and no constraints=."
            return "its knots, bounds or centring", remedy
    return None


def is_sound(node: Node, learnt: Mapping[str, Any]) -> bool:
    """Whether `learnt` is a possible result of `learn` for this node. It may come from a damaged file."""
    options = node.options
    if node.operation in SCALINGS:
        return learnt.keys() == {"center", "scale"} and all(map(is_number, learnt.values())) and learnt["scale"] > 0
    if node.operation == "poly":
        sizes = {} if options["raw"] else {"centers": options["degree"], "norms": options["degree"] + 1}
    elif node.operation == "rcs":
        sizes = {"knots": options["knots"] if isinstance(options["knots"], int) else len(options["knots"])}
    else:
        sizes = {"knots": inner_knots(node.operation, options) + 2}
        if options.get("constraints"):
            sizes["means"] = _cubic_size(node, sizes["knots"])
    if not all(map(is_numbers, learnt.values())) or sizes != {key: len(value) for key, value in learnt.items()}:
        return False
    knots = [float(knot) for knot in learnt.get("knots", [])]
    listed = knots if node.operation == "rcs" else knots[1:-1]
    if isinstance(options.get("knots"), list) and [float(knot) for knot in options["knots"]] != listed:
        return False
    return is_rising(knots) and min(learnt.get("norms", [1])) > 0


def _center_and_scale(node: Node) -> tuple[Any, Any]:
    """The centre and the scale. Each is a number, True to take it from the data, or False to leave it out."""
    return node.options.get("center", True), node.options.get("scale", node.options.get("rescale", False))


def _moments(node: Node, x: np.ndarray, counts: np.ndarray | None) -> dict[str, float]:
    center, scale = _center_and_scale(node)
    if scale is True and center is True and x.min() == x.max():
        raise DataError(f"{node.name} cannot be scaled: it is {x[0]:g} in every row. Take it out of the formula.")
    if center is True:
        center = np.average(x, weights=counts)
    if scale is True:
        total = len(x) if counts is None else counts.sum()
        scale = np.sqrt(np.average((x - center) ** 2, weights=counts) * total / (total - node.options["ddof"]))
    return {"center": float(center), "scale": 1.0 if scale is False else float(scale)}


def _recurrence(node: Node, x: np.ndarray, counts: np.ndarray | None) -> dict[str, list[float]]:
    """The three-term recurrence of monic orthogonal polynomials, whose coefficients R keeps as alpha and norm2."""
    degree = node.options["degree"]
    if len(np.unique(x[:1000])) <= degree and (distinct := len(np.unique(x))) <= degree:
        raise DataError(f"{node.name} needs more than {degree} distinct values and has {distinct}. Lower the degree.")
    weights = np.ones(len(x)) if counts is None else counts
    centers, norms = [], [weights.sum()]
    before, current = np.zeros(len(x)), np.ones(len(x))
    for k in range(degree):
        centers.append((weights * x * current**2).sum() / norms[k])
        before, current = current, (x - centers[k]) * current - norms[k] / norms[k - 1] * before
        norms.append((weights * current**2).sum())
    return {"centers": np.array(centers).tolist(), "norms": np.array(norms).tolist()}


def _harrell_knots(node: Node, x: np.ndarray, counts: np.ndarray | None) -> list[float]:
    """The knots of `rcs`: those that are listed, or else Harrell's default quantiles."""
    knots = node.options["knots"]
    if isinstance(knots, list):
        return [float(knot) for knot in knots]
    outer = 0.1 if knots == 3 else 0.05 if knots < 7 else 0.025
    quantiles = counted_quantiles(x, counts, np.linspace(outer, 1 - outer, knots))
    return quantiles if _are_apart(quantiles, x) else _knots_among_ties(node, x, counts, knots)


def _bounded_knots(node: Node, x: np.ndarray, counts: np.ndarray | None) -> list[float]:
    """The knots of `bs`, `cr` or `cc`, with the lower bound first and the upper bound last."""
    options = node.options
    lower = x.min() if options["lower_bound"] is None else options["lower_bound"]
    upper = x.max() if options["upper_bound"] is None else options["upper_bound"]
    inner = options["knots"]
    if inner is None:
        inside = ((lower <= x) & (x <= upper)) | (options.get("extrapolation") == "extend")
        if not inside.any():
            raise DataError(f"No value lies within the bounds of {node.name}.")
        shares = np.linspace(0, 1, inner_knots(node.operation, options) + 2)[1:-1]
        if node.operation == "bs":
            inner = counted_quantiles(x[inside], None if counts is None else counts[inside], shares)
        else:
            inner = counted_quantiles(np.unique(x[inside]), None, shares)
        if inner and not _are_apart([lower, *inner, upper], x):
            margin = _TIED * np.abs(x).max()
            inside = (lower + margin < x) & (x < upper - margin)
            inner = _knots_among_ties(node, x[inside], None if counts is None else counts[inside], len(inner))
    return [float(knot) for knot in (lower, *inner, upper)]


def _are_apart(knots: Sequence[float], x: np.ndarray) -> bool:
    return bool((np.diff(knots) > _TIED * np.abs(x).max()).all())


def _knots_among_ties(node: Node, x: np.ndarray, counts: np.ndarray | None, number: int) -> list[float]:
    """Knots for a covariate whose usual quantiles coincide, as when most women drink nothing.

    A value that several evenly spaced quantiles fall on gets one knot, and the remaining knots are spread over the
    other values in the same way. Each knot is a different value of the data, so the spline can always be estimated.
    """
    order = np.argsort(x)
    x, weights = x[order], np.ones(len(x)) if counts is None else counts[order]
    firsts = np.flatnonzero(np.diff(x, prepend=-np.inf) > _TIED * np.abs(x).max(initial=0))
    if len(firsts) < number:
        raise DataError(
            f"{node.name} has too few distinct values for its knots. Ask for fewer knots, or enter the column as a "
            f"category: C({node.arguments[0].text})."
        )
    values, weights = x[firsts], np.add.reduceat(weights, firsts)
    knots: list[float] = []
    while left := number - len(knots):
        shares = (np.arange(left) + 0.5) / left
        places, times = np.unique(np.searchsorted(np.cumsum(weights), shares * weights.sum()), return_counts=True)
        taken = places[times == times.max()]
        knots += values[taken].tolist()
        values, weights = np.delete(values, taken), np.delete(weights, taken)
    return sorted(knots)


def _is_evenly_spaced(x: np.ndarray) -> bool:
    """Whether the distinct values are evenly spaced, as cycles and whole years are, and so are rounded already."""
    steps = np.diff(np.unique(x))
    return bool(np.allclose(steps, steps[:1], rtol=1e-3, atol=0))


def _rounded_outward(extreme: float, x: np.ndarray, counts: np.ndarray | None) -> float:
    """A bound just beyond the smallest or largest value. That value is one woman's, and must not be saved or printed.

    The bound is a whole number of steps from the mean, and a step is half the mean absolute deviation. Unlike a round
    number, it moves with the covariate's origin and unit, so that no estimate depends on them.
    """
    mean = np.average(x, weights=counts)
    step = np.average(np.abs(x - mean), weights=counts) / 2
    # The small addition keeps round-off from deciding the step of a value that lies exactly on one.
    steps = np.floor(abs(extreme - mean) / step + 1e-6) + 1
    return float(mean + np.copysign(steps * step, extreme - mean))


def expand(node: Node, x: np.ndarray, learnt: Mapping[str, Any]) -> Codings:
    """The columns of a polynomial or a spline at x. They are computed only when one of them is first needed."""
    options, knots = node.options, np.array(learnt.get("knots", ()), float)
    build: Callable[[], Any]
    spans_intercept = False
    if node.operation == "poly" and options["raw"]:
        numbers, build = range(options["degree"]), lambda: [x**k for k in range(1, options["degree"] + 1)]
    elif node.operation == "poly":
        numbers, build = range(1, options["degree"] + 1), lambda: _orthonormal(x, **learnt)
    elif node.operation == "rcs":
        numbers, build = range(1, len(knots)), lambda: _restricted_cubic(x, knots)
    elif node.operation == "bs":
        spans_intercept = options["include_intercept"]
        numbers = range(0 if spans_intercept else 1, len(knots) + options["degree"] - 1)
        build = partial(_b_spline, node, x, knots)
    else:
        spans_intercept = "means" not in learnt
        size = _cubic_size(node, len(knots))
        numbers = range(1, size + 1 if spans_intercept else size)
        build = partial(_cubic, node, x, knots, learnt.get("means"))
    columns: Callable[[], Any] = cache(build)
    suffixes = tuple(f"[{number}]" for number in numbers)
    reduced = Coding(suffixes[1:], lambda i: columns()[i + 1]) if spans_intercept else None
    return Codings(Coding(suffixes, lambda i: columns()[i]), reduced)


def _orthonormal(x: np.ndarray, centers: Sequence[float], norms: Sequence[float]) -> list[np.ndarray]:
    columns = []
    before, current = np.zeros_like(x), np.ones_like(x)
    for k, center in enumerate(centers):
        before, current = current, (x - center) * current - norms[k] / norms[k - 1] * before
        columns.append(current / norms[k + 1] ** 0.5)
    return columns


def _restricted_cubic(x: np.ndarray, knots: np.ndarray) -> list[np.ndarray]:
    """Harrell's basis: x, and then truncated cubes that are linear beyond the outer knots, over their squared range."""

    def cube(knot: float) -> np.ndarray:
        excess = np.maximum(x - knot, 0)
        return excess * excess * excess

    penultimate, last = knots[-2:]
    tail, end = cube(penultimate) / (last - penultimate), cube(last) / (last - penultimate)
    scale = (last - knots[0]) ** 2
    return [x, *((cube(knot) - tail * (last - knot) + end * (penultimate - knot)) / scale for knot in knots[:-2])]


def _b_spline(node: Node, x: np.ndarray, knots: np.ndarray) -> list[np.ndarray]:
    from formulaic.transforms import basis_spline

    options = {name: node.options[name] for name in ("degree", "include_intercept", "extrapolation")}
    basis = basis_spline(x, knots=knots[1:-1], lower_bound=knots[0], upper_bound=knots[-1], **options)
    return list(basis.values())


def _cubic_size(node: Node, knots: int) -> int:
    """The number of basis functions of `cr` or `cc`. A cyclic spline has the same value at its first and last knots."""
    return knots - 1 if node.operation == "cc" else knots


def _cubic(node: Node, x: np.ndarray, knots: Any, means: Sequence[float] | None) -> np.ndarray:
    """The natural or cyclic splines that are 1 at one knot and 0 at the others. formulaic's fail with three knots."""
    from scipy.interpolate import CubicSpline

    size = _cubic_size(node, len(knots))
    heights = np.eye(size)[np.arange(len(knots)) % size]
    if means is not None:  # keep the combinations whose mean in the study is 0
        heights = heights @ np.linalg.qr(np.array([means], float).T, mode="complete").Q[:, 1:]
    try:
        spline = CubicSpline(knots, heights.T, axis=1, bc_type="periodic" if node.operation == "cc" else "natural")
    except ValueError:
        raise DataError(f"The knots of {node.name} are too large or too close together. Rescale the column.") from None
    if node.operation == "cc":
        return spline(x)
    inside = np.clip(x, knots[0], knots[-1])
    return spline(inside) + spline(inside, 1) * (x - inside)


def curved_combinations(node: Node, learnt: Mapping[str, Any], count: int) -> np.ndarray | None:
    """As rows, the combinations of a basis's `count` coefficients that are all 0 exactly when its curve is straight.

    It is None if the basis cannot give a straight line.
    """
    edges = learnt.get("knots") or [-1.0, 1.0]
    if "centers" in learnt:  # of an orthogonal polynomial
        edges = learnt["centers"][0] + 2 * np.sqrt(learnt["norms"][1] / learnt["norms"][0]) * np.array([-1, 0, 1])
    x = np.concatenate([np.linspace(low, high, _POINTS) for low, high in pairwise(edges)])
    full, reduced = expand(node, x, learnt)
    coding = reduced if reduced and len(reduced.suffixes) == count else full
    return curved_on_grid(x, np.column_stack([coding.column(k) for k in range(count)]))


def curved_on_grid(x: np.ndarray, basis: np.ndarray) -> np.ndarray | None:
    """`curved_combinations`, from the values of the basis at the points `x`."""
    scales = basis.std(0)
    line = np.linalg.qr(np.column_stack([np.ones(len(x)), x - x.mean()])).Q
    curved = basis / scales - line @ (line.T @ (basis / scales))
    _, sizes, directions = np.linalg.svd(curved, full_matrices=False)
    kept = directions[sizes > _STRAIGHT * np.sqrt(len(x))] * scales
    return kept if len(kept) < basis.shape[1] else None


def is_line(node: Node) -> bool:
    """Whether an expression is a column, at most shifted and rescaled."""
    varying = [argument for argument in node.arguments if argument.variables]
    if node.operation == "divide" and node.arguments[1].variables:
        return False
    return node.operation == "variable" or (node.operation in _LINEAR and len(varying) == 1 and is_line(varying[0]))
