"""A fit and its bootstrap as results, which `fit` and `demo` share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from jaxfecund.cli.results import Results
from jaxfecund.cli.running import own_flags
from jaxfecund.notes import Note, merged


def fit_results(fit: Any, level: float) -> Results:
    from jaxfecund.inference.estimate import members_of

    summary = fit.summary(level)
    # A summary has sentences of its own among the fit's notes. Its warnings are printed last, with the run's.
    notes = tuple(note.for_user(own_flags()) if isinstance(note, Note) else note for note in summary.notes)
    summary = replace(summary, notes=notes, warnings=())
    # A pooled fit has no log-likelihood, and another has no imputations.
    fields = {name: getattr(fit, name, None) for name in ("status", "loglik", "params", "se", "aic", "bic")}
    fields |= {"n_imputations": fit.n_imputations} if hasattr(fit, "n_imputations") else {}
    fields |= {"n_couples": fit.n_couples, "n_attempts": fit.n_attempts, "n_events": fit.n_events}
    fields |= {"n_cycles": fit.n_cycles, "level": level}
    fields |= {"table": summary.table, "notes": summary.notes}
    of_study = [data.cohort.notes for _, data in members_of(fit._estimate, fit._fit_data)]
    results = Results(fields, [("", str(summary))], list(merged(of_study)))
    results.judge([fit.status])
    return results


def add_bootstrap(results: Results, refits: Any, method: str, level: float) -> Any:
    """Add the bootstrap's standard errors and intervals, and return them."""
    from jaxfecund.output.summaries import bootstrap_table

    ends = bootstrap_table(refits.table(level, method))
    results.fields["bootstrap"] = {
        "replicates": len(refits),
        "seed": refits.seed,
        "kind": refits.kind,
        "method": method,
        "status": refits.status.value_counts(),
        **{column: ends[column] for column in ("se", "lower", "upper")},
    }
    drawn = f"{len(refits):,} replicates, seed {refits.seed}"
    results.sections.append((f"Bootstrap ({refits.kind}): {drawn}, {100 * level:g}% {method} intervals", ends))
    return ends
