"""`ratio_table`: an exposure's crude and adjusted ratios, with tests of trend and interaction."""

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
    Design,
    Sample,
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
from jaxfecund.models.base import Model, as_written, require_model, varies, with_formula
from jaxfecund.models.hazard_regression import HazardRegression
from jaxfecund.models.parameters import ModelParameter
from jaxfecund.models.penalties import FIRTH, against_firth
from jaxfecund.notes import SAME, Note, caution, information, merged, recorded, warn
from jaxfecund.output.methods import method_name, model_sentence, student_of, what_ratios_compare
from jaxfecund.output.wording import capitalised, words_for
from jaxfecund.quantiles import normal_quantile
from jaxfecund.spelling import keyword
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
_TESTED = {"levels": LEVEL, "trend": SCORE, "interaction": f"{LEVEL}:{STRATUM}"}
_NUMBERS = {"ratio": "ratio", "lower": "ratio_lower", "upper": "ratio_upper", "p_value": "p_value"}
_NO_TEST = caution(
    "no_test", "There is no test, since some group has too few couples, no conceptions or nothing else.", paper=SAME
)


class Purpose(NamedTuple):
    """What one of the table's fits is for."""

    adjustment: Any
    sample: Sample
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
    """For each `adjustment` and `level` of an exposure: its counts, and its `ratio` to the reference level.

    Every model is fitted to the couples who have all the variables of all of them, and pooled over any imputations.
    `couples`, `conceptions` and `cycles` are not weighted. Intervals and p-values are each fit's default ones, and
    `method` says which. `p_trend` and `p_interaction` are from Wald tests.

    Args:
        exposure: a column, or an expression such as "cut(bmi, [-inf, 25, 30, inf], right=False)".
        adjust: names and their formulas; by default {"Crude": "1"}. One formula gives "Crude" and "Adjusted". A term
            such as (1 | clinic) in any of them is added to all, and needs a `model` without the log link.
        model: with no covariates in its main formula; by default `HazardRegression()`.
        quantiles: the number of groups to make of the exposure, or the shares at which to cut it.
        per: for a quantity, so many of its units. The table then has one ratio, of a linear term, in place of levels.
        by: a column or an expression, which may be in `cycle`. Each `stratum` is fitted by itself, and the interaction
            in all together.
        reference: a level, or a quantile's number from 1; by default the first.
        trend: whether to test for one; by default if the levels are numbers, quantiles or an ordered category. Text
            needs an order for it, as from "C(band, levels=['low', 'medium', 'high'])".
        penalty: for sparse levels, the SD of a normal prior about 0 on each log ratio; or "firth", which needs
            `HazardRegression` with the logit or the cloglog link.

    >>> import jaxfecund as jf
    >>> study = jf.Study.from_couples(jf.datasets.smoking(), time="cycles", event="pregnant", counts="count")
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
    model = _default_model(formulas) if model is None else _checked(model)
    with recorded() as given:
        design = design_of(study, model, exposure, list(formulas.values()), quantiles, by, reference, per)
        trend = _tests_trend(design.exposure, trend)
        purposes = list(_purposes(design, formulas, trend))
        asked = [_jobs(model, purpose, formulas[purpose.adjustment], design.groups, penalty) for purpose in purposes]
        if design.by is not None:
            asked = [without_aliased(jobs, _only_adjusts) for jobs in asked]
        fits = fit_each(asked, Workers.of())
        found = {
            purpose: finding_of(fit, _TESTED[purpose.kind], level) for purpose, fit in zip(purposes, fits, strict=True)
        }
        empty = [stratum.name for stratum in design.strata if not _comparable(design, stratum)]
        warn(*cautions_of({str(purpose): finding for purpose, finding in found.items()}, empty))
    table, cohort = _table(design, formulas, found, trend), design.cohorts[0]
    overall = next(found[purpose] for purpose in purposes if purpose.sample is design.everyone)
    table = described(
        table,
        "ratio_table",
        _COLUMNS
        | {
            "ratio": estimate_column(
                capitalised(overall.measure), ratio=True, ratio_of=Measure.ratio_of(overall.measure)
            )
        },
        level=level,
        method=method_of([found[purpose] for purpose in purposes if purpose.kind == "levels"]),
        notes=(*merged([cohort.notes for cohort in design.cohorts]), *_notes(design, trend), *given),
        titles=column_labels(study._each[0], cohort.rows.values),
        codes=value_labels(cohort.meanings),
        adjust=list(formulas.items()),
        methods=method_notes(design, overall.estimate, trend, penalty),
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


def _jobs(model: Model, purpose: Purpose, adjustment: str, groups: Sequence[str], penalty: Any) -> list[Job]:
    """The fit for this purpose, in each imputation. A prior is on the ratios that are shown, and not in the tests."""
    model = with_formula(model, " + ".join([_formula(purpose, adjustment), *groups]))
    if penalty not in (None, FIRTH):
        penalty = {LEVEL: penalty} if purpose.kind == "levels" else None
    jobs = jobs_of(model, purpose.sample.study, f"the table's model for {purpose}", penalty)
    # A fit's own refusal would advise a prior by term, which a table does not take.
    if penalty == FIRTH and (reason := against_firth(preview(replace(jobs[0], penalty=None)).prepared.sample)):
        raise ModelError(
            f"Firth's penalty cannot be used here: {reason}. Give such a {keyword('model')}, or use a normal prior on "
            f"the log ratios, as in {keyword('penalty', 1)}."
        )
    return jobs


def _only_adjusts(involved: Sequence[ModelParameter]) -> bool:
    """Strata make columns collinear, as parity 0 is beside parous. Leaving out such a one changes no ratio."""
    return all(it.term not in _TESTED.values() for it in involved)


def _default_model(formulas: Mapping[Any, str]) -> Model:
    if groups := group_terms(list(formulas.values())):
        raise ModelError(
            f"The table's default model has the log link, under which {groups[0]} could take a chance past 1. Give "
            "model=jf.HazardRegression(link='logit'), for odds ratios, or model=jf.GammaFrailty()."
        )
    return HazardRegression()


def _checked(model: Model) -> Model:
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


def _present(sample: Sample) -> np.ndarray:
    """(imputations, levels)."""
    return np.nansum(sample.totals, axis=2) > 0


def _comparable(design: Design, sample: Sample) -> bool:
    if design.reference is None:
        return sample.study is not None and all(map(has_slope, sample.cohorts))
    present = _present(sample)
    return bool(present[:, design.reference].all() and (present.sum(1) > 1).all())


def _purposes(design: Design, formulas: Mapping[Any, str], trend: bool) -> Iterator[Purpose]:
    samples = [sample for sample in design.strata or [design.everyone] if _comparable(design, sample)]
    if not samples:
        where = "No stratum has" if design.strata else "Not every imputation has"
        if design.reference is None:
            raise DataError(f"{where} more than one value of the exposure, so there is nothing to compare.")
        raise DataError(f"{where} both the reference level and another. Choose another reference, or merge levels.")
    for name in formulas:
        for sample in samples:
            yield Purpose(name, sample, "levels")
            if trend and len(design.exposure.levels) > 2:  # between two, the test is that of their ratio
                yield Purpose(name, sample, "trend")
        if design.strata:
            yield Purpose(name, design.everyone, "interaction")


def _formula(purpose: Purpose, adjustment: str) -> str:
    tested = f"`{LEVEL}` * `{STRATUM}`" if purpose.kind == "interaction" else f"`{_TESTED[purpose.kind]}`"
    terms = [term for term in parse(adjustment).terms if not purpose.sample.constant.issuperset(term)]
    written = [":".join(purpose.sample.borrowed.get(factor, factor.text) for factor in term) for term in terms]
    return " + ".join([tested, *written])


def _table(design: Design, formulas: Mapping[Any, str], found: Mapping[Purpose, Finding], trend: bool) -> pd.DataFrame:
    exposure, by, rows = design.exposure, design.by, []
    measure = str(next(iter(found.values())).measure)

    def p_value(purpose: Purpose) -> float:
        return found[purpose].p_value if purpose in found else np.nan

    for name in formulas:
        for k, sample in enumerate(design.strata or [design.everyone]):
            head = {"exposure": exposure.factor.name, "adjustment": name}
            head |= {} if by is None else {"by": by.factor.name, "stratum": by.shown[k]}
            purpose = Purpose(name, sample, "levels")
            tests = {"p_trend": p_value(purpose._replace(kind="trend") if len(exposure.levels) > 2 else purpose)}
            tests = tests if trend else {"p_trend": np.nan}
            tests |= {} if by is None else {"p_interaction": p_value(Purpose(name, design.everyone, "interaction"))}
            for place, (shown, totals) in enumerate(zip(exposure.shown, sample.totals.mean(0), strict=True)):
                base = place == design.reference
                counts = {"level": shown, "reference": base, **dict(zip(_TOTALS, totals, strict=True))}
                parameter = LEVEL if design.reference is None else f"{LEVEL}[T.{shown}]"
                ratio, status, method = Finding.row(found.get(purpose), None if base else parameter)
                rows.append(head | counts | ratio | tests | {"measure": measure, "status": status, "method": method})
    table = pd.DataFrame(rows)
    whole = [name for name in _TOTALS if (np.abs(table[name] - table[name].round()) < 1e-9).all()]
    return table.round(dict.fromkeys(whole, 0)).astype(dict.fromkeys(whole, np.int64))


def _notes(design: Design, trend: bool) -> Iterator[Note]:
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
class Finding:
    estimate: Estimate
    measure: str
    table: pd.DataFrame  # the rows of the fit's own table that are the exposure's ratios
    p_value: float  # that the tested term is 0
    cautions: tuple[Note, ...]

    def row(self: Finding | None, parameter: str | None) -> tuple[dict[str, float], str, str]:
        """A level's numbers, status and method; with no `parameter`, the reference's.

        There may be no fit, or no such level in it.
        """
        blank = dict.fromkeys(_NUMBERS, np.nan)
        if parameter is None:
            return blank | {"ratio": 1.0}, (Status.NOT_IDENTIFIED if self is None else Status.CONVERGED).value, ""
        if self is None or parameter not in self.table.index:
            return blank, Status.NOT_IDENTIFIED.value, ""
        found = self.table.loc[parameter]
        if found["state"] in (Status.NOT_IDENTIFIED, Status.NOT_CONVERGED):  # the search's last step is no estimate
            return blank, found["state"], ""
        return {name: found[column] for name, column in _NUMBERS.items()}, found["state"], found["method"]


def finding_of(fit: Fit, term: str, level: float) -> Finding:
    """Only the exposure's own ratios are profiled, if they need it."""
    estimate = fit._estimate
    places = [place for place, parameter in enumerate(estimate.parameters) if parameter.term == term]
    measure = estimate.parameters[places[0]].measure
    if measure is None:
        raise ModelError("The coefficients of this model are no ratios. Choose another link, such as 'log' or 'logit'.")
    ratios = places if term == LEVEL else []
    table = parameter_tables.table(estimate, fit._fit_data, level, asked=True, only=ratios).iloc[ratios]
    # Late cycles in which nobody conceives are routine in a stratum, and leave the ratios as they are.
    cautions = tuple(_for_a_table(note, fit) for note in estimate.warnings if not note.facts.get("baseline_only"))
    if term == LEVEL:
        return Finding(estimate, measure, table, table["p_value"].iloc[0] if len(table) == 1 else np.nan, cautions)
    try:
        p_value = parameter_tables.wald_test(estimate, [estimate.names[place] for place in places]).p_value
    except ModelError:
        p_value, cautions = np.nan, (_NO_TEST,)
    return Finding(estimate, measure, table, p_value, cautions)


def _for_a_table(note: Note, fit: Fit) -> Note:
    """The advice that goes with a status names arguments of `fit`, which `ratio_table` does not take."""
    if note.code != "status":
        return note
    sentence = "The fit's status is {status}. {what} Merge sparse levels, or adjust for less."
    runs_away = note.facts["status"] == Status.INFINITE and fit._estimate.penalty is None
    firth = fit._fit_data is not None and not against_firth(fit._fit_data.prepared.sample)
    if runs_away:
        sentence += " For finite ratios, use {penalty}."
    facts = {
        "status": note.facts["status"],
        "what": note.for_paper(),
        "penalty": keyword("penalty", FIRTH if firth else 1),
    }
    return caution("status", sentence, paper="{note}", note=note, **facts)


def cautions_of(found: Mapping[str, Finding], empty: Sequence[str]) -> Iterator[Note]:
    """Of the fits by their names, and of the strata that have none. What several fits say is said once."""
    saying: dict[tuple[Note, ...], list[str]] = {}
    for name, finding in found.items():
        if finding.cautions:
            saying.setdefault(finding.cautions, []).append(name)
    for cautions, names in saying.items():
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


def method_of(findings: Sequence[Finding]) -> str:
    """How the ratios' intervals were found, as it would end "Intervals are ..."."""
    methods = [(method, finding.estimate) for finding in findings for method in finding.table["method"] if method]
    methods.sort(key=lambda pair: pair[0] == "profile")
    student = student_of([(finding.estimate, finding.table) for finding in findings])
    return ", or ".join(dict.fromkeys(method_name(method, estimate, student) for method, estimate in methods))


def method_notes(design: Design, estimate: Estimate, trend: bool, penalty: Any) -> tuple[str, ...]:
    """For the foot of the printed table."""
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
