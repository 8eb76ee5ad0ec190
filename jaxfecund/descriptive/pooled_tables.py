"""The life tables of several imputations, combined by Rubin's rules."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxfecund.descriptive.designs import log_log_limits
from jaxfecund.errors import ModelError
from jaxfecund.inference.pooling.rubin import combine
from jaxfecund.spelling import keyword

Tables = tuple[pd.DataFrame, list[pd.DataFrame]]  # the groups' keys, and each one's table as `tabulate` makes it


def pooled_tables(imputations: Sequence[Tables], level: float, period: Sequence[str]) -> Tables:
    """The curves are pooled on their log-log scales, and all else is averaged.

    The two columns of `period` hold the ends of each row's period. Only the periods that all imputations have are kept.
    """
    keys = imputations[0][0]
    if any(other.to_numpy(object).tolist() != keys.to_numpy(object).tolist() for other, _ in imputations):
        raise ModelError(
            "The imputations do not all have the same groups, so their life tables cannot be pooled. Give "
            f"{keyword('by')} a column with a few values, or an empty list for no groups."
        )
    groups = zip(*(tables for _, tables in imputations), strict=True)
    return keys, [_pooled(tables, level, list(period)) for tables in groups]


def _pooled(tables: Sequence[pd.DataFrame], level: float, period: list[str]) -> pd.DataFrame:
    # An imputation in which nobody leaves for some reason has no column for it.
    names = list(dict.fromkeys(name for table in tables for name in table))
    every = pd.concat(table.reindex(columns=names, fill_value=0.0) for table in tables)
    common = every[every.groupby(period)[period[1]].transform("size") == len(tables)]
    if not len(common) or every.loc[0, period[0]].nunique() > 1:
        raise ModelError(
            "The imputations' life tables begin in different cycles, or group them differently, so they cannot be "
            f"pooled. Merge groups, or use a model's predictions, which its plot draws if given {keyword('cycles')}."
        )
    columns = {name: common[name].to_numpy(float).reshape(len(tables), -1) for name in names}
    table = common.iloc[: len(common) // len(tables)].reset_index(drop=True)
    for name, values in columns.items():
        if (values != values[0]).any():  # the others keep their type, so that whole counts stay whole
            table[name] = values.mean(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        survival, lower, upper = _curve(np.log1p(-columns["cumulative"]), columns["variance"], columns["df"], level)
        _fill(table, columns, ("cumulative", "lower", "upper"), -np.expm1([survival, upper, lower]))
        if "incidence" in columns:
            logs = _curve(np.log(columns["incidence"]), columns["incidence_variance"], columns["incidence_df"], level)
            _fill(table, columns, ("incidence", "incidence_lower", "incidence_upper"), np.exp(logs))
        binomial = columns["hazard"] * (1 - columns["hazard"]) / columns["at_risk"]
        known = binomial.mean(0) / combine(columns["hazard"], binomial, np.inf).variance
    return table.assign(hazard_information=np.where(known > 0, known, 1))


def _curve(log_chances: np.ndarray, variances: np.ndarray, df: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
    """The logs of a pooled chance and its limits. All are NaN if the chance is 0 or 1 in some imputation."""
    values, complete_df = np.log(-log_chances), df.mean(0)
    pooled = combine(values, variances, complete_df)
    log_chance = np.where(np.isfinite(pooled.value), -np.exp(pooled.value), np.nan)
    # Where imputing changed nothing, it cost no degrees of freedom.
    pooled_df = np.where((values == values[0]).all(0), complete_df, pooled.df)
    return log_chance, *log_log_limits(log_chance, pooled.variance, pooled_df, level)


def _fill(table: pd.DataFrame, columns: dict[str, np.ndarray], names: tuple[str, ...], pooled: np.ndarray) -> None:
    """Where the log-log scale does not serve, the estimate is the mean, and its limits span all the imputations'."""
    estimate, lower, upper = (columns[name] for name in names)
    widest = [estimate.mean(0), lower.min(0), upper.max(0)]
    curve, lower, upper = np.where(np.isnan(pooled[0]), widest, pooled)
    # Means on two scales can be out of order where they meet. The plain means give way, so that the curve never falls.
    curve = np.where((estimate == 0).any(0), np.fmin.accumulate(curve[::-1])[::-1], curve)
    table[list(names)] = np.column_stack([np.maximum.accumulate(curve), lower, upper])
