"""Gathering a fit's tables, checks and figures into the report's template."""

from __future__ import annotations

import io
import warnings
from base64 import b64encode
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, FitWarning, ModelError
from jaxfecund.inference.bootstrap import Refits
from jaxfecund.inference.estimate import Estimate, Evidence
from jaxfecund.inference.goodness import goodness_of_fit
from jaxfecund.output.plots import new_axes, options_of, plot
from jaxfecund.output.plots.parameters import check_refits
from jaxfecund.output.reports.methods import methods
from jaxfecund.output.summaries import Summary, displayed, p_value, readable
from jaxfecund.output.writing import Destination, check_destinations, sources_of, write_bytes

_CAPTIONS = {
    "cumulative": "The cumulative curve.",
    "hazard": "The hazard in each cycle.",
    "days": "The chance of conceiving from one act on each day.",
    "distribution": "How fecundability differs among couples.",
    "forest": "The effects of the covariates.",
    "bootstrap": "The bootstrap's replicates.",
}
_EXPECTED = " The fitted line is what the model expects of the couples who were at risk in each cycle."
_HEADINGS = {"se": "SE", "p_value": "p"}


def write_report(
    estimate: Estimate,
    evidence: Evidence | None,
    summary: Summary,
    path: Destination,
    refits: Refits | None = None,
    level: float = 0.95,
) -> None:
    from jaxfecund import __version__

    sources = sources_of(evidence and evidence.study)
    check_destinations([path], sources)
    if refits is not None:
        check_refits(estimate, refits)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        figures, absent = _figures(estimate, evidence, {"level": level, "refits": refits})
        goodness = _goodness(estimate, evidence)
    cautions = dict.fromkeys(str(warning.message) for warning in caught if warning.category is FitWarning)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string((files(__package__) / "report.html").read_text(encoding="utf-8"))
    page = template.render(
        summary=summary,
        status=estimate.status.value,
        study=_study(estimate, evidence),
        table=_cells(displayed(summary.table)),
        bootstrap=None if refits is None else _bootstrap(refits, summary.table, level),
        figures=figures,
        goodness=goodness,
        cautions=[*cautions, *absent],
        methods=methods(estimate, summary.table, refits, level),
        version=__version__,
    )
    write_bytes(page.encode("utf-8", "replace"), path, sources)


def _cells(table: pd.DataFrame, labelled: bool = True) -> dict[str, Any]:
    return {
        "labelled": labelled,
        "headings": [_HEADINGS.get(name, str(name).replace("_", " ")) for name in table.columns],
        "rows": list(zip(table.index, table.to_numpy().tolist(), strict=True)),
    }


def _study(estimate: Estimate, evidence: Evidence | None) -> dict[str, str]:
    if estimate.covariance in ("given", "none"):
        return {}
    facts = {"Design": estimate.design.replace("_", " ")}
    ended = "Uncensored durations" if estimate.design == "current_duration" else "Conceptions"
    facts |= {"Couples": f"{estimate.n_couples:,.10g}", ended: f"{estimate.n_events:,.10g}"}
    if evidence is not None:
        cohort = evidence.cohort
        facts["Longest time"] = f"{cohort.time[cohort.counts > 0].max():g}"
        if cohort.layout != "table" and cohort.entry.any():
            facts["Couples who entered late"] = f"{cohort.counts @ (cohort.entry > 0):,.10g}"
        if cohort.truncate_at is not None:
            facts["Truncated at"] = f"{cohort.truncate_at:g}"
        facts["Columns"] = "; ".join(f"{role.replace('_', ' ')}: {name}" for role, name in cohort.roles.items())
    return facts


def _figures(estimate: Estimate, evidence: Evidence | None, offered: dict[str, Any]) -> tuple[list[Any], list[str]]:
    """The plots that have a meaning for this fit, and why any of the two main ones is absent."""
    figures, absent = [], []
    for kind, caption in _CAPTIONS.items():
        try:
            options = {name: value for name, value in offered.items() if name in options_of(kind)}
            ax = plot(estimate, evidence, kind, new_axes(), **options)
        except (DataError, ModelError) as refusal:
            absent += [f"There is no {kind} plot: {refusal}"] * (kind in ("cumulative", "hazard"))
            continue
        buffer = io.BytesIO()
        with matplotlib.rc_context({"svg.hashsalt": "jaxfecund", "svg.fonttype": "path"}):
            ax.figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
        caption += _EXPECTED * (evidence is not None and kind in ("cumulative", "hazard"))
        figures.append({"kind": kind, "caption": caption, "svg": b64encode(buffer.getvalue()).decode()})
    return figures, absent


def _goodness(estimate: Estimate, evidence: Evidence | None) -> dict[str, Any]:
    if evidence is None:
        return {"text": "A test of fit needs the data, and this fit has none.", "table": None}
    try:
        test = goodness_of_fit(estimate, evidence)
    except (DataError, ModelError) as refusal:
        return {"text": f"There is no test of fit. {refusal}", "table": None}
    text = "The model leaves no degree of freedom for a test of fit."
    if test.df:
        degrees = f"{test.df} degree{'s' * (test.df > 1)} of freedom"
        p = p_value(test.p_value).replace("<", "< ") if test.p_value < 1e-4 else f"= {p_value(test.p_value)}"
        text = f"Observed against expected conceptions: χ² = {test.statistic:.2f} on {degrees}, p {p}."
    return {"text": text, "table": _cells(readable(test.table), labelled=False)}


def _bootstrap(refits: Refits, table: pd.DataFrame, level: float) -> dict[str, Any]:
    ends = refits.conf_int(level)
    ends.insert(0, "se", refits.se)
    if table["measure"].notna().any():
        with np.errstate(over="ignore"):
            ratios = np.exp(ends[["lower", "upper"]]).where(table["measure"].notna(), axis=0)
        ends = ends.join(ratios.add_prefix("ratio_"))
    statuses = ", ".join(f"{count:,} {status}" for status, count in refits.status.value_counts().items())
    seed = "" if refits.seed is None else f" from seed {refits.seed}"
    text = f"{100 * level:g}% percentile intervals of {len(refits):,} replicates{seed} ({statuses})."
    return {"text": text, "table": _cells(readable(ends))}
