"""Effects of covariates: contrasts between rows, averages over the study's couples, and the user's own functions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxfecund.data.cohort import Cohort
from jaxfecund.data.columns import find
from jaxfecund.data.records import normal_quantile
from jaxfecund.data.survey import Units
from jaxfecund.engine.compiling import float64
from jaxfecund.errors import DataError, ModelError, suggestion
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.newdata import frame_of, values_of
from jaxfecund.inference.predictions import SCALE_OF, Question
from jaxfecund.inference.quantities import SCALES, Quantities, Working, labelled, working

_IMAGINED = 100_000  # couples in hand at once


def _named(frame: pd.DataFrame, estimate: Estimate) -> dict[str, Any]:
    """The model's variables among the frame's columns, by the names that the frame gives them."""
    found = {}
    for column in frame.columns:
        try:
            found[
                find(estimate.model._variables(), str(column).split("[")[0] if estimate.structure.days else column)
            ] = column
        except DataError:
            continue
    return found


def contrast(estimate: Estimate, newdata: Any, reference: Any) -> Quantities:
    """A variable given in only one of the two is the same in both, and one given in neither must cancel."""
    frame, base = frame_of(newdata), frame_of(reference)
    ours, theirs = _named(frame, estimate), _named(base, estimate)
    if len(base) != 1:
        raise DataError(f"reference must be one row, as in {{'age': 30}}, but it has {len(base)}.")
    if not ours.keys() & theirs.keys() or (len(base.columns) > len(theirs) and isinstance(reference, Mapping)):
        stray = next((column for column in base.columns if column not in theirs.values()), "")
        raise DataError(
            "newdata and reference must both give the covariates to compare, and they must be the model's. "
            + suggestion(stray, estimate.model._variables())
        )
    base = base.loc[base.index.repeat(len(frame))].reset_index(drop=True)
    rows, references = values_of(frame, ours, estimate), values_of(base, theirs, estimate)
    rows, references = references | rows, rows | references
    terms = estimate.structure.terms.get("formula")
    measures = {u.measure for u in estimate.unknowns if terms and u.name.startswith(terms.names or "\0")} - {None}
    if terms and measures and rows.keys() <= set(terms.variables) - _elsewhere(estimate):
        gradient = np.zeros((len(frame), len(estimate.names)))
        first, second = (terms.columns_in(values, len(frame)) for values in (rows, references))
        if any(column.ndim == 2 for column in first.values()) or not first.keys() <= set(estimate.names):
            raise ModelError(
                "This diary variable acts day by day, so it has no one ratio. Use table() or predict_days()."
            )
        for name in first:
            gradient[:, estimate.names.index(name)] = first[name].astype(float) - second[name]
        value, measure = gradient @ estimate.values, str(measures.pop())
        with np.errstate(invalid="ignore"):
            runs = np.isinf(estimate.shown) & (np.abs(gradient @ estimate.loose) > 1e-3).any(1, keepdims=True)
            value = value + np.where(runs & (gradient != 0), gradient * estimate.shown, 0).sum(1)
    else:
        value, gradient = _first_cycle_ratio(estimate, rows, references, len(frame))
        measure = "ratio of mean fecundability in the first cycle"
    labels = labelled(frame, {"measure": np.full(len(frame), measure, object)})
    return Quantities(labels, {"estimate": working(estimate, "log", value, gradient)})


def _elsewhere(estimate: Estimate) -> set[str]:
    """Variables that also act outside the main formula on the first cycle's chance."""
    terms = estimate.structure.terms
    return {name for key in ("viability",) if key in terms for name in terms[key].variables}


def _first_cycle_ratio(
    estimate: Estimate, rows: dict[str, Any], references: dict[str, Any], count: int
) -> tuple[np.ndarray, np.ndarray]:
    absent = [name for name in estimate.model._variables() if name not in rows]
    if absent:
        raise DataError(
            f"In this model the ratio depends on the other covariates. Give values for {', '.join(absent)} too."
        )
    question, logs = Question("hazard", np.ones(1), 0), []
    for values in (rows, references):
        couples = Cohort.unobserved(values, count, estimate.structure.days)
        chance, gradient = _natural(question, estimate, question.imagined(couples))
        with np.errstate(divide="ignore", invalid="ignore"):
            logs.append((np.log(chance), gradient / chance[:, None]))
    return logs[0][0] - logs[1][0], logs[0][1] - logs[1][1]


def _natural(question: Question, estimate: Estimate, imagined: Cohort) -> tuple[np.ndarray, np.ndarray]:
    """Predictions as probabilities, with their gradients."""
    (x,), (gradient,) = question.answer(estimate, imagined, estimate.values[None])
    with np.errstate(over="ignore", invalid="ignore"):
        chance = SCALES[SCALE_OF[question.kind]](x)
        slope = chance * (1 - chance) if question.kind == "sterile" else np.exp(x - np.exp(x))
        gradient = gradient * slope[:, None] * (-1 if question.kind == "survival" else 1)
    return chance, np.where(np.isinf(x)[:, None], 0, gradient)


def standardize(estimate: Estimate, cohort: Cohort, settings: Any, cycles: Any, kind: str, after: Any) -> Quantities:
    """The variance has two parts: that of the parameters, and that of the sample of couples averaged over."""
    question, frame = Question.of(estimate, cycles, kind, after), frame_of(settings)
    named = _named(frame, estimate)
    for column in frame.columns:
        if not estimate.structure.days or "[" not in str(column):
            find(estimate.model._variables(), column)
    if cohort.layout == "table":
        raise ModelError("A table has no couples to average over. Use predict(), or data by couple.")
    first, given = cohort.offsets[:-1], values_of(frame, named, estimate)
    factors = np.ones(len(cohort)) if cohort.weights is None else cohort.weights[first]
    factors = factors / (factors @ cohort.counts)
    chances = np.empty((len(cohort), len(frame), len(question.cycles)))
    gradient = np.zeros((*chances.shape[1:], len(estimate.names)))
    for k in range(len(frame)):
        values = {
            name: given[name][np.full(len(cohort), k)] if name in given else column[first]
            for name, column in cohort.values.items()
        }
        couples, step = Cohort.unobserved(values, len(cohort), cohort.days), max(_IMAGINED // len(question.cycles), 1)
        for base in np.split(np.arange(len(cohort)), range(step, len(cohort), step)):
            chance, slopes = _natural(question, estimate, question.imagined(couples, base))
            chances[base, k] = chance.reshape(len(base), -1)
            gradient[k] += np.tensordot(
                (factors * cohort.counts)[base], slopes.reshape(len(base), -1, slopes.shape[1]), 1
            )
    mean = np.tensordot(factors * cohort.counts, chances, 1)
    deviations = Units(cohort).deviations(((chances - mean) * factors[:, None, None]).reshape(len(cohort), -1))
    # Both sources of variation, side by side on a last axis, go through the same derivatives.
    both = np.concatenate([gradient, deviations.T.reshape(*mean.shape, -1)], 2)

    def result(scale: str, value: np.ndarray, slopes: np.ndarray) -> Working:
        slopes = slopes.reshape(mean.size, -1)
        size = len(estimate.names)
        return working(estimate, scale, value.ravel(), slopes[:, :size], (slopes[:, size:] ** 2).sum(1))

    with np.errstate(divide="ignore", invalid="ignore"):
        if kind == "sterile":
            value, slope = np.log(mean / (1 - mean)), 1 / (mean * (1 - mean))
        else:
            failing = mean if kind == "survival" else 1 - mean
            value, slope = np.log(-np.log(np.clip(failing, 0, 1))), 1 / (failing * np.log(failing))
        relative = both / mean[..., None]
        results = {
            "estimate": result(SCALE_OF[kind], value, both * slope[..., None]),
            "difference": result("identity", mean - mean[0], both - both[0]),
            "ratio": result("log", np.log(mean / mean[0]), relative - relative[0]),
        }
    return Quantities(question.labels(frame), results)


@dataclass(frozen=True)
class Delta:
    """A function of the parameters, its standard error by the delta method, and its Wald interval."""

    estimate: float
    se: float
    lower: float
    upper: float


class _Parameters(dict):
    def __missing__(self, name: str) -> Any:
        raise ModelError(f"The model has no parameter {name!r}. {suggestion(name, self)}")


def delta(estimate: Estimate, function: Callable[..., Any], level: float) -> Delta | pd.DataFrame:
    z = normal_quantile(level)
    shape: dict[str, Any] = {}

    def flat(values: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = function(_Parameters(zip(estimate.names, values, strict=True)))
        shape["index"] = list(result) if isinstance(result, Mapping) else None
        result = jnp.asarray(list(result.values()) if isinstance(result, Mapping) else result, float)
        shape["scalar"] = result.ndim == 0
        return result.ravel(), result.ravel()

    try:
        with float64():
            gradient, value = (np.asarray(part) for part in jax.jacfwd(flat, has_aux=True)(estimate.values))
    except (jax.errors.JAXTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ModelError(
            "delta() differentiates the function, so it must be written with jax.numpy, as in jnp.exp(p['age']), "
            "and not with numpy, math or if."
        ) from error
    result = working(estimate, "identity", value, gradient)
    columns = result.columns("estimate", z)
    frame = pd.DataFrame(
        {"estimate": columns.pop("estimate"), "se": np.sqrt(result.variance), **columns}, shape["index"]
    )
    return Delta(*map(float, frame.iloc[0])) if shape["scalar"] else frame
