"""A paragraph for a paper's methods, which says only what was done to this fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

from jaxfecund.data.cohort import Cohort
from jaxfecund.errors import in_series
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.intervals.tables import profiled
from jaxfecund.inference.resampling.bootstrap import Refits
from jaxfecund.output.summaries import sizes
from jaxfecund.output.wording.labels import Labels, capitalised, in_sentence
from jaxfecund.output.wording.notes import in_prose
from jaxfecund.output.wording.parameters import lines_of
from jaxfecund.output.wording.terms import formula_in_words

_DESIGNS = {
    "prospective": "The design was prospective.",
    "pregnancy_only": "Since couples were sampled because they had conceived, the likelihood was conditional on "
    "conception.",
    "current_duration": "Since couples were sampled while trying, the likelihood was that of their current durations "
    "(Keiding and others 2002).",
}
_COVARIANCES = {
    "observed": "Standard errors came from the observed information.",
    "expected": "Standard errors came from the expected information.",
    "robust": "Standard errors came from the robust (sandwich) covariance.",
    "given": "Standard errors came from the covariance that was given with them.",
    "none": "No covariance was given, so there are no intervals.",
}
_SAMPLING = {"weights": "weights", "cluster": "clusters", "survey_strata": "strata"}
_NAMED = 12  # parameters in one sentence


def methods(
    estimate: Estimate, cohort: Cohort | None, table: pd.DataFrame, level: float, refits: Refits | None, method: str
) -> str:
    from jaxfecund import __version__

    model, given = estimate.model, estimate.covariance in ("given", "none")
    labels = Labels.of_fit(estimate)
    lines = [line for line in lines_of(estimate, labels) if not line.reference]
    words = {estimate.names[line.place]: in_sentence(str(line)) for line in lines}
    words |= {it.name: in_sentence(it.noun) for it in estimate.unknowns if it.noun and not it.column}
    name = model._title[:1].lower() + model._title[1:] + (f" ({model._citation})" if model._citation else "")
    link = f", with the {model._traits.link} link," if model._traits.link else ""
    how = f"was fitted by maximum {'penalised ' * estimate.penalised}{'pseudo-' * estimate.pseudo}likelihood"
    how = how if estimate.free and not given else "took given values"
    sentences = [f"A {name}{link} {how} in jaxfecund {__version__}.", *_specification(estimate, labels, words)]
    sentences += [] if given else [_DESIGNS[estimate.design], f"The analysis had {sizes(estimate)}."]
    sentences += [] if cohort is None else _observation(cohort)
    sentences += in_prose(estimate.notes, labels, words)  # what was left out, and what the model assumes
    if estimate.covariance == "none" or estimate.measured.any():
        sentences.append(_COVARIANCES[estimate.covariance])
    sentences += _intervals(estimate, table.rename(words), level)
    if measures := list(dict.fromkeys(table["measure"].dropna())):
        sentences.append(f"Effects are given as the {' and the '.join(measures)}.")
    if refits is not None and refits.kind is not None:
        sentences.append(_bootstrap(refits, method))
    if estimate.status != "converged":
        worst = estimate.states == estimate.states.max()
        sentences.append(f"The fit's status was '{estimate.status}', for {_names(table.rename(words).index[worst])}.")
    return " ".join(sentences)


def _names(names: Sequence[str]) -> str:
    return in_series([*names[:_NAMED], *[f"{len(names) - _NAMED} more"] * (len(names) > _NAMED)])


def _specification(estimate: Estimate, labels: Labels, words: Mapping[str, str]) -> list[str]:
    model, structure, sentences = estimate.model, estimate.structure, []
    if treatment := model._traits.treatment:
        control, treated = (labels.level(treatment, level) for level in structure.treatments)
        subject = in_sentence(labels.column(treatment))
        sentences.append(f"Cycles in which {subject} was {treated} were compared with those in which it was {control}.")
    if structure.baseline is not None:
        groups = in_series([name[6:-1] for name in structure.baseline.names])
        each = model._traits.baseline == "cycle"
        sentences.append(f"The baseline had a parameter for each {'cycle' if each else 'of the cycles ' + groups}.")
    if days := model._traits.days:
        window = f"days {structure.days[0]} to {structure.days[-1]}" if isinstance(days, str) else ", ".join(days)
        sentences.append(f"Intercourse was taken into account for {window}.")
    if model._traits.sterile:
        sentences.append("A share of couples was allowed to be sterile.")
    for argument, terms in structure.terms.items():
        own = [
            line for line in lines_of(estimate, labels) if (estimate.unknowns[line.place].column or [""])[0] == argument
        ]
        if own:
            parts = list(dict.fromkeys(f"the {in_sentence(line.part)}" for line in own if line.part))
            subject = "The covariates were" if len(terms.term_columns) > 1 else "The covariate was"
            subject = f"{capitalised(in_series(parts))} depended on" if parts else subject
            sentences.append(f"{subject} {formula_in_words(terms.formula, labels, terms)}.")
            if references := [
                f"{line.text} for {in_sentence(line.heading)}" for line in own if line.reference and not parts
            ]:
                sentences.append(f"The reference level was {in_series(list(dict.fromkeys(references)))}.")
    if fixed := [f"{words[name]} at {value:g}" for name, value in estimate.held.items()]:
        sentences.append(f"The fit held {in_series(fixed)}.")
    return sentences


def _observation(cohort: Cohort) -> list[str]:
    """How these couples were seen. A table's rows are not couples, and say nothing of entry or censoring."""
    if cohort.layout == "table":
        return ["The data were the numbers at risk and conceiving in each cycle."]
    censored = "Couples who had not conceived were censored when last seen."
    if cohort.design != "prospective":
        censored = "Times known only to exceed some value were censored there."
    facts = {
        censored: not cohort.event.all(),
        "Couples who entered late contributed only the time after entry.": cohort.entry.any(),
        "Times known only to lie in an interval were taken as interval-censored.": cohort.grouped,
        "Cycles marked as not at risk had no chance of conception.": cohort.at_risk is not None
        and not cohort.at_risk.all(),
    }
    sentences = [sentence for sentence, holds in facts.items() if holds]
    if cohort.truncate_at is not None:
        sentences.append(f"The likelihood allowed for the truncation of times at {cohort.truncate_at:g}.")
    if used := [noun for role, noun in _SAMPLING.items() if role in cohort.roles]:
        sentences.append(f"The analysis allowed for {in_series(used)}.")
    return sentences


def _intervals(estimate: Estimate, table: pd.DataFrame, level: float) -> list[str]:
    if estimate.pooling is not None:
        return [
            f"The model was fitted to each of {len(estimate.pooling.members)} imputed data sets, and the results were "
            f"combined by Rubin's rules. Confidence intervals ({100 * level:g}%) used the t distribution, with the "
            "degrees of freedom of Barnard and Rubin (1999)."
        ]
    has, by_profile = table[["lower", "upper"]].notna().any(axis=1).to_numpy(), profiled(estimate, level)
    ways = ["by Wald's method"] * bool((has & ~by_profile).any())
    if (has & by_profile).any():
        ways.append(f"by profile likelihood for {_names(table.index[has & by_profile])}")
    return [f"Confidence intervals ({100 * level:g}%) were {', but '.join(ways)}."] * bool(ways)


def _bootstrap(refits: Refits, method: str) -> str:
    survey = refits._fit_data.cohort.survey
    if refits.kind == "parametric":
        how = "drawn from the fitted model"
    elif survey is None or survey.implied:
        how = "which resampled couples (Efron 1979)"
    else:
        how = f"which resampled {'clusters' if survey.clustered else 'couples'} and rescaled them (Rao and Wu 1988)"
    if refits._estimate.pooling is not None:
        how += ", from each imputed data set in turn, with the spread between those widened as in Rubin's rules"
    intervals = "Percentile intervals" if method == "percentile" else "BCa intervals (Efron 1987)"
    return f"{intervals} came from {len(refits):,} bootstrap replicates, {how}."
