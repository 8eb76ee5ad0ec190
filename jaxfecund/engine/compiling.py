"""How kernels are compiled: in float64, and with the options that suit small loops."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any

import jax
import numpy as np

# XLA's CPU back end drops optimisation barriers before it fuses. Without them it recomputes a couple's derivatives
# for every parameter, in loops that do not vectorise. It also splits small loops between threads, which our own
# threads have already taken, and hands short sums to a library that is slower at them. Optimisation level 1 compiles
# sooner and runs as fast. A JAX that lacks one of these options compiles without it.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
}
_KEPT = 64  # kernels in memory, each of which holds some hundreds of the process's memory maps


@contextmanager
def numpy_rules() -> Iterator[None]:
    """NumPy's broadcasting and casting, whatever the host program asks of its own code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def float64() -> Iterator[None]:
    """Our own arithmetic, in which a trial point may give NaN. It is local to the thread, and changes no flag."""
    with jax.enable_x64(True), numpy_rules(), jax.debug_nans(False), jax.debug_infs(False):
        yield


def _work(options: dict[str, Any]) -> bool:
    try:
        return bool(np.asarray(jax.jit(jax.lax.optimization_barrier, compiler_options=options)(np.int32(7))) == 7)
    except Exception:  # the type of an unknown option's error differs between releases
        return False


@cache
def _options(platform: str) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    if _work(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _work({name: value})}


@lru_cache(maxsize=_KEPT)
def kernel(function: Callable[..., Any], platform: str, *static: Any) -> Any:
    """`function`, with its first arguments fixed, jitted once for as long as it is in use."""

    def compiled(*arrays: Any) -> Any:
        return function(*static, *arrays)

    compiled.__name__ = function.__name__
    return float64()(jax.jit(compiled, compiler_options=_options(platform)))


def placed(arrays: Any, device: Any) -> Any:
    with float64():
        return jax.device_put(arrays, device)
