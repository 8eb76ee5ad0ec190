"""A fit's parameters as the lines of a table or a forest plot: under their variables, with the reference levels."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

from jaxfecund.codebook import Level
from jaxfecund.errors import in_sentence
from jaxfecund.formulas import Factor, Phrase, Piece, Terms
from jaxfecund.inference.estimate import Estimate
from jaxfecund.models.parameters import ModelParameter, Role
from jaxfecund.output.wording.labels import Labels, capitalised, name_in_words
from jaxfecund.output.wording.terms import Words, name_for_paper

_ORDER = (Role.EFFECT, Role.HETEROGENEITY, Role.SHARE, Role.LEVEL, Role.BASELINE)


@dataclass(frozen=True)
class Line:
    place: int  # of its parameter or, for a reference level, of one that is compared with it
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
    """One for each parameter, effects first, and one for each reference level."""
    columns = {name: _Columns(terms, labels) for name, terms in estimate.structure.terms.items()}
    parameters, lines = estimate.parameters, []

    def together(place: int) -> tuple[str | int, int | None, str]:
        parameter = parameters[place]
        return parameter.term or place, parameter.day, _part(parameter) if parameter.column else ""

    for _, places in groupby(effects_first(estimate), together):
        own = {place: parameters[place] for place in places}
        column = next(iter(own.values())).column
        found = columns[column[0]].lines(own) if column else (Line(k, _plain(estimate, k, labels)) for k in own)
        lines += [_relabelled(line, parameters[line.place], labels) for line in found]
    return lines


def words_for(estimate: Estimate, labels: Labels | None = None) -> Words:
    """What a sentence about this fit calls a parameter, or any other name. By default the labels are its file's."""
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
    if (
        not line.reference
        and not (line.heading and parameter.name == parameter.term)
        and (own := labels.own(parameter.name))
    ):
        return replace(line, text=own)
    if line.heading and parameter.term and (own := labels.own(parameter.term)):
        return replace(line, heading=own)
    return line


def _plain(estimate: Estimate, place: int, labels: Labels) -> str:
    """A parameter that multiplies no column of a formula."""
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
    """Parameters that share a noun are told apart by what their names have in brackets."""
    if not parameter.noun:
        return _typeset(parameter.name)
    index = parameter.name.partition("[")[2].rpartition("]")[0]
    noun = capitalised(parameter.noun.removeprefix("The "))
    return noun if index in parameter.noun else f"{noun} ({index})"


def _typeset(name: str) -> str:
    """ "stem[3].other" as "Stem (3), other"."""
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
        """For the parameters of one term."""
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
    if parameter.whole is not None:
        return _noun(parameter.whole)
    assert parameter.column is not None
    prefix = parameter.name.rpartition(parameter.column[1])[0]
    return _typeset(prefix.removesuffix(".")) if prefix else ""
