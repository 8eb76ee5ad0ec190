"""Fits inside a program that has its own settings for JAX, or its own processes."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxfecund as jf
from jaxfecund.engine import compiling

FORKING = """
import multiprocessing, jaxfecund as jf
def job(link):
    study = jf.Study.from_couples({"t": [1, 2, 2, 3], "y": [1, 1, 0, 1]}, time="t", event="y")
    try:
        return jf.fit(jf.HazardRegression(link=link, baseline="constant"), study).status
    except RuntimeError as error:
        return str(error)
def forked(link):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(job, [link]).get(60)
jf.fit, jf.HazardRegression
print(forked("logit"), job("logit"), forked("cloglog"), sep="\\n")
"""


def test_a_fit_works_where_jit_is_disabled():
    # Three conceptions in eight cycles.
    study = jf.Study.from_couples({"t": [1, 2, 2, 3], "y": [1, 1, 0, 1]}, time="t", event="y")
    with jax.disable_jit():
        fit = jf.fit(jf.HazardRegression(link="logit", baseline="constant"), study)
        assert jax.config.jax_disable_jit
    assert fit.params["Intercept"] == pytest.approx(np.log(3 / 5))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
def test_a_forked_child_fits_unless_its_parent_has_and_is_then_told_to_spawn():
    done = subprocess.run([sys.executable, "-W", "ignore", "-c", FORKING], capture_output=True, text=True, check=True)
    before, parent, after = done.stdout.splitlines()
    assert before == parent == "converged"
    assert "get_context('spawn')" in after


def test_a_kernel_for_the_cpu_leaves_the_default_back_end_alone(monkeypatch):
    monkeypatch.setenv("JAXFECUND_NO_CACHE", "1")
    options = compiling._options("cpu")
    with jax.default_device("tpu"):  # there is none, so that any use of the default raises an error
        assert compiling._options.__wrapped__("cpu") == options
        assert np.asarray(compiling.Kernel(lambda x: 2 * x, "cpu", ())(np.array(3.0))) == 6
