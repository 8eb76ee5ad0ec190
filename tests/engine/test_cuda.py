"""The accelerator's launches: they lower for an NVIDIA GPU, stay within their memory, and give the CPU's numbers.

Lowering needs no GPU, and refuses a call back to the host.
"""

import sys
from copy import copy
from functools import partial

import jax
import numpy as np
import process
import pytest
from cohort import DAYS, cohort
from engine.watching import Stopped
from populations import CASES, study_of

import jaxfecund as jf
from jaxfecund.engine import compiling
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.solvers.directions import repaired_factor
from jaxfecund.engine.tolerances import MEMORY

# These are fitted to the data of the case "days".
OTHERS = {
    "moments": jf.TrialMoments("x"),
    "viability": jf.DaySpecific("x", days=["a", "b"], viability=True),
    "best day": jf.DaySpecific("x", days=["a", "b"], combine="best_day"),
}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")]


def launch_of(name, call):
    """The function and the arrays of the first launch of this kernel that `call` makes on an accelerator."""
    original, seen = compiling.kernel, []

    def run(key, *arrays):
        if key[0].__name__ != name:
            return original(*key)(*arrays)
        seen.append((original(*key).traced, arrays))
        raise Stopped

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Stopped):
        patch.setattr(Workers, "vectorised", True)
        patch.setattr("jaxfecund.engine.devices.cores", lambda: 1)
        for module in [module for key, module in sys.modules.items() if key.startswith("jaxfecund.")]:
            if vars(module).get("kernel") is original:
                patch.setattr(module, "kernel", lambda *key: partial(run, key))
        call()
    return seen[0]


def lowered(function, arrays):
    with compiling.float64():
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arrays)
    assert exported.platforms == ("cuda",) and "f64" in exported.mlir_module()
    return exported.mlir_module()


@pytest.mark.parametrize("name", [*CASES, *OTHERS])
def test_a_whole_search_lowers_for_cuda(name):
    source, params, covariates = CASES.get(name, CASES["days"])
    model, study = OTHERS.get(name, source), study_of(jf.simulate(source, params, covariates(), seed=1))
    program = lowered(*launch_of("_searches", partial(jf.fit, model, study)))
    assert "stablehlo.while" in program and "cusolver" in program


def test_refits_and_predictions_lower_for_cuda():
    model, params, covariates = CASES["beta"]
    fit = jf.fit(model, study_of(jf.simulate(model, params, covariates(), seed=1)))
    assert "stablehlo.while" in lowered(*launch_of("_refits", partial(fit.bootstrap, 2, seed=1)))
    assert lowered(*launch_of("_by_unit", partial(fit.predict, {"x": 1}, 2)))


def working_bytes(function, arrays):
    with compiling.float64():
        memory = jax.jit(function).lower(*arrays).compile(compiling._options("cpu")).memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes


@pytest.mark.parametrize(("couples", "studies"), [(100, 1000), (10**6, 1)])
def test_a_launch_stays_within_its_memory(couples, studies):
    study = jf.Study.from_cycles(cohort(couples, cycles=6), couple="couple", cycle="cycle", event="pregnant")
    model = jf.GammaFrailty("u1 + u2", baseline="cycle", days=DAYS)
    launch = launch_of("_searches", partial(jf.fit_many, model, [copy(study) for _ in range(studies)]))
    assert MEMORY / 1000 < working_bytes(*launch) < MEMORY


def test_so_does_one_whose_likelihood_is_large_inside():
    # Each couple has 81 nodes in each of 36 cycles.
    rng = np.random.default_rng(1)
    frame = {"t": rng.integers(1, 37, 400), "x": rng.normal(size=400)}
    study = jf.Study.from_couples(frame, time="t", event=True, design="current_duration", truncate_at=36)
    assert (
        working_bytes(
            *launch_of("_searches", partial(jf.fit_many, jf.NormalFrailty("x"), [copy(study) for _ in range(64)]))
        )
        < MEMORY
    )


def test_the_accelerators_path_gives_the_same_numbers(monkeypatch):
    in_turn = process.results(None)[0]
    monkeypatch.setattr(Workers, "vectorised", True)
    process.assert_same(process.results(None)[0], in_turn)


def test_a_batch_of_steps_finds_eigenvalues_only_if_one_needs_them(monkeypatch):
    found, eigh = [], jax.lax.linalg.eigh

    def counted(matrix, **options):
        jax.debug.callback(lambda: found.append(1))
        return eigh(matrix, **options)

    monkeypatch.setattr(jax.lax.linalg, "eigh", counted)
    with compiling.float64():
        factors = jax.jit(jax.vmap(repaired_factor))
        curved = np.array([np.diag([4.0, 1.0]), np.eye(2)])
        np.testing.assert_allclose(factors(curved), [np.diag([0.5, 1]), np.eye(2)])
        jax.effects_barrier()
        assert not found
        saddle = np.asarray(factors(curved * [[[1, -1]], [[1, 1]]]))[0]
        jax.effects_barrier()
    assert found
    np.testing.assert_allclose(saddle @ saddle.T, np.diag([0.25, 1]))
