"""A trial's estimators of the fecundability ratio, side by side (Hanley and others 2003)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.analyses.trial_ratios import (
    TREATED,
    Ratio,
    carryover_ratio,
    exchangeable_ratio,
    marginal_ratio,
    moments_ratio,
    risk_ratio,
    robust_ratio,
)
from jaxfecund.errors import DataError, ModelError, Status, suggestion
from jaxfecund.models.gamma_frailty import GammaFrailty
from jaxfecund.models.normal_frailty import NormalFrailty
from jaxfecund.models.trials import treatments
from jaxfecund.notes import Note, caution, held_back, warn
from jaxfecund.quantiles import normal_quantile
from jaxfecund.spelling import keyword
from jaxfecund.study.attempts import refuse_attempts
from jaxfecund.study.checks import require_cycles, require_exposed
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.study import Study
from jaxfecund.tables import Column, described, estimate_column

_NAMES = ["ratio", "se_log", "lower", "upper", "status", "note"]
_COLUMNS = {
    "ratio": estimate_column("Fecundability ratio", ratio=True, ratio_of="chances"),
    "se_log": Column("number", "SE of log ratio"),
    "status": Column("text", "Status"),
    "note": Column("text", "Note"),
}


@dataclass(frozen=True)
class _Method:
    estimate: Callable[[Cohort, float], Ratio]
    note: str
    by_couple: bool = False
    on_request: bool = False


_METHODS = {
    "moments": _Method(
        moments_ratio, "The one to quote: valid for any spread of fecundability and any sequence of treatments."
    ),
    "crude": _Method(
        partial(risk_ratio, by_cycle=False, odd=False),
        "Biased, as the better treatment removes fertile couples sooner: away from 1 if treatments alternate, "
        "towards 1 if they do not.",
    ),
    "odd_cycles": _Method(
        partial(risk_ratio, by_cycle=False, odd=True),
        "Unbiased if treatments alternate in equal arms, but discards the even cycles.",
    ),
    "mantel_haenszel": _Method(
        partial(risk_ratio, by_cycle=True, odd=False),
        "Biased like the crude ratio: within a cycle, the arms have lost different couples.",
    ),
    "mantel_haenszel_odd": _Method(
        partial(risk_ratio, by_cycle=True, odd=True), "Unbiased if treatments alternate, but discards the even cycles."
    ),
    "failure_ratio": _Method(
        partial(carryover_ratio, carryover="failure_ratio"),
        "Biased unless fecundability is beta and failures carry over by the ratio of the chances of failing.",
    ),
    "beta_ratio": _Method(
        partial(carryover_ratio, carryover="beta_ratio"),
        "Biased unless fecundability is beta and failures carry over by the ratio of the betas.",
    ),
    "free": _Method(
        partial(carryover_ratio, carryover="free"),
        "Biased unless 1 / hazard is linear in earlier failures; imprecise, with six parameters.",
    ),
    "even_cycles": _Method(
        partial(carryover_ratio, carryover="even_cycles"),
        "For alternating trials; biased unless 1 / hazard is linear in the cycle; imprecise, with six parameters.",
    ),
    "gamma_frailty": _Method(
        partial(marginal_ratio, model=GammaFrailty(TREATED)),
        "The first cycle's ratio; biased unless treatment multiplies a gamma-distributed rate.",
        by_couple=True,
    ),
    "normal_frailty": _Method(
        partial(marginal_ratio, model=NormalFrailty(TREATED)),
        "The first cycle's ratio; biased unless treatment shifts normally distributed log odds.",
        by_couple=True,
    ),
    "robust": _Method(
        robust_ratio, "The crude ratio, and its bias, with a standard error clustered by couple.", by_couple=True
    ),
    "gee_exchangeable": _Method(
        exchangeable_ratio,
        "Not one to quote: it takes a couple's number of cycles to say nothing of its outcomes, and that is false.",
        by_couple=True,
        on_request=True,
    ),
}


def compare_treatments(
    study: Study, *, treatment: str, reference: Any = None, methods: Sequence[str] | None = None, level: float = 0.95
) -> pd.DataFrame:
    """By estimator, treatment's fecundability ratio to control: `ratio`, `se_log`, `lower`, `upper`, `status`, `note`.

    `status` is that of the estimator's fit, or "unavailable" where it does not apply to the study. `note` says what
    biases the estimator, after anything unusual in its result. One `FitWarning` names the rows that need care.

    Args:
        treatment: the column that gives each cycle's treatment.
        reference: its value for the control, unless that is 0, "control" or "placebo".
        methods: the rows wanted. By default "moments" (the one to quote, with a profile interval), "crude",
            "odd_cycles", "mantel_haenszel", "mantel_haenszel_odd", the four carry-overs of `AlternatingBeta` and, for
            data by couple, "gamma_frailty", "normal_frailty" and "robust". "gee_exchangeable" comes only on request.
    """
    normal_quantile(level)
    cohort = _trial(study, treatment, reference)
    rows, unusual = {}, []
    cautions: list[Note] = []
    for name in _chosen(methods, cohort):
        method = _METHODS[name]
        with held_back() as caught:
            try:
                result = method.estimate(cohort, level)
            except ModelError as refusal:
                result = Ratio(remark=str(refusal))
        cautions += caught
        sentences = [result.remark] if np.isnan(result.ratio) else [result.remark, result.detail, method.note]
        note = " ".join(filter(None, sentences))
        rows[name] = (result.ratio, result.se_log, result.lower, result.upper, str(result.status), note)
        if result.remark or result.status != Status.CONVERGED:
            unusual.append(f"{name} ({result.status})")
    if unusual:
        cautions.insert(
            0,
            caution(
                "unusual_estimators",
                "Read the notes of these estimators before quoting them: {estimators}.",
                paper="These estimators need care, for the reasons given beside them: {estimators}.",
                estimators=", ".join(unusual),
            ),
        )
    warn(*dict.fromkeys(cautions))
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="estimator"), _NAMES)
    compared = treatments(study._select((treatment,)), treatment, reference)
    notes = [*cohort.notes, *cautions]
    return described(table, "compare_treatments", _COLUMNS, level=level, notes=notes, treatments=compared)


def _trial(study: Any, treatment: Any, reference: Any) -> Cohort:
    """The study's couples, with one variable that is 1 on treatment and 0 on control."""
    if not isinstance(study, Study):
        raise DataError(
            f"The first argument must be a Study, not a {type(study).__name__}. Make one with jf.Study.from_table "
            "or jf.Study.from_cycles."
        )
    if not isinstance(treatment, str):
        raise ModelError(f"treatment must be the name of a column, not {treatment!r}.")
    cohort = study._select((treatment,))
    remedy = (
        "Fit GammaFrailty with the treatment in its formula, or keep each couple's first attempt with "
        f"{keyword('subset')}."
    )
    refuse_attempts(cohort, "compare_treatments follows each couple through one sequence of treatments", remedy)
    if cohort.sampling.design != "prospective" or cohort.grouped:
        raise ModelError(
            "compare_treatments is for prospective trials that record the cycle of conception. For grouped times or a "
            "retrospective design, use GammaFrailty or BetaGeometric with the treatment in the formula."
        )
    require_cycles(cohort)
    if cohort.rows.at_risk is not None:
        require_exposed(cohort, cohort.rows.at_risk, "at_risk 0")
    treated = np.asarray(cohort.rows.values[treatment]) == treatments(cohort, treatment, reference)[1]
    if not cohort.couples.counts @ cohort.couples.event > 0:
        raise DataError(
            f"column {cohort.roles.get('event', 'event')!r} shows no conception on either treatment, so there is no "
            "ratio. Check that 1 means conceived."
        )
    return replace(cohort, meanings={}).with_rows(values={TREATED: treated.astype(float)})


def _chosen(methods: Any, cohort: Cohort) -> list[str]:
    possible = [name for name, method in _METHODS.items() if cohort.layout.has_couples or not method.by_couple]
    if methods is None:
        return [name for name in possible if not _METHODS[name].on_request]
    names = list(methods) if isinstance(methods, Iterable) and not isinstance(methods, str) else [methods]
    if not names:
        raise ModelError(f"methods is empty. Choose from {', '.join(map(repr, possible))}.")
    for name in names:
        if not isinstance(name, str) or name not in _METHODS:
            raise ModelError(f"There is no method {name!r}. {suggestion(name, _METHODS)}")
        if name not in possible:
            raise ModelError(f"The method {name!r} needs data by couple, as from Study.from_cycles, and not a table.")
    return list(dict.fromkeys(names))
