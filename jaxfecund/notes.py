"""Notes: the assumptions and cautions that go with a result, as data that can be worded for different readers.

Code decides by a note's `code` and `facts`, and never reads its sentence. Notes are saved and shared, so a note holds
no identifier, cell or path. An error message may.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from string import Formatter
from types import MappingProxyType
from typing import Any, Literal

from jaxfecund.errors import FitWarning, counted, in_series, listed_names
from jaxfecund.spelling import Spelling

Severity = Literal["information", "caution"]
SAME = "the same"  # as a note's `paper`: its sentence will do for a paper too
_NAMED = 12  # the most names in one list of a paper's sentence


@dataclass(frozen=True)
class Private:
    """A fact that must not be saved, such as which rows are meant. The warning says `told`, and the note `shared`."""

    told: str
    shared: str


class Note(str):
    """A frozen record that is also its own sentence, so that users can print, join and search notes as text.

    Its templates are those of `str.format`, filled from `facts`, with three more formats:

    - `{n:count:couple}` gives "1 couple" or "1,844 couples";
    - `{terms:names}` gives a column, formula or parameter, or a list of them, in quotes or, for a paper, in words;
    - a fact that is a note, or a list of notes, is put into words for the same reader.

    Attributes:
        code: what kind of note it is, such as "truncated".
        level: "caution" if the result may mislead, and otherwise "information".
        facts: numbers, names, `Spelling`s and other notes.
    """

    code: str
    level: Severity
    facts: Mapping[str, Any]
    _sentence: str
    _paper: str | None
    _told: Mapping[str, str]

    def __new__(cls, code: str, level: Severity, sentence: str, paper: str | None, facts: Mapping[str, Any]) -> Note:
        told = {name: fact.told for name, fact in facts.items() if isinstance(fact, Private)}
        facts = {name: fact.shared if isinstance(fact, Private) else fact for name, fact in facts.items()}
        note = super().__new__(cls, _Wording().vformat(sentence, (), facts))
        paper = sentence if paper == SAME else paper
        vars(note).update(
            code=code, level=level, facts=MappingProxyType(facts), _sentence=sentence, _paper=paper, _told=told
        )
        return note

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A note cannot be changed.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Note, (self.code, self.level, self._sentence, self._paper, dict(self.facts))

    def __deepcopy__(self, memo: Any) -> Note:
        return self  # pandas copies a frame's attrs at every operation

    def for_user(self, flags: Collection[str] | None = None) -> str:
        """The sentence for the person who ran the analysis.

        It has the private facts, and names any of these `flags`.
        """
        return _Wording(lambda note: note.for_user(flags), flags).vformat(
            self._sentence, (), {**self.facts, **self._told}
        )

    def for_paper(self, words: Callable[[str], str] = repr) -> str | None:
        """The sentence for a methods paragraph or a footnote, or None if a paper has no use for this note.

        `words` gives the text for a column, a formula or a parameter. A caution always has a sentence.
        """
        template = self._paper or (self._sentence if self.level == "caution" else None)
        if template is None:
            return None
        return _Wording(lambda note: note.for_paper(words) or "", words=words).vformat(template, (), self.facts)


def information(code: str, sentence: str, *, paper: str | None = None, **facts: Any) -> Note:
    """A note on what was left out, cut short or assumed. `paper` is its sentence for a methods paragraph, if any."""
    return Note(code, "information", sentence, paper, facts)


def caution(code: str, sentence: str, *, paper: str | None = None, **facts: Any) -> Note:
    """A note on why a result may mislead, and what to do. `paper` is its footnote, without advice about the program."""
    return Note(code, "caution", sentence, paper, facts)


def verbatim(level: Severity, text: str, paper: str | None = None, code: str = "text") -> Note:
    """A note made from finished text, as when it is read from a file. The text is never treated as a template."""
    return Note(code, level, "{text}", paper and "{paper}", {"text": text, "paper": paper})


def names_in_words(names: Iterable[Any], words: Callable[[str], str]) -> str:
    """List names as a paper would: "age, parity and site". Of a long list, only the first few are named."""
    named = [words(str(name)) for name in names]
    return in_series(named if len(named) <= _NAMED else [*named[:_NAMED], f"{len(named) - _NAMED} more"])


class _Wording(Formatter):
    """Fills a note's template for one kind of reader. `inner` words any notes that are among its facts."""

    def __init__(
        self,
        inner: Callable[[Note], str] = str,
        flags: Collection[str] | None = None,
        words: Callable[[str], str] | None = None,
    ) -> None:
        self.inner, self.flags, self.words = inner, flags, words

    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec.startswith("count:"):
            return counted(value, format_spec.removeprefix("count:"))
        if format_spec == "names":
            names = list(value) if isinstance(value, list | tuple) else [value]
            return listed_names(names) if self.words is None else names_in_words(names, self.words)
        if isinstance(value, Spelling):
            return value.among(self.flags)
        if isinstance(value, Note):
            return self.inner(value)
        if isinstance(value, list | tuple) and all(isinstance(item, Note) for item in value):
            return " ".join(filter(None, map(self.inner, value)))
        return format(value, format_spec)


def cautions_among(notes: Iterable[Note]) -> tuple[Note, ...]:
    return tuple(dict.fromkeys(note for note in notes if note.level == "caution"))


def information_among(notes: Iterable[Note]) -> tuple[Note, ...]:
    return tuple(dict.fromkeys(note for note in notes if note.level != "caution"))


def merged(imputations: Sequence[Sequence[Note]]) -> tuple[Note, ...]:
    """Merge the imputations' notes into one list. Of notes that differ only in their numbers, the first is kept."""
    alike: dict[tuple[Any, int], list[Note]] = {}
    for notes in imputations:
        kinds = [_without_numbers(note) for note in notes]
        for place, (note, kind) in enumerate(zip(notes, kinds, strict=True)):
            alike.setdefault((kind, kinds[:place].count(kind)), []).append(note)
    return tuple(found[0] if len(set(found)) == 1 else _varying(found[0]) for found in alike.values())


def _without_numbers(note: Note) -> tuple[Any, ...]:
    """A key that is equal for notes which differ only in their numbers."""
    names = (
        fact for fact in note.facts.values() if isinstance(fact, str | list | tuple) and not isinstance(fact, Note)
    )
    return note.code, *map(str, names)


def _varying(note: Note) -> Note:
    """The note, with a remark that its figures differ among the imputations."""
    paper = note._paper and note._paper + " (These figures are from the first imputed data set.)"
    sentence = note._sentence + " (The figures are those of one imputation, and vary among them.)"
    return Note(note.code, note.level, sentence, paper, note.facts)


# For each open `held_back` or `recorded` block, its list and whether it stops the cautions. A context variable belongs
# to one thread, unlike the filters of `warnings`, so analyses in different threads do not affect each other.
_listeners: ContextVar[tuple[tuple[list[Note], bool], ...]] = ContextVar("listeners", default=())


@contextmanager
def _listening(holds_back: bool) -> Iterator[list[Note]]:
    heard: list[Note] = []
    token = _listeners.set((*_listeners.get(), (heard, holds_back)))
    try:
        yield heard
    finally:
        _listeners.reset(token)


def held_back() -> AbstractContextManager[list[Note]]:
    """A `with` block that collects cautions in a list, and stops them from reaching outer blocks or the user."""
    return _listening(holds_back=True)


def recorded() -> AbstractContextManager[list[Note]]:
    """A `with` block that collects cautions in a list, so that a result can keep them, and also passes them on."""
    return _listening(holds_back=False)


def warn(*cautions: Note) -> None:
    """Pass cautions to the open blocks and then, unless one holds them back, to the user as one `FitWarning`."""
    if not cautions:
        return
    for heard, holds_back in reversed(_listeners.get()):
        heard += cautions
        if holds_back:
            return
    frame: Any = sys._getframe()
    depth = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(("jaxfecund.", "contextlib")):
        frame, depth = frame.f_back, depth + 1  # so that the warning points at the user's own line
    warnings.warn(" ".join(note.for_user() for note in cautions), FitWarning, stacklevel=depth)
