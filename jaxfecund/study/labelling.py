"""What a result takes along from its study's file, so that it can be printed in the file's own words."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from jaxfecund.codebook import Meaning
from jaxfecund.io import fold
from jaxfecund.study.study import Study


def column_labels(study: Study | None, names: Iterable[str]) -> dict[str, str]:
    """The descriptions of these columns, such as Stata's variable labels, under the names as they were asked for."""
    stated = None if study is None else study._selector.sheet.rows.frame.attrs.get("column_labels")
    if not isinstance(stated, Mapping):
        return {}
    by_folded = {fold(name): label for name, label in stated.items()}
    found = {name: stated.get(name, by_folded.get(fold(name))) for name in names}
    return {name: str(label) for name, label in found.items() if label}


def value_labels(meanings: Mapping[str, Meaning]) -> dict[str, Mapping[Any, str]]:
    """For each column with value labels, a mapping from its codes to those labels, such as 1 to "smoker"."""
    return {name: meaning.labels for name, meaning in meanings.items() if meaning.labels}
