"""The time to pregnancy from current durations, with no model (Weinberg and Gladen 1986, section 6).

The chance g(t) of being found in cycle t is S(t - 1) / E(T). So g cannot rise, S(t) = g(t + 1) / g(1), and
E(T) = 1 / g(1).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from jaxfecund.data.checks import offenders, require_cycles
from jaxfecund.data.cohort import Cohort
from jaxfecund.data.records import normal_quantile
from jaxfecund.data.study import Study
from jaxfecund.data.survey import Resampler
from jaxfecund.descriptive.risk_sets import Spells, boundaries, select, split
from jaxfecund.errors import DataError, ModelError
from jaxfecund.inference.progress import check_seed
from jaxfecund.models.base import refuse_varying
from jaxfecund.notes import warn
from jaxfecund.spelling import keyword

_COLUMNS = ("cycle", "survival", "lower", "upper")
_REPLICATES = 1000
_FEW = 20  # couples in cycle 1; with fewer, chance alone moves the whole curve by over a fifth


def duration_curve(
    study: Study, by: str | Sequence[str] | None = None, *, seed: int | None = None, level: float = 0.95
) -> pd.DataFrame:
    """By `cycle`, the `survival` of the time to pregnancy that current durations imply, with `lower` and `upper`.

    The shares of couples in each cycle are made to fall by antitonic regression, with any weights. Intervals are the
    percentiles of 1,000 bootstrap replicates, of which number i is drawn from (seed, i).

    `attrs` has the `mean` time to pregnancy, `mean_lower` and `mean_upper`, each a dict by group if there is a `by`;
    and the `seed` and `notes`. With `truncate_at`, the mean is that of the time cut off at that limit.
    """
    normal_quantile(level)
    cohort, seed = select(study, by, _COLUMNS), check_seed(seed)
    _require_durations(cohort)
    keys, groups = split(cohort)
    counters, resampler = [_Counter(spells, cohort.truncate_at) for spells in groups], Resampler(cohort)
    replicates: list[list[np.ndarray]] = [[] for _ in groups]
    for i in range(_REPLICATES):
        multipliers = resampler.draw(np.random.default_rng([seed, i]))
        for counter, own in zip(counters, replicates, strict=True):
            own.append(counter.estimate(multipliers))
    tables, means = [], {}
    for (_, key), counter, own in zip(keys.iterrows(), counters, replicates, strict=True):
        limits = np.nanquantile(own, [(1 - level) / 2, (1 + level) / 2], axis=0)
        results = np.vstack([counter.estimate(np.ones(len(cohort))), limits])
        tables.append(pd.DataFrame(dict(zip(_COLUMNS, (np.arange(1, len(own[0])), *results[:, 1:]), strict=True))))
        means[key.iloc[0] if len(key) == 1 else tuple(key)] = results[:, 0].tolist()
        counter.warn_of_first_cycle(", ".join(f"{name}={value}" for name, value in key.items()))
    labels = keys.loc[keys.index.repeat([len(table) for table in tables])].reset_index(drop=True)
    table = pd.concat([labels, pd.concat(tables, ignore_index=True)], axis=1)
    for k, name in enumerate(("mean", "mean_lower", "mean_upper")):
        table.attrs[name] = {key: own[k] for key, own in means.items()} if len(keys.columns) else means[()][k]
    table.attrs |= {"seed": seed, "notes": (*cohort.notes, *_notes(cohort))}
    return table


def _require_durations(cohort: Cohort) -> None:
    if cohort.design != "current_duration":
        raise ModelError(
            f"duration_curve is for a study with {keyword('design', 'current_duration')}, and this one is "
            f"{cohort.design}. For couples who were followed until they conceived, use life_table."
        )
    require_cycles(cohort)
    refuse_varying(cohort, cohort.values, "Group current durations by a column that has one value a couple.")
    if cohort.entry.any():
        raise ModelError(
            f"With no model all rests on the share in cycle 1, in which {offenders(cohort, cohort.entry > 0)} could "
            "not have been found. Fit a model such as BetaGeometric, which reaches back to cycle 1."
        )
    if cohort.at_risk is not None and not cohort.at_risk.all():
        raise ModelError("Current durations cannot have cycles not at risk. Count only the cycles at risk in the time.")


class _Counter:
    """One group's durations, on the cycles or the groups of cycles in which they are known."""

    def __init__(self, spells: Spells, limit: float | None) -> None:
        # A couple has one spell that ends its record; any others add nothing.
        self.spells = spells = spells.take(np.flatnonzero(np.append(np.diff(spells.owner) != 0, True)))
        if not spells.event.any():
            raise DataError("every duration in a group is censored. event is 1 where the duration is known exactly.")
        self.edges = boundaries([spells])
        self.period = np.searchsorted(self.edges, spells.stop, "right") - 1  # the last that it covers whole
        # Nothing is known of the cycle after the last, unless it could have been seen and nobody can be in it.
        self.closed = spells.event[spells.stop == spells.stop.max()].all() and self.edges[-1] != limit

    def estimate(self, multipliers: np.ndarray) -> np.ndarray:
        """The mean, and then S(1), S(2) and so on. Censored durations are shared out as by Kaplan and Meier."""
        spells, widths = self.spells, np.diff(self.edges)
        amount = spells.amount * multipliers[spells.owner]
        ending = np.bincount(self.period, amount * spells.event, len(self.edges))[1:]
        reaching = np.bincount(self.period, amount, len(self.edges))[::-1].cumsum()[::-1][1:]
        hazard = np.divide(ending, reaching, out=np.zeros(len(widths)), where=reaching > 0)
        shares = hazard * np.append(1, np.cumprod(1 - hazard)[:-1])
        falling = isotonic_regression(shares / widths, weights=widths, increasing=False).x.repeat(widths)
        later = np.append(falling[1:], [0.0] * int(self.closed))
        return np.append(1, later) / (falling[0] or np.nan)

    def warn_of_first_cycle(self, group: str) -> None:
        spells, where = self.spells, f"for {group}, " if group else ""
        couples = (spells.amount / spells.weight)[spells.event & (self.period == 1)].sum()
        if self.edges[1] > 1:
            warn(
                f"{where}the first {self.edges[1]} cycles are one group, so the curve takes nobody to conceive within "
                "them, and overstates every wait. Fit a model such as BetaGeometric, which allows for the grouping."
            )
        elif couples < _FEW:
            warn(
                f"{where}the whole curve and its mean rest on the share of couples in cycle 1, and there are only "
                f"{couples:,.0f}. The intervals are too narrow then. Fit a model such as BetaGeometric."
            )


def _notes(cohort: Cohort) -> Any:
    if cohort.truncate_at is not None:
        yield f"The mean is that of the time to pregnancy cut off at {cohort.truncate_at:g} cycles, the study's limit."
    else:
        yield "The curve and its mean take attempts to end only by conception, and no couple to be sterile."
    if cohort.grouped:
        yield "Within a group of cycles, the curve is the group's average."
