"""The kinds of study, and their simulation with NumPy. A seed settles everything about a study."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit, logit

FEWEST, MOST = 30, 300
DAYS = ("d0", "d1", "d2", "d3")
GROUPS = (1, 2, 4)
TRIALS = ("TrialMoments", "AlternatingBeta")
MISSPECIFIED = 0.35
# Current durations with no truncation are drawn up to this cycle, and censored at the shape's last.
LONGEST_DURATION = 120


@dataclass(frozen=True, eq=False)
class Shape:
    """A model and a design. `family` and `options` are the model's name and arguments in jaxfecund."""

    family: str
    options: dict = field(default_factory=dict)
    cycles: int = 12
    design: str = "prospective"
    truncated: bool = False
    late: bool = False
    grouped: bool = False
    continuous: bool = False

    @property
    def by_cycle(self):
        return "days" in self.options or self.family in TRIALS

    def __str__(self):
        options = ", ".join(name if name == "days" else f"{name}={value!r}" for name, value in self.options.items())
        design = [] if self.design == "prospective" else [self.design]
        traits = [name for name in ("truncated", "late", "grouped", "continuous") if getattr(self, name)]
        return " ".join([f"{self.family}({options})", *design, *traits])


def daily(late=False, **options):
    return Shape("DaySpecific", {"days": DAYS, **options}, cycles=6, late=late)


def durations(family, cycles=24, truncated=True, grouped=False, **options):
    return Shape(family, options, cycles, "current_duration", truncated, grouped=grouped)


KINDS = {
    "viability": (
        daily(viability=True),
        daily(viability=True, late=True),
        daily(viability=True, sterile=True),
    ),
    "classes": (
        Shape("LatentClass"),
        Shape("LatentClass", late=True, grouped=True),
        Shape("LatentClass", {"link": "cloglog"}, late=True),
        Shape("LatentClass", {"classes": 3}),
        Shape("LatentClass", design="pregnancy_only", truncated=True),
    ),
    "sterility": (
        Shape("BetaGeometric", {"sterile": True}, late=True),
        Shape("GammaFrailty", {"sterile": True}, late=True, grouped=True),
        Shape("GammaFrailty", {"sterile": True, "baseline": GROUPS}),
        Shape("GammaExponential", {"sterile": True}, continuous=True),
        Shape("NormalFrailty", {"sterile": True}, late=True),
        Shape("LatentClass", {"sterile": True}),
        daily(sterile=True),
    ),
    "durations": (
        durations("GammaFrailty"),
        durations("BetaGeometric"),
        durations("GammaFrailty", cycles=12, grouped=True),
        durations("BetaGeometric", sterile=True),
        durations("LatentClass", cycles=12),
        durations("BetaGeometric", truncated=False),
    ),
    "others": (
        Shape("BetaGeometric", late=True, grouped=True),
        Shape("BetaGeometric", design="pregnancy_only", truncated=True),
        Shape("BetaGeometric", {"link": "inverse"}),
        Shape("GammaFrailty", {"baseline": GROUPS}, late=True),
        Shape("GammaFrailty", {"days": DAYS}, cycles=6),
        Shape("HazardRegression", {"link": "log", "baseline": GROUPS}, late=True),
        Shape("HazardRegression", {"link": "logit", "baseline": "cycle"}, cycles=6),
        Shape("NormalFrailty"),
        daily(frailty=True),
        daily(combine="best_day"),
        Shape("TrialMoments", cycles=4),
        Shape("TrialMoments", {"order": 2}, cycles=4),
        Shape("AlternatingBeta", cycles=6),
        Shape("Custom", late=True),
    ),
}
POPULATIONS = {
    "BetaGeometric": "beta",
    "GammaFrailty": "gamma",
    "GammaExponential": "gamma",
    "NormalFrailty": "normal",
    "LatentClass": "classes",
    "TrialMoments": "beta",
    "AlternatingBeta": "beta",
}


def kind_of(seed):
    return list(KINDS)[seed % len(KINDS)]


def shape_of(seed):
    shapes = KINDS[kind_of(seed)]
    return shapes[seed // len(KINDS) % len(shapes)]


def simulate(seed):
    """Arrays with a row a couple. Her time is in (lower, upper] if `event`, and else beyond `upper`."""
    rng, shape = np.random.default_rng(seed), shape_of(seed)
    couples = round(np.exp(rng.uniform(np.log(FEWEST), np.log(MOST))))
    while True:
        study = sample(rng, shape, couples)
        smallest_group = min(study["x"].sum(), (1 - study["x"]).sum())
        if len(study["x"]) == couples and smallest_group >= 3 and study["event"].sum() >= 5:
            return study


def sample(rng, shape, couples):
    """Draw a population, and keep the first of those whom the design would find."""
    size, last = couples * (60 if shape.design == "current_duration" else 6), shape.cycles
    x = 1.0 * (rng.random(size) < (0.5 if shape.family in TRIALS else rng.uniform(0.2, 0.6)))
    study = {"x": x, "z": rng.normal(size=size).round(4), "entry": np.zeros(size)}
    if shape.late:
        study["entry"] = 1.0 * rng.integers(1, last - 1, size) * (rng.random(size) < rng.uniform(0.3, 0.9))
    if "days" in shape.options:
        study["days"] = 1.0 * (rng.random((size, last, len(DAYS))) < rng.uniform(0.2, 0.6))
    time = times_to_pregnancy(rng, shape, study)

    end = np.full(size, float(last))
    if shape.design == "current_duration":
        now = rng.integers(1, (last if shape.truncated else LONGEST_DURATION) + 1, size)
        found, time = time >= now, now
    elif shape.design == "pregnancy_only":
        found = time <= last
    else:
        found = time > study["entry"]
        end = np.minimum(end, study["entry"] + rng.geometric(rng.uniform(0.01, 0.15), size))

    if shape.grouped:
        # Some couples say only in which three cycles their time lay, and nobody leaves within such a group.
        width = np.where(rng.random(size) < rng.uniform(0.3, 0.9), 3, 1)
        time, end = np.ceil(time / width) * width, np.ceil(end / width) * width
    else:
        width = 0 if shape.continuous else 1
    study["event"], study["upper"] = 1.0 * (time <= end), np.minimum(time, end)
    study["lower"] = np.where(time <= end, np.maximum(time - width, study["entry"]), end)
    kept = np.flatnonzero(found)[:couples]
    return {name: values[kept] for name, values in study.items()}


def times_to_pregnancy(rng, shape, study):
    """True times, infinite for the sterile. They follow the fitted family, or now and then another."""
    size = len(study["x"])
    population = POPULATIONS.get(shape.family, "gamma" if shape.options.get("frailty") else "alike")
    sterile = rng.uniform(0, 0.3) if shape.options.get("sterile") else 0
    effect = rng.normal(0, 0.6) * study["x"] + rng.normal(0, 0.4) * study["z"]
    if rng.random() < MISSPECIFIED:
        population = rng.choice(["alike", "beta", "gamma", "normal", "classes"])
        sterile = rng.choice([0, 0.1])
        effect += rng.normal(0, 0.2) * (study["z"] ** 2 - 1)
    if shape.family in TRIALS:
        effect = np.zeros(size)
    rate = rates(rng, population, logit(rng.uniform(0.1, 0.4)) + effect) * (rng.random(size) >= sterile)

    if not shape.by_cycle:
        time = rng.exponential(size=size) / np.maximum(rate, 1e-12)
        return np.ceil(time * 1000) / 1000 if shape.continuous else np.ceil(time)
    if shape.family in TRIALS:
        treated = (study["x"][:, None] + np.arange(shape.cycles)) % 2
        chance = -np.expm1(-rate[:, None]) * np.exp(rng.normal(0, 0.5) * treated)
    else:
        viability = rng.uniform(0.25, 0.9) if shape.options.get("viability") else 1
        by_day = study["days"] * np.exp(rng.normal(0, 0.9, len(DAYS))) / viability
        summed = by_day.max(axis=2) if shape.options.get("combine") == "best_day" else by_day.sum(axis=2)
        chance = viability * -np.expm1(-rate[:, None] * summed)
    conceived = rng.random(chance.shape) < chance
    return np.where(conceived.any(axis=1), conceived.argmax(axis=1) + 1, np.inf)


def rates(rng, population, predictor):
    """Each couple's -log(1 - fecundability)."""
    size, spread = len(predictor), rng.uniform(0.05, 1)
    if population == "gamma":
        return np.exp(predictor) * rng.gamma(1 / spread, spread, size)
    if population == "beta":
        mean, total = expit(predictor), 3 / spread
        return -np.log1p(-np.minimum(rng.beta(mean * total, (1 - mean) * total), 1 - 1e-9))
    if population == "normal":
        predictor = predictor + rng.normal(0, 1.5 * spread, size)
    if population == "classes":
        predictor = predictor + (0.5 + 2.5 * spread) * ((rng.random(size) < rng.uniform(0.2, 0.8)) - 0.5)
    return np.logaddexp(0, predictor)
