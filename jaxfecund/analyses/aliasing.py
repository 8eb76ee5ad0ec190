"""Dropping aliased (collinear) columns from a formula that an analysis, and not the user, has written."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from jaxfecund.inference.estimate import Likelihood
from jaxfecund.inference.fitting import Job, build
from jaxfecund.models.parameters import ModelParameter
from jaxfecund.notes import held_back

# Given a set of parameters whose columns are collinear, this says whether the last of them may be dropped.
Dispensable = Callable[[Sequence[ModelParameter]], bool]


def preview(job: Job) -> Likelihood:
    """Build a job's likelihood without fitting it. Its warnings are suppressed, since the fit will repeat them."""
    with held_back():
        return build(job)


def without_aliased(jobs: list[Job], dispensable: Dispensable) -> list[Job]:
    """Drop the main formula's columns that are aliased in all the jobs, which are one study's imputations."""
    aliased = _aliased(jobs[0], dispensable)
    for job in jobs[1:]:
        if aliased:
            aliased &= _aliased(job, dispensable)
    if not aliased:
        return jobs
    structure = jobs[0].structure  # All the imputations have the same structure.
    structure = replace(structure, terms={**structure.terms, "formula": structure.terms["formula"].without(aliased)})
    return [replace(job, structure=structure) for job in jobs]


def _aliased(job: Job, dispensable: Dispensable) -> set[str]:
    likelihood, columns = preview(job), set()
    for places in likelihood.prepared.conditioned.collinear:
        involved = [likelihood.assembly.parameters[place] for place in places]
        column = involved[-1].column
        if column and column[0] == "formula" and dispensable(involved):
            columns.add(column[1])
    return columns
