"""How a message names an argument or a function, in Python, in R, or with its flag for the command line."""

from __future__ import annotations

import ast
import json
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

_UNSET: Any = object()
_flags_in_use: ContextVar[Collection[str] | None] = ContextVar("flags", default=None)
R: Collection[str] = ("R",)  # stands where a command's flags would, and asks for R's spelling
# In R these names get the prefix "fecund_", since R or a common package has them already, or they are too vague.
_PREFIXED_IN_R = [
    "compare",
    "fit",
    "interaction",
    "load",
    "moments",
    "plot",
    "pool",
    "read",
    "refit",
    "save",
    "scan",
    "simulate",
    "table",
    "validate",
]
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
        """The text for a command that has these flags. It is Python's if they are None, and R's if they are `R`."""
        if flags is None:
            return self.python
        if flags is R:
            return in_r(self.python)
        typed = self.typed if self.typed.split()[0] in flags else self.otherwise
        return f"{self.python} ({typed})" if typed else self.python

    def __str__(self) -> str:
        return self.among(_flags_in_use.get())


def keyword(name: str, value: Any = _UNSET, *, flag: str | None = None) -> Spelling:
    """The spelling of an argument, such as `missing='drop'` and `--missing drop`. With no value it is `missing=`."""
    flag = flag or flag_for(name)
    if value is _UNSET:
        return Spelling(f"{name}=", flag)
    return Spelling(f"{name}={value!r}", flag if value is True else f"{flag} {_as_typed(value)}")


def literal(value: Any) -> str:
    """A value as the user would write it: in R for a call from R, and otherwise in Python."""
    return r_value(value) if _flags_in_use.get() is R else repr(value)


def call(name: str) -> Spelling:
    """The spelling of a function or method, such as `bootstrap()`, that has a command or a flag of `jaxfecund fit`."""
    typed = _TYPED_FOR[name]
    return Spelling(name, typed, f"jaxfecund fit {typed}" if typed.startswith("--") else typed)


def r_name(name: str) -> str:
    """The R package's name for a function, method or model: `pearl.index` is `pearl_index`."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])|\.", "_", name).lower()
    return f"fecund_{name}" if name in _PREFIXED_IN_R else name


def in_r(code: str) -> str:
    """A function's name, `name=` or `name=value`, as R would write it. Other code comes back as it is."""
    if function := re.fullmatch(r"jf\.([\w.]+)(?:\(\))?|(\w+)\(\)", code):
        name = function[1] or function[2]
        return "predict()" if name == "predict" else f"{r_name(name)}()"
    if argument := re.fullmatch(r"([\w.]+)=(.*)", code):
        try:
            return f"{argument[1]} = {r_value(ast.literal_eval(argument[2]))}" if argument[2] else f"`{argument[1]}`"
        except (SyntaxError, ValueError):
            return f"{argument[1]} = {argument[2]}"
    return code


def r_value(value: Any) -> str:
    if isinstance(value, Mapping):
        names = (key if str(key).isidentifier() else r_value(str(key)) for key in value)
        return f"list({', '.join(f'{name} = {r_value(it)}' for name, it in zip(names, value.values(), strict=True))})"
    if isinstance(value, list | tuple):
        return f"c({', '.join(map(r_value, value))})"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    return {"None": "NULL", "True": "TRUE", "False": "FALSE"}.get(repr(value), repr(value))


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
    """A `with` block in which messages name the flags of a command that has these, or use R's spelling for `R`."""
    token = _flags_in_use.set(flags)
    try:
        yield
    finally:
        _flags_in_use.reset(token)
