"""How studies and formulas are now read differently from when format 1 was written, by release 0.1.0."""

from __future__ import annotations

from collections.abc import Iterator
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from jaxfecund.data.cautions import warn
from jaxfecund.data.cells import FLOAT_LIMIT, Column
from jaxfecund.data.formulas.expressions import with_loose_in
from jaxfecund.data.formulas.syntax import parse
from jaxfecund.data.study import Study
from jaxfecund.errors import DataError, ModelError
from jaxfecund.inference.estimate import Estimate

_TIMES = ("time", "entry", "time_lower")
_IDENTIFIERS = ("couple", "arm", "cluster", "survey_strata")


class Correction(NamedTuple):
    text: str
    moves_outcomes: bool = False  # whether it can change the fingerprint


def as_first_read(model: dict[str, Any]) -> dict[str, Any]:
    """A saved model whose formulas say what they meant then, when %in% bound as loosely as `in`."""
    model = deepcopy(model)
    formulas, arguments = model.get("formulas"), model.get("arguments")
    if not isinstance(formulas, dict) or not isinstance(arguments, dict):
        return model
    for argument, entry in formulas.items():
        text = arguments.get(argument)
        if isinstance(text, str) and "%in%" in text and isinstance(entry, dict) and entry.get("formula") == text:
            loose = with_loose_in(text)
            if _factors(loose) not in (None, _factors(text)):
                warn(
                    f"When this model was fitted, {text!r} was read as {loose!r}, with the product inside the test, "
                    "and the fit keeps that meaning. %in% now binds as in R. For R's meaning, fit the model again."
                )
                arguments[argument] = entry["formula"] = loose
    return model


def _factors(formula: str) -> Any:
    try:
        return parse(formula).factors
    except ModelError:
        return None


def corrections(saved: Estimate, study: Study) -> list[Correction]:
    """The corrections that touch this model in this study."""
    base = study._base
    found = []
    sizes = base.counts[::2] + base.counts[1::2] if base.layout == "table" else base.counts  # a table's row is a pair
    if not sizes.all() or (base.weights is not None and not base.weights.all()):
        found.append(Correction("rows with a count or weight of 0 no longer make a level, cycle or knot"))
    for role, name in [*base.roles.items(), *(("variable", name) for name in saved.model._variables())]:
        try:
            column = study._selector.sheet.rows.column(name)
        except DataError:
            continue
        found += _of_column(column, role, saved)
    if saved.structure.clocks and (base.entry.any() or base.layout in ("couples", "intervals")):
        found.append(Correction(f"{saved.clocks[0]!r} is now the number of each cycle, also of those before entry"))
    zones = {str(dtype.tz) for dtype in study._selector.sheet.frame.dtypes if getattr(dtype, "tz", None)}
    if base.layout == "diary" and len(zones) > 1:
        found.append(Correction("dates in different time zones are now put on one clock", True))
    return list(dict.fromkeys(found))


def _of_column(column: Column, role: str, saved: Estimate) -> Iterator[Correction]:
    data, name = column.data, column.name
    if column.kind == "number" and data.dtype.kind == "f":
        computed = any("(" in terms.formula and name in terms.variables for terms in saved.structure.terms.values())
        if data.dtype.itemsize < 8 and (role in _TIMES or (role == "variable" and computed)):
            yield Correction(f"float32 values of {name!r} are now taken as the decimals they show", role in _TIMES)
        if role in _TIMES and (np.isclose(data, np.rint(data), rtol=1e-6, atol=0) & (data != np.rint(data))).any():
            yield Correction(f"round-off in {name!r} is now removed", True)
    if column.integers and column.missing is not None and data.dtype == np.int32:
        yield Correction(f"R's integer NA in {name!r} is now a missing value", True)
    if role in _IDENTIFIERS and column.integers and (np.abs(data.astype(float)) >= FLOAT_LIMIT).any():
        yield Correction(f"the long identifiers in {name!r} now keep all their digits", True)
    if role == "variable" and column.kind == "category":
        then = list(saved.structure.meaning(name).levels)
        now = [level for level in column.levels if level in then]
        if now != then and len(now) == len(then):
            yield Correction(f"the levels of {name!r} now have the order that their column states")
