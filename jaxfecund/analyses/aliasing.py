"""Leaving out the columns that add nothing to the others, in a formula that an analysis has written itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from jaxfecund.inference.estimate import Likelihood
from jaxfecund.inference.fitting import Job, build
from jaxfecund.models.parameters import ModelParameter
from jaxfecund.notes import held_back

# Of parameters whose columns are collinear: whether the last may be left out.
Dispensable = Callable[[Sequence[ModelParameter]], bool]


def preview(job: Job) -> Likelihood:
    """A look at what will be fitted. Its warnings are held back, since the fit itself gives them again."""
    with held_back():
        return build(job)


def without_aliased(jobs: list[Job], dispensable: Dispensable) -> list[Job]:
    """The jobs of a study's imputations, less the main formula's columns that are redundant in all of them."""
    aliased = _aliased(jobs[0], dispensable)
    for job in jobs[1:]:
        aliased = aliased and aliased & _aliased(job, dispensable)
    if not aliased:
        return jobs
    structure = jobs[0].structure  # which the imputations share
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
