"""A fit's status in words: which parameters, what it means, and what to do."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxfecund.engine.solution import BOUNDARY, INFINITE, NOT_CONVERGED, NOT_IDENTIFIED
from jaxfecund.inference.estimate import Estimate


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:8])) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def _listed(estimate: Estimate, mask: np.ndarray) -> str:
    return listed([estimate.names[k] for k in np.flatnonzero(mask)])


def explain(estimate: Estimate, limited: bool) -> tuple[str, ...]:
    """`limited` says that the link needs constraints to keep probabilities within 0 and 1."""
    values, se = (dict(zip(estimate.names, array, strict=True)) for array in (estimate.shown, estimate.se))
    if estimate.states.max() == NOT_CONVERGED:
        return (
            "The fit is not_converged: the search found no maximum, so the values are its last step and have no "
            "standard errors. Do not report them. " + estimate.model._advice(),
        )
    cautions = estimate.model._cautions(estimate.structure, values, se)
    if not estimate.states.any():
        return tuple(cautions)
    interval = "bootstrap()" if estimate.pseudo else "the profile likelihood, as in table()"
    holdable = np.array([estimate.model._holdable(name) for name in estimate.names])
    boundary, limit = (estimate.states == BOUNDARY) & holdable, np.isinf(estimate.shown)
    bounds = np.array([(unknown.lower, unknown.upper) for unknown in estimate.unknowns])
    on_bound = (estimate.shown[:, None] == bounds).any(1) & ~limit
    constrained = (
        "are constrained, because a fitted probability rests on its limit. Cycles in which all conceive stay in the "
        "fit and pull the ratio; the logit link, or a baseline of groups, avoids that"
        if limited
        else "rest on a constraint of the model"
    )
    cases = (
        (
            estimate.states == NOT_IDENTIFIED,
            "cannot be told apart from other values by these data, and have no standard errors. Fix one with fixed=, "
            "or simplify the model",
        ),
        (
            estimate.states == INFINITE,
            "run away to infinity, as when nobody, or everybody, in a group conceives. The others are as in that "
            f"limit. Report the one-sided interval from {interval}, or merge sparse groups",
        ),
        (
            boundary & limit,
            "give a probability of 0 or 1. The others are as in that limit; merging cycles or days avoids it",
        ),
        (
            boundary & on_bound,
            f"rest on a bound, where there is no standard error. Take the interval from {interval}. Predictions' "
            "intervals take such a value as known; those of bootstrap().predict() do not",
        ),
        (boundary & np.isnan(estimate.shown), "have no effect at this maximum. A simpler model fits as well"),
        (boundary & np.isfinite(estimate.shown) & ~on_bound, f"{constrained}. Take intervals from {interval}"),
        (
            (estimate.states == BOUNDARY) & ~holdable,
            "rest on a constraint, as is usual in this model, and have no intervals. That does not stand in the way of "
            f"reporting {_listed(estimate, holdable)}, with the interval from {interval}",
        ),
    )
    sentences = [f"The estimates of {_listed(estimate, mask)} {words}." for mask, words in cases if mask.any()]
    return (" ".join([f"The fit's status is {estimate.status}.", *sentences]), *cautions)
