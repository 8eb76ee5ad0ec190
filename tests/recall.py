"""Rounded recall by brute force, and a study that has every kind of record."""

from fractions import Fraction

import numpy as np
import pandas as pd

import jaxfecund as jf


def rounded(time, multiple):
    nearest = multiple * round(time / multiple)
    halfway = Fraction(time, multiple).denominator == 2
    return time if halfway or nearest == 0 else nearest


def true_times(survival, design):
    """From S(0), S(1), ...: amounts in proportion to the chances of the times 1, 2, ..., and of all later ones."""
    return (survival[:-1], 0) if design == "current_duration" else (-np.diff(survival), survival[-1])


def reports(survival, shares, design="prospective", limit=None):
    """The chance of each report from 1 on, with "never" last. `shares(time)` maps multiples to their shares."""
    amounts, never = true_times(survival, design)
    origin, chances = int(design == "current_duration"), np.zeros(len(amounts) + 200)
    for time, amount in enumerate(amounts, 1):
        ways = shares(time)
        chances[time - 1] += amount * (1 - sum(ways.values()))
        for multiple, share in ways.items():
            chances[rounded(time - origin, multiple) + origin - 1] += amount * share
    chances[-1] = never
    return chances[:limit] / chances[:limit].sum()


def every_record(last, limit=None):
    """For either value of x: each exact time, some groups, and each censored time that the limit allows."""
    exact = [(time - 1, time, 1) for time in range(1, last + 1)]
    groups = [(lower, time, 1) for lower, time in ((0, 4), (3, 9), (5, 7), (6, 11), (2, last))]
    censored = [(time, time, 0) for time in range(1, last + 1) if time != limit]
    rows = [(x, *row) for x in (0, 1) for row in exact + groups + censored]
    frame = pd.DataFrame(rows, columns=["x", "lower", "time", "event"])
    return frame.assign(lower=frame["lower"].where(frame["event"] == 1))


def study_of(frame, **options):
    return jf.Study.from_couples(frame, time="time", time_lower="lower", event="event", **options)


def expected(frame, by_x):
    """Each record's chance, from those of the reports."""
    ends = [(int(row.lower), row.time) if row.event else (row.time, None) for row in frame.itertuples()]
    return np.array([by_x[x][lower:upper].sum() for x, (lower, upper) in zip(frame["x"], ends, strict=True)])
