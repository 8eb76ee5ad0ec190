"""Slow, obvious versions of the models, in NumPy and SciPy. They share no code with the package."""

import itertools

import numpy as np
import pandas as pd
from scipy import optimize, special
from scipy.stats import invgauss

INVERSE_LINKS = {
    "log": np.exp,
    "logit": special.expit,
    "cloglog": lambda x: -np.expm1(-np.exp(x)),
    "inverse": lambda x: 1 / x,
}


# Each family gives S(0), S(1), ..., S(last) for one pattern of covariates.


def from_hazards(hazards):
    hazards = np.asarray(hazards, float)
    return np.concatenate([np.ones((*hazards.shape[:-1], 1)), np.cumprod(1 - hazards, -1)], -1)


def beta_geometric(mean, shape, last):
    return from_hazards(mean / (1 + shape * np.arange(last)))


def gamma_survival(cumulative_rate, variance):
    return np.exp(-np.log1p(variance * cumulative_rate) / variance if variance > 1e-200 else -cumulative_rate)


def gamma_frailty(rates, variance):
    return gamma_survival(np.append(0, np.cumsum(rates)), variance)


def mixture(predictors, effects, shares, link):
    """Couples have one of the `effects` on top of each cycle's predictor."""
    return np.asarray(shares) @ from_hazards(INVERSE_LINKS[link](np.add.outer(effects, predictors)))


def inverse_gaussian_frailty(rates, variance):
    """S after each cycle, by summing over a fine grid of the frailty, whose mean is 1."""
    z = np.exp(np.linspace(-7, 5, 401))
    shares = z * invgauss.pdf(z, variance, scale=1 / variance)
    return np.exp(-np.outer(np.append(0, np.cumsum(rates)), z)) @ shares / shares.sum()


def normal_frailty(predictors, variance, link, nodes=801):
    z = np.linspace(-9, 9, nodes)
    return mixture(predictors, np.sqrt(variance) * z, special.softmax(-(z**2) / 2), link)


def with_sterile(survival, sterile):
    return sterile + (1 - sterile) * survival


def observed_survival(survival, design, limit=None):
    """P(the observed time > t) for t = 0, 1, ..., in a sample of this design."""
    if design == "prospective":
        return survival
    if design == "pregnancy_only":
        return survival if limit is None else (survival[: limit + 1] - survival[limit]) / (1 - survival[limit])
    tails = np.append(np.cumsum(survival[:limit][::-1])[::-1], 0)
    return tails / tails[0]


def chances(curve, entry, lower, time, event):
    """Of each observation, for an observed time with this survival curve."""
    return np.where(event, curve[lower] - curve[time], curve[time]) / curve[entry]


def outcomes(entry, cuts, censored=True):
    """Everything that can be seen of a couple who enters at `entry`, when times are known to within the `cuts`."""
    ends = [entry, *(cut for cut in cuts if cut > entry)]
    rows = [(entry, lower, time, 1) for lower, time in zip(ends, ends[1:], strict=False)]
    return pd.DataFrame(rows + [(entry, entry, ends[-1], 0)] * censored, columns=["entry", "lower", "time", "event"])


# Days of intercourse. Arrays are (couples, cycles) and then days.


def cycle_loglik(frame, rates, variance=0.0, sterile=0.0):
    """For one row a cycle. `rates` has a value a row; `variance` and `sterile` have one, or are numbers."""
    couple = pd.factorize(frame["couple"])[0]
    last = np.append(np.flatnonzero(np.diff(couple)), len(couple) - 1)
    event = frame["pregnant"].to_numpy()[last]
    variance, sterile = (np.broadcast_to(values, len(frame))[last] for values in (variance, sterile))
    total = np.bincount(couple, rates)

    def survival(rate):
        safe = np.where(variance > 0, variance, 1)
        return with_sterile(np.exp(np.where(variance > 0, -np.log1p(safe * rate) / safe, -rate)), sterile)

    return np.log(np.where(event, survival(total - np.asarray(rates)[last]) - survival(total), survival(total))).sum()


def day_chance(acts, predictors, viability=1.0, best_day=False):
    """The chance of conceiving in a cycle, from each day's intercourse and predictor."""
    single = acts * INVERSE_LINKS["cloglog"](predictors)
    return viability * (single.max(-1) if best_day else 1 - (1 - single).prod(-1))


def best_day_maximum(acts, event):
    """The best-day model's maximum, with no covariates: an isotonic regression for each order of the days."""
    best = -np.inf
    patterns, which = np.unique(acts, axis=0, return_inverse=True)
    tallies = np.array([np.bincount(which.ravel(), event), np.bincount(which.ravel())])[:, patterns.any(1)]
    for order in itertools.permutations(range(acts.shape[1])):
        place = patterns[patterns.any(1)][:, order].argmax(1)
        events, trials = (np.bincount(place, tally)[np.unique(place)] for tally in tallies)
        p = optimize.isotonic_regression(events / trials, weights=trials, increasing=False).x
        best = max(best, (special.xlogy(events, p) + special.xlog1py(trials - events, -p)).sum())
    return best


def follow(hazards, rng, **columns):
    """One row a cycle up to conception, for `hazards` by couple and cycle. Columns are by couple, or like them."""
    success = rng.random(hazards.shape) < hazards
    last = np.where(success.any(1), success.argmax(1), hazards.shape[1] - 1)
    i, j = np.nonzero(np.arange(hazards.shape[1]) <= last[:, None])
    values = {name: column[i] if column.ndim == 1 else column[i, j] for name, column in columns.items()}
    return pd.DataFrame({"couple": i, "cycle": j + 1, "pregnant": success[i, j].astype(int), **values})


# Trials.


def trial_table(fecundabilities, shares, ratio, sequences, couples=1000):
    """Expected counts, for couples of a few fecundabilities on each sequence of 0 and 1."""
    rows = []
    for arm, sequence in enumerate(sequences):
        left = couples * np.asarray(shares, float)
        for cycle, treated in enumerate(sequence, 1):
            conceiving = left * fecundabilities * ratio**treated
            rows.append((arm, cycle, treated, left.sum(), conceiving.sum()))
            left = left - conceiving
    return pd.DataFrame(rows, columns=["arm", "cycle", "treated", "at_risk", "pregnancies"])


def binomial_loglik(table, hazards):
    events, trials = table["pregnancies"].to_numpy(), table["at_risk"].to_numpy()
    return (special.xlogy(events, hazards) + special.xlog1py(trials - events, -hazards)).sum()


# Maxima and curvature.


def maximum(loglik, starts, bounds=None):
    """The highest point that SciPy reaches from any of the starts: its log-likelihood, and the point."""

    def loss(x):
        value = loglik(x)
        return -value if np.isfinite(value) else 1e10

    with np.errstate(all="ignore"):
        options = {"ftol": 1e-14, "gtol": 1e-8}
        best = min(
            (optimize.minimize(loss, x, method="L-BFGS-B", bounds=bounds, options=options) for x in starts),
            key=lambda result: result.fun,
        )
    return -best.fun, best.x


def derivatives(function, x, step=1e-4):
    """The gradient and the Hessian, by central differences."""
    axes = step * np.eye(len(x))
    gradient = np.array([function(x + a) - function(x - a) for a in axes]) / (2 * step)
    hessian = [
        [function(x + a + b) - function(x + a - b) - function(x - a + b) + function(x - a - b) for b in axes]
        for a in axes
    ]
    return gradient, np.array(hessian) / (4 * step**2)
