"""A fit in words and a table, as text and as HTML."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from jaxfecund.errors import counted, listed_names
from jaxfecund.formulas import as_shown
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.parameter_tables import modified_terms, only_limits, passed_over
from jaxfecund.notes import Note, information_among
from jaxfecund.output.durations import headline, percent
from jaxfecund.output.methods import degrees_in_words, student_of, widening_in_words
from jaxfecund.output.wording import effects_first
from jaxfecund.tables import Record, number, p_value

_LONGEST_BASELINE = 36  # A baseline with more levels than this is not printed in full.
_FIRST_LEVELS = 12  # how many levels of such a baseline are printed
_COVARIANCES = {
    "observed": "Standard errors are from the observed information.",
    "expected": "Standard errors are from the expected information.",
    "robust": "Standard errors are robust (sandwich), allowing for any weights, clusters and strata.",
    "jackknife": "Standard errors are from the jackknife that leaves out one cluster at a time.",
    "given": "Standard errors are from the covariance that was given.",
    "none": "No covariance was given, so there are no intervals.",
}


def _displayed(table: pd.DataFrame) -> pd.DataFrame:
    """A fit's table of parameters as text, without the columns that are empty for this fit."""
    cells = {name: table[name].map(number) for name in ("estimate", "se", "lower", "upper")}
    cells["p_value"] = table["p_value"].map(p_value)
    if table["measure"].notna().any():
        cells |= {name: table[name].map(lambda x: number(x, 3)) for name in ("ratio", "ratio_lower", "ratio_upper")}
    if "fmi" in Record.of(table).columns:  # pooled over imputations
        cells["df"] = table["df"].map(lambda df: "" if np.isnan(df) else f"{df:.0f}")
        cells["fmi"] = table["fmi"].map(lambda share: "" if np.isnan(share) else f"{share:.2f}")
    if (table["state"] != "converged").any():
        cells["state"] = table["state"].replace("converged", "")
    return pd.DataFrame(cells).rename_axis(None)


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A fit in words and a table. It prints as text, and shows as HTML in a notebook.

    Attributes:
        title: the model's name and source.
        facts: lines on the formulas, the study's size and the fit's status.
        table: the table of parameters, as a data frame.
        notes: sentences on the assumptions, the ratios and the intervals.
        warnings: the reasons why the result may mislead.
        lead: for current durations, the sentence on the chance of not conceiving within 12 months.
        curve: for current durations, the chance of not having conceived by each `cycle`.
    """

    title: str
    facts: tuple[str, ...]
    table: pd.DataFrame
    notes: tuple[str, ...]
    warnings: tuple[Note, ...]
    unprinted: tuple[str, ...] = ()  # rows that are in `table` but not in the text
    order: tuple[str, ...] = ()  # the order in which the rows are printed, if it is not that of `table`
    lead: str = ""
    curve: pd.DataFrame | None = None

    def _curve_cells(self) -> pd.DataFrame:
        """The survival curve as text, with a column for each cycle."""
        assert self.curve is not None
        cells = (
            self.curve.set_index("cycle")
            .dropna(axis=1, how="all")
            .map(percent)
            .rename(columns={"estimate": "not conceived"})
        )
        return cells.rename(lambda cycle: f"month {cycle}").rename_axis(None).T

    def _cells(self) -> pd.DataFrame:
        return _displayed(self._printed(pd.DataFrame(self.table)))  # without attrs, which pandas copies at every step

    def _printed(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of a table of parameters that are printed, in their printed order."""
        return table.loc[list(self.order or table.index)].drop(list(self.unprinted))

    def __str__(self) -> str:
        def wrapped(lead: str, text: str) -> str:
            return textwrap.fill(text, 110, initial_indent=lead, subsequent_indent="  ", break_on_hyphens=False)

        table = [line.rstrip() for line in self._cells().to_string().splitlines()]
        notes = [wrapped("- ", note) for note in self.notes] + [wrapped("Warning: ", text) for text in self.warnings]
        lead = ["", wrapped("", self.lead)] if self.lead else []
        lead += [] if self.curve is None else [self._curve_cells().to_string()]
        return "\n".join([self.title, *self.facts, *lead, "", *table, "", *notes])

    __repr__ = __str__

    def __contains__(self, text: str) -> bool:
        return text in str(self) or any(text in sentence for sentence in (self.lead, *self.notes, *self.warnings))

    def _repr_html_(self) -> str:
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        warnings = "".join(f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in self.warnings)
        head = f"<h4>{escape(self.title)}</h4><p>{'<br>'.join(map(escape, self.facts))}</p>"
        head += f"<p>{escape(self.lead)}</p>" if self.lead else ""
        head += "" if self.curve is None else self._curve_cells().to_html()
        return f"{head}{self._cells().to_html()}<ul>{notes}</ul>{warnings}"


def limits_with_ratios(table: pd.DataFrame) -> pd.DataFrame:
    """Only the limits from a table of parameters: those of the estimates, and those of any ratios."""
    limits = only_limits(table)
    if table["measure"].notna().any():
        return limits.assign(ratio_lower=table["ratio_lower"], ratio_upper=table["ratio_upper"])
    return limits


def bootstrap_table(table: pd.DataFrame) -> pd.DataFrame:
    """The columns of a bootstrap's table that differ from the fit's own: the standard errors and the limits."""
    limits = limits_with_ratios(table)
    limits.insert(0, "se", table["se"])
    return limits


def measure_notes(estimate: Estimate, table: pd.DataFrame) -> list[str]:
    """Sentences that say what each ratio is a ratio of, and why some coefficients have none."""
    groups = table.groupby("measure", sort=False).groups
    notes = [f"The ratio for {', '.join(names)} is the {measure}." for measure, names in groups.items()]
    if len(groups) == 1:
        notes = [f"Each ratio is exp(estimate): the {next(iter(groups))}."]
    effects = [(u.term or u.name, pd.notna(table["measure"][u.name])) for u in estimate.parameters if u.measure]
    modified = modified_terms(estimate)
    if names := list(dict.fromkeys(term for term, has_ratio in effects if has_ratio and term in modified)):
        notes.append(
            f"The ratios for {listed_names(names)} hold where the covariates that they interact with are 0, or at "
            "their reference level."
        )
    if names := list(dict.fromkeys(term for term, has_ratio in effects if not has_ratio)):
        notes.append(
            f"A coefficient of {listed_names(names)} is no ratio by itself. contrast() gives the ratio between two "
            "values."
        )
    return notes


def long_baseline(estimate: Estimate) -> tuple[str, ...]:
    """The later levels of a baseline that is too long to print."""
    baseline = estimate.structure.baseline
    if baseline is None or len(baseline.groups) <= _LONGEST_BASELINE:
        return ()
    return tuple(baseline.names[_FIRST_LEVELS:])


def baseline_note(estimate: Estimate, table: pd.DataFrame) -> list[str]:
    later = list(long_baseline(estimate))
    if not later:
        return []
    empty = (table["estimate"][later].abs() == np.inf).sum()
    return [
        f"Not printed: the baseline's {len(later)} later levels, {later[0]} to {later[-1]}, of which {empty} have a "
        "probability of 0 or 1. They are in params and se, and in the table as data."
    ]


def _interval_notes(estimate: Estimate, table: pd.DataFrame, level: float) -> list[str]:
    if estimate.covariance == "none":
        return [_COVARIANCES["none"]]
    student = student_of([(estimate, table)])
    if estimate.pooling is not None:
        complete = estimate.pooling.complete_df
        most = "at most " if (student.df < min(complete, estimate.df)).any() else ""
        return [
            f"Standard errors are by Rubin's rules, from each fit's {estimate.covariance} covariance. Intervals are "
            f"{100 * level:g}% t, on the degrees of freedom (df) of Barnard and Rubin{widening_in_words(student)}; "
            f"the complete data would have {most}{complete:,.0f}. fmi is the fraction of missing information."
        ]
    by_profile = (table["method"] == "profile").to_numpy()
    usual = "Wald" if np.isinf(student.df).all() else f"t, on {degrees_in_words(student)}{widening_in_words(student)}"
    exception = f", but by profile likelihood for {', '.join(table.index[by_profile])}" if by_profile.any() else ""
    notes = [f"{_COVARIANCES[estimate.covariance]} Intervals are {100 * level:g}% {usual}{exception}."]
    if estimate.lr_p_values:
        notes.append("A p-value beside a profile interval is that of the penalised likelihood ratio.")
    if unsought := table.index[passed_over(estimate, level)].tolist():
        notes.append(
            f"No profile interval has been sought for {listed_names(unsought)}, since each takes many fits. With the "
            "data, table() finds those outside the baseline; for all of them, use conf_int(method='profile')."
        )
    return notes


def sizes(estimate: Estimate) -> str:
    """As "586 couples in 12 clusters, 567 conceptions in 1,844 cycles at risk"."""
    couples = counted(estimate.n_couples, "couple")
    couples += f" in {counted(estimate.n_clusters, 'cluster')}" if estimate.n_clusters else ""
    if estimate.design == "current_duration":  # whose events are durations, and not conceptions
        return couples
    cycles = f" in {counted(estimate.n_cycles, 'cycle')} at risk" if estimate.n_cycles else ""
    couples += "" if estimate.attempts is None else f", {counted(estimate.attempts, 'attempt')}"
    return f"{couples}, {counted(estimate.n_events, 'conception')}{cycles}"


def summarise(
    estimate: Estimate, fit_data: FitData | None, table: pd.DataFrame, level: float, criteria: tuple[float, float]
) -> Summary:
    model = estimate.model
    formulas = [f"{name}: {as_shown(formula)}" for name, formula in model.info.formulas.items() if formula != "1"]
    settings = [f"{name}: {value}" for name in ("treatment", "link") if (value := vars(model.info)[name])]
    if estimate.structure.treatments:
        settings.append("{1!r} against {0!r}".format(*estimate.structure.treatments))
    facts = ["; ".join(formulas + settings)] if formulas + settings else []
    if estimate.covariance in ("given", "none"):
        facts.append("From given values, with no data")
    else:
        if estimate.pooling is not None:
            fit = "no log-likelihood, being pooled"
        elif estimate.pseudo:
            fit = f"pseudo-log-likelihood {estimate.loglik:.4f}"
        else:
            fit = f"log-likelihood {estimate.loglik:.4f}, AIC {criteria[0]:.2f}, BIC {criteria[1]:.2f}"
        facts += [f"{sizes(estimate)}; {estimate.design} design", f"Status: {estimate.status}; {fit}"]
    bare = pd.DataFrame(table)
    notes = [*measure_notes(estimate, bare), *_interval_notes(estimate, bare, level), *baseline_note(estimate, bare)]
    title = f"{model.info.title} ({model.info.citation})" if model.info.citation else model.info.title
    title += "" if estimate.pooling is None else f", pooled over {len(estimate.pooling.members)} imputations"
    order = tuple(estimate.names[place] for place in effects_first(estimate))
    notes = [*estimate.assumptions, *notes, *information_among(estimate.notes)]
    lead, curve = headline(estimate, fit_data, level) if estimate.design == "current_duration" else ("", None)
    cautions = Record.of(table).cautions
    return Summary(title, tuple(facts), table, tuple(notes), cautions, long_baseline(estimate), order, lead, curve)
