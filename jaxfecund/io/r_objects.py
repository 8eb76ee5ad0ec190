"""R's objects as rdata parses them, with their attributes and text read only when they are asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxfecund.io.request import Request
from jaxfecund.notes import Private
from jaxfecund.spelling import keyword

LATIN1, UTF8 = 4, 8  # the bits with which R marks a string's encoding


class RObject:
    def __init__(self, node: Any, decode: Callable[[Any], str | None]) -> None:
        self.node = node.referenced_object or node
        self.type: str = self.node.info.type.name
        self.decode = decode

    @cached_property
    def attributes(self) -> dict[str, RObject]:
        return {} if self.node.attributes is None else dict(RObject(self.node.attributes, self.decode).items())

    def get(self, attribute: str) -> list[Any]:
        return self.attributes[attribute].values() if attribute in self.attributes else []

    def inherits(self, name: str) -> bool:
        return name in self.get("class")

    def numbers(self) -> np.ndarray:
        """Logical, integer or real values as floats, with NaN for NA."""
        numbers = np.ma.filled(self.node.value.astype(float), np.nan)
        return np.where(np.isnan(numbers), np.nan, numbers)  # R's NA is a NaN that makes arithmetic warn

    def values(self) -> list[Any]:
        """Those of a vector or a list. NA is None, or NaN among reals."""
        if self.type == "STR":
            return [self.decode(text) for text in self.node.value]
        if self.type == "VEC":
            return [RObject(node, self.decode) for node in self.node.value]
        return self.node.value.tolist() if self.type in ("LGL", "INT", "REAL") else []

    def items(self) -> Iterator[tuple[str, RObject]]:
        """The members of a list, or of a pairlist such as a workspace. One with no name has its number."""
        if self.type == "VEC":
            names = self.get("names") or [""] * len(self.node.value)
            for number, (name, member) in enumerate(zip(names, self.values(), strict=True), 1):
                yield name or str(number), member
        node = self.node
        while node.info.type.name == "LIST":
            tag = node.tag and (node.tag.referenced_object or node.tag)
            member, node = node.value
            yield (tag and self.decode(tag.value)) or "", RObject(member, self.decode)


def parse(data: bytes, request: Request) -> RObject:
    from rdata import parser

    expanders = {
        **parser.DEFAULT_ALTREP_MAP,
        b"compact_intseq": _sequence,
        b"deferred_string": _numerals,
        b"wrap_list": parser.DEFAULT_ALTREP_MAP[b"wrap_string"],
    }
    extension = ".rda" if data.startswith(b"RD") else ".rds"  # rdata warns unless this agrees with the contents
    parsed = parser.parse_data(data, altrep_constructor_dict=expanders, extension=extension)
    native = request.encoding or parsed.extra.encoding or "utf-8"

    def decode(text: Any) -> str | None:
        if text.value is None:
            return None
        flags = text.info.gp
        # R too takes what is marked as Latin-1 for Windows-1252.
        encoding = "utf-8" if flags & UTF8 else "cp1252" if flags & LATIN1 else native
        return _decoded(text.value, encoding, request)

    return RObject(parsed.object, decode)


def _decoded(text: bytes, encoding: str, request: Request) -> str:
    if text.isascii():
        return text.decode()
    for attempt in (encoding, "utf-8"):
        try:
            return text.decode(attempt)
        except (UnicodeError, LookupError):
            continue
    guess = text.decode("cp1252", "backslashreplace")
    request.caution(
        "encoding",
        "some text is not {encoding}, and was read as Western European{example}. If that is wrong, name the encoding, "
        "as in {remedy}.",
        paper="The data file's encoding was guessed, so some of its text may be misread.",
        encoding=encoding,
        example=Private(f", which gives {guess!r}", ""),
        remedy=keyword("encoding", "cp1251"),
    )
    return guess


# R stores some vectors as recipes. rdata 1.1 cuts 3:1 short, and cannot make text of a missing integer.
def _sequence(state: Any) -> tuple[Any, np.ndarray]:
    from rdata.parser import RObjectType

    length, first, step = map(int, state.value)
    return replace(state.info, type=RObjectType.INT), np.arange(first, first + length * step, step)


def _numerals(state: Any) -> tuple[Any, list[Any]]:
    """as.character() of numbers."""
    from rdata import parser

    numbers = state.value[0]
    info = replace(numbers.info, type=parser.RObjectType.CHAR, object=False, attributes=False, gp=0)
    texts = [None if np.isnan(number) else b"%.15g" % number for number in RObject(numbers, str).numbers()]
    return replace(info, type=parser.RObjectType.STR), [parser.RObject(info, text, None) for text in texts]
