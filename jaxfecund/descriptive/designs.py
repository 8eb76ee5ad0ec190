"""How a group's interval allows for weights, clusters, strata and repeated attempts."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from jaxfecund.descriptive.risk_sets import Periods, Spells
from jaxfecund.inference.estimation.covariances import design_df, takes_jackknife, uneven_df
from jaxfecund.notes import Note, information
from jaxfecund.quantiles import t_quantile
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.survey import Units

# Units that are all alike give a standard error of 0, which is no evidence of certainty. On a log scale, one below this
# is that 0 with rounding error.
SMALLEST_SE = 1e-10


def by_design(cohort: Cohort) -> bool:
    """Whether variances must allow for weights, clusters or strata."""
    return cohort.rows.weights is not None or cohort.sampling.survey is not None


class Design:
    """The sampling units in which the couples of one or more groups lie. They alone tell how its estimates vary.

    Attributes:
        members: the places of its units among the study's.
        df: the degrees of freedom of its t distribution, infinite if there are no clusters.
        jackknife: whether it has so few clusters that the linearised variance would be too small.
        too_few: whether it has at most two units, and so no interval.
    """

    def __init__(self, cohort: Cohort, units: Units, *groups: Spells) -> None:
        survey = units.survey
        found = np.bincount(survey.unit[np.concatenate([spells.owner for spells in groups])])
        self.units, self.members = units, np.flatnonzero(found)
        # The two rules read only which units occur.
        own = cohort.with_sampling(survey=replace(survey, unit=self.members))
        self.df, self.jackknife = design_df(own), takes_jackknife(own)
        self.too_few = bool(survey.size[self.members].sum() <= 2)

    def by_cluster(self, spells: Spells) -> list[Spells]:
        cluster = self.units.survey.unit[spells.owner]
        return [spells.take(np.flatnonzero(cluster == member)) for member in self.members]

    def jackknifed(self, replicates: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variances of some chances and their degrees of freedom, from the estimates without each cluster."""
        deviations = jackknife_deviations(replicates, chances)
        return (deviations**2).sum(0), uneven_df(deviations, self.df)

    def hazards_without_each(self, periods: Periods) -> np.ndarray:
        """(clusters, periods): the hazards of all the other clusters. One with nobody left at risk is 0."""
        parts = [Periods(spells, periods.edges) for spells in self.by_cluster(periods.spells)]
        return ratios_without_each([part.events for part in parts], [part.at_risk for part in parts])


def ratios_without_each(events: Sequence[np.ndarray | float], exposures: Sequence[np.ndarray | float]) -> np.ndarray:
    """From each cluster's totals, the ratio of the other clusters' totals, or 0 if they have no exposure."""
    others = 1 - np.eye(len(events))  # subtracting from the whole would leave rounding error where nothing is left
    top, bottom = others @ np.array(events), others @ np.array(exposures)
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)


def jackknife_deviations(replicates: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """As `Units.deviations`, from the estimates that leave out each cluster. They are centred on the full estimate."""
    clusters = len(replicates)
    return np.sqrt((clusters - 1) / clusters) * (estimate - replicates)


def half_width(variance: np.ndarray | float, df: np.ndarray | float, level: float) -> np.ndarray:
    """That of a t interval on a log scale, or NaN if it would have none."""
    se = np.sqrt(variance)
    return t_quantile(level, df) * np.where(se > SMALLEST_SE, se, np.nan)


def log_log_limits(
    log_chance: np.ndarray, variance: np.ndarray, df: np.ndarray | float, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The logs of the lower and upper limits of a chance p, given the variance of log(-log p)."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        spread = np.exp(half_width(variance, df, level))
        return log_chance * spread, log_chance / spread


def variance_source(cohort: Cohort, jackknifed: Collection[bool]) -> str:
    """Where the groups' variances came from, as it would end "Intervals are ..."."""
    linearised, jackknife = "the linearised variance of the design", "the jackknife that leaves out each cluster"
    if cohort.sampling.survey is None or not cohort.sampling.survey.clustered:
        return f"from {linearised}"
    linearised = "the linearised variance between clusters"
    source = jackknife if all(jackknifed) else linearised
    if any(jackknifed) and not all(jackknifed):
        source += f" or, for a group with few clusters, {jackknife}"
    return f"from {source}, with Student's t distribution"


def withheld(cohort: Cohort, too_few: Sequence[list[Note]], alike: Sequence[list[Note]] = ()) -> list[Note]:
    """Why these groups, named as by `group_phrases`, have no intervals."""
    unit = "cluster" if cohort.sampling.survey is not None and cohort.sampling.survey.clustered else "couple"
    notes = []
    if too_few:
        notes.append(
            information(
                "too_few_units",
                "There are no intervals{where}, since at most two {unit}s cannot show how {unit}s vary.",
                paper="No intervals were given{where}, since the estimates rested on at most two {unit}s.",
                where=_one_or_many(too_few),
                unit=unit,
            )
        )
    if alike:
        notes.append(
            information(
                "units_alike",
                "Some intervals are left out{where}: the {unit}s do not differ, so they would have no width.",
                paper="Some intervals were not given{where}, since the {unit}s did not differ in their outcomes.",
                where=_one_or_many(alike),
                unit=unit,
            )
        )
    return notes


def _one_or_many(groups: Sequence[list[Note]]) -> list[Note] | str:
    return groups[0] if len(groups) == 1 else f" for {len(groups):,} groups"
