"""Every model's kernels can be lowered for an NVIDIA GPU. Lowering needs none, and refuses a call back to the host."""

import sys
from functools import partial

import jax
import pytest
from populations import CASES, study_of

import jaxfecund as jf
from jaxfecund.engine import compiling
from jaxfecund.engine.devices import Team

# These are fitted to the data of the case "days".
OTHERS = {
    "moments": jf.TrialMoments("x"),
    "viability": jf.DaySpecific("x", days=["a", "b"], viability=True),
    "best day": jf.DaySpecific("x", days=["a", "b"], combine="best_day"),
}
pytestmark = pytest.mark.filterwarnings("ignore::jaxfecund.errors.FitWarning")


class Lowered(Exception):
    """Ends a call once its kernel is lowered, which saves compiling that kernel."""


def watch(monkeypatch, see):
    """Call `see(key, function, arrays)` before any kernel runs."""
    original = compiling.kernel

    def run(key, *arrays):
        see(key, original(*key), arrays)
        return original(*key)(*arrays)

    for name, module in list(sys.modules.items()):
        if name.startswith("jaxfecund.") and vars(module).get("kernel") is original:
            monkeypatch.setattr(module, "kernel", lambda *key: partial(run, key))


def lower(function, arrays):
    """Without the CPU's compiler options."""
    exported = jax.export.export(jax.jit(function.__wrapped__), platforms=["cuda"])(*arrays)
    assert exported.platforms == ("cuda",) and "f64" in exported.mlir_module()


@pytest.mark.parametrize("name", [*CASES, *OTHERS])
def test_fitting_predicting_and_refitting_lower_for_cuda(name, monkeypatch):
    source, params, covariates = CASES.get(name, CASES["days"])
    model, study = OTHERS.get(name, source), study_of(jf.simulate(source, params, covariates(), seed=1))
    fit, on_cpu, lowered = jf.fit(model, study), set(), set()

    def see(key, function, arrays):
        if not Team.of(None).vectorised:
            on_cpu.add(key)
        elif key not in on_cpu:
            if key not in lowered:
                lower(function, arrays)
            lowered.add(key)
            raise Lowered

    watch(monkeypatch, see)
    jf.fit(model, study)
    monkeypatch.setattr(Team, "vectorised", True)
    newdata = {"x": 1, "a": 1, "b": 1}
    for call in (partial(jf.fit, model, study), partial(fit.predict, newdata, 2), partial(fit.bootstrap, 2, seed=1)):
        with pytest.raises(Lowered):
            call()
    assert len(lowered) >= 2  # a model with several starts refits with the kernel that fitted it


def test_the_solvers_own_kernels_lower_for_cuda(monkeypatch):
    model, params, covariates = CASES["trial"]
    study, calls = study_of(jf.simulate(model, params, covariates(), seed=1)), {}
    jf.fit(OTHERS["moments"], study)
    watch(monkeypatch, lambda key, *call: calls.setdefault(key, call))
    jf.fit(OTHERS["moments"], study)
    assert len(calls) >= 2  # the derivatives, the step, and the map from canonical moments
    with compiling.float64():
        for call in calls.values():
            lower(*call)
