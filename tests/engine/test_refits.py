"""Refits against separate full fits, which start cold and share nothing with them."""

import os
import re
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from cohort import DAYS, cohort
from engine.watching import calls_of
from grids import slow

import jaxfecund as jf
from jaxfecund.engine import compiling, drivers
from jaxfecund.engine import refits as refitting
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.maximising import Contest

pytestmark = pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")
MODEL = jf.GammaFrailty("u1 + u2", baseline="cycle", days=DAYS)


def study_of(frame, **options):
    return jf.Study.from_cycles(frame, couple="couple", cycle="cycle", event="pregnant", **options)


def assert_same(replicates, k, full):
    params = replicates.params.loc[k]
    assert replicates.status[k] == full.status
    assert replicates.loglik[k] == pytest.approx(full.loglik, abs=1e-6)
    measured, settled = full.se.notna(), full.se.isna() & ~np.isfinite(full.params)
    assert (abs(params - full.params)[measured] < 1e-3 * full.se[measured]).all()
    pd.testing.assert_series_equal(params[settled], full.params[settled], check_names=False, check_index=False)
    assert (params.get("variance") == 0) == (full.params.get("variance") == 0)


@pytest.mark.parametrize(("couples", "seed"), [slow(100, 1), (100, 2), slow(300, 1), slow(1000, 1)])
def test_refits_equal_separate_fits_on_the_bounds_too(couples, seed):
    frame = cohort(couples, seed)
    weights = np.random.default_rng(seed).multinomial(couples, np.full(couples, 1 / couples), 60)
    refits = jf.fit(MODEL, study_of(frame)).refit(weights)
    for k, counts in enumerate(weights):
        assert_same(refits, k, jf.fit(MODEL, study_of(frame.assign(n=counts[frame.couple]), counts="n")))
    if (couples, seed) == (100, 2):
        assert (refits.params["variance"] == 0).any() and np.isneginf(refits.params).any(axis=None)


@pytest.mark.parametrize(("couples", "formula"), [slow(1000, "u1 + u2"), (150, "u1 * u2 + day1 + day2")])
def test_refits_equal_separate_fits_on_the_limits_of_the_log_link(couples, formula, monkeypatch):
    frame, model = cohort(couples), jf.HazardRegression(formula)
    weights = np.random.default_rng(1).multinomial(couples, np.full(couples, 1 / couples), 60)
    monkeypatch.setattr("jaxfecund.engine.devices.cores", lambda: 1)  # so that the batches return in order
    with calls_of(refitting.Refitter, "run") as batches:
        refits = jf.fit(model, study_of(frame)).refit(weights)
    assert (refits.status == "boundary").sum() > 10
    states = np.vstack([batch.result.states for batch in batches])  # by replicate and parameter
    for k, counts in enumerate(weights):
        with calls_of(Contest, "solutions") as searches:
            full = jf.fit(model, study_of(frame.assign(n=counts[frame.couple]), counts="n"))
        assert_same(refits, k, full)
        np.testing.assert_array_equal(states[k], searches[0].result[0].states)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "variance"), [(4, 0.5), (6, 0.15)])
def test_refits_of_classes_equal_separate_fits_from_all_the_starts(seed, variance):
    # The second study's classes are barely told apart, and some of its replicates have a higher maximum elsewhere.
    frame, model = cohort(1000, seed, variance=variance), jf.LatentClass("u1 + u2")
    weights = np.random.default_rng(5).multinomial(1000, np.full(1000, 1 / 1000), 20)
    refits = jf.fit(model, study_of(frame)).refit(weights)
    for k, counts in enumerate(weights):
        assert_same(refits, k, jf.fit(model, study_of(frame.assign(n=counts[frame.couple]), counts="n")))


@pytest.mark.slow
def test_a_replicate_is_the_same_in_any_batch():
    fit = jf.fit(MODEL, study_of(cohort(1000)))
    together = fit.bootstrap(70, seed=5)
    with calls_of(refitting.Refitter, "run") as batches, pytest.MonkeyPatch.context() as patch:
        patch.setattr(refitting, "_MOST_REPLICATES", 16)
        apart = fit.bootstrap(21, seed=5)
    assert len(batches) > 1
    assert list(apart.status) == list(together.status[:21])
    assert (abs(apart.params - together.params[:21]).fillna(0) < 1e-3 * fit.se).all(axis=None)


@pytest.mark.slow
def test_an_ordinary_batch_is_one_dispatch_with_no_call_back(monkeypatch):
    fit = jf.fit(jf.GammaFrailty("u1 + u2"), study_of(cohort(3000)))
    with calls_of(refitting.Refitter, "run") as batches:
        fit.refit(np.ones(3000))
    refitter, calls = batches[0].instance, []

    def counted(*key):
        return lambda *arrays: calls.append((key, arrays)) or compiling.kernel(*key)(*arrays)

    for module in (refitting, drivers):
        monkeypatch.setattr(module, "kernel", counted)
    weights = np.random.default_rng(1).poisson(1.0, (refitter.batch, 3000)).astype(float)
    assert not refitter.run(weights, Workers.of()).states.any() and refitter.batch >= 100
    ((key, arrays),) = calls
    with compiling.float64():
        program = jax.jit(compiling.kernel(*key).traced).lower(*arrays).as_text()
    assert "stablehlo.while" in program and "callback" not in program


@pytest.mark.slow
def test_a_direction_that_a_replicate_loses_is_not_called_converged():
    # Without the unexposed, the intercept and the exposure are one column, though each still has couples.
    frame = cohort(1000).assign(exposed=lambda d: (d.couple >= 6) * 1)
    fit = jf.fit(jf.GammaFrailty("exposed + u2"), study_of(frame))
    weights = np.ones((3, 1000))
    weights[1, :6] = 0
    weights[2] = 0
    refits = fit.refit(weights)
    assert list(refits.status) == ["converged", "not_identified", "not_converged"]
    np.testing.assert_allclose(refits.params.loc[0], fit.params, atol=1e-6)


@pytest.mark.slow
def test_a_replicate_with_separation_is_infinite():
    frame = cohort(1000)
    conceived = frame.groupby("couple").pregnant.max().to_numpy()
    some, none = np.flatnonzero(conceived)[:2], np.flatnonzero(conceived == 0)[:3]
    fit = jf.fit(jf.GammaFrailty("exposed + u2"), study_of(frame.assign(exposed=frame.couple.isin([*some, *none]))))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        refits = fit.refit(~np.isin(np.arange(1000), some))
    assert refits.status[0] == "infinite" and refits.params.loc[0, "exposed"] == -np.inf
    assert "1 infinite" in str(caught[0].message)


def test_weights_follow_the_couples_order_of_first_appearance():
    frame = cohort(300).sample(frac=1, random_state=0)
    order = frame.couple.unique()
    refits = jf.fit(MODEL, study_of(frame)).refit([order % 3])
    assert_same(refits, 0, jf.fit(MODEL, study_of(frame.assign(n=frame.couple % 3), counts="n")))


@pytest.mark.parametrize("weights", [np.ones((2, 25)), -np.ones((1, 26)), np.full((1, 26), np.nan), [["a"] * 26]])
def test_bad_weights_are_refused(smoking, weights):
    with pytest.raises(jf.DataError, match="weights"):
        jf.fit(jf.BetaGeometric("smoker"), smoking).refit(weights)


def test_more_replicates_than_memory_holds_are_refused_at_once(smoking):
    with pytest.raises(jf.ModelError, match="memory"):
        jf.fit(jf.BetaGeometric("smoker"), smoking).bootstrap(10**13, seed=1)


def python_calls(work):
    """How many of the package's functions are called."""
    package, calls = os.path.dirname(jf.__file__), []

    def count(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(package):
            calls.append(frame.f_code.co_name)

    sys.setprofile(count)
    try:
        work()
    finally:
        sys.setprofile(None)
    return len(calls)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "penalty"),
    [
        (jf.GammaFrailty("u1 + u2"), None),
        (jf.GammaFrailty("u1 + u2"), {"u1": 1.0}),
        (jf.HazardRegression("u1 * u2"), None),
    ],
    ids=["a bound", "a prior", "the log link's limits"],
)
def test_ordinary_and_boundary_replicates_cost_no_python_of_their_own(model, penalty, monkeypatch):
    # An accelerator takes a whole batch in each launch, so any work by replicate would be all that it waited for.
    monkeypatch.setattr(Workers, "vectorised", True)
    monkeypatch.setattr("jaxfecund.engine.devices.cores", lambda: 1)
    fit = jf.fit(model, study_of(cohort(200, variance=0.1)), penalty=penalty)
    weights = np.random.default_rng(1).multinomial(200, np.full(200, 1 / 200), 24)
    status = fit.refit(weights).status
    assert set(status) <= {"converged", "boundary"} and (status == "boundary").sum() >= 3
    many = np.tile(weights, (4, 1))
    fit.refit(many)
    assert python_calls(lambda: fit.refit(many)) == python_calls(lambda: fit.refit(weights))


def test_a_bootstrap_draws_its_replicates_with_no_python_for_each(monkeypatch, smoking):
    monkeypatch.setattr("jaxfecund.engine.devices.cores", lambda: 1)
    fit = jf.fit(jf.BetaGeometric("smoker"), smoking)
    fit.bootstrap(60, seed=1)
    assert python_calls(lambda: fit.bootstrap(120, seed=1)) < python_calls(lambda: fit.bootstrap(60, seed=1)) + 10


@pytest.mark.slow
def test_lapack_is_never_given_a_batch_on_a_cpu(monkeypatch):
    # jaxlib would share the batch among its threads, and a bootstrap of many parameters would then hang.
    calls = []

    def recorded(*key):
        return lambda *arrays: calls.append((key, arrays)) or compiling.kernel(*key)(*arrays)

    monkeypatch.setattr(refitting, "kernel", recorded)
    jf.fit(jf.HazardRegression("u1 + u2"), study_of(cohort(1000))).bootstrap(8, seed=1)
    key, arrays = calls[0]
    with compiling.float64():
        program = jax.jit(compiling.kernel(*key).traced).lower(*arrays).as_text()
    assert set(re.findall(r'@lapack_.*num_batch_dims = "(\d+)"', program)) == {"0"}


@pytest.mark.slow
def test_a_replicate_whose_classes_merge_is_searched_from_scattered_starts():
    # The couples are all alike, so a resample's highest maximum often has a tiny class that never conceives.
    frame, model = cohort(300, 2, variance=1e-6), jf.LatentClass("u1 + u2")
    weights = np.random.default_rng(1).multinomial(300, np.full(300, 1 / 300), 100)
    fresh = jf.fit_many(model, [study_of(frame.assign(n=counts[frame.couple]), counts="n") for counts in weights])
    below = [fit.loglik for fit in fresh] - jf.fit(model, study_of(frame)).refit(weights).loglik
    assert (below > 0.01).sum() <= 1
