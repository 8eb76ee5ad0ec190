"""A formula in words, and the names that notes mention."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable

from jaxfecund.errors import ModelError, in_sentence, in_series
from jaxfecund.formulas import Phrase, Terms, parse
from jaxfecund.notes import Note, cautions_among
from jaxfecund.output.wording.labels import Labels, capitalised

Words = Callable[[str], str]  # what a sentence calls a column, a formula or a parameter

_FORMULA = re.compile(r"[(:*]| \+ ")
_CONDITION = re.compile(r"[<>=&|]| in ")
_LEVEL = re.compile(r"(.+)\[T\.(.+)\]")


def formula_in_words(formula: str, labels: Labels, terms: Terms | None = None) -> str:
    """As a sentence would list the covariates. With the `terms` that were learnt, splines have their knots."""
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
            except ModelError:  # a column after all, such as "Age (years)"
                continue
    return in_sentence(labels.column(name))


def sentences_of(notes: Iterable[Note], words: Words) -> list[str]:
    """Those that a paper has a use for, each once."""
    sentences = (note.for_paper(words) for note in notes)
    return list(dict.fromkeys(capitalised(sentence) for sentence in sentences if sentence))


def footnotes(notes: Iterable[Note], words: Words) -> list[str]:
    return sentences_of(cautions_among(notes), words)
