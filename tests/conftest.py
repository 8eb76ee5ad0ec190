import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

import jaxfecund as jf

# Compiling is most of the suite's time, and its workers and examples need many of the same kernels. They share them
# here, and leave the user's own alone. An empty folder in TEST_CACHE gives a run from a cold cache.
os.environ["XDG_CACHE_HOME"] = os.path.abspath(os.environ.get("TEST_CACHE") or Path(__file__).parents[1] / ".jax_cache")
os.environ.pop("JAXFECUND_NO_CACHE", None)


def flags_that_compile_soonest():
    """XLA ends a process that is given a flag it does not know, so another process tries the flags first."""
    flags = "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
    command = [sys.executable, "-c", "import jax; jax.jit(abs)(1)"]
    done = subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True)
    return flags if done.returncode == 0 else ""


# What a test compiles for itself, such as jf.loglik, runs only a few times and does not repay optimising. The package's
# kernels set both of these options for themselves, so they are compiled just as they are for a user.
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = flags_that_compile_soonest()

# There is a worker for each core already, so OpenBLAS's threads would only wait for one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes many small objects, and by default Python looks for garbage after every few hundred.
gc.set_threshold(50_000)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def smoking():
    return jf.Study.from_couples(jf.datasets.smoking(), time="cycles", event="pregnant", counts="count")
