"""Simulated studies with clinics and donors: their effects, their intervals, and how a planned trial grows."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import jaxfecund as jf

pytestmark = pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")


def logistic(formula):
    return jf.HazardRegression(formula, link="logit", baseline="constant")


def clinics(count, size):
    clinic = np.repeat(np.arange(count), size)
    return pd.DataFrame({"clinic": clinic, "treated": clinic % 2})


MODEL = logistic("treated + (1 | clinic)")
TRUTH = {"Intercept": -1.0, "treated": 0.5, "variance[clinic]": 0.25}


def test_a_clinic_s_couples_share_one_normal_effect():
    params = {"Intercept": 0.0, "variance[clinic]": 0.5}
    frame = jf.simulate(logistic("(1 | clinic)"), params, clinics(400, 200), cycles=1, seed=1)
    effects = logit(frame.groupby("clinic")["event"].mean())
    # The log odds among 200 couples have a sampling variance of about 1 / (200 * 0.22).
    assert effects.var() == pytest.approx(0.5 + 0.023, abs=3 * 0.52 * np.sqrt(2 / 400))
    assert effects.mean() == pytest.approx(0, abs=0.11)


def test_late_entrants_are_as_likely_to_be_in_a_good_clinic():
    params = {"Intercept": 0.0, "variance[clinic]": 1.0}
    frame = jf.simulate(logistic("(1 | clinic)"), params, clinics(1000, 5), entry=5, cycles=6, seed=1)
    assert frame["event"].mean() == pytest.approx(0.5, abs=0.03)


def test_a_donor_who_changes_by_cycle_has_one_effect_in_every_clinic():
    rng, couple = np.random.default_rng(1), np.repeat(np.arange(12_000), 2)
    rows = {"couple": couple, "cycle": np.tile([1, 2], 12_000), "clinic": couple % 2}
    rows = pd.DataFrame(rows).assign(donor=rng.integers(40, size=len(couple)))
    params = {"Intercept": -1.0, "variance[clinic]": 0.1, "variance[donor]": 0.5}
    frame = jf.simulate(logistic("(1 | clinic) + (1 | donor)"), params, rows, seed=1)
    rates = frame.pivot_table("event", "donor", ["clinic", "cycle"])
    assert rates.corr().to_numpy().min() > 0.75


def test_a_couple_s_attempts_share_both_its_frailty_and_its_clinic():
    params = {"Intercept": -1.0, "variance": 0.5, "variance[clinic]": 0.6}
    frame = jf.simulate(jf.GammaFrailty("(1 | clinic)"), params, clinics(3000, 2), attempts=2, cycles=1, seed=1)
    failed = 1 - frame["event"].to_numpy().reshape(-1, 2, 2)  # by clinic, couple and attempt
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    once, twice = ((1 + 0.5 * k * np.exp(-1 + np.sqrt(0.6) * nodes)) ** -2 for k in (1, 2))
    assert failed.mean() == pytest.approx(np.average(once, weights=weights), abs=0.015)
    assert failed.prod(2).mean() == pytest.approx(np.average(twice, weights=weights), abs=0.02)
    assert failed.prod((1, 2)).mean() == pytest.approx(np.average(twice**2, weights=weights), abs=0.025)


def test_recruiting_gives_new_clinics_with_new_doctors_and_the_same_donors():
    rows = clinics(2, 8).assign(doctor=np.arange(16) // 4, donor=np.arange(16) % 4)
    model = logistic("treated + (1 | clinic) + (1 | doctor) + (1 | donor)")
    params = TRUTH | {"variance[doctor]": 0.1, "variance[donor]": 0.1}
    frame = jf.simulate(model, params, rows, couples=40, recruit="clinic", entry=np.arange(16) % 2, seed=1)
    assert frame[["clinic", "doctor", "donor"]].nunique().tolist() == [6, 12, 4]
    assert frame["clinic"].unique().tolist() == ["0-1", "1-1", "0-2", "1-2", "0-3", "1-3"]
    assert frame["entry"].tolist() == [0, 1] * 24
    assert set(jf.simulate(model, params, rows, couples=200, seed=1)["clinic"]) == {0, 1}


def test_recruited_couples_with_rows_by_cycle_are_new_couples():
    rows = pd.DataFrame({"couple": list("aabbccdd"), "cycle": [1, 2] * 4}).join(clinics(2, 4))
    frame = jf.simulate(MODEL, TRUTH, rows, couples=12, recruit="clinic", seed=1)
    assert frame.groupby("clinic")["couple"].nunique().tolist() == [2] * 6
    assert frame["couple"].nunique() == 12


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"recruit": "clinics"}, "must name a grouping factor"),
        ({"recruit": ["clinic"]}, "must name a grouping factor"),
        ({"design": "pregnancy_only"}, "needs a prospective study"),
    ],
)
def test_what_cannot_be_simulated_is_refused(options, words):
    with pytest.raises(jf.ModelError, match=words):
        jf.simulate(MODEL, TRUTH, clinics(4, 5), **options)


@pytest.mark.parametrize("name", ["treated", "variance[clinic]"])
def test_a_simulation_study_scores_the_fit_s_own_interval(name):
    rows = clinics(8, 60)
    frame = jf.simulate(MODEL, TRUTH, rows, seed=3)
    upper = jf.fit(MODEL, jf.Study.from_couples(frame, time="time", event="event")).conf_int().at[name, "upper"]
    for target, covered in ((upper - 0.002, 1), (upper + 0.002, 0)):
        table = jf.simulation_study(MODEL, TRUTH, rows, replicates=1, seed=3, truth={name: target})
        assert table.at[name, "coverage"] == covered


@pytest.mark.slow
def test_each_study_has_its_own_effects():
    table = jf.simulation_study(MODEL, TRUTH, clinics(2, 200), couples=4000, recruit="clinic", replicates=40, seed=1)
    # Ten clinics an arm, each with about 200 conceptions.
    assert table.at["treated", "sd"] == pytest.approx(np.sqrt(2 * (0.25 + 1 / 140) / 10), rel=0.25)


@pytest.mark.slow
def test_a_trial_by_clinic_needs_as_many_clinics_as_a_t_test_of_their_log_odds():
    options = {"term": "treated", "cycles": 1, "replicates": 100, "seed": 1}
    size = jf.sample_size(MODEL, TRUTH | {"treated": 0.9}, clinics(2, 100), recruit="clinic", **options)
    chances = expit(np.array([-1, -0.1]))
    variance, each = (0.25 + 1 / (100 * chances * (1 - chances))).sum(), np.arange(2, 60)
    power = stats.nct.sf(stats.t.ppf(0.975, 2 * each - 2), 2 * each - 2, 0.9 / np.sqrt(variance / each))
    assert size % 200 == 0
    assert size // 200 == pytest.approx(each[power >= 0.8][0], abs=1)


def test_more_couples_cannot_make_up_for_too_few_clinics():
    # Four clinics an arm leave a standard error of 0.35 for an effect of 0.5.
    with pytest.raises(jf.ModelError, match="However many couples.*recruit"):
        jf.sample_size(MODEL, TRUTH, clinics(8, 1), term="treated", seed=1)


@pytest.mark.slow
def test_a_trial_within_clinics_needs_about_as_many_couples_as_one_without_them():
    rows = clinics(8, 2).assign(treated=[0, 1] * 8)
    size = jf.sample_size(MODEL, TRUTH, rows, term="treated", cycles=1, replicates=200, seed=1)
    chances = expit(np.array([-1, -0.5]))
    assert size == pytest.approx(2 * 2.8**2 * (1 / (chances * (1 - chances))).sum() / 0.5**2, rel=0.25)
