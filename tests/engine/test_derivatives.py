"""The chunked chain rule against `jax.hessian` of the same likelihood, summed in the obvious way."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cohort import DAYS, cohort
from engine.watching import problem_of
from grids import slow_except

import jaxfecund as jf
from jaxfecund.engine import launches
from jaxfecund.engine.compiling import kernel
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.objective import Objective, Target
from jaxfecund.engine.packing import STACK, coefficient_map, layouts_of
from jaxfecund.engine.problem import Columns, Globals, Level, Lookup, Sample

QUICK_TO_COMPILE = {"xla_backend_optimization_level": 0}


def predictors(level, theta):
    result = [jnp.zeros(level.length)] * level.width
    for block in level.blocks:
        own = theta[block.first :]
        if isinstance(block, Lookup):
            terms = {block.target: own[block.index]}
        elif isinstance(block, Columns):
            by_target = [
                np.array([c if c.ndim == 1 else c[:, k] for c in block.columns]) for k in range(len(block.targets))
            ]
            terms = {t: own[: block.size] @ design for t, design in zip(block.targets, by_target, strict=True)}
        else:
            terms = {target: own[k] for k, reach in enumerate(block.targets) for target in reach}
        result = [total + terms.get(target, 0) for target, total in enumerate(result)]
    return jnp.stack(result, 1) if result else jnp.zeros((level.length, 0))


def plain_logliks(sample, theta):
    outputs = jnp.zeros((sample.levels[0].length, 0))
    for level in sample.levels:
        if level.offsets is not None:
            outputs = jax.ops.segment_sum(outputs, np.arange(level.length).repeat(np.diff(level.offsets)), level.length)
        data = {name: values.astype(float) for name, values in level.data.items()}
        outputs = jax.vmap(level.function)(outputs, predictors(level, theta), data)
    return outputs.ravel()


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
    problem = problem_of(model, study(layout))
    theta = problem.starts[0].x
    return problem.sample, theta + 0.02 * np.cos(np.arange(len(theta)))


CASES = {
    "lookup and columns by row": (jf.GammaFrailty("u1 + u2", baseline="cycle", days=DAYS), "cycles"),
    "columns at both levels": (jf.GammaFrailty("u2", variance="u1", sterile="u2"), "late"),
    "no rows": (jf.BetaGeometric("u2", shape="u1"), "cycles"),
    "a lookup with no rows": (jf.HazardRegression("u1 + u2", link="logit"), "late"),
    "many sums and a shared parameter": (jf.NormalFrailty("u2", baseline=[1, 3]), "cycles"),
    "a predictor a day": (jf.DaySpecific("u1 + mucus", days="sex", viability="u2"), "diary"),
}


def cycle(sums, predictors, data):
    return data["size"] * jnp.array([jnp.exp(predictors[0] - predictors[1]), jnp.sin(predictors[0] * predictors[1])])


def attempt(sums, predictors, data):
    return jnp.log1p(sums[0] * jnp.exp(predictors[0] + np.linspace(-1, 1, 16))) + sums[1] ** 2 / 9


def couple(sums, predictors, data):
    return jnp.log(jnp.exp(-sums * (1 + predictors[0] ** 2)).mean())


def three_levels():
    """Cycles with two lookups, attempts with a parameter that cycles share, and couples with many sums."""
    rng = np.random.default_rng(1)
    by_couple = np.append(0, rng.integers(1, 4, 300).cumsum())
    by_attempt = np.append(0, rng.integers(0, 5, by_couple[-1]).cumsum())
    n, m = by_attempt[-1], by_couple[-1]
    lookups = Lookup(0, 3, 0, rng.integers(0, 3, n)), Lookup(3, 4, 1, rng.integers(0, 4, n))
    levels = (
        Level(cycle, n, 2, (*lookups, Columns(7, (0, 1), (rng.normal(size=n),))), {"size": rng.random(n)}),
        Level(attempt, m, 1, (Columns(8, (0,), (rng.normal(size=m),)), Globals(7, ((0,),))), {}, by_attempt),
        Level(couple, 300, 1, (Lookup(9, 2, 0, rng.integers(0, 2, 300)),), {}, by_couple),
    )
    return Sample(11, levels), rng.normal(size=11) / 3


def evaluated(packed, sample, weights, theta, order=2, lanes=1):
    places = coefficient_map(sample)
    target = Target(places, np.zeros(len(places)), np.array([packed.first, len(packed), 0], np.int32))
    function = kernel(Objective.__call__, "cpu", Objective(packed.store.layouts, (), order, lanes))
    return function(packed.store.on(jax.devices("cpu")[0]), packed.spread(weights), target, theta)


@pytest.mark.parametrize("name", slow_except([*CASES, "three levels"], "three levels"))
def test_all_three_kernels_equal_autodiff_of_the_whole(name):
    sample, theta = sample_of(*CASES[name]) if name in CASES else three_levels()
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
    (packed,), close = launches.packed_together([sample], Workers.of()), {"rtol": 1e-9, "atol": 1e-9}
    for order in (1, 2):
        fast = evaluated(packed, sample, weights, theta, order)[: order + 1]
        for ours, theirs in zip(fast, (values @ weights, weights @ scores, -hessian), strict=False):
            np.testing.assert_allclose(ours, theirs, **close)
    for ours, theirs in zip(launches.evaluate_units(sample, theta[None], Workers.of()), (values, scores), strict=True):
        np.testing.assert_allclose(ours[0], theirs, **close)


def test_chunk_size_padding_neighbours_and_lanes_change_nothing(monkeypatch):
    sample, theta = sample_of(*CASES["lookup and columns by row"])
    weights, workers = np.ones(len(sample)), Workers.of()
    expected = evaluated(launches.packed_together([sample], workers)[0], sample, weights, theta)
    # A neighbour whose rates overflow, and then chunks so small that the sample fills several stacks.
    rows, couples = sample.take(np.arange(17, 230)).levels
    huge = [replace(b, columns=tuple(1e6 * c for c in b.columns)) if isinstance(b, Columns) else b for b in rows.blocks]
    wild = Sample(sample.size, (replace(rows, blocks=tuple(huge)), couples))
    between = launches.packed_together([wild, sample, wild], workers)[1]
    tiny = tuple(replace(layout, capacity=size) for layout, size in zip(layouts_of(sample), (16, 7), strict=True))
    monkeypatch.setattr(launches, "layouts_of", lambda sample: tiny)
    (cut_up,) = launches.packed_together([sample], workers)
    assert between.first > 0 and len(cut_up) > STACK
    for packed, lanes in ((between, 1), (cut_up, 8)):
        for ours, theirs in zip(evaluated(packed, sample, weights, theta, 2, lanes)[:3], expected, strict=False):
            np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-11)
