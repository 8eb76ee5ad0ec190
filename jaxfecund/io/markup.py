"""What calamine does not report of a sheet, from its XML: formulas with no stored value, and merged cells in ods."""

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, ParseError, fromstring, iterparse

from jaxfecund.errors import DataError
from jaxfecund.io.isolation import damaged

Place = tuple[int, int]  # row and column, from 0
OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
DAMAGE = (zipfile.BadZipFile, zlib.error, ParseError, EOFError, OSError, ValueError, RuntimeError)
FORMULA = re.compile(rb"[<:]f[ >/]")


@dataclass
class Markup:
    merged: list[tuple[Place, Place]] = field(default_factory=list)  # first and last cells
    uncalculated: list[Place] = field(default_factory=list)


def check_archive(data: bytes) -> None:
    """Refuse a zip file that is no workbook."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        is_workbook = "content.xml" in archive.namelist() or b"sheet" in archive.read("[Content_Types].xml")
    except KeyError:
        is_workbook = any("workbook." in name for name in archive.namelist())
    except DAMAGE as error:
        raise damaged("Excel or OpenDocument", str(error)) from None
    if not is_workbook:
        raise DataError("it is a zip archive or a document, not a workbook. Unpack it, or save the table as xlsx.")


def read_markup(data: bytes, sheet: str) -> Markup:
    """Nothing is found in xls and xlsb, which are not XML."""
    if not data.startswith(b"PK"):
        return Markup()
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if "content.xml" in archive.namelist():
            return _opendocument(archive.read("content.xml"), sheet)
        return Markup(uncalculated=_uncalculated(archive, sheet))
    except DAMAGE as error:
        raise damaged("Excel or OpenDocument", str(error)) from None


def reference(place: Place) -> str:
    """A cell as a spreadsheet names it: (1, 27) is AB2."""
    row, column = place
    letters = ""
    while column >= 0:
        letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
    return f"{letters}{row + 1}"


def _opendocument(content: bytes, sheet: str) -> Markup:
    markup = Markup()
    if b"rows-spanned" not in content and b":formula" not in content:
        return markup
    for (row, column), cell in _opendocument_cells(content, sheet):
        rows, columns = (max(int(cell.get(f"{TABLE}number-{way}-spanned", 1)), 1) for way in ("rows", "columns"))
        if rows > 1:
            markup.merged.append(((row, column), (row + rows - 1, column + columns - 1)))
        if f"{TABLE}formula" in cell.attrib and f"{OFFICE}value-type" not in cell.attrib and not len(cell):
            markup.uncalculated.append((row, column))
    return markup


def _opendocument_cells(content: bytes, sheet: str) -> Iterator[tuple[Place, Element]]:
    inside, row = False, 0
    for event, element in iterparse(io.BytesIO(content), ("start", "end")):
        if element.tag == f"{TABLE}table":
            inside = event == "start" and element.get(f"{TABLE}name") == sheet
        elif element.tag == f"{TABLE}table-row" and event == "end":
            if inside:
                column = 0
                for cell in element:
                    yield (row, column), cell
                    column += int(cell.get(f"{TABLE}number-columns-repeated", 1))
                row += int(element.get(f"{TABLE}number-rows-repeated", 1))
            element.clear()


def _uncalculated(archive: zipfile.ZipFile, sheet: str) -> list[Place]:
    """In an xlsx file. Programs other than spreadsheets write a formula with no value, or with 0 in its stead."""
    links = _links(archive, "")
    path = next((target for kind, target in links.values() if kind.endswith("/officeDocument")), "xl/workbook.xml")
    if not path.endswith(".xml"):
        return []
    book = fromstring(_part(archive, path) or "<none/>")
    entries = [entry for entry in book.iterfind("{*}sheets/{*}sheet") if entry.get("name") == sheet]
    ids = {value for entry in entries for key, value in entry.items() if key.endswith("}id")}
    content = b"".join(_part(archive, target) for key, (_, target) in _links(archive, path).items() if key in ids)
    if not FORMULA.search(content):
        return []
    stored = dict(_formula_values(content))
    to_be_calculated = any(entry.get("fullCalcOnLoad") in ("1", "true") for entry in book.iterfind("{*}calcPr"))
    if to_be_calculated and set(stored.values()) <= {None, "0"}:
        return list(stored)
    return [place for place, value in stored.items() if value is None]


def _formula_values(content: bytes) -> Iterator[tuple[Place, str | None]]:
    row = -1
    for _, element in iterparse(io.BytesIO(content)):
        if not element.tag.endswith("}row"):
            continue
        space = element.tag.removesuffix("row")
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            column = _column(cell.attrib["r"]) if "r" in cell.attrib else column + 1
            if cell.find(f"{space}f") is not None and cell.get("t") != "inlineStr":
                value = cell.findtext(f"{space}v")
                # A formula whose result is text may well give none.
                yield (row, column), value if cell.get("t") == "str" else value or None
        element.clear()


def _column(cell: str) -> int:
    number = 0
    for letter in cell.rstrip("0123456789").upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _links(archive: zipfile.ZipFile, path: str) -> dict[str, tuple[str, str]]:
    """By their IDs, the types and the paths of the parts that this one refers to."""
    folder, name = posixpath.split(path)
    links = fromstring(_part(archive, posixpath.join(folder, "_rels", f"{name}.rels")) or "<none/>")
    return {
        link.get("Id", ""): (link.get("Type", ""), posixpath.join(folder, link.get("Target", ""))) for link in links
    }


def _part(archive: zipfile.ZipFile, path: str) -> bytes:
    wanted = posixpath.normpath(path).lstrip("/").casefold()
    names = [name for name in archive.namelist() if name.replace("\\", "/").casefold() == wanted]
    return archive.read(names[0]) if names else b""
