"""How much a fit rests on, besides its couples and their conceptions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxfecund.data.checks import plain_number, total_cycles
from jaxfecund.data.cohort import Cohort
from jaxfecund.models.base import Model


def cycles_at_risk(model: Model, cohort: Cohort) -> float:
    """Those in which this model gives a chance of conceiving. A current-duration study follows none."""
    if cohort.design == "current_duration":
        return 0
    exposed = model._exposed(cohort)
    if exposed is None:
        return plain_number(float(cohort.counts @ (cohort.time - cohort.entry)))
    return total_cycles(cohort if exposed is cohort.at_risk else replace(cohort, at_risk=exposed))


def clusters(cohort: Cohort) -> int:
    """Those with a couple in the analysis; 0 in a study without any."""
    if cohort.survey is None or not cohort.survey.clustered:
        return 0
    return int(np.count_nonzero(np.bincount(cohort.survey.unit, cohort.counts)))
