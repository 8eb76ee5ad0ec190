"""How kernels are compiled: in float64, with the options that suit small loops, and once."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from typing import Any

import jax
import numpy as np

from jaxfecund.engine import disk_cache
from jaxfecund.errors import ModelError
from jaxfecund.memory import machine_memory

# These options change XLA's defaults on a CPU. By default it drops optimisation barriers before it fuses, and then
# recomputes a couple's derivatives for every parameter, in loops that do not vectorise. It splits small loops between
# cores that our own threads already occupy. And it hands short sums to a library that is slower at them. Optimisation
# level 1, without loop-invariant code motion, compiles sooner and runs as fast. An option that the installed JAX lacks
# is left out.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner,while-loop-invariant-code-motion",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
}
_REMEDY = "Censor the longest follow-ups sooner, or use fewer parameters or a narrower window."
_KEPT = 64  # kernels kept in memory; each takes some hundreds of the process's limited memory maps
_PATIENCE = 3  # seconds of compiling after which a user at a terminal is told the reason for the wait
_forked_after_use = False  # true in a child process whose parent had run a kernel


@contextmanager
def numpy_rules() -> Iterator[None]:
    """Use NumPy's broadcasting and casting, whatever the host program has set for its own code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def float64() -> Iterator[None]:
    """The settings for all of our own use of JAX, whatever the host program has set for its own code.

    Arithmetic is in double precision, functions are compiled, and a NaN is no error, since a trial point may give one.
    The settings are local to the thread.
    """
    if _forked_after_use:
        raise RuntimeError(
            "This process was forked from one that had already used JAX, whose threads do not survive a fork, so it "
            "would hang. Start your workers with multiprocessing.get_context('spawn'), or use jf.fit_many, which "
            "already works on every core."
        )
    with jax.enable_x64(True), numpy_rules(), jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        yield


def placed(arrays: Any, device: Any) -> Any:
    """Copy the arrays to a device, in double precision."""
    with float64():
        return jax.device_put(arrays, device)


class Kernel:
    """A function with its first arguments fixed, compiled for each set of shapes that it is called with.

    It runs on the device that holds its arrays or, if they are NumPy's, on a device of its platform.
    """

    def __init__(self, function: Callable[..., Any], platform: str, static: tuple[Any, ...]) -> None:
        self.function, self.platform, self.static = function, platform, static

    def traced(self, *arrays: Any) -> Any:
        return self.function(*self.static, *arrays)

    def __call__(self, *arrays: Any) -> Any:
        leaves, tree = jax.tree.flatten(arrays)
        device = next((leaf.device for leaf in leaves if isinstance(leaf, jax.Array)), jax.default_device.value)
        with float64():
            program = _program(self, device, tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
            try:
                # Wait here, or a lack of memory would be raised only when the result is read.
                return jax.block_until_ready(program(arrays))
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
                    raise
                raise ModelError(f"The {self.platform.upper()} has run out of memory. {_REMEDY}") from None


@lru_cache(maxsize=_KEPT)
def kernel(function: Callable[..., Any], platform: str, *static: Any) -> Kernel:
    return Kernel(function, platform, static)


class _Program:
    """A kernel for arrays of certain shapes. Of the threads that need it, one compiles it and the others wait."""

    def __init__(self, kernel: Kernel, device: Any, *signature: Any) -> None:
        if not (isinstance(device, jax.Device) and device.platform == kernel.platform):
            device = jax.local_devices(backend=kernel.platform)[0]
        self.kernel, self.device, self.signature = kernel, device, (signature, _CPU_OPTIONS)
        self.lock, self.compiled = threading.Lock(), None

    def __call__(self, arrays: tuple[Any, ...]) -> Any:
        with self.lock:
            if self.compiled is None:
                path = disk_cache.path_of((self.kernel.function, self.kernel.static), self.device, self.signature)
                with suppress(Exception):  # If the stored kernel is missing or fails in any way, compile it again.
                    loaded = disk_cache.load(path, self.device)
                    results, self.compiled = jax.block_until_ready(loaded(*arrays)), loaded
                    return results
                self.compiled = self._fitting_in_memory(self._compile(arrays))
                disk_cache.store(path, self.compiled)
        return self.compiled(*arrays)

    def _fitting_in_memory(self, compiled: Any) -> Any:
        """Refuse a kernel that needs more memory than there is. The system might grant it, and then kill us."""
        needed = getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)
        if self.kernel.platform == "cpu" and needed > machine_memory():
            raise ModelError(
                f"The model's derivatives would take {needed / 1e9:,.1f} GB, and this machine has "
                f"{machine_memory() / 1e9:,.1f} GB of memory. {_REMEDY}"
            )
        return compiled

    def _compile(self, arrays: tuple[Any, ...]) -> Any:
        jitted = jax.jit(lambda *arrays: self.kernel.traced(*arrays), compiler_options=_options(self.kernel.platform))
        timer = threading.Timer(_PATIENCE, _explain)
        timer.start()
        try:
            with jax.default_device(self.device):
                return jitted.lower(*arrays).compile()
        finally:
            timer.cancel()


_program = lru_cache(maxsize=_KEPT)(_Program)


@cache
def _options(platform: str) -> dict[str, Any]:
    """The compiler's options for a platform, without any that this release of JAX lacks."""
    if platform != "cpu":
        return {}
    if _accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _accepted({name: value})}


def _accepted(options: dict[str, Any]) -> bool:
    """Whether a trivial program compiles and runs on the CPU with these options."""
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            return bool(np.asarray(jax.jit(jax.lax.optimization_barrier, compiler_options=options)(np.int32(7))) == 7)
    except Exception:  # the type of an unknown option's error differs between releases
        return False


@cache
def _explain() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("jaxfecund is compiling this kind of model, which only its first use needs.", file=sys.stderr)


def _note_fork() -> None:
    global _forked_after_use
    _forked_after_use = _program.cache_info().currsize > 0


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
