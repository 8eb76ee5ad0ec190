"""One forest plot across named analyses, such as a main analysis and its sensitivity analyses."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxfecund.errors import DataError, ModelError, in_sentence
from jaxfecund.inference.results import Estimated
from jaxfecund.output.journal.exporting import fit_named
from jaxfecund.output.journal.fits import NamedFit
from jaxfecund.output.journal.frames import record_of, with_limits
from jaxfecund.output.journal.grid import interval_name
from jaxfecund.output.journal.ratios import blocks, can_be_laid_out
from jaxfecund.output.plots.effects import ForestLine, draw_forest, interval_text, series_legend
from jaxfecund.output.plots.style import check_groups, literal
from jaxfecund.output.wording import Labels, capitalised, checked, name_for_paper
from jaxfecund.tables import Record


class Ratio(NamedTuple):
    """One estimate of one analysis."""

    subject: str  # what is compared, in words
    measure: str
    values: np.ndarray  # the ratio and its limits
    state: str = ""
    adjustment: Any = None


def analyses_forest(named: Sequence[tuple[str, Any]], ax: Axes, labels: Any) -> None:
    """Each comparison is a heading, with a line for each analysis. Analyses that share none are the headings."""
    words = Labels(checked(labels))
    records = [Record.of(result) for _, result in named if isinstance(result, pd.DataFrame)]
    levels = {record.level for record in records if record.level is not None}
    if len(levels) > 1:
        raise ModelError("The tables' intervals have different levels. Draw each by itself.")
    level = levels.pop() if levels else 0.95
    found = [(words.text(name), ratio) for name, result in named for ratio in _ratios(name, result, labels, level)]
    subjects = Counter(subject for _, subject in {(name, ratio.subject) for name, ratio in found})
    by_subject = max(subjects.values()) > 1
    series = list(dict.fromkeys(ratio.adjustment for _, ratio in found if ratio.adjustment is not None))
    check_groups(len(series) + 1)
    measures = list(dict.fromkeys(ratio.measure for _, ratio in found))
    sections: dict[str, list[ForestLine]] = {}
    last: dict[str, str] = {}
    for name, ratio in found:
        heading, text = (ratio.subject, name) if by_subject else (name, ratio.subject)
        text = f"    {literal(text, 56)}" + (
            "" if ratio.measure == measures[0] else f"\n    ({literal(ratio.measure)})"
        )
        further_adjustment = last.get(heading) == text and ratio.adjustment is not None
        last[heading] = text
        colour = 0 if len(series) < 2 else [*series, None].index(ratio.adjustment)
        with np.errstate(divide="ignore"):
            logs = np.log(ratio.values)
        line = ForestLine(
            "" if further_adjustment else text, logs, interval_text(ratio.values, ratio.state, True), colour
        )
        sections.setdefault(heading, [ForestLine(literal(heading, 70))]).append(line)
    what = capitalised(measures[0] if len(measures) == 1 else f"{measures[0]}, unless stated")
    kinds = [record.credible for record in records] + [False] * (len(named) - len(records))
    intervals = " or ".join(interval_name(level, credible) for credible in sorted(set(kinds)))
    draw_forest(ax, [line for lines in sections.values() for line in lines], True, f"{what} ({intervals})")
    series_legend(ax, [words.text(name) for name in series])


def _ratios(name: str, result: Any, labels: Any, level: float) -> list[Ratio]:
    if isinstance(result, Estimated):
        ratios = list(_of_fit(fit_named(name, result, labels, level)))
    elif can_be_laid_out(result):
        ratios = list(_of_results_table(result, Labels.of_table(Record.of(result), labels)))
    elif isinstance(result, pd.DataFrame):
        ratios = list(_of_table(result, Labels.of_table(Record.of(result), labels)))
    else:
        raise ModelError(f"The analysis {name!r} is a {type(result).__name__}. Give a fit, or a table of ratios.")
    if not ratios:
        raise DataError(
            f"The analysis {name!r} has no ratio to draw. Give a fit with covariates, or rows of a table such as "
            "ratio_table(), fit.table() or fit.contrast(), with its columns as they are."
        )
    return ratios


def _of_fit(fit: NamedFit) -> Iterator[Ratio]:
    references = {(line.part, line.heading): line.text for line in fit.lines if line.reference}
    for line in fit.lines:
        row = fit.table.iloc[line.place]
        if not line.reference and pd.notna(row["measure"]):
            subject = ": ".join(filter(None, [line.part, line.heading, line.text]))
            subject = _against(subject, references.get((line.part, line.heading)))
            yield Ratio(
                subject, row["measure"], row[["ratio", "ratio_lower", "ratio_upper"]].to_numpy(float), row["state"]
            )


def _of_results_table(table: pd.DataFrame, words: Labels) -> Iterator[Ratio]:
    for heading, _, strata in blocks(table, words):
        for stratum, block in strata:
            exposure = block["exposure"].iloc[0]
            reference = next((words.level(exposure, it) for it in block["level"][block["reference"]]), None)
            for _, row in block[~block["reference"]].iterrows():
                subject = _against(f"{heading}: {words.level(exposure, row['level'])}", reference)
                subject += f"; {in_sentence(stratum)}" if stratum else ""
                values = row[["ratio", "lower", "upper"]].to_numpy(float)
                yield Ratio(subject, row["measure"], values, row.get("status", ""), row["adjustment"])


def _against(subject: str, reference: str | None) -> str:
    return subject if reference is None else f"{subject} against {reference}"


def _of_table(table: pd.DataFrame, words: Labels) -> Iterator[Ratio]:
    """Any other table with a column of ratios. Its settings, or else its index, say what each row is."""
    record = record_of(table)
    settings = record.named("setting")
    for name, column in record.columns.items():
        if not (column.ratio or column.ratio_of):
            continue
        own = table if column.ratio else table[[kind is not None for kind in column.ratios_of(table)]]
        what = in_sentence(column.title) if column.ratio else "ratio"
        for key, row, values in zip(own.index, own.to_dict("records"), with_limits(own, name, column), strict=True):
            no_ratio = np.isnan(values[0]) and pd.isna(row.get("measure"))
            if no_ratio or (values == 1).all():  # The latter compares a setting with itself.
                continue
            subject = words.group({it: row[it] for it in settings}) or words.stated_level(table.index.name, key)
            subject = subject or capitalised(name_for_paper(str(key), words))
            yield Ratio(subject, row.get("measure", what), values, row.get("state", ""))
