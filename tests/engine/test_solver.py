import copy
import gc
import pickle
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cohort import DAYS, cohort
from engine.watching import calls_of
from grids import slow
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import jaxfecund as jf
from jaxfecund.engine import compiling, diagnosis, drivers
from jaxfecund.engine import prepared as preparing
from jaxfecund.engine.prepared import Prepared
from jaxfecund.engine.solvers.directions import constrained_direction

MODEL = jf.GammaFrailty("u1 + u2", baseline="cycle", days=DAYS)


def study_of(frame):
    return jf.Study.from_cycles(frame, couple="couple", cycle="cycle", event="pregnant")


def test_a_second_study_a_profile_and_a_fixed_fit_compile_nothing():
    jf.fit(MODEL, study_of(cohort(1000))).conf_int(method="profile")
    events = []

    def listener(name, seconds, **_):
        events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        second = study_of(cohort(1300, seed=2))
        jf.fit(MODEL, second).conf_int(method="profile")
        jf.fit(MODEL, second, fixed={"variance": 0.0})
        assert not events
        jax.jit(lambda x: x + 1)(1)  # the listener does hear compiling
        assert events
    finally:
        jax.monitoring.clear_event_listeners()  # JAX 0.8 cannot remove just one


def kinked(t, rate, bend):
    """Its second derivative in `bend` is infinite at 0."""
    return -rate * t / (1 + (jnp.abs(bend) ** 1.5 + bend) * (t - 1) / t)


def test_optax_starts_a_search_from_a_point_with_no_second_derivative(monkeypatch, smoking):
    model = jf.Custom(kinked, rate=jf.Parameter(link="log", start=0.3), bend=jf.Parameter(lower=0, start=0))
    loglik = jf.loglik(model, smoking)
    fit = jf.fit(model, smoking)
    peer = minimize(lambda x: -loglik({"rate": x[0], "bend": x[1]}), [0.4, 0.3], method="Nelder-Mead", tol=1e-10)
    assert fit.status == "converged" and fit.params.to_list() == pytest.approx(peer.x, abs=1e-6)
    monkeypatch.setattr(diagnosis, "Lbfgs", lambda: None)  # which leaves Newton's method to itself
    with pytest.warns(jf.FitWarning, match="not_converged"):
        stuck = jf.fit(model, smoking)
    assert stuck.status == "not_converged" and stuck.se.isna().all() and stuck.conf_int().isna().all(axis=None)


@pytest.mark.slow
def test_a_large_fit_reaches_the_peer_s_maximum():
    # TMB stops within 0.004 of this.
    assert jf.fit(MODEL, study_of(cohort(100_000))).loglik == pytest.approx(-182410.678871, abs=1e-5)


def test_collapsed_couples_give_the_fit_of_the_separate_ones(monkeypatch):
    study, model = study_of(cohort(1000)), jf.GammaFrailty("u1")
    with calls_of(Prepared, "__init__") as problems:
        collapsed = jf.fit(model, study)
        monkeypatch.setattr(preparing, "_mostly_distinct", lambda sample: True)
        separate = jf.fit(model, study)
    assert len(problems[0].instance.sample) <= 26 < len(problems[-1].instance.sample)
    np.testing.assert_allclose(collapsed.params, separate.params, rtol=1e-8)
    np.testing.assert_allclose(collapsed.cov, separate.cov, rtol=1e-6)


def test_couples_whose_hashes_collide_are_not_merged(monkeypatch):
    study, model = study_of(cohort(1000)), jf.GammaFrailty("u1")
    expected = jf.fit(model, study).loglik
    monkeypatch.setattr(preparing, "_hash", lambda lines, key: key * np.uint64(0))
    assert jf.fit(model, study).loglik == pytest.approx(expected, abs=1e-8)


def test_a_jax_without_our_compiler_options_compiles_without_them(monkeypatch):
    monkeypatch.setattr(compiling, "_CPU_OPTIONS", {"xla_no_such_option": True, "xla_cpu_enable_fast_math": False})
    assert compiling._options.__wrapped__("cpu") == {"xla_cpu_enable_fast_math": False}


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_a_constrained_step_is_as_good_as_a_general_optimiser_s(seed):
    rng = np.random.default_rng(seed)
    root, slope, normals = rng.normal(size=(4, 6)), rng.normal(size=4) * 5, rng.normal(size=(12, 4))
    room = rng.random(12) * (rng.random(12) > 0.2)

    def loss(d):
        return ((d @ root) ** 2).sum() / 2 - slope @ d

    twice = np.vstack([normals, normals]), np.tile(room, 2)
    step = np.asarray(compiling.kernel(constrained_direction, "cpu")(slope, root @ root.T, np.ones(4, bool), *twice)[0])
    peer = minimize(loss, np.zeros(4), constraints={"type": "ineq", "fun": lambda d: room - normals @ d}, tol=1e-12)
    assert (normals @ step <= room + 1e-9).all()
    assert loss(step) == pytest.approx(peer.fun, abs=1e-6)


def test_a_last_step_that_leaves_the_domain_is_taken_back(monkeypatch, smoking):
    def overshooting(member, points, workers):
        return evaluate(member, [point + [1e4, 0, 0] for point in points], workers)  # a rate that overflows

    evaluate = diagnosis.evaluate
    monkeypatch.setattr(diagnosis, "evaluate", overshooting)
    monkeypatch.setattr(diagnosis, "WELL_CURVED", 1)  # so that the last step must be looked at
    fit = jf.fit(jf.GammaFrailty("smoker"), smoking)
    assert fit.status == "converged" and fit.loglik == pytest.approx(-1109.17202, abs=1e-5)


def test_a_small_study_s_highest_maximum_is_found_at_a_runaway_variance():
    study = study_of(cohort(100, seed=264))
    with pytest.warns(jf.FitWarning, match="infinite"):
        fit = jf.fit(MODEL, study)
    with pytest.warns(jf.FitWarning):
        held = [jf.fit(MODEL, study, fixed={"variance": variance}).loglik for variance in (0, 0.3, 1, 3, 10, 40)]
    assert held[0] > held[2] and fit.loglik > held[-1] > held[0]  # the profile falls from 0, and then rises above it


def test_both_drivers_take_the_same_steps(monkeypatch):
    study = study_of(cohort(1000))
    for model in (MODEL, jf.HazardRegression("u1 + u2")):
        with warnings.catch_warnings(action="ignore", category=jf.FitWarning), monkeypatch.context() as patch:
            on_device = jf.fit(model, study)
            patch.setattr(drivers, "FEW_CHUNKS", 0)
            from_python = jf.fit(model, study)
        np.testing.assert_allclose(from_python.params, on_device.params, rtol=1e-9)
        np.testing.assert_allclose(from_python.se, on_device.se, rtol=1e-7)


@pytest.mark.parametrize("family", [jf.HazardRegression, slow(jf.BetaGeometric)])
def test_a_new_formula_on_a_small_study_needs_no_new_kernel(family):
    study = study_of(cohort(400).assign(u3=lambda frame: frame.couple % 3))

    def kernels_after(formula):
        with warnings.catch_warnings(action="ignore", category=jf.FitWarning):
            jf.fit(family(formula), study).predict({"u1": 1, "u2": 0.0, "u3": 2})
        return compiling._program.cache_info().misses

    assert len({kernels_after(formula) for formula in ("u1", "u1 + u2", "C(u3) + u1 + rcs(u2, 4)", "u1 * u2")}) == 1


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="memory maps are listed through /proc")
def test_compiled_code_of_throw_away_models_is_let_go(monkeypatch, smoking):
    def maps_after_another():
        model = jf.Custom(lambda t, rate: -rate * t, rate=jf.Parameter(link="log", start=0.3))
        jf.fit(model, smoking).predict()
        for _ in range(compiling._KEPT):  # other kernels, which are never compiled
            compiling._program(compiling.kernel(lambda: 0, "cpu"), None)
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    counts = [maps_after_another() for _ in range(5)]
    assert counts[-1] - counts[1] < 40  # each would keep hundreds


@pytest.mark.slow
def test_the_host_s_stricter_rules_do_not_reach_a_fit():
    model = jf.Custom(lambda t, rate: -rate * t, rate=jf.Parameter("u1", link="log", start=0.3))  # compiled afresh
    frame = cohort(300)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        fit = jf.fit(model, study_of(frame))
        fit.bootstrap(3, seed=1), fit.predict()
        assert jf.loglik(model, study_of(frame))(fit.params) == pytest.approx(fit.loglik)
    assert -np.expm1(-np.exp(fit.params.iloc[0])) == pytest.approx(frame.pregnant[frame.u1 == 0].mean())


def test_fits_and_refits_can_be_pickled_and_copied(smoking):
    with warnings.catch_warnings(action="ignore", category=jf.FitWarning):
        fit = jf.fit(jf.LatentClass("smoker"), smoking)
        refits = fit.bootstrap(5, seed=1)
        for other in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
            np.testing.assert_array_equal(other.bootstrap(5, seed=1).params, refits.params)
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(refits)).predict(), refits.predict())


def test_a_small_study_is_not_mixed_up_with_a_large_one_in_its_batch():
    studies = [study_of(cohort(couples, seed)) for seed, couples in enumerate((2600, 700, 2600, 700))]
    alone = [jf.fit(MODEL, study).loglik for study in studies]
    assert [fit.loglik for fit in jf.fit_many(MODEL, studies)] == pytest.approx(alone, abs=1e-7)
