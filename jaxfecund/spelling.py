"""How a message names an argument or a function, with its flag beside it for a user of the command line."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

_UNSET: Any = object()
_flags_in_use: ContextVar[Collection[str] | None] = ContextVar("flags", default=None)
_TYPED_FOR = {
    "bootstrap()": "--bootstrap",
    "wald_test()": "--wald-test",
    "predict()": "--predict",
    "predict_days()": "--predict-days",
    "standardize()": "--standardize",
    "group_effects()": "--group-effects",
    "newdata": "--at or --newdata",
    "jf.lr_test": "--lr-test",
    "jf.compare": "--compare",
    "jf.Heaped": "--heaped",
    "jf.life_table": "jaxfecund life-table",
    "jf.pearl.index": "jaxfecund pearl",
}


@dataclass(frozen=True)
class Spelling:
    """One thing as it is written in Python, and as it is typed on the command line."""

    python: str
    typed: str
    otherwise: str = ""  # what to type where the running command has no such flag

    def among(self, flags: Collection[str] | None) -> str:
        """For a command that has these flags, or for Python if they are None."""
        if flags is None:
            return self.python
        typed = self.typed if self.typed.split()[0] in flags else self.otherwise
        return f"{self.python} ({typed})" if typed else self.python

    def __str__(self) -> str:
        return self.among(_flags_in_use.get())


def keyword(name: str, value: Any = _UNSET, *, flag: str | None = None) -> Spelling:
    """`missing='drop'`, which is `--missing drop`. With no value it is `missing=`."""
    flag = flag or flag_for(name)
    if value is _UNSET:
        return Spelling(f"{name}=", flag)
    return Spelling(f"{name}={value!r}", flag if value is True else f"{flag} {_as_typed(value)}")


def call(name: str) -> Spelling:
    """A function or method, such as `bootstrap()`, for which there is a flag of `jaxfecund fit` or a command."""
    typed = _TYPED_FOR[name]
    return Spelling(name, typed, f"jaxfecund fit {typed}" if typed.startswith("--") else typed)


def flag_for(name: str) -> str:
    return "--" + name.replace("_", "-")


def _as_typed(value: Any) -> str:
    if isinstance(value, Mapping):
        return repr(",".join(f"{key}={item}" for key, item in value.items()))
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    return repr(value) if isinstance(value, str) and not value.isidentifier() and len(value) != 1 else str(value)


@contextmanager
def with_flags(flags: Collection[str]) -> Iterator[None]:
    """Within this block, errors name the flags of a command that has these."""
    token = _flags_in_use.set(flags)
    try:
        yield
    finally:
        _flags_in_use.reset(token)
