"""The warnings that go with a fit into a file, whose reader did not see those of the run."""

from __future__ import annotations

from jaxfecund.data.cautions import warn_of_codes, warn_of_heaps
from jaxfecund.data.cohort import Cohort
from jaxfecund.data.survey import Units
from jaxfecund.errors import counted
from jaxfecund.models.base import Model
from jaxfecund.notes import held_back


def of_study(model: Model | None, cohort: Cohort) -> list[str]:
    """What is doubtful in the times and the sampling of the couples in a fit. It names no row and no couple."""
    with held_back() as texts:
        if cohort.layout != "table":
            warn_of_codes(cohort.time, cohort.roles.get("time"), lambda suspect: counted(suspect.sum(), "row"))
        if cohort.layout == "couples" and not (model and model._traits.heaps):
            warn_of_heaps(cohort)
        if cohort.survey is not None:
            Units(cohort)
    return texts
