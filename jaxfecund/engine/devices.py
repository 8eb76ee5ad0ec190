"""Dealing work to threads, devices and processes."""

from __future__ import annotations

import io
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np

from jaxfecund.engine.compiling import float64
from jaxfecund.errors import ModelError

Item = TypeVar("Item")
Result = TypeVar("Result")
_thread = threading.local()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """One pool a process, since threads do not survive a fork."""
    return ThreadPoolExecutor(workers, "jaxfecund")


@dataclass(frozen=True)
class Team:
    """Who does the work: a device for each of this process's threads, and the processes that share the job."""

    workers: tuple[Any, ...]
    processes: int = 1
    rank: int = 0

    @staticmethod
    def of(devices: Any = None) -> Team:
        """The team for a `devices=` argument: None, a back end's name, a device or a list of devices."""
        if devices is None or isinstance(devices, str):
            try:
                devices = jax.local_devices(backend=devices)
            except RuntimeError as error:
                raise ModelError(f"JAX has no {devices!r} devices here. It has {jax.local_devices()}.") from error
        devices = list(devices) if isinstance(devices, Iterable) else [devices]
        if not devices or not all(isinstance(device, jax.Device) for device in devices):
            raise ModelError("devices must be JAX devices, such as jax.devices(), or a back end's name, such as 'cpu'.")
        if len({device.platform for device in devices}) > 1:
            raise ModelError("devices must all be of one back end.")
        processes = {device.process_index for device in devices}
        local = [device for device in devices if device.process_index == jax.process_index()]
        if not local or len(processes) not in (1, jax.process_count()):
            raise ModelError("devices must be this process's own, or include some of every process's: jax.devices().")
        # XLA runs a loop on one core, so a CPU device is shared by as many threads as there are cores.
        threads = max(cores(), len(local)) if local[0].platform == "cpu" else len(local)
        workers = tuple(local[k % len(local)] for k in range(threads))
        return Team(workers, len(processes), jax.process_index() if len(processes) > 1 else 0)

    @property
    def platform(self) -> str:
        return self.workers[0].platform

    @property
    def vectorised(self) -> bool:
        """Whether chunks run side by side under `vmap`, as suits an accelerator, or in turn, as suits a cache."""
        return self.platform != "cpu"

    @property
    def lanes(self) -> int:
        """Replicates that share one pass over a chunk."""
        return 64 if self.vectorised else 8

    def alone(self, worker: int) -> Team:
        return Team((self.workers[worker % len(self.workers)],))

    def stream(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Results in order, from this process's threads. Few items are in hand at once, so memory stays flat."""

        def work(item: Item) -> Result:
            _thread.busy = True
            with float64():
                return function(item)

        if len(self.workers) == 1 or getattr(_thread, "busy", False):
            for item in items:
                with float64():
                    result = function(item)
                yield result
            return
        pool = _pool(len(self.workers), os.getpid())
        pending: deque[Future[Result]] = deque()
        try:
            for item in items:
                pending.append(pool.submit(work, item))
                if len(pending) > 2 * len(self.workers):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:  # on Ctrl-C or an error, what has not started never does
            for future in pending:
                future.cancel()

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Results in order, for a few short items. This thread takes a share, which saves a hand-over."""
        shares = 1 if getattr(_thread, "busy", False) else min(len(self.workers), len(items))
        results: list[Any] = [None] * len(items)
        queue = iter(range(len(items)))

        def work() -> None:
            with float64():
                for k in queue:
                    results[k] = function(items[k])

        others = [_pool(len(self.workers), os.getpid()).submit(work) for _ in range(shares - 1)]
        try:
            work()
        finally:
            deque(queue, maxlen=0)
        for future in others:
            if not future.cancel():
                future.result()
        return results

    def share(self, count: int) -> range:
        """This process's part of `count` items."""
        return range(self.rank, count, self.processes)

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum of every process's array, the same to the last bit on each."""
        if self.processes == 1:
            return values
        from jax.experimental.multihost_utils import process_allgather

        with float64():
            return np.asarray(process_allgather(values)).sum(0)

    def gather(self, records: Mapping[int, Result], kind: type[Result]) -> dict[int, Result]:
        """Every process's records, which are dataclasses of arrays and numbers."""
        buffer = io.BytesIO()
        np.savez(
            buffer, **{f"{k} {name}": value for k, record in records.items() for name, value in vars(record).items()}
        )
        own, mine = np.frombuffer(buffer.getvalue(), np.uint8), np.arange(self.processes) == self.rank
        sizes = self.total(mine * len(own))
        lines = self.total(mine[:, None] * np.pad(own, (0, sizes.max() - len(own)))).astype(np.uint8)
        fields: dict[int, dict[str, Any]] = {}
        for line, size in zip(lines, sizes, strict=True):
            for key, value in np.load(io.BytesIO(line[:size].tobytes())).items():
                fields.setdefault(int(key.split()[0]), {})[key.split()[1]] = value[()]
        return {k: kind(**values) for k, values in fields.items()}
