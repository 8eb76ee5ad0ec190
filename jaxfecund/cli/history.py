"""The flag --history: predictions for couples whose past is in a file."""

from __future__ import annotations

from typing import Any

import click

from jaxfecund.cli.outputs import FILE
from jaxfecund.cli.questions import combinations
from jaxfecund.cli.studies import study_from

HISTORY = ("--history", "Predict for the couples whose past is in this file; flags name its columns, as for fit.", FILE)


def with_history(fit: Any, newdata: Any, options: dict[str, Any]) -> tuple[Any, Any]:
    """The history, and a row for each of its couples: that of --newdata or else its last, with what --at sets."""
    from jaxfecund.inference.prediction.history import latest, past_of, subject_of
    from jaxfecund.inference.prediction.newdata import variable_of

    history = study_from(options["history"], options)
    if newdata is not None:
        newdata = newdata.reset_index(drop=True)  # The numbers of a file's rows identify nobody.
    if not options["at"]:
        return history, newdata
    row, *others = combinations("--at", options["at"], fit.model)
    if others:
        raise click.UsageError("With --history, --at gives all the couples one value of each covariate.")
    if options["newdata"] is not None:
        return history, newdata
    frame = latest(history, past_of(subject_of(fit._estimate, options["kind"] or "cumulative"), history))
    given = {variable_of(fit._estimate, name) for name in row}
    if missing := [name for name in fit.model.info.day_variables if name not in given]:
        raise click.UsageError(f"Give {missing[0]!r} in --at, for the intercourse in the cycles to come.")
    frame = frame.drop(columns=[name for name in frame if name in given])
    return history, frame.assign(**{name: [value] * len(frame) for name, value in row.items()})
