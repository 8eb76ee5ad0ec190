"""The person-years (Pearl) index: estimating and comparing it, planning a trial, and its sampling distribution."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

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
    """Write one self-contained HTML file: the indices, the life table with its curves, and a methods paragraph.

    With `by` it has an overall row too, and the groups' comparison as by `compare`.
    """
    from jaxfecund.output.reports.pearl import Question, write_pearl_report

    columns: list[Any] = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    write_pearl_report(study, path, Question(unit, columns, margin, reference, level))
