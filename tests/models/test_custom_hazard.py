"""A user's own hazard, against the slow oracles of the models that it can spell."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
import recall
from grids import slow
from pointwise import chances, logs_and_gradients
from pytest import approx
from scipy.special import chdtrc, expit

import jaxfecund as jf

LONG, LAST = 3000, 10
MEAN, SHAPE = jf.Parameter("x", link="logit", start=0.3), jf.Parameter(lower=0, start=0.1)
RATE = jf.Parameter("x", link="log", start=0.3)


def falling(cycle, effect, mean, shape):
    return mean / (1 + shape * (cycle - 1))


def proportional(cycle, effect, rate):
    return 1 - jnp.exp(-rate * jnp.exp(effect))


def drifting(cycle, effect, level, slope):
    return jax.nn.sigmoid(level + slope * jnp.log(cycle) + effect)


BETA = jf.CustomHazard(falling, mean=MEAN, shape=SHAPE)
GAMMA = jf.CustomHazard(proportional, frailty="gamma", sterile=True, rate=RATE)
NORMAL = jf.CustomHazard(drifting, frailty="normal", level=jf.Parameter("x", start=-1), slope=jf.Parameter(start=0))
GAMMA_PARAMS = {"rate.Intercept": -1, "rate.x": 0.5, "variance": 0.7, "sterile": 0.1}
NORMAL_PARAMS = {"level.Intercept": -1, "level.x": 0.5, "slope": -0.2, "variance": 0.8}
CURVES = {
    "beta": (
        BETA,
        {"mean.Intercept": -0.4, "mean.x": 0.5, "shape": 0.1},
        lambda x: oracles.beta_geometric(expit(-0.4 + 0.5 * x), 0.1, LONG),
    ),
    "gamma": (GAMMA, GAMMA_PARAMS, lambda x: 0.1 + 0.9 * oracles.gamma_frailty(np.full(LONG, np.exp(x / 2 - 1)), 0.7)),
    "normal": (
        NORMAL,
        NORMAL_PARAMS,
        lambda x: oracles.normal_frailty(-1 + 0.5 * x - 0.2 * np.log(np.arange(1, 101)), 0.8, "logit"),
    ),
}


@pytest.mark.parametrize(
    ("curve", "design", "limit", "shares"),
    [
        ("gamma", "prospective", None, {}),
        ("normal", "pregnancy_only", LAST, {}),
        ("beta", "current_duration", LAST, {}),
        ("beta", "prospective", None, {6: 0.3}),
    ],
)
def test_each_record_has_its_chance_and_all_add_up_to_one(curve, design, limit, shares):
    model, params, survival = CURVES[curve]
    if shares:
        model, params = jf.Heaped(model, to=6), params | {"round[6]": shares[6]}
    frame = recall.every_record(LAST, limit).query(f"time <= {LAST}")
    reports = [recall.reports(survival(x), lambda time: shares, design, limit) for x in (0, 1)]
    logs, gradients = logs_and_gradients(model, recall.study_of(frame, design=design, truncate_at=limit))(params)
    found = np.exp(logs)
    assert found == approx(recall.expected(frame, reports), rel=1e-6)
    outcomes = (frame["time"] - frame["lower"] == 1) | ((frame["event"] == 0) & (frame["time"] == LAST))
    assert np.bincount(frame["x"], found * outcomes) == approx([1, 1], abs=1e-12)
    assert np.isfinite(gradients).all()


def test_covariates_may_change_and_couples_enter_late():
    rows = pd.DataFrame({"couple": [1, 1, 1, 2, 2], "cycle": [1, 2, 3, 3, 4], "x": [0, 1, 0.5, 1, 0]})
    study = jf.Study.from_cycles(rows.assign(event=[0, 0, 1, 0, 0]), couple="couple", cycle="cycle", event="event")
    first, second = (
        oracles.normal_frailty(-1 + 0.5 * np.array(x) - 0.2 * np.log(np.arange(len(x)) + 1), 0.8, "logit")
        for x in ([0, 1, 0.5], [1, 1, 1, 0])
    )
    assert chances(NORMAL, NORMAL_PARAMS, study) == approx([first[2] - first[3], second[4] / second[2]])


def test_attempts_share_the_frailty_though_the_chance_rounds_to_0_and_1_at_far_nodes():
    # Under a gamma frailty of variance 1, E exp(-z H) = 1 / (1 + H).
    rows = pd.DataFrame({"couple": 1, "attempt": [1, 2], "time": [3, 1], "x": 0})
    study = jf.Study.from_couples(rows, time="time", event=True, couple="couple", attempt="attempt")
    model = jf.CustomHazard(proportional, frailty="gamma", rate=jf.Parameter(start=0.3))
    (log,), (gradient,) = logs_and_gradients(model, study)({"rate": 0.3, "variance": 1})
    assert np.exp(log) == approx(1 / 1.6 - 2 / 1.9 + 1 / 2.2, rel=1e-6)
    assert gradient[0] == approx((-2 / 1.6**2 + 6 / 1.9**2 - 4 / 2.2**2) / np.exp(log), rel=1e-5)


@pytest.mark.slow
def test_a_frailty_is_tested_on_its_bound_and_not_against_another(smoking):
    def fitted(frailty, **held):
        model = jf.CustomHazard(proportional, frailty=frailty, rate=jf.Parameter(link="log", start=0.3))
        return jf.fit(model, smoking, fixed={"rate": 0.5, **held})

    # A warning that the nesting could not be checked would be an error here.
    gamma = fitted("gamma")
    test = jf.lr_test(fitted(None), gamma)
    assert test.statistic > 0 and test.p_value == approx(chdtrc(1, test.statistic) / 2, rel=1e-9, abs=0)
    with pytest.raises(jf.ModelError, match="distribution of fecundability"):
        jf.lr_test(fitted("normal", variance=1), gamma)


def test_the_beta_s_hazard_gives_the_beta_s_fit(smoking, tmp_path):
    model = jf.CustomHazard(falling, mean=jf.Parameter("smoker", link="logit", start=0.3), shape=SHAPE)
    fit, beta = jf.fit(model, smoking), jf.fit(jf.BetaGeometric("smoker"), smoking)
    assert fit.loglik == approx(-1109.35742, abs=1e-5)
    assert [*fit.params, *fit.se] == approx([*beta.params, *beta.se], rel=1e-4)
    assert fit.predict(cycles=[3, 30])["upper"].tolist() == approx(beta.predict(cycles=[3, 30])["upper"].tolist(), 1e-5)
    assert fit.goodness_of_fit().statistic == approx(beta.goodness_of_fit().statistic, rel=1e-3)
    assert fit.distribution()["sd"].tolist() == [0, 0]  # the hazard falls, but couples do not differ
    test = jf.lr_test(jf.fit(model, smoking, fixed={"shape": 0}), fit)
    assert test.p_value == approx(chdtrc(1, test.statistic) / 2, rel=1e-9, abs=0)
    with pytest.raises(jf.ModelError, match="CustomHazard model cannot be saved"):
        fit.save(tmp_path / "fit.json")


def test_a_value_that_is_no_chance_has_no_likelihood():
    frame = recall.every_record(LAST).query(f"time <= {LAST}")
    model = jf.CustomHazard(lambda cycle, effect, chance: chance, chance=jf.Parameter("x", start=0.3))
    logs = jf.loglik(model, recall.study_of(frame), pointwise=True)({"chance.Intercept": 0.3, "chance.x": -0.4})
    assert np.isneginf(logs[frame["x"] == 1]).all() and np.isfinite(logs[frame["x"] == 0]).all()


@pytest.mark.parametrize(
    ("hazard", "options", "reason"),
    [
        (lambda cycle, effect, rate: rate if cycle < 3 else 0.1, {}, "jnp.where in place of if"),
        (lambda cycle, rate: rate, {}, r"hazard\(cycle, effect, rate\) failed"),
        (lambda cycle, effect, rate: rate * cycle, {}, "1.2 in cycle 4"),
        (lambda cycle, effect, rate: 1 - jnp.exp(-rate * effect), {"frailty": "gamma"}, r"jnp.exp\(effect\)"),
        (lambda cycle, effect, rate: 1 - jnp.exp(-rate * effect), {}, "the effect is 0"),
        (lambda cycle, effect, rate: rate, {"frailty": "normal"}, "does not change with the effect"),
        (proportional, {"frailty": "beta"}, "frailty"),
        (proportional, {"rate": 0.3}, "as a Parameter"),
        (proportional, {"rate": jf.Parameter("x", lower=0, start=0.3)}, "covariates and bounds"),
    ],
)
def test_a_function_is_tried_out(hazard, options, reason):
    with pytest.raises(jf.ModelError, match=reason):
        jf.CustomHazard(hazard, **{"rate": RATE} | options)


def test_a_design_that_needs_all_cycles_is_refused():
    frame = recall.every_record(LAST)
    dying = jf.CustomHazard(lambda cycle, effect, rate: rate**cycle, rate=RATE)
    with pytest.raises(jf.ModelError, match="dies away.*truncate_at"):
        jf.fit(dying, recall.study_of(frame, design="pregnancy_only"))
    with pytest.raises(jf.ModelError, match="mean time to pregnancy.*truncate_at"):
        jf.fit(BETA, recall.study_of(frame, design="current_duration"))
    with pytest.raises(jf.ModelError, match="goes on changing with the cycle"):
        jf.simulate(*CURVES["beta"][:2], {"x": [0, 1]}, design="pregnancy_only", seed=1)


@pytest.mark.parametrize("kind", ["hazard", slow("survival")])
def test_a_model_keeps_the_values_that_its_function_read_when_it_was_made(kind, smoking):
    scale = np.array([1.0])

    def hazard(cycle, effect, chance):
        return chance * jnp.asarray(scale)[0]

    def log_survival(t, chance):
        return t * jnp.log1p(-hazard(t, 0, chance))

    make, function = (jf.CustomHazard, hazard) if kind == "hazard" else (jf.Custom, log_survival)
    chance = jf.Parameter(link="logit", start=0.3)
    first = jf.fit(make(function, chance=chance), smoking)
    scale[0] = 0.5
    second = jf.fit(make(function, chance=chance), smoking)
    frame = jf.datasets.smoking()
    crude = (frame["count"] @ frame.pregnant) / (frame["count"] @ frame.cycles)
    assert [first.params["chance"], second.params["chance"]] == approx([crude, 2 * crude], rel=1e-6)
    assert [fit.predict(cycles=[1]).estimate[0] for fit in (first, second)] == approx([crude, crude], rel=1e-6)


@pytest.mark.slow
def test_a_fit_of_a_users_function_can_be_pickled(smoking):
    fit = jf.fit(jf.CustomHazard(falling, mean=jf.Parameter(link="logit", start=0.3), shape=SHAPE), smoking)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).predict(), fit.predict())
