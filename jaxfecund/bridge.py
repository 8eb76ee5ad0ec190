"""Python's side of the R package in r/: its calls, and the values that go each way.

reticulate's own conversions lose NA in logical, integer and text vectors, and a table's notes. So a vector crosses as
an array of doubles, beside its type, its text and its attributes, and is put together on the other side.
"""

from __future__ import annotations

import dataclasses
import inspect
import os
import pickle
from collections.abc import Callable, Iterable, Mapping
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxfecund as jf
from jaxfecund.errors import DataError, ModelError, choice, in_series, suggestion
from jaxfecund.inference.imputations import complete_df
from jaxfecund.io.r import RVector, frame_of_vectors
from jaxfecund.models.registry import BUILT_IN
from jaxfecund.notes import Note, cautions_among, held_back, information_among
from jaxfecund.spelling import R, keyword, with_flags
from jaxfecund.study.cohort import constructor_for
from jaxfecund.study.selection import Selector
from jaxfecund.tables import Record

_LARGEST_INTEGER = 2**31 - 1  # in R
_LARGEST_EXACT = 2**53  # up to which a double holds every whole number
_ERRORS = {DataError: "fecund_data_error", ModelError: "fecund_model_error"}


class Outcome(NamedTuple):
    """What R receives from `call`: a result or an error, and the warnings."""

    result: Any
    cautions: list[dict[str, str]]
    error: dict[str, str] | None


def call(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Outcome:
    """Call a function, and return its warnings and any error in R's spelling, so that R can signal them."""
    result = refusal = None
    with held_back() as cautions, with_flags(R):
        try:
            result = function(*arguments, **keywords)
        except (DataError, ModelError) as error:
            kind = next(name for known, name in _ERRORS.items() if isinstance(error, known))
            refusal = {"kind": kind, "text": str(error)}
    return Outcome(result, [{"code": it.code, "text": it.for_user(R)} for it in cautions_among(cautions)], refusal)


def find(name: str) -> Callable[..., Any]:
    """The function with a name such as "pearl.index". A method such as "fit.contrast" takes its object as `fit`."""
    owner, _, method = name.partition(".")

    def function(**keywords: Any) -> Any:
        if owner in ("fit", "study") and method:
            subject = keywords.pop(owner, None)
            if isinstance(subject, pd.DataFrame) or not hasattr(subject, method):
                raise ModelError(
                    f"{keyword(owner)} must be a {owner} that can answer this, not {_noun(subject)}. Of a bootstrap "
                    "from an earlier session only the table is left, so compute it again."
                )
            target = getattr(subject, method)
        else:
            target = attrgetter(name)(jf)
        if isinstance(keywords.get("study"), pd.DataFrame):
            raise DataError("A study is needed, not a data frame. Make one with fecund_study().")
        if isinstance(keywords.get("model"), str):  # named as it is for fecund()
            keywords["model"] = model(keywords["model"], {})
        if isinstance(keywords.get("path"), str):
            keywords["path"] = os.path.expanduser(keywords["path"])
        _check_arguments(target, keywords, "This function")
        return target(**keywords)

    return function


def _noun(value: Any) -> str:
    return "a data frame" if isinstance(value, pd.DataFrame) else f"a {type(value).__name__}"


def _check_arguments(function: Callable[..., Any], given: Iterable[str], subject: str) -> None:
    accepted = inspect.signature(function).parameters
    for name in given:
        if name not in accepted:
            raise ModelError(f"{subject} has no argument {keyword(name)}. {suggestion(name, accepted)}")
    absent = [str(keyword(name)) for name, it in accepted.items() if it.default is it.empty and name not in given]
    if absent:
        raise ModelError(f"{subject} also needs {in_series(absent)}.")


def study(data: Any, /, *unnamed: Any, **arguments: Any) -> Any:
    """Make a study. Its layout follows from which columns are named."""
    layout = constructor_for(arguments)
    if layout is None or unnamed:
        raise DataError(
            'Say what a row is by naming its columns: time = "cycles" and event = "pregnant" for a couple, or '
            "couple, cycle and event for a couple's cycle. ?fecund_study has the other layouts."
        )
    constructor, noun = layout
    _check_arguments(getattr(jf.Study, constructor), ["df", *arguments], f"A study of {noun}")
    return getattr(jf.Study, constructor)(data, **arguments)


def plot(table: Any, labels: Any) -> Any:
    """Draw a table, or a fit or validation that R shows as a table, and return the axes."""
    draws_itself = hasattr(table, "plot") and not isinstance(table, pd.DataFrame)
    return table.plot() if draws_itself else jf.plot(table, labels=labels)


def _model_class(name: Any) -> Any:
    classes = {module: kind for kind, module in BUILT_IN.items()}
    choice("model", name, tuple(classes))
    return getattr(jf, classes[name])


def model_arguments(name: Any) -> list[str]:
    return list(inspect.signature(_model_class(name)).parameters)


def model(name: Any, arguments: dict[str, Any]) -> Any:
    """Make the model of this name.

    `heaped` and `exits` ask for a wrapper, and are True, a formula, or its arguments.
    """
    wrappers = {jf.Heaped: arguments.pop("heaped", False), jf.Exits: arguments.pop("exits", False)}
    if arguments.get("formula") == "1":  # which is the default of every model that has a formula
        del arguments["formula"]
    _check_arguments(_model_class(name), arguments, f"The model {name}")
    result = _model_class(name)(**arguments)
    for wrapper, given in wrappers.items():
        if given is not False:
            own = {} if given is True else given
            if not isinstance(own, dict):
                own = {"formula": own}
            _check_arguments(wrapper, ["model", *own], wrapper.__name__.lower())
            result = wrapper(result, **own)
    return result


def terms_of(fit: Any) -> list[str]:
    return list(dict.fromkeys(it.term for it in fit._estimate.parameters if it.column))


def covariates_of(fit: Any) -> list[str]:
    return list(fit._estimate.covariates)


def analysed_rows(fit: Any, study: Any) -> list[Any] | None:
    """The label of each analysed couple's first row, once for each couple that the row counts.

    It is None for a diary or a table of counts, in which no row holds a couple's covariates.
    """
    rows = []
    for one in study._each:
        selector, base = one._selector, one._base
        if not isinstance(selector, Selector) or selector.sheet is not selector.sheet.rows:
            return None
        with held_back():  # the fit has given these cautions
            couples = fit._estimate.model.select(one).couples
        first = selector.records(own=False)[base.offsets[:-1]]
        labels = pd.Series(selector.sheet.labels[first], base.couples.position)
        labels = labels[~labels.index.duplicated()]  # A couple's later attempts share its position.
        counts = pd.Series(couples.counts, couples.position)
        counts = counts[~counts.index.duplicated()]
        rows += np.repeat(labels.loc[counts.index].to_numpy(), counts.to_numpy(int)).tolist()
    return rows


def residual_df(fit: Any) -> float:
    """The complete-data degrees of freedom, which mice needs to pool fits."""
    return float(min(complete_df(fit._estimate, fit._cohort), fit._estimate.df))


def at_values(fit: Any, values: list[float]) -> Any:
    """A copy of the fit, without its data, in which the parameters that have standard errors take these values."""
    estimate = fit._estimate
    point = np.where(estimate.measured, np.array(values, float), estimate.values)
    return jf.Fit(dataclasses.replace(estimate, values=point, pooling=None))


def save_figure(axes: Any, path: str) -> None:
    from matplotlib import pyplot

    try:
        axes.figure.savefig(path, dpi=200)
    finally:
        pyplot.close(axes.figure)


@dataclasses.dataclass(frozen=True)
class _Memory:
    """The parts of a data frame that R cannot hold. R keeps them in the attribute "record", and passes them back."""

    attrs: dict[Any, Any]
    index: list[Any]  # the names of the index's levels, which are columns in R
    names: dict[str, Any]  # the columns' own names, by their text
    originals: dict[Any, dict[str, Any]]  # by column, the value that each text stands for, such as a label's code


def value_from_r(vector: Mapping[str, Any], names: list[str], is_scalar: bool) -> Any:
    """Convert an R vector to a dict if it has names, and otherwise to a scalar or a list.

    Whole numbers become `int`.
    """
    if vector["type"] in ("double", "integer") and set(vector["attributes"]) <= {"names"}:
        numbers = RVector(vector).values().tolist()
        cells = [int(it) if it.is_integer() and abs(it) <= _LARGEST_EXACT else it for it in numbers]
    else:
        column = frame_of_vectors([("value", RVector(vector))])["value"]
        cells = [None if pd.isna(cell) else cell for cell in column.tolist()]
    if names:
        return dict(zip(names, cells, strict=True))
    return cells[0] if is_scalar else cells


def frame_from_r(names: list[str], vectors: list[Any], rows: Any, record: bytes | None) -> pd.DataFrame:
    """Convert an R data frame. Its index is R's row names, which count from 1, so that messages name rows as R does."""
    frame = frame_of_vectors([(name, RVector(vector)) for name, vector in zip(names, vectors, strict=True)])
    frame.index = frame.index + 1 if rows is None else pd.Index(frame_of_vectors([("row", RVector(rows))])["row"].array)
    if record is None:
        return frame
    memory: _Memory = pickle.loads(record)
    frame = frame.rename(columns=memory.names)
    for name, originals in memory.originals.items():
        if name in frame and set(frame[name].dropna().unique()) <= originals.keys():
            if isinstance(frame[name].dtype, pd.CategoricalDtype):
                frame[name] = frame[name].cat.rename_categories(originals)
            else:
                frame[name] = pd.Series([originals.get(cell) for cell in frame[name]], frame.index, object)
    if memory.index and set(memory.index) <= set(frame.columns):
        frame = frame.set_index(memory.index)
    frame.attrs = memory.attrs | {key: memory.attrs.get(key, {}) | it for key, it in frame.attrs.items()}
    return frame


def for_r(value: Any) -> dict[str, Any]:
    """Describe the R value that stands for this one, for `rebuild` in r/R/python.R."""
    if value is None:
        return {"kind": "NULL"}
    if isinstance(value, pd.DataFrame):
        return _table(value)
    if isinstance(value, pd.Series):
        return _with(_vector(value)[0], names=[str(name) for name in value.index])
    if isinstance(value, Mapping):
        return _with(_list(map(for_r, value.values())), names=[str(name) for name in value])
    if isinstance(value, np.ndarray) and value.ndim > 1:
        return _with(for_r(value.ravel("F")), dim=list(value.shape))
    if isinstance(value, list | tuple | np.ndarray | pd.Index) and not hasattr(value, "_fields"):
        if isinstance(value, np.ndarray) or all(map(pd.api.types.is_scalar, value)):
            return _vector(pd.Series(np.atleast_1d(value) if isinstance(value, np.ndarray) else value))[0]
        return _list(map(for_r, value))
    if isinstance(value, Note):
        return for_r(value.for_user(R))
    if isinstance(value, str):
        return _vector(pd.Series([str(value)]))[0]
    if fields := _fields(value):
        return _record(value, fields)
    if pd.api.types.is_scalar(value):
        return for_r([value])
    if callable(getattr(type(value), "table", None)):  # a fit or a bootstrap, which can be asked further questions
        with held_back():  # the table keeps them
            table = value.table()
        draws = {"draws": value.params} if isinstance(value.params, pd.DataFrame) else {}
        return _with(_table(table), python=_Described(kind="python", object=value), **draws)
    return {"kind": "python", "object": value}


class _Described(dict[str, Any]):
    """A description that `for_r` must not convert again."""


def _with(vector: Mapping[str, Any], **attributes: Any) -> dict[str, Any]:
    """The description of an R value, with these attributes added."""
    added = {name: dict(it) if isinstance(it, _Described) else for_r(it) for name, it in attributes.items()}
    return {**vector, "attributes": {**vector.get("attributes", {}), **added}}


def _list(items: Iterable[dict[str, Any]]) -> dict[str, Any]:
    return {"kind": "list", "items": list(items)}


def _fields(value: Any) -> dict[str, Any]:
    """The public fields of a record, such as a test or a sample size. Empty for anything else, including a model."""
    if type(value).__module__.startswith("jaxfecund.models"):
        return {}
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    elif isinstance(value, int):  # A sample size is an int with attributes.
        names = list(getattr(value, "__dict__", ()))
    else:
        names = list(getattr(value, "_fields", ()))
    return {name: getattr(value, name) for name in names if not name.startswith("_")}


def _record(value: Any, fields: dict[str, Any]) -> dict[str, Any]:
    """Convert a record to a data frame of one row.

    Fields that are not scalars, such as tables, become its attributes.
    """
    notes = [*fields.pop("notes", ()), *fields.pop("cautions", ())]
    fields = {name: it for name, it in fields.items() if it is not None}
    row = pd.DataFrame({name: [fields.pop(name)] for name in list(fields) if pd.api.types.is_scalar(fields[name])})
    row.attrs = {"notes": information_among(notes), "cautions": cautions_among(notes)}
    return _with(_table(row), python=_Described(kind="python", object=value), **fields)


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    """Convert a data frame. A named index becomes the first columns, and an unnamed index of text the row names."""
    attrs, codes = frame.attrs, {**frame.attrs.get("value_labels", {}), **Record.of(frame).codes}
    index = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(index) if index else frame
    has_names = frame.index.inferred_type == "string" and frame.index.is_unique
    columns, originals = [], {}
    for name, cells in frame.items():
        column, originals[name] = _vector(cells, codes.get(name, {}))
        title = attrs.get("column_labels", {}).get(name)
        columns.append(_with(column, label=title) if title else column)
    # A file's labelled categories are factors of their labels in R. R's formulas must get those back, not the codes.
    factors = attrs.get("value_labels", {}).keys() & set(frame.select_dtypes("category"))
    for key in attrs.keys() & {"value_labels", "value_counts"}:
        attrs = attrs | {key: {name: it for name, it in attrs[key].items() if name not in factors}}
    originals = {name: values for name, values in originals.items() if values and name not in factors}
    memory = _Memory(attrs, index, {str(name): name for name in frame.columns}, originals)
    sentences = {
        key: [note.for_user(R) if isinstance(note, Note) else note for note in attrs[key]] or None
        for key in ("notes", "cautions")
        if key in attrs
    }
    # These are the attributes that R's users read themselves.
    figures = {key: attrs[key] for key in ("seed", "mean", "cut_points") if key in attrs}
    automatic = _Described(kind="integer", cells=np.array([np.nan, -len(frame)]))  # R's short form of 1, 2, ...
    return _with(
        _list(columns),
        names=list(memory.names),
        record=_Described(kind="python", object=bytearray(pickle.dumps(memory))),
        **{"class": ["fecund_table", "data.frame"], "row.names": list(frame.index) if has_names else automatic},
        **sentences,
        **figures,
    )


def _vector(cells: pd.Series, labels: Mapping[Any, str] | None = None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Convert a column. If its values had to become text, also return the value that each text stands for."""
    labels = labels or {}
    if isinstance(cells.dtype, pd.CategoricalDtype):
        values = cells.cat.categories.tolist()
        levels = [str(labels.get(value, value)) for value in values]
        if len(set(levels)) < len(levels):
            levels = [str(value) for value in values]
        factor = {"kind": "integer", "cells": np.where(cells.isna(), np.nan, cells.cat.codes.to_numpy(float) + 1)}
        classes = ["ordered", "factor"] if cells.cat.ordered else ["factor"]
        return _with(factor, levels=levels, **{"class": classes}), dict(zip(levels, values, strict=True))
    kind = pd.api.types.infer_dtype(cells)
    if cells.dtype.kind in "mM":
        return _times(cells), {}
    if kind in ("boolean", "integer", "floating", "mixed-integer-float"):
        numbers = cells.to_numpy(float, na_value=np.nan, copy=True)
        largest = np.nanmax(np.abs(numbers), initial=0)
        if kind != "integer" or largest < _LARGEST_EXACT:  # Longer whole numbers stay exact as text.
            in_r = {"boolean": "logical", "integer": "integer" if largest <= _LARGEST_INTEGER else "double"}
            vector = {"kind": in_r.get(kind, "double"), "cells": numbers}
            return _with(vector, labels=pd.Series(list(labels), list(labels.values()))) if labels else vector, {}
    places, values = pd.factorize(cells)
    text = [value.for_user(R) if isinstance(value, Note) else str(value) for value in values]
    vector = {"kind": "character", "text": text, "cells": np.where(places < 0, np.nan, places + 1.0)}
    return vector, {} if kind == "string" else dict(zip(text, values, strict=True))


def _times(cells: pd.Series) -> dict[str, Any]:
    """Convert durations to R's difftime, and dates to Date or, if any has a time of day, to POSIXct."""
    spans = cells if cells.dtype.kind == "m" else cells - pd.Timestamp(0, tz=cells.dt.tz and "UTC")
    seconds = spans.dt.total_seconds().to_numpy(float, copy=True)
    days = {"kind": "double", "cells": seconds / 86_400}
    if cells.dtype.kind == "m":
        return _with(days, units="days", **{"class": "difftime"})
    if cells.dt.tz is None and not np.nansum(days["cells"] % 1):
        return _with(days, **{"class": "Date"})
    zone = str(cells.dt.tz or "UTC")
    return _with({"kind": "double", "cells": seconds}, tzone=zone, **{"class": ["POSIXct", "POSIXt"]})
