"""Current durations when attempts are also given up: the likelihood against a direct sum, and what is built on it."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import jaxfecund as jf

CYCLES = np.arange(40_000)
TIMES = pd.DataFrame({"time": [1, 2, 5, 13, 30, 7, 24], "event": [1, 1, 1, 1, 1, 0, 0]})
BY_CYCLE = [0, 0, 0.01, 0.1, 0.03]
INFERTILITY = np.prod((9 + np.arange(12)) / (11.5 + np.arange(12)))  # 13.4%, under Beta(2.5, 9)


def going_on(hazards):
    """The chance of getting past 0, 1, 2, ... cycles. The last hazard holds from then on."""
    hazards = np.atleast_1d(hazards)
    return np.append(1, np.cumprod(1 - hazards[np.minimum(CYCLES[:-1], len(hazards) - 1)]))


def beta(mean, shape):
    return going_on(mean / (1 + shape * CYCLES))


def normal(intercept, variance):
    effects, weights = np.polynomial.hermite_e.hermegauss(80)
    return expit(-intercept - np.sqrt(variance) * effects) ** CYCLES[:, None] @ (weights / weights.sum())


def survey_of(frame, **arguments):
    return jf.Study.from_couples(frame, time="time", event="event", design="current_duration", **arguments)


def shares_found(survival, stopping, limit=None):
    found = (survival * going_on(stopping))[:limit]
    return found / found.sum()


def direct_sum(shares):
    return sum(np.log(shares[time - 1] if event else shares[time:].sum()) for time, event in TIMES.to_numpy())


def gompertz(t, rate):
    return -rate * jnp.expm1(t / 4) / 1000 - 0.1 * jnp.minimum(t, 18)


# Each model, its parameters, and its survival function. The first two have an infinite mean time to pregnancy.
CASES = {
    "beta": lambda: (jf.BetaGeometric(), {"Intercept": logit(0.2), "shape": 0.5}, beta(0.2, 0.5)),
    "sterile": lambda: (
        jf.NormalFrailty(sterile=True),
        {"Intercept": logit(0.3), "variance": 0.0, "sterile": 0.1},
        0.1 + 0.9 * going_on(0.3),
    ),
    "gamma": lambda: (
        jf.GammaFrailty(baseline=[1, 4]),
        {"cycle[1-3]": np.log(0.3), "cycle[4+]": np.log(0.1), "variance": 2.0},
        (1 + 2 * (0.3 * np.minimum(CYCLES, 3) + 0.1 * np.maximum(CYCLES - 3, 0))) ** -0.5,
    ),
    "exponential": lambda: (
        jf.GammaExponential(sterile=True),
        {"Intercept": np.log(0.3), "variance": 0.4, "sterile": 0.05},
        0.05 + 0.95 * (1 + 0.12 * CYCLES) ** -2.5,
    ),
    "normal": lambda: (jf.NormalFrailty(), {"Intercept": -1.5, "variance": 0.6}, normal(-1.5, 0.6)),
    "custom": lambda: (
        jf.Custom(gompertz, rate=jf.Parameter(start=0.1, link="log")),
        {"rate": 0.2},
        np.exp(-0.2 * np.expm1(np.minimum(CYCLES, 400) / 4) / 1000 - 0.1 * np.minimum(CYCLES, 18)),
    ),
    "custom hazard": lambda: (
        jf.CustomHazard(
            lambda cycle, effect, rate: -jnp.expm1(-rate * jnp.exp(effect)),
            frailty="gamma",
            rate=jf.Parameter(start=0.2, link="log"),
        ),
        {"rate": 0.3, "variance": 1.5},
        (1 + 0.45 * CYCLES) ** (-1 / 1.5),
    ),
}


@pytest.mark.parametrize(
    ("name", "stopping", "limit"),
    [
        *((name, 0.02, None) for name in CASES),
        ("beta", 0.001, None),
        ("beta", [0.1, 0.05, 0], 36),
        ("sterile", BY_CYCLE, None),
        ("sterile", 0.02, 36),
        ("gamma", BY_CYCLE, None),
    ],
)
def test_the_likelihood_is_the_direct_sum(name, stopping, limit):
    model, params, survival = CASES[name]()
    found = jf.loglik(model, survey_of(TIMES, stopping=stopping, truncate_at=limit))(params)
    by_quadrature = name in ("normal", "custom hazard")
    assert found == pytest.approx(
        direct_sum(shares_found(survival, stopping, limit)), abs=1e-5 if by_quadrature else 1e-7
    )


def test_durations_that_are_all_known_are_the_direct_sum():
    known = TIMES[TIMES.event == 1]
    found = jf.loglik(jf.BetaGeometric(), survey_of(known, stopping=BY_CYCLE))({"Intercept": logit(0.2), "shape": 0.5})
    assert found == pytest.approx(np.log(shares_found(beta(0.2, 0.5), BY_CYCLE)[known.time - 1]).sum(), abs=1e-7)


def test_stopping_that_comes_to_an_end_needs_a_finite_mean():
    found = jf.loglik(jf.BetaGeometric(), survey_of(TIMES, stopping=[0.1, 0]))({"Intercept": -1.0, "shape": 0.02})
    assert found == pytest.approx(direct_sum(shares_found(beta(expit(-1), 0.02), [0.1, 0])), abs=1e-7)
    with pytest.raises(jf.ModelError, match="stopping that stays above 0"):
        jf.fit(jf.BetaGeometric(sterile=True), survey_of(TIMES, stopping=[0.1, 0]))


@pytest.mark.parametrize("limit", [None, 40])
def test_rounded_durations_are_the_direct_sum(limit):
    shares, months = shares_found(beta(0.2, 0.5), 0.02), CYCLES
    nearest = 12 * ((months + 6) // 12)
    reports = np.where((months % 12 == 6) | (nearest == 0), months, nearest)
    reported = (0.7 * shares + 0.3 * np.bincount(reports, shares, len(CYCLES))[: len(CYCLES)])[:limit]
    loglik = jf.loglik(jf.Heaped(jf.BetaGeometric(), to=[12]), survey_of(TIMES, stopping=0.02, truncate_at=limit))
    found = loglik({"Intercept": logit(0.2), "shape": 0.5, "round[12]": 0.3})
    assert found == pytest.approx(direct_sum(reported / reported.sum()), abs=1e-7)


@pytest.mark.parametrize("stopping", [-0.1, 1, 2, "0.02", True, [], [0.1, np.nan], {1: 0.1}, None, 1e-9, [0, 0.1] * 70])
def test_what_is_no_chance_is_refused(stopping):
    with pytest.raises(jf.DataError, match="stopping"):
        survey_of(TIMES, stopping=stopping)


def test_other_designs_refuse_it():
    with pytest.raises(jf.DataError, match="current_duration"):
        jf.Study.from_couples(TIMES, time="time", event="event", stopping=0.02)
    with pytest.raises(jf.DataError, match="current_duration"):
        jf.simulate(jf.BetaGeometric(), {"alpha": 3, "beta": 9}, 10, stopping=0.02)


@pytest.fixture(scope="module")
def answers():
    """Attempts begin in each of the last 600 months, and those that have not yet ended are surveyed."""
    rng, n = np.random.default_rng(5), 3_000_000
    cycle_now = rng.integers(1, 601, n)
    last_cycle = np.minimum(rng.geometric(rng.beta(2.5, 9, n)), rng.geometric(0.02, n))
    time, women = np.unique(cycle_now[cycle_now <= last_cycle], return_counts=True)
    return pd.DataFrame({"time": time, "event": 1, "women": women})


@pytest.fixture(scope="module")
def fit(answers):
    return jf.fit(jf.BetaGeometric(), survey_of(answers, counts="women", stopping=0.02))


@pytest.mark.slow
def test_the_true_infertility_is_recovered_and_leads_the_summary(answers, fit):
    year = fit.predict(cycles=12, kind="survival").iloc[0]
    assert year.lower < INFERTILITY < year.upper < year.lower + 0.015
    assert fit.goodness_of_fit().p_value > 0.01
    text = " ".join(str(fit.summary()).split())
    assert text.index(f"within 12 months is {year.estimate:.1%}") < text.index("Intercept")
    assert "steady rate" in text
    assert "2% after each failed cycle" in text
    naive = jf.fit(jf.BetaGeometric(), survey_of(answers, counts="women")).summary()
    assert naive.curve.set_index("cycle").upper[12] < 0.115
    assert "stopping=0" in naive


@pytest.mark.slow
def test_the_report_shows_what_other_chances_of_stopping_give(answers, fit, tmp_path):
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    other = jf.fit(jf.BetaGeometric(), survey_of(answers, counts="women", stopping=0.05))
    assert f"5%</th><td>{other.predict(cycles=12, kind='survival').estimate[0]:.1%}" in page
    assert page.index("within 12 months") < page.index("2%, as assumed") < page.index("Estimates")
    assert "were assumed to begin at a steady rate" in page.partition("<h2>Methods")[2]


@pytest.mark.slow
def test_an_exported_chance_states_the_stopping_that_it_rests_on(fit, tmp_path):
    jf.export(fit.predict(cycles=12, kind="survival"), tmp_path / "table.html")
    assert "assumed to be 2% after each failed cycle" in (tmp_path / "table.html").read_text()


@pytest.mark.slow
def test_the_methods_mention_truncation_once(tmp_path):
    fit = jf.fit(jf.HazardRegression(baseline="constant"), survey_of(TIMES, truncate_at=25))
    fit.report(tmp_path / "report.html")
    methods = (tmp_path / "report.html").read_text().partition("<h2>Methods")[2].partition("</p>")[0]
    assert methods.count("truncat") == 1 and "left out 1 couple with a time of more than 25 cycles" in methods


@pytest.mark.slow
def test_a_fit_keeps_its_stopping_and_mixes_with_no_other(answers, fit, tmp_path):
    fit.save(path := tmp_path / "fit.json")
    assert str(jf.load(path).summary()) == str(fit.summary())
    assert jf.load(path, survey_of(answers, counts="women", stopping=[0.02, 0.02])).loglik == fit.loglik
    other = survey_of(answers, counts="women", stopping=0.03)
    with pytest.raises(jf.DataError, match="another chance of stopping"):
        jf.load(path, other)
    with pytest.raises(jf.ModelError, match="stopping"):
        jf.pool([jf.load(path), jf.fit(jf.BetaGeometric(), other)])
    with pytest.raises(jf.ModelError, match="stopping"):
        jf.lr_test(jf.fit(jf.BetaGeometric(), other, fixed={"shape": 0.1}), jf.load(path))


@pytest.mark.slow
def test_simulations_and_the_parametric_bootstrap_stop_too(fit):
    model, params, design = jf.BetaGeometric(), {"alpha": 2.5, "beta": 9}, {"design": "current_duration"}
    drawn = jf.simulate(model, params, 40_000, stopping=BY_CYCLE, cycles=24, seed=1, **design)
    expected = shares_found(beta(2.5 / 11.5, 1 / 11.5), BY_CYCLE).cumsum()[:24]
    assert np.bincount(drawn.time, drawn.event)[1:].cumsum() / 40_000 == pytest.approx(expected, abs=0.007)
    table = jf.simulation_study(model, params, 3000, replicates=20, stopping=0.02, cycles=250, seed=1, **design)
    assert (table.bias.abs() < 3 * table.bias_mcse).all()
    year = fit.bootstrap(20, seed=1, kind="parametric").predict(cycles=12, kind="survival", level=0.8).iloc[0]
    assert year.lower < year.estimate < year.upper


@pytest.mark.slow
def test_standardizing_weighs_by_the_length_of_an_attempt(tmp_path):
    frame = TIMES.assign(x=[0, 0, 0, 1, 1, 1, 1])
    params = {"Intercept": -1.0, "x": -1.0, "shape": 0.3}
    fit = jf.fit(jf.BetaGeometric("x"), survey_of(frame, stopping=0.05), fixed=params)
    curves = np.array([beta(expit(-1), 0.3), beta(expit(-2), 0.3)])
    starting = np.array([3, 4]) / (curves @ going_on(0.05))
    assert fit.summary().curve.set_index("cycle").estimate[12] == pytest.approx(
        curves[:, 12] @ starting / starting.sum()
    )
    fit.save(tmp_path / "fit.json")
    assert "jf.load(path, study=...)" in jf.load(tmp_path / "fit.json").summary()


def test_the_curve_with_no_model_divides_by_the_chance_of_going_on():
    # With half stopping, G is 1, 1/2, 1/4 and 1/8. The counts over G are 800, 400, 480 and 160, and the middle two
    # pool to (200 + 120) / (1/2 + 1/4).
    frame = pd.DataFrame({"time": [1, 2, 3, 4], "event": 1, "women": [800, 200, 120, 20]})
    curve = jf.duration_curve(survey_of(frame, counts="women", stopping=0.5), seed=1)
    expected = np.array([320 / 0.75, 320 / 0.75, 160, 0]) / 800
    assert curve.survival.to_numpy() == pytest.approx(expected)
    assert curve.attrs["mean"] == pytest.approx(1 + expected.sum())
    assert any("50% after each failed cycle" in note for note in curve.attrs["notes"])
    censored = jf.duration_curve(survey_of(frame.assign(event=[1, 1, 1, 0]), counts="women", stopping=0.5), seed=1)
    assert np.isnan(censored.attrs["mean"])
