"""How kernels are compiled: in float64, and with the options that suit small loops."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

# These cut the time to compile our kernels by a third or more. A JAX that lacks one compiles without them.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}


def float64() -> Any:
    """A context for double precision. It is local to the thread, and leaves the host program's flags alone."""
    return jax.enable_x64(True)


@cache
def _options(platform: str) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    try:
        jax.jit(lambda: None, compiler_options=_CPU_OPTIONS).lower().compile()
    except Exception:  # the type of an unknown option's error differs between releases
        return {}
    return _CPU_OPTIONS


@cache
def kernel(function: Callable[..., Any], platform: str, *static: Any) -> Any:
    """`function`, with its first arguments fixed, jitted once for the life of the process."""

    def compiled(*arrays: Any) -> Any:
        return function(*static, *arrays)

    compiled.__name__ = function.__name__
    return jax.jit(compiled, compiler_options=_options(platform))
