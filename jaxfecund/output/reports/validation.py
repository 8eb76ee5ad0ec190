"""A report's section on how well the fit predicts."""

from __future__ import annotations

import re
from dataclasses import replace

from jaxfecund.descriptive.validation.scores import Request, Scores, usual_horizon, validate
from jaxfecund.errors import DataError, ModelError, counted
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.notes import held_back


def own_scores(estimate: Estimate, fit_data: FitData | None, level: float) -> Scores | None:
    """Where no validation was given: on the fit's own couples, if their risks differ."""
    if fit_data is None or not estimate.covariates or estimate.model._traits.treatment:
        return None
    try:
        with held_back() as doubts:  # which name couples, as a report does not
            scores = validate(estimate, fit_data, None, Request(usual_horizon(fit_data.cohort), 10, level))
    except (DataError, ModelError):
        return None
    return replace(scores, notes=(*scores.notes, "Some scores need care; validate() says why.")) if doubts else scores


def in_words(scores: Scores) -> str:
    first, *others = scores.notes
    measures = (
        f"For the chance of conceiving by cycle {scores.cycles:g} in {counted(scores.n_couples, 'couple')}, Harrell's "
        f"c is {scores.c_index:.3f}. The Brier score is {scores.brier:.4f}, against {scores.brier_null:.4f} for one "
        f"risk for all, and the log-likelihood is {scores.loglik:.2f}. The table shows calibration by group of risk."
    )
    return " ".join([first, re.sub(r"\bnan\b", "unknown", measures), *others])
