"""python python_peers.py PEER data.csv: one JSON line, with the least seconds from a data frame to a fit."""

import json
import sys
import time
from functools import partial

import numpy as np
import pandas as pd


def surpyval(frame):
    import surpyval

    cells = frame.groupby(["time", "event"]).size().reset_index(name="n")
    fit = surpyval.BetaGeometric.fit(cells.time.to_numpy(), 1 - cells.event.to_numpy(), cells.n.to_numpy())
    return lambda: {"loglik": -float(fit.neg_ll())}


def glum(frame):
    """With the cycle as a category, which it keeps as an index. It is not asked for standard errors."""
    from glum import GeneralizedLinearRegressor

    design = frame[["u1", "u2"]].assign(cycle=frame.cycle.astype("category"))
    fit = GeneralizedLinearRegressor(family="binomial", alpha=0, fit_intercept=False).fit(design, frame.pregnant)
    return lambda: {"loglik": float(np.log(np.abs(1 - frame.pregnant - fit.predict(design))).sum())}


def glmm_logit(frame):
    import glmm

    columns = {name: frame[name] for name in ("pregnant", "u1", "u2")} | {"cycle": frame.cycle.astype("category")}
    fit = glmm.fit(columns, "pregnant ~ cycle + u1 + u2", "binomial")
    return lambda: {"loglik": fit.loglik}


def glmm_frailty(frame):
    """By adaptive quadrature with 15 nodes."""
    import glmm

    fit = glmm.fit(frame[["pregnant", "u1", "u2", "couple"]], "pregnant ~ u1 + u2 + (1 | couple)", "binomial", nagq=15)
    return lambda: {"loglik": fit.loglik}


def _glmm_with(groups, frame, **options):
    import glmm

    fit = glmm.fit(frame, f"pregnant ~ older + treated + {groups}", "binomial", **options)
    return lambda: {"loglik": fit.loglik}


glmm_clinics = partial(_glmm_with, "(1 | clinic)", nagq=7)
glmm_donors = partial(_glmm_with, "(1 | clinic) + (1 | donor)")
glmm_couples = partial(_glmm_with, "(1 | clinic) + (1 | couple)")


def gpboost(frame):
    """It maximises Laplace's approximation."""
    from gpboost import GPModel

    fit = GPModel(group_data=frame.couple.to_numpy(), likelihood="bernoulli_logit")
    fit.fit(y=frame.pregnant.to_numpy(), X=np.c_[np.ones(len(frame)), frame.u1, frame.u2])
    return lambda: {"u1": np.ravel(fit.get_coef())[1]}


peer, frame, seconds = globals()[sys.argv[1]], pd.read_csv(sys.argv[2]), []
while len(seconds) < 3 or (len(seconds) < 16 and sum(seconds) < 5):
    start = time.perf_counter()
    results = peer(frame)
    seconds.append(time.perf_counter() - start)
print(json.dumps({"seconds": min(seconds), **results()}))
