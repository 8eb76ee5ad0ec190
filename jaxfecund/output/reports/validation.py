"""A report's section on how well the fit predicts."""

from __future__ import annotations

import numpy as np

from jaxfecund.descriptive.validation.scores import Request, Scores, usual_horizon, validate
from jaxfecund.errors import DataError, ModelError, counted
from jaxfecund.inference.estimate import Estimate, FitData


def own_scores(estimate: Estimate, fit_data: FitData | None, level: float) -> Scores | None:
    """Where no validation was given: on the fit's own couples, if their risks differ."""
    if fit_data is None or not estimate.covariates or estimate.model._traits.treatment:
        return None
    try:
        return validate(estimate, fit_data, None, Request(usual_horizon(fit_data.cohort), 10, level))
    except (DataError, ModelError):
        return None


def in_words(scores: Scores) -> str:
    def shown(value: float, decimals: int) -> str:
        return "unknown" if np.isnan(value) else f"{value:.{decimals}f}"

    first, *others = scores.notes
    measures = (
        f"For the chance of conceiving by cycle {scores.cycles:g} in {counted(scores.n_couples, 'couple')}, Harrell's "
        f"c is {shown(scores.c_index, 3)}. The Brier score is {shown(scores.brier, 4)}, against "
        f"{shown(scores.brier_null, 4)} for one risk for all, and the log-likelihood is {shown(scores.loglik, 2)}. The "
        "table shows calibration by group of risk."
    )
    return " ".join([first, measures, *others])
