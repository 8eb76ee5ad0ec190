"""The errors, the warning and the statuses that every layer shares."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from enum import StrEnum
from typing import Any

from jaxfecund.spelling import keyword


class DataError(ValueError):
    """The data cannot be used as given. The message names the column, the rows and the remedy."""


class ModelError(ValueError):
    """The model, or what is asked of it, has no meaning for this study. The message says what would serve."""


class FitWarning(UserWarning):
    """A result needs care in reading: a status other than `converged`, or data that may mislead."""


class Status(StrEnum):
    """The state of a parameter, and of a fit or replicate, whose status is its worst parameter's. Best first."""

    CONVERGED = "converged"
    BOUNDARY = "boundary"
    INFINITE = "infinite"
    NOT_IDENTIFIED = "not_identified"
    NOT_CONVERGED = "not_converged"

    @property
    def rank(self) -> int:
        """0 for `converged`, rising to 4 for `not_converged`."""
        return list(Status).index(self)

    @staticmethod
    def worst(states: Iterable["Status"]) -> "Status":
        return max(states, key=lambda state: state.rank, default=Status.CONVERGED)


def some(items: Sequence[Any], noun: str = "row") -> str:
    """Offenders as a message names them: '14 rows (first: 3, 17, 22)'."""
    first = ", ".join(str(item) for item in items[:3])
    if len(items) == 1:
        return f"1 {noun} ({first})"
    return f"{len(items):,} {noun}s ({'first: ' if len(items) > 3 else ''}{first})"


def counted(number: float, noun: str) -> str:
    """'1 couple', '1,844 cycles'."""
    plural = "strata" if noun == "stratum" else f"{noun}s"
    return f"{round(float(number), 2):,.15g} {noun if number == 1 else plural}"


def listed_names(names: Sequence[Any]) -> str:
    """Quote the names and join them with commas. Past the eighth, say only how many more there are."""
    return ", ".join(map(repr, names[:8])) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def in_series(items: Sequence[str]) -> str:
    """ "a, b and c", with semicolons where the items have commas of their own."""
    if len(items) < 2:
        return "".join(items)
    if len(items) > 2 and any("," in re.sub(r"\(.*\)", "", item) for item in items):
        return f"{'; '.join(items[:-1])}; and {items[-1]}"
    return f"{', '.join(items[:-1])} and {items[-1]}"


def in_sentence(text: str) -> str:
    """Without the capital that a label has only because it begins a line."""
    return text[0].lower() + text[1:] if re.match(r"[A-Z][a-z]+\b", text) else text


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """What to say after a name that is not known: the nearest known one, or else the list."""
    by_folded = {str(item).casefold(): str(item) for item in known}
    near = get_close_matches(str(name).casefold(), list(by_folded), n=1)
    if near:
        return f"Did you mean {by_folded[near[0]]!r}?"
    names = [repr(item) for item in by_folded.values()]
    return f"Choose from {', '.join(names[:25])}{', ...' if len(names) > 25 else ''}."


def choice(argument: str, value: Any, allowed: Sequence[Any], error: type[ValueError] = ModelError) -> None:
    """Refuse an argument whose value is not one of those allowed."""
    if not any(type(value) is type(option) and value == option for option in allowed):
        raise error(f"{keyword(argument, value)} is not known. Choose from {', '.join(map(repr, allowed))}.")
