"""The joint model of conceiving and leaving, against a slow oracle that follows each couple cycle by cycle."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from scipy.special import expit

import jaxfecund as jf

LEAVING = {"exit[a].Intercept": -2.0, "exit[a].x": 0.5, "exit[a].cycle": 0.1}
LEAVING |= {"exit[b].Intercept": -1.5, "exit[b].x": -0.3, "exit[b].cycle": -0.2}
SLOPES = {"exit[a].frailty": -1.2, "exit[b].frailty": 0.6}
INNER = {"Intercept": -1.0, "x": -0.4, "variance": 0.8}


def cycles(seed, attempts=1, couples=12):
    """Any records at all, by cycle: with late entry, a covariate that changes, and cycles that are not at risk."""
    rng, rows = np.random.default_rng(seed), []
    for couple, attempt in np.ndindex(couples, attempts):
        entry, end = rng.integers(3) * (couple % 2), ["", "conceived", "a", "b"][(couple + attempt) % 4]
        time = int(entry + rng.integers(1, 5))
        for cycle in range(entry + 1, time + 1):
            last, rests = cycle == time, cycle == time > entry + 1 and end == "a"
            x = rows[-1][3] + 1 if rests else rng.normal()
            rows.append(
                (couple, attempt, cycle, x, not rests, last and end == "conceived", end * last * (len(end) == 1))
            )
    return pd.DataFrame(rows, columns=["id", "attempt", "cycle", "x", "risk", "e", "why"])


def study(frame, **options):
    columns = {"couple": "id", "cycle": "cycle", "event": "e", "at_risk": "risk", "competing": "why"}
    return jf.Study.from_cycles(frame, attempt="attempt", **{**columns, **options})


def normal(variance):
    b = np.linspace(-10, 10, 2001) * np.sqrt(variance)
    return b, stats.norm.pdf(b, scale=np.sqrt(variance))


def gamma(variance):
    b = np.linspace(-60, 6, 6001)
    return b, stats.gamma.pdf(np.exp(b), 1 / variance, scale=variance) * np.exp(b)


def cloglog(predictor):
    return -np.expm1(-np.exp(predictor))


def chances(rows, p, b, link):
    """Given each effect: the chance of one attempt's record from its cycle 1, and that of reaching its entry."""
    before = [rows.iloc[0].to_dict() | {"cycle": j, "e": False, "why": ""} for j in range(1, rows.cycle.iloc[0])]
    fertile, sterile, reached = np.ones(len(b)), np.ones(len(b)), np.ones(len(b))
    share = p.get("sterile", 0)
    for k, row in enumerate([*before, *rows.to_dict("records")], 1):
        hazard = link(p["Intercept"] + p["x"] * row["x"] + b) * row["risk"]
        odds = {"": 1.0}
        for r in "ab":
            own = p[f"exit[{r}].Intercept"] + p[f"exit[{r}].x"] * row["x"] + p[f"exit[{r}].cycle"] * row["cycle"]
            odds[r] = np.exp(own + p.get(f"exit[{r}].frailty", 0) * b)
        then = odds[row["why"]] / sum(odds.values())
        fertile, sterile = (fertile * hazard, 0) if row["e"] else (fertile * (1 - hazard) * then, sterile * then)
        if k == len(before):
            reached = (1 - share) * fertile + share * sterile
    return (1 - share) * fertile + share * sterile, reached


def oracle(frame, p, law, link):
    b, density = law(p["variance"])
    total = 0
    for _, couple in frame.groupby("id"):
        so_far = density
        for _, rows in couple.groupby("attempt"):
            record, reached = chances(rows, p, b, link)
            total += np.log((so_far @ record) / (so_far @ reached))
            so_far = so_far * record
    return total


@pytest.mark.parametrize(
    ("inner", "law", "link", "informative", "attempts"),
    [
        (jf.NormalFrailty("x", sterile=True), normal, expit, True, 1),
        (jf.GammaFrailty("x", sterile=True), gamma, cloglog, True, 3),
        (jf.GammaFrailty("x", sterile=True), gamma, cloglog, False, 3),
    ],
)
def test_the_likelihood_is_the_oracles(inner, law, link, informative, attempts):
    frame, params = cycles(1, attempts), INNER | LEAVING | {"sterile": 0.2} | (SLOPES if informative else {})
    loglik = jf.loglik(jf.Exits(inner, "x + cycle", informative=informative), study(frame))
    assert loglik(params) == approx(oracle(frame, params, law, link), abs=1e-6)


def test_the_variance_may_have_covariates():
    frame, params = cycles(3).assign(odd=lambda it: it.id % 2), INNER | LEAVING | SLOPES
    fixed = {name: value for name, value in params.items() if name != "variance"}
    fixed |= {"variance.Intercept": np.log(0.3), "variance.odd": np.log(10)}
    model = jf.Exits(jf.GammaFrailty("x", variance="odd"), "x + cycle", informative=True)
    halves = (oracle(frame[frame.odd == k], params | {"variance": v}, gamma, cloglog) for k, v in enumerate([0.3, 3]))
    assert jf.loglik(model, study(frame))(fixed) == approx(sum(halves), abs=1e-5)


def by_hand(cycle, effect, level):
    return -jnp.expm1(-jnp.exp(level + effect))


def test_a_users_hazard_can_have_informative_exits():
    inner = jf.CustomHazard(by_hand, frailty="gamma", level=jf.Parameter("x", start=-1))
    frame, params = cycles(2), {"level.Intercept": -1.0, "level.x": -0.4, "variance": 0.8} | LEAVING | SLOPES
    loglik = jf.loglik(jf.Exits(inner, "x + cycle", informative=True), study(frame))
    assert loglik(params) == approx(oracle(frame, INNER | params, gamma, cloglog), abs=1e-6)


def test_a_couple_who_is_never_at_risk_can_still_leave():
    rows = {"id": [1, 2, 2, 3], "cycle": [1, 1, 2, 1], "risk": [1, 0, 0, 1], "e": [1, 0, 0, 0], "why": [0, 0, 1, 0]}
    model = jf.Exits(jf.HazardRegression(link="logit", baseline="constant"))
    fit = jf.fit(model, study(pd.DataFrame(rows).assign(attempt=1)))
    assert expit(fit.params).to_dict() == approx({"Intercept": 1 / 2, "exit[other].Intercept": 1 / 3})


@pytest.mark.parametrize("seed", range(4))
def test_the_chances_of_all_outcomes_sum_to_one(seed):
    rng, entry, last = np.random.default_rng(seed), 1 + seed % 2, 6
    params = {name: value + rng.normal(0, 0.5) for name, value in (INNER | LEAVING | SLOPES).items()}
    params |= {"variance": rng.exponential() * (seed > 0), "sterile": rng.random() / 2}
    ends = [
        (t, end == "conceived", end * (len(end) == 1))
        for t in range(entry + 1, last + 1)
        for end in ("conceived", "a", "b")
    ]
    frame = pd.DataFrame([*ends, (last, False, "")], columns=["t", "e", "why"]).assign(entry=entry, x=rng.normal())
    every = jf.Study.from_couples(frame, time="t", event="e", entry="entry", competing="why")
    model = jf.Exits(jf.NormalFrailty("x", sterile=True), "x + cycle", informative=True)
    assert np.exp(jf.loglik(model, every, pointwise=True)(params)).sum() == approx(1, abs=1e-9)


def test_refusals():
    frame = cycles(1).assign(x=1.0, risk=True)
    for inner in (jf.BetaGeometric(), jf.HazardRegression(), jf.LatentClass()):
        with pytest.raises(jf.ModelError, match="Use GammaFrailty or NormalFrailty"):
            jf.fit(jf.Exits(inner, informative=True), study(frame))
    with pytest.raises(jf.ModelError, match="competing="):
        jf.fit(jf.Exits(jf.GammaFrailty()), study(frame, competing=None))
    with pytest.raises(jf.ModelError, match="is the outcome"):
        jf.fit(jf.Exits(jf.GammaFrailty(), "why"), study(frame))


@pytest.mark.parametrize("informative", [False, True])
def test_attempts_that_share_a_frailty_take_one_weight(informative):
    weighted = study(cycles(1, 3).eval("w = attempt + 1"), weights="w")
    with pytest.raises(jf.ModelError, match="one weight for all its attempts"):
        jf.fit(jf.Exits(jf.GammaFrailty("x"), informative=informative), weighted)


def test_leaving_reads_what_was_recorded_in_cycles_not_at_risk():
    """Of 10 who fail cycle 1, 2 leave. Four of the rest are ill in cycle 2, and 3 of those leave."""
    rows = [(k, 1, "well", 1, 0, k < 2) for k in range(10)]
    rows += [(k, 2, "ill", 0, 0, k < 5) for k in range(2, 6)] + [(k, 2, "well", 1, 1, False) for k in range(6, 10)]
    rows += [(5, 3, "well", 1, 1, False), (10, 1, "frail", 1, 1, False), (11, 1, "frail", 1, 0, True)]
    rows += [(12, 1, "frail", 1, 0, False), (12, 2, None, 0, 0, False), (12, 3, "frail", 1, 1, False)]
    frame = pd.DataFrame(rows, columns=["id", "cycle", "state", "risk", "e", "why"]).assign(attempt=1, n=20)
    data = study(frame, counts="n")
    inner = jf.HazardRegression("state", link="logit", baseline="constant")
    fit, alone = jf.fit(jf.Exits(inner, "state"), data), jf.fit(inner, data)
    assert fit.params.iloc[:2].to_dict() == approx(alone.params.to_dict(), abs=1e-6)
    assert np.exp(fit.params.iloc[2:]).tolist() == approx([1 / 2, 3 / (1 / 2), (2 / 8) / (1 / 2)], abs=1e-5)
    weights = jf.censoring_weights(data, "state", stabilize=False).to_frame("cycle").query("id == 5").censoring_weight
    assert weights.tolist() == approx([1, 10 / 8, 10 / 8 * 4], abs=1e-5)
    assert fit.predict(cycles=2).estimate.tolist() == approx(alone.predict(cycles=2).estimate.tolist(), abs=1e-6)


def test_nobody_is_expected_to_conceive_in_a_cycle_not_at_risk():
    """All rest in cycle 1, after which 1 in 4 leave. Then half conceive, and 1 in 4 of the others leave."""
    rows = [(0, 1, 0, 0, 1, 160), (1, 1, 0, 0, 0, 240), (1, 2, 1, 1, 0, 240), (2, 1, 0, 0, 0, 60), (2, 2, 1, 0, 1, 60)]
    rows += [(3, 1, 0, 0, 0, 180), (3, 2, 1, 0, 0, 180)]
    frame = pd.DataFrame(rows, columns=["id", "cycle", "risk", "e", "why", "n"]).assign(attempt=1)
    fit = jf.fit(jf.Exits(jf.HazardRegression(link="logit", baseline="constant")), study(frame, counts="n"))
    table = fit.goodness_of_fit().table
    assert table.groupby("outcome").expected.sum().to_dict() == approx({"conception": 240, "other": 220})
    drawn = expit(fit.bootstrap(10, kind="parametric", seed=1).params).mean()
    assert drawn.tolist() == approx([1 / 2, 1 / 4], abs=0.03)


def test_with_no_intercourse_there_is_only_leaving():
    model = jf.Exits(jf.DaySpecific(days="sex"))
    params = {"sex[-1]": -2.0, "sex[0]": -2.0, "exit[a].Intercept": 0.0}
    fit, none = jf.from_params(model, params), {"sex": [[0, 0]]}
    assert fit.predict(none, [1, 3], kind="incidence").estimate.tolist() == [0, 0]
    assert fit.predict(none, [1, 3], kind="incidence[a]").estimate.tolist() == approx([1 / 2, 7 / 8])
