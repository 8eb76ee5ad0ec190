"""The coordinates in which a search works: the coefficients of centred, orthogonal and scaled columns.

These do not depend on a covariate's origin or unit, and so neither does anything that the search does. The kernels
still read the original columns, and only a small matrix holds the change. The exception is columns so nearly collinear,
as a calendar year and its square are, that the Hessian would lose its precision. Those are replaced.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from jaxfecund.engine.problem import Columns, Level, Lookup, Sample
from jaxfecund.engine.tolerances import COLLINEAR, ILL_CONDITIONED
from jaxfecund.errors import ModelError

_SAMPLED = 4096  # about how many elements are sampled to orthogonalise a design
_TINY = np.finfo(float).tiny
_INVOLVED = 1e-6  # an error names each column that explains at least this share of a collinear one


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A sample with the maps from the search's coordinates x to its parameters."""

    sample: Sample
    to_problem: np.ndarray  # from x to the problem's parameters
    to_sample: np.ndarray  # from x to the parameters of `sample`, in which some columns may have been replaced
    scales: np.ndarray  # by parameter, a change that moves its predictor by about 1; it is 1 for an indicator
    collinear: tuple[tuple[int, ...], ...]  # sets of parameters whose columns are dependent


@dataclass(frozen=True, eq=False)
class _Orthogonalisation:
    """How a block is orthogonalised. Its new columns are (the old ones - the means of their groups) @ mix.

    A group is the set of elements that share an intercept.
    """

    means: np.ndarray  # (groups, columns)
    mix: np.ndarray
    scales: np.ndarray
    unexplained: np.ndarray  # the share of each column's length that the earlier ones leave unexplained
    collinear: list[tuple[int, ...]]


def _as_matrix(level: Level, block: Columns, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """Every `stride`th element of the block as a matrix (columns, values), and the group of each value.

    If some column has a value for each target, every pair of an element and a target is one value.
    """
    columns = [column[::stride] for column in block.columns]
    if any(column.ndim == 2 for column in columns):
        shape = len(columns[0]), len(block.targets)
        table = np.array([np.broadcast_to(c.reshape(len(c), -1), shape).ravel() for c in columns], float)
        if len(block.intercepts) == len(block.targets):
            return table, np.tile(np.arange(shape[1]), shape[0])
        return table, np.zeros(table.shape[1], int)
    lookups = [other for other in level.blocks if isinstance(other, Lookup) and other.first in block.intercepts]
    return np.array(columns, float), lookups[0].index[::stride] if lookups else np.zeros(len(columns[0]), int)


def _centre(table: np.ndarray, groups: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Subtract each group's mean in place, and return the means as (groups, columns).

    A group that has no element gets the overall mean.
    """
    means = (table @ weights)[None]
    table -= means.T
    if count == 1:
        return means
    sums = np.array([np.bincount(groups, line, count) for line in table * weights])
    group_means = (sums / np.maximum(np.bincount(groups, weights, count), _TINY)).T
    table -= group_means.T.take(groups, 1)
    return means + group_means


def _qr_triangle(table: np.ndarray, weights: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """R of the weighted columns' QR decomposition.

    Cholesky's method is quicker but loses twice as many digits, so it is used only for well-conditioned columns.
    """
    with suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky((table * weights) @ table.T).T
        if (factor.diagonal() > ILL_CONDITIONED * lengths).all():
            return factor
    factor = np.asarray(np.linalg.qr(np.pad(table * np.sqrt(weights), ((0, 0), (0, len(table)))).T, mode="r"))
    return factor * np.where(factor.diagonal() < 0, -1, 1)[:, None]


def _orthogonalise(level: Level, block: Columns, weights: np.ndarray, stride: int) -> _Orthogonalisation:
    """Orthogonalise a block's columns in order, setting aside any that depends on the earlier ones."""
    table, groups = _as_matrix(level, block, stride)
    weights = weights[::stride].repeat(len(groups) // len(weights[::stride]))
    weights /= weights.sum()
    peaks = np.abs(table).max(1)
    peaks[peaks == 0] = 1
    table /= peaks[:, None]  # so that no square overflows
    lengths, means = np.sqrt(table**2 @ weights), np.zeros((1, block.size))
    if block.intercepts:
        means = _centre(table, groups, weights, len(block.intercepts) if groups.any() else 1)

    mix, unexplained, collinear, kept = np.eye(block.size), np.zeros(block.size), [], np.arange(block.size)
    while len(kept):
        factor = _qr_triangle(table[kept], weights, lengths[kept])
        dependent = factor.diagonal() <= COLLINEAR * lengths[kept]
        if not dependent.any():
            inverse, unexplained[kept] = np.linalg.inv(factor), factor.diagonal() / lengths[kept]
            # Scale by the mean absolute deviation. Under unit variance, a step in a rare indicator would be huge.
            mix[kept[:, None], kept] = inverse * (np.abs(inverse.T @ table[kept]) @ weights)
            break
        place = dependent.argmax()
        k, kept = kept[place], np.delete(kept, place)
        mix[kept[:place], k] = -np.linalg.solve(factor[:place, :place], factor[:place, place])
        partners = np.flatnonzero(np.abs(mix[:k, k]) * lengths[:k] > _INVOLVED * lengths[k])
        shifted = np.abs(means @ mix[:, k]).max() > _INVOLVED * lengths[k]
        collinear.append((*(block.intercepts if shifted else ()), *(block.first + partners), block.first + k))
    scales = np.where(unexplained > 0, np.abs(table) @ weights / np.maximum(2 * table**2 @ weights, _TINY), 1)
    return _Orthogonalisation(means * peaks, mix / peaks[:, None], scales / peaks, unexplained, collinear)


def _orthogonal(level: Level, block: Columns, measured: _Orthogonalisation) -> Columns:
    """The block with its columns replaced by the orthogonal ones. A dependent column becomes all zeros."""
    table, groups = _as_matrix(level, block, 1)
    table = (measured.mix * (measured.unexplained > 0)).T @ (table - measured.means.T.take(groups, 1))
    columns = (line if len(line) == level.length else line.reshape(level.length, -1) for line in table)
    return replace(block, columns=tuple(columns))


def condition(sample: Sample, weights: np.ndarray) -> Conditioned:
    """Find the search's coordinates for a sample with these weights."""
    to_problem, to_sample, collinear, levels = np.eye(sample.size), np.eye(sample.size), [], []
    scales, found = np.ones(sample.size), dict[int, _Orthogonalisation]()
    # Units of weight 0 count here too, since a replicate may give them weight.
    weights = np.where(weights > 0, weights, weights.max(initial=0) or 1)
    for level, offsets in zip(sample.levels, sample.offsets, strict=True):
        blocks = list(level.blocks)
        for k, block in enumerate(blocks):
            if not isinstance(block, Columns) or not level.length:
                continue
            if block.first not in found:  # the same columns may stand on two levels
                own_weights = weights.repeat(np.diff(offsets))
                stride = (level.length // _SAMPLED) | 1  # odd, so that rows which alternate are both seen
                found[block.first] = _orthogonalise(level, block, own_weights, stride)
                if found[block.first].collinear and stride > 1:
                    found[block.first] = _orthogonalise(level, block, own_weights, 1)
            design = found[block.first]
            span = slice(block.first, block.first + block.size)
            to_problem[span, span], scales[span] = design.mix, design.scales
            if block.intercepts:
                to_problem[block.intercepts, span] = -design.means @ design.mix
            if design.unexplained.min() < ILL_CONDITIONED:
                blocks[k] = _orthogonal(level, block, design)
            else:
                to_sample[:, span] = to_problem[:, span]
            collinear += design.collinear
        levels.append(replace(level, blocks=tuple(blocks)))
    return Conditioned(Sample(sample.size, tuple(levels)), to_problem, to_sample, scales, tuple(collinear))


def refuse_collinear(conditioned: Conditioned, names: tuple[str, ...], fixed: set[int]) -> None:
    """Raise an error that names a set of collinear columns, unless one of them has a `fixed` coefficient."""
    for involved in conditioned.collinear:
        if fixed.isdisjoint(involved):
            last, *others = (repr(names[index]) for index in reversed(involved))
            if not others:
                raise ModelError(f"The column {last} is 0 in every cycle at risk. Take it out of the formula.")
            partners = ", ".join(others[::-1][:8]) + (", ..." if len(others) > 8 else "")
            raise ModelError(
                f"The column {last} is collinear with {partners}: in the cycles at risk it adds nothing to "
                f"{'that one' if len(others) == 1 else 'those'}. Take one of them out of the model."
            )
