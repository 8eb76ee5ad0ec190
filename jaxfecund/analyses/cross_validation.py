"""Scoring a model on couples to whom it was not fitted."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from jaxfecund.descriptive.validation import scores
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.solution import BOUNDARY
from jaxfecund.inference.fitting import Job, fit_jobs
from jaxfecund.inference.progress import check_seed
from jaxfecund.models.base import Model
from jaxfecund.notes import caution, warn
from jaxfecund.results.validation import Validation
from jaxfecund.study.study import Study


def cross_validate(
    model: Model,
    study: Study,
    *,
    folds: int = 10,
    cycles: float = 12,
    seed: int | None = None,
    groups: int = 10,
    level: float = 0.95,
    fixed: Mapping[str, float] | None = None,
    penalty: str | Mapping[str, float] | None = None,
    devices: Any = None,
) -> Validation:
    """As `Fit.validate`, with each couple predicted by a fit to the folds that it is not in.

    Folds are made of couples, or of clusters if the study has them, and are fitted as one batch. All keep the whole
    study's knots, centres and levels. One seed gives every model the same folds, if it has the same couples.
    """
    job, request = Job.of(model, study, penalty, fixed=fixed), scores.Request(cycles, groups, level)
    [(estimate, fit_data)] = fit_jobs([job], Workers.of(devices).local, strict=True)
    if estimate.states.max() > BOUNDARY:
        warn(caution("in_whole_fit", "In the fit to the whole study: {caution}", caution=estimate.warnings[0]))
    return Validation(**vars(scores.cross_validate(estimate, fit_data, request, folds, check_seed(seed))))
