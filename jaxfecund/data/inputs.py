"""The record of the data files that this process has read, which no output may replace."""

from __future__ import annotations

import os
from pathlib import Path

_read: set[Path] = set()


def record_input(path: str | os.PathLike[str]) -> None:
    """The path is resolved at once, since the working directory and links may change."""
    _read.add(Path(os.path.realpath(os.path.expanduser(path))))


def recorded_inputs() -> list[Path]:
    return list(_read)
