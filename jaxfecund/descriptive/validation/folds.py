"""Splitting a study into folds, and fitting the model without each of them, as one batch."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jaxfecund.engine.maximising import maximise
from jaxfecund.engine.solution import NOT_CONVERGED
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.progress import batch_size, check_count
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort


@dataclass(frozen=True, eq=False)
class Fold:
    """Some of a cohort's couples, each with all its attempts, and how many of its count."""

    members: np.ndarray
    counts: np.ndarray

    def spread(self, size: int) -> np.ndarray:
        return np.bincount(self.members, self.counts, size)


def drawn(cohort: Cohort, folds: int, seed: int) -> list[Fold]:
    """Clusters, or else couples, dealt at random into folds of equal size. A counted row is shared among them."""
    couples, sampling = cohort.couples, cohort.sampling
    clustered = sampling.survey is not None and sampling.survey.clustered
    owner = np.arange(len(cohort)) if couples.couple is None else couples.couple
    owner = sampling.survey.unit if sampling.survey is not None and clustered else owner
    _, first, unit = np.unique(owner, return_index=True, return_inverse=True)
    sizes = np.ones(len(first)) if clustered else couples.counts[first]
    if (sizes % 1).any() or sizes.sum() >= 1e9:
        raise ModelError(
            f"Folds are made of whole couples, so counts must be whole numbers. Give others as {keyword('weights')}."
        )
    total, noun = int(sizes.sum()), "clusters" if clustered else "couples"
    if not 2 <= check_count("folds", folds) <= total:
        raise ModelError(f"folds must be from 2 to the number of {noun}, {total:,}, but it is {folds}.")
    rng, left, result = np.random.default_rng(seed), sizes.astype(np.int64), []
    dealt = rng.permutation(total) % folds if total == len(sizes) else None
    for k in range(folds):
        held = rng.multivariate_hypergeometric(left, len(range(k, total, folds))) if dealt is None else dealt == k
        left, members = left - held, np.flatnonzero(held[unit])
        result.append(Fold(members, couples.counts[members] if clustered else held[unit[members]] * 1.0))
    return result


def fitted_without(estimate: Estimate, fit_data: FitData, folds: list[Fold]) -> list[Estimate]:
    """The estimate's values and states without each fold. Its knots, centres and levels stay the whole study's."""
    cohort, request = fit_data.cohort, fit_data.request(fit_data.solution.starts)
    estimates: list[Estimate] = []
    step = 16 * batch_size(len(fit_data.assembly.sample), fit_data.workers)
    for first in range(0, len(folds), step):
        counts = np.array([cohort.couples.counts - fold.spread(len(cohort)) for fold in folds[first : first + step]])
        for found in maximise(
            [replace(request, weights=line) for line in fit_data.weights_for(counts)], fit_data.workers
        ):
            if found is None or found.states.max() == NOT_CONVERGED:
                raise ModelError(
                    f"The model does not converge without fold {len(estimates) + 1}. Use more folds, so that each "
                    "leaves out fewer couples; or a simpler model, or a penalty."
                )
            states = np.where(estimate.fixed, 0, found.states)
            estimates.append(
                replace(estimate, values=found.values, states=states, null_directions=found.null_directions)
            )
    return estimates
