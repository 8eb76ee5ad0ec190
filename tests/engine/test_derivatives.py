"""The chunked chain rule against `jax.hessian` of the same likelihood, summed in the obvious way."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cohort import DAYS, cohort

import jaxfecund as jf
from jaxfecund.engine.chunks import form_of
from jaxfecund.engine.devices import Team
from jaxfecund.engine.objective import Objective
from jaxfecund.engine.problem import Columns, Lookup
from jaxfecund.inference.estimation import observed

QUICK_TO_COMPILE = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def predictors(level, theta):
    result = [jnp.zeros(level.length)] * level.width
    for block in level.blocks:
        own = theta[block.first : block.first + block.size]
        if isinstance(block, Lookup):
            terms = dict.fromkeys(block.targets, own[block.index])
        elif isinstance(block, Columns):
            by_target = [
                np.array([c if c.ndim == 1 else c[:, k] for c in block.columns]) for k in range(len(block.targets))
            ]
            terms = {target: own @ design for target, design in zip(block.targets, by_target, strict=True)}
        else:
            terms = {t: sum(own[i] for i, reach in enumerate(block.targets) if t in reach) for t in range(level.width)}
        result = [total + terms.get(target, 0) for target, total in enumerate(result)]
    return jnp.stack(result, 1) if result else jnp.zeros((level.length, 0))


def plain_logliks(sample, theta):
    def floats(level):
        return {name: values.astype(float) for name, values in level.data.items()}

    sums = jnp.zeros((len(sample), 0))
    if sample.rows is not None:
        terms = jax.vmap(sample.likelihood.row)(predictors(sample.rows, theta), floats(sample.rows))
        sums = jax.ops.segment_sum(terms, np.repeat(np.arange(len(sample)), np.diff(sample.offsets)), len(sample))
    return jax.vmap(sample.likelihood.couple)(sums, predictors(sample.couples, theta), floats(sample.couples))


def study(layout):
    frame = cohort(400, seed=3, cycles=5)
    if layout == "diary":
        long = frame.melt(["couple", "cycle", "pregnant", "u1", "u2"], DAYS[:3], "day", "sex")
        long = long.assign(day=long.day.str[-1].astype(int) - 3, mucus=np.sin(np.arange(len(long))))
        long.loc[long.day == 0, "sex"] = 1
        columns = {"couple": "couple", "cycle": "cycle", "day": "day", "event": "pregnant"}
        return jf.Study.from_diary(long, **columns, daily=["sex", "mucus"], window=(-2, 0))
    if layout == "late":
        frame = frame[(frame.cycle > 2) | (frame.couple % 3 > 0)]
    return jf.Study.from_cycles(frame, couple="couple", cycle="cycle", event="pregnant")


def sample_of(model, layout):
    structure, couples = observed(model, study(layout))
    assembly = model._assemble(structure, couples, "likelihood")
    theta = np.array([unknown.start for unknown in assembly.unknowns])
    return assembly.sample, theta + 0.02 * np.cos(np.arange(len(theta)))


CASES = {
    "lookup and columns by row": (jf.GammaFrailty("u1 + u2", baseline="cycle", days=DAYS), "cycles"),
    "columns at both levels": (jf.GammaFrailty("u2", variance="u1", sterile="u2"), "late"),
    "no rows": (jf.BetaGeometric("u2", shape="u1"), "cycles"),
    "a lookup with no rows": (jf.HazardRegression("u1 + u2", link="logit"), "late"),
    "many sums and a shared parameter": (jf.NormalFrailty("u2", baseline=[1, 3]), "cycles"),
    "a predictor a day": (jf.DaySpecific("u1 + mucus", days="sex", viability="u2"), "diary"),
}


@pytest.mark.parametrize(("model", "layout"), CASES.values(), ids=CASES)
def test_all_three_kernels_equal_autodiff_of_the_whole(model, layout):
    sample, theta = sample_of(model, layout)
    weights = np.random.default_rng(0).poisson(1.0, len(sample)).astype(float)

    def oracle(theta):
        def total(x):
            return plain_logliks(sample, x) @ weights

        return (
            plain_logliks(sample, theta),
            jax.jacfwd(lambda x: plain_logliks(sample, x))(theta),
            jax.hessian(total)(theta),
        )

    with jax.enable_x64(True):
        values, scores, hessian = map(np.asarray, jax.jit(oracle, compiler_options=QUICK_TO_COMPILE)(theta))
    objective = Objective([sample], Team.of())
    close = {"rtol": 1e-9, "atol": 1e-9}

    fast = objective.second_order(objective.jobs([0], [weights]), theta[None])
    for ours, theirs in zip(fast, (values @ weights, weights @ scores, hessian), strict=True):
        np.testing.assert_allclose(ours[0], theirs, **close)
    for ours, theirs in zip(objective.by_couple(theta[None]), (values, scores), strict=True):
        np.testing.assert_allclose(ours[0], theirs, **close)
    lanes = np.arange(1.0, 1 + objective.team.lanes)
    jobs = objective.jobs([0], [np.outer(weights, lanes)])
    value, gradient = objective.first_order(jobs, np.outer(theta, lanes**0)[None])
    np.testing.assert_allclose(value[0], values @ weights * lanes, **close)
    np.testing.assert_allclose(gradient[0], np.outer(weights @ scores, lanes), **close)


def test_chunk_size_padding_and_neighbours_change_nothing():
    sample, theta = sample_of(*CASES["lookup and columns by row"])
    other, weights = sample.take(np.arange(17, 230)), np.ones(len(sample))
    alone = Objective([sample], Team.of())
    expected = alone.second_order(alone.jobs([0], [weights]), theta[None])
    # Chunks so small that the three samples fill several stacks.
    packed = Objective([other, sample, other], Team.of(), replace(form_of(sample), couple_capacity=7, row_capacity=16))
    found = packed.second_order(packed.jobs([2, 1], [weights[: len(other)], weights]), np.array([theta, theta]))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours[1], theirs[0], rtol=1e-11, atol=1e-11)
