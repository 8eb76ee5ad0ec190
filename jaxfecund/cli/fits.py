"""A fit and its bootstrap as results, which `fit` and `demo` share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from jaxfecund.cli.results import Results


def fit_results(fit: Any, level: float) -> Results:
    summary = fit.summary(level)
    fields = {name: getattr(fit, name) for name in ("status", "loglik", "params", "se", "aic", "bic")}
    fields |= {"n_couples": fit.n_couples, "n_events": fit.n_events, "level": level}
    fields |= {"table": summary.table, "notes": summary.notes}
    results = Results(fields, [("", str(replace(summary, warnings=())))], list(fit._cohort.notes))
    results.judge([fit.status])
    return results


def with_ratios(ends: Any, table: Any) -> Any:
    """Intervals, and the same as ratios for the parameters that have one."""
    import numpy as np

    has_ratio = table["measure"].notna()
    if not has_ratio.any():
        return ends
    with np.errstate(over="ignore"):
        return ends.assign(**{f"ratio_{end}": np.exp(ends[end]).where(has_ratio) for end in ("lower", "upper")})


def add_bootstrap(results: Results, refits: Any, kind: str, method: str, level: float) -> Any:
    """Add the bootstrap's standard errors and intervals, and return them."""
    ends = with_ratios(refits.conf_int(level, method), results.fields["table"])
    ends.insert(0, "se", refits.se)
    results.fields["bootstrap"] = {
        "replicates": len(refits),
        "seed": refits.seed,
        "kind": kind,
        "method": method,
        "status": refits.status.value_counts(),
        **{column: ends[column] for column in ("se", "lower", "upper")},
    }
    title = f"Bootstrap ({kind}): {len(refits):,} replicates, seed {refits.seed}, {100 * level:g}% {method} intervals"
    results.sections.append((title, ends))
    return ends
