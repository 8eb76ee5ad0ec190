"""A planned study that grows by whole groups, such as clinics: copies of the covariates, each with new levels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import ModelError, suggestion
from jaxfecund.inference.resampling.sampling import require_room
from jaxfecund.inference.resampling.whole_groups import factors_within
from jaxfecund.io import find
from jaxfecund.models.base import Model
from jaxfecund.models.groups import name_of
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort


def recruited_columns(recruit: Any, models: Sequence[Model], pool: Cohort) -> list[str]:
    """The columns that name the recruited factor's levels, and the levels that lie within them."""
    factors = {name_of(factor): factor for model in models for factor in model.info.groups}
    if not isinstance(recruit, str) or recruit not in factors:
        raise ModelError(
            f"{keyword('recruit', recruit)} must name a grouping factor of the model, as 'clinic' names that of "
            f"(1 | clinic). {suggestion(recruit, factors) if factors else 'This model has none.'}"
        )
    read = [factor for factor in factors.values() if set(factor.variables) <= set(pool.rows.values)]
    renewed = factors_within(factors[recruit], read, pool) if factors[recruit] in read else [factors[recruit]]
    kept = {name for model in models for name in model.info.formula_variables}
    kept |= {name for factor in factors.values() if factor not in renewed for name in factor.variables}
    if any(set(factor.variables) <= kept for factor in renewed):
        raise ModelError(
            f"New levels of {recruit!r} need new labels, but its column is also a covariate or part of another "
            "factor. Give the factor a column of its own."
        )
    return sorted({name for factor in renewed for name in factor.variables} - kept)


def copies_of(frame: pd.DataFrame, columns: Sequence[str], count: int) -> pd.DataFrame:
    """The frame so many times over. In the second copy the level "A" is "A-2", and the couples are other couples."""
    require_room(count * len(frame))
    copy, row = np.divmod(np.arange(count * len(frame)), len(frame))
    copies = frame.take(row).reset_index(drop=True)
    for name in (find(frame, column) for column in columns):
        copies[name] = copies[name].astype(str) + "-" + pd.Series(copy + 1).astype(str)
    if "couple" in frame:
        codes, couples = pd.factorize(frame["couple"])
        copies["couple"] = copy * len(couples) + codes[row]
    return copies
