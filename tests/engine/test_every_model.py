"""For every model, `argmax` is `refit`, and nothing depends on a covariate's origin or unit, or row order."""

import jax
import numpy as np
import pandas as pd
import pytest
from grids import slow, slow_except
from populations import CASES, study_of, weibull

import jaxfecund as jf

pytestmark = pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")
DAYS = ["a", "b"]
MODELS = {
    "beta": jf.BetaGeometric("z", shape="z"),
    "gamma": jf.GammaFrailty("x + z", baseline="cycle", days=DAYS),
    "continuous": jf.GammaExponential("z", sterile=True),
    "hazard": jf.HazardRegression("x + z"),
    "normal": jf.NormalFrailty("z"),
    "classes": jf.LatentClass("z"),
    "days": jf.DaySpecific("z", days=DAYS, viability=True),
    "moments": jf.TrialMoments("x"),
    "carry-over": jf.AlternatingBeta("x"),
    "custom": jf.Custom(weibull, rate=jf.Parameter("z", link="log", start=0.3), power=jf.Parameter(start=1, lower=0.1)),
}


def cycles(seed, couples=120):
    model, params, covariates = CASES["days"]
    frame = jf.simulate(model, params | {"variance": 0.8}, covariates(couples, 5), seed=seed)
    return frame.assign(z=np.random.default_rng(seed).normal(size=couples)[frame.couple])


@pytest.mark.parametrize("kind", slow_except(MODELS, "hazard"))
@pytest.mark.parametrize(("seed", "origin", "unit"), [(0, 2012, 0.01), (417, -160, 1e3), (862, 1e6, -7)])
def test_origin_unit_and_row_order_change_nothing(kind, seed, origin, unit):
    model, frame = MODELS[kind], cycles(seed)
    moved = frame.assign(z=unit * (frame.z + origin)).sample(frac=1, random_state=seed)
    fit, other = jf.fit(model, study_of(frame)), jf.fit(model, study_of(moved))
    assert other.status == fit.status and other.loglik == pytest.approx(fit.loglik, abs=1e-6)
    new = pd.DataFrame({"z": [-1.0, 0.5], "x": 1, "a": 1, "b": 1})
    ours, theirs = fit.predict(new, [1, 4]), other.predict(new.assign(z=unit * (new.z + origin)), [1, 4])
    np.testing.assert_allclose(theirs.iloc[:, -3:], ours.iloc[:, -3:], atol=1e-4)
    name = next(name for name in ("z", "rate.z", "log_ratio") if name in fit.params)
    factor = 1 if name == "log_ratio" else unit
    assert other.params[name] * factor == pytest.approx(fit.params[name], abs=1e-4)
    limits = [each.conf_int(method="profile").loc[name].to_numpy() for each in (fit, other)]
    np.testing.assert_allclose(np.sort(limits[1] * factor), limits[0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_argmax_under_jit_and_vmap_is_refit_and_lowers_for_cuda(model):
    study, weights = study_of(cycles(1)), np.random.default_rng(2).poisson(1.0, (6, 120)).astype(float)
    refits = jf.fit(model, study).refit(weights)
    with jax.enable_x64(True):
        batched = jax.jit(jax.vmap(jf.argmax(model, study)))
        found = pd.DataFrame(jax.device_get(batched(weights)))[refits.params.columns]
        exported = jax.export.export(batched, platforms=["cuda"])(weights)
    assert "stablehlo.while" in exported.mlir_module()
    finite = refits.status.isin(["converged", "boundary"])
    assert finite.sum() >= 3 and found[refits.status == "infinite"].isna().all(axis=None)
    np.testing.assert_allclose(found[finite], refits.params[finite], rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_the_gradient_of_argmax_gives_the_sandwich():
    model, study = jf.GammaFrailty("x + z"), study_of(cycles(1, 300))
    fit, argmax = jf.fit(model, study, covariance="robust"), jf.argmax(model, study)
    with jax.enable_x64(True):
        slopes = jax.jacrev(argmax)(np.ones(300))
    influence = np.array([slopes[name] for name in fit.params.index])
    np.testing.assert_allclose(
        influence @ influence.T * 300 / 299, fit.cov, rtol=1e-5
    )  # a fit's is from its last step but one


def test_argmax_of_a_share_is_the_weighted_share_with_its_two_derivatives():
    events, exposed = np.array([1.0, 0, 0, 1, 0, 1]), np.array([0, 0, 0, 1, 1, 1])
    study = jf.Study.from_couples({"t": [1] * 6, "y": events, "x": exposed}, time="t", event="y")
    argmax = jf.argmax(jf.HazardRegression("x", link="logit", baseline="constant"), study)
    weights = np.array([1, 2, 0, 1.5, 1, 3])

    def log_odds(w):
        return jax.numpy.log(w[0] / (w[1] + w[2]))

    with jax.enable_x64(True):
        for derivative in (jax.grad, jax.hessian):
            found = derivative(lambda w: argmax(w)["Intercept"])(weights)
            np.testing.assert_allclose(found, derivative(log_odds)(weights), atol=1e-8)
    assert argmax(weights)["Intercept"] == pytest.approx(np.log(1 / 2))
    assert np.isnan(list(argmax([1, 1, 1, 0, 1, 0]).values())).all()  # none of the exposed conceive
    with pytest.raises(jf.DataError, match="shape"):
        argmax(np.ones(5))
    with pytest.raises(jf.ModelError, match="double precision"):
        jax.jit(argmax)(weights)


@pytest.mark.parametrize(("couples", "seed", "origin"), [(1000, 21, 30), slow(10_000, 3, 30), slow(30_000, 5, 2000)])
def test_a_covariate_that_separates_takes_no_other_estimate_with_it(couples, seed, origin):
    # Three exposed couples never conceive. Their effect is infinite, and the rest is the fit to the other couples.
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=couples), 1 * (rng.random(couples) < 0.3)
    time = rng.geometric(1 / (1 + np.exp(1 - 0.4 * x + 0.5 * g)))
    frame = pd.DataFrame({"t": np.minimum(time, 6), "y": time <= 6, "age": origin + 4 * x, "g": g, "exposed": 0})
    frame.loc[frame.index[~frame.y][:3], "exposed"] = 1

    def fit(formula, rows):
        model = jf.HazardRegression(formula, link="logit", baseline="constant")
        return jf.fit(model, jf.Study.from_couples(rows, time="t", event="y"))

    whole, rest = fit("age + g + exposed", frame), fit("age + g", frame[frame.exposed == 0])
    assert whole.params["exposed"] == -np.inf
    np.testing.assert_allclose(whole.params.drop("exposed"), rest.params, rtol=1e-5)
    np.testing.assert_allclose(whole.se.drop("exposed"), rest.se, rtol=1e-4)
