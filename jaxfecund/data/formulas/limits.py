"""How large a formula and its columns may be."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from jaxfecund.errors import ModelError

MAX_CHARACTERS = 10_000
MAX_COLUMNS = 500
MAX_DEGREE = 20
MAX_DEPTH = 100


@cache
def machine_memory() -> float:
    """Bytes of memory in the machine, or in the container if that is less; infinite where neither is known."""
    sizes = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(size for size in sizes if size > 0)


def check_memory(cells: int) -> None:
    if cells > 1_000_000 and 8 * cells > machine_memory():
        raise ModelError(
            f"The formula's columns would take {8 * cells / 1e9:,.1f} GB, and this machine has "
            f"{machine_memory() / 1e9:,.1f} GB of memory. Use fewer terms, or merge levels."
        )


def too_many_columns(term: str, count: int) -> ModelError:
    return ModelError(
        f"With {term!r} the formula has {count:,} columns or more; the limit is {MAX_COLUMNS}. "
        "Is an identifier or a measurement being used as a category? If not, merge levels or drop interactions."
    )
