"""The fits behind a pooled estimate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, overload

from jaxfecund.inference.estimate import Estimate, FitData


class PooledData(FitData):
    """Each imputation's data. The first lends its couples as examples, but there is no one likelihood to search."""

    def __init__(self, members: Sequence[FitData]) -> None:
        self.members, first = tuple(members), members[0]
        self.model, self.structure, self.cohort, self.study = first.model, first.structure, first.cohort, first.study

    def __reduce__(self) -> tuple[Any, ...]:
        return PooledData, (self.members,)


@overload
def members_of(estimate: Estimate, fit_data: FitData) -> list[tuple[Estimate, FitData]]: ...
@overload
def members_of(estimate: Estimate, fit_data: FitData | None) -> list[tuple[Estimate, FitData | None]]: ...
def members_of(estimate: Estimate, fit_data: FitData | None) -> list[Any]:
    """Each imputation's fit with any data, or else the one fit."""
    if estimate.pooling is None:
        return [(estimate, fit_data)]
    members = estimate.pooling.members
    data = fit_data.members if isinstance(fit_data, PooledData) else [None] * len(members)
    return list(zip(members, data, strict=True))
