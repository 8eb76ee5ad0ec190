"""A text file's bytes, in any encoding and with any line ends, as UTF-8 with newlines."""

import codecs
import re

from jaxfecund.errors import DataError
from jaxfecund.io.request import Request
from jaxfecund.notes import Private
from jaxfecund.spelling import keyword

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
MARKUP = re.compile(rb'\s*(<\?xml|<!doctype|<html|<table|<head|<meta|\{\\rtf|\[?\s*\{\s*")', re.IGNORECASE)
BINARY = "it is not text, or it is damaged. The formats read are CSV, TSV, Excel, ODS, Stata, SAS, SPSS, R and Parquet."


def as_utf8(data: bytes, request: Request) -> bytes:
    encoding = request.encoding or _evident_encoding(data)
    if encoding is not None:
        data = _recode(data, encoding)
    if b"\0" in data or CONTROL.search(data, 0, 4096):
        raise DataError(BINARY)
    if not data.isascii():
        if encoding is None:
            data = _recode_unmarked(data, request)
        # Files that were joined end to end have a byte-order mark at each seam.
        data = data.replace(codecs.BOM_UTF8, b"")
    if MARKUP.match(data[:4096]):
        raise DataError("it is HTML, XML, RTF or JSON, whatever its name says. Save the table as CSV or xlsx.")
    if b"\r" in data:
        # Python's csv module, misused on Windows, ends lines with \r\r\n.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) < len(even) / 10:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and odd.count(0) < len(odd) / 10:
        return "utf-16-be"
    return None


def _recode(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(
            f"line {line} is not {encoding} text. The file is cut short, or has another encoding: "
            f"name it, as in {keyword('encoding', 'cp1250')}."
        ) from None


def _recode_unmarked(data: bytes, request: Request) -> bytes:
    try:
        data.decode()
    except UnicodeDecodeError:
        pass
    else:
        return data
    # Two encodings in one file would make two categories of one word.
    if re.search(rb"\xc3[\x80-\xbf]", data) and not re.search(rb"[\x80-\xff]{5}", data):
        return _recode(data, "utf-8")
    recoded = _recode(data, "cp1252")
    # Western European words have their accents one or two at a time, and no symbols inside them.
    if odd := re.search(rb"[\x80-\xff]{4,12}|[a-z][\x80\x82-\x89\x8b\x8e\x9f\xa3\xa5\xb3\xb9][a-z]", data):
        request.caution(
            "encoding",
            "it is not UTF-8, and was read as Western European text{example}. If that is wrong, name the encoding, "
            "as in {remedy}.",
            paper="The data file's encoding was guessed, so some of its text may be misread.",
            example=Private(f", which gives {odd[0].decode('cp1252')!r}", ""),
            remedy=keyword("encoding", "cp1251"),
        )
    return recoded
