"""Dividing work among threads, devices and processes."""

from __future__ import annotations

import io
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np

from jaxfecund.engine.compiling import float64
from jaxfecund.errors import ModelError

Item = TypeVar("Item")
Output = TypeVar("Output")
_thread = threading.local()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """A pool of threads. The process's id is part of the cache's key, since threads do not survive a fork."""
    return ThreadPoolExecutor(workers, "jaxfecund")


@dataclass(frozen=True)
class Workers:
    """Who does the work: a device for each of this process's threads, and the processes that share the job."""

    devices: tuple[Any, ...]
    processes: int = 1
    rank: int = 0

    @staticmethod
    def of(devices: Any = None) -> Workers:
        """The workers for a `devices=` argument: None, a back end's name, a device or a list of devices."""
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
        platform, processes = devices[0].platform, {device.process_index for device in devices}
        rank = jax.process_index(platform)
        local = [device for device in devices if device.process_index == rank]
        if not local or len(processes) not in (1, jax.process_count(platform)):
            raise ModelError("devices must be this process's own, or include some of every process's: jax.devices().")
        # XLA runs a loop on one core, so a CPU device is shared by as many threads as there are cores.
        threads = max(cores(), len(local)) if platform == "cpu" else len(local)
        own = tuple(local[k % len(local)] for k in range(threads))
        return Workers(own, len(processes), rank if len(processes) > 1 else 0)

    @property
    def platform(self) -> str:
        return self.devices[0].platform

    @property
    def vectorised(self) -> bool:
        """Whether runs and chunks are computed side by side under `vmap`, as suits an accelerator, and not in turn."""
        return self.platform != "cpu"

    @property
    def local(self) -> Workers:
        """The workers of this process alone, which need not wait for the other processes."""
        return Workers(self.devices)

    def __reduce__(self) -> tuple[Any, ...]:
        """Devices belong to a process, so an unpickled copy uses the default ones."""
        return Workers.of, ()

    def alone(self, worker: int) -> Workers:
        """One of the workers, for a task that already has a thread of its own."""
        return Workers((self.devices[worker % len(self.devices)],))

    def stream(self, function: Callable[[Item], Output], items: Iterable[Item]) -> Iterator[Output]:
        """Yield the function's results in order, computed on this process's threads.

        Only a few items are in progress at once, so the memory needed does not grow with their number.
        """

        def work(item: Item) -> Output:
            _thread.busy = True
            return function(item)

        if len(self.devices) == 1 or getattr(_thread, "busy", False):
            yield from map(function, items)
            return
        pool = _pool(len(self.devices), os.getpid())
        pending: deque[Future[Output]] = deque()
        try:
            for item in items:
                pending.append(pool.submit(copy_context().run, work, item))
                if len(pending) > 2 * len(self.devices):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:  # On Ctrl-C or an error, cancel the items that have not started.
            for future in pending:
                future.cancel()

    def map(self, function: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
        """The function's results in order, for a few quick items. The calling thread works too, which saves time."""
        shares = 1 if getattr(_thread, "busy", False) else min(len(self.devices), len(items))
        results: list[Any] = [None] * len(items)
        queue = iter(range(len(items)))

        def work() -> None:
            for k in queue:
                results[k] = function(items[k])

        others = [_pool(len(self.devices), os.getpid()).submit(copy_context().run, work) for _ in range(shares - 1)]
        try:
            work()
        finally:
            # Empty the queue, so that after an error the other threads take no more items.
            deque(queue, maxlen=0)
        for future in others:
            if not future.cancel():
                future.result()
        return results

    def share(self, count: int) -> range:
        """This process's part of `count` items."""
        return range(self.rank, count, self.processes)

    def stacked(self, values: np.ndarray) -> np.ndarray:
        """Every process's array, on a new first axis."""
        if self.processes == 1:
            return values[None]
        from jax.experimental.multihost_utils import process_allgather

        with float64():
            return np.asarray(process_allgather(values))

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum of every process's array, the same to the last bit on each."""
        return values if self.processes == 1 else self.stacked(values).sum(0)

    def gather(self, records: Mapping[int, Output], kind: type[Output]) -> dict[int, Output]:
        """Every process's records, which are dataclasses of arrays and numbers."""
        buffer = io.BytesIO()
        arrays = {f"{k} {name}": value for k, record in records.items() for name, value in vars(record).items()}
        np.savez(buffer, **arrays)
        own = np.frombuffer(buffer.getvalue(), np.uint8)
        sizes = self.stacked(np.array([len(own)]))[:, 0]
        lines = self.stacked(np.pad(own, (0, sizes.max() - len(own))))
        fields: dict[int, dict[str, Any]] = {}
        for line, size in zip(lines, sizes, strict=True):
            for key, value in np.load(io.BytesIO(line[:size].tobytes())).items():
                number, name = key.split()
                fields.setdefault(int(number), {})[name] = value[()]
        return {k: kind(**values) for k, values in fields.items()}
