"""The life tables that a pooled fit is drawn against: each imputation's, combined by Rubin's rules."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxfecund.data.records import normal_quantile
from jaxfecund.errors import ModelError
from jaxfecund.inference.pooling.rubin import combine, t_quantile
from jaxfecund.spelling import keyword

Groups = list[tuple[dict, pd.DataFrame]]
_MANY = 1e9  # degrees of freedom, for a life table's own limits are normal ones


def pooled_tables(imputations: Sequence[Groups], level: float) -> Groups:
    """From each imputation's result of `compared`. Only the periods that all of them have are kept."""
    if any([key for key, _ in groups] != [key for key, _ in imputations[0]] for groups in imputations):
        raise ModelError(
            "The imputations do not all have the same groups, so their life tables cannot be pooled. Give "
            f"{keyword('by')} a column with a few values, or by=[] for none."
        )
    return [(same[0][0], _pooled([table for _, table in same], level)) for same in zip(*imputations, strict=True)]


def _pooled(tables: Sequence[pd.DataFrame], level: float) -> pd.DataFrame:
    every, z = pd.concat(tables), normal_quantile(level)
    common = every[every.groupby(["start", "stop"])["stop"].transform("size") == len(tables)]
    if not len(common) or every.loc[0, "start"].nunique() > 1:
        raise ModelError(
            f"The imputations' life tables cover different cycles, so they cannot be pooled. Give {keyword('cycles')}."
        )
    columns = {name: common[name].to_numpy(float).reshape(len(tables), -1) for name in common}
    table = pd.DataFrame({name: values.mean(0) for name, values in columns.items()})
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        centre, lower, upper = (np.log(-np.log1p(-columns[name])) for name in ("cumulative", "lower", "upper"))
        pooled = combine(centre, ((upper - lower) / (2 * z)) ** 2, _MANY)
        half = t_quantile(z, pooled.df) * np.sqrt(pooled.variance)
        results = -np.expm1(-np.exp(pooled.value + np.outer([0, -1, 1], half)))
        hazard = columns["hazard"]
        binomial = hazard * (1 - hazard) / columns["at_risk"]
        information = binomial.mean(0) / combine(hazard, binomial, _MANY).variance
    # A chance of 0 or 1 in some imputation has no such scale, and the limits then span all the imputations' own.
    widest = [table["cumulative"], columns["lower"].min(0), columns["upper"].max(0)]
    table[["cumulative", "lower", "upper"]] = np.where(np.isfinite(half), results, widest).T
    table["at_risk"] *= np.where(information > 0, information, 1)  # as many as would make the hazard so uncertain
    return table
