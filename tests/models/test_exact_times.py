"""GammaExponential reads whole times as cycles and others as exact, and so does everything that follows a fit."""

from pathlib import Path

import numpy as np
import pytest
from cli.commands import as_json
from pytest import approx

import jaxfecund as jf

RATE_2 = {"Intercept": np.log(2), "variance": 0}  # an exact time t has the density 2 exp(-2t)
TRUTH = {"Intercept": -1, "variance": 0.5}


def conceived(*times):
    return jf.Study.from_couples({"time": times}, time="time", event=True)


def density(*times):
    return np.log(2) - 2 * np.array(times)


def interval(*times):
    return np.log(np.expm1(2)) - 2 * np.array(times)


@pytest.fixture(scope="module")
def smoking():
    return jf.Study.from_couples(jf.datasets.smoking(), time="cycles", event="pregnant", counts="count")


@pytest.fixture(scope="module")
def fits(smoking):
    """In whole cycles, GammaFrailty is the same model."""
    return [jf.fit(model("smoker"), smoking) for model in (jf.GammaExponential, jf.GammaFrailty)]


@pytest.mark.parametrize(
    ("exact", "times", "chance"),
    [(None, (1, 3), interval), (None, (1.5, 3), density), (True, (1, 3), density), (False, (1, 3), interval)],
)
def test_the_study_as_a_whole_decides_unless_the_model_says(exact, times, chance):
    model = jf.GammaExponential(exact=exact)
    for source in (model, jf.from_params(model, RATE_2)):
        assert jf.loglik(source, conceived(*times), pointwise=True)(RATE_2) == approx(chance(*times))


def test_a_fit_to_exact_times_takes_another_study_s_whole_times_as_exact():
    fit = jf.fit(jf.GammaExponential(), conceived(1.5, 3), fixed=RATE_2)
    assert jf.loglik(fit, conceived(1, 3))(RATE_2) == approx(density(1, 3).sum())
    assert fit.validate(conceived(1, 3), cycles=2, groups=1).loglik == approx(density(1, 3).sum())


def test_the_first_cycle_s_chance_is_near_the_share_who_conceived_in_it(fits):
    assert fits[0].predict({"smoker": 0}, 1).estimate[0] == approx(198 / 486, abs=0.002)


def test_whole_cycles_are_tested_and_compared_as_cycles(fits, smoking):
    ours, theirs = (fit.goodness_of_fit() for fit in fits)
    assert (ours.statistic, ours.df) == approx((theirs.statistic, theirs.df), rel=1e-5)
    assert jf.compare(fits).delta_aic.max() == approx(0, abs=1e-6)
    ours, theirs = (jf.fit(fit.model, smoking, covariance="expected").se.to_numpy() for fit in fits)
    assert ours == approx(theirs, rel=1e-5)


@pytest.mark.slow
def test_the_parametric_bootstrap_draws_whole_cycles(fits):
    ours, theirs = (fit.bootstrap(5, kind="parametric", seed=1).se.to_numpy() for fit in fits)
    assert ours == approx(theirs, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulated", "exact"), [(jf.GammaExponential(), None), (jf.GammaFrailty(), None), (jf.GammaFrailty(), True)]
)
def test_a_simulation_study_reads_its_times_as_a_fit_would(simulated, exact):
    model, truth = jf.GammaExponential(exact=exact), {"Intercept": -1, "variance": 1}
    frame = jf.simulate(simulated, truth, 500, seed=1)
    fit = jf.fit(model, jf.Study.from_couples(frame, time="time", event="event"))
    table = jf.simulation_study(simulated, truth, 500, fit_with=model, replicates=1, seed=1)
    assert table["mean"].to_numpy() == approx(fit.params.to_numpy(), abs=1e-5)


def test_a_model_of_whole_cycles_simulates_them():
    assert (jf.simulate(jf.GammaExponential(exact=False), TRUTH, 20, seed=1).time % 1 == 0).all()


def test_moments_put_a_whole_cycle_at_its_midpoint():
    # The midpoints have the moments 1.5 and 11.25, so nu = 2 * 9 / 6.75 and a = 1.5 * (nu - 1).
    estimates = jf.moment_estimates(conceived(*[1] * 9, 11), method="two_moments")
    assert (estimates.a, estimates.nu) == approx((2.5, 8 / 3))


def test_a_saved_fit_keeps_its_reading(fits, smoking, tmp_path):
    assert jf.load(Path(__file__).parents[1] / "output/saved/gamma_exponential.json").model.exact is True
    jf.fit(jf.GammaExponential(exact=True), smoking).save(tmp_path / "fit.json")
    with pytest.raises(jf.ModelError, match="density"):
        jf.compare([jf.load(tmp_path / "fit.json"), fits[0]])


@pytest.mark.parametrize("wrapper", [jf.Heaped, jf.Exits])
def test_a_model_that_counts_cycles_refuses_exact_times(wrapper):
    with pytest.raises(jf.ModelError, match="whole cycles"):
        wrapper(jf.GammaExponential(exact=True))


def test_the_command_line_has_the_choice(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("times.csv").write_text("time,event\n1,1\n3,1\n")
    command = (
        f"fit times.csv --time time --event event --model gamma-exponential --fixed Intercept={np.log(2)},variance=0"
    )
    assert as_json(command)["loglik"] == approx(interval(1, 3).sum())
    assert as_json(f"{command} --exact")["loglik"] == approx(density(1, 3).sum())


def test_times_that_are_said_to_count_cycles_must_be_whole():
    with pytest.raises(jf.DataError, match=r"not a whole number.*2\.5.*exact=False"):
        jf.fit(jf.GammaExponential(exact=False), conceived(1, 2.5, 9))
    with pytest.raises(jf.DataError, match="not a whole number"):
        jf.moment_estimates(conceived(1, 2.5, 9), method="two_moments", exact=False)
