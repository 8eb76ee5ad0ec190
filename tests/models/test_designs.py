"""Every model under every design: refused in words, or true to counts that the oracles expect."""

from dataclasses import dataclass, replace
from itertools import product

import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
from grids import slow
from outside.frailty import InverseGaussianFrailty
from pytest import approx
from scipy.special import expit

import jaxfecund as jf

LONG = 4000  # cycles, after which nothing is left of any of these survival curves
LIMIT, STERILE = 14, 0.15
ONES = np.ones(LONG)
GROUPS = np.repeat([-0.8, -1.2], [3, LONG - 3])


def weibull(t, rate, power):
    return -((rate * t) ** power)


# By name: the model without and with a sterile share, its parameters, and S for a value of x.
MODELS = {
    "BetaGeometric": (
        lambda **k: jf.BetaGeometric("x", **k),
        {"Intercept": -0.4, "x": 0.5, "shape": 0.07},
        lambda x: oracles.beta_geometric(expit(-0.4 + 0.5 * x), 0.07, LONG),
    ),
    "GammaFrailty": (
        lambda **k: jf.GammaFrailty("x", baseline=[1, 4], **k),
        {"cycle[1-3]": -0.8, "cycle[4+]": -1.2, "x": 0.5, "variance": 0.15},
        lambda x: oracles.gamma_frailty(np.exp(GROUPS + 0.5 * x), 0.15),
    ),
    "InverseGaussianFrailty": (
        lambda **k: InverseGaussianFrailty("x", baseline=[1, 4], **k),
        {"cycle[1-3]": -0.8, "cycle[4+]": -1.2, "x": 0.5, "dispersion": 0.3},
        lambda x: oracles.inverse_gaussian_frailty(np.exp(GROUPS + 0.5 * x), 0.3),
    ),
    "GammaExponential": (
        lambda **k: jf.GammaExponential("x", **k),
        {"Intercept": -0.8, "x": 0.5, "variance": 0.15},
        lambda x: oracles.gamma_survival(np.exp(-0.8 + 0.5 * x) * np.arange(LONG + 1), 0.15),
    ),
    "HazardRegression": (
        lambda: jf.HazardRegression("x", baseline=[1, 4]),
        {"cycle[1-3]": -0.8, "cycle[4+]": -1.2, "x": 0.5},
        lambda x: oracles.from_hazards(np.exp(GROUPS + 0.5 * x)),
    ),
    "NormalFrailty": (
        lambda **k: jf.NormalFrailty("x", **k),
        {"Intercept": -0.6, "x": 0.5, "variance": 0.4},
        lambda x: oracles.normal_frailty((-0.6 + 0.5 * x) * ONES, 0.4, "logit", 101),
    ),
    "LatentClass": (
        lambda **k: jf.LatentClass("x", link="cloglog", **k),
        {"class[1]": -1.8, "class[2]": -0.3, "x": 0.5, "share[1]": 0.35},
        lambda x: oracles.mixture(0.5 * x * ONES, [-1.8, -0.3], [0.35, 0.65], "cloglog"),
    ),
    "DaySpecific": (
        lambda **k: jf.DaySpecific(days=["always", "x"], **k),
        {"always": -1.2, "x": -1.6},
        lambda x: oracles.from_hazards(oracles.day_chance(np.array([1, x]), np.array([-1.2, -1.6])) * ONES),
    ),
    "Custom": (
        lambda **k: jf.Custom(
            weibull, rate=jf.Parameter("x", link="log", start=0.3), power=jf.Parameter(lower=0.1, start=1), **k
        ),
        {"rate.Intercept": -1.0, "rate.x": 0.5, "power": 0.8},
        lambda x: np.exp(weibull(np.arange(LONG + 1), np.exp(-1.0 + 0.5 * x), 0.8)),
    ),
    "TrialMoments": (lambda: jf.TrialMoments("x"), {}, lambda x: oracles.from_hazards(0.3 * ONES)),
    "AlternatingBeta": (lambda: jf.AlternatingBeta("x"), {}, lambda x: oracles.from_hazards(0.3 * ONES)),
}


@dataclass(frozen=True)
class Design:
    name: str
    limit: int | None = None
    sterile: bool = False
    cuts: tuple[int, ...] = (1, 2, 3, 5, 6, 9, 12)

    def __str__(self):
        return f"{self.name}{'-truncated' * bool(self.limit)}{'-sterile' * self.sterile}"


# Each has exact and grouped times, censoring and, where it can, late entrants, all at once.
DESIGNS = [
    Design("prospective", sterile=True),
    Design("pregnancy_only"),
    Design("pregnancy_only", LIMIT),
    Design("pregnancy_only", LIMIT, sterile=True),
    Design("current_duration"),
    Design("current_duration", sterile=True),
    Design("current_duration", LIMIT, sterile=True),
]


def expected_counts(survival, design):
    parts = []
    for x in (0, 1):
        curve = oracles.with_sterile(survival(x), STERILE * design.sterile)
        curve = oracles.observed_survival(curve, design.name, design.limit)
        for entry in (0,) if design.name == "current_duration" else (0, 2):
            rows = oracles.outcomes(entry, design.cuts)
            parts.append(rows.assign(x=x, always=1, chance=oracles.chances(curve, *rows.to_numpy().T)))
    return pd.concat(parts, ignore_index=True).eval("count = 100000 * chance")


def study_of(frame, design):
    options = {"design": design.name, "truncate_at": design.limit, "entry": "entry" if frame["entry"].any() else None}
    return jf.Study.from_couples(frame, time="time", time_lower="lower", event="event", counts="count", **options)


def refusal(name, design):
    if not MODELS[name][1]:
        return "prospective trials"
    if design.sterile and design.name == "pregnancy_only":
        return "cancels"
    if design.name == "current_duration" and not design.limit and (design.sterile or name == "Custom"):
        return "truncate_at"
    return None


def pairs(refused=False, quick=lambda i, j: True):
    """The pairs of a model and a design that are refused, or else the others.

    `quick` takes the places of a model and a design in their lists, and says whether `make test` has that pair.
    """
    found = []
    for (i, name), (j, design) in product(enumerate(MODELS), enumerate(DESIGNS)):
        label, marks = f"{name}-{design}", [] if quick(i, j) else [pytest.mark.slow]
        if name == "HazardRegression" or not MODELS[name][1]:  # these have no sterile share
            design = replace(design, sterile=False)
        if bool(refusal(name, design)) == refused:
            found.append(pytest.param(name, design, id=label, marks=marks))
    return found


def case(name, design):
    """The model, its true parameters, and the counts that they lead one to expect."""
    make, truth, survival = MODELS[name]
    if design.sterile:
        return make(sterile=True), truth | {"sterile": STERILE}, expected_counts(survival, design)
    return make(), truth, expected_counts(survival, design)


@pytest.mark.parametrize(("name", "design"), pairs(refused=True))
def test_a_pair_with_no_meaning_is_refused(name, design):
    model, _, frame = case(name, design)
    with pytest.raises(jf.ModelError, match=refusal(name, design)):
        jf.fit(model, study_of(frame, design))


# A third of the pairs hold every model and every design.
@pytest.mark.parametrize(("name", "design"), pairs(quick=lambda i, j: (i + j) % 3 == 0))
def test_a_pair_has_the_oracles_likelihood_and_its_chances_add_up_to_one(name, design):
    model, truth, frame = case(name, design)
    terms = jf.loglik(model, study_of(frame, design), pointwise=True)(truth)
    assert terms.sum() == approx(frame["count"] @ np.log(frame["chance"]), rel=1e-10)
    own = np.exp(terms / frame["count"])
    assert own.groupby([frame["x"], frame["entry"]]).sum().to_numpy() == approx(1, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "design"), pairs())
def test_a_pair_gives_back_the_truth(name, design):
    model, truth, frame = case(name, design)
    fit = jf.fit(model, study_of(frame, design))
    assert fit.params.to_dict() == approx(truth, abs=1e-6)
    assert fit.loglik == approx(frame["count"] @ np.log(frame["chance"]), rel=1e-10)


@pytest.mark.parametrize("design", DESIGNS[:2] + DESIGNS[4:5], ids=str)
@pytest.mark.parametrize("model", [jf.GammaFrailty, jf.NormalFrailty, jf.HazardRegression])
def test_a_free_baseline_is_refused_where_it_is_not_identified(model, design):
    with pytest.raises(jf.ModelError, match="not identified.*groups"):
        jf.fit(model(baseline="cycle"), study_of(expected_counts(MODELS["GammaFrailty"][2], design), design))


def layouts(frame):
    """The smoking study by couple, by cycle, in intervals and as a table."""
    frame = frame.assign(couple=np.arange(len(frame)))
    cycles = frame.loc[frame.index.repeat(frame["cycles"])].assign(cycle=lambda f: f.groupby("couple").cumcount() + 1)
    cycles["pregnant"] *= cycles["cycle"] == cycles["cycles"]
    intervals = cycles.groupby(
        ["couple", "smoker", "count", (cycles["cycle"] // 3).rename("part")], as_index=False
    ).agg(first=("cycle", "min"), stop=("cycle", "max"), pregnant=("pregnant", "max"))
    table = cycles.eval("events = count * pregnant").groupby(["smoker", "cycle"])[["count", "events"]].sum()
    shared = {"couple": "couple", "event": "pregnant", "counts": "count"}
    return [
        jf.Study.from_cycles(cycles.sample(frac=1, random_state=1), cycle="cycle", **shared),
        jf.Study.from_intervals(intervals.eval("start = first - 1"), start="start", stop="stop", **shared),
        jf.Study.from_table(table.reset_index(), cycle="cycle", at_risk="count", events="events", arm="smoker"),
        jf.Study.from_couples(frame.loc[frame.index.repeat(frame["count"])], time="cycles", event="pregnant"),
    ]


@pytest.mark.parametrize("model", [slow(jf.BetaGeometric), jf.GammaFrailty, jf.HazardRegression])
def test_each_layout_gives_one_fit(smoking, model):
    first = jf.fit(model("smoker"), smoking)
    for study in layouts(jf.datasets.smoking()):
        fit = jf.fit(model("smoker"), study)
        assert (fit.n_couples, fit.n_events) == (586, 567)
        assert fit.loglik == approx(first.loglik, abs=1e-8)
        assert np.array([fit.params, fit.se]) == approx(np.array([first.params, first.se]), abs=1e-6)


def test_a_custom_function_equals_the_built_in_model(smoking):
    def log_survival(t, rate, variance):
        return -jnp.log1p(variance * rate * t) / variance

    rate, variance = jf.Parameter("smoker", link="log", start=0.3), jf.Parameter(lower=0.001, start=0.5)
    fit = jf.fit(jf.Custom(log_survival, rate=rate, variance=variance), smoking)
    assert fit.params.to_list() == approx([-0.55658, -0.51882, 0.33755], abs=1e-5)
    assert fit.se.to_list() == approx([0.0789, 0.1443, 0.0666], abs=1e-4)
    assert fit.loglik == approx(-1109.17202, abs=1e-5)
