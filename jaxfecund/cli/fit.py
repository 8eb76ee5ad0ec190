"""`jaxfecund fit` with its tests, plots and report; and `jaxfecund demo`, which fits a published study."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import click

import jaxfecund as jf
from jaxfecund.cli import outputs
from jaxfecund.cli.flags import (
    BY_NAME,
    COLUMN,
    COLUMNS,
    E_VALUE,
    FILE,
    JSON,
    LEVEL,
    NO_CACHE,
    NUMBERS,
    SEED,
    SWITCH,
    flags,
    given,
    number,
    one_of,
    only_with,
    parameters,
    split,
)
from jaxfecund.cli.models import PENALTY, model_flags, model_from, other_model, penalty_from, penalty_of_other
from jaxfecund.cli.predict import (
    AVERAGES,
    QUESTIONS,
    answer,
    check_questions,
    combinations,
    needed_columns,
    newdata_from,
)
from jaxfecund.cli.running import Command, Results, own_flags, warned
from jaxfecund.cli.studies import read, study_flags, study_from
from jaxfecund.cli.validate import VALIDATION, check_validation, validation_of
from jaxfecund.notes import Note, caution, held_back, merged, warn

_OTHER: dict[str, Any] = {"multiple": True, "metavar": "CHANGES"}
_PLOTS = (
    "cumulative",
    "survival",
    "incidence",
    "hazard",
    "distribution",
    "days",
    "forest",
    "dose_response",
    "standardized",
    "groups",
    "funnel",
    "calibration",
    "profile",
    "bootstrap",
)
_PLOTTING = (
    (
        "--plot",
        f"Draw a plot as PNG, PDF or SVG. Repeatable. KIND is one of {', '.join(_PLOTS)}. [default: cumulative]",
        {"multiple": True, "metavar": "[KIND=]FILE"},
    ),
    ("--by", "The groups for --moments, or for a cumulative, survival or hazard plot.", COLUMNS),
    ("--parameter", "The parameter that a profile or bootstrap plot shows.", {"metavar": "NAME"}),
    (
        "--terms",
        "The terms of a forest plot, in order. [default: all that have a ratio]",
        COLUMNS | {"metavar": "TERM,..."},
    ),
    ("--curve", "A dose_response plot's covariate and reference: age=30.", {"metavar": "COLUMN[=VALUE]"}),
)
# The kinds of plot that take --label.
_LABELLED = {"forest", "dose_response", "standardized", "groups", "funnel"}
# The options of the predictions that each kind of plot reads too.
_DRAWN = {"distribution": {"newdata"}, "days": {"newdata", "cycles"}, "survival": {"newdata", "cycles"}}
_DEMO_STUDY = """Weinberg and Gladen (1986): cycles to pregnancy of 100 smokers and 486 non-smokers.
The most fecund couples conceive first, so the chance per cycle falls. The model allows for that."""
_AFTER_DEMO = """To do the same from a file, and write a report:
  jaxfecund demo --output smoking.csv
  jaxfecund fit smoking.csv --time cycles --event pregnant --counts count --model beta-geometric \\
      --formula smoker --predict --cycles 1,3,6,12 --bootstrap 2000 --seed 1 --report smoking.html"""


@click.command(cls=Command, short_help="Fit a model to the study in a file.")
@click.argument("file")
@study_flags
@model_flags
@flags(
    "Estimation",
    ("--fixed", "Hold a parameter at a value, as in shape=0. Repeatable.", BY_NAME),
    PENALTY,
    (
        "--covariance",
        "How standard errors are found: from the observed or expected information, the sandwich or the jackknife. "
        "[default: observed; robust with weights or clusters; jackknife with few clusters]",
        one_of("observed", "expected", "robust", "jackknife"),
    ),
    LEVEL,
    ("--profile", "Add profile-likelihood intervals.", SWITCH),
    ("--bootstrap", "Add a bootstrap of this many replicates.", {"type": click.IntRange(1), "metavar": "N"}),
    (
        "--bootstrap-kind",
        "Resample the study, or simulate from the fit. [default: resample]",
        one_of("resample", "parametric"),
    ),
    ("--bootstrap-method", "The bootstrap's kind of interval. [default: percentile]", one_of("percentile", "bca")),
    SEED,
)
@flags(
    "Checks and comparisons",
    ("--goodness-of-fit", "Test the observed against the expected conceptions, in groups of cycles.", SWITCH),
    ("--bins", "For --goodness-of-fit: the last cycle of each group, as in 1,3,6,12.", NUMBERS),
    ("--moments", "Compare the fitted and the observed chances of failing each number of cycles.", SWITCH),
    (
        "--wald-test",
        "Test that a term, or several together, is 0. Repeatable.",
        {"multiple": True, "metavar": "TERM,..."},
    ),
    ("--nonlinear", "Test that a spline is a straight line. Repeatable.", {"multiple": True, "metavar": "TERM"}),
    (
        "--proportionality",
        "Test that a term's effect is the same in every cycle. Repeatable.",
        {"multiple": True, "metavar": "TERM,..."},
    ),
    E_VALUE,
    ("--lr-test", "Add a likelihood-ratio test against a nested model: '--formula 1'. Repeatable.", _OTHER),
    ("--compare", "Compare with another model by AIC and BIC, as in gamma-frailty or '--sterile'. Repeatable.", _OTHER),
    ("--moment-estimates", "Add the gamma-exponential's moment estimates.", one_of("tail", "two_moments")),
    *VALIDATION,
)
@flags(
    "Clinics and donors, as in --formula 'age + (1 | clinic)'",
    ("--group-effects", "Print each level's shrunken effect, with its counts.", SWITCH),
    ("--group-table", "Write those effects as CSV or, for a journal, as .docx, .tex, .xlsx or .html.", FILE),
    ("--group", "The grouping factor for those effects and a groups or funnel plot, if there are several.", COLUMN),
)
@flags(
    "Predictions",
    ("--predict", "Predict the chance of conceiving by each cycle.", SWITCH),
    *QUESTIONS,
    *AVERAGES,
)
@flags(
    "Output",
    JSON,
    ("--table", "Write the table of parameters as CSV.", FILE),
    ("--report", "Write a report as one HTML file.", FILE),
    ("--save", "Save the fit as JSON, for the commands predict and validate.", FILE),
    *outputs.EXPORT,
    *_PLOTTING,
    NO_CACHE,
)
def fit(file: str, **options: Any) -> Results:
    """Fit a model to the study in FILE, which may be text, Excel, Stata, SAS, SPSS, R or Parquet.

    Name the file's columns, and choose a --model. The command prints the fit's summary, and then any tests and
    predictions that you ask for. With --bootstrap, each prediction is also given with percentile intervals.

    CHANGES is another model's name, or quoted flags that replace the command's own. Within it, '--sterile no',
    '--viability no', '--heaped no' and '--no-frailty' take a part of the model away.

    The keys in JSON are status, loglik, aic, bic, n_couples, n_attempts, n_events, n_cycles, level, table, params and
    se, and n_imputations for a pooled fit. Each further analysis has the key of its flag, such as lr_test or predict,
    and the bootstrap's predictions have keys such as bootstrap_predict.

    \b
    Example:
      jaxfecund fit smoking.csv --time cycles --event pregnant --counts count \\
          --model beta-geometric --formula smoker --bootstrap 2000 --seed 1 --report fit.html
    """
    from jaxfecund.output.summaries import limits_with_ratios

    plots = _plots_from(options["plot"])
    _check(options, {kind for kind, _ in plots})
    exported = outputs.check_export(options, _LABELLED & {kind for kind, _ in plots} or options["group_table"])
    outputs.check_paths(
        [file, options["newdata"], options["validate"]], options, [*(path for _, path in plots), *exported]
    )
    # --start is both the column of Study.from_intervals and the starting values of jf.fit.
    start = parameters("--start", [text for text in options["start"] if "=" in text])
    columns = tuple(text for text in options["start"] if "=" not in text)
    model, fixed, level = model_from(options), parameters("--fixed", options["fixed"]), options["level"]
    with held_back() as cautions:
        study = study_from(file, options | {"start": columns}, _grouping_columns(model, options))
    for note in cautions:
        if not (model.info.heaps and note.code == "heaps"):
            warn(note)
    frame = None if options["newdata"] is None else _read_newdata(options, model)
    newdata = newdata_from(options, model, frame)

    result = jf.fit(
        model, study, fixed=fixed, start=start, covariance=options["covariance"], penalty=penalty_from(options)
    )
    results = _fit_results(result, level)
    table = results.fields["table"] if options["table"] is None else result.table(level)
    if options["profile"]:
        ends = limits_with_ratios(result.table(level, "profile"))
        results.fields["profile"] = dict(ends[["lower", "upper"]].items())
        results.sections.append((f"{100 * level:g}% profile-likelihood intervals", ends))
        table = table.join(ends.add_prefix("profile_"))
    fits = _test(result, study, options, results)
    answer(result, newdata, options, results)
    by_level = None
    if options["group_effects"] or options["group_table"]:
        by_level = result.group_effects(options["group"], level=level)
    scores = validation_of(result, study, options | {"start": columns}, {kind for kind, _ in plots}, results)
    # Whatever may be refused comes before the bootstrap, which takes longest.
    figures = {
        path: _draw(scores if kind == "calibration" else result, kind, options, newdata)
        for kind, path in plots
        if kind != "bootstrap"
    }
    further, refits, method = results.sections[1:], None, options["bootstrap_method"] or "percentile"
    if options["group_effects"]:  # added after `further` is taken, since a report has this table in any case
        results.add("group_effects", f"Each level's shrunken effect, with {100 * level:g}% intervals", by_level)
    if options["bootstrap"]:
        kind = options["bootstrap_kind"] or "resample"
        refits = result.bootstrap(options["bootstrap"], seed=options["seed"], kind=kind)
        table = table.join(_add_bootstrap(results, refits, method, level).add_prefix("bootstrap_"))
        shown = len(results.sections)
        answer(result, newdata, options, results, refits)
        further += results.sections[shown:]
    figures |= {path: _draw(result, kind, options, newdata, refits) for kind, path in plots if kind == "bootstrap"}

    outputs.write_table(table, options["table"])
    outputs.write_group_table(by_level, options)
    if options["save"] is not None:
        result.save(options["save"])
    if options["report"] is not None:
        further = [(title, _only_covariates(it, newdata, result.model)) for title, it in further]
        _report(result, options, refits, method, further, scores)
    outputs.export(fits, options)
    outputs.write_figures(figures)
    return results


def _check(options: dict[str, Any], plots: set[str]) -> None:
    only_with("--bootstrap", options["bootstrap"], options, "bootstrap_kind", "bootstrap_method")
    only_with("--bootstrap or --cross-validate", options["bootstrap"] or options["cross_validate"], options, "seed")
    check_validation(options, plots)
    only_with("--goodness-of-fit", options["goodness_of_fit"], options, "bins")
    _check_plots(options, plots)


def _grouping_columns(model: Any, options: dict[str, Any]) -> list[str]:
    """The columns that name groups, such as clinics, in the command's model or in any that it is compared with."""
    changes = {"--lr-test": options["lr_test"], "--compare": options["compare"]}
    others = [other_model(flag, text, options)[0] for flag, texts in changes.items() for text in texts]
    return [name for it in (model, *others) for name in it.info.group_variables]


def _read_newdata(options: dict[str, Any], model: Any) -> Any:
    """Read --newdata.

    The reading flags describe the study's file, so they are tried only if it cannot be read without them.
    """
    needed, groups = needed_columns(options, model), model.info.group_variables
    try:
        return read(options["newdata"], {}, needed, as_text=groups)
    except jf.DataError:
        return read(options["newdata"], given(options, ("sep", "decimal", "encoding")), needed, as_text=groups)


def _test(result: Any, study: Any, options: dict[str, Any], results: Results) -> list[Any]:
    """Add the tests and comparisons to the results. Return the fit and those of --compare, for export."""
    from jaxfecund.tables import table_of_tests

    if options["goodness_of_fit"]:
        results.add("goodness_of_fit", "Goodness of fit", result.goodness_of_fit(options["bins"]))
    if options["moments"]:
        moments = result.moments(options["by"], level=options["level"])
        results.add("moments", "Moments of 1 - fecundability: fitted, and from the life table", moments)
    if options["wald_test"]:
        tests = {term: result.wald_test(split(term)) for term in options["wald_test"]}
        results.add("wald_test", "Wald tests", table_of_tests(tests, "term"))
    if options["nonlinear"]:
        tests = {term: result.wald_test(term, nonlinear=True) for term in options["nonlinear"]}
        results.add("nonlinear", "Wald tests of non-linearity", table_of_tests(tests, "term"))
    if options["proportionality"]:
        tests = {term: result.proportionality(split(term)) for term in options["proportionality"]}
        results.add("proportionality", "Score tests of proportionality", table_of_tests(tests, "term"))
    if options["e_value"]:
        ratios = jf.e_value(result.table(options["level"])).dropna(subset="e_value")
        results.add("e_value", "E-values", ratios[["ratio", "ratio_lower", "ratio_upper", "e_value", "e_value_limit"]])
    others = {
        text: _fit_other(flag, text, study, options, results)
        for flag, texts in (("--lr-test", options["lr_test"]), ("--compare", options["compare"]))
        for text in texts
    }
    if options["lr_test"]:
        pairs = {text: sorted([others[text], result], key=lambda it: it._estimate.free) for text in options["lr_test"]}
        tests = {text: jf.lr_test(*pair) for text, pair in pairs.items()}
        results.add("lr_test", "Likelihood-ratio tests", table_of_tests(tests, "against"))
    fits = {"as fitted": result} | {text: others[text] for text in options["compare"]}
    if options["compare"]:
        results.add("compare", "Comparison of models", jf.compare(fits))
    if options["moment_estimates"]:
        estimates = jf.moment_estimates(study, method=options["moment_estimates"])
        results.add("moment_estimates", "Moment estimates of the gamma-exponential, with no covariates", estimates)
    return list(fits.values())


def _fit_other(flag: str, text: str, study: Any, options: dict[str, Any], results: Results) -> Any:
    """Fit a model of --lr-test or --compare, and say of each of its warnings which model it concerns."""
    model, fixed = other_model(flag, text, options)
    with held_back() as caught:
        other = jf.fit(model, study, fixed=fixed, penalty=penalty_of_other(options, model, study))
    for note in caught:
        if note not in warned():  # the main fit has already given those about the study
            sentence = "In the model of {flag} {changes!r}: {note}"
            paper = "In a model that was fitted for comparison: {note}"
            warn(caution("other_model", sentence, paper=paper, flag=flag, changes=text, note=note))
    results.check_statuses([other.status])
    return other


def _only_covariates(table: Any, newdata: Any, model: Any) -> Any:
    """Drop the columns of `newdata` that the model does not read. They may be identifiers, which no report may hold."""
    import pandas as pd

    from jaxfecund.io import is_among
    from jaxfecund.tables import Record

    if newdata is None or not isinstance(table, pd.DataFrame):
        return table
    settings, read = Record.of(table).named("setting"), model.info.variables
    unread = [name for name in newdata if not is_among(read, name)]
    printed = [f"{name}_given" if f"{name}_given" in settings else name for name in unread]
    return table.drop(columns=[name for name in printed if name in settings])


def _report(
    result: Any, options: dict[str, Any], refits: Any, method: str, further: list[tuple[str, Any]], scores: Any
) -> None:
    """Write the report of `Fit.report`, with the other tables that the flags asked for and every warning of the run."""
    import pandas as pd

    from jaxfecund.output.reports.fit import write_report

    write_report(
        result._estimate,
        result._fit_data,
        result.summary(options["level"]),
        options["report"],
        level=options["level"],
        refits=refits,
        method=method,
        bins=options["bins"],
        tables=[(title, table) for title, table in further if isinstance(table, pd.DataFrame)],
        warnings=tuple(warned()),
        validation=scores,
    )


def _fit_results(fit: Any, level: float) -> Results:
    from jaxfecund.inference.estimate import members_of

    summary = fit.summary(level)
    # A summary has sentences of its own among the fit's notes. Its warnings are printed last, with the run's.
    notes = tuple(note.for_user(own_flags()) if isinstance(note, Note) else note for note in summary.notes)
    summary = replace(summary, notes=notes, warnings=())
    # A pooled fit has no log-likelihood, AIC or BIC, which are then null.
    fields = {name: getattr(fit, name, None) for name in ("status", "loglik", "params", "se", "aic", "bic")}
    if hasattr(fit, "n_imputations"):
        fields["n_imputations"] = fit.n_imputations
    fields |= {"n_couples": fit.n_couples, "n_attempts": fit.n_attempts, "n_events": fit.n_events}
    fields |= {"n_cycles": fit.n_cycles, "level": level}
    fields |= {"table": summary.table, "notes": summary.notes}
    if summary.curve is not None:
        fields["curve"] = summary.curve
    of_study = [data.cohort.notes for _, data in members_of(fit._estimate, fit._fit_data)]
    results = Results(fields, [("", str(summary))], list(merged(of_study)))
    results.check_statuses([fit.status])
    return results


def _add_bootstrap(results: Results, refits: Any, method: str, level: float) -> Any:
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


def _plots_from(texts: Iterable[str]) -> list[tuple[str, str]]:
    """Read each plot's kind and path from "hazard=figure.png", or from "figure.png" for a cumulative plot."""
    plots = []
    for text in texts:
        kind, equals, path = text.partition("=")
        kind = kind.replace("-", "_") if kind.replace("-", "_") in _PLOTS else kind
        if equals and kind.isalpha() and kind not in _PLOTS:
            raise click.UsageError(f"--plot has no kind {kind!r}. Choose from {', '.join(_PLOTS)}.")
        kind, path = (kind, path) if equals and kind in _PLOTS else ("cumulative", text)
        plots.append((kind, outputs.images(path)[0]))
    return plots


def _check_plots(options: dict[str, Any], kinds: set[str]) -> None:
    """Refuse the flags of plots and predictions that would have no effect."""
    grouped = options["moments"] or kinds & {"cumulative", "survival", "hazard"}
    only_with("a cumulative or hazard --plot, a survival one, or --moments", grouped, options, "by")
    only_with("a profile or bootstrap --plot", kinds & {"profile", "bootstrap"}, options, "parameter")
    only_with("a forest --plot", "forest" in kinds, options, "terms")
    only_with("a dose_response --plot", "dose_response" in kinds, options, "curve")
    by_level = options["group_effects"] or options["group_table"] or kinds & {"groups", "funnel"}
    only_with("--group-effects, --group-table, or a groups or funnel --plot", by_level, options, "group")
    if "bootstrap" in kinds and not options["bootstrap"]:
        raise click.UsageError("A bootstrap plot needs --bootstrap.")
    if "standardized" in kinds and (not options["standardize"] or options["after"] or options["kind"]):
        raise click.UsageError("A standardized plot needs --standardize, and takes neither --after nor --kind.")
    # A prediction's flag that a plot uses has an effect, so it is hidden from the check of the predictions.
    drawn = {flag for kind in kinds for flag in _DRAWN.get(kind, ())}
    if options["contrast"]:  # which must still be seen to have rows to compare
        drawn.discard("newdata")
    if "newdata" in drawn:
        drawn.add("at")
    check_questions(options | dict.fromkeys(drawn))


def _draw(result: Any, kind: str, options: dict[str, Any], newdata: Any, refits: Any = None) -> Any:
    """Draw one plot, and return its figure. For a calibration plot, `result` is the validation and not the fit."""
    from jaxfecund.output.plots import new_axes, options_of

    if kind == "calibration":  # it takes no options
        return result.plot(ax=new_axes()).figure
    offered = options | {"newdata": newdata, "refits": refits, "method": options["bootstrap_method"]}
    offered["labels"] = dict(options["label"])
    names = set(options_of(kind)) & {"by", "parameter", "level", "refits", "method", "terms", "labels", "group"}
    names |= _DRAWN.get(kind, set())
    if kind == "days" and options["predict"] and not options["predict_days"]:  # --cycles was meant for --predict
        names.remove("cycles")
    chosen = {name: offered[name] for name in names}
    if kind == "standardized":
        settings = combinations("--standardize", options["standardize"], result.model)
        chosen |= {"settings": settings, "cycles": options["cycles"]}
    if kind == "dose_response" and options["curve"]:
        chosen |= _curve(options["curve"])
    return result.plot(kind, ax=new_axes(), **{name: it for name, it in chosen.items() if it is not None}).figure


def _curve(text: str) -> dict[str, Any]:
    """Read --curve, which is a term with or without a reference value. An = inside brackets belongs to the term."""
    term, equals, value = text.rpartition("=")
    if not equals or value.endswith(")"):
        return {"term": text}
    try:
        return {"term": term.strip(), "reference": number(value.strip())}
    except ValueError as error:
        raise click.UsageError(f"--curve takes a column and its reference, such as age=30, and {error}.") from None


@click.command(cls=Command, short_help="Fit a published study, or write its data to try the other commands on.")
@flags("Output", ("--output", "Write the study's data as CSV, and fit nothing.", FILE), JSON, NO_CACHE)
def demo(**options: Any) -> Results:
    """Fit and bootstrap Weinberg and Gladen's study of smoking and time to pregnancy.

    It needs no file. With --output it writes the study's data instead, which the other commands' examples use.

    \b
    Example:
      jaxfecund demo
    """
    data = jf.datasets.smoking()
    if options["output"] is not None:
        return _write_demo_data(data, options["output"])
    study = jf.Study.from_couples(data, time="cycles", event="pregnant", counts="count")
    fit = jf.fit(jf.BetaGeometric("smoker"), study)
    results = _fit_results(fit, 0.95)
    chances = fit.predict({"smoker": [0, 1]}, cycles=[1, 3, 6, 12])
    results.add("predict", "Chance of conceiving by each cycle, with 95% intervals", chances)
    _add_bootstrap(results, fit.bootstrap(2000, seed=1), "percentile", 0.95)
    results.sections = [("", _DEMO_STUDY), *results.sections, ("", _AFTER_DEMO)]
    return results


def _write_demo_data(data: Any, path: str) -> Results:
    """Write the data, but never over other data.

    The name is often copied from an example, and may be the user's own file.
    """
    from jaxfecund.output.writing import csv_bytes, resolved, write_bytes

    content, target = csv_bytes(data), resolved(path)
    with suppress(OSError):
        if (
            target.is_file()
            and (size := target.stat().st_size)
            and (size != len(content) or target.read_bytes() != content)
        ):
            raise jf.DataError(f"cannot write {path}: it already holds other data. Choose another name.")
    write_bytes(content, path, kind="CSV")
    return Results({"output": path})
