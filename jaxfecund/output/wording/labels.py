"""What to call a column or a level: the user's label, or else the file's, or else its name."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxfecund.codebook import Meaning, warn_of_doubt
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate
from jaxfecund.io import fold
from jaxfecund.tables import Record

_ABBREVIATIONS = frozenset(["aic", "amh", "bic", "bmi", "fsh", "icsi", "iui", "ivf", "lh", "pcos", "sd", "se"])
_INTERVAL = re.compile(r"([\[(])(-?[\d.e+-]+|-inf), (-?[\d.e+-]+|inf)([\])])")


@dataclass(frozen=True)
class Labels:
    """`given` maps a column, term, parameter, level or "column=level" to its text, or a column to its levels' texts."""

    given: Mapping[Any, Any] = field(default_factory=dict)
    titles: Mapping[str, str] = field(default_factory=dict)  # the file's, by column
    codes: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)  # the file's, by column and code

    @staticmethod
    def of_fit(estimate: Estimate, given: Any = None) -> Labels:
        codes = {name: meaning.labels for name, meaning in estimate.structure.meanings.items()}
        return Labels(checked(given), estimate.titles, codes)

    @staticmethod
    def of_table(record: Record, given: Any = None) -> Labels:
        return Labels(checked(given), record.titles, record.codes)

    def own(self, *keys: Any) -> str | None:
        """The user's text for the first of these that has one, whatever the spaces and the quotes in it."""
        texts = {_key(key): text for key, text in self.given.items() if isinstance(text, str)}
        return next((texts[_key(key)] for key in keys if _key(key) in texts), None)

    def text(self, name: Any) -> str:
        """For a name that is printed as it stands unless the user has another, such as a model's."""
        return self.own(name) or str(name)

    def column(self, name: Any) -> str:
        label = self.own(name) or self.titles.get(name)
        return label or name_in_words(name)

    def level(self, name: Any, value: Any) -> str:
        return self.stated_level(name, value) or _value_in_words(value)

    def group(self, key: Mapping[Any, Any]) -> str:
        """As "Smoker: yes, Site: north"."""
        return ", ".join(f"{self.column(name)}: {self.level(name, value)}" for name, value in key.items())

    def stated_level(self, name: Any, value: Any) -> str | None:
        """The user's or the file's text for a level. The user may know it by its code or by the file's label."""
        labels = self.codes.get(name, {})
        codes = [value] if value in labels else [code for code, label in labels.items() if label == value] or [value]
        if own := self._by_code(name).get(_key(codes[0])):
            return own
        spellings = [value, labels[value]] if value in labels else [value, *codes]
        words = [spelling for spelling in spellings if isinstance(spelling, str) and spelling != name]
        return self.own(*words) or labels.get(value)

    def _by_code(self, name: Any) -> dict[str, str]:
        """The user's texts for a column's levels. Where codes 1 to 3 are labelled 0 to 2, a key 1 could be either.

        Then the keys beside it settle the matter, or else text is a label and a number is a code.
        """
        labels, prefix = self.codes.get(name, {}), f"{_key(name)}="
        texts: dict[Any, Any] = {}
        for key, text in self.given.items():
            if isinstance(text, Mapping):
                texts |= text if _key(key) == _key(name) else {}
            elif _key(key).startswith(prefix):
                texts.setdefault(_key(key).removeprefix(prefix), text)
        keys, codes, words = set(map(_key, texts)), set(map(_key, labels)), set(map(_key, labels.values()))
        are_codes, are_words = bool(keys & (codes - words)), bool(keys & (words - codes))
        if are_codes == are_words:
            warn_of_doubt("labels=", list(texts), Meaning("category", labels=labels))
        found: dict[str, str] = {}
        for key, text in texts.items():
            is_word = _key(key) not in codes or (isinstance(key, str) if are_codes == are_words else are_words)
            named = [code for code, label in labels.items() if is_word and _key(label) == _key(key)]
            found |= dict.fromkeys(map(_key, named or [key]), str(text))
        return found


def checked(given: Any) -> Mapping[Any, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(text, str | Mapping) for text in given.values()):
        raise ModelError(
            "labels maps names to the texts to print, as in {'bmi': 'Body mass index', 'smoker=1': 'Current smoker'}."
        )
    return given


def _key(key: Any) -> str:
    return "".join(_plain(key).split()).replace('"', "'")


def _plain(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float | np.floating) else str(value)


def name_in_words(name: Any) -> str:
    """ "prior_births" as "Prior births". A symbol, or what is no plain identifier, stays as it was written."""
    if len(str(name)) == 1 or not re.fullmatch(r"[^\W\d_][^\W_]*(_[^\W_]+)*", str(name)):
        return str(name)
    words = [word.upper() if fold(word) in _ABBREVIATIONS else word for word in str(name).split("_")]
    return capitalised(" ".join(words))


def _value_in_words(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    match = _INTERVAL.fullmatch(str(value))
    if match is None:
        return _plain(value)
    lower, upper = (end.removesuffix(".0") for end in match.group(2, 3))
    above, below = ">" if match[1] == "(" else "≥", "<" if match[4] == ")" else "≤"
    if lower == "-inf" or upper == "inf":
        return f"{below}{upper}" if lower == "-inf" else f"{above}{lower}"
    return f"{above.strip('≥')}{lower} to {below.strip('≤')}{upper}"


def capitalised(text: str) -> str:
    """A word with a capital further on, such as pH, is left alone."""
    return text if re.match(r"\w+?[A-Z]", text) else text[:1].upper() + text[1:]
