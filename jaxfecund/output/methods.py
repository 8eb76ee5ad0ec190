"""How a fit was made and its intervals found: in brief for a table's footnotes, and as a paper's methods paragraph."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxfecund.errors import counted, in_sentence, in_series
from jaxfecund.inference.estimate import Estimate
from jaxfecund.models.base import LEAVING
from jaxfecund.models.penalties import FIRTH
from jaxfecund.notes import information_among, names_in_words
from jaxfecund.output.wording import Labels, Words, capitalised, formula_in_words, lines_of, sentences_of, words_for
from jaxfecund.quantiles import Student
from jaxfecund.study.cohort import Cohort

if TYPE_CHECKING:
    from jaxfecund.inference.resampling.bootstrap import Refits

_MANY_DF = 1000  # degrees of freedom beyond which t is as good as normal
_DESIGNS = {
    "prospective": "Couples were followed prospectively.",
    "pregnancy_only": "Since couples were sampled because they had conceived, the likelihood was conditional on "
    "conception.",
    "current_duration": "Since couples were sampled while trying, the likelihood was that of their current durations "
    "(Keiding and others 2002).",
}
_COVARIANCES = {
    "observed": "the observed information",
    "expected": "the expected information",
    "robust": "the robust (sandwich) covariance",
    "jackknife": "the jackknife, which left out one cluster at a time",
    "given": "the covariance that was given with the values",
}


def model_sentence(estimate: Estimate) -> str:
    """The model and how it was fitted, for a note under a table."""
    model = estimate.model
    facts = [model.info.title + (f" ({model.info.link} link)" if model.info.link else "")]
    if estimate.design != "prospective":
        facts.append(f"for a {estimate.design.replace('_', '-')} design")
    if estimate.penalised:
        facts.append("with Firth's penalty" if estimate.penalty == FIRTH else "with normal priors")
    if estimate.empirical:
        clusters = f" that allow for {counted(estimate.n_clusters, 'cluster')}" if estimate.n_clusters else ""
        facts.append(f"with {estimate.covariance} standard errors{clusters}")
    if estimate.pooling is not None:
        facts.append(f"pooled over {len(estimate.pooling.members)} imputations by Rubin's rules; counts are means")
    return " ".join([f"{', '.join(facts)}.", *sentences_of(estimate.assumptions, str)])


def what_ratios_compare(estimate: Estimate, words: Words) -> list[str]:
    """The model's notes without which a table's ratios would be misread."""
    return sentences_of([note for note in estimate.notes if note.code == "groups"], words)


def totals(estimate: Estimate) -> dict[str, float]:
    """The study's counts under their headings, without those that do not apply to it."""
    events = "Uncensored durations" if estimate.design == "current_duration" else "Conceptions"
    counts = {
        "Couples": estimate.n_couples,
        "Attempts": estimate.attempts,
        events: estimate.n_events,
        "Cycles at risk": estimate.n_cycles or None,
        "Clusters": estimate.n_clusters or None,
        **{f"Levels of {group.name}": len(group.levels) for group in estimate.groups},
    }
    return {name: count for name, count in counts.items() if count is not None}


def student_of(fits: Sequence[tuple[Estimate, pd.DataFrame]]) -> Student:
    """The t distribution of each row of these fits' tables whose interval is symmetric. Wald's has infinite df."""
    df, widening = [], []
    for estimate, table in fits:
        rows = np.isin(estimate.names, table.index[table["method"].isin(["t", "wald"])])
        student = estimate.student(np.eye(len(rows))[rows]) if rows.any() else Student([estimate.df], [1.0])
        df.append(student.df)
        widening.append(student.widening)
    return Student(np.concatenate(df), np.concatenate(widening))


def degrees_in_words(student: Student) -> str:
    """As "11 degrees of freedom" or, where the rows differ, "11 to 14 degrees of freedom"."""
    least, most = student.df.min().round(), student.df.max().round()
    if least > _MANY_DF and (student.df % 1).any():
        return f"over {_MANY_DF:,} degrees of freedom"
    if least == most:
        return f"{counted(least, 'degree')} of freedom"
    return f"{least:,.0f} {'or more' if most > _MANY_DF else f'to {most:,.0f}'} degrees of freedom"


def widening_in_words(student: Student) -> str:
    """A clause to follow the degrees of freedom, unless the intervals are widened by too little to print."""
    most = student.widening.max(initial=1) - 1
    if most < 0.0005:
        return ""
    return f", widened by {'' if np.ptp(student.widening) < 0.0005 else 'up to '}{most:.1%} for the number of groups"


def method_name(method: str, estimate: Estimate, student: Student) -> str:
    """Describe one value of the table's `method` column, in words that complete "Intervals are ..."."""
    if method == "profile":
        return "by penalised profile likelihood" if estimate.penalised else "by profile likelihood"
    if estimate.pooling is not None:
        degrees = "the degrees of freedom of Barnard and Rubin (1999)"
        return f"from the t distribution, with {degrees}{widening_in_words(student)}"
    if np.isfinite(student.df).any():
        return f"from the t distribution on {degrees_in_words(student)}{widening_in_words(student)}"
    return "by Wald's method"


def interval_method(estimate: Estimate, table: pd.DataFrame, words: Words) -> str:
    """Describe the intervals of these rows like `method_name`, naming any exceptions. It is empty if none has one."""
    profiled, student = table["method"] == "profile", student_of([(estimate, table)])
    by_profile = method_name("profile", estimate, student)
    others = table["method"][~profiled & (table["method"] != "")]
    if others.empty:
        return by_profile if profiled.any() else ""
    usual = method_name(others.iloc[0], estimate, student)
    if not profiled.any():
        return usual
    return f"{usual}, but {by_profile} for {names_in_words(table.index[profiled], words)}"


def paragraph(
    estimate: Estimate, cohort: Cohort | None, table: pd.DataFrame, level: float, refits: Refits | None, method: str
) -> str:
    """The methods paragraph for this fit, in a paper's order: the couples, the model and the inference."""
    labels = Labels.of_fit(estimate)
    words, notes = words_for(estimate, labels), information_among(estimate.notes)
    of_study = set() if cohort is None else {note.code for note in cohort.notes}
    sentences = []
    if estimate.covariance not in ("given", "none"):
        sentences += [_DESIGNS[estimate.design], *sentences_of(estimate.assumptions, words)]
        sentences += [] if cohort is None else _observation(cohort)
        sentences += sentences_of([note for note in notes if note.code in of_study], words)
        sentences.append(_sizes(estimate))
    sentences += [_model(estimate), *_specification(estimate, labels, words)]
    sentences += sentences_of([note for note in notes if note.code not in of_study], words)
    if measures := list(dict.fromkeys(table["measure"].dropna())):
        sentences.append(
            f"Effects were expressed as {in_series([it.replace('ratio', 'ratios', 1) for it in measures])}."
        )
    sentences += _inference(estimate, cohort, table, level, words)
    if refits is not None and refits.kind is not None:
        sentences.append(_bootstrap(refits, method))
    return " ".join(sentences)


def _sizes(estimate: Estimate) -> str:
    text = counted(estimate.n_couples, "couple")
    if estimate.n_clusters:
        text += f" in {counted(estimate.n_clusters, 'cluster')}"
    if estimate.attempts is not None:
        text += f", who made {counted(estimate.attempts, 'attempt')}"
    if estimate.design != "current_duration":  # whose events are durations, and not conceptions
        text += f", with {counted(estimate.n_events, 'conception')}"
    if estimate.n_cycles:
        text += f" in {counted(estimate.n_cycles, 'cycle')} at risk"
    if estimate.pooling is not None and len({(it.n_couples, it.n_events) for it in estimate.pooling.members}) > 1:
        return f"On average over the imputed data sets, the analysis included {text}."
    return f"The analysis included {text}."


def _model(estimate: Estimate) -> str:
    model = estimate.model
    name = in_sentence(model.info.title) + (f" ({model.info.citation})" if model.info.citation else "")
    link = f", using the {model.info.link} link" if model.info.link else ""
    if not estimate.free or estimate.covariance in ("given", "none"):
        return f"A {name} took given values{link}."
    likelihood = "pseudo-likelihood" if estimate.pseudo else "likelihood"
    return f"A {name} was fitted by maximum {'penalised ' if estimate.penalised else ''}{likelihood}{link}."


def _specification(estimate: Estimate, labels: Labels, words: Words) -> list[str]:
    model, structure, sentences = estimate.model, estimate.structure, []
    if treatment := model.info.treatment:
        control, treated = (labels.level(treatment, level) for level in structure.treatments)
        subject = in_sentence(labels.column(treatment))
        sentences.append(f"Cycles in which {subject} was {treated} were compared with those in which it was {control}.")
    if structure.baseline is not None:
        groups = in_series([name.partition("[")[2].removesuffix("]") for name in structure.baseline.names])
        each = model.info.baseline == "cycle"
        sentences.append(f"The baseline had a parameter for each {'cycle' if each else 'of the cycles ' + groups}.")
    if days := model.info.days:
        window = f"days {structure.days[0]} to {structure.days[-1]}" if isinstance(days, str) else ", ".join(days)
        sentences.append(f"Intercourse was taken into account for {window}.")
    if model.info.sterile:
        sentences.append("A share of couples was allowed to be sterile.")
    for argument in structure.terms:
        sentences += _covariates(estimate, argument, labels)
    if fixed := [f"{words(name)} at {value:g}" for name, value in estimate.held.items()]:
        sentences.append(f"The fit held {in_series(fixed)}.")
    return sentences


def _covariates(estimate: Estimate, argument: str, labels: Labels) -> Iterator[str]:
    """The sentences that list the covariates of one of the model's formulas, and their reference levels."""
    terms = estimate.structure.terms[argument]
    places = [place for place, it in enumerate(estimate.parameters) if it.column and it.column[0] == argument]
    lines = [line for line in lines_of(estimate, labels) if line.place in places]
    if not lines:
        return
    covariates = formula_in_words(terms.formula, labels, terms)
    if argument == LEAVING:
        reasons = estimate.structure.reasons
        each = " for each reason" if len(reasons) > 1 else ""
        yield f"The odds of leaving the study{each} ({in_series(reasons)}) depended on {covariates}."
    elif parts := list(dict.fromkeys(f"the {in_sentence(line.part)}" for line in lines if line.part)):
        yield f"{capitalised(in_series(parts))} depended on {covariates}."
    else:
        subject = "The covariates were" if len(terms.parsed.terms) > 1 else "The covariate was"
        yield f"{subject} {covariates}."
        references = {in_sentence(line.heading): line.text for line in lines if line.reference}
        if len(references) > 1:
            levels = in_series([f"{level} for {name}" for name, level in references.items()])
            yield f"The reference levels were {levels}."
        elif references:
            yield "The reference level of {} was {}.".format(*references.popitem())


def _observation(cohort: Cohort) -> list[str]:
    """The sentences on censoring, late entry and truncation. A table of counts says nothing about those."""
    if not cohort.layout.has_couples:
        return ["The data were the numbers at risk and conceiving in each cycle."]
    censored = "Couples who had not conceived were censored when last seen."
    if cohort.sampling.design != "prospective":
        censored = "Times known only to exceed some value were censored there."
    facts = {
        censored: not cohort.couples.event.all(),
        "Couples who entered late contributed only the time after entry.": cohort.couples.entry.any(),
        "Times known only to lie in an interval were taken as interval-censored.": cohort.grouped,
        "Cycles marked as not at risk had no chance of conception.": cohort.rows.at_risk is not None
        and not cohort.rows.at_risk.all(),
    }
    sentences = [sentence for sentence, holds in facts.items() if holds]
    if cohort.sampling.truncate_at is not None:
        sentences.append(f"The likelihood allowed for the truncation of times at {cohort.sampling.truncate_at:g}.")
    return sentences


def _inference(
    estimate: Estimate, cohort: Cohort | None, table: pd.DataFrame, level: float, words: Words
) -> Iterator[str]:
    if cohort is not None and cohort.rows.weights is not None:
        yield "The likelihood was weighted, but the numbers of couples, conceptions and cycles were not."
    if estimate.pooling is not None:
        yield (
            f"The model was fitted to each of {len(estimate.pooling.members)} imputed data sets, and the results were "
            "combined by Rubin's rules."
        )
    if estimate.covariance == "none":
        yield "No covariance was given, so there were no intervals."
        return
    if estimate.measured.any():
        subject = "Standard errors" if estimate.pooling is None else "Each data set's standard errors"
        yield f"{subject} came from {_COVARIANCES[estimate.covariance]}{_allowing(estimate, cohort)}."
    if how := interval_method(estimate, table, words):
        yield f"Confidence intervals ({100 * level:g}%) were found {how}."
    if estimate.thin is not None:
        thin = names_in_words(table.index[estimate.thin.parameters], words)
        units = "clusters" if estimate.n_clusters else "couples"
        yield f"No interval or P value was given for {thin}, which rested on at most two {units}."
    yield from sentences_of([note for note in estimate.cautions if note.code == "status"], words)


def _allowing(estimate: Estimate, cohort: Cohort | None) -> str:
    """A clause that lists what a sandwich covariance allowed for. Other covariances need none."""
    if estimate.covariance != "robust":
        return ""
    features = {
        "the weights": cohort is not None and cohort.rows.weights is not None,
        "the clusters": estimate.n_clusters,
        "the strata": cohort is not None and "survey_strata" in cohort.roles,
        "each couple's several attempts": estimate.attempts is not None,
    }
    present = [name for name, holds in features.items() if holds]
    return f", which allowed for {in_series(present)}" if present else ""


def _bootstrap(refits: Refits, method: str) -> str:
    survey = refits._fit_data.cohort.sampling.survey
    if refits.kind == "parametric":
        how = "drawn from the fitted model"
    elif survey is None or survey.implied:
        how = f"which resampled {refits._units} (Efron 1979)"
    else:
        how = f"which resampled {'clusters' if survey.clustered else 'couples'} and rescaled them (Rao and Wu 1988)"
    if refits._estimate.pooling is not None:
        how += ", from each imputed data set in turn, with the spread between those widened as in Rubin's rules"
    intervals = "Percentile intervals" if method == "percentile" else "BCa intervals (Efron 1987)"
    return f"{intervals} came from {len(refits):,} bootstrap replicates, {how}."
