"""Firth's penalty against brglm2 (penalty_reference.R), and normal priors against SciPy on the plain formulas."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from cli.commands import as_json, run
from scipy.optimize import brentq, minimize
from scipy.special import expit

import jaxfecund as jf

pytestmark = pytest.mark.filterwarnings("error::jaxfecund.FitWarning")

ROWS = pd.read_csv(Path(__file__).with_name("penalty_reference.csv"))
DESIGN = np.column_stack([ROWS["cycle"].to_numpy()[:, None] == np.arange(1, 5), ROWS["age"], ROWS["rare"]]).astype(
    float
)
LOGIT = jf.HazardRegression("age + rare", link="logit")
PRIOR = {"cycle": 3, "rare": 1.5}
PRECISION = np.diag([1 / 9] * 4 + [0, 1 / 2.25])


def study_of(rows=ROWS, **options):
    return jf.Study.from_cycles(rows, couple="id", cycle="cycle", event="event", **options)


def loglik(beta, weights=1):
    predictor = DESIGN @ beta
    return (weights * (ROWS["event"].to_numpy() * predictor - np.logaddexp(0, predictor))).sum()


def information(beta, weights=1):
    hazard = expit(DESIGN @ beta)
    return DESIGN.T * (weights * hazard * (1 - hazard)) @ DESIGN


def with_firth(beta, weights=1):
    return loglik(beta, weights) + np.linalg.slogdet(information(beta, weights))[1] / 2


def with_prior(beta, weights=1):
    return loglik(beta, weights) - beta @ PRECISION @ beta / 2


def top(function, rare=None):
    """The maximum and its height, perhaps with the last coefficient held."""

    def whole(x):
        return x if rare is None else np.append(x, rare)

    found = minimize(lambda x: -function(whole(x)), np.zeros(6 if rare is None else 5), jac="3-point", tol=1e-9)
    return whole(found.x), -found.fun


@pytest.fixture(scope="module")
def study():
    return study_of()


@pytest.fixture(scope="module")
def fits(study):
    return {with_firth: jf.fit(LOGIT, study, penalty="firth"), with_prior: jf.fit(LOGIT, study, penalty=PRIOR)}


both = pytest.mark.parametrize("height", [pytest.param(with_firth, marks=pytest.mark.slow), with_prior])


def test_firth_equals_brglm2(fits):
    fit = fits[with_firth]
    assert list(fit.params) == pytest.approx(
        [0.8169745, 1.0368316, -2.1838662, 1.0530159, -0.0678482, -2.7389942], 1e-5
    )
    assert list(fit.se) == pytest.approx([1.2039408, 1.2228044, 1.8345509, 1.2472581, 0.0380263, 1.4277119], 1e-5)
    assert fit.aic == pytest.approx(170.0927799, abs=1e-6)
    assert fit.status == "converged" and "Firth" in fit.summary()


@pytest.mark.slow
def test_firth_equals_brglm2_under_the_cloglog_link(study):
    fit = jf.fit(jf.HazardRegression("age + rare", link="cloglog"), study, penalty="firth")
    assert list(fit.params) == pytest.approx([0.4756056, 0.670316, -2.3958261, 0.7084896, -0.0608046, -2.5960564], 1e-5)
    assert list(fit.se) == pytest.approx([1.0270866, 1.0384754, 1.7252645, 1.0604759, 0.0327922, 1.3967555], 1e-5)
    assert fit.aic == pytest.approx(170.1335184, abs=1e-6)


@pytest.mark.slow
def test_firth_adds_a_half_to_each_cell_of_a_table(smoking):
    cells = pd.DataFrame({"time": 1, "event": [1, 0, 0], "exposure": [0, 0, 1], "n": [30, 70, 10]})
    study = jf.Study.from_couples(cells, time="time", event="event", counts="n")
    fit = jf.fit(jf.HazardRegression("exposure", link="logit", baseline="constant"), study, penalty="firth")
    assert list(fit.params) == pytest.approx([-0.837886, -2.206636], abs=1e-6)
    for link, expected in (("logit", -0.4584354), ("cloglog", -0.3879633)):
        fit = jf.fit(jf.HazardRegression("smoker", link=link), smoking, penalty="firth")
        assert fit.params["smoker"] == pytest.approx(expected, abs=2e-7)


def test_a_sandwich_does_not_collapse_where_only_the_penalty_holds_an_estimate():
    # None of 10 conceives. With halves added to the cells, the model's SE is 1.5, and their scores alone give 0.4.
    cells = {"t": 1, "y": [1, 0, 0], "x": [0, 0, 1], "n": [30, 70, 10], "w": 2}
    weighted = jf.Study.from_couples(cells, time="t", event="y", counts="n", weights="w")
    fit = jf.fit(jf.HazardRegression("x", link="logit"), weighted, penalty="firth")
    assert fit.se["x"] == pytest.approx(np.sqrt(1 / 30.5 + 1 / 70.5 + 1 / 0.5 + 1 / 10.5), rel=0.01)


def test_a_collapsed_bootstrap_is_blamed_on_the_penalty_only_for_a_parameter_that_has_one():
    cells = {"t": 1, "y": [1, 0, 0], "x": [0, 0, 1], "n": [30, 70, 10]}
    cells = jf.Study.from_couples(cells, time="t", event="y", counts="n")
    fit = jf.fit(jf.HazardRegression("x", link="logit", baseline="constant"), cells, penalty={"x": 3})
    with pytest.warns(jf.FitWarning, match="standard errors of 'x' are far below"):
        fit.bootstrap(60, seed=1)


def test_weights_have_mean_one():
    fit = jf.fit(LOGIT, study_of(ROWS.assign(w=1000 * ROWS["w"]), weights="w"), penalty="firth")
    assert list(fit.params) == pytest.approx(
        [1.4168061, 1.7075186, -1.6162612, 1.8040925, -0.0832311, -2.7673977], 1e-5
    )


def test_a_prior_gives_the_mode_its_curvature_and_the_effective_parameters(study, fits):
    fit, beta = fits[with_prior], top(with_prior)[0]
    cov = np.linalg.inv(information(beta) + PRECISION)
    assert list(fit.params) == pytest.approx(beta, abs=1e-5)
    assert fit.cov.to_numpy() == pytest.approx(cov, rel=1e-4, abs=1e-7)
    assert fit.loglik == pytest.approx(loglik(beta), abs=1e-5)
    assert fit.aic == pytest.approx(2 * np.trace(cov @ information(beta)) - 2 * loglik(beta), abs=1e-4)
    assert jf.compare([fit])["aic"].item() == pytest.approx(fit.aic)
    assert list(jf.fit(LOGIT, study, penalty=PRIOR, covariance="expected").se) == pytest.approx(list(fit.se))


@both
def test_profiles_and_tests_use_the_penalised_likelihood(study, fits, height):
    fit, (beta, highest) = fits[height], top(height)

    def drop(value):
        return 2 * (highest - top(height, value)[1])

    ends = [brentq(lambda value: drop(value) - 3.841459, beta[-1], far, xtol=1e-6) for far in (-12, 3)]
    assert list(fit.conf_int(method="profile").loc["rare"]) == pytest.approx(ends, abs=1e-4)
    penalty = "firth" if height is with_firth else {"cycle": 3}
    held = jf.fit(LOGIT, study, fixed={"rare": 0}, penalty=penalty)
    without = jf.fit(jf.HazardRegression("age", link="logit"), study, penalty=penalty)
    assert [jf.lr_test(small, fit).statistic for small in (held, without)] == pytest.approx([drop(0)] * 2, abs=1e-5)
    with pytest.raises(jf.ModelError, match="same penalty"):
        jf.lr_test(jf.fit(LOGIT, study, fixed={"rare": 0}, penalty={"cycle": 5}), fit)


@both
def test_refits_are_penalised(fits, height):
    counts = np.random.default_rng(0).poisson(1.0, (4, 70))
    refits = fits[height].refit(counts)
    for line, params, value in zip(counts[:, ROWS["id"] - 1], refits.params.to_numpy(), refits.loglik, strict=True):
        beta = top(lambda beta, line=line: height(beta, line))[0]
        assert params == pytest.approx(beta, abs=1e-3)
        assert value == pytest.approx(loglik(beta, line), abs=1e-3)
    assert (fits[height].bootstrap(8, seed=1, kind="parametric").status == "converged").all()


@pytest.mark.slow
def test_a_replicate_that_loses_a_level_keeps_firths_penalty_on_the_rest(fits):
    with pytest.warns(jf.FitWarning, match="not_identified"):
        refit = fits[with_firth].refit(np.arange(70) < 62).params.iloc[0]
    rest = jf.fit(jf.HazardRegression("age", link="logit"), study_of(ROWS[ROWS["id"] <= 62]), penalty="firth")
    assert list(refit[:5]) == pytest.approx(list(rest.params), abs=1e-5)


@pytest.mark.slow
@both
def test_saved_copied_and_batched_fits_keep_their_penalty(study, fits, height, tmp_path):
    fit = fits[height]
    fit.save(tmp_path / "fit.json")
    batched = jf.fit_many(LOGIT, [study, study], penalty="firth" if height is with_firth else PRIOR)
    for other in (jf.load(tmp_path / "fit.json", study), pickle.loads(pickle.dumps(fit)), *batched):
        assert other.aic == pytest.approx(fit.aic)
        assert list(other.refit(np.ones(70)).params.iloc[0]) == pytest.approx(list(fit.params), abs=1e-5)
    assert jf.load(tmp_path / "fit.json").aic == pytest.approx(fit.aic)


def test_firths_penalty_keeps_every_simulated_study_finite():
    truth = {f"cycle[{k}]": -1 for k in range(1, 5)} | {"age": 0, "rare": -3}
    covariates = ROWS[ROWS["cycle"] == 1][["age", "rare"]]
    found = jf.simulation_study(LOGIT, truth, covariates, cycles=4, replicates=10, seed=1, penalty="firth")
    assert found.loc["rare", "converged"] == 10


@pytest.mark.slow
def test_a_model_may_declare_a_prior_of_its_own():
    # With one act a cycle, on the day that has the cycle's number, the days' parameters are a cloglog baseline.
    days, design, event = ["d1", "d2", "d3", "d4"], DESIGN[:, :5], ROWS["event"].to_numpy()
    model = jf.DaySpecific("age", days=days, smooth=0.5)
    study = study_of(ROWS.assign(**dict(zip(days, design.T[:4], strict=True))))

    def mode(weights=1):
        def depth(beta):
            rate = np.exp(design @ beta)
            terms = np.where(event, np.log(-np.expm1(-rate)), -rate)
            return ((np.diff(beta[:4], 2) / 0.5) ** 2).sum() / 2 - (weights * terms).sum()

        return minimize(depth, np.array([0, 0, 0, 0, -0.05]), jac="3-point", tol=1e-9).x

    first = (ROWS["id"] == 1).to_numpy()
    assert list(jf.fit(model, study).params[[*days, "age"]]) == pytest.approx(mode(), abs=1e-5)
    with jax.enable_x64(True):
        values, slopes = jax.jvp(jf.argmax(model, study), (np.ones(70),), (np.eye(70)[0],))
    assert values["d3"] == pytest.approx(mode()[2], abs=1e-5)
    assert slopes["d3"] == pytest.approx((mode(1 + first / 10) - mode(1 - first / 10))[2] * 5, rel=2e-3)


@pytest.mark.slow
def test_a_prior_is_on_the_reported_parameter_where_the_search_has_others():
    table = jf.datasets.insemination()
    study = jf.Study.from_table(table, cycle="cycle", at_risk="at_risk", events="pregnancies", arm="arm")
    model = jf.AlternatingBeta("frozen")
    fit = jf.fit(model, study, penalty={"log_ratio": 0.2})
    plain, step = jf.loglik(model, study), pd.Series({"log_ratio": 1e-5})
    slope = (plain(fit.params.add(step, fill_value=0)) - plain(fit.params.sub(step, fill_value=0))) / 2e-5
    assert slope == pytest.approx(fit.params["log_ratio"] / 0.04, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("link", "advice"), [("logit", "penalty='firth'"), ("log", "penalty={'rare': 1}")])
def test_a_runaway_points_to_the_penalty_that_serves(study, link, advice):
    with pytest.warns(jf.FitWarning, match=advice.replace("{", r"\{")):
        jf.fit(jf.HazardRegression("age + rare", link=link), study)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (jf.HazardRegression("rare"), {"penalty": "firth"}, "log link it has no maximum.*normal prior"),
        (jf.BetaGeometric("rare"), {"penalty": "firth"}, "defined for HazardRegression"),
        (LOGIT, {"penalty": "ridge"}, "must be 'firth', or map"),
        (LOGIT, {"penalty": {"rar": 1}}, "no term or parameter 'rar'"),
        (LOGIT, {"penalty": {"rare": 0}}, "positive and finite"),
        (LOGIT, {"penalty": {"rare": 1e-12}}, "Use fixed="),
        (LOGIT, {"penalty": "firth", "fixed": {"cycle[3]": -np.inf}}, "penalty is infinite"),
    ],
)
def test_refusals(study, model, options, words):
    with pytest.raises(jf.ModelError, match=words):
        jf.fit(model, study, **options)


def test_a_saved_file_keeps_opening_with_its_prior(study, fits):
    saved = jf.load(Path(__file__).parents[1] / "output" / "saved_3" / "prior.json", study)
    assert saved.aic == pytest.approx(fits[with_prior].aic)
    assert "SD 1.5 for 'rare'" in saved.summary()


@pytest.mark.slow
def test_the_command_line_gives_the_penalty_to_the_smaller_model_too(fits):
    words = "--couple id --cycle cycle --event event --model hazard-regression --link logit --formula age+rare"
    command = f"fit '{Path(__file__).with_name('penalty_reference.csv')}' {words}"
    found = as_json(f"{command} --penalty cycle=3,rare=1.5 --lr-test '--formula age'")
    assert found["params"] == pytest.approx(dict(fits[with_prior].params))
    assert found["lr_test"][0]["statistic"] == pytest.approx(2 * (top(with_prior)[1] - top(with_prior, 0)[1]), 1e-5)
    assert "--penalty 'rare=1'" in run(f"{command} --link log --json").stdout


def test_a_weighted_runaway_is_not_sent_to_the_bootstrap_whose_limits_are_both_infinite():
    cells = {"cycles": 1, "pregnant": [1, 0, 0], "exposed": [0, 0, 1], "count": [30, 70, 10], "w": [1, 2, 1]}
    weighted = jf.Study.from_couples(cells, time="cycles", event="pregnant", counts="count", weights="w")
    with pytest.warns(jf.FitWarning, match="With weights or clusters they have no interval.*penalty='firth'"):
        jf.fit(jf.HazardRegression("exposed", link="logit"), weighted)
