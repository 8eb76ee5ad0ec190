"""The public names, signatures and flags, described as plain data."""

import enum
import inspect

import click
import pandas as pd

import jaxfecund as jf
from jaxfecund.cli import main


def signature(function):
    return [
        {"name": it.name, "kind": it.kind.name} | ({} if it.default is it.empty else {"default": repr(it.default)})
        for it in inspect.signature(function).parameters.values()
    ]


def public(thing):
    """Its attributes, less those that it has only by being a built-in type's heir."""
    inherited = {name for kind in (int, str, tuple, BaseException) if isinstance(thing, kind) for name in dir(kind)}
    return [name for name in dir(thing) if not name.startswith("_") and name not in inherited]


def results():
    """One of each object that a user is handed, by the call that gives it."""
    data = jf.datasets.smoking()
    study = jf.Study.from_couples(data, time="cycles", event="pregnant", counts="count")
    model, truth = jf.BetaGeometric("smoker"), {"Intercept": -0.9, "smoker": -1.0, "shape": 0.2}
    fit = jf.fit(model, study)
    imputed = data.assign(smoker=[1 - data["smoker"][0], *data["smoker"][1:]])
    imputed = jf.Study.from_couples(imputed, time="cycles", event="pregnant", counts="count")
    pooled = jf.pool([fit, jf.fit(model, imputed)])
    waits = pd.DataFrame({"time": [0.5, 1.0, 2.0, 5.0, 12.0], "event": [1, 1, 1, 1, 0], "count": [30, 20, 15, 15, 20]})
    waits = jf.Study.from_couples(waits, time="time", event="event", counts="count")
    return {
        "study": study,
        "fit": fit,
        "fit.bootstrap()": fit.bootstrap(5, seed=1),
        "fit.wald_test()": fit.wald_test("smoker"),
        "fit.goodness_of_fit()": fit.goodness_of_fit(),
        "fit.delta()": fit.delta(lambda params: params["smoker"]),
        "fit.table()": fit.table(),
        "fit.conf_int()": fit.conf_int(),
        "fit.predict()": fit.predict({"smoker": [1]}, cycles=3),
        "fit.contrast()": fit.contrast({"smoker": [1]}, reference={"smoker": 0}),
        "fit.standardize()": fit.standardize({"smoker": [0, 1]}, cycles=3),
        "fit.distribution()": fit.distribution({"smoker": [1]}),
        "pool()": pooled,
        "pool().table()": pooled.table(),
        "pool().wald_test()": pooled.wald_test("smoker"),
        "lr_test()": jf.lr_test(jf.fit(jf.BetaGeometric(), study), fit),
        "compare()": jf.compare([jf.fit(jf.BetaGeometric(), study), fit]),
        "life_table()": jf.life_table(study, by="smoker"),
        "log_rank()": jf.log_rank(study, by="smoker"),
        "moment_estimates()": jf.moment_estimates(waits, method="tail"),
        "sample_size()": jf.sample_size(model, truth, {"smoker": [0, 1]}, term="smoker", replicates=100, seed=1),
        "pearl.index()": jf.pearl.index(study, unit="cycle"),
        "pearl.from_counts()": jf.pearl.from_counts(3, 1000, unit="cycle"),
        "pearl.sampling()": jf.pearl.sampling(0.2, n=3, months=2),
    } | {f"datasets.{name}()": getattr(jf.datasets, name)() for name in DATASETS}


DATASETS = ("smoking", "minnesota", "insemination", "norman_daya", "ivf")


def python_interface():
    """Each public name, with its signature if it is called and None if it is only read."""
    named = {f"jf.{name}": getattr(jf, name) for name in jf.__all__}
    named |= {f"jf.pearl.{name}": getattr(jf.pearl, name) for name in jf.pearl.__all__}
    named |= {f"jf.datasets.{name}": getattr(jf.datasets, name) for name in DATASETS}
    named |= {f"jf.Status.{it.name} == {it.value!r}": it for it in jf.Status}
    for call, result in results().items():
        if isinstance(result, pd.DataFrame):
            named |= {f"{call}[{column!r}]": None for column in result}
        else:
            named |= {f"{call}.{name}": getattr(result, name) for name in public(result) if hasattr(result, name)}
    return {name: signature(it) if is_called(it) else None for name, it in named.items()}


def is_called(thing):
    if not inspect.isclass(thing):
        return inspect.isroutine(thing)
    handed_over = (jf.Study, jf.Fit, jf.Refits, jf.pearl.Rate, jf.pearl.StudyRate, jf.pearl.SamplingDistribution)
    return not issubclass(thing, (BaseException, enum.Enum, *handed_over))


def flag(parameter):
    facts = parameter.to_info_dict()
    default = facts["default"]
    return {
        "required": parameter.required,
        "default": default if isinstance(default, str | int | float) and default is not False else None,
        "alone": bool(facts.get("is_flag")),
        "repeats": parameter.multiple,
        "choices": sorted(facts["type"].get("choices", [])),
    }


def command_line():
    """Each spelling of each flag, and each argument by its place."""
    flags = {}
    for name, command in {"jaxfecund": main, **main.commands}.items():
        arguments = [it for it in command.params if isinstance(it, click.Argument)]
        flags |= {f"{name} argument {place}": flag(it) for place, it in enumerate(arguments, 1)}
        for option in command.params:
            if isinstance(option, click.Option):
                flags |= {f"{name} {spelling}": flag(option) for spelling in option.opts + option.secondary_opts}
    return flags
