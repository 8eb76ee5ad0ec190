"""Running many replicates in batches, over threads, devices and processes, with a progress bar."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import closing
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from jaxfecund.engine.devices import Team
from jaxfecund.errors import ModelError

Result = TypeVar("Result")


def check_count(name: str, count: Any) -> int:
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
        raise ModelError(f"{name} must be a whole number of at least 1, not {count!r}.")
    return int(count)


def check_seed(seed: Any, team: Team | None = None) -> int:
    """The user's seed, or a fresh one that all of the team's processes share."""
    if seed is None:
        fresh = np.random.default_rng().integers(2**40, size=1)
        return int((fresh if team is None else team.total(fresh))[0])
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise ModelError(f"seed must be a whole number of at least 0, not {seed!r}.")
    return int(seed)


def in_batches(
    work: Callable[[range, Team], Result], count: int, batch: int, team: Team, progress: bool | None, label: str
) -> Iterator[tuple[range, Result]]:
    """This process's share of `count` items, each batch done by one worker. The bar shows on a terminal by default."""
    workers = len(team.workers) * team.processes
    batch = -(-count // (workers * -(-count // (workers * batch))))  # no larger, and as many batches for each worker
    batches = [range(k * batch, min((k + 1) * batch, count)) for k in team.share(-(-count // batch))]
    shown = progress if progress is not None else sys.stderr.isatty() or "ipykernel" in sys.modules
    bar = None
    if shown and team.rank == 0:
        from tqdm import tqdm

        bar = tqdm(
            total=sum(map(len, batches)), desc=label, unit="fit", delay=0 if progress else 1, leave=bool(progress)
        )
    if len(batches) == 1:  # the whole team shares the chunks instead
        results: Any = (work(items, Team(team.workers)) for items in batches)
    else:
        results = team.stream(lambda k: work(batches[k], team.alone(k)), range(len(batches)))
    try:
        with closing(results):
            for items, result in zip(batches, results, strict=True):
                if bar is not None:
                    bar.update(len(items))
                yield items, result
    finally:
        if bar is not None:
            bar.close()
