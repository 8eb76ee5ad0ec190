"""Models of cycles and days, against slow oracles on data simulated here."""

import numpy as np
import oracles
import pandas as pd
import pytest
from grids import slow, slow_except
from pytest import approx
from scipy.optimize import minimize
from scipy.special import expit

import jaxfecund as jf

WINDOW = [-2, -1, 0]
SEX, MUCUS = ([f"{name}[{day}]" for day in WINDOW] for name in ("sex", "mucus"))
WIDE = ["first", "second", "third"]
DAYS = dict(zip(SEX, [-1.6, -0.7, -1.2], strict=True))
ROLES = {"couple": "couple", "cycle": "cycle", "event": "pregnant"}


def by_day(p, names):
    return np.array([p[name] for name in names])


def act_predictors(p, d):
    return by_day(p, SEX) + (p.get("stress", 0) * d["stress"])[..., None] + p.get("mucus", 0) * d["mucus"]


def as_rate(chance):
    return -np.log1p(-chance)


def sundaram(p, d):
    log_rate = p["Intercept"] + p["stress"] * d["stress"] + d["sex"] @ by_day(p, SEX) + d["mucus"] @ by_day(p, MUCUS)
    variance = np.exp(p["variance.Intercept"] + p["variance.old"] * d["old"])
    return d["sex"].any(-1) * np.exp(log_rate), variance, expit(p["sterile.Intercept"] + p["sterile.old"] * d["old"])


def day_specific(best_day=False):
    def parts(p, d):
        viability = p.get("viability", 1)
        if "viability.old" in p:
            viability = expit(p["viability.Intercept"] + p["viability.old"] * d["old"])
        chance = oracles.day_chance(d["sex"], act_predictors(p, d), viability, best_day)
        return as_rate(chance), p.get("variance", 0), p.get("sterile", 0)

    return parts


# By name: the model, the truth, and a function that gives the rates, the frailty's variance and the sterile share.
CASES = {
    "sundaram": (
        jf.GammaFrailty("stress + mucus", days="sex", variance="old", sterile="old"),
        {"Intercept": -1.0, "stress": -0.3}
        | dict(zip(MUCUS + SEX, [0.1, 0.4, -0.2, 0.2, 0.5, 0.3], strict=True))
        | {"variance.Intercept": -1.0, "variance.old": 0.4, "sterile.Intercept": -2.0, "sterile.old": 0.8},
        sundaram,
    ),
    "barrett_marshall": (jf.DaySpecific(days="sex"), DAYS, day_specific()),
    "schwartz": (jf.DaySpecific(days="sex", viability=True), DAYS | {"viability": 0.5}, day_specific()),
    "zhou_weinberg": (
        jf.DaySpecific("stress", days="sex", viability="old", sterile=True),
        {day: value + 1.2 for day, value in DAYS.items()}
        | {"stress": -0.3, "viability.Intercept": 0.3, "viability.old": -0.7, "sterile": 0.1},
        day_specific(),
    ),
    "dunson_stanford": (
        jf.DaySpecific("stress + mucus", days="sex", frailty=True, sterile=True),
        DAYS | {"stress": -0.3, "mucus": 0.6, "variance": 0.4, "sterile": 0.1},
        day_specific(),
    ),
    "best_day": (jf.DaySpecific(days="sex", combine="best_day"), DAYS, day_specific(best_day=True)),
}


def simulate(parts, truth, couples, seed):
    rng, shape = np.random.default_rng(seed), (couples, 12)
    d = {"old": np.tile(rng.integers(0, 2, (couples, 1)), 12), "stress": rng.normal(size=shape)}
    d |= {"sex": (rng.random((*shape, 3)) < 0.45) * 1, "mucus": rng.integers(0, 2, (*shape, 3))}
    rates, variance, sterile = (np.broadcast_to(part, shape) for part in parts(truth, d))
    frailty = rng.gamma(1 / variance[:, 0], variance[:, 0]) if variance.any() else np.ones(couples)
    frailty *= rng.random(couples) >= sterile[:, 0]
    daily = dict(zip(SEX + MUCUS, np.concatenate([d["sex"], d["mucus"]], 2).transpose(2, 0, 1), strict=True))
    return oracles.follow(-np.expm1(-frailty[:, None] * rates), rng, old=d["old"], stress=d["stress"], **daily)


def diary(frame):
    days = [frame.assign(day=day, sex=frame[f"sex[{day}]"], mucus=frame[f"mucus[{day}]"]) for day in WINDOW]
    long = pd.concat(days, ignore_index=True).drop(columns=SEX + MUCUS).sample(frac=1, random_state=0)
    return jf.Study.from_diary(long, day="day", daily=["sex", "mucus"], window=(-2, 0), **ROLES)


def slow_loglik(parts, names, frame):
    d = {"sex": frame[SEX].to_numpy(), "mucus": frame[MUCUS].to_numpy()}
    d |= {name: frame[name].to_numpy() for name in ("old", "stress")}
    return lambda x: oracles.cycle_loglik(frame, *parts(dict(zip(names, x, strict=True)), d))


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_is_the_oracles(name):
    model, truth, parts = CASES[name]
    frame = simulate(parts, truth, 200, seed=1)
    expected = slow_loglik(parts, truth, frame)(truth.values())
    assert jf.loglik(model, diary(frame))(truth) == approx(expected, abs=1e-7)


@pytest.mark.filterwarnings("ignore:The viability is weakly")
@pytest.mark.parametrize("name", slow_except(CASES, "barrett_marshall", "schwartz"))
def test_a_fit_is_the_oracles_maximum_and_near_the_truth(name):
    model, truth, parts = CASES[name]
    frame = simulate(parts, truth, 3000, seed=1)
    fit, loglik = jf.fit(model, diary(frame)), slow_loglik(parts, truth, frame)
    assert fit.status == "converged" and set(fit.params.index) == set(truth)
    x, se = fit.params[list(truth)].to_numpy(), fit.se[list(truth)].to_numpy()
    gradient, hessian = oracles.derivatives(loglik, x, 3e-4)
    assert fit.loglik == approx(loglik(x), abs=1e-7)
    assert gradient * se == approx(0, abs=1e-3)
    assert se == approx(np.sqrt(np.diag(np.linalg.inv(-hessian))), rel=1e-3)
    assert np.abs((x - list(truth.values())) / se).max() < 3.3


@pytest.mark.parametrize("model", [jf.DaySpecific, slow(jf.GammaFrailty)])
def test_a_diary_and_its_wide_form_give_one_fit(model):
    frame = simulate(day_specific(), DAYS | {"variance": 0.5}, 3000, seed=2)
    wide = jf.Study.from_cycles(frame.rename(columns=dict(zip(SEX, WIDE, strict=True))), **ROLES)
    long, short = jf.fit(model(days="sex"), diary(frame)), jf.fit(model(days=WIDE), wide)
    assert np.array([long.params, long.se]) == approx(np.array([short.params, short.se]), abs=1e-8)
    assert long.predict_days()["estimate"].to_list() == approx(short.predict_days()["estimate"].to_list())


def test_a_day_with_no_chance_is_a_boundary():
    frame = simulate(day_specific(), DAYS | {"sex[0]": -50}, 3000, seed=1)
    with pytest.warns(jf.FitWarning, match=r"boundary.*'sex\[0\]'"):
        fit = jf.fit(jf.DaySpecific(days="sex"), diary(frame))
    assert fit.params["sex[0]"] == -np.inf and np.isfinite(fit.se[SEX[:2]]).all()
    assert fit.predict_days()["estimate"][2] == approx(0, abs=1e-8)
    upper, loglik = fit.conf_int().loc["sex[0]", "upper"], slow_loglik(day_specific(), SEX, frame)
    height = oracles.maximum(lambda x: loglik([*x, upper]), [[-1, -1]])[0]
    assert 2 * (fit.loglik - height) == approx(3.841459, abs=1e-3)


def test_a_weakly_identified_viability_is_said_to_be_so():
    model, truth, parts = CASES["schwartz"]
    with pytest.warns(jf.FitWarning, match="weakly identified"):
        jf.fit(model, diary(simulate(parts, truth, 150, seed=1)))


@pytest.mark.filterwarnings("ignore:The fit's status is boundary")
@pytest.mark.filterwarnings("ignore:The likelihood has another maximum")
@pytest.mark.parametrize("seed", slow_except([2, 11, 15, 17, 20], 20))
def test_the_best_day_fit_is_the_global_maximum(seed):
    rng, days = np.random.default_rng(seed), [f"day{k}" for k in range(6)]
    acts = (rng.random((100 if seed % 3 else 40, 8, 6)) < 0.4) * 1
    chances = oracles.day_chance(acts, rng.normal(-1.5, 0.5 if seed % 2 else 0.1, 6), best_day=True)
    frame = oracles.follow(chances, rng, **dict(zip(days, acts.transpose(2, 0, 1), strict=True)))
    fit = jf.fit(jf.DaySpecific(days=days, combine="best_day"), jf.Study.from_cycles(frame, **ROLES))

    def loglik(x):
        return oracles.cycle_loglik(frame, as_rate(oracles.day_chance(frame[days].to_numpy(), x, best_day=True)))

    assert fit.loglik == approx(loglik(fit.params.to_numpy()), abs=1e-8)
    assert fit.loglik == approx(oracles.best_day_maximum(frame[days].to_numpy(), frame["pregnant"]), abs=1e-3)
    assert fit.loglik > oracles.maximum(loglik, rng.normal(-1.5, 0.5, (2, 6)))[0] - 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit's status is boundary")
@pytest.mark.filterwarnings("ignore:The likelihood has another maximum")
@pytest.mark.parametrize("seed", [3, 29, 39])
def test_the_best_day_fit_of_one_cycle_a_couple_is_the_global_maximum(seed):
    rng, days = np.random.default_rng(seed), [f"day{k}" for k in range(6)]
    acts = (rng.random((300, 6)) < 0.4) * 1
    acts = acts[acts.any(1)]
    pregnant = (rng.geometric((acts * [0.08, 0.17, 0.2, 0.3, 0.27, 0.1]).max(1)) == 1) * 1
    frame = pd.DataFrame(acts, columns=days).assign(time=1, pregnant=pregnant)
    study = jf.Study.from_couples(frame, time="time", event="pregnant")
    fit = jf.fit(jf.DaySpecific(days=days, combine="best_day"), study)
    assert fit.loglik == approx(oracles.best_day_maximum(acts, frame["pregnant"]), abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The likelihood has another maximum")
def test_the_best_day_fit_of_a_retrospective_study_is_the_global_maximum():
    # With no heterogeneity and no truncation, the pregnancy-only likelihood is the prospective one.
    rng, days = np.random.default_rng(17), [f"day{k}" for k in range(6)]
    acts = (rng.random((300, 6)) < 0.4) * 1
    acts = acts[acts.any(1)]
    time = rng.geometric((acts * [0.08, 0.17, 0.2, 0.3, 0.27, 0.1]).max(1))
    frame = pd.DataFrame(acts, columns=days).assign(time=time)
    study = jf.Study.from_couples(frame, time="time", event=True, design="pregnancy_only")
    fit = jf.fit(jf.DaySpecific(days=days, combine="best_day"), study)
    pregnant = pd.Series(np.isin(np.arange(1, time.sum() + 1), time.cumsum()) * 1)
    assert fit.loglik == approx(oracles.best_day_maximum(acts.repeat(time, 0), pregnant), abs=1e-3)


def wide_diary(days, couples=60, cycles=4):
    """A diary with a daily covariate, and its arrays by couple, cycle and day. Some cycles have no act."""
    rng = np.random.default_rng(days)
    sex, mucus = rng.random((couples, cycles, days)) < 2 / days, rng.normal(size=(couples, cycles, days))
    x = rng.normal(size=couples)
    pregnant = (np.arange(cycles) == cycles - 1) & sex.any(2) & (rng.random((couples, 1)) < 0.7)
    couple, cycle, day = np.indices(sex.shape).reshape(3, -1)
    frame = pd.DataFrame({"couple": couple, "cycle": cycle + 1, "day": day - days + 1, "x": x[couple]})
    frame = frame.assign(sex=sex.ravel() * 1, mucus=mucus.ravel(), pregnant=pregnant[couple, cycle])
    study = jf.Study.from_diary(frame, **ROLES, day="day", daily=["sex", "mucus"], window=(1 - days, 0))
    return study, sex, mucus, x, pregnant


@pytest.mark.parametrize(("formula", "slope"), [("x", 0), ("x + mucus", 0.4)])
def test_a_window_of_sixty_days_sums_the_rates_of_its_acts(formula, slope):
    study, sex, mucus, x, pregnant = wide_diary(60)
    days = np.linspace(-3, 0, 60)
    rates = (sex * np.exp(days + 0.3 * x[:, None, None] + slope * mucus)).sum(2)
    before, after = ((1 + 0.5 * total) ** -2 for total in ((rates * ~pregnant).sum(1), rates.sum(1)))
    params = {f"sex[{k - 59}]": day for k, day in enumerate(days)} | {"x": 0.3, "variance": 0.5}
    model = jf.DaySpecific(formula, days="sex", frailty=True)
    found = jf.loglik(model, study)(params | ({"mucus": slope} if slope else {}))
    assert found == approx(np.log(before - after * pregnant.any(1)).sum(), abs=1e-9)


def test_a_wide_window_takes_a_covariate_with_a_distant_origin():
    study = wide_diary(10)[0]
    near, far = (jf.loglik(jf.DaySpecific(formula, days="sex"), study) for formula in ("x", "I(x + 1e4)"))
    expected = near(dict(zip(near.names, [-1.0] * 10 + [0.5], strict=True)))
    assert far(dict(zip(far.names, [-5001.0] * 10 + [0.5], strict=True))) == approx(expected)


def test_a_wide_window_has_the_maximum_of_a_plain_search():
    study, sex, _, x, pregnant = wide_diary(10, couples=400, cycles=2)

    def minus_loglik(p):
        rates = sex @ np.exp(p[:-1]) * np.exp(p[-1] * x)[:, None]
        return rates[~pregnant].sum() - np.log(-np.expm1(-rates[pregnant])).sum()

    plain, fit = minimize(minus_loglik, np.full(11, -1.0)), jf.fit(jf.DaySpecific("x", days="sex"), study)
    assert fit.loglik == approx(-plain.fun, abs=1e-6)
    assert fit.params["x"] == approx(plain.x[-1], abs=1e-4)
