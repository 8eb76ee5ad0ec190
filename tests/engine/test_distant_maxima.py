"""Resampled studies whose highest maximum is far from the nearest, against likelihoods written out in NumPy."""

import numpy as np
import pandas as pd
import pytest
from large_studies import diary
from pytest import approx
from scipy.optimize import minimize
from scipy.special import expit

import jaxfecund as jf

pytestmark = pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")
CYCLES = np.arange(8)
# How often each of 300 couples was drawn, in a resample whose highest maximum is far from the whole study's.
REDRAWN = (
    "1023412001010120001032020101000040201002010112022121210000000010010303200004221231122002001020121000"
    "0012211152110122210001220002002200111000200010101414201101131211110120021211101002012211200301110101"
    "0001001010110222130420100101200020110101101000212021101110100100010120010040012100030100012310100010"
)


def couples(n, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(30, 4, n).round(1), "z": rng.binomial(1, 0.2, n)})
    time = rng.geometric(np.clip(rng.beta(2, 3, n) * np.exp(-0.04 * (frame.x - 30) - 0.4 * frame.z), 0.01, 0.97))
    frame = frame.assign(event=1 * (time <= 8), time=np.minimum(time, 8))
    entry = np.where(rng.random(n) < 0.2, np.minimum(frame.time - 1, 2), 0)
    return frame.assign(entry=entry, n=rng.integers(1, 3, n), w=rng.uniform(0.3, 3, n).round() ** 2 + 0.5)


def study_of(frame, **options):
    return jf.Study.from_couples(frame, time="time", event="event", **options)


def drawn(n, replicate):
    return np.random.default_rng(1).multinomial(n, np.full(n, 1 / n), replicate + 1)[-1]


def chances(hazard):
    """Of conceiving in each of 8 cycles, and then of not conceiving."""
    ones = np.ones(len(hazard))
    return np.column_stack([ones, np.cumprod(1 - hazard, axis=1)]) * np.column_stack([hazard, ones])


def highest(frame, amounts, curve, start, truncated=False):
    """The maximum near `start`, where `curve(frame, *parameters)` gives each couple's chances."""
    frame, amounts = frame[amounts > 0], np.asarray(amounts)[amounts > 0]
    rows = np.arange(len(frame))

    def lost(parameters):
        p = curve(frame, *parameters)
        sampled = p[:, :-1].sum(1) if truncated else (p * (np.arange(9) >= frame.entry.to_numpy()[:, None])).sum(1)
        with np.errstate(all="ignore"):
            value = -amounts @ np.log(p[rows, frame.time - frame.event] / sampled)
        return value if np.isfinite(value) and (p >= 0).all() else 1e9

    return minimize(lost, start, method="Nelder-Mead", options={"maxfev": 400})


def linear(frame, intercept, x, z):
    return (intercept + x * frame.x.to_numpy() + z * frame.z.to_numpy())[:, None]


@pytest.mark.slow
def test_a_replicate_of_a_small_truncated_study_is_searched_from_scattered_starts():
    def curve(frame, intercept, x, z, shape):
        return chances(expit(linear(frame, intercept, x, z)) / (1 + shape * CYCLES))

    frame = couples(300, 50).round({"x": 0})
    study = study_of(frame, subset="event", design="pregnancy_only", truncate_at=8)
    fit = jf.fit(jf.BetaGeometric("x + z"), study)
    counts = np.array(list(REDRAWN), float)
    peer = highest(frame, counts * frame.event, curve, [51.8, -2.06, -1.02, 0.96], truncated=True)
    assert fit.refit(counts).loglik[0] == approx(-peer.fun, abs=1e-3)


@pytest.mark.slow
def test_the_inverse_link_is_searched_from_scattered_starts():
    def curve(frame, intercept, x, z, slope):
        return chances(1 / (linear(frame, intercept, x, z) + abs(slope) * CYCLES))

    model, frame = jf.BetaGeometric("x + z", link="inverse"), couples(50, 50)
    peer = highest(frame, frame.n * drawn(50, 14), curve, [2.21, 0.019, 1.27, 0.59])
    refits = jf.fit(model, study_of(frame, entry="entry", counts="n")).refit(drawn(50, 14))
    assert refits.loglik[0] == approx(-peer.fun, abs=1e-3)
    frame = couples(30, 50)
    frame["n"] *= drawn(30, 3)
    fit = jf.fit(model, study_of(frame, entry="entry", counts="n"))
    assert fit.loglik == approx(-highest(frame, frame.n, curve, [-8.44654, 0.39696, 3.55846, 0.0]).fun, abs=1e-2)


def classes(frame, low, high, x, z, share):
    first, second = (chances(expit(linear(frame, level, x, z)).repeat(8, 1)) for level in (low, high))
    return share * first + (1 - share) * second


def test_a_replicate_of_classes_tries_every_start_where_the_rows_are_few():
    frame = couples(400, 400)
    refits = jf.fit(jf.LatentClass("x + z"), study_of(frame, entry="entry", counts="n")).refit(drawn(400, 29))
    peer = highest(frame, frame.n * drawn(400, 29), classes, [-0.318, 2.868, -0.034, -0.48, 0.542])
    assert refits.loglik[0] == approx(-peer.fun, abs=1e-3)


@pytest.mark.slow
def test_a_replicate_of_classes_tries_every_start_under_weights():
    frame = couples(600, 21).round({"x": 0})
    refits = jf.fit(jf.LatentClass("x + z"), study_of(frame, entry="entry", weights="w")).refit(drawn(600, 29))
    amounts = frame.w / frame.w.mean() * drawn(600, 29)
    peer = highest(frame, amounts, classes, [-20, 2.418, -0.098, 0.348, 0.036])
    assert refits.loglik[0] == approx(-peer.fun, abs=1e-2)


@pytest.mark.slow
def test_a_start_from_a_part_of_a_large_study_does_not_choose_the_maximum():
    # This diary has a second maximum, 76 lower, at a variance of 1.59, and its first chunks lead straight to that.
    model, study, truth = diary(np.random.default_rng(39), frailty=True)
    fit = jf.fit(model, study)
    assert fit.params["variance"] == approx(truth["variance"], abs=0.1)
    assert fit.loglik > jf.loglik(model, study)(truth)
