"""A table of an exposure's crude and adjusted ratios, with tests of trend and interaction."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfecund.analyses.aliasing import preview, without_aliased
from jaxfecund.analyses.many import fit_each, jobs_of
from jaxfecund.analyses.ratio_tables.design import (
    LEVEL,
    SCORE,
    STRATUM,
    Subsample,
    TableDesign,
    adjustments,
    design_of,
    group_terms,
    has_slope,
)
from jaxfecund.analyses.ratio_tables.groupings import Grouping
from jaxfecund.codebook import listed, value_labels
from jaxfecund.engine.devices import Workers
from jaxfecund.errors import DataError, ModelError, Status, choice
from jaxfecund.formulas import parse
from jaxfecund.inference import parameter_tables
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.fitting import Job
from jaxfecund.inference.results import Fit
from jaxfecund.models.base import Model, as_written, require_model, with_formula
from jaxfecund.models.hazard_regression import HazardRegression
from jaxfecund.models.parameters import ModelParameter
from jaxfecund.models.penalties import FIRTH, against_firth
from jaxfecund.notes import SAME, Note, caution, information, merged, recorded, warn
from jaxfecund.output.methods import method_name, model_sentence, student_of, what_ratios_compare
from jaxfecund.output.wording import capitalised, words_for
from jaxfecund.quantiles import normal_quantile
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import varies
from jaxfecund.study.study import Study, column_labels
from jaxfecund.tables import P_VALUE, Column, Measure, described, estimate_column

_TOTALS = {"couples": "Couples", "conceptions": "Conceptions", "cycles": "Cycles at risk"}
_COLUMNS = {
    **{name: Column("setting", name.capitalize()) for name in ("exposure", "adjustment", "by", "stratum", "level")},
    **{name: Column("count", title) for name, title in _TOTALS.items()},
    **{name: Column("text", name.capitalize()) for name in ("reference", "measure", "status", "method")},
    "p_value": P_VALUE,
    "p_trend": Column("p-value", "P for trend"),
    "p_interaction": Column("p-value", "P for interaction"),
}
# The term that each kind of fit estimates or tests.
_TESTED = {"levels": LEVEL, "trend": SCORE, "interaction": f"{LEVEL}:{STRATUM}"}
# For each of the table's numbers, the column of `Fit.table` that it comes from.
_FIT_COLUMNS = {"ratio": "ratio", "lower": "ratio_lower", "upper": "ratio_upper", "p_value": "p_value"}
_NO_TEST = caution(
    "no_test", "There is no test, since some group has too few couples, no conceptions or nothing else.", paper=SAME
)


class PlannedFit(NamedTuple):
    """One of the fits that the table needs: its adjustment, its couples, and what it estimates or tests."""

    adjustment: Any
    sample: Subsample
    kind: str  # a key of `_TESTED`

    def __str__(self) -> str:
        what = "" if self.kind == "levels" else f"the test of {self.kind}"
        return ", ".join(filter(None, [repr(self.adjustment), self.sample.name, what]))


def ratio_table(
    study: Study,
    exposure: str,
    *,
    adjust: Mapping[str, str] | str | None = None,
    model: Model | None = None,
    quantiles: Any = None,
    by: str | None = None,
    reference: Any = None,
    trend: bool | None = None,
    level: float = 0.95,
    penalty: str | float | None = None,
    per: float | None = None,
) -> pd.DataFrame:
    """Make a paper's table of an exposure's crude and adjusted ratios, with tests of trend and interaction.

    Every model is fitted to the couples who have all the variables of all the models, so the ratios differ only by the
    adjustment. Imputations are pooled by Rubin's rules, and weights and clusters give robust intervals. Each ratio has
    its fit's default interval and p-value. The trend is the Wald test of a score as a linear term: a quantile's median,
    a number's value or a category's rank. The interaction is the Wald test of the product terms in one model of all the
    couples.

    Args:
        study: the study.
        exposure: a column with at most 20 values, or an expression such as "cut(bmi, [-inf, 25, 30, inf],
            right=False)". With `quantiles` or `per` it may have any number of values.
        adjust: a dict from names to formulas, which may not contain the exposure; by default {"Crude": "1"}. One
            formula gives "Crude" and "Adjusted". A term such as `(1 | clinic)` in any formula is added to all, and
            needs a `model` without the log link.
        model: any model that gives ratios, with no covariates in its main formula; by default `HazardRegression()`.
        quantiles: the number of groups of the exposure, from 2 to 20, or the shares at which to cut it, such as [0.5,
            0.9]. The quantiles are R's default ones, unweighted, over couples or, if the exposure changes, over cycles
            at risk. A group includes its upper cut point. Imputations share the cut points.
        by: a column or an expression that defines strata, such as "I(age >= 35)" or "I(cycle > 3)". Each stratum is
            fitted separately, without any column of the adjustment that is constant or redundant in it. A term that a
            stratum cannot code by itself keeps the whole study's coding. Each stratum has the degrees of freedom of its
            own clusters. Strata that change from cycle to cycle need `HazardRegression`.
        reference: a level, or a quantile's number counting from 1; by default the first.
        trend: whether to test for a trend. By default it is tested if the levels are numbers, quantiles, cuts or an
            ordered category. Text needs a stated order, as from "C(band, levels=['low', 'medium', 'high'])",
            and also `trend=True`.
        level: the confidence level.
        penalty: for sparse levels, the SD of a normal prior about 0 on each log ratio, which the tests of trend and
            interaction do not use. Or "firth", which needs `HazardRegression` with the logit or the cloglog link.
        per: a number of the exposure's units. The table then has the ratio of a linear term, in place of levels.

    Returns:
        A data frame whose rows are named by `exposure`, `adjustment`, `level` and, with strata, `by` and `stratum`.
        `couples`, `conceptions` and `cycles` are unweighted counts, averaged over any imputations, and a couple counts
        in each level in which it spent a cycle. `reference` marks the reference level. Then come `ratio`, `lower`,
        `upper`, `p_value`, `p_trend` and, with strata, `p_interaction`, which is NaN if a stratum has no conception in
        some level. `measure` says what the ratio is, `status` gives its state, and `method` is "wald", "t", "profile",
        or "" if there is no interval. `attrs` has the quantiles' `cut_points`, and `notes` on who was left out.

    Example:
        >>> jf.ratio_table(study, "smoker")[["level", "conceptions", "cycles", "ratio"]].round(2)
           level  conceptions  cycles  ratio
        0      0          474    1429   1.00
        1      1           93     415   0.72
    """
    normal_quantile(level)
    choice("trend", trend, (None, True, False))
    _require_penalty(penalty)
    if per is not None and (trend or quantiles is not None or reference is not None):
        raise ModelError(
            f"With {keyword('per')} there are no levels, and so no quantiles, reference or trend. For both a slope and "
            "levels, make two tables, and export them as a list."
        )
    if not isinstance(study, Study):
        raise DataError(f"The first argument must be a Study, not a {type(study).__name__}.")
    formulas = adjustments(adjust)
    model = _default_model(formulas) if model is None else _checked_model(model)
    with recorded() as cautions:
        design = design_of(study, model, exposure, list(formulas.values()), quantiles, by, reference, per)
        trend = _tests_trend(design.exposure, trend)
        planned_fits = list(_planned_fits(design, formulas, trend))
        job_lists = [
            _jobs(model, planned, formulas[planned.adjustment], design.groups, penalty) for planned in planned_fits
        ]
        if design.by is not None:
            job_lists = [without_aliased(jobs, _only_adjusts) for jobs in job_lists]
        fits = fit_each(job_lists, Workers.of())
        found = {
            planned: _result_of(fit, _TESTED[planned.kind], level)
            for planned, fit in zip(planned_fits, fits, strict=True)
        }
        empty = [stratum.name for stratum in design.strata if not _comparable(design, stratum)]
        warn(*_merged_cautions({str(planned): result for planned, result in found.items()}, empty))
    table, cohort = _table(design, formulas, found, trend), design.cohorts[0]
    overall = next(found[planned] for planned in planned_fits if planned.sample is design.everyone)
    ratio = estimate_column(capitalised(overall.measure), ratio=True, ratio_of=Measure.ratio_of(overall.measure))
    table = described(
        table,
        "ratio_table",
        _COLUMNS | {"ratio": ratio},
        level=level,
        method=_interval_method([found[planned] for planned in planned_fits if planned.kind == "levels"]),
        notes=(*merged([cohort.notes for cohort in design.cohorts]), *_notes(design, trend), *cautions),
        titles=column_labels(study._each[0], cohort.rows.values),
        codes=value_labels(cohort.meanings),
        adjust=list(formulas.items()),
        methods=_footnotes(design, overall.estimate, trend, penalty),
    )
    table.attrs["cut_points"] = design.exposure.cut_points
    return table


def _tests_trend(exposure: Grouping, asked: bool | None) -> bool:
    if asked and exposure.scores is None:
        raise DataError(
            f"{keyword('trend', True)} needs levels that have an order, and those of {exposure.factor.name!r} are only "
            f"in alphabetical order: {listed(exposure.shown)}. Give the exposure as "
            f"C({exposure.factor.source.text}, levels=[...]) with the levels in their own order, or make the column an "
            "ordered category."
        )
    return exposure.ordinal if asked is None else asked


def _require_penalty(penalty: Any) -> None:
    is_sd = isinstance(penalty, Real) and not isinstance(penalty, bool) and 0 < float(penalty) < np.inf
    if not (penalty is None or is_sd or (isinstance(penalty, str) and penalty == FIRTH)):
        raise ModelError(
            f"{keyword('penalty', penalty)} must be 'firth', or the SD of a normal prior on each log ratio, such as 1."
        )


def _jobs(model: Model, planned: PlannedFit, adjustment: str, groups: Sequence[str], penalty: Any) -> list[Job]:
    """The jobs of one planned fit, one for each imputation. A prior applies to the ratios, but not to the tests."""
    model = with_formula(model, " + ".join([_formula(planned, adjustment), *groups]))
    if penalty not in (None, FIRTH):
        penalty = {LEVEL: penalty} if planned.kind == "levels" else None
    jobs = jobs_of(model, planned.sample.study, f"the table's model for {planned}", penalty)
    # The fit would refuse this too, but would advise a prior for each term, which `ratio_table` does not take.
    if penalty == FIRTH and (reason := against_firth(preview(replace(jobs[0], penalty=None)).prepared.sample)):
        raise ModelError(
            f"Firth's penalty cannot be used here: {reason}. Give such a {keyword('model')}, or use a normal prior on "
            f"the log ratios, as in {keyword('penalty', 1)}."
        )
    return jobs


def _only_adjusts(involved: Sequence[ModelParameter]) -> bool:
    """True if these collinear columns all belong to the adjustment, so that dropping one changes no ratio.

    Strata cause such collinearity: among parous women, for example, the indicators of parity sum to 1.
    """
    return all(it.term not in _TESTED.values() for it in involved)


def _default_model(formulas: Mapping[Any, str]) -> Model:
    if groups := group_terms(list(formulas.values())):
        raise ModelError(
            f"The table's default model has the log link, under which {groups[0]} could take a chance past 1. Give "
            "model=jf.HazardRegression(link='logit'), for odds ratios, or model=jf.GammaFrailty()."
        )
    return HazardRegression()


def _checked_model(model: Model) -> Model:
    require_model(model, "model")
    formula = model.info.formulas.get("formula")
    if formula is None or model.info.treatment:
        raise ModelError(
            f"A results table needs a model whose formula gives ratios, and {as_written(model)} has none. Use "
            "HazardRegression or a frailty model or, for a trial, jf.compare_treatments."
        )
    if parse(formula).terms:
        raise ModelError(
            f"The model has the formula {formula!r}, but the table writes each model's own. Give the model none, and "
            f"put the covariates in {keyword('adjust')}."
        )
    return model


def _has_level(sample: Subsample) -> np.ndarray:
    """Whether each level of the exposure occurs in each imputation, as (imputations, levels)."""
    return np.nansum(sample.totals, axis=2) > 0


def _comparable(design: TableDesign, sample: Subsample) -> bool:
    """True if every imputation has the reference level and another, or more than one value of a linear term."""
    if design.reference is None:
        return sample.study is not None and all(map(has_slope, sample.cohorts))
    present = _has_level(sample)
    return bool(present[:, design.reference].all() and (present.sum(1) > 1).all())


def _planned_fits(design: TableDesign, formulas: Mapping[Any, str], trend: bool) -> Iterator[PlannedFit]:
    samples = [sample for sample in design.strata or [design.everyone] if _comparable(design, sample)]
    if not samples:
        where = "No stratum has" if design.strata else "Not every imputation has"
        if design.reference is None:
            raise DataError(f"{where} more than one value of the exposure, so there is nothing to compare.")
        raise DataError(f"{where} both the reference level and another. Choose another reference, or merge levels.")
    for name in formulas:
        for sample in samples:
            yield PlannedFit(name, sample, "levels")
            if trend and len(design.exposure.levels) > 2:  # With two levels, the test of trend is that of their ratio.
                yield PlannedFit(name, sample, "trend")
        if design.strata:
            yield PlannedFit(name, design.everyone, "interaction")


def _formula(planned: PlannedFit, adjustment: str) -> str:
    tested = f"`{LEVEL}` * `{STRATUM}`" if planned.kind == "interaction" else f"`{_TESTED[planned.kind]}`"
    terms = [term for term in parse(adjustment).terms if not planned.sample.constant.issuperset(term)]
    written = [":".join(planned.sample.borrowed.get(factor, factor.text) for factor in term) for term in terms]
    return " + ".join([tested, *written])


def _table(
    design: TableDesign, formulas: Mapping[Any, str], found: Mapping[PlannedFit, FitResult], trend: bool
) -> pd.DataFrame:
    exposure, by, rows = design.exposure, design.by, []
    measure = str(next(iter(found.values())).measure)

    def p_value(planned: PlannedFit) -> float:
        return found[planned].p_value if planned in found else np.nan

    for name in formulas:
        for k, sample in enumerate(design.strata or [design.everyone]):
            head = {"exposure": exposure.factor.name, "adjustment": name}
            planned = PlannedFit(name, sample, "levels")
            tests = {"p_trend": np.nan}
            if trend:
                tests["p_trend"] = p_value(planned._replace(kind="trend") if len(exposure.levels) > 2 else planned)
            if by is not None:
                head |= {"by": by.factor.name, "stratum": by.shown[k]}
                tests["p_interaction"] = p_value(PlannedFit(name, design.everyone, "interaction"))
            for place, (shown, totals) in enumerate(zip(exposure.shown, sample.totals.mean(0), strict=True)):
                is_reference = place == design.reference
                counts = {"level": shown, "reference": is_reference, **dict(zip(_TOTALS, totals, strict=True))}
                parameter = LEVEL if design.reference is None else f"{LEVEL}[T.{shown}]"
                ratio, status, method = _level_row(found.get(planned), None if is_reference else parameter)
                rows.append(head | counts | ratio | tests | {"measure": measure, "status": status, "method": method})
    table = pd.DataFrame(rows)
    whole = [name for name in _TOTALS if (np.abs(table[name] - table[name].round()) < 1e-9).all()]
    return table.round(dict.fromkeys(whole, 0)).astype(dict.fromkeys(whole, np.int64))


def _notes(design: TableDesign, trend: bool) -> Iterator[Note]:
    if design.reference is None:
        yield information("no_trend", "The ratio is that of a linear term, so its own test is that of trend.")
    elif design.exposure.scores is None:
        yield information("no_trend", "The levels have no stated order, so there is no test of trend.")
    elif not trend and not design.exposure.ordinal:
        sentence = (
            "The levels are not known to form a scale, so there is no test of trend; {remedy} takes them as listed."
        )
        yield information("no_trend", sentence, remedy=keyword("trend", True))
    for sample in design.strata:
        if names := sorted(factor.name for factor in sample.constant - design.everyone.constant):
            sentence = "Where {stratum}, there is no adjustment for {factors:names}, which does not vary there."
            yield information("constant_in_stratum", sentence, stratum=sample.name, factors=names)


@dataclass(frozen=True, eq=False)
class FitResult:
    """What the table takes from one of its fits."""

    estimate: Estimate
    measure: str
    table: pd.DataFrame  # the rows of the fit's own table that are the exposure's ratios
    p_value: float  # for the hypothesis that the tested term is 0
    cautions: tuple[Note, ...]


def _level_row(result: FitResult | None, parameter: str | None) -> tuple[dict[str, float], str, str]:
    """One level's numbers, status and method. `parameter` is None for the reference level.

    `result` is None for a stratum that could not be fitted.
    """
    blank = dict.fromkeys(_FIT_COLUMNS, np.nan)
    if parameter is None:
        return blank | {"ratio": 1.0}, (Status.NOT_IDENTIFIED if result is None else Status.CONVERGED).value, ""
    if result is None or parameter not in result.table.index:
        return blank, Status.NOT_IDENTIFIED.value, ""
    row = result.table.loc[parameter]
    if row["state"] in (Status.NOT_IDENTIFIED, Status.NOT_CONVERGED):  # Where the search stopped is no estimate.
        return blank, row["state"], ""
    return {name: row[column] for name, column in _FIT_COLUMNS.items()}, row["state"], row["method"]


def _result_of(fit: Fit, term: str, level: float) -> FitResult:
    """Extract the ratios or the test of `term`. Profile intervals are slow, so only the exposure's ratios get them."""
    estimate = fit._estimate
    places = [place for place, parameter in enumerate(estimate.parameters) if parameter.term == term]
    measure = estimate.parameters[places[0]].measure
    if measure is None:
        raise ModelError("The coefficients of this model are no ratios. Choose another link, such as 'log' or 'logit'.")
    ratios = places if term == LEVEL else []
    table = parameter_tables.table(estimate, fit._fit_data, level, asked=True, only=ratios).iloc[ratios]
    # Late cycles in which nobody conceives are routine in a stratum, and leave the ratios as they are.
    cautions = tuple(
        _with_advice_for_table(note, fit) for note in estimate.warnings if not note.facts.get("baseline_only")
    )
    if term == LEVEL:
        return FitResult(estimate, measure, table, table["p_value"].iloc[0] if len(table) == 1 else np.nan, cautions)
    try:
        p_value = parameter_tables.wald_test(estimate, [estimate.names[place] for place in places]).p_value
    except ModelError:
        p_value, cautions = np.nan, (_NO_TEST,)
    return FitResult(estimate, measure, table, p_value, cautions)


def _with_advice_for_table(note: Note, fit: Fit) -> Note:
    """Replace the advice in a warning about a status, which names arguments that `ratio_table` does not take."""
    if note.code != "status":
        return note
    sentence = "The fit's status is {status}. {what} Merge sparse levels, or adjust for less."
    needs_penalty = note.facts["status"] == Status.INFINITE and fit._estimate.penalty is None
    firth = fit._fit_data is not None and not against_firth(fit._fit_data.prepared.sample)
    if needs_penalty:
        sentence += " For finite ratios, use {penalty}."
    facts = {
        "status": note.facts["status"],
        "what": note.for_paper(),
        "penalty": keyword("penalty", FIRTH if firth else 1),
    }
    return caution("status", sentence, paper="{note}", note=note, **facts)


def _merged_cautions(found: Mapping[str, FitResult], empty: Sequence[str]) -> Iterator[Note]:
    """The cautions of the fits, with identical ones given once, and a caution for any `empty` strata."""
    names_by_cautions: dict[tuple[Note, ...], list[str]] = {}
    for name, result in found.items():
        if result.cautions:
            names_by_cautions.setdefault(result.cautions, []).append(name)
    for cautions, names in names_by_cautions.items():
        yield caution(
            "in_model",
            "In the table's model for {models}: {cautions}",
            paper="In the model for {models}: {cautions}",
            models=" and for ".join(names),
            cautions=cautions,
        )
    if empty:
        sentence = "There are no ratios where {strata}, for want of the reference level or of another."
        yield caution("empty_strata", sentence, paper=SAME, strata=" or ".join(empty))


def _interval_method(results: Sequence[FitResult]) -> str:
    """Words that say how the ratios' intervals were found, to complete the sentence "Intervals are ..."."""
    methods = [(method, result.estimate) for result in results for method in result.table["method"] if method]
    methods.sort(key=lambda pair: pair[0] == "profile")
    student = student_of([(result.estimate, result.table) for result in results])
    return ", or ".join(dict.fromkeys(method_name(method, estimate, student) for method, estimate in methods))


def _footnotes(design: TableDesign, estimate: Estimate, trend: bool, penalty: Any) -> tuple[str, ...]:
    """The sentences on methods that go at the foot of the printed table."""
    exposure, cohort = design.exposure, design.cohorts[0]
    notes = [model_sentence(estimate)]
    for sentence in what_ratios_compare(estimate, words_for(estimate)):
        notes.append(
            f"{sentence} Every model had these effects, and tests used t or F to allow for the number of levels."
        )
    if penalty not in (None, FIRTH):
        prior = f"Each of the exposure's log ratios had a normal prior with mean 0 and standard deviation {penalty:g}"
        tested = design.by is not None or (trend and len(exposure.levels) > 2)
        notes.append(f"{prior}, which the tests of trend or interaction did not." if tested else f"{prior}.")
    if cohort.rows.weights is not None:
        notes.append("Ratios are weighted, and counts are not.")
    if any(varies(cohort, it.codes[0]).any() for it in (exposure, design.by) if it is not None):
        notes.append("A couple is counted in every group in which it spent a cycle.")
    if trend and len(exposure.levels) > 2:
        notes.append(f"P for trend is from a Wald test of each group's {exposure.scored_by} as a linear term.")
    if design.by is not None:
        own = ", and has the degrees of freedom of its own clusters" if estimate.n_clusters else ""
        notes.append(f"Each stratum was fitted separately{own}.")
        notes.append("P for interaction is from a Wald test of the product terms.")
    return tuple(notes)
