"""What a model's columns mean, in the saved format."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from jaxfecund.data.codebook import Meaning
from jaxfecund.data.formulas.options import is_level, is_number
from jaxfecund.output.saved.fields import field, items, require, word

_MAX_CODES = 1_000_000


def columns_to(meanings: Mapping[str, Meaning]) -> dict[str, Any]:
    return {
        name: {
            "type": meaning.kind,
            "levels": list(meaning.levels),
            "ordered": meaning.ordered,
            "labels": [{"code": code, "label": label} for code, label in meaning.labels.items()],
        }
        for name, meaning in meanings.items()
    }


def columns_from(saved: dict[str, Any], variables: Sequence[str]) -> dict[str, Meaning]:
    require(saved.keys() <= set(variables), "a column is not the model's")
    return {name: _meaning(entry) for name, entry in saved.items()}


def _meaning(entry: Any) -> Meaning:
    kind, levels = word(entry, "type", ("number", "category")), items(entry, "levels", _MAX_CODES)
    require(all(map(is_level, levels)) and len(set(levels)) == len(levels), "a column's levels are not distinct values")
    two_codes = len(levels) == 2 and all(map(is_number, levels))
    require(levels if kind == "category" else two_codes or not levels, "a column's levels do not suit its type")
    pairs = [(field(pair, "code"), field(pair, "label", str)) for pair in items(entry, "labels", _MAX_CODES, dict)]
    require(all(is_level(code) for code, _ in pairs), "a label's code is not a value")
    return Meaning(kind, tuple(levels), field(entry, "ordered", bool), dict(pairs))
