"""The flags that describe a model and its penalty. Each argument of a model has the flag of the same name."""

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


def _by_typed_name(names: Iterable[str]) -> dict[str, str]:
    """Map each model's name on the command line to its class's name: gamma-frailty to GammaFrailty."""
    return {re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "-", name).lower(): name for name in names}


MODELS = _by_typed_name(BUILT_IN)


class _ModelName(click.Choice):
    """Installed models are looked for only when a name is not built in, which keeps the help quick."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        names = MODELS if value in MODELS else MODELS | _by_typed_name(outside_models())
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
    (
        "--formula",
        "The covariates, such as 'age + C(parity)'. Put a formula in single quotes. Every model but trial-moments "
        "takes one. [default: 1]",
        _FORMULA,
    ),
    (
        "--link",
        "The link: any of these for hazard-regression [default: log]; logit or cloglog for normal-frailty and "
        "latent-class, and logit or inverse for beta-geometric [default: logit].",
        one_of("log", "logit", "cloglog", "inverse"),
    ),
    (
        "--baseline",
        "'constant', 'cycle' for a parameter in each cycle, or the first cycles of groups, as in 1,2,4,7. For "
        "hazard-regression [default: cycle], gamma-frailty and normal-frailty [default: constant].",
        {"type": _baseline, "metavar": "TEXT"},
    ),
    ("--shape", "For beta-geometric: covariates of the beta distribution's shape.", _FORMULA),
    ("--variance", "For gamma-frailty and gamma-exponential: covariates of the frailty's variance.", _FORMULA),
    (
        "--sterile",
        "Add a share of sterile couples, with any covariates. Not for hazard-regression or a trial's models. A word "
        "after it is taken as its formula, so put FILE before it.",
        _OPTIONAL,
    ),
    (
        "--exact/--no-exact",
        "For gamma-exponential: whether times are exact, or count cycles. [default: exact, unless all are whole]",
        {"default": None},
    ),
    ("--classes", "For latent-class: how many, from 2 to 10. [default: 2]", {"type": int, "metavar": "N"}),
    (
        "--days",
        "For day-specific and gamma-frailty: intercourse, as a 0/1 column for each day, or a --daily column.",
        COLUMNS,
    ),
    (
        "--require-intercourse/--no-require-intercourse",
        "For gamma-frailty: whether a cycle is at risk only with intercourse on the --days. [default: it is]",
        {"default": None},
    ),
    ("--viability", "For day-specific: add a share of viable cycles, with any covariates.", _OPTIONAL),
    ("--frailty/--no-frailty", "For day-specific: whether to add a gamma frailty. [default: no]", {"default": None}),
    (
        "--combine",
        "For day-specific: whether acts succeed independently, or only the best-timed one counts. [default: "
        "independent]",
        one_of("independent", "best_day"),
    ),
    (
        "--ovulation-error",
        "For day-specific: how far ovulation is misdated, as an SD in days, or as the chance that it was so many days "
        "after the recorded day: --ovulation-error=-1=0.25,0=0.5,1=0.25.",
        {"type": _sd_or_chances, "metavar": "SD|DAY=P,..."},
    ),
    (
        "--unlogged",
        "For day-specific: the chance of an act on a day that was not logged, as a number or a column. With no value, "
        "it is the couple's own share of logged days with intercourse.",
        _OPTIONAL | {"type": _chance_or_column, "metavar": "[P|COLUMN]"},
    ),
    (
        "--unreported/--no-unreported",
        "For day-specific: whether to estimate the chance of an act on a day logged as having none. [default: no]",
        {"default": None},
    ),
    (
        "--smooth",
        "For day-specific: smooth the days' effects by a normal prior with this SD on their second differences. 0.3 "
        "smooths much, and 1 a little.",
        {"type": number, "metavar": "SD"},
    ),
    ("--treatment", "For trial-moments and alternating-beta: the treatment in each cycle.", COLUMN),
    ("--reference", "The control's value in --treatment, unless it is 0, control or placebo.", {"metavar": "VALUE"}),
    (
        "--order",
        "For trial-moments: estimate this many moments freely, and set the higher ones to 0. [default: all, held to "
        "those of a real distribution]",
        {"type": int, "metavar": "N"},
    ),
    (
        "--carryover",
        "For alternating-beta: how failures on the other treatment count. [default: failure_ratio]",
        one_of("failure_ratio", "beta_ratio", "free", "even_cycles"),
    ),
)
# For each model that wraps the --model, the flag of each of its arguments. The first flag turns the wrapper on, or off
# if its value is "no".
_WRAPPERS = {
    "Heaped": {
        "to": (
            "--heaped",
            "Allow for recalled times that are rounded to multiples of these numbers. [with no value: 6,12]",
            _OPTIONAL | {"type": _multiples, "metavar": "[N,...]"},
        ),
        "formula": ("--heaped-formula", "With --heaped: covariates of the chance of rounding.", _FORMULA),
    },
    "Exits": {
        "formula": ("--exits", "Also model leaving for the reasons in --competing, with any covariates.", _OPTIONAL),
        "informative": (
            "--informative/--no-informative",
            "With --exits: whether the odds of leaving depend on the couple's frailty. [default: no]",
            {"default": None},
        ),
    },
}
_WRAPPER_FLAGS = [flag for by_argument in _WRAPPERS.values() for flag in by_argument.values()]
_MODEL_OPTIONS, FIELDS = names_of(*_FIELDS), names_of(*_FIELDS, *_WRAPPER_FLAGS)
PARAMS = (
    "--params",
    "The value of every parameter, such as Intercept=-1,shape=0.1.",
    BY_NAME | {"metavar": "NAME=VALUE,..."},
)
_MODEL = "--model", f"The model: {', '.join(MODELS)}.", {"type": _ModelName(list(MODELS)), "metavar": "NAME"}
model_flags = flags("Model", _MODEL, *_FIELDS, *_WRAPPER_FLAGS)


def model_flags_without(*spellings: str) -> Any:
    """The model's flags without these, for a command that gives them another meaning or sets them itself."""
    return flags("Model", _MODEL, *(flag for flag in (*_FIELDS, *_WRAPPER_FLAGS) if flag[0] not in spellings))


def _fields(name: str) -> tuple[Any, dict[str, dataclasses.Field]]:
    kind = model_class(MODELS.get(name) or _by_typed_name(outside_models())[name])
    return kind, {field.name: field for field in dataclasses.fields(kind)}


def model_from(options: dict[str, Any], params: tuple[str, ...] = ()) -> Any:
    """Make the model that the flags describe. `params` are the texts of --params, if the command has no study."""
    name, arguments = options["model"], given(options, _MODEL_OPTIONS)
    if name is None:
        raise click.UsageError(f"Choose a --model: {', '.join(MODELS)}.")
    kind, fields = _fields(name)
    if unused := [field for field in arguments if field not in fields]:
        takes = [field for field in fields if field in _MODEL_OPTIONS]
        raise click.UsageError(f"The {name} model has no use for {spelled(unused)}. It takes {spelled(takes)}.")
    if absent := [
        field for field, it in fields.items() if it.default is dataclasses.MISSING and field not in arguments
    ]:
        raise click.UsageError(f"The {name} model needs {spelled(absent)}.")
    # A single name in --days is a diary's variable if the study is a diary, or --params has names like sex[-2].
    days = arguments.get("days", ())
    if len(days) == 1 and (options.get("day") or any(f"{days[0]}[" in text for text in params)):
        arguments["days"] = days[0]
    if params and arguments.get("reference") in ("0", "1"):  # with no column to match the text against
        arguments["reference"] = int(arguments["reference"])
    return _wrapped(kind(**arguments), options)


def _wrapped(model: Any, options: dict[str, Any]) -> Any:
    """Put the wrapper of --heaped or --exits around the model, if the flags ask for one."""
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
    """This command is never run. It parses the text that --compare, --lr-test and --fit-with take."""


def other_model(flag: str, text: str, options: dict[str, Any]) -> tuple[Any, dict[str, float]]:
    """The command's model and its fixed values, changed by text such as "gamma-frailty" or "--formula 1".

    A different model keeps those of the command's model flags that it takes, and none of its fixed values.
    """
    try:
        words = shlex.split(text)
        changes = _changes.make_context(flag, ["--model", *words] if words and words[0][:1] != "-" else words).params
    except (ValueError, click.UsageError) as error:
        reason = error.format_message() if isinstance(error, click.UsageError) else error
        raise click.UsageError(f"{flag} takes a model's name or flags, such as '--formula 1'. {reason}") from None
    name = changes["model"] or options["model"]
    kept = {
        field: value for field, value in options.items() if field not in _MODEL_OPTIONS or field in _fields(name)[1]
    }
    for switch, *others in (names_of(*by_argument.values()) for by_argument in _WRAPPERS.values()):
        if changes[switch] is False:  # The wrapper is taken away, so its other flags go too.
            kept |= dict.fromkeys(others)
    fixed = parameters("--fixed", options["fixed"] if name == options["model"] else ())
    return model_from(kept | given(changes, FIELDS) | {"model": name}), fixed | parameters("--fixed", changes["fixed"])


PENALTY = (
    "--penalty",
    "Penalise the likelihood: 'firth', or the SD of a normal prior about 0 on a term, as in smoker=1, which may be "
    "repeated. The models of --lr-test and --compare get the same penalty.",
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
    """The penalty for a model that is fitted for comparison: the command's own, on the terms that this model has."""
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
