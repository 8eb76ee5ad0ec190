"""Options as they are typed."""

from collections.abc import Iterable

from jaxfecund.spelling import flag_for


def spelled(names: Iterable[str]) -> str:
    return ", ".join(map(flag_for, names))
