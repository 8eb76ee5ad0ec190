"""Likelihoods with the effects of groups, the slow way: on a grid, or by Laplace's formula with finite differences.

A study is a frame with a row for each cycle. It keeps the cycles before a late entry, in which `seen` is False.
A *law* takes that frame, the parameters, and predictors (..., rows). It gives each row's hazard (..., kinds, rows) for
each kind of couple, and the kinds' shares.
"""

import numpy as np
import pandas as pd
from oracles import INVERSE_LINKS
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax

import jaxfecund as jf


def registry(couples=120, clinics=6, cycles=4, attempts=1, late=False, variance=0.5, seed=1):
    """A couple keeps its doctor, and has a donor for each cycle. It is `moved` to any clinic for each attempt."""
    rng = np.random.default_rng(seed)
    couple, attempt, cycle = (it.ravel() for it in np.mgrid[:couples, :attempts, :cycles])
    trying = couple * attempts + attempt
    entry = rng.integers(3 if late else 1, size=couples * attempts)[trying]
    like = trying * cycles + np.maximum(cycle, entry)  # Cycles before entry are like the first that is seen.
    rows = pd.DataFrame({"couple": couple, "attempt": attempt + 1, "cycle": cycle + 1, "seen": cycle >= entry})
    rows = rows.assign(
        clinic=couple % clinics,
        doctor=rng.integers(2, size=couples)[couple],
        moved=rng.integers(clinics, size=couples * attempts)[trying],
        donor=rng.integers(5, size=len(rows))[like],
        age=rng.normal(size=couples)[couple],
        dose=rng.normal(size=len(rows))[like],
    )
    predictor = -1 - 0.4 * rows["age"] + 0.3 * rows["dose"] + rng.normal(0, 0.7, couples)[couple]
    predictor += rng.normal(0, variance**0.5, clinics)[rows["clinic"]] + np.linspace(-0.8, 0.8, 5)[rows["donor"]]
    rows["pregnant"] = (rng.random(len(rows)) < expit(predictor)) & rows["seen"]
    return rows[rows.groupby(trying)["pregnant"].cumsum() == rows["pregnant"]].reset_index(drop=True)


def study_of(rows, **options):
    roles = {"couple": "couple", "attempt": "attempt", "cycle": "cycle", "event": "pregnant"}
    return jf.Study.from_cycles(rows[rows["seen"]], **roles, **options)


def _earlier(rows):
    """The matrix that sums, for each row, its couple's earlier rows."""
    couple = rows["couple"].to_numpy()
    return np.triu(np.equal.outer(couple, couple), 1) * 1.0


def binomial(link):
    return lambda rows, p, predictors: (INVERSE_LINKS[link](predictors)[..., None, :], np.ones(1))


def gamma(rows, p, predictors):
    """The frailty's log lies on a grid."""
    logs = np.arange(-25 * p["variance"] - 2, 4, min(0.35, 0.7 * p["variance"] ** 0.5))
    shares = softmax((logs - np.exp(logs)) / p["variance"])
    return INVERSE_LINKS["cloglog"](predictors[..., None, :] + logs[:, None]), shares


def gamma_in_one_attempt(rows, p, predictors):
    """The same in closed form, with the frailty already integrated out of each hazard."""
    variance = max(p["variance"], 1e-100)
    rates = np.exp(predictors) * variance * np.asarray(rows.get("at_risk", 1))
    hazards = -np.expm1(-np.log1p(rates / (1 + rates @ _earlier(rows))) / variance)
    return hazards[..., None, :], np.ones(1)


def normal(rows, p, predictors):
    z = np.linspace(-7, 7, 29)
    return expit(predictors[..., None, :] + p["variance"] ** 0.5 * z[:, None]), softmax(-(z**2) / 2)


def classes(rows, p, predictors):
    intercepts = np.array([[p["class[1]"]], [p["class[2]"]]])
    return expit(predictors[..., None, :] + intercepts), np.array([p["share[1]"], 1 - p["share[1]"]])


def beta(rows, p, predictors):
    earlier = _earlier(rows)
    hazards = (expit(predictors) + p["shape"] * (rows["pregnant"].to_numpy() @ earlier)) / (
        1 + p["shape"] * earlier.sum(0)
    )
    return hazards[..., None, :], np.ones(1)


def days(rows, p, predictors):
    """With intercourse on the days `a` and `b`, whose parameters are the logs of their rates."""
    others = predictors - sum(p[day] * rows[day].to_numpy() for day in "ab")
    rates = sum(np.exp(p[day] + others) * rows[day].to_numpy() for day in "ab")
    return -np.expm1(-rates)[..., None, :], np.ones(1)


def fixed_part(rows, p):
    """The predictor without the groups' effects."""
    baseline = np.array([p.get(f"cycle[{cycle}]", p.get("Intercept", 0.0)) for cycle in rows["cycle"]])
    return baseline + sum(value * rows[name].to_numpy() for name, value in p.items() if name in rows)


def by_couple(law, rows, p, effects):
    """The couples' log-likelihoods (..., couples), given the sum of each row's effects (..., rows)."""
    hazards, shares = law(rows, p, fixed_part(rows, p) + effects)
    hazards = np.clip(hazards * np.asarray(rows.get("at_risk", 1)), 1e-300, 1 - 1e-16)
    logs = np.where(rows["pregnant"], np.log(hazards), np.log1p(-hazards))
    couples, sterile = np.equal.outer(rows["couple"].to_numpy(), rows["couple"].unique()), p.get("sterile", 0)
    total, weights = 0, shares[:, None]
    for attempt in rows["attempt"].unique():
        own = couples * (rows["attempt"] == attempt).to_numpy()[:, None] * 1.0
        failed = rows["pregnant"].to_numpy() @ own == 0
        record = (1 - sterile) * np.exp(logs @ own) + sterile * failed
        entered = (1 - sterile) * np.exp(logs @ (own * ~rows[["seen"]].to_numpy())) + sterile
        total = total + np.log((weights * record).sum(-2) / (weights * entered).sum(-2))
        weights = weights * record
    return total * (np.asarray(rows.groupby("couple")["n"].first()) if "n" in rows else 1)


def on_grid(law, rows, p, points=81):
    """With (1 | clinic)."""
    z = np.linspace(-7, 7, points)
    couples = by_couple(law, rows, p, p["variance[clinic]"] ** 0.5 * z[:, None])
    clinics = couples @ pd.get_dummies(rows.groupby("couple")["clinic"].first()).to_numpy(float)
    return logsumexp(clinics, axis=0, b=softmax(-(z**2) / 2)[:, None]).sum()


def laplace(law, rows, p, step=1e-3):
    """The log-likelihood, the effects' modes and their standard errors, for the factors whose variances are in `p`."""
    factors = {name[9:-1]: value for name, value in p.items() if name.startswith("variance[")}
    levels = [pd.get_dummies(rows.groupby(name.split(":")).ngroup()).to_numpy(float) for name in factors]
    members = np.hstack(levels).T
    variances = np.repeat(list(factors.values()), [own.shape[1] for own in levels])
    axes = step * np.eye(len(variances))

    def penalised(u):
        return by_couple(law, rows, p, u @ members).sum(-1) - (u**2 / variances).sum(-1) / 2

    def gradient(u):
        return (penalised(u[..., None, :] + axes) - penalised(u[..., None, :] - axes)) / (2 * step)

    u = minimize(lambda u: -penalised(u), 0 * variances, jac=lambda u: -gradient(u), tol=1e-4).x
    for _ in range(2):
        information = (gradient(u - axes) - gradient(u + axes)) / (2 * step)
        u = u + np.linalg.solve(information, gradient(u))
    loglik = penalised(u) - np.linalg.slogdet(information * variances)[1] / 2
    return loglik, u, np.sqrt(np.linalg.inv(information).diagonal())


def slopes_and_curvatures(loglik, fit, step=0.02):
    """Of a log-likelihood, along two directions in the free parameters. At a sound fit they are 0 and -1."""
    free, found = fit.se.dropna().index, []
    for z in np.random.default_rng(0).normal(size=(2, len(free))):
        direction = pd.Series(np.linalg.cholesky(fit.cov.loc[free, free]) @ z / np.linalg.norm(z), free)
        low, middle, high = (loglik(dict(fit.params.add(k * step * direction, fill_value=0))) for k in (-1, 0, 1))
        found.append([(high - low) / (2 * step), (high - 2 * middle + low) / step**2])
    return np.transpose(found)
