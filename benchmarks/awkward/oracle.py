"""A many-start search of the independent likelihood, which tells finite maxima from runaways."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize

from .native import Loss
from .parameters import CERTAIN, coordinates, limits, parameters, point_of, scattered

# The SDs of the starting effects, a start each. The covariates are 0/1, or have an SD near 1.
WIDTHS = (0.5, 1, 2, 4) * 12
# Two searches that end this close in log-likelihood have found the same thing.
SAME = 2e-4
# A runaway's curvature is about what is left to gain, so after polishing its SE is in the thousands.
LARGEST_SE = 50
LARGEST_EFFECT, LARGEST_INTERCEPT = 15, 30
# Curvatures come from differences of the gradient over this step, and smaller ones than FLAT are rounding.
STEP, FLAT = 1e-5, 1e-6
# A point is not a maximum if its curvature is upward by more than this, or a Newton step would gain more.
UPWARD, GAIN = 1e-3, 1e-3
# A share this small stands for less than one couple, and adds little to the log-likelihood unless it is running off.
TINY_SHARE, TINY_SHARE_WORTH = 1e-3, 0.05
IMPOSSIBLE = 1e6


def loglik_at(library, shape, study, params):
    """The independent log-likelihood at a fit's estimates, or None if a coefficient is not finite."""
    if shape.family == "TrialMoments":
        shape = replace(shape, options={"order": shape.cycles} | shape.options)
    point = point_of(coordinates(shape), params)
    if not np.isfinite(point).all():
        return None
    return -Loss(library, shape, study, coordinates(shape)).with_gradient(point)[0]


class Surface:
    """One study's negative log-likelihood over the oracle's coordinates."""

    def __init__(self, library, shape, study):
        self.shape, self.coordinates = shape, coordinates(shape)
        _, _, self.roles, self.lower, self.upper, self.ordinary = map(np.array, zip(*self.coordinates, strict=True))
        self.native = Loss(library, shape, study, self.coordinates)
        self.limits, self.couples = limits(shape, study), len(study["x"])

    def params(self, point):
        return parameters(self.shape, self.coordinates, point)

    def loss_and_gradient(self, point, scale=1.0):
        loss, gradient = self.native.with_gradient(point)
        return loss / scale, gradient / scale

    def loss(self, point):
        return IMPOSSIBLE if self.limits and self.room(point).min() < -1e-7 else self.native.with_gradient(point)[0]

    def room(self, point):
        """How far inside each limit a point is. A sliver is kept back, in which the hazards are clipped."""
        return np.array(self.limits(self.params(point))) - 1e-9 if self.limits else np.ones(1)

    def room_slopes(self, point):
        steps = STEP * np.eye(len(point))
        return np.array([self.room(point + step) - self.room(point - step) for step in steps]).T / (2 * STEP)

    def start(self, rng, width):
        point = np.array([scattered(rng, each, width) for each in self.coordinates])
        # Far starts are drawn in until every couple's record has some chance.
        for _ in range(30):
            if self.loss(point) < 10 * self.couples:
                break
            point = self.ordinary + 0.7 * (point - self.ordinary)
        return point

    def climb(self, point, tolerance):
        """The end of a search. BFGS knows only bounds, so a search that passes another limit is left to SciPy."""
        end = self.native.descend(point, self.lower, self.upper, tolerance)
        return self.climb_by_scipy(point, tolerance) if self.limits and self.room(end).min() < 0 else end

    def climb_by_scipy(self, point, tolerance):
        # SLSQP's first step is the gradient itself, so the loss is scaled to make that a modest one.
        scale = self.couples / 4
        end = minimize(
            self.loss_and_gradient,
            point,
            args=(scale,),
            jac=True,
            method="SLSQP",
            bounds=np.column_stack([self.lower, self.upper]),
            constraints=[{"type": "ineq", "fun": self.room, "jac": self.room_slopes}] if self.limits else [],
            options={"ftol": tolerance / scale},
        )
        return min(point, np.clip(end.x, self.lower, self.upper), key=self.loss)

    def polish(self, point):
        """Search on until nothing is gained. A far cell has no slope to follow, so it is tried at other values."""
        for _ in range(5):
            before = self.loss(point)
            point = self.climb(self.climb_by_scipy(point, 1e-11), 1e-12)
            for k in np.flatnonzero((self.roles == "cell") & (abs(point) > 3)):
                values = (np.sign(point[k]) * CERTAIN, *range(-12, 13, 2))
                moved = min((replaced(point, k, value) for value in values), key=self.loss)
                if self.loss(moved) < self.loss(point) + 1e-10:
                    point = moved
            if before - self.loss(point) < 1e-7:
                break
        return point

    def is_finite_maximum(self, point):
        """Whether the surface curves down in every direction that moves a coefficient and stays on the bounds met."""
        roles, loss = self.roles, self.loss(point)
        on_bound = (point < self.lower + 2 * STEP) | (point > self.upper - 2 * STEP)
        # Where every cell is 0 or 1 a covariate has no effect left, and its coefficient could as well be 0.
        idle = [
            role == "effect" and abs(self.loss(replaced(point, k, 0)) - loss) < 1e-9 for k, role in enumerate(roles)
        ]
        idle = np.array(idle) & (point != 0)
        too_large = (
            (roles == "effect") & (abs(point) > LARGEST_EFFECT)
            | (roles == "intercept") & (abs(point) > LARGEST_INTERCEPT)
            | (roles == "spread") & (point > self.upper - 0.01)
        )
        if (too_large & ~idle).any() or self.has_vanishing_share(point):
            return False

        held = np.eye(len(point))[idle | on_bound & (roles != "cell")]
        free = null_space(np.vstack([held, self.room_slopes(point)[self.room(point) < 2 * STEP]])).T
        if not len(free):
            return True
        ahead, behind = (
            np.array([self.loss_and_gradient(point + sign * STEP * direction)[1] for direction in free])
            for sign in (1, -1)
        )
        hessian = (ahead - behind) @ free.T / (2 * STEP)
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        axes = axes.T @ free
        variances = 1 / np.maximum(curvatures, FLAT)
        gain = (axes @ self.loss_and_gradient(point)[1]) ** 2 @ variances / 2
        se = np.sqrt(variances @ axes**2)[np.isin(roles, ["effect", "intercept", "spread"])]
        return bool(curvatures[0] > -UPWARD and gain < GAIN and (se < LARGEST_SE).all())

    def has_vanishing_share(self, point):
        """Under truncation a class can fill the sample as its share goes to 0, if something else runs off in step."""
        for k in np.flatnonzero(self.roles == "share"):
            for bound in (self.lower[k], self.upper[k]):
                close = abs(point[k] - bound) < TINY_SHARE
                if close and self.loss(replaced(point, k, bound)) > self.loss(point) + TINY_SHARE_WORTH:
                    return True
        return False


def replaced(point, k, value):
    return np.where(np.arange(len(point)) == k, value, point)


def search(library, shape, study, seed, widths=WIDTHS):
    """The distinct ends of the searches, from the highest down to the highest finite maximum, which comes last.

    Each has its `loglik`, its `params`, whether it is `finite`, and how many `starts` reached it.
    """
    rng = np.random.default_rng([seed, 1])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        surface = Surface(library, shape, study)
        ends = [surface.climb(surface.start(rng, width), 1e-6) for width in widths]
        ends = sorted(((-surface.loss(point), point) for point in ends), key=lambda end: -end[0])
        found, tried = [], np.inf
        for rough, point in ends:
            if any(each["finite"] and each["loglik"] > rough + 0.05 for each in found):
                break
            if rough > tried - SAME:
                continue
            tried, point = rough, surface.polish(point)
            loglik = -float(surface.loss(point))
            found.append(
                {
                    "loglik": loglik,
                    "params": surface.params(point),
                    "finite": surface.is_finite_maximum(point),
                    "starts": sum(bool(abs(other - loglik) < 5 * SAME) for other, _ in ends),
                }
            )
    distinct = []
    for each in sorted(found, key=lambda each: -each["loglik"]):
        if not distinct or each["finite"] or distinct[-1]["loglik"] - each["loglik"] > SAME:
            distinct.append(each)
        if each["finite"]:
            break
    return distinct
