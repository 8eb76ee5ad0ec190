"""What a column's values mean: its type, codes, labels and order.

A study makes this record for each covariate, and a fit keeps and saves it, so that new data are read in the same way.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxfecund.notes import Note, caution, information, warn

Level = str | int | float | bool  # one value of a category

ANSWERS = {"yes": 1, "no": 0, "true": 1, "false": 0}
YES_NO: dict[Level, str] = {0: "no", 1: "yes"}
# The numbers that questionnaires customarily use for "don't know", "refused" and "not asked".
_CUSTOMARY = (77, 88, 96, 97, 98, 99, 777, 888, 996, 997, 998, 999, 7777, 8888, 9996, 9997, 9998, 9999)
MISSING_CODES = (*_CUSTOMARY, -7, -8, -9, *(-code for code in _CUSTOMARY))

_DENIAL = re.compile(r"\s*(no|not|non|none|never|false)\b|\s*non", re.IGNORECASE)
_ASSENT = re.compile(r"\s*(yes|true|ja|oui|s[iíì]|sim)\b", re.IGNORECASE)
_LABELS_SHOWN = 12


def plain(distinct: Any) -> list[Level]:
    """The levels as values that JSON can hold. Dates and intervals become their text."""
    if distinct.dtype == np.float32:
        return [float(str(value)) for value in np.asarray(distinct)]
    items = (item.item() if isinstance(item, np.number | np.bool_ | np.str_) else item for item in distinct)
    return [item if isinstance(item, str | int | float) else str(item) for item in items]


def number_of(level: Level) -> float | None:
    """The level as a number, or None if it is text that spells no number."""
    if not isinstance(level, str):
        return level
    for read in (int, float, {"true": 1, "false": 0}.__getitem__):
        try:
            return read(level.strip().lower())
        except (ValueError, KeyError):
            continue
    return None


def positions(values: Sequence[Level], levels: Sequence[Level]) -> list[int]:
    """Each value's position among the levels, or -1. 1, 1.0, True and '1' match, but two texts must be identical."""
    exact = {level: position for position, level in enumerate(levels)}
    if all(value in exact for value in values):
        return [exact[value] for value in values]
    # A text may match the level that is its number, and a number the level that spells it, unless two levels do.
    alike: dict[tuple[bool, float | None], int] = {}
    for position, level in enumerate(levels):
        if (number := number_of(level)) is not None:
            key = isinstance(level, str), number
            alike[key] = -1 if key in alike else position
    return [exact.get(value, alike.get((not isinstance(value, str), number_of(value)), -1)) for value in values]


def listed(levels: Sequence[Level]) -> str:
    """The first 20 levels, as a message lists them."""
    return ", ".join(repr(level) for level in levels[:20]) + (", ..." if len(levels) > 20 else "")


def folded(text: str) -> str:
    return text.strip().casefold()


def answer(word: object) -> int | None:
    """1 for the word yes or true, 0 for no or false, and None for anything else."""
    return ANSWERS.get(folded(word)) if isinstance(word, str) else None


def denies(label: str) -> bool:
    """Whether a label reads like "no", "never" or "non-smoker"."""
    return bool(_DENIAL.match(label))


def is_reversed(labels: Mapping[Level, str], low: Level = 0, high: Level = 1) -> bool:
    """Whether the labels say that the lower of two codes is the yes, and the higher the no."""
    lower, higher = labels.get(low, ""), labels.get(high, "")
    return bool(_ASSENT.match(lower)) or (denies(higher) and not denies(lower))


@dataclass(frozen=True)
class Meaning:
    """A column's type, coding, labels and order.

    `kind` is "category", "number" or "unknown". A category has its `levels` in order. A number has `levels` only if it
    is binary: 0 and 1, or two labelled codes. `labels` give the word for each code, and yes/no text counts as a number
    with the labels 0 = no and 1 = yes. "unknown" is for a fit that has no record of the column. Numbers are then taken
    as they are, and yes and no as 1 and 0.
    """

    kind: str
    levels: tuple[Level, ...] = ()
    ordered: bool = False
    labels: Mapping[Level, str] = field(default_factory=dict)

    @staticmethod
    def implied(levels: Sequence[Level]) -> Meaning:
        """The meaning that can be inferred from a term's levels, for a fit that was made without a study."""
        if set(levels) in ({0, "yes"}, {"no", 1}):  # as in C(x, reference='no')[T.1]
            return Meaning("number", (0, 1))
        return Meaning("category", tuple(levels)) if levels else UNKNOWN

    def code(self, value: Level) -> Level:
        """The code that a label stands for. Any other value is returned as it is.

        If the labelled codes are not 0 and 1, True is read as the label "yes", since the code 1 might mean no.
        """
        if isinstance(value, bool) and self.coding and self.levels and not self._is_zero_one():
            value = "yes" if value else "no"
        said = answer(value)
        if not isinstance(value, str) or (said is None and not self.labels) or value in self.levels:
            return value
        codes = (
            [code for code, label in self.labels.items() if label == value]
            or [code for code, label in self.labels.items() if folded(label) == folded(value)]
            or [code for code, label in self.labels.items() if said is not None and answer(label) == said]
        )
        if len(codes) == 1:
            return codes[0]
        return said if said is not None and not codes and self._is_indicator() else value

    def _is_indicator(self) -> bool:
        """Whether "yes" may be taken as 1 and "no" as 0, though no label says so."""
        return self.kind == "unknown" or (self._is_zero_one() and not is_reversed(self.labels))

    def _is_zero_one(self) -> bool:
        return bool(self.levels) and all(number_of(level) in (0, 1) for level in self.levels)

    def doubtful(self, values: Sequence[Level]) -> list[Level]:
        """The values that are one level's code and another's label, as 1 is where codes 1 to 3 are labelled 0 to 2.

        Text is read as a label, and a number as a code. If another of the values confirms that reading, by making sense
        only in that way, none is doubtful.
        """
        if not self.labels:
            return []
        labelled = {number_of(label): code for code, label in self.labels.items()}
        labelled.pop(None, None)
        doubtful = []
        for value in values:
            number = number_of(value)
            is_code, is_label = number in self.labels, number in labelled or value in self.labels.values()
            if is_code and is_label and labelled.get(number, number) != number:
                doubtful.append(value)
            elif is_code != is_label and is_label == isinstance(value, str):
                return []
        return doubtful

    @property
    def coding(self) -> str:
        """The codes with their labels, as in "1 = no, 2 = yes". It is empty if there are no labels."""
        codes = [code for code in self.levels or self.labels if code in self.labels]
        pairs = ", ".join(f"{code} = {self.labels[code]}" for code in codes[:_LABELS_SHOWN])
        return f"{pairs}, ..." if len(codes) > _LABELS_SHOWN else pairs

    def contradicts(self, other: Meaning) -> bool:
        """Whether some label has one code in this meaning and a different code in the other."""
        words = [*self.labels.values(), *other.labels.values()]
        pairs = ((word, self.code(word), other.code(word)) for word in words)
        return any(ours != theirs and word not in (ours, theirs) for word, ours, theirs in pairs)


UNKNOWN = Meaning("unknown")


def matched(values: Sequence[Level], levels: Sequence[Level], meaning: Meaning) -> list[int]:
    """Each value's position among the levels, or -1. Both the values and the levels may be written as labels."""
    if meaning.kind == "unknown":
        meaning = Meaning.implied(levels)
    return positions([meaning.code(value) for value in values], [meaning.code(level) for level in levels])


def warn_of_doubt(place: str, values: Sequence[Level], meaning: Meaning) -> None:
    """Warn if a value could be either a code or a label, and say how it was read."""
    if doubtful := meaning.doubtful(values):
        value = doubtful[0]
        note = caution(
            "code_or_label",
            "in {place}, {value!r} could be a code or a label, since the study has {coding}. It is taken as the "
            "{reading}: text is a label, and a number is a code.",
            paper="In {place}, {value!r} could be a code or a label ({coding}), and was taken as the {reading}.",
            place=place,
            value=value,
            coding=meaning.coding,
            reading="label" if isinstance(value, str) else "code",
        )
        warn(note)


def coding_notes(meanings: Mapping[str, Meaning]) -> tuple[Note, ...]:
    """Notes that say what each code stands for, since parameters and groups are named by their codes."""
    coded = {name: meaning for name, meaning in meanings.items() if meaning.levels and meaning.labels != YES_NO}
    return tuple(
        information("coding", "{column!r} is coded {coding}.", column=name, coding=meaning.coding)
        for name, meaning in coded.items()
        if meaning.coding
    )


def reversed_codings(meanings: Mapping[str, Meaning], parameters: Sequence[str]) -> tuple[Note, ...]:
    """Cautions for the columns whose coefficient is that of "no" against "yes"."""
    cautions = []
    for name, meaning in meanings.items():
        if meaning.kind != "number" or not meaning.levels or not is_reversed(meaning.labels, *meaning.levels):
            continue
        low, high = (meaning.labels.get(code, code) for code in meaning.levels)
        factors = [factor for parameter in parameters for factor in parameter.split(":")]
        if any(factor == name or factor.endswith(f".{name}") for factor in factors):
            remedy = "For the reverse, write C({column}, reference={high!r})."
        elif any(re.fullmatch(rf"{re.escape(name)}\[-?\d+\]", factor) for factor in factors):  # a diary's, by day
            remedy = "For the reverse, recode it as 1 for {low!r} and 0 for {high!r}, and correct its labels."
        else:
            continue
        note = caution(
            "reversed_coding",
            "Column {column!r} is coded {coding}, so its coefficient compares {high!r} with {low!r}. " + remedy,
            paper="The estimate for {column:names} compares {high!r} with {low!r}.",
            column=name,
            coding=meaning.coding,
            high=high,
            low=low,
        )
        cautions.append(note)
    return tuple(cautions)


def contradictions(ours: Mapping[str, Meaning], theirs: Mapping[str, Meaning]) -> list[str]:
    """A phrase for each column whose codes have different meanings in the two mappings."""
    found = []
    for name in ours:
        if name in theirs and ours[name].contradicts(theirs[name]):
            one, other = (record[name].coding or "0 = no, 1 = yes" for record in (ours, theirs))
            found.append(f"{name!r} is coded {one} in one and {other} in the other")
    return found


def value_labels(meanings: Mapping[str, Meaning]) -> dict[str, Mapping[Any, str]]:
    """For each column with value labels, a mapping from its codes to those labels, such as 1 to "smoker"."""
    return {name: meaning.labels for name, meaning in meanings.items() if meaning.labels}
