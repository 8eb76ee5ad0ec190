"""The bootstrap of a model with clinics and donors."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest

import jaxfecund as jf

pytestmark = pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")


def logistic(formula):
    return jf.HazardRegression(formula, link="logit", baseline="constant")


def couples(clinics, size, seed=1):
    rng, clinic = np.random.default_rng(seed), np.repeat(np.arange(clinics), size)
    doctor, donor = rng.integers(3, size=len(clinic)), rng.integers(8, size=len(clinic))
    effects = rng.normal(0, 0.5, clinics)[clinic] + rng.normal(0, 0.4, (clinics, 3))[clinic, doctor]
    time = rng.geometric(1 / (1 + np.exp(1.2 - 0.4 * (clinic % 2) - effects)))
    columns = {"clinic": clinic, "doctor": doctor, "donor": donor, "treated": clinic % 2}
    frame = pd.DataFrame(columns).assign(time=np.minimum(time, 6), event=time <= 6)
    return frame.sample(frac=1, random_state=1).reset_index(drop=True)


def fitted(model, frame, **options):
    return jf.fit(model, jf.Study.from_couples(frame, time="time", event="event", **options))


def assert_each_is_a_fit_of_three_whole_clinics(model, frame, **options):
    possible = []
    for drawn in combinations_with_replacement(range(3), 3):
        copies = [
            frame[frame["clinic"] == clinic].assign(clinic=k, couple=lambda it, k=k: 1000 * k + it["couple"])
            for k, clinic in enumerate(drawn)
        ]
        possible.append(fitted(model, pd.concat(copies, ignore_index=True), **options).loglik)
    refits = fitted(model, frame, **options).bootstrap(12, seed=1)
    assert refits.kind == "resample"
    assert refits.loglik.nunique() > 3
    assert np.abs(refits.loglik.to_numpy()[:, None] - possible).min(1).max() < 1e-3


@pytest.mark.parametrize("formula", ["(1 | clinic)", pytest.param("(1 | clinic/doctor)", marks=pytest.mark.slow)])
def test_a_clinic_that_is_drawn_twice_is_two_clinics(formula):
    assert_each_is_a_fit_of_three_whole_clinics(
        logistic(formula), couples(3, 60).assign(couple=range(180)), couple="couple"
    )


@pytest.mark.slow
def test_a_couple_is_drawn_with_all_its_attempts():
    frame = couples(3, 60).sort_values("clinic").assign(couple=np.arange(180) // 2, attempt=[1, 2] * 90)
    model = jf.GammaFrailty("(1 | clinic)")
    assert_each_is_a_fit_of_three_whole_clinics(model, frame, couple="couple", attempt="attempt")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["resample", "parametric"])
def test_replicates_vary_as_the_clinics_do(kind):
    fit = fitted(logistic("treated + (1 | clinic)"), couples(30, 100))
    refits = fit.bootstrap(100, seed=1, kind=kind)
    # Couples who were taken as independent would give a fifth of this.
    assert refits.se["treated"] == pytest.approx(fit.se["treated"], rel=0.2)
    ours, theirs = (it.standardize({"treated": [0, 1]}, cycles=3).iloc[1] for it in (refits, fit))
    limits = ["difference_lower", "difference_upper"]
    np.testing.assert_allclose(ours[limits].astype(float), theirs[limits].astype(float), atol=0.05)


def test_crossed_factors_get_the_parametric_bootstrap():
    fit = fitted(logistic("(1 | clinic) + (1 | donor)"), couples(6, 40))
    refits = fit.bootstrap(4, seed=1)
    assert refits.kind == "parametric"
    np.testing.assert_allclose(refits.params[:2], fit.bootstrap(2, seed=1, kind="parametric").params, atol=1e-6)


@pytest.mark.parametrize("kind", ["resample", "parametric"])
def test_imputations_take_the_replicates_in_turn(kind):
    frame, rng, model = couples(8, 30), np.random.default_rng(1), logistic("age + (1 | clinic)")
    frames = [frame.assign(age=rng.normal(size=len(frame)), imputation=k) for k in (1, 2)]
    refits = fitted(model, pd.concat(frames, ignore_index=True), imputation="imputation").bootstrap(
        6, seed=1, kind=kind
    )
    first = fitted(model, frames[0]).bootstrap(3, seed=1, kind=kind)
    np.testing.assert_allclose(refits.params[::2], first.params, atol=1e-4)
    assert refits.standardize({"age": [0, 1]}, cycles=3)["lower"].notna().all()


def test_resampling_gives_no_interval_for_what_rests_on_two_clinics():
    frame = couples(12, 30).assign(rare=lambda it: it["clinic"] < 2, age=np.random.default_rng(1).normal(size=360))
    fit = fitted(logistic("rare + age + (1 | clinic)"), frame)
    with pytest.warns(jf.FitWarning, match="at most two clusters"):
        limits = fit.bootstrap(10, seed=1).conf_int()
    assert limits["lower"].isna().iloc[1:3].tolist() == [True, False]


@pytest.mark.slow
def test_a_report_says_what_was_resampled(tmp_path):
    fit = fitted(logistic("(1 | clinic)"), couples(6, 40))
    fit.report(tmp_path / "report.html", refits=fit.bootstrap(3, seed=1))
    assert "resampled whole levels of clinic" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_what_takes_couples_as_independent_is_refused_by_name():
    fit = fitted(logistic("(1 | clinic)"), couples(6, 40))
    with pytest.raises(jf.ModelError, match="BCa takes .* independent"):
        fit.bootstrap(3, seed=1).conf_int(method="bca")
    with pytest.raises(jf.ModelError, match="A refit takes .* independent"):
        fit.refit(np.ones((2, 240)))
