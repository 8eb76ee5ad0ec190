"""Small, well-behaved studies, drawn with NumPy's RandomState, whose stream never changes."""

from functools import cache

import numpy as np
import pandas as pd

import jaxfecund as jf


@cache
def couples():
    """600 couples in 60 clinics of 3 regions. Half enter late, and all are followed to cycle 12."""
    random, size = np.random.RandomState(7), 2000
    age = random.randint(200, 420, size) / 10
    smoker, site = random.binomial(1, 0.3, size), random.choice(["east", "north", "west"], size)
    chance = random.beta(2, 4, size) * (1 - (age - 20) / 50) * 0.7**smoker * np.where(site == "west", 0.8, 1)
    time, entry = random.geometric(chance), random.choice([0, 0, 1, 3], size)
    data = pd.DataFrame({"age": age, "smoker": smoker, "site": site, "parity": random.randint(0, 3, size)})
    data = data.assign(entry=entry, time=np.minimum(time, 12), event=(time <= 12).astype(int))
    data = data.assign(weight=random.randint(4, 13, size) / 4, count=random.randint(1, 4, size))
    data = data[time > entry].head(600).reset_index(drop=True)
    clinic = random.permutation(600) % 60
    return data.assign(clinic=clinic, region=clinic % 3, practice=[f"p{number}" for number in clinic])


def cohort(data=None, **arguments):
    data = couples() if data is None else data
    return jf.Study.from_couples(data, time="time", event="event", entry="entry", **arguments)


def with_zeros():
    """Every fifth couple has a weight and a count of 0, and half of those have no age."""
    place = couples().index
    return (
        couples()
        .assign(**{name: couples()[name] * (place % 5 > 0) for name in ("weight", "count")})
        .assign(age=couples()["age"].mask(place % 10 == 0))
    )


def fertile():
    """Only those who conceive, so that the sterile share is 0."""
    return couples().query("event == 1")


def by_cycle(weightless=None, **arguments):
    """The same couples by cycle, in shuffled rows, with an exposure that changes, and a weight of 0 where told."""
    rows = couples().loc[couples().index.repeat(couples()["time"] - couples()["entry"])].reset_index(names="couple")
    rows["cycle"] = rows["entry"] + rows.groupby("couple").cumcount() + 1
    rows["event"] *= rows["cycle"] == rows["time"]
    random = np.random.RandomState(8)
    rows["stress"] = random.binomial(1, 0.4, len(rows))
    if weightless is not None:
        rows["weight"] *= ~rows.eval(weightless)
    rows = rows.take(random.permutation(len(rows)))
    return jf.Study.from_cycles(rows, couple="couple", cycle="cycle", event="event", **arguments)


def thin():
    """Nobody conceives in cycles 3 and 5, and all who reach cycle 7 conceive in it."""
    ends = {1: (40, 4), 2: (25, 3), 3: (0, 5), 4: (14, 2), 5: (0, 3), 6: (8, 2), 7: (6, 0)}
    rows = [(time, event) for time, (conceived, left) in ends.items() for event in [1] * conceived + [0] * left]
    data = pd.DataFrame(rows, columns=["time", "event"])
    return cohort(data.assign(entry=0, smoker=(data.index % 3 == 0).astype(int)))


def smoking():
    return jf.Study.from_couples(jf.datasets.smoking(), time="cycles", event="pregnant", counts="count")


def trial():
    data = jf.datasets.insemination()
    return jf.Study.from_table(data, cycle="cycle", at_risk="at_risk", events="pregnancies", arm="arm")
