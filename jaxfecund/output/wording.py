"""Columns, levels, terms and parameters in the words that a journal would print.

A column or a level is called by the user's label, or else by the data file's, or else by its name.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np

from jaxfecund.codebook import Level, Meaning, warn_of_doubt
from jaxfecund.errors import ModelError, in_sentence, in_series
from jaxfecund.formulas import Factor, Phrase, Piece, Terms, parse
from jaxfecund.inference.estimate import Estimate
from jaxfecund.io import fold
from jaxfecund.models.parameters import ModelParameter, Role
from jaxfecund.notes import Note, cautions_among
from jaxfecund.spelling import literal
from jaxfecund.tables import Record

_ABBREVIATIONS = frozenset(["aic", "amh", "bic", "bmi", "fsh", "icsi", "iui", "ivf", "lh", "pcos", "sd", "se"])
_INTERVAL = re.compile(r"([\[(])(-?[\d.e+-]+|-inf), (-?[\d.e+-]+|inf)([\])])")
Words = Callable[[str], str]  # what a sentence calls a column, a formula or a parameter

_FORMULA = re.compile(r"[(:*]| \+ ")
_CONDITION = re.compile(r"[<>=&|]| in ")
_LEVEL = re.compile(r"(.+)\[T\.(.+)\]")
_ORDER = (Role.EFFECT, Role.HETEROGENEITY, Role.GROUPS, Role.SHARE, Role.LEVEL, Role.BASELINE)


@dataclass(frozen=True)
class Labels:
    """The texts to print for columns and their levels: the user's, and those of the data file.

    `given` is the user's `labels=`. It maps a column, term, parameter, level or "column=level" to its text, or a column
    to a mapping of its levels' texts.
    """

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
        """The user's text for the first of these keys that has one.

        Spaces and the kind of quotation mark are ignored.
        """
        texts = {_key(key): text for key, text in self.given.items() if isinstance(text, str)}
        return next((texts[_key(key)] for key in keys if _key(key) in texts), None)

    def text(self, name: Any) -> str:
        """The user's text for a name such as a model's, or else the name unchanged."""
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
        """The user's texts for a column's levels, by code.

        A key may be a code or a label. If codes 1 to 3 are labelled 0 to 2, the key 1 could be either. The other keys
        then decide. If they cannot, text is taken as a label and a number as a code.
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
        example = literal({"bmi": "Body mass index", "smoker=1": "Current smoker"})
        raise ModelError(f"labels maps names to the texts to print, as in {example}.")
    return given


def _key(key: Any) -> str:
    return "".join(_as_typed(key).split()).replace('"', "'")


def _as_typed(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float | np.floating) else str(value)


def name_in_words(name: Any) -> str:
    """Turn "prior_births" into "Prior births". A single letter, or a name with other symbols, is left as it is."""
    if len(str(name)) == 1 or not re.fullmatch(r"[^\W\d_][^\W_]*(_[^\W_]+)*", str(name)):
        return str(name)
    words = [word.upper() if fold(word) in _ABBREVIATIONS else word for word in str(name).split("_")]
    return capitalised(" ".join(words))


def _value_in_words(value: Any) -> str:
    """A level that has no label, as text. An interval such as [25, 30) becomes "25 to <30"."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    match = _INTERVAL.fullmatch(str(value))
    if match is None:
        return _as_typed(value)
    lower, upper = (end.removesuffix(".0") for end in match.group(2, 3))
    above, below = ">" if match[1] == "(" else "≥", "<" if match[4] == ")" else "≤"
    if lower == "-inf" or upper == "inf":
        return f"{below}{upper}" if lower == "-inf" else f"{above}{lower}"
    return f"{above.strip('≥')}{lower} to {below.strip('≤')}{upper}"


def capitalised(text: str) -> str:
    """Capitalise the first letter, unless the first word already has a capital further on, as pH does."""
    return text if re.match(r"\w+?[A-Z]", text) else text[:1].upper() + text[1:]


def formula_in_words(formula: str, labels: Labels, terms: Terms | None = None) -> str:
    """List a formula's covariates as a sentence would. If `terms` is given, splines are described with their knots."""
    items = []
    for term in parse(formula).terms:
        if own := labels.own(term.name):
            items.append(in_sentence(own))
        elif len(term) == 1:
            knots = [] if terms is None else terms.knots_of(term[0])
            items.append(in_sentence(str(term[0].described(labels, knots))))
        else:
            subjects = [in_sentence(factor.phrase(labels).subject) for factor in term]
            items.append(f"the interaction of {' with '.join(subjects)}")
    return in_series(list(dict.fromkeys(items)))


def name_for_paper(name: str, labels: Labels) -> str:
    """A column, a term, a level of one, a formula or a condition, as it would stand in a sentence."""
    if name in labels.titles or labels.own(name):
        return in_sentence(labels.column(name))
    if (level := _LEVEL.fullmatch(name)) and "[T." not in level[1]:
        return str(Phrase(name_for_paper(level[1], labels), labels.level(level[1], level[2])))
    for pattern, formula in ((_FORMULA, name), (_CONDITION, f"I({name})")):
        if pattern.search(name):
            try:
                return formula_in_words(formula, labels) or name
            except ModelError:  # It is the name of a column after all, such as "Age (years)".
                continue
    return in_sentence(labels.column(name))


def sentences_of(notes: Iterable[Note], words: Words) -> list[str]:
    """The notes as sentences for a paper, without repeats. Notes that have no such form are left out."""
    sentences = (note.for_paper(words) for note in notes)
    return list(dict.fromkeys(capitalised(sentence) for sentence in sentences if sentence))


def footnotes(notes: Iterable[Note], words: Words) -> list[str]:
    return sentences_of(cautions_among(notes), words)


@dataclass(frozen=True)
class Line:
    """The label of one line in a table or forest plot of a fit."""

    place: int  # the index of its parameter or, for a reference level, of one that is compared with it
    text: str
    heading: str = ""  # the variable, if `text` is one of its levels
    part: str = ""  # what the covariate acts on, if not the chance of conceiving
    reference: bool = False

    def __str__(self) -> str:
        own = str(Phrase(self.heading, self.text) if self.heading else self.text)
        return f"{own} in the {in_sentence(self.part)}" if self.part else own


def effects_first(estimate: Estimate) -> list[int]:
    """The parameters' places in the order in which they are printed."""
    ranks = [_ORDER.index(it.role) if it.role in _ORDER else len(_ORDER) for it in estimate.parameters]
    return sorted(range(len(ranks)), key=ranks.__getitem__)


def lines_of(estimate: Estimate, labels: Labels) -> list[Line]:
    """A line for each parameter, with effects first, and a line for each reference level."""
    columns = {name: _Columns(terms, labels) for name, terms in estimate.structure.terms.items()}
    parameters, lines = estimate.parameters, []

    def together(place: int) -> tuple[str | int, int | None, str]:
        parameter = parameters[place]
        return parameter.term or place, parameter.day, _part(parameter) if parameter.column else ""

    for _, places in groupby(effects_first(estimate), together):
        own = {place: parameters[place] for place in places}
        column = next(iter(own.values())).column
        found = (
            columns[column[0]].lines(own) if column else (Line(k, _parameter_label(estimate, k, labels)) for k in own)
        )
        lines += [_relabelled(line, parameters[line.place], labels) for line in found]
    return lines


def words_for(estimate: Estimate, labels: Labels | None = None) -> Words:
    """A function that words the name of a parameter, column or term for a sentence about this fit."""
    labels = labels or Labels.of_fit(estimate)
    lines = [line for line in lines_of(estimate, labels) if not line.reference]
    parameters = {estimate.names[line.place]: in_sentence(str(line)) for line in lines}
    for parameter in estimate.parameters:
        if parameter.noun and not parameter.column:
            parameters[parameter.name] = in_sentence(parameter.noun)
        elif parameter.role in (Role.LEVEL, Role.HETEROGENEITY) and parameters[parameter.name].isalpha():
            parameters[parameter.name] = f"the {parameters[parameter.name]}"
    return lambda name: parameters.get(name) or name_for_paper(name, labels)


def _relabelled(line: Line, parameter: ModelParameter, labels: Labels) -> Line:
    """Apply the user's label for the line's parameter, or else for its term."""
    if (
        not line.reference
        and not (line.heading and parameter.name == parameter.term)
        and (own := labels.own(parameter.name))
    ):
        return replace(line, text=own)
    if line.heading and parameter.term and (own := labels.own(parameter.term)):
        return replace(line, heading=own)
    return line


def _parameter_label(estimate: Estimate, place: int, labels: Labels) -> str:
    """The label of a parameter that is not the coefficient of a formula's column."""
    parameter, traits = estimate.parameters[place], estimate.model.info
    if traits.treatment and parameter.measure:
        control, treated = (labels.level(traits.treatment, level) for level in estimate.structure.treatments)
        return str(Phrase(labels.column(traits.treatment), f"{treated} against {control}"))
    if parameter.whole is not None:
        return f"{_noun(parameter.whole)}, {in_sentence(_typeset(parameter.name.rpartition('.')[2]))}"
    stem, _, day = parameter.name.removesuffix("]").partition("[")
    if stem in traits.day_variables:
        return f"{labels.column(stem)}, day {day}" if day else labels.column(stem)
    return _noun(parameter)


def _noun(parameter: ModelParameter) -> str:
    """The label of a parameter. Those that share a noun are told apart by the bracketed part of their names."""
    if not parameter.noun:
        return _typeset(parameter.name)
    index = parameter.name.partition("[")[2].rpartition("]")[0]
    noun = capitalised(parameter.noun.removeprefix("The "))
    return noun if index in parameter.noun else f"{noun} ({index})"


def _typeset(name: str) -> str:
    """Turn "stem[3].other" into "Stem 3, other", and "stem[a]" into "Stem (a)"."""
    match = re.fullmatch(r"(\w+)(?:\[(.*)\])?(?:\.(\w+))?", name)
    if match is None:
        return name
    index = "" if match[2] is None else f" {match[2]}" if re.fullmatch(r"[\d+-]+", match[2]) else f" ({match[2]})"
    return name_in_words(match[1]) + index + (f", {in_sentence(name_in_words(match[3]))}" if match[3] else "")


class _Columns:
    """The words for the columns of one formula."""

    def __init__(self, terms: Terms, labels: Labels) -> None:
        self.terms, self.labels = terms, labels

    def lines(self, parameters: dict[int, ModelParameter]) -> Iterator[Line]:
        """The lines for the parameters of one term, with its reference level if it has one."""
        first, like = next(iter(parameters.items()))
        pieces = {place: self.terms.design[it.column[1]].pieces for place, it in parameters.items() if it.column}
        part, day = _part(like), "" if like.day is None else f", day {like.day}"
        factor = pieces[first][0].factor
        heading = str(factor.phrase(self.labels)) + day
        if all(len(own) == 1 for own in pieces.values()):
            places = {self._level(own[0]): place for place, own in pieces.items()}
            if None not in places:
                for level in self.terms.levels_of(factor) or self._two_codes(factor):
                    text = self.labels.level(factor.source.name, level)
                    yield Line(places.get(level, first), text, heading, part, reference=level not in places)
                return
        for place, own in pieces.items():
            yield Line(place, " × ".join(map(self._in_words, own)) + day, part=part)

    def _two_codes(self, factor: Factor) -> tuple[Level, ...]:
        """The codes of a labelled number, if there are two and its slope compares them."""
        meaning = self.terms.meanings.get(factor.name) if factor.is_column else None
        if meaning is None or meaning.kind != "number" or not meaning.levels:
            return ()
        low, high = meaning.levels
        named = any(self.labels.level(factor.name, code) != str(code) for code in meaning.levels)
        return meaning.levels if named and float(high) - float(low) == 1 else ()

    def _level(self, piece: Piece) -> Level | None:
        codes = self._two_codes(piece.factor)
        return codes[1] if codes else self.terms.level_in(piece)

    def _in_words(self, piece: Piece) -> str:
        factor, level = piece.factor, self._level(piece)
        words = factor.phrase(self.labels)
        if level is not None:
            return str(words.then(self.labels.level(factor.source.name, level)))
        if factor.curve:
            return str(words.then(f"{factor.curve} term {piece.place + 1}"))
        return str(words.then(f"contrast {piece.suffix[1:-1].rpartition('.')[2]}") if piece.suffix else words)


def _part(parameter: ModelParameter) -> str:
    """What a coefficient acts on, such as the sterile share. It is empty for the chance of conceiving itself."""
    if parameter.whole is not None:
        return _noun(parameter.whole)
    assert parameter.column is not None
    prefix = parameter.name.rpartition(parameter.column[1])[0]
    return _typeset(prefix.removesuffix(".")) if prefix else ""
