"""Whether fits are one analysis of several imputations, and what they have in common."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxfecund.data.codebook import contradictions
from jaxfecund.errors import ModelError, Status
from jaxfecund.fitting import Fit
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.estimation.covariances import design_df

_FORMULA = (
    "Write into the formula what it would otherwise learn from each data set: knots as in rcs(age, [25, 30, 35]), "
    "centring as in I(age - 30), and levels as in C(group, levels=['a', 'b']). Merge a level that some imputations "
    "lack with another."
)


def poolable(fits: Any) -> list[Fit]:
    """The fits, if each parameter means the same in all of them."""
    fits = list(fits.values() if isinstance(fits, Mapping) else fits if isinstance(fits, Iterable) else [fits])
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise ModelError(
            "pool takes a list of at least two fits, one for each imputation, as from jf.fit_many(model, studies)."
        )
    for number, fit in enumerate(fits):
        if problem := _difference(fits[0]._estimate, fit._estimate):
            raise ModelError(f"fits[0] and fits[{number}] cannot be pooled: {problem}")
        if fit.status == Status.NOT_CONVERGED:
            raise ModelError(
                f"fits[{number}] did not converge, and leaving it out would bias the rest. Fit it again with the "
                "estimates of another imputation as start=, or simplify the model for all of them."
            )
    return fits


def _difference(first: Estimate, other: Estimate) -> str | None:
    """How the two differ, and the remedy."""
    ours, theirs = first.structure, other.structure
    if first.model != other.model:
        return f"their models are {first.model!r} and {other.model!r}. Fit the same model to every imputation."
    if found := contradictions(ours.meanings, theirs.meanings):
        return f"{'; '.join(found)}. Code every imputation in the same way."
    for name, terms in ours.terms.items():
        if found := terms.differences(theirs.terms[name]):
            return f"in {terms.formula!r}, {'; '.join(found)}. {_FORMULA}"
    if ours.baseline != theirs.baseline or ours.cycles != theirs.cycles:
        return (
            "their baselines cover different cycles. Group the later cycles, as in baseline=[1, 2, 4, 7], or give "
            "every study the same censor_at."
        )
    if first.clocks != other.clocks:
        return "a name in the formula is the cycle in one, and a covariate in the other. Build every study alike."
    if ours.days != theirs.days:
        return "their diaries have different windows. Give every study the same window."
    if ours.treatments != theirs.treatments or first.names != other.names:
        return "their treatments or parameters differ. Code every imputation in the same way."
    if (first.fixed != other.fixed).any() or (first.values != other.values)[first.fixed].any():
        return "they hold different parameters or values fixed. Give every fit the same fixed=."
    if (first.design, first.pseudo) != (other.design, other.pseudo):
        return "their studies differ in design, weights or clusters. Build every study with the same arguments."
    if (first.covariance == "robust") != (other.covariance == "robust"):
        return "only one has a robust covariance. Give every fit the same covariance=."
    return None


def complete_df(fit: Fit) -> float:
    """Degrees of freedom had nothing been missing: the design's or, with no clusters, couples less parameters."""
    estimate = fit._estimate
    if estimate.pseudo and (df := design_df(fit._data("Pooling a fit with weights or clusters").cohort)) < np.inf:
        return df
    return float(max(estimate.n_couples - estimate.free, 1)) if estimate.n_couples else np.inf
