import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import jaxfecund as jf

# Commands that the tests run must leave the user's own compilation cache alone.
os.environ["JAXFECUND_NO_CACHE"] = "1"

# Compiling is most of the suite's time, and its workers and examples need many of the same kernels.
KERNELS = Path(__file__).parents[1] / ".jax_cache"
jax.config.update("jax_compilation_cache_dir", str(KERNELS))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def smoking():
    return jf.Study.from_couples(jf.datasets.smoking(), time="cycles", event="pregnant", counts="count")
