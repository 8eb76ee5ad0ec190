"""Dealing work to threads, devices and processes."""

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
Result = TypeVar("Result")
_thread = threading.local()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """One pool a process, since threads do not survive a fork."""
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
        """Whether members and chunks run side by side under `vmap`, as suits an accelerator, or in turn."""
        return self.platform != "cpu"

    @property
    def local(self) -> Workers:
        """This process's alone, which need not wait for the others."""
        return Workers(self.devices)

    def __reduce__(self) -> tuple[Any, ...]:
        """Devices belong to a process, so a copy works on the default ones."""
        return Workers.of, ()

    def alone(self, worker: int) -> Workers:
        return Workers((self.devices[worker % len(self.devices)],))

    def stream(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Results in order, from this process's threads. Few items are in hand at once, so memory stays flat."""

        def work(item: Item) -> Result:
            _thread.busy = True
            return function(item)

        if len(self.devices) == 1 or getattr(_thread, "busy", False):
            yield from map(function, items)
            return
        pool = _pool(len(self.devices), os.getpid())
        pending: deque[Future[Result]] = deque()
        try:
            for item in items:
                pending.append(pool.submit(copy_context().run, work, item))
                if len(pending) > 2 * len(self.devices):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:  # on Ctrl-C or an error, what has not started never does
            for future in pending:
                future.cancel()

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Results in order, for a few short items. This thread takes a share, which saves a hand-over."""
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

    def gather(self, records: Mapping[int, Result], kind: type[Result]) -> dict[int, Result]:
        """Every process's records, which are dataclasses of arrays and numbers."""
        buffer = io.BytesIO()
        np.savez(
            buffer, **{f"{k} {name}": value for k, record in records.items() for name, value in vars(record).items()}
        )
        own = np.frombuffer(buffer.getvalue(), np.uint8)
        sizes = self.stacked(np.array([len(own)]))[:, 0]
        lines = self.stacked(np.pad(own, (0, sizes.max() - len(own))))
        fields: dict[int, dict[str, Any]] = {}
        for line, size in zip(lines, sizes, strict=True):
            for key, value in np.load(io.BytesIO(line[:size].tobytes())).items():
                fields.setdefault(int(key.split()[0]), {})[key.split()[1]] = value[()]
        return {k: kind(**values) for k, values in fields.items()}
