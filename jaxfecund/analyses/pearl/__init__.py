"""The person-years (Pearl) index: estimating and comparing it, planning a trial, and its sampling distribution."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from jaxfecund.analyses.descriptive.risk_sets import column_list
from jaxfecund.analyses.pearl.comparisons import compare
from jaxfecund.analyses.pearl.repeated_studies import SamplingDistribution, sampling
from jaxfecund.analyses.pearl.studies import Rate, StudyRate, from_counts, index, sample_size
from jaxfecund.study.study import Study

__all__ = [
    "Rate",
    "SamplingDistribution",
    "StudyRate",
    "compare",
    "from_counts",
    "index",
    "report",
    "sample_size",
    "sampling",
]


def report(
    study: Study,
    path: str | os.PathLike[str],
    *,
    unit: str,
    by: str | Sequence[str] | None = None,
    margin: float | None = None,
    reference: Any = None,
    level: float = 0.95,
) -> None:
    """Write a contraceptive trial's report as one self-contained HTML file.

    It has the Pearl index, the life table with its curves, and a methods paragraph. With `by` it has each group's
    index, an overall row, and the comparison that `jf.pearl.compare` gives.

    Args:
        study: a prospective study.
        path: the file to write.
        unit: the unit of the study's times: "cycle", "month", "day" or "year".
        by: a column, or a list of columns, that defines the groups.
        margin: the largest acceptable excess over the reference group's index, for a test of non-inferiority.
        reference: the code or label of the group with which the others are compared; by default the first.
        level: the confidence level.

    Returns:
        Nothing.

    Example:
        >>> jf.pearl.report(study, "pearl.html", unit="cycle", by="smoker")
    """
    from jaxfecund.output.reports.pearl import PearlOptions, write_pearl_report

    write_pearl_report(study, path, PearlOptions(unit, column_list(by), margin, reference, level))
