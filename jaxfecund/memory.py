"""The machine's memory, so that a job too large for it is refused before it starts."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from jaxfecund.errors import ModelError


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
    """Refuse to make an array of this many doubles if it cannot fit in memory."""
    if cells > 1_000_000 and 8 * cells > machine_memory():
        raise ModelError(
            f"The formula's columns would take {8 * cells / 1e9:,.1f} GB, and this machine has "
            f"{machine_memory() / 1e9:,.1f} GB of memory. Use fewer terms, or merge levels."
        )
