"""From a name, as a user typed it, to a table's column."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, suggestion


def find(frame_or_names: Any, name: Any) -> Any:
    """The column called `name`, or else the only one that differs just in case, spaces or underscores."""
    names = list(frame_or_names.columns if isinstance(frame_or_names, pd.DataFrame) else frame_or_names)
    if not isinstance(name, Hashable) or isinstance(name, bool | np.bool_) or name is None:
        given = repr(name) if isinstance(name, Hashable) else f"a {type(name).__name__}"
        raise DataError(f"the name of a column is needed, not {given}. Put the values in the data and give their name.")
    matches = [known for known in names if known == name] or [known for known in names if fold(known) == fold(name)]
    if len(matches) > 1:
        raise DataError(f"{name!r} could be any of the columns {', '.join(map(repr, matches))}. Rename all but one.")
    if not matches:
        raise DataError(f"there is no column {name!r}. {suggestion(name, names)}")
    return matches[0]


def is_among(names: Any, name: Any) -> bool:
    """Whether `find` has anything to choose from."""
    return any(fold(known) == fold(name) for known in names)


def fold(name: Any) -> str:
    """A name without the differences that `find` forgives."""
    return re.sub(r"[\s_]+", "_", str(name).strip()).casefold()


def rounded_identifiers(name: str, example: str) -> DataError:
    return DataError(
        f"column {name!r} has identifiers that a spreadsheet has rounded, such as {example}, so different ones may "
        "now be equal. Export the column again as text."
    )
