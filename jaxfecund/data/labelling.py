"""What a result takes along from its study's file, so that it can be printed in the file's own words."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from jaxfecund.data.codebook import Meaning
from jaxfecund.data.cohort import Cohort
from jaxfecund.data.columns import fold
from jaxfecund.data.study import Study


def column_labels(study: Study | None, names: Iterable[str]) -> dict[str, str]:
    """The descriptions of these columns, such as Stata's variable labels, under the names as they were asked for."""
    stated = None if study is None else study._selector.sheet.rows.frame.attrs.get("column_labels")
    if not isinstance(stated, Mapping):
        return {}
    by_folded = {fold(name): label for name, label in stated.items()}
    found = {name: stated.get(name, by_folded.get(fold(name))) for name in names}
    return {name: str(label) for name, label in found.items() if label}


def labelled_attrs(titles: Mapping[str, str], meanings: Mapping[str, Meaning], study: Study | None) -> dict[str, Any]:
    """For a table of results, under the keys of `jf.read`."""
    attrs = {
        "column_labels": dict(titles),
        "value_labels": {name: dict(meaning.labels) for name, meaning in meanings.items() if meaning.labels},
    }
    return {key: value for key, value in attrs.items() if value}


def table_attrs(study: Study, cohort: Cohort, level: float) -> dict[str, Any]:
    """For a table by the cohort's variables, whose intervals have this level."""
    return {"level": level} | labelled_attrs(column_labels(study, cohort.values), cohort.meanings, study)


def value_labels(meanings: Mapping[str, Meaning]) -> dict[str, Mapping[Any, str]]:
    """By column, the words for its codes."""
    return {name: meaning.labels for name, meaning in meanings.items() if meaning.labels}
