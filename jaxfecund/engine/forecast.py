"""Where a replicate's maximum is likely to lie, and its curvature there, told from its weights alone.

A replicate's information differs from the full fit's because its couples differ, and because its maximum has moved.
Allowing for either alone is no help, and allowing for both halves the passes that a refit needs. Finite differences
serve here, since a forecast only starts a search.
"""

from __future__ import annotations

import numpy as np

from jaxfecund.engine.objective import Objective
from jaxfecund.engine.solution import Solution

_STEP = 1e-3  # in standard errors
_ENTRIES = 8_000_000  # of the couples' information matrices. A larger study's replicates hardly differ in curvature.
_BLOCK = 250_000  # multiplications in a product that BLAS does on one thread; the other cores have their own batches


class Forecast:
    """It works along the columns of the solution's basis, where the full fit's information is the identity."""

    def __init__(self, objective: Objective, solution: Solution, weights: np.ndarray) -> None:
        self.x, self.total = solution.x, weights.sum()
        self.basis = basis = solution.basis[:, solution.basis.any(0)]
        size, moving = basis.shape[1], basis.any(1)
        points = np.vstack([self.x, self.x + _STEP * basis.T])
        scores = np.where((weights > 0)[:, None] & moving, objective.by_couple(points)[1], 0) @ basis
        hessians = objective.second_order(objective.jobs([0] * len(points), [weights] * len(points)), points)[2]
        hessians = basis.T @ np.where(np.outer(moving, moving), hessians, 0) @ basis
        self.drift = ((hessians[0] - hessians[1:]) / _STEP).reshape(size, -1)
        i, j = np.triu_indices(size)
        self.place = np.zeros((size, size), int)
        self.place[i, j] = self.place[j, i] = size + np.arange(len(i))
        terms = np.hstack([scores[0], (scores[0][:, j] - scores[1 + i, :, j].T) / _STEP])
        self.block = int(np.clip(_BLOCK // (8 * terms.shape[1]), 1, len(terms)))
        terms = np.pad(terms.astype(np.float32), ((0, -len(terms) % self.block), (0, 0)))
        self.terms = terms.reshape(-1, 1, self.block, terms.shape[1])

    @staticmethod
    def pays(couples: int, size: int) -> bool:
        return size <= 64 and couples * size * size <= _ENTRIES

    def __call__(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each line of weights, a point and the inverse of the information there."""
        (count, couples), identity = weights.shape, np.eye(len(self.drift))
        padded = np.zeros((count + -count % 8, len(self.terms) * self.block), np.float32)
        padded[:count, :couples] = weights
        blocks = padded.reshape(-1, 8, len(self.terms), self.block).transpose(2, 0, 1, 3)
        ratio = self.total / weights.sum(1, keepdims=True)
        sums = (blocks @ self.terms).sum(0).reshape(len(padded), -1)[:count] * ratio
        gradient, excess = sums[:, : len(identity), None], sums[:, self.place] - identity

        def root(move: np.ndarray) -> np.ndarray:
            """exp(-A / 2) to second order, where I + A is the information: its square is never indefinite."""
            change = excess + (move.swapaxes(1, 2) @ self.drift).reshape(excess.shape)
            change /= np.maximum(1, np.abs(change).max((1, 2), keepdims=True))
            return identity + change @ (change / 8 - identity / 2)

        halfway = root(gradient / 2)
        move = halfway @ (halfway @ gradient)
        there = self.basis @ root(move)
        return self.x + (self.basis @ move)[..., 0], there @ there.swapaxes(1, 2) * ratio[..., None]
