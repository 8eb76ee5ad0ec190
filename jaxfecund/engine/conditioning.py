"""Measuring the design's columns: their scale, and whether they are collinear or nearly so.

Newton's method does not mind the scale of a column, so most designs are left as they are. Nearly collinear columns,
such as a calendar year and its square, lose digits in the Hessian, and are replaced by orthogonal ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jaxfecund.engine.problem import Columns, Level, Lookup, Sample
from jaxfecund.errors import ModelError

_GLANCE = 4096  # elements that are enough to show that a design is sound
_SOUND = 1e-3  # smallest eigenvalue of the columns' cosines
_COLLINEAR = 1e-11  # share of a column's length that the earlier ones leave unexplained


@dataclass(frozen=True, eq=False)
class Conditioned:
    sample: Sample
    scale: np.ndarray  # a change in each parameter that moves its predictor by about 1
    matrix: np.ndarray | None  # the problem's parameters = matrix @ the sample's; None if they are the same
    collinear: tuple[tuple[int, ...], ...]  # sets of parameters whose columns are dependent


def _lines(block: Columns, stride: int) -> np.ndarray:
    """(columns, values), over every target where some column has a value for each."""
    if all(column.ndim == 1 for column in block.columns):
        return np.array([column[::stride] for column in block.columns], float)
    columns = [column[::stride].reshape(len(column[::stride]), -1) for column in block.columns]
    return np.array([np.broadcast_to(c, (len(c), len(block.targets))).ravel() for c in columns], float)


def _groups(level: Level, block: Columns, stride: int) -> np.ndarray | None:
    """For each of those values, which intercept is added to it; None if there is one for all."""
    if any(column.ndim == 2 for column in block.columns):
        count = len(block.columns[0][::stride])
        return np.tile(np.arange(len(block.targets)), count) if len(block.intercepts) == len(block.targets) else None
    lookups = [other for other in level.blocks if isinstance(other, Lookup) and other.first in block.intercepts]
    return lookups[0].index[::stride] if lookups else None


def _means(lines: np.ndarray, groups: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """(columns, groups) of means, and the groups' sizes."""
    if groups is None:
        return lines.mean(1, keepdims=True), np.array([lines.shape[1]])
    sizes = np.bincount(groups)
    return np.array([np.bincount(groups, line) for line in lines]) / np.maximum(sizes, 1), sizes


def _sound_scale(level: Level, block: Columns, stride: int) -> np.ndarray | None:
    lines = _lines(block, stride)
    with np.errstate(all="ignore"):
        products = lines @ lines.T
        lengths = np.sqrt(products.diagonal())
        if block.intercepts:
            means, sizes = _means(lines, _groups(level, block, stride))
            products = products - (means * sizes) @ means.T
        cosines = products / np.outer(lengths, lengths)
    if not np.isfinite(cosines).all() or np.linalg.eigvalsh(cosines)[0] < _SOUND:
        return None
    return np.sqrt((lines != 0).sum(1)) / lengths


def _orthogonalise(level: Level, block: Columns, matrix: np.ndarray) -> tuple[Columns, list[tuple[int, ...]]]:
    """Gram-Schmidt on the block's columns, recorded in `matrix`. A dependent column becomes a column of zeros."""
    lines, groups = _lines(block, 1), _groups(level, block, 1)
    peaks = np.where(lines.any(1), np.maximum(np.abs(lines).max(1), np.finfo(float).tiny), 1)
    lines /= peaks[:, None]
    lengths = np.sqrt((lines**2).mean(1))
    means = _means(lines, groups)[0] if block.intercepts else np.zeros((block.size, 1))
    lines -= means if groups is None else means[:, groups]
    mix, collinear = np.eye(block.size), []
    for k in range(block.size):
        for _ in range(2):  # once more takes out what rounding left
            overlap = lines[:k] @ lines[k] / lines.shape[1]
            lines[k] -= overlap @ lines[:k]
            mix[:, k] -= mix[:, :k] @ overlap
        left = np.sqrt((lines[k] ** 2).mean())
        if left <= _COLLINEAR * lengths[k]:
            partners = np.flatnonzero(np.abs(mix[:k, k]) * lengths[:k] > 1e-6 * lengths[k])
            shifted = np.abs(mix[:, k] @ means).max() > 1e-6 * lengths[k]
            collinear.append((*(block.intercepts if shifted else ()), *(block.first + partners), block.first + k))
            lines[k] = 0
        else:
            lines[k] /= left
            mix[:, k] /= left
    own = slice(block.first, block.first + block.size)
    matrix[own, own] = mix / peaks[:, None]
    if block.intercepts:
        shifts = means.T @ mix
        absorbing = block.intercepts if groups is None else block.intercepts[: len(shifts)]
        matrix[list(absorbing), own] = -shifts
    spread = lines.shape[1] != level.length
    columns = tuple(line.reshape(level.length, -1) if spread else line for line in lines)
    return replace(block, columns=columns), collinear


def condition(sample: Sample) -> Conditioned:
    scale, matrix, collinear, levels = np.ones(sample.size), None, [], []
    for level in sample.levels:
        blocks = list(level.blocks)
        for k, block in enumerate(blocks):
            if not isinstance(block, Columns) or not level.length:
                continue
            stride = level.length // _GLANCE | 1
            sound = _sound_scale(level, block, stride)
            if sound is None and stride > 1:
                sound = _sound_scale(level, block, 1)
            if sound is not None:
                scale[block.first : block.first + block.size] = sound
                continue
            matrix = np.eye(sample.size) if matrix is None else matrix
            blocks[k], found = _orthogonalise(level, block, matrix)
            collinear += found
        levels.append(replace(level, blocks=tuple(blocks)))
    sample = replace(sample, couples=levels[0], rows=levels[1] if len(levels) > 1 else None)
    return Conditioned(sample, scale, matrix, tuple(collinear))


def refuse_collinear(conditioned: Conditioned, names: tuple[str, ...], fixed: set[int]) -> None:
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
