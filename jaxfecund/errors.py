"""The errors, the warning and the statuses that every layer shares."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from enum import StrEnum
from typing import Any

from jaxfecund.spelling import keyword


class DataError(ValueError):
    """The data cannot be used as given.

    The message names the column, the number of rows at fault and the first of them, and the remedy. It is a
    `ValueError`.

    Example:
        >>> try:
        ...     jf.Study.from_couples({"cycles": [0, 2], "pregnant": [1, 1]}, time="cycles", event="pregnant")
        ... except jf.DataError as error:
        ...     print(error)
        column 'cycles' is 0 in 1 row (0). Cycles count from 1: ...
    """


class ModelError(ValueError):
    """The model, or what is asked of it, has no meaning for this study.

    The message says what to use instead. It is a `ValueError`.

    Example:
        >>> try:
        ...     jf.BetaGeometric(link="probit")
        ... except jf.ModelError as error:
        ...     print(error)
        link='probit' is not known. Choose from 'logit', 'inverse'.
    """


class FitWarning(UserWarning):
    """A warning that a result needs care: its status is not "converged", or its data may mislead.

    A table of results keeps the same sentences in `attrs["cautions"]`.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jf.FitWarning)  # stop at any fit that needs care
        ...     print(jf.fit(jf.BetaGeometric("smoker"), study).status)
        converged
    """


class Status(StrEnum):
    """How the estimation of a parameter ended. The status of a fit or a replicate is that of its worst parameter.

    Each status equals its string, and all but the first give a `FitWarning`. From best to worst, they are these.

    "converged" is a maximum inside the parameters' range.

    "boundary" is a maximum on a constraint, such as a variance of 0 or a probability of 0 or 1. A parameter on its
    bound has a profile interval and no standard error.

    "infinite" means that the likelihood keeps rising as a parameter goes to infinity, as when nobody in a group
    conceives. That parameter has a one-sided profile interval and no standard error.

    "not_identified" means that the likelihood is flat in some direction, whose parameters have no standard errors.

    "not_converged" means that the search found no maximum. Do not report the estimates.

    Example:
        >>> fit.status == jf.Status.CONVERGED == "converged"
        True
    """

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
        """The worst of these statuses, or "converged" if there are none."""
        return max(states, key=lambda state: state.rank, default=Status.CONVERGED)


def some(items: Sequence[Any], noun: str = "row") -> str:
    """The number of items and the first few, for a message: '14 rows (first: 3, 17, 22)'."""
    first = ", ".join(str(item) for item in items[:3])
    if len(items) == 1:
        return f"1 {noun} ({first})"
    return f"{len(items):,} {noun}s ({'first: ' if len(items) > 3 else ''}{first})"


def counted(number: float, noun: str) -> str:
    """A number with its noun: '1 couple', '1,844 cycles'."""
    plural = "strata" if noun == "stratum" else f"{noun}s"
    return f"{round(float(number), 2):,.15g} {noun if number == 1 else plural}"


def listed_names(names: Sequence[Any]) -> str:
    """Quote the names and join them with commas. Past the eighth, say only how many more there are."""
    return ", ".join(map(repr, names[:8])) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def in_series(items: Sequence[str]) -> str:
    """Join the items as "a, b and c", or with semicolons if they have commas of their own."""
    if len(items) < 2:
        return "".join(items)
    if len(items) > 2 and any("," in re.sub(r"\(.*\)", "", item) for item in items):
        return f"{'; '.join(items[:-1])}; and {items[-1]}"
    return f"{', '.join(items[:-1])} and {items[-1]}"


def in_sentence(text: str) -> str:
    """A label as it stands inside a sentence: "Age" becomes "age", and "BMI" stays as it is."""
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
