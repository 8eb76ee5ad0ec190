"""The flag --penalty."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import click

from jaxfecund.cli.values import parameters
from jaxfecund.errors import ModelError

PENALTY = (
    "--penalty",
    "'firth', or the SD of a normal prior about 0 on a term, such as smoker=1. Repeatable.",
    {"multiple": True, "metavar": "firth|TERM=SD"},
)


def penalty_from(options: dict[str, Any]) -> str | dict[str, float] | None:
    texts = options["penalty"]
    if set(texts) == {"firth"}:
        return "firth"
    if any("=" not in text for text in texts):
        raise click.UsageError("--penalty takes either firth alone, or TERM=SD, such as smoker=1.")
    return parameters("--penalty", texts) or None


def penalty_of_other(options: dict[str, Any], model: Any, study: Any) -> str | dict[str, float] | None:
    """A model to compare with has the same penalty, on those of the terms that it has."""
    from jaxfecund.inference.estimation.penalties import by_parameter
    from jaxfecund.inference.fitting import Job

    penalty, shared = penalty_from(options), {}
    if not isinstance(penalty, dict):
        return penalty
    structure = Job.of(model, study._each[0]).structure
    for term, sd in penalty.items():
        with suppress(ModelError):
            by_parameter({term: sd}, model, structure)
            shared[term] = sd
    return shared or None
