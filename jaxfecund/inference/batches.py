"""Dividing many fits among threads, devices and processes, in batches, with a progress bar."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import closing
from math import ceil
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeVar
from zlib import crc32

import numpy as np

from jaxfecund.errors import DataError, ModelError
from jaxfecund.formulas import attended
from jaxfecund.study.cohort import Cohort

if TYPE_CHECKING:  # An analysis with no model checks its seed here, and should not wait for JAX to be imported.
    from jaxfecund.engine.devices import Workers

Result = TypeVar("Result")
_ROWS, _STUDIES = 250_000, 128  # the most rows and the most studies in a batch on a CPU


def check_count(name: str, count: Any) -> int:
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
        raise ModelError(f"{name} must be a whole number of at least 1, not {count!r}.")
    return int(count)


def check_seed(seed: Any, workers: Workers | None = None) -> int:
    """Check the user's seed or, if there is none, draw a fresh one that all the processes share."""
    if seed is None:
        fresh = np.random.default_rng().integers(2**40, size=1)
        return int((fresh if workers is None else workers.total(fresh))[0])
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise ModelError(f"seed must be a whole number of at least 0, not {seed!r}.")
    return int(seed)


def require_same(workers: Workers, cohort: Cohort, *settings: Any) -> None:
    """Check that all processes were given the same data and settings. If not, their results would be silently mixed."""
    couples = cohort.couples
    if workers.processes == 1:
        return
    digest = crc32(repr(settings).encode())
    arrays = (
        couples.entry,
        couples.lower,
        couples.time,
        couples.event,
        couples.counts,
        cohort.rows.weights,
        cohort.rows.at_risk,
    )
    for array in (*arrays, couples.couple, *cohort.rows.values.values()):
        if array is not None:
            digest = crc32(np.ascontiguousarray(getattr(array, "codes", array)).tobytes(), digest)
    if (workers.total((np.arange(workers.processes) == workers.rank) * digest) != digest).any():
        raise DataError(
            "The processes were given different data or arguments. Each must hold the whole study and make the same "
            "call, with the same seed for anything random; the work is divided for you."
        )


def batch_size(rows: int, workers: Workers) -> int:
    """How many studies with this many rows to fit together."""
    size = min(_ROWS // max(rows, 1), _STUDIES)
    return max(1, 8 * size if workers.vectorised else size)


def _shows_bar(progress: bool | None) -> bool:
    if sys.stderr is None:  # as under pythonw, and in some embedded interpreters
        return False
    return progress if progress is not None else sys.stderr.isatty() or "ipykernel" in sys.modules


def in_batches(
    work: Callable[[range, Workers], Result],
    count: int,
    batch: int,
    workers: Workers,
    progress: bool | None,
    label: str,
) -> Iterator[tuple[range, Result]]:
    """Do this process's share of `count` items, one worker to a batch, and yield each batch's range and result."""
    threads = len(workers.devices) * workers.processes
    rounds = ceil(count / (threads * batch))
    batch = ceil(count / (threads * rounds))  # shrunk, so that every worker gets the same number of batches
    batches = [range(k * batch, min((k + 1) * batch, count)) for k in workers.share(ceil(count / batch))]
    bar = None
    if workers.rank == 0 and _shows_bar(progress):
        from tqdm import tqdm

        bar = tqdm(total=sum(map(len, batches)), desc=label, unit="", delay=0 if progress else 1, leave=bool(progress))
    if len(batches) == 1:  # A single batch is divided among all the local devices instead.
        results: Any = (work(items, workers.local) for items in batches)
    else:
        results = workers.stream(lambda k: work(batches[k], workers.alone(k)), range(len(batches)))
        results = attended(results)
    try:
        with closing(results):
            for items, result in zip(batches, results, strict=True):
                if bar is not None:
                    bar.update(len(items))
                yield items, result
    finally:
        if bar is not None:
            bar.close()
