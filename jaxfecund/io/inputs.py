"""The record of the data files that this process has read, which no output may replace."""

from __future__ import annotations

import os
from pathlib import Path

_read: set[Path] = set()


def record_input(path: str | os.PathLike[str]) -> None:
    """The path is resolved at once, since the working directory and links may change."""
    _read.add(Path(os.path.realpath(os.path.expanduser(path))))


def recorded_inputs() -> list[Path]:
    """A file that has been deleted is forgotten, so that its name may be used again."""
    _read.difference_update([path for path in list(_read) if not os.path.exists(path)])
    return list(_read)
