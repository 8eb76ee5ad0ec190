"""The flags that describe a model and its penalty. A model takes those that are named as its fields."""

from __future__ import annotations

import dataclasses
import re
import shlex
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import click

from jaxfecund.cli.flags import (
    BY_NAME,
    COLUMN,
    COLUMNS,
    flags,
    given,
    names_of,
    number,
    number_or_text,
    one_of,
    only_with,
    parameters,
    spelled,
    split,
)
from jaxfecund.errors import ModelError
from jaxfecund.models.registry import BUILT_IN, model_class, outside_models


def _spelt(names: Iterable[str]) -> dict[str, str]:
    """The names of classes, by how --model spells them: gamma-frailty for GammaFrailty."""
    return {re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "-", name).lower(): name for name in names}


MODELS = _spelt(BUILT_IN)


class _ModelName(click.Choice):
    """Installed models are looked for only when a name is not built in, which keeps the help quick."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        names = MODELS if value in MODELS else MODELS | _spelt(outside_models())
        return click.Choice(list(names)).convert(value, param, ctx)


def _baseline(text: str) -> Any:
    return [number(part) for part in split(text)] if text[:1].isdigit() else text


def _switch_or_formula(text: Any) -> Any:
    return {"true": True, "yes": True, "false": False, "no": False}.get(str(text).casefold(), text)


def _sd_or_chances(text: str) -> Any:
    if "=" not in text:
        return number(text)
    return {number(day): chance for day, chance in parameters("--ovulation-error", [text]).items()}


def _chance_or_column(text: str) -> Any:
    value = number_or_text(text)
    return _switch_or_formula(value) if isinstance(value, str) else value


def _multiples(text: Any) -> Any:
    return _switch_or_formula(text) if text[:1].isalpha() else [number(part) for part in split(text)]


_FORMULA: dict[str, Any] = {"metavar": "FORMULA"}
_OPTIONAL: dict[str, Any] = {"is_flag": False, "flag_value": "true", "type": _switch_or_formula, "metavar": "[FORMULA]"}
_FIELDS = (
    ("--formula", "The covariates, such as 'age + C(parity)'. [default: 1]", _FORMULA),
    ("--link", "Each model has some of these.", one_of("log", "logit", "cloglog", "inverse")),
    ("--baseline", "constant, cycle, or the groups' first cycles: 1,2,4,7.", {"type": _baseline, "metavar": "TEXT"}),
    ("--shape", "Covariates of the beta distribution's shape.", _FORMULA),
    ("--variance", "Covariates of the gamma frailty's variance.", _FORMULA),
    ("--sterile", "Add a share of sterile couples, with any covariates.", _OPTIONAL),
    ("--exact/--no-exact", "Whether times are exact. [default: unless all are whole]", {"default": None}),
    ("--classes", "The number of latent classes. [default: 2]", {"type": int, "metavar": "N"}),
    ("--days", "Intercourse: a column for each day, or a diary's variable.", COLUMNS),
    ("--require-intercourse/--no-require-intercourse", "Whether a cycle needs it to be at risk.", {"default": None}),
    ("--viability", "Add a share of viable cycles, with any covariates.", _OPTIONAL),
    ("--frailty/--no-frailty", "Whether a day-specific model has a gamma frailty.", {"default": None}),
    ("--combine", "How days act together. [default: independent]", one_of("independent", "best_day")),
    (
        "--ovulation-error",
        "By how much ovulation is misdated: an SD in days, or chances by day, as in -1=0.25,0=0.5,1=0.25.",
        {"type": _sd_or_chances, "metavar": "SD|DAY=P,..."},
    ),
    (
        "--unlogged",
        "The chance of an act on a day that was not logged. Alone: the couple's own share.",
        _OPTIONAL | {"type": _chance_or_column, "metavar": "[P|COLUMN]"},
    ),
    ("--unreported/--no-unreported", "Whether to estimate the chance of an unreported act.", {"default": None}),
    ("--smooth", "The prior SD of second differences of the days' effects.", {"type": number, "metavar": "SD"}),
    ("--treatment", "A trial's treatment in each cycle.", COLUMN),
    ("--reference", "The treatment's value for the control.", {"metavar": "VALUE"}),
    ("--order", "Free moments in a trial. [default: a real distribution's]", {"type": int, "metavar": "N"}),
    (
        "--carryover",
        "How failures on the other treatment count.",
        one_of("failure_ratio", "beta_ratio", "free", "even_cycles"),
    ),
)
# The models that go around the --model, and the flag for each of their arguments. The first flag asks for the model,
# and with "no" does without it.
_WRAPPERS = {
    "Heaped": {
        "to": (
            "--heaped",
            "Some times are rounded to multiples of these. [default: 6,12]",
            _OPTIONAL | {"type": _multiples, "metavar": "[N,...]"},
        ),
        "formula": ("--heaped-formula", "Covariates of the chance of rounding.", _FORMULA),
    },
    "Exits": {
        "formula": ("--exits", "Model leaving for the --competing reasons too, with any covariates.", _OPTIONAL),
        "informative": ("--informative/--no-informative", "Whether leaving depends on the frailty.", {"default": None}),
    },
}
_AROUND = [flag for by_argument in _WRAPPERS.values() for flag in by_argument.values()]
_OWN, FIELDS = names_of(*_FIELDS), names_of(*_FIELDS, *_AROUND)
PARAMS = (
    "--params",
    "The value of every parameter, such as Intercept=-1,shape=0.1.",
    BY_NAME | {"metavar": "NAME=VALUE,..."},
)
_MODEL = "--model", f"One of {', '.join(MODELS)}.", {"type": _ModelName(list(MODELS)), "metavar": "NAME"}
model_flags = flags("Model", _MODEL, *_FIELDS, *_AROUND)


def model_flags_without(*spellings: str) -> Any:
    """For a command that sets those itself."""
    return flags("Model", _MODEL, *(flag for flag in (*_FIELDS, *_AROUND) if flag[0] not in spellings))


def _fields(name: str) -> tuple[Any, dict[str, dataclasses.Field]]:
    kind = model_class(MODELS.get(name) or _spelt(outside_models())[name])
    return kind, {field.name: field for field in dataclasses.fields(kind)}


def model_from(options: dict[str, Any], params: tuple[str, ...] = ()) -> Any:
    """One name in --days is a diary's variable if there is a diary, or if `params` has it by day, as sex[-2]."""
    name, arguments = options["model"], given(options, _OWN)
    if name is None:
        raise click.UsageError(f"Choose a --model: {', '.join(MODELS)}.")
    kind, fields = _fields(name)
    if idle := [field for field in arguments if field not in fields]:
        takes = [field for field in fields if field in _OWN]
        raise click.UsageError(f"The {name} model has no use for {spelled(idle)}. It takes {spelled(takes)}.")
    if absent := [
        field for field, it in fields.items() if it.default is dataclasses.MISSING and field not in arguments
    ]:
        raise click.UsageError(f"The {name} model needs {spelled(absent)}.")
    days = arguments.get("days", ())
    if len(days) == 1 and (options.get("day") or any(f"{days[0]}[" in text for text in params)):
        arguments["days"] = days[0]
    if params and arguments.get("reference") in ("0", "1"):  # with no column to match the text against
        arguments["reference"] = int(arguments["reference"])
    return _wrapped(kind(**arguments), options)


def _wrapped(model: Any, options: dict[str, Any]) -> Any:
    for name, by_argument in _WRAPPERS.items():
        switch, *others = names = names_of(*by_argument.values())
        only_with(spelled([switch]), options.get(switch), options, *others)
        if options.get(switch):
            typed = given(options, others if options[switch] is True else names)
            arguments = {
                argument: typed[flag] for argument, flag in zip(by_argument, names, strict=True) if flag in typed
            }
            model = model_class(name)(model, **arguments)
    return model


@click.command(add_help_option=False)
@model_flags
@flags("", ("--fixed", "", BY_NAME))
def _changes() -> None:
    """What --compare and --lr-test take."""


def other_model(flag: str, text: str, options: dict[str, Any]) -> tuple[Any, dict[str, float]]:
    """The command's model and its fixed values, changed by text such as "gamma-frailty" or "--formula 1".

    Another family keeps those of the command's model flags for which it has a use.
    """
    try:
        words = shlex.split(text)
        changes = _changes.make_context(flag, ["--model", *words] if words and words[0][:1] != "-" else words).params
    except (ValueError, click.UsageError) as error:
        reason = error.format_message() if isinstance(error, click.UsageError) else error
        raise click.UsageError(f"{flag} takes a model's name or flags, such as '--formula 1'. {reason}") from None
    name = changes["model"] or options["model"]
    kept = {field: value for field, value in options.items() if field not in _OWN or field in _fields(name)[1]}
    for switch, *others in (names_of(*by_argument.values()) for by_argument in _WRAPPERS.values()):
        kept |= dict.fromkeys(others if changes[switch] is False else ())
    fixed = parameters("--fixed", options["fixed"] if name == options["model"] else ())
    return model_from(kept | given(changes, FIELDS) | {"model": name}), fixed | parameters("--fixed", changes["fixed"])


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
    from jaxfecund.inference.fitting import Job
    from jaxfecund.inference.penalties import by_parameter

    penalty, shared = penalty_from(options), {}
    if not isinstance(penalty, dict):
        return penalty
    structure = Job.of(model, study._each[0]).structure
    for term, sd in penalty.items():
        with suppress(ModelError):
            by_parameter({term: sd}, model, structure)
            shared[term] = sd
    return shared or None
