"""The coordinates in which the oracle searches: their roles, ranges and starts, and the parameters they stand for."""

from typing import NamedTuple

import numpy as np

from .studies import DAYS, GROUPS

# A class, day or cycle whose predictor is this far out has probability 0 or 1.
CERTAIN = 70


class Coordinate(NamedTuple):
    """An "effect" or "intercept" must be finite, a "cell" may be infinite, and a "share" may rest on either bound.

    A "spread" is log(1 + parameter). It may rest on its lower bound, and has run away at its upper. `name` is
    jaxfecund's where it has one, and `block` says where likelihood.h looks for it.
    """

    name: str
    block: str
    role: str
    lower: float
    upper: float
    ordinary: float


def effect(name, block):
    return Coordinate(name, block, "effect", -30, 30, 0)


def intercept(name, ordinary=-1.5):
    return Coordinate(name, "baseline", "intercept", -40, 40, ordinary)


def cell(name, block="baseline"):
    return Coordinate(name, block, "cell", -CERTAIN, CERTAIN, -1.5)


def share(name, block="share", lower=0, upper=1, ordinary=0.5):
    return Coordinate(name, block, "share", lower, upper, ordinary)


def spread(name, ceiling, floor=1e-8):
    return Coordinate(name, "spread", "spread", np.log1p(floor), np.log1p(ceiling), np.log1p(floor + 0.05))


def baseline_names(shape):
    """The name of the baseline's parameter in each cycle."""
    baseline = shape.options.get("baseline")
    if baseline == "cycle":
        return [f"cycle[{cycle}]" for cycle in range(1, shape.cycles + 1)]
    if baseline == GROUPS:
        return ["cycle[1]"] + ["cycle[2-3]"] * 2 + ["cycle[4+]"] * (shape.cycles - 3)
    return ["Intercept"] * shape.cycles


def coordinates(shape):
    own = family_coordinates(shape)
    if shape.options.get("viability"):
        own.append(share("viability", "viability", lower=0.01))
    if shape.options.get("sterile"):
        own.append(share("sterile", "sterile", upper=0.99, ordinary=0.1))
    return own


def family_coordinates(shape):
    options, effects = shape.options, [effect("x", "x"), effect("z", "z")]
    baseline = [intercept(name) if name == "Intercept" else cell(name) for name in dict.fromkeys(baseline_names(shape))]
    match shape.family:
        case "BetaGeometric" if options.get("link") == "inverse":
            return [intercept("Intercept", ordinary=4), *effects, spread("slope", 1e3)]
        case "BetaGeometric":
            return [*baseline, *effects, spread("shape", 1e3)]
        case "GammaFrailty" | "GammaExponential":
            days = [effect(day, "day") for day in options.get("days", ())]
            return [*baseline, *effects, *days, spread("variance", 50)]
        case "HazardRegression":
            return [*baseline, *effects]
        case "NormalFrailty":
            return [*baseline, *effects, spread("variance", 30)]
        case "LatentClass":
            classes = range(1, options.get("classes", 2) + 1)
            return [*(cell(f"class[{k}]") for k in classes), *effects, *(share(f"share[{k}]") for k in classes[:-1])]
        case "DaySpecific":
            frailty = [spread("variance", 50)] if options.get("frailty") else []
            return [*(cell(day, "day") for day in DAYS), *effects, *frailty]
        case "TrialMoments" if "order" in options:
            moments = [share(f"moment[{k}]", "moment", -2, 2, 0.05**k) for k in range(1, options["order"] + 1)]
            return [effect("log_ratio", "x"), *moments]
        case "TrialMoments":
            # Three atoms give any four moments.
            atoms = [share(f"atom[{k}]", "atom") for k in (1, 2, 3)]
            return [effect("log_ratio", "x"), *atoms, share("share[1]"), share("share[2]")]
        case "AlternatingBeta":
            inverse_means = [spread(f"c[{arm}]", 1e3, floor=1 + 1e-6) for arm in ("control", "treatment")]
            return [*inverse_means, spread("d[control]", 1e3), spread("d[treatment]", 1e3)]
        case "Custom":
            effects = [effect("rate.x", "x"), effect("rate.z", "z")]
            return [intercept("rate.Intercept"), *effects, spread("power", 5, floor=0.01)]


def parameters(shape, coordinates, point):
    """The parameters at a point of the search, as jaxfecund would report them."""
    pairs = zip(coordinates, point.tolist(), strict=True)
    params = {each.name: float(np.expm1(value)) if each.role == "spread" else value for each, value in pairs}
    if "share[1]" in params:
        first = params.pop("share[1]")
        second = params.pop("share[2]", 1) * (1 - first)
        shares = np.array([first, second, 1 - first - second])
    if "class[1]" in params:
        names = [name for name in params if name.startswith("class")]
        classes = sorted(zip([params[name] for name in names], shares.tolist(), strict=False))
        params |= {name: value for name, (value, _) in zip(names, classes, strict=True)}
        params |= {f"share[{k}]": share for k, (_, share) in enumerate(classes[:-1], 1)}
    if "atom[1]" in params:
        atoms = np.array([params.pop(f"atom[{k}]") for k in (1, 2, 3)]) / np.exp(max(params["log_ratio"], 0))
        params |= {f"moment[{k}]": float(shares @ atoms**k) for k in range(1, shape.cycles + 1)}
    if "c[treatment]" in params:
        params["log_ratio"] = float(np.log(params["c[control]"] / params.pop("c[treatment]")))
    return params


def point_of(coordinates, params):
    """The point of the search for a fit's parameters. A cycle with nobody at risk, or an empty class, has any value."""
    params = dict(params)
    if "share[2]" in params:
        params["share[2]"] /= max(1 - params["share[1]"], 1e-300)
    if "c[control]" in params:
        params["c[treatment]"] = params["c[control]"] * np.exp(-params["log_ratio"])

    def value(each):
        if each.role == "cell":
            return np.nan_to_num(params.get(each.name, 0), posinf=CERTAIN, neginf=-CERTAIN)
        return np.log1p(params[each.name]) if each.role == "spread" else params[each.name]

    return np.array([value(each) for each in coordinates])


def scattered(rng, coordinate, width):
    """A starting value. `width` is the SD of the effects."""
    match coordinate.role:
        case "effect":
            value = rng.normal(0, width)
        case "intercept" | "cell":
            value = rng.normal(coordinate.ordinary + 0.5, 1 + width)
        case "spread":
            value = coordinate.lower + np.log1p(rng.lognormal(-1.5, 2))
        case "share":
            value = rng.uniform(0, 0.6) ** 1.5 if coordinate.name == "sterile" else rng.uniform(0.03, 0.97)
    return min(max(value, coordinate.lower), coordinate.upper)


def limits(shape, study):
    """A function of the parameters that no possible ones make negative, or None if their bounds say it all."""
    failures = np.arange(shape.cycles)
    at_risk = (failures >= study["entry"][:, None]) & (failures < study["upper"][:, None])

    def extreme_couples(among):
        groups = [(x, study["z"][among & (study["x"] == x)]) for x in (0, 1)]
        return [(x, float(extreme(z))) for x, z in groups if len(z) for extreme in (np.min, np.max)]

    if shape.options.get("link") == "log":
        names = np.array(baseline_names(shape))
        rows = [
            (name, *row) for name in sorted(set(names)) for row in extreme_couples(at_risk[:, names == name].any(1))
        ]
        return lambda params: [-params[name] - params["x"] * x - params["z"] * z for name, x, z in rows]
    if shape.options.get("link") == "inverse":
        rows = extreme_couples(True)
        return lambda params: [params["Intercept"] + params["x"] * x + params["z"] * z - 1 for x, z in rows]
    if "order" in shape.options:
        followed = [int(study["upper"][study["x"] == arm].max()) for arm in (0, 1)]
        return lambda params: [chance for arm in (0, 1) for chance in trial_chances(params, arm, followed[arm])]
    return None


def trial_chances(params, first_arm, cycles):
    """The chances of conceiving in each cycle of an alternating trial, and of going on past the last."""
    moments = [1.0] + [params.get(f"moment[{k}]", 0.0) for k in range(1, cycles + 1)]
    for cycle in range(cycles):
        factor = float(np.exp(params["log_ratio"])) if (first_arm + cycle) % 2 else 1.0
        yield factor * moments[1]
        moments = [this - factor * following for this, following in zip(moments, moments[1:], strict=False)]
    yield moments[0]
