"""Gathering a fit's tables, checks and figures into the report's template."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxfecund.analyses.validation.scores import Scores, Scoring, usual_horizon, validate
from jaxfecund.errors import DataError, ModelError, choice, counted
from jaxfecund.inference.estimate import Estimate, FitData, members_of
from jaxfecund.inference.goodness import DesignGoodnessOfFit, GoodnessOfFit, goodness_of_fit
from jaxfecund.inference.groups import group_effects
from jaxfecund.inference.parameter_tables import Knots
from jaxfecund.inference.resampling.bootstrap import Refits
from jaxfecund.notes import Note, held_back
from jaxfecund.output.durations import by_stopping
from jaxfecund.output.journal.frames import frame_grid
from jaxfecund.output.methods import paragraph, totals
from jaxfecund.output.plots import new_axes, options_of, plot
from jaxfecund.output.plots.checks import check_refits, draw_calibration
from jaxfecund.output.plots.predictions import draw_survival
from jaxfecund.output.plots.style import figure_of
from jaxfecund.output.reports import of_texts, rendered, svg_of
from jaxfecund.output.summaries import Summary, bootstrap_table
from jaxfecund.output.wording import footnotes, words_for
from jaxfecund.output.writing import Destination, check_destinations, check_extension, write_bytes
from jaxfecund.tables import p_value, readable

_CAPTIONS = {
    "cumulative": "The cumulative curve.",
    "incidence": "The cumulative incidence, which allows for leaving.",
    "hazard": "The hazard in each cycle.",
    "days": "The chance of conceiving from one act on each day.",
    "distribution": "How fecundability differs among couples.",
    "bootstrap": "The bootstrap's replicates.",
    "dose_response": "A spline's ratios to the reference value. Ticks mark its knots, and any bars show the couples.",
    "forest": "The estimated effects.",
    "groups": "Each level's effect, shrunken towards 0.",
    "funnel": "Each level's conceptions over those expected if its effect were 0. The limits are for chance alone.",
}
_EXPECTED = " The fitted line is what the model expects of the couples who were at risk in each cycle."
_HEADINGS = {"se": "SE", "p_value": "p", "ratio_lower": "ratio, lower", "ratio_upper": "ratio, upper"}
_SIZE = (5.3, 3.5)  # smaller than a plot's own, so that its text can be read at half a page's width
_ROLES = ("attempt", "event", "competing", "at_risk", "arm", "counts", "weights", "cluster", "survey_strata")


def write_report(
    estimate: Estimate,
    fit_data: FitData | None,
    summary: Summary,
    path: Destination,
    *,
    level: float,
    refits: Refits | None = None,
    method: str = "percentile",  # of the refits' intervals
    bins: Sequence[float] | None = None,  # of the test of fit
    tables: Sequence[tuple[str, pd.DataFrame]] = (),  # further results, with their titles
    warnings: Sequence[Note] = (),  # the warnings that the command line collected during the run
    validation: Scores | None = None,  # by default, on the fit's own couples
) -> None:
    check_destinations([path])
    check_extension(path, "HTML")
    choice("method", method, ("percentile", "bca"))
    if refits is not None:
        check_refits(estimate, refits)
    if not isinstance(validation, Scores | None):
        raise ModelError("validation must be the result of fit.validate() or of jf.cross_validate().")
    cohort, words = None if fit_data is None else fit_data.cohort, words_for(estimate)
    leading = footnotes([*estimate.cautions, *warnings], words)
    with held_back() as later:
        figures, absent = _figures(estimate, fit_data, {"level": level, "refits": refits, "method": method})
        by_level = [
            (f"The levels of {words(group.name)}", group_effects(estimate, fit_data, group.name, level))
            for group in estimate.groups
        ]
        durations = _durations(estimate, fit_data, summary, level) if summary.lead else None
        goodness = _goodness(estimate, fit_data, bins)
        bootstrap = None if refits is None else _bootstrap(refits, summary, level, method)
        scores = validation or _own_scores(estimate, fit_data, level)
    page = rendered(
        "report.html",
        title=summary.title,
        facts=summary.facts,
        summary=summary,
        durations=durations,
        assumptions=estimate.assumptions,
        warnings=leading,
        status=estimate.status.value,
        study=_study(estimate, fit_data),
        table=of_texts(summary._cells().rename(columns=_HEADINGS)),
        bootstrap=bootstrap,
        further=[*tables, *by_level],
        laid_out=partial(frame_grid, given={}, digits=3, in_words=words),
        figures=figures,
        validation=None if scores is None else _validation(scores, bool(validation)),
        goodness=goodness,
        cautions=[*(text for text in footnotes(later, words) if text not in leading), *absent],
        methods=paragraph(estimate, cohort, summary.table, level, refits, method),
    )
    write_bytes(page, path)


def _durations(estimate: Estimate, fit_data: FitData | None, summary: Summary, level: float) -> dict[str, Any]:
    """The report's section on current durations: the survival curve, and its sensitivity to the chance of stopping."""
    text = "How this chance moves with stopping needs the data, and this fit has none."
    parts: dict[str, Any] = {"curve": None, "text": text, "table": None}
    if summary.curve is not None:
        figure = Figure(_SIZE, layout="constrained")
        draw_survival(new_axes(figure), summary.curve, level)
        parts |= {"curve": of_texts(summary._curve_cells()), "svg": svg_of(figure)}
    if fit_data is not None:
        text, table = by_stopping(estimate, fit_data, level)
        parts |= {"text": text, "table": of_texts(table)}
    return parts


def _study(estimate: Estimate, fit_data: FitData | None) -> dict[str, str]:
    """The facts about the study that the report lists, by their headings."""
    if estimate.covariance in ("given", "none"):
        return {}
    facts = {"Design": estimate.design.replace("_", " ")}
    facts |= {name: f"{total:,.10g}" for name, total in totals(estimate).items()}
    if estimate.pooling is not None:
        facts["Imputations"] = f"{len(estimate.pooling.members)}"
    if fit_data is not None:
        cohort, cohorts = fit_data.cohort, [data.cohort for _, data in members_of(estimate, fit_data)]
        facts["Longest time"] = f"{cohort.longest:g}"
        if cohort.layout.has_couples and cohort.couples.entry.any():
            late = np.mean([it.couples.counts @ (it.couples.entry > 0) for it in cohorts])
            facts["Attempts entered late" if cohort.repeated else "Couples who entered late"] = f"{late:,.10g}"
        for name in cohort.reasons:
            left = [
                it.couples.counts @ (it.couples.reason == it.reasons.index(name) + 1)
                for it in cohorts
                if name in it.reasons
            ]
            facts[f"Left ({name})"] = f"{sum(left) / len(cohorts):,.10g}"
        if cohort.sampling.truncate_at is not None:
            facts["Truncated at"] = f"{cohort.sampling.truncate_at:g}"
        roles = {**cohort.layout.arguments, **{role: role.replace("_", " ") for role in _ROLES}}
        facts["Columns"] = "; ".join(
            f"{as_}: {cohort.roles[role]}" for role, as_ in roles.items() if role in cohort.roles
        )
    return facts


def _figures(estimate: Estimate, fit_data: FitData | None, offered: dict[str, Any]) -> tuple[list[Any], list[str]]:
    """The plots that have a meaning for this fit, and a sentence for any of the two main ones that is absent."""
    figures, absent = [], []
    factors = [group.name for group in estimate.groups]
    # These kinds are drawn once for each spline, or for each grouping factor.
    terms: dict[str, Any] = {"dose_response": Knots(estimate.structure), "groups": factors, "funnel": factors}
    wanted = [(kind, caption, term) for kind, caption in _CAPTIONS.items() for term in terms.get(kind, [None])]
    for kind, caption, term in wanted:
        try:
            subject = {"term": term, "group": term}
            options = {name: value for name, value in (offered | subject).items() if name in options_of(kind)}
            ax = plot(estimate, fit_data, kind, new_axes(Figure(_SIZE, layout="constrained")), **options)
        except (DataError, ModelError):  # The error's message may name a couple, so it stays out of the report.
            if kind in ("cumulative", "hazard"):
                absent.append(f"There is no {kind} plot for this fit; plot({kind!r}) says why.")
            continue
        if fit_data is not None and kind in ("cumulative", "incidence", "hazard"):
            caption += _EXPECTED
        if kind == "days":
            caption = " ".join([caption, *estimate.model.info.day_notes])
        figures.append({"kind": kind, "caption": caption, "svg": svg_of(figure_of(ax))})
    return figures, absent


def _own_scores(estimate: Estimate, fit_data: FitData | None, level: float) -> Scores | None:
    """Validation scores on the fit's own couples, for a report that was given none. They need covariates."""
    if fit_data is None or not estimate.covariates or estimate.model.info.treatment:
        return None
    try:
        return validate(estimate, fit_data, None, Scoring(usual_horizon(fit_data.cohort), 10, level))
    except (DataError, ModelError):
        return None


def scores_in_words(scores: Scores) -> str:
    def shown(value: float, decimals: int) -> str:
        return "unknown" if np.isnan(value) else f"{value:.{decimals}f}"

    first, *others = scores.notes
    measures = (
        f"For the chance of conceiving by cycle {scores.cycles:g} in {counted(scores.n_couples, 'couple')}, Harrell's "
        f"c is {shown(scores.c_index, 3)}. The Brier score is {shown(scores.brier, 4)}, against "
        f"{shown(scores.brier_null, 4)} for one risk for all, and the log-likelihood is {shown(scores.loglik, 2)}. The "
        "table shows calibration by group of risk."
    )
    return " ".join([first, measures, *others])


def _validation(scores: Scores, asked: bool) -> dict[str, Any]:
    """The report's section on validation. Scores on the fit's own couples are optimistic, so they get no plot."""
    svg = None
    if asked:
        figure = Figure(_SIZE, layout="constrained")
        draw_calibration(scores, new_axes(figure))
        svg = svg_of(figure)
    return {"text": scores_in_words(scores), "table": scores.calibration, "svg": svg}


def _goodness(estimate: Estimate, fit_data: FitData | None, bins: Sequence[float] | None) -> dict[str, Any]:
    if estimate.pooling is not None:
        return {"text": "A test of fit does not pool over imputations. Fit one by itself for that.", "table": None}
    if fit_data is None:
        return {"text": "A test of fit needs the data, and this fit has none.", "table": None}
    try:
        test = goodness_of_fit(estimate, fit_data, bins)
    except (DataError, ModelError):
        return {"text": "There is no test of fit for this model and study; goodness_of_fit() says why.", "table": None}
    text = "Observed against expected counts, with no degree of freedom left for a test."
    if test.df > 0:
        p = "<\N{NO-BREAK SPACE}0.0001" if test.p_value < 1e-4 else f"=\N{NO-BREAK SPACE}{p_value(test.p_value)}"
        text = f"Observed against expected counts: {_statistic(test)}, p\N{NO-BREAK SPACE}{p}."
    return {"text": text, "table": test.table}


def _statistic(test: GoodnessOfFit) -> str:
    if not isinstance(test, DesignGoodnessOfFit):
        return f"χ² = {test.statistic:.2f} on {counted(test.df, 'degree')} of freedom"
    denominator = "infinite" if test.denominator_df == float("inf") else f"{test.denominator_df:,.0f}"
    return (
        f"with Rao and Scott's second-order correction for the design, whose mean effect is {test.design_effect:.2f}, "
        f"F = {test.statistic:.2f} on {test.df:.1f} and {denominator} degrees of freedom"
    )


def _bootstrap(refits: Refits, summary: Summary, level: float, method: str) -> dict[str, Any]:
    statuses = ", ".join(f"{count:,} {status}" for status, count in refits.status.value_counts().items())
    seed = "" if refits.seed is None else f" from seed {refits.seed}"
    text = (
        f"{100 * level:g}% {method.replace('bca', 'BCa')} intervals of {len(refits):,} replicates{seed} ({statuses})."
    )
    table = summary._printed(bootstrap_table(refits.table(level, method)))
    return {"text": text, "table": of_texts(readable(table).rename(columns=_HEADINGS))}
