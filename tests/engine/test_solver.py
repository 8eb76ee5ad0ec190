import jax
import numpy as np
import pytest
from cohort import DAYS, cohort
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import jaxfecund as jf
from jaxfecund.engine import collapsing, compiling, newton, solver
from jaxfecund.engine.constraints import _quadratic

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


def test_lbfgs_takes_over_when_newton_stalls(monkeypatch, smoking):
    # Two passes do not get there from this start, so only the fall-back can bring the search within Newton's reach.
    monkeypatch.setattr(newton, "PASSES", 2)
    fit = jf.fit(jf.GammaFrailty("smoker"), smoking, start={"Intercept": -5, "smoker": 3, "variance": 3})
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(-1109.17202, abs=1e-5)


def test_a_search_that_ends_nowhere_says_so(monkeypatch, smoking):
    monkeypatch.setattr(newton, "PASSES", 1)
    monkeypatch.setattr(solver, "descend", lambda *_: None)
    with pytest.warns(jf.FitWarning, match="not_converged"):
        fit = jf.fit(jf.GammaFrailty("smoker"), smoking)
    assert fit.status == "not_converged" and fit.se.isna().all() and fit.conf_int().isna().all(axis=None)


def test_a_large_fit_reaches_the_peer_s_maximum():
    # TMB stops within 0.004 of this.
    assert jf.fit(MODEL, study_of(cohort(100_000))).loglik == pytest.approx(-182410.678871, abs=1e-5)


def test_a_part_that_is_itself_large_starts_from_a_part_of_its_own(monkeypatch):
    monkeypatch.setattr(solver, "_LARGE", 16)
    assert jf.fit(MODEL, study_of(cohort(100_000))).loglik == pytest.approx(-182410.678871, abs=1e-5)


def test_collapsed_couples_give_the_fit_of_the_separate_ones(monkeypatch):
    study, model = study_of(cohort(1000)), jf.GammaFrailty("u1")
    collapsed = jf.fit(model, study)
    monkeypatch.setattr(collapsing, "_mostly_distinct", lambda sample: True)
    separate = jf.fit(model, study)
    assert len(collapsed._evidence.prepared.sample) <= 26 < len(separate._evidence.prepared.sample)
    np.testing.assert_allclose(collapsed.params, separate.params, rtol=1e-8)
    np.testing.assert_allclose(collapsed.cov, separate.cov, rtol=1e-6)


def test_couples_whose_hashes_collide_are_not_merged(monkeypatch):
    study, model = study_of(cohort(1000)), jf.GammaFrailty("u1")
    expected = jf.fit(model, study).loglik
    monkeypatch.setattr(collapsing, "_hash", lambda lines, key: key * np.uint64(0))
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

    step = _quadratic(root @ root.T, slope, np.vstack([normals, normals]), np.tile(room, 2))
    peer = minimize(loss, np.zeros(4), constraints={"type": "ineq", "fun": lambda d: room - normals @ d}, tol=1e-12)
    assert (normals @ step <= room + 1e-9).all()
    assert loss(step) == pytest.approx(peer.fun, abs=1e-6)


def test_a_last_step_that_leaves_the_domain_is_taken_back(monkeypatch, smoking):
    def overshooting(s, *arguments):
        newton.search(s, *arguments)
        s.x[:, 0], s.weakest[:] = 1e4, 0  # a rate that overflows, at a point that must be examined

    monkeypatch.setattr(solver, "search", overshooting)
    fit = jf.fit(jf.GammaFrailty("smoker"), smoking)
    assert fit.status == "converged" and fit.loglik == pytest.approx(-1109.17202, abs=1e-5)


def test_a_small_study_s_highest_maximum_is_found_at_a_runaway_variance():
    study = study_of(cohort(100, seed=264))
    with pytest.warns(jf.FitWarning, match="infinite"):
        fit = jf.fit(MODEL, study)
    with pytest.warns(jf.FitWarning):
        held = [jf.fit(MODEL, study, fixed={"variance": variance}).loglik for variance in (0, 0.3, 1, 3, 10, 40)]
    assert held[0] > held[2] and fit.loglik > held[-1] > held[0]  # the profile falls from 0, and then rises above it
