"""Cautions about columns that can be used as they are, but were probably meant otherwise."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfecund.codebook import denies, listed
from jaxfecund.notes import Note, Private, caution, warn
from jaxfecund.spelling import keyword
from jaxfecund.study.cells import Column

_CENSORED = re.compile(r"(^|[\W_])(cnsr|cens|cens(or|ur)\w*|rightcensored)\d*($|[\W_])", re.IGNORECASE)
_NEGATED = re.compile(r"(^|[\W_])(not?|non|un)[\W_]*c", re.IGNORECASE)
_CONCEIVED = re.compile(r"\s*(pregnan|conce[ip]|event)", re.IGNORECASE)
# What mice, SAS, SPSS and Stata call the number of an imputation.
_IMPUTATION = re.compile(r"\.imp|_imputation_|imputation_|_mi_m|_mj", re.IGNORECASE)
_PERHAPS_IMPUTATION = re.compile(r"_?imp(utation)?([ _.]?(id|no|num|number))?", re.IGNORECASE)
_MISSING_AS_TEXT = ("NA", "nan", "NaN", "<NA>")
_ACCENTS = re.compile("[\u0300-\u036f\u200b\ufeff]")
_JOINERS = re.compile(r"(?<=[^\W\d_])[-_](?=[^\W\d_])|\s+")


def warn_of_spellings(name: Any, levels: Sequence[str]) -> None:
    """Warn of one category spelled in two ways, and of a missing value that has become text."""
    keys = [_bare(level) for level in levels]
    spellings = Counter(keys)
    if alike := [level for level, key in zip(levels, keys, strict=True) if spellings[key] > 1]:
        note = caution(
            "spellings",
            "column {column!r} has levels that differ only in case, spacing, punctuation, accents or the letters' "
            "width{levels}, which are taken as different categories. If they are the same, spell them alike.",
            paper="Some levels of {column:names} differ only in spelling, and were taken as different categories.",
            column=name,
            levels=Private(f" ({listed(alike[:6])})", ""),
        )
        warn(note)
    if absent := [level for level in levels if level in _MISSING_AS_TEXT]:
        note = caution(
            "missing_as_text",
            "column {column!r} has the text {text!r}, which is taken as a category. If it is a missing value, leave "
            "those cells empty; if not, rename it.",
            paper="The entry {text!r} for {column:names} was taken as a category, though it may be a missing value.",
            column=name,
            text=absent[0],
        )
        warn(note)


def _bare(level: str) -> str:
    """Signs stay, since 'A+' and 'A-', or '<5' and '>5', are different."""
    text = _ACCENTS.sub("", unicodedata.normalize("NFKD", level).casefold())
    return _JOINERS.sub("", text).strip("'\"").rstrip(".,;:。、") or level


def censoring_flag(name: Any, labels: Mapping[Any, str]) -> Note | None:
    """A censoring flag is 1 where an event is 0. Labels say more than the column's name does."""
    one, zero = labels.get(1, ""), labels.get(0, "")
    if _says_censored(one) or (_CONCEIVED.match(zero) and not _CONCEIVED.match(one) and not _ends_in_denial(zero)):
        sign = f"is labelled 1 = {one}" if one else f"is labelled 0 = {zero}"
    elif _says_censored(str(name)) and not (_CONCEIVED.match(one) or _says_censored(zero)):
        sign = "has the name of a censoring flag"
    else:
        return None
    return caution(
        "censoring_flag",
        "column {column!r} {sign}, but as the event its 1 is taken for a conception. If 1 means censored, as in "
        "CDISC's CNSR, give a column that is 1 minus it. If 1 does mean conceived, rename or relabel it.",
        paper="A value of 1 for {column:names} was taken as a conception, though that variable {sign}.",
        column=name,
        sign=sign,
    )


def _says_censored(text: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return bool(_CENSORED.search(words)) and not _NEGATED.search(words)


def _ends_in_denial(label: str) -> bool:
    """As "pregnant: no" does."""
    return any(denies(word) for word in re.split(r"\W+", label))


def rounded_identifiers(column: Column) -> Note | None:
    """Floats hold only so many digits, and identifiers that differ in the later ones have merged."""
    limit = 2.0 ** (np.finfo(column.data.dtype).nmant + 1)
    if (rounded := np.abs(column.data) >= limit).any():
        return caution(
            "rounded_identifiers",
            "column {column!r} holds identifiers as {dtype} numbers, and in {rows} they have more digits than that "
            "type keeps, so different ones may have merged. Read the column as text.",
            paper="The identifiers in {column:names} were stored with too few digits, so some may have merged.",
            column=column.name,
            dtype=str(column.data.dtype),
            rows=column.privately(rounded),
        )
    return None


def imputation_columns(names: Sequence[Any]) -> Mapping[Any, bool]:
    """The columns that may number imputations, and whether the name leaves no doubt."""
    named = (name for name in names if isinstance(name, str))
    return {
        name: bool(_IMPUTATION.fullmatch(name))
        for name in named
        if _IMPUTATION.fullmatch(name) or _PERHAPS_IMPUTATION.fullmatch(name)
    }


def stacked_imputations(column: Column, certain: bool) -> Note | None:
    """Under a name that could mean something else, only copies of one size are taken for imputations."""
    known = column.data if column.missing is None else column.data[~column.missing]
    values, sizes = np.unique(known, return_counts=True)
    if len(values) > 1 and (certain or (sizes[0] > 1 and (sizes == sizes[0]).all() and list(values) != [0, 1])):
        return caution(
            "unpooled_imputations",
            "column {column!r} seems to number {copies:,} stacked imputations, whose rows are all taken as different "
            "couples, so intervals will be too narrow. Give {remedy}, and jf.fit will combine them as jf.pool does.",
            paper="The data seem to be {copies:,} stacked imputations, but their rows were all taken as different "
            "couples, so the intervals may be too narrow.",
            column=column.name,
            copies=len(values),
            remedy=keyword("imputation", column.name),
        )
    return None
