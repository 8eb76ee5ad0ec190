"""How widely weights spread: trimming them, their summary, and what to warn of. A count of 0 leaves one out."""

from __future__ import annotations

import numpy as np

from jaxfecund.errors import counted
from jaxfecund.notes import Note, caution, information
from jaxfecund.spelling import keyword

_EXTREME = 10  # times the mean weight
_OFF_CENTRE = 0.1  # by which the mean of stabilised weights may differ from 1


def trimmed(weights: np.ndarray, counts: np.ndarray, trim: float | None) -> np.ndarray:
    if trim is None or trim > 1:
        return np.minimum(weights, trim or np.inf)
    shares = (0, trim) if trim > 0.5 else (trim, 1 - trim)
    return np.clip(weights, *_quantiles(weights[counts > 0], counts[counts > 0], np.array(shares)))


def _quantiles(values: np.ndarray, counts: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """R's usual ones, of the values repeated by their counts."""
    order = np.argsort(values)
    ends, places = np.cumsum(counts[order]), shares * max(counts.sum() - 1, 0)
    below, above = (
        values[order][np.minimum(np.searchsorted(ends, place, "right"), len(ends) - 1)]
        for place in (np.floor(places), np.ceil(places))
    )
    return below + places % 1 * (above - below)


def summary(weights: np.ndarray, untrimmed: np.ndarray, counts: np.ndarray) -> Note:
    cut = counts @ (weights != untrimmed)
    weights, counts = weights[counts > 0], counts[counts > 0]
    mean = np.average(weights, weights=counts)
    sd = np.sqrt(np.average((weights - mean) ** 2, weights=counts))
    after = f", after trimming in {counted(cut, 'cycle')}" if cut else ""
    return information(
        "spread_of_weights",
        "Those weights have mean {mean:.2f} and SD {sd:.2f}, and range from {least:.2f} to {most:.2f}{after}. "
        "Intervals take them as known.",
        paper="The weights had a mean of {mean:.2f} (SD {sd:.2f}, range {least:.2f} to {most:.2f}){after}, and were "
        "treated as known in the confidence intervals.",
        mean=float(mean),
        sd=float(sd),
        least=float(weights.min()),
        most=float(weights.max()),
        after=after,
    )


def cautions(weights: np.ndarray, counts: np.ndarray, centred: bool) -> list[Note]:
    weights, counts = weights[counts > 0], counts[counts > 0]
    mean, found = np.average(weights, weights=counts), []
    if (extreme := weights > _EXTREME * mean).any():
        found.append(
            caution(
                "extreme_weights",
                "The weights for leaving are extreme in {cycles:count:cycle}: up to {most:.3g}, where their mean is "
                "{mean:.3g}. A few couples then decide the result, and its intervals may be too narrow. Simplify the "
                "formula, end follow-up sooner with {censor_at}, or give {trim}.",
                paper="The weights for loss to follow-up reach {most:.3g}, where their mean is {mean:.3g}. A few "
                "couples then decide the result, and its intervals may be too narrow.",
                cycles=float(counts[extreme].sum()),
                most=float(weights.max()),
                mean=float(mean),
                censor_at=keyword("censor_at"),
                trim=keyword("trim"),
            )
        )
    if centred and abs(mean - 1) > _OFF_CENTRE:
        found.append(
            caution(
                "weights_off_centre",
                "The stabilised weights have mean {mean:.2f}, far from 1. The formula for leaving may not fit: try a "
                "term in the cycle, or curves for its covariates.",
                paper="The stabilised weights have a mean of {mean:.2f}, far from 1, so the model for loss to "
                "follow-up may not fit.",
                mean=float(mean),
            )
        )
    return found
