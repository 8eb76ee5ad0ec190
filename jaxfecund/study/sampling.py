"""The sampling design: reading counts, weights, clusters and strata, and the variance and bootstrap that follow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, some
from jaxfecund.notes import Note, caution, information, warn
from jaxfecund.spelling import keyword
from jaxfecund.study.attempts import couples_as_units
from jaxfecund.study.cells import DataColumn, Groups, check_identifiers
from jaxfecund.study.cohort import Cohort, Survey
from jaxfecund.study.columns import Sheet
from jaxfecund.study.meanings import quantities, refuse_labelled_codes
from jaxfecund.study.options import Options

_FEW_CLUSTERS = 50  # with fewer clusters, the jackknife is the default


@dataclass(frozen=True, eq=False)
class SamplingColumns:
    """The counts, weights and survey units of all the sheet's couples, whether or not they are analysed."""

    counts: np.ndarray  # by couple; 1 stands in for a missing count
    weights: np.ndarray | None  # by record
    survey: Survey | None
    columns: dict[str, DataColumn]  # by role
    notes: tuple[Note, ...]


def amounts(column: DataColumn) -> np.ndarray:
    """Counts or weights: numbers that are not negative."""
    values = quantities(column)
    refuse_labelled_codes(column, values)
    if (negative := values < 0).any():
        raise DataError(
            f"column {column.name!r} is negative in {column.where(negative)}. Counts and weights are 0 or more; "
            "if that is a code for an unknown value, leave the cell empty."
        )
    return values


def read_sampling(sheet: Sheet, options: Options, couples: Groups | None, labels: Any) -> SamplingColumns:
    """Read and check the columns of the sampling design. `couples` is None if each record is a couple."""
    roles = ("counts", "weights", "cluster", "survey_strata")
    columns = {role: sheet.column(name) for role in roles if (name := getattr(options, role)) is not None}
    for role in columns.keys() & {"cluster", "survey_strata"}:
        check_identifiers(columns[role])
    by_couple = {
        role: _by_couple(column, role, couples, labels) for role, column in columns.items() if role != "weights"
    }
    counts = np.nan_to_num(amounts(by_couple["counts"]), nan=1.0) if "counts" in columns else np.ones(len(labels))
    weights = amounts(columns["weights"]) if "weights" in columns else None
    survey = None
    notes: tuple[Note, ...] = ()
    if "cluster" in columns or "survey_strata" in columns or (weights is not None and options.subset is not None):
        placed = np.ones(len(labels), bool)
        for column in by_couple.values():
            placed = column.present(placed)
        survey = _survey(by_couple, counts, placed)
        if not placed.all():
            sentence = "With no count, cluster or stratum, {couples:count:couple} cannot be survey units."
            paper = "The sampling design did not include {couples:count:couple} with no count, cluster or stratum."
            notes = (information("no_unit", sentence, paper=paper, couples=int(np.sum(~placed))),)
    return SamplingColumns(counts, weights, survey, columns, notes)


def _by_couple(column: DataColumn, role: str, couples: Groups | None, labels: Any) -> DataColumn:
    if couples is None:
        return column
    source, differing = couples.shared(column)
    if differing is not None:
        raise DataError(
            f"column {column.name!r} changes within {some(labels[np.unique(couples.codes[differing])], 'couple')}. "
            f"{keyword(role)} describes a whole couple: give it one value on all the couple's rows. "
            "If identifiers are reused in different places, make them unique."
        )
    return column.take(source)


def _survey(columns: dict[str, DataColumn], counts: np.ndarray, placed: np.ndarray) -> Survey:
    """The units and strata. `placed` marks the couples whose count, cluster and stratum are all known."""
    stratum = np.zeros(np.count_nonzero(placed), np.intp)
    if "survey_strata" in columns:
        stratum = pd.factorize(columns["survey_strata"].data[placed])[0]
    unit = np.zeros(len(placed), np.intp)
    if "cluster" not in columns:
        unit[placed] = np.arange(len(stratum))
        return Survey(unit, stratum, counts[placed], clustered=False)
    # Surveys number their clusters afresh in each stratum.
    cluster, distinct = pd.factorize(columns["cluster"].data[placed])
    pairs = Groups(stratum * len(distinct) + cluster)
    unit[placed] = pairs.codes
    return Survey(unit, stratum[pairs.first], np.ones(len(pairs)), clustered=True)


class Units:
    """A cohort's sampling units by stratum. With no survey they are its couples, in one stratum.

    It warns of too few units, unless the cohort already has that caution from its study.
    """

    def __init__(self, cohort: Cohort) -> None:
        self.counts, self.repeated = cohort.couples.counts, cohort.repeated
        self.survey = cohort.sampling.survey or couples_as_units(cohort)
        self.sizes = np.bincount(self.survey.stratum, self.survey.size)
        self.lonely = (self.sizes > 0) & (self.sizes <= 1)
        self.single = self.sizes.sum() <= 1
        warn(*(note for note in self._cautions(cohort) if note not in cohort.notes))

    def _cautions(self, cohort: Cohort) -> list[Note]:
        noun = "cluster" if self.survey.clustered else "couple"
        if self.single:
            sentence = "the study has only one {noun}, so the variation between {noun}s cannot be estimated."
            paper = "The study has only one {noun}, so the variation between {noun}s could not be estimated."
            return [caution("one_unit", sentence, paper=paper, noun=noun)]
        if not self.lonely.any():
            return []
        note = caution(
            "lonely_strata",
            "column {column!r} has {strata:count:stratum} with a single {noun}, which is compared with the mean of all "
            "strata; this tends to overstate the variance. Merge such strata with similar ones. If the data are an "
            "extract of a survey, give all its rows and mark the extract with {remedy}.",
            paper="In {strata:count:stratum} with a single {noun}, it was compared with the mean of all strata, which "
            "tends to overstate the variance.",
            column=cohort.roles.get("survey_strata"),
            strata=int(self.lonely.sum()),
            noun=noun,
            remedy=keyword("subset"),
        )
        return [note]

    def totals(self, scores: np.ndarray) -> np.ndarray:
        """By unit, the sum of its couples' scores. Without clusters, that is the sum over one couple's attempts."""
        survey = self.survey
        if survey.clustered or self.repeated:
            return _sums(survey.unit, scores * self.counts[:, None] if survey.clustered else scores, len(survey.size))
        totals = np.zeros((len(survey.size), scores.shape[1]))
        totals[survey.unit] = scores
        return totals

    def deviations(self, scores: np.ndarray) -> np.ndarray:
        """By unit, a matrix D such that D'D is the variance of the total of `scores`."""
        survey = self.survey
        if self.single:
            return np.full((1, scores.shape[1]), np.nan)
        totals = self.totals(scores)
        if len(self.sizes) == 1:
            totals -= survey.size @ totals / self.sizes[0]
        else:
            by_stratum = _sums(survey.stratum, totals * survey.size[:, None], len(self.sizes))
            means = by_stratum / np.maximum(self.sizes, 1)[:, None]
            means[self.lonely] = by_stratum.sum(0) / self.sizes.sum()
            totals -= means[survey.stratum]
        factor = np.divide(self.sizes, self.sizes - 1, out=np.ones(len(self.sizes)), where=self.sizes > 1)
        totals *= np.sqrt(survey.size * factor[survey.stratum])[:, None]
        return totals


def _sums(group: np.ndarray, values: np.ndarray, groups: int) -> np.ndarray:
    sums = np.empty((groups, values.shape[1]))
    for k in range(values.shape[1]):
        sums[:, k] = np.bincount(group, values[:, k], groups)
    return sums


def design_variance(cohort: Cohort, scores: np.ndarray) -> np.ndarray:
    """The design-based covariance matrix of the total of `scores`, which has a row for each couple.

    The scores must already be multiplied by the weights, but not by the counts. The units' totals are centred within
    strata, and a stratum of n units gets the factor n / (n - 1). A stratum of one unit is centred at the grand mean.
    """
    deviations = Units(cohort).deviations(np.asarray(scores, float))
    return deviations.T @ deviations


def clusters_of(cohort: Cohort) -> np.ndarray:
    """The numbers of the clusters that have a couple in the analysis. It is empty in a study without clusters."""
    survey = cohort.sampling.survey
    return np.unique(survey.unit) if survey and survey.clustered else np.zeros(0, int)


def design_df(cohort: Cohort) -> float:
    """The design's degrees of freedom: the clusters in the analysis less their strata. Infinite with no clusters."""
    if cohort.sampling.survey is None or not len(clusters := clusters_of(cohort)):
        return np.inf
    return float(max(len(clusters) - len(np.unique(cohort.sampling.survey.stratum[clusters])), 1))


def uneven_df(deviations: np.ndarray, most: float) -> np.ndarray:
    """Satterthwaite's degrees of freedom for jackknife variances (Pan and Wall 2002), between 2 and `most`.

    `deviations` is (clusters, quantities). If n clusters contribute equally on average, `evenness` is about n / 3. The
    constants were chosen by simulation, to keep the coverage of a probability near 95% from n = 4 up.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        evenness = (deviations**2).sum(0) ** 2 / (deviations**4).sum(0)
    return np.fmin(np.maximum(3 * evenness - 4, 2), most)


def has_jackknife(cohort: Cohort) -> bool:
    return len(clusters_of(cohort)) > 1 and "survey_strata" not in cohort.roles


def takes_jackknife(cohort: Cohort) -> bool:
    """Whether the jackknife is the default. With few clusters of unequal size, the sandwich is too small even for t."""
    return has_jackknife(cohort) and len(clusters_of(cohort)) < _FEW_CLUSTERS


class Resampler:
    """Draws bootstrap replicates of a cohort, as multipliers for its couples' counts.

    Without a survey design, n couples are drawn with replacement. In a survey, n - 1 of a stratum's n units are drawn,
    and are rescaled by n / (n - 1) (Rao and Wu 1988). A stratum's only unit is doubled or left out with equal
    probability, which gives it the same variance as in `design_variance`.
    """

    def __init__(self, cohort: Cohort) -> None:
        units = Units(cohort)
        survey, sizes = units.survey, units.sizes
        self._unit = None if survey.implied and not cohort.repeated else survey.unit
        self._units = len(survey.size)
        draws = np.rint(sizes) if survey.implied else np.rint(sizes) - 1
        draws = np.where(sizes > 1, np.maximum(draws, 1), 0).astype(np.int64)
        scale = (sizes / np.maximum(draws, 1))[survey.stratum]
        self._scale = np.divide(scale, survey.size, out=np.zeros(self._units), where=survey.size > 0)
        self._lonely = np.flatnonzero(units.lonely[survey.stratum])
        self._order = np.argsort(survey.stratum, kind="stable")
        members = np.bincount(survey.stratum)
        # If no unit stands for several, units are drawn by index. Otherwise each stratum needs a multinomial draw.
        self._plain = bool((survey.size == 1).all())
        self._draws = int(draws.sum()) if self._plain else 0
        self._ranges: tuple[np.ndarray, np.ndarray] | None = None
        self._multinomials = []
        if not self._plain:
            for stratum, n in zip(np.split(self._order, np.cumsum(members)[:-1]), draws, strict=True):
                if n:
                    self._multinomials.append((stratum, n, survey.size[stratum] / survey.size[stratum].sum()))
        elif len(sizes) > 1:
            self._ranges = np.repeat(np.cumsum(members) - members, draws), np.repeat(np.cumsum(members), draws)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The multipliers of `count` replicates, with shape (count, couples)."""
        if self._plain:
            shape = count, self._draws
            if self._ranges is None:
                units = rng.integers(self._units, size=shape)
            else:
                units = self._order[rng.integers(*self._ranges, size=shape)]
            cells = units + self._units * np.arange(count)[:, None]
            drawn = np.bincount(cells.ravel(), minlength=count * self._units).reshape(count, -1)
        else:
            drawn = np.zeros((count, self._units), np.int64)
            for stratum, n, shares in self._multinomials:
                drawn[:, stratum] = rng.multinomial(n, shares, count)
        multipliers = drawn * self._scale
        multipliers[:, self._lonely] = 2 * rng.integers(2, size=(count, len(self._lonely)))
        return multipliers if self._unit is None else multipliers[:, self._unit]
