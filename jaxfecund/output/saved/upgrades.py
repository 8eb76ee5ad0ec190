"""Bringing an earlier format up to today's. No other module knows what the earlier formats were.

An upgrade is a pure function from one version's fit to the next version's. It states what the file meant when it was
written, in the later version's terms, and never changes an estimate. A key that was simply added needs no upgrade if
its default in `records` is right for the files that lack it.
"""

from __future__ import annotations

import re
from copy import deepcopy
from typing import Any

from jaxfecund.errors import ModelError
from jaxfecund.formulas import parse, variables

Document = dict[str, Any]
_QUOTED = r"""`[^`]+`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""  # a name or a text, as version 1 read them


def _to_version_2(fit: Document) -> Document:
    """Version 1 did not record its columns or which was the cycle, and its %in% had the low precedence of `in`."""
    fit = deepcopy(fit)
    model = fit["model"]
    model |= {"columns": {}, "cycle_variables": None}
    for argument, entry in model["formulas"].items():
        written = entry["formula"]
        meant = re.sub(rf"({_QUOTED})|\s*%in%\s*", lambda match: match[1] or " in ", written)
        if _reads_differently(written, meant):
            model["arguments"][argument] = entry["formula"] = meant
            fit["warnings"].append(
                f"{written!r} was read as {meant!r}, with the product inside the test, and the fit keeps that "
                "meaning. %in% now binds as in R. For R's meaning, fit the model again."
            )
    return fit


def _reads_differently(written: str, meant: str) -> bool:
    try:
        return parse(written).factors != parse(meant).factors
    except ModelError:  # as when %in% nests one term in another, which has always meant the same
        return False


def _to_version_3(fit: Document) -> Document:
    """In version 2, a couple's cycles before entry repeated the intercourse of its first cycle."""
    return fit | {"model": fit["model"] | {"before_entry": "first_cycle"}}


def _to_version_4(fit: Document) -> Document:
    """Version 3 could omit the intercourse before entry, and which variables stood for the cycle.

    A fit that does not name such variables was made when every variable was a covariate, which new data had to give.
    """
    fit = deepcopy(fit)
    model = fit["model"]
    model.setdefault("before_entry", "first_cycle")
    if model["name"] == "GammaExponential":  # inside a wrapper its times were whole cycles, as they still are
        model["arguments"]["exact"] = True
    # Only this sentence, which every earlier release wrote alike, recorded that the likelihood held a density.
    model["exact_times"] = any("are taken as exact" in note for note in fit["notes"])
    fit["notes"], fit["warnings"] = _as_records(fit["notes"], "information"), _as_records(fit["warnings"], "caution")
    if fit["warnings"] and any(parameter["state"] != "converged" for parameter in fit["parameters"]):
        fit["warnings"][0]["code"] = "status"  # which always came first
    if model.get("cycle_variables") is None:
        model["cycle_variables"] = []
        if any("cycle" in variables(entry["formula"]) for entry in model["formulas"].values()):
            text = (
                "'cycle' was a covariate, so without its study the fit holds it at the value that new data give. If it "
                "was the number of the cycle, load the fit with study=, and it moves on by itself."
            )
            fit["warnings"].append({"code": "held cycle", "level": "caution", "text": text})
    return fit


def _as_records(sentences: list[str], level: str) -> list[Document]:
    """Convert the notes of versions 1 to 3, which were plain text, to records."""
    return [{"code": "text", "level": level, "text": text} for text in sentences]


_UPGRADES = (_to_version_2, _to_version_3, _to_version_4)
VERSION = len(_UPGRADES) + 1


def upgraded(document: Document) -> Document:
    """A fit or a pooled fit of any version up to today's, in today's format."""

    def upgrade(fit: Document) -> Document:
        for step in _UPGRADES[document["version"] - 1 :]:
            fit = step(fit)
        return fit

    if "imputations" in document:
        warnings = _as_records(document["warnings"], "caution") if document["version"] < 4 else document["warnings"]
        return document | {"imputations": [upgrade(fit) for fit in document["imputations"]], "warnings": warnings}
    return upgrade(document)


def may_have_misread_its_study(document: Document) -> bool:
    """Whether the fit's own study may no longer reproduce it, for a reason that no upgrade can repair.

    Version 1 evaluated a formula's expressions of some columns in ways that have since been corrected.
    """
    if document["version"] > 1:
        return False
    factors = [factor for entry in document["model"]["formulas"].values() for factor in parse(entry["formula"]).factors]
    return any(not factor.source.is_column for factor in factors)
