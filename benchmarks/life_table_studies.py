"""Scenarios of interval_coverage.py that need no model. The data and the truth are made with NumPy.

Half of the couples, or of the clusters, are exposed. Everyone may leave after a failed cycle.
"""

import numpy as np
import pandas as pd
from scipy.special import expit
from small_studies import holds

import jaxfecund as jf

CYCLES, HORIZON, LEAVING, IMPUTATIONS = 12, 6, 0.06, 5
COUPLES_A_CLUSTER, CLUSTER_SD = 50, 0.3
CONTRACEPTION = -3.5  # the log odds of a pregnancy in a cycle; for those who are trying they are -1.3


def chance(exposed, effect, intercept=-1.3):
    return expit(intercept - 0.5 * exposed + effect)


def truth(exposed, sd, intercept=-1.3):
    """By the horizon, the chance of conceiving if nobody left and before leaving; and the Pearl index."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    weights, hazard = weights / weights.sum(), chance(exposed, sd * nodes, intercept)
    at_risk = ((1 - hazard) * (1 - LEAVING)) ** np.arange(CYCLES)[:, None]
    # Those who leave are a random share of every cluster, so the life table estimates the mean of the clusters' curves.
    return {
        "cumulative": weights @ (1 - (1 - hazard) ** HORIZON),
        "incidence": weights @ (hazard * at_risk[:HORIZON].sum(0)),
        "index": 1300 * (weights @ (hazard * at_risk.sum(0))) / (weights @ at_risk.sum(0)),
    }


def followed(rng, hazard):
    conceives, leaves = rng.geometric(hazard), rng.geometric(LEAVING, len(hazard))
    time = np.minimum(np.minimum(conceives, leaves), CYCLES)
    return pd.DataFrame({"time": time, "event": conceives == time, "left": (conceives > time) & (leaves == time)})


def study(frame, **design):
    return jf.Study.from_couples(frame, time="time", event="event", competing="left", **design)


def curves_held(name, table, true):
    row = table[table.cycle <= HORIZON].iloc[-1]
    return {
        f"{name}, life table": holds(row, true["cumulative"]),
        f"{name}, incidence": holds(row, true["incidence"], "incidence_"),
    }


def in_clusters(rng, clusters):
    """The clusters' sizes are lognormal, with a coefficient of variation of 0.6. Every other cluster is exposed."""
    sizes = np.ceil(COUPLES_A_CLUSTER * rng.lognormal(-0.15, 0.55, clusters)).astype(int)
    cluster = np.repeat(np.arange(clusters), sizes)
    effect, exposed = rng.normal(0, CLUSTER_SD, clusters)[cluster], cluster % 2

    def drawn(hazard):
        return study(followed(rng, hazard).assign(cluster=cluster, exposed=exposed), cluster="cluster")

    name = f"{clusters} clusters"
    held = curves_held(name, jf.life_table(drawn(chance(0, effect))), truth(0, CLUSTER_SD))
    control, treated = (truth(arm, CLUSTER_SD, CONTRACEPTION)["index"] for arm in (0, 1))
    rate = jf.pearl.index(drawn(chance(0, effect, CONTRACEPTION)), unit="cycle")
    row = jf.pearl.compare(drawn(chance(exposed, effect, CONTRACEPTION)), by="exposed", unit="cycle").iloc[1]
    return jf.Status.CONVERGED, held | {
        f"{name}, Pearl index": holds(vars(rate), control),
        f"{name}, Pearl difference": holds(row, treated - control, "difference_"),
        f"{name}, Pearl ratio": holds(row, treated / control, "ratio_"),
    }


def tables_of_8_clusters(rng):
    return in_clusters(rng, 8)


def tables_of_12_clusters(rng):
    return in_clusters(rng, 12)


def tables_of_30_clusters(rng):
    return in_clusters(rng, 30)


def tables_of_100_couples(rng):
    """The weights say nothing of the outcome."""
    frame = followed(rng, chance(0, rng.normal(0, 1, 100))).assign(weight=rng.uniform(1, 3, 100))
    held = curves_held("100 couples", jf.life_table(study(frame)), truth(0, 1))
    held |= curves_held("100 weighted couples", jf.life_table(study(frame, weights="weight")), truth(0, 1))
    return jf.Status.CONVERGED, held


def pooled_table(rng):
    """Of 500 couples, the exposure is missing for 20% of those followed for up to 3 cycles, and 40% of the others.

    It is imputed by a logistic regression on the time and the event, which is the true model, drawn from its posterior.
    """
    exposed = rng.random(500) < 0.5
    frame = followed(rng, chance(exposed, 0))
    known = rng.random(500) > np.where(frame.time <= 3, 0.2, 0.4)
    columns = np.column_stack([np.ones(500), frame.time, frame.event])
    seen, beta = columns[known], np.zeros(3)
    for _ in range(10):
        fitted = expit(seen @ beta)
        covariance = np.linalg.inv((seen.T * fitted * (1 - fitted)) @ seen)
        beta += covariance @ seen.T @ (exposed[known] - fitted)
    copies = [
        frame.assign(exposed=np.where(known, exposed, rng.random(500) < expit(columns @ draw)), imputation=number)
        for number, draw in enumerate(rng.multivariate_normal(beta, covariance, IMPUTATIONS), 1)
    ]
    table = jf.life_table(study(pd.concat(copies, ignore_index=True), imputation="imputation"), by="exposed")
    return jf.Status.CONVERGED, curves_held("pooled", table[table.exposed == 1], truth(1, 0))


SCENARIOS = (tables_of_8_clusters, tables_of_12_clusters, tables_of_30_clusters, tables_of_100_couples, pooled_table)
