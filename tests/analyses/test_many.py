"""A batch of fits is a list of separate fits, whatever is in it and however it is cut."""

import _thread
import signal
import threading

import jax
import numpy as np
import pandas as pd
import pytest
from populations import BETA, study_of

import jaxfecund as jf

MODEL, TRUTH = BETA
pytestmark = pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")


def couples(size, seed, exposures=1):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(size, exposures)), columns=["x", *(f"z{k}" for k in range(1, exposures))])
    time = rng.geometric(rng.beta(2 * np.exp(-0.3 * frame.x), 5))
    return frame.assign(time=np.minimum(time, 12), event=time <= 12)


def assert_same(fits, expected):
    assert [fit.status for fit in fits] == [fit.status for fit in expected]
    for fit, other in zip(fits, expected, strict=True):
        assert fit.model == other.model and fit.loglik == pytest.approx(other.loglik, abs=1e-7)
        pd.testing.assert_series_equal(fit.params, other.params, atol=1e-4, rtol=0)
        pd.testing.assert_series_equal(fit.se, other.se, rtol=1e-3)


@pytest.fixture(scope="module")
def studies():
    frames = [couples(size, seed) for seed, size in enumerate([25, 40, 300, 60, 30, 150, 35, 90, 20, 50, 45])]
    frames[3] = frames[3].assign(time=2 + frames[3].index % 3, event=True)  # times this alike put the shape at 0
    return [study_of(frame) for frame in frames]


@pytest.fixture(scope="module")
def separate(studies):
    return [jf.fit(MODEL, study) for study in studies]


def test_studies_of_different_sizes_give_their_separate_fits(studies, separate):
    assert {str(fit.status) for fit in separate} == {"converged", "boundary"}
    assert_same(jf.fit_many(MODEL, studies), separate)


@pytest.mark.parametrize("workers", [11, 4])
def test_the_size_of_a_batch_changes_nothing(studies, separate, workers):
    # Each entry in devices is a worker with a batch of its own, so the 11 studies go one or three at a time.
    assert_same(jf.fit_many(MODEL, iter(studies), devices=jax.devices()[:1] * workers), separate)


@pytest.mark.slow
def test_each_result_is_a_whole_fit(studies, separate):
    fit, other = jf.fit_many(MODEL, studies)[2], separate[2]
    for ask in (
        lambda fit: fit.conf_int(method="profile"),
        lambda fit: fit.predict({"x": [0, 1]}, cycles=6),
        lambda fit: fit.bootstrap(5, seed=1).params,
    ):
        pd.testing.assert_frame_equal(ask(fit), ask(other), atol=2e-4)


def test_a_scan_of_exposures_gives_the_separate_fits():
    study = study_of(couples(300, 1, exposures=6))
    models = [jf.BetaGeometric(name) for name in ("x", "z1", "z2", "z3", "z4", "z5")]
    assert_same(jf.fit_many(models, study), [jf.fit(model, study) for model in models])


def test_models_of_different_forms_are_paired_with_their_studies(smoking, studies, separate):
    models = [jf.GammaFrailty("smoker"), MODEL, jf.HazardRegression("smoker"), jf.BetaGeometric("smoker")]
    fits = jf.fit_many(models, [smoking, studies[2], smoking, smoking])
    # The smoking figures are from SciPy and R's glm.
    expected = [-1109.17202, separate[2].loglik, -1100.785, -1109.35742]
    assert [fit.loglik for fit in fits] == pytest.approx(expected, abs=1e-3)


def test_a_troubled_study_gets_its_own_status_and_spoils_no_other(studies, separate):
    frame = couples(200, 5)
    apart = frame.assign(x=1.0 * (frame.index < 10), event=frame.event & (frame.index >= 10))
    troubled = [study_of(apart), study_of(frame.assign(x=0.0)), study_of(frame.assign(event=False))]
    with pytest.warns(jf.FitWarning, match="Of 5 fits") as caught:
        fits = jf.fit_many(MODEL, [studies[2], *troubled, studies[5]])
    assert len(caught) == 1
    assert [fit.status for fit in fits[1:3]] == ["infinite", "not_identified"] and fits[1].params["x"] == -np.inf
    assert fits[3].status != "converged" and fits[3].se.isna().all()
    assert_same(fits[::4], [separate[2], separate[5]])


def test_fixed_values_and_the_covariance_apply_to_every_fit(studies):
    options = {"fixed": {"shape": 0.1}, "covariance": "robust"}
    assert_same(jf.fit_many(MODEL, studies[:3], **options), [jf.fit(MODEL, study, **options) for study in studies[:3]])


def test_a_refusal_names_the_fit(studies, smoking):
    with pytest.raises(jf.DataError, match="fit number 2.*'x'"):
        jf.fit_many(MODEL, [*studies[:2], smoking])
    with pytest.raises(jf.ModelError, match="2 models and 3 studies"):
        jf.fit_many([MODEL, MODEL], studies[:3])


def test_a_bar_goes_to_standard_error_only_when_asked(studies, capsys):
    jf.fit_many(MODEL, studies)
    assert capsys.readouterr() == ("", "")
    jf.fit_many(MODEL, studies, progress=True)
    output, errors = capsys.readouterr()
    assert not output and "11/11" in errors


@pytest.fixture
def ctrl_c():
    """A test run in the background would otherwise ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.slow
def test_after_ctrl_c_in_a_long_job_the_same_fit_works_as_before(separate, ctrl_c):
    fit = separate[2]
    before, timer = fit.bootstrap(20, seed=1).params, threading.Timer(0.3, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        fit.bootstrap(2_000_000, seed=1)
    pd.testing.assert_frame_equal(fit.bootstrap(20, seed=1).params, before)


def test_the_warning_gives_each_reason_for_care_even_where_all_fits_converged():
    frame = pd.DataFrame({"t": [1, 2, 3, 4] * 25, "e": [1, 1, 1, 0] * 25, "w": [1, 2] * 50})
    frame["rare"] = frame.index.isin([0, 1, 2, 7]) * 1
    study = jf.Study.from_couples(frame, time="t", event="e", weights="w")
    model = jf.HazardRegression("rare", link="logit", baseline="constant")
    with pytest.warns(jf.FitWarning) as alone:
        assert jf.fit(model, study).status == "converged"
    with pytest.warns(jf.FitWarning, match="need care. In 3 fits") as together:
        jf.fit_many(model, [study] * 3)
    assert str(alone[0].message) in str(together[0].message)
