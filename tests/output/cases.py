"""A small study for each model, simulated with NumPy alone, and couples to predict for.

Run as a script, this adds to `saved/` the fit of any case that has none. Files already there are never written again:
they stand for what earlier releases left on users' disks.
"""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfecund as jf

SAVED = Path(__file__).parent / "saved"


@cache
def couples():
    random = np.random.RandomState(1)  # whose stream NumPy never changes
    age, site = random.randint(20, 42, 500), random.choice(["north", "south", "west"], 500)
    chance = random.beta(2.5, 5, 500) * np.exp(-0.04 * (age - 20)) * np.where(site == "west", 0.7, 1)
    time = random.geometric(chance)
    data = {"age": age, "site": site, "time": np.minimum(time, 12), "event": time <= 12}
    return pd.DataFrame(data | {"weight": random.uniform(1, 3, 500), "clinic": np.arange(500) // 10})


@cache
def diary():
    random, rows = np.random.RandomState(2), []
    for couple in range(300):
        frailty, older = random.gamma(2, 0.5), couple % 2
        for cycle in range(1, 7):
            sex = random.random(3) < 0.5
            conceived = random.random() < -np.expm1(-frailty * (sex @ [0.15, 0.4, 0.2]) * 0.7**older)
            rows += [(couple, cycle, day - 2, int(sex[day]), older, int(conceived)) for day in range(3)]
            if conceived:
                break
    return pd.DataFrame(rows, columns=["couple", "cycle", "day", "sex", "older", "event"])


def cohort(data=None, **arguments):
    return jf.Study.from_couples(couples() if data is None else data, time="time", event="event", **arguments)


def by_day():
    columns = {name: name for name in ("couple", "cycle", "day", "event")}
    return jf.Study.from_diary(diary(), **columns, daily=["sex"], window=(-2, 0))


def minnesota():
    data = jf.datasets.minnesota()
    return jf.Study.from_couples(data, time="months", time_lower="lower", event="pregnant", counts="count")


def trial():
    data = jf.datasets.insemination()
    data["semen"] = data["frozen"].map({0: "fresh", 1: "frozen"})
    return jf.Study.from_table(data, cycle="cycle", at_risk="at_risk", events="pregnancies", arm="arm")


def separated():
    data = {"exposed": [0, 0, 1], "time": 1, "event": [1, 0, 0], "count": [30, 70, 10]}
    return cohort(pd.DataFrame(data), counts="count")


PEOPLE = {"age": [25, 38], "site": ["north", "west"]}
ACTS = {"older": [0, 1], "sex": [[0, 1, 0], [1, 1, 1]]}
ARMS = {"semen": ["fresh", "frozen"]}
CASES = {
    "beta_geometric": (jf.BetaGeometric("center(age) + C(site, reference='south')", sterile=True), cohort, PEOPLE),
    "gamma_frailty": (jf.GammaFrailty("older", days="sex", baseline=[1, 3]), by_day, ACTS),
    "gamma_exponential": (jf.GammaExponential(exact=True), minnesota, None),
    "hazard_regression": (
        jf.HazardRegression("rcs(age, 3) + site"),
        lambda: cohort(weights="weight", cluster="clinic"),
        PEOPLE,
    ),
    "normal_frailty": (jf.NormalFrailty("scale(age)", link="cloglog"), cohort, PEOPLE),
    "latent_class": (jf.LatentClass("site"), cohort, PEOPLE),
    "day_specific": (jf.DaySpecific("older", days="sex", frailty=True), by_day, ACTS),
    "trial_moments": (jf.TrialMoments("semen", reference="fresh"), trial, ARMS),
    "alternating_beta": (jf.AlternatingBeta("semen", reference="fresh"), trial, ARMS),
    "separated": (jf.HazardRegression("exposed"), separated, {"exposed": [0]}),
}


@cache
def fitted(name):
    model, study, _ = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jf.FitWarning)
        return jf.fit(model, study())


def figures(fit, name):
    """What must not change: the table's numbers, and predictions with their intervals."""
    table = fit.table()[["estimate", "se", "lower", "upper"]]
    chances = fit.predict(CASES[name][2], cycles=[1] if name == "separated" else [1, 4])[["estimate", "lower", "upper"]]
    return {
        "table": dict(zip(table.index, table.to_numpy().tolist(), strict=True)),
        "predict": chances.to_numpy().tolist(),
    }


if __name__ == "__main__":
    SAVED.mkdir(exist_ok=True)
    for case in CASES:
        if not (SAVED / f"{case}.json").exists():
            fitted(case).save(SAVED / f"{case}.json")
            (SAVED / f"{case}.expected.json").write_text(json.dumps(figures(fitted(case), case)) + "\n")
