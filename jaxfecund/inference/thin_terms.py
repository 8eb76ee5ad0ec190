"""Finding "thin" terms, which could hardly be estimated without a few particular couples or clusters.

A rare level or an extreme value makes a term thin. To find one, we delete a unit of high leverage from the design
matrix, along with the units most like it, and see how much of each term's information is left. That needs no evaluation
of the likelihood. It depends only on the spaces that the terms span, so the answer is the same for any origin, scale or
reference level of a covariate.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxfecund.engine.maximising import scores
from jaxfecund.inference.estimate import Estimate, FitData, Thin
from jaxfecund.models.cycles import cycles_at_risk
from jaxfecund.models.day_specific import as_recorded
from jaxfecund.notes import Note, caution
from jaxfecund.study.attempts import couples_as_units
from jaxfecund.study.checks import exposure
from jaxfecund.study.cohort import Cohort


@dataclass(frozen=True)
class Deletion:
    """A rule: a term is thin if deleting this many `units` leaves less than a given fraction of its information."""

    units: int
    left_of_one: float  # the fraction for a term of one column
    left_of_several: float  # smaller, since the end of any spline depends on its last few couples


# Deleting an extreme value leaves a little information behind, and deleting a rare level leaves none.
_TWO_COUPLES, _TWO_CLUSTERS = Deletion(2, 0.05, 1e-4), Deletion(2, 1e-7, 1e-7)
_FEW_COUPLES = (Deletion(3, 0.05, 1e-4), Deletion(5, 1e-7, 1e-7))
_LEVERAGE = 0.19  # if five units hold all the information along some direction, one has more leverage than this
_CERTAIN = 7.0  # a linear predictor this far from the median makes the outcome almost certain, and uninformative
_SMALL_SE = 0.15  # a small standard error on a log scale, about what 50 conceptions in a group give
_BLOCK = 4_096  # the number of rows to process at once, so that they stay in the CPU's cache
_SAMPLE_SIZE = 10_000  # a sample of this many units is usually enough to show that a large study has no thin term
_ROUNDING = 1e-10  # a smaller eigenvalue of the columns' correlation matrix is rounding error
_REMEDY = "Merge sparse groups, check extreme values, or leave those terms out."


@dataclass(frozen=True, eq=False)
class Regressor:
    """One column of a design matrix."""

    term: str
    variables: frozenset[str]
    values: np.ndarray  # by row of the cohort
    slope: float = 0.0  # its coefficient, where that is on a log scale
    place: int | None = None  # of its parameter, if it is a formula's column


@dataclass(frozen=True, eq=False)
class WeightedRows:
    """The weight of each of the cohort's rows, and its independent unit: a couple, a cluster, or an arm of a table."""

    unit: np.ndarray  # by row
    weight: np.ndarray  # by row
    size: np.ndarray  # by unit: how many identical couples it stands for
    of_couple: np.ndarray | None  # by couple, its unit; None where each is its own


@dataclass(frozen=True, eq=False)
class Support:
    """The units on which a thin term depends.

    Deleting the first `units` of any one of the `groups` makes it inestimable.
    """

    units: int
    groups: list[np.ndarray]


def thin_terms(estimate: Estimate, fit_data: FitData, empirical: bool) -> tuple[Thin | None, tuple[Note, ...]]:
    """Find the terms that depend on very few couples or clusters, and write the cautions about them.

    For a sandwich, jackknife or bootstrap (`empirical`), also return the directions in parameter space that depend on
    at most two. Those get no interval.
    """
    if not estimate.measured.any():
        return None, ()
    cohort, clocks = _with_clocks(estimate, fit_data.cohort)
    formulas = [columns for columns in _designs(estimate, cohort) if columns]
    if not formulas:
        return None, ()
    rows = _weighted_rows(cohort)
    designs = [DesignMatrix(columns, rows.weight, clocks) for columns in formulas]
    clustered = bool(cohort.sampling.survey and cohort.sampling.survey.clustered)
    deletions: Sequence[Deletion] = _FEW_COUPLES
    if clustered:
        deletions = (_TWO_CLUSTERS,)
    elif empirical:
        deletions = (_TWO_COUPLES, *_FEW_COUPLES)
    # No couple has more leverage than its cluster. So if no cluster has much, the couples need not be checked.
    designs = [design for design in designs if design.has_leverage(rows)]
    found = {term: few for design in designs for term, few in design.thin_terms(rows, deletions).items()}
    on_two = {term: few for term, few in found.items() if few.units <= 2}
    thin = _directions(fit_data, rows, on_two) if on_two else None
    if clustered and designs:  # a term may rest on a few couples, though they lie in more than two clusters
        couples = _weighted_rows(cohort.with_sampling(survey=None))
        found = {term: few for design in designs for term, few in design.thin_terms(couples, _FEW_COUPLES).items()}
    on_few = [term for term in found if thin is None or term not in on_two]
    cautions = []
    if thin is not None:
        sentence = (
            "The estimates of {terms:names} rest on at most two {units}, whose variation cannot be measured. So they "
            "have no standard error, interval or p-value. " + _REMEDY
        )
        paper = "No interval or P value is given for an estimate of {terms:names} that rests on at most two {units}."
        units = "clusters" if clustered else "couples"
        cautions.append(caution("withheld", sentence, paper=paper, terms=list(on_two), units=units))
    if on_few:
        sentence = (
            "The estimates of {terms:names} rest on fewer than about {couples} couples, as with a rare level or an "
            "extreme value, so their intervals are rough. " + _REMEDY
        )
        paper = "An estimate of {terms:names} rests on fewer than about {couples} couples."
        most = max(found[term].units for term in on_few) + 1
        cautions.append(caution("thin", sentence, paper=paper, terms=on_few, couples=most))
    return thin, tuple(cautions)


def well_informed(estimate: Estimate, fit_data: FitData) -> frozenset[int]:
    """The places of the effects that are precise over their column's whole range, which a rare level's is not."""
    columns = [it for design in _designs(estimate, _with_clocks(estimate, fit_data.cohort)[0]) for it in design]
    return frozenset(
        it.place for it in columns if it.place is not None and estimate.se[it.place] * np.ptp(it.values) < _SMALL_SE
    )


def _with_clocks(estimate: Estimate, cohort: Cohort) -> tuple[Cohort, frozenset[str]]:
    """Return the cohort with values for the variables that stand for the cycle, and those variables' names."""
    clocks = frozenset(estimate.model.info.variables) - cohort.rows.values.keys()
    return _by_cycle(cohort, clocks) if clocks else cohort, clocks


def _lost_by_scores(fit_data: FitData, rows: WeightedRows, groups: Sequence[np.ndarray]) -> np.ndarray:
    """The directions in which the remaining couples' scores hold little information, once a group is deleted."""
    cohort, solution = fit_data.cohort, fit_data.solution
    unit_scores, lost = scores(fit_data.prepared, solution, fit_data.workers), []
    units = np.arange(len(cohort)) if rows.of_couple is None else rows.of_couple
    for group in {tuple(group) for group in groups}:
        kept = 1 - _shares(rows, np.array(group), 2)[units]
        (weights,) = fit_data.weights_for((cohort.couples.counts * kept)[None])
        values, vectors = np.linalg.eigh((unit_scores.T * weights) @ unit_scores)
        lost.append(vectors[:, values < _TWO_COUPLES.left_of_one])
    return np.hstack(lost)


def _directions(fit_data: FitData, rows: WeightedRows, terms: dict[str, Support]) -> Thin | None:
    """Split off the directions in parameter space that depend on the few units which support these terms."""
    solution = fit_data.solution
    if fit_data.model.info.groups:  # Couples in a group have no scores of their own, so withhold the whole terms.
        own = solution.cov_factor[solution.measured & [it.term in terms for it in fit_data.assembly.parameters]]
        lost = np.linalg.qr(own.T).Q
    else:
        lost = _lost_by_scores(fit_data, rows, [group for few in terms.values() for group in few.groups])
    values, vectors = np.linalg.eigh(lost @ lost.T)
    thin = Thin(solution.cov_factor @ vectors[:, values > 0.01], solution.cov_factor @ vectors[:, values <= 0.01])
    return thin if thin.parameters.any() else None


def _by_cycle(cohort: Cohort, clocks: frozenset[str]) -> Cohort:
    """Expand the cohort to a row for each cycle at risk, and set the `clocks` to the cycle's number."""
    row, cycle = cycles_at_risk(cohort)
    cycles = cohort.recut(np.searchsorted(row, cohort.offsets), row, start=cycle - 1.0, stop=cycle + 0.0)
    values = {**cycles.rows.values, **dict.fromkeys(clocks, cycle)}
    return cycles.with_rows(values=values, at_risk=np.ones(len(row), bool))


def _designs(estimate: Estimate, cohort: Cohort) -> Iterator[list[Regressor]]:
    """Yield each formula's columns whose coefficients are estimated, and last the columns of a treatment or of days."""
    outside = [name for name in estimate.model.info.variables if name not in estimate.model.info.group_variables]
    for argument, terms in estimate.structure.terms.items():
        if not terms.names:
            continue
        read = estimate.model.info.read_by(cohort, argument).rows.values
        by_name, columns = dict(zip(terms.names, terms.columns(read, len(cohort.rows.start)), strict=True)), []
        variables = {name: frozenset(column.term.variables) for name, column in terms.design.items()}
        for place, (parameter, value) in enumerate(zip(estimate.parameters, estimate.values, strict=True)):
            if parameter.column and parameter.column[0] == argument and not estimate.fixed[place]:
                name, slope = parameter.column[1], 0.0 if parameter.relative or parameter.day is not None else value
                values = by_name[name]
                if values.ndim > 1:
                    days = estimate.structure.column_window(name)
                    values = values.mean(1) if parameter.day is None else values[:, days.index(parameter.day)]
                columns.append(Regressor(str(parameter.term), variables[name], values, slope, place))
        outside = [name for name in outside if name not in terms.variables]
        yield columns
    acts = {name: cohort.rows.values[name] for name in outside}
    if (reading := estimate.model.info.reading) and reading.imperfect:
        acts = {name: as_recorded(codes, len(cohort.days), reading.shifts).clip(0) for name, codes in acts.items()}
    yield [Regressor(name, frozenset([name]), day) for name in outside for day in _by_day(acts[name])]


def _by_day(values: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.asarray(getattr(values, "codes", values)).T)


def _weighted_rows(cohort: Cohort) -> WeightedRows:
    """Divide each couple's weight among its rows by their cycles at risk, so that the data's layout does not matter."""
    owner, size, survey = cohort.owner, cohort.couples.counts, cohort.sampling.survey
    unit, weight, arm = owner, cohort.couples.counts, cohort.couples.arm
    if len(owner) > len(cohort) or cohort.rows.at_risk is not None or arm is not None:
        cycles = exposure(cohort)
        if arm is not None:  # an arm of a table has as many couples as were ever at risk in one of its cycles
            size = pd.Series(cohort.couples.counts).groupby([arm, cohort.couples.time]).sum().groupby(level=0).max()
            size = size.reindex(range(arm.max() + 1), fill_value=0).to_numpy()
            unit, cycles = arm[owner], cycles * cohort.couples.counts[owner]
        totals = np.bincount(unit, cycles, len(size))
        weight = cycles * (size / np.where(totals > 0, totals, 1))[unit]
    if cohort.rows.weights is not None:  # a couple's share of a variance goes with the square of its weight
        weight = weight * cohort.rows.weights**2
    if survey is not None and survey.clustered:
        return WeightedRows(survey.unit[owner], weight, np.ones(len(survey.size)), survey.unit)
    if cohort.repeated:
        couples = couples_as_units(cohort)
        return WeightedRows(couples.unit[owner], weight, couples.size, couples.unit)
    return WeightedRows(unit, weight, size, None)


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """A formula's estimated columns, with the weights of their rows."""

    columns: Sequence[Regressor]
    weight: np.ndarray
    clocks: frozenset[str]  # the variables that stand for the cycle. A term in those alone is exempt

    @cached_property
    def _matrix(self) -> np.ndarray:
        return np.array([column.values for column in self.columns], float)

    @cached_property
    def _basis(self) -> tuple[np.ndarray, np.ndarray]:
        return _orthonormal(self._matrix, self.weight)

    @cached_property
    def _informative_basis(self) -> tuple[np.ndarray, np.ndarray]:
        """The same basis, leaving out the rows whose outcome is almost certain."""
        predictor = np.array([column.slope for column in self.columns]) @ self._matrix
        if np.ptp(predictor) <= _CERTAIN:
            return self._basis
        usual = np.quantile(predictor, 0.5, weights=self.weight, method="inverted_cdf")
        return _orthonormal(self._matrix, self.weight * (np.abs(predictor - usual) < _CERTAIN))

    @cached_property
    def _effects(self) -> dict[frozenset[str], Effect]:
        """Group the columns by the variables that they use, so that age and age squared are judged together.

        Each group is adjusted for all the other columns, except the interactions that contain it.
        """
        columns, coordinates, effects = self.columns, self._informative_basis[1], {}
        for variables in {column.variables for column in columns if not column.variables <= self.clocks}:
            own = [k + 1 for k, column in enumerate(columns) if column.variables == variables]
            others = [k + 1 for k, column in enumerate(columns) if not column.variables >= variables]
            adjusted = _span(coordinates[:, [0, *others]])
            tested = _span(coordinates[:, own] - adjusted @ (adjusted.T @ coordinates[:, own]))
            effects[variables] = Effect(tested, adjusted, len(own))
        return effects

    def has_leverage(self, rows: WeightedRows) -> bool:
        """Whether any unit has so much leverage that a term might depend on it and a few others."""
        return not _low_leverage_in_sample(self.columns, rows) and _leverages(self._basis[0], rows).max() >= _LEVERAGE

    def thin_terms(self, rows: WeightedRows, deletions: Sequence[Deletion]) -> dict[str, Support]:
        """Find each thin term, with the smallest groups of units on which it depends."""
        if not self.has_leverage(rows):
            return {}
        basis = self._informative_basis[0]
        groups = _most_alike(basis, rows, deletions[-1].units)
        thin: dict[frozenset[str], Support] = {}
        for deletion in deletions:
            sound = self._effects.keys() - thin.keys()
            for group in groups if sound else ():
                deleted = _deleted(basis, rows, group, deletion.units)
                if _least_left(deleted) < deletion.left_of_one:
                    for variables in sound:
                        if self._effects[variables].is_lost(deleted, deletion):
                            thin.setdefault(variables, Support(deletion.units, [])).groups.append(group)
        return {column.term: thin[column.variables] for column in self.columns if column.variables in thin}


@dataclass(frozen=True, eq=False)
class Effect:
    """Orthonormal bases, in a design's coordinates, for one term and for the terms that it is adjusted for."""

    tested: np.ndarray
    adjusted: np.ndarray
    size: int  # the term's columns

    def is_lost(self, deleted: np.ndarray, deletion: Deletion) -> bool:
        """Whether too little information remains along a tested direction, once the others are estimated again."""
        own, others = self.tested.T @ deleted, self.adjusted.T @ deleted
        # The information that remains is I - deleted deleted'. Its Schur complement is I - lost lost'.
        _, lengths, directions = np.linalg.svd(others, full_matrices=False)
        held = 1 - lengths**2 > np.sqrt(_ROUNDING)
        lost = np.hstack([own, own @ directions[held].T * (lengths[held] / np.sqrt(1 - lengths[held] ** 2))])
        limit = deletion.left_of_one if self.size == 1 else deletion.left_of_several
        return bool(own.size) and _least_left(lost) < limit


def _low_leverage_in_sample(columns: Sequence[Regressor], rows: WeightedRows) -> bool:
    """Whether a sample of a large study's rows shows that no unit has much leverage. More rows can only lower it."""
    stride = len(rows.size) // _SAMPLE_SIZE | 1  # odd, so that rows which alternate are both sampled
    if stride == 1 or not rows.weight[::stride].any():
        return False
    part, weight = np.array([column.values[::stride] for column in columns], float), rows.weight[::stride]
    means = (part @ weight / weight.sum())[:, None]
    reach = np.abs(np.array([(column.values.min(), column.values.max()) for column in columns], float) - means).max(1)
    part = (part - means) / np.where(reach > 0, reach, 1)[:, None]
    values, vectors = np.linalg.eigh((part * weight) @ part.T)
    if values[0] <= _ROUNDING * values[-1]:
        return False
    room = _LEVERAGE / _per_couple(rows.weight, rows).max() - 1 / weight.sum()
    if len(columns) / values[0] < room:  # even the furthest corner of the design is near enough
        return True
    whitening = (vectors / np.sqrt(values)).T / reach
    for first in range(0, len(rows.weight), _BLOCK):
        block = whitening @ (np.array([column.values[first : first + _BLOCK] for column in columns], float) - means)
        if np.einsum("ij,ij->j", block, block).max() >= room:
            return False
    return True


def _orthonormal(design: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an orthonormal basis (directions, rows) for the weighted design, and the columns' coordinates in it.

    The design gets an intercept as its first column.
    """
    centred = np.ones((len(design) + 1, len(weight)))
    centred[1:] = design - design[:, [weight.argmax()]]  # so that a constant column is exactly 0
    centred[1:] -= (centred[1:] @ weight / weight.sum())[:, None]
    centred *= np.sqrt(weight)
    products = centred @ centred.T
    lengths = np.sqrt(products.diagonal())
    lengths[lengths == 0] = 1
    values, vectors = np.linalg.eigh(products / np.outer(lengths, lengths))
    roots, vectors = np.sqrt(values[values > _ROUNDING])[:, None], vectors.T[values > _ROUNDING]
    return (vectors / roots / lengths) @ centred, vectors * roots


def _per_couple(by_row: np.ndarray, rows: WeightedRows) -> np.ndarray:
    """Sum over each unit's rows, and divide by the number of identical couples that the unit stands for."""
    return np.bincount(rows.unit, by_row, len(rows.size)) / np.maximum(rows.size, 1)


def _leverages(basis: np.ndarray, rows: WeightedRows) -> np.ndarray:
    return _per_couple(np.einsum("ij,ij->j", basis, basis), rows)


def _most_alike(basis: np.ndarray, rows: WeightedRows, count: int) -> list[np.ndarray]:
    """For each unit of high leverage, list `count` units: itself, and then those most like it in the design."""
    groups = []
    for unit in np.flatnonzero(_leverages(basis, rows) >= _LEVERAGE):
        own = _compact_factor(basis[:, rows.unit == unit])
        likeness = _leverages(own.T @ basis, rows)
        likeness[unit] = np.inf
        groups.append(np.argsort(-likeness)[:count])
    return groups


def _shares(rows: WeightedRows, group: np.ndarray, count: int) -> np.ndarray:
    """The fraction of each unit that is deleted with the group's first `count` couples or clusters.

    A unit that counts several identical couples may be deleted only in part.
    """
    sizes, shares = rows.size[group], np.zeros(len(rows.size))
    shares[group] = np.clip(count - (np.cumsum(sizes) - sizes), 0, sizes) / np.where(sizes > 0, sizes, 1)
    return shares


def _deleted(basis: np.ndarray, rows: WeightedRows, group: np.ndarray, count: int) -> np.ndarray:
    """Return F such that F F' is the information in the group's first `count` couples or clusters."""
    shares = _shares(rows, group, count)
    taken = np.flatnonzero(shares[rows.unit])
    return _compact_factor(basis[:, taken] * np.sqrt(shares[rows.unit[taken]]))


def _compact_factor(factor: np.ndarray) -> np.ndarray:
    """Return a matrix G with no more columns than rows, such that G G' equals factor factor'."""
    return factor if factor.shape[1] <= len(factor) else np.linalg.qr(factor.T).R.T


def _span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis for the span of the columns."""
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, values**2 > _ROUNDING]


def _least_left(lost: np.ndarray) -> float:
    """The least share of the information that remains in any direction: the smallest eigenvalue of I - lost lost'."""
    return 1 - float(np.linalg.svd(lost, compute_uv=False).max(initial=0)) ** 2
