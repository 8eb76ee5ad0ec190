"""Costs that must not grow out of proportion, by counts and by the size of traced programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxfecund as jf
from jaxfecund.engine import compiling


def falling(cycle, effect, rate):
    """It is no chance after cycle 238."""
    return -jnp.expm1(-rate * jnp.exp(effect) * (238.5 - cycle) / 238)


def test_an_own_hazard_in_long_current_durations_is_a_running_sum():
    times = np.array([1, 2, 5, 40, 230])
    frame = pd.DataFrame({"t": times, "y": True})
    study = jf.Study.from_couples(frame, time="t", event="y", design="current_duration", truncate_at=235)
    model = jf.CustomHazard(falling, frailty="gamma", rate=jf.Parameter(link="log", start=0.1))

    def exact(rate):
        survival = (1 + 0.5 * rate * np.cumsum(np.append(0, 238.5 - np.arange(1, 235)) / 238)) ** -2
        return np.log(survival[times - 1] / survival.sum()).sum()

    loglik = jf.loglik(model, study)
    with jax.enable_x64(True):
        value, slope = jax.jit(jax.value_and_grad(lambda rate: loglik({"rate": rate, "variance": 0.5})))(0.1)
    assert float(value) == approx(exact(0.1), abs=1e-5)
    assert float(slope) == approx((exact(0.1 + 1e-6) - exact(0.1 - 1e-6)) / 2e-6, rel=1e-4)


def leavers(reasons):
    couple = np.arange(4000)
    why = np.where(couple % 2, None, [f"reason {k}" for k in couple // 2 % reasons])
    frame = pd.DataFrame({"t": 1 + couple % 7, "y": couple % 2 == 1, "why": why})
    return jf.Study.from_couples(frame, time="t", event="y", competing="why", censored="")


def test_many_reasons_for_leaving_add_no_starts_that_are_always_tried():
    def starts(reasons):
        model = jf.Exits(jf.GammaFrailty(), informative=True)
        cohort = model.select(leavers(reasons))
        problem = model.assemble(model.learn(cohort), cohort).problem(cohort, cohort.couples.counts)
        return len(problem.starts)

    assert starts(20) == starts(6) == starts(1)


def huge(x):
    return jax.lax.optimization_barrier(jnp.arange(2.0**50) * x).sum()


@pytest.mark.parametrize(("memory", "message"), [(1e9, "would take"), (np.inf, "run out of memory")])
def test_a_kernel_too_large_for_memory_is_refused_in_our_own_words(memory, message, monkeypatch):
    monkeypatch.setattr(compiling, "machine_memory", lambda: memory)
    with pytest.raises(jf.ModelError, match=message):
        compiling.Kernel(huge, "cpu", ())(np.ones(()))
