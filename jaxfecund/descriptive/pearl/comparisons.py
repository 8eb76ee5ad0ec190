"""Differences and ratios of Pearl indices between the arms of a trial."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxfecund.data.cohort import Cohort
from jaxfecund.data.labelling import table_attrs
from jaxfecund.data.levels import listed, plain, positions
from jaxfecund.data.records import normal_quantile
from jaxfecund.data.study import Study
from jaxfecund.data.survey import Units
from jaxfecund.descriptive.life_tables import by_design
from jaxfecund.descriptive.pearl.arguments import number
from jaxfecund.descriptive.pearl.rates import units_in_100_years
from jaxfecund.descriptive.pearl.studies import RATE, exposed_cohort, influence_on_log, rate_of, units_of
from jaxfecund.descriptive.pearl.two_rates import Tally, exact_ratio, score, score_limits
from jaxfecund.descriptive.risk_sets import Spells, split
from jaxfecund.errors import DataError, ModelError
from jaxfecund.spelling import keyword

_COMPARED = ("difference", "difference_lower", "difference_upper", "ratio", "ratio_lower", "ratio_upper", "p_value")
_AGAINST_MARGIN = ("margin_p_value", "non_inferior")
_POISSON = (
    "Limits of a difference are score limits (Miettinen and Nurminen 1985). Those of a ratio, and its p-value, are "
    "exact, given the two groups' total of pregnancies. All take the counts as Poisson."
)
_ROBUST = (
    "With weights, clusters, strata or repeated attempts the counts are not Poisson, so all limits and p-values are "
    "from the robust variance, a ratio's on the log scale. They need pregnancies in both groups."
)


def compare(
    study: Study,
    *,
    by: str | Sequence[str],
    unit: str,
    margin: float | None = None,
    reference: Any = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Each group's Pearl index, with its `difference` from and `ratio` to that of the first, or of `reference`.

    A difference has score limits, which serve with no pregnancies too. A ratio's limits and `p_value` are exact, as in
    R's poisson.test. `margin` is the largest acceptable difference, per 100 woman-years. A group is `non_inferior` if
    its `difference_upper` is below that, and `margin_p_value` is the one-sided test's. With weights or clusters all
    of these are robust instead. No allowance is made for comparing several groups with the reference.

    >>> import jaxfecund as jf
    >>> arms = {"pill": ["a", "a", "b", "b"], "years": 1, "pregnant": [1, 0, 1, 0], "women": [10, 990, 12, 988]}
    >>> study = jf.Study.from_couples(arms, time="years", event="pregnant", counts="women")
    >>> result = jf.pearl.compare(study, by="pill", unit="year", margin=1.5)
    >>> print(result["difference_upper"].round(2)[1], result["non_inferior"][1])
    1.21 True
    """
    scale = units_in_100_years(unit)
    normal_quantile(level)
    if margin is not None and not number("margin", margin) > 0:
        raise ModelError(f"margin={margin} must be above 0. It is the excess of the index that would be acceptable.")
    cohort = exposed_cohort(study, by, RATE + _COMPARED + _AGAINST_MARGIN)
    keys, groups = split(cohort)
    if len(groups) < 2:
        raise DataError(
            f"{keyword('by', by)} makes only one group, so there is nothing to compare. Name the column of the arms."
        )
    base, units = _reference(cohort, keys, reference), units_of(cohort)
    rates = pd.DataFrame([rate_of(cohort, spells, units, scale, level) for spells in groups])
    tallies = [Tally(row.events, row.exposure / scale) for row in rates.itertuples()]
    rows = []
    for k, (spells, tally) in enumerate(zip(groups, tallies, strict=True)):
        if k == base:
            rows.append({"difference": 0.0, "ratio": 1.0})
        elif units is not None and by_design(cohort):
            rows.append(_robust(cohort, units, (spells, groups[base]), (tally, tallies[base]), margin, level))
        else:
            rows.append(_poisson(tally, tallies[base], margin, level))
    compared = pd.DataFrame(rows, columns=[*_COMPARED, *_AGAINST_MARGIN[: margin is not None]])
    if margin is not None:
        upper = compared["difference_upper"]
        compared["non_inferior"] = (upper < margin).astype("boolean").mask(upper.isna())
    frame = pd.concat([keys, rates[list(RATE[:5])], compared], axis=1)
    frame.attrs = table_attrs(study, cohort, level)
    named = ", ".join(f"{name} = {column.iloc[base]}" for name, column in keys.items())
    against = f"Each group is compared with {named}." + " For another, give reference=." * (reference is None)
    frame.attrs["notes"] = (*cohort.notes, against, _ROBUST if by_design(cohort) else _POISSON)
    return frame


def _reference(cohort: Cohort, keys: pd.DataFrame, reference: Any) -> int:
    """The place of the group that is named by its code or label, or by one for each column."""
    if reference is None:
        return 0
    values = list(reference) if isinstance(reference, list | tuple) else [reference]
    if len(values) != keys.shape[1]:
        raise DataError(
            f"{keyword('reference', reference)} must give one value for each of the columns {listed(list(keys))}."
        )
    chosen = np.ones(len(keys), bool)
    for (name, column), value in zip(keys.items(), values, strict=True):
        codes, levels = pd.factorize(column)
        chosen &= codes == positions([cohort.meanings[name].code(value)], plain(levels))[0]
    if not chosen.any():
        groups: list[Any] = [row[0] if len(row) == 1 else tuple(row) for row in keys.astype(object).to_numpy().tolist()]
        raise DataError(f"{keyword('reference', reference)} is none of the groups, which are {listed(groups)}.")
    return int(chosen.argmax())


def _poisson(group: Tally, base: Tally, margin: float | None, level: float) -> dict[str, float]:
    values = [group.rate - base.rate, *score_limits(group, base, level), *exact_ratio(group, base, level)]
    row = dict(zip(_COMPARED, values, strict=True))
    return row if margin is None else row | {"margin_p_value": ndtr(score(group, base, margin))}


def _robust(
    cohort: Cohort,
    units: Units,
    groups: tuple[Spells, Spells],
    tallies: tuple[Tally, Tally],
    margin: float | None,
    level: float,
) -> dict[str, float]:
    """By the delta method. A cluster or a woman in both groups counts in their covariance."""
    rate, base = (np.float64(tally.rate) for tally in tallies)
    with np.errstate(divide="ignore", invalid="ignore"):
        difference, ratio = rate - base, rate / base
    if not (rate and base):
        return {"difference": difference, "ratio": ratio}
    own, other = (influence_on_log(cohort, spells) for spells in groups)
    spread = np.linalg.norm(units.deviations(np.column_stack([rate * own - base * other, own - other])), axis=0)
    se, se_log = np.where(spread > 1e-12, spread, np.nan)  # units that are all alike are no evidence of certainty
    z = normal_quantile(level) * np.array([-1, 1])
    values = [difference, *(difference + z * se), ratio, *(ratio * np.exp(z * se_log))]
    row = dict(zip(_COMPARED, [*values, 2 * ndtr(-abs(np.log(ratio)) / se_log)], strict=True))
    return row if margin is None else row | {"margin_p_value": ndtr((difference - margin) / se)}
