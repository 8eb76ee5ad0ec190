"""How kernels are compiled: in float64, and with the options that suit small loops."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

# XLA's CPU back end drops optimisation barriers before it fuses. Without them it recomputes a couple's derivatives
# for every parameter, in loops that do not vectorise. It also splits small loops between threads, which our own
# threads have already taken. A JAX that lacks these options compiles without them.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}


def float64() -> Any:
    """A context for double precision. It is local to the thread, and leaves the host program's flags alone."""
    return jax.enable_x64(True)


@cache
def _options(platform: str) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    try:
        probe = jax.jit(jax.lax.optimization_barrier, compiler_options=_CPU_OPTIONS)
        works = np.asarray(probe(np.int32(7))) == 7
    except Exception:  # the type of an unknown option's error differs between releases
        return {}
    return _CPU_OPTIONS if works else {}


@cache
def kernel(function: Callable[..., Any], platform: str, *static: Any) -> Any:
    """`function`, with its first arguments fixed, jitted once for the life of the process."""

    def compiled(*arrays: Any) -> Any:
        return function(*static, *arrays)

    compiled.__name__ = function.__name__
    return jax.jit(compiled, compiler_options=_options(platform))
