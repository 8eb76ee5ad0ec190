"""The files for wide.py: a cohort, and smaller relatives of it in the other layouts. NumPy alone simulates them."""

import numpy as np
import pandas as pd

FOLLOW_UP = 12
CLINICS = 25
DAY_CHANCES = np.array([0.05, 0.1, 0.16, 0.25, 0.2, 0.08])  # of one act on the days -5 to 0


def couples(n, rng):
    """One row a couple. Couples differ, and so do clinics. Some leave for treatment, and some are lost."""
    table = pd.DataFrame(
        {
            "id": np.arange(1, n + 1),
            "age": rng.uniform(20, 42, n).round(1),
            "bmi": np.exp(rng.normal(3.2, 0.17, n)).round(1),
            "smoker": rng.binomial(1, 0.25, n),
            "parous": rng.binomial(1, 0.4, n),
            "clinic": rng.integers(CLINICS, size=n),
        }
    )
    predictor = -1.1 - 0.4 * table.smoker - 0.04 * (table.age - 30) + 0.3 * table.parous
    predictor += rng.normal(0, 0.3, CLINICS)[table.clinic] + rng.normal(0, 0.8, n)
    wait = rng.geometric(1 / (1 + np.exp(-predictor)))
    leaving = np.minimum(rng.geometric(0.02 + 0.02 * table.smoker), FOLLOW_UP)
    has_left = (wait > leaving) & (leaving < FOLLOW_UP)
    return table.assign(
        cycles=np.minimum(wait, leaving),
        pregnant=(wait <= leaving).astype(int),
        left=has_left.astype(int),
        duration=np.minimum(rng.geometric(rng.beta(2, 8, n)), 36),
        ever=1,
    )


def by_cycle(table):
    rows = table.loc[table.index.repeat(table.cycles)]
    cycle = rows.groupby("id").cumcount() + 1
    rows = rows.assign(cycle=cycle, start=cycle - 1, pregnant=rows.pregnant * (cycle == rows.cycles))
    return rows[["id", "cycle", "start", "pregnant", "age", "smoker"]].reset_index(drop=True)


def until_conception(chances, rng):
    """The couple, the cycle from 0 and the outcome of each cycle at risk, from chances by couple and cycle."""
    success = rng.random(chances.shape) < chances
    couple, cycle = np.nonzero(np.cumsum(success, axis=1) - success == 0)
    return couple, cycle, success[couple, cycle].astype(int)


def diary(table, rng):
    acts = rng.binomial(1, 0.35, (len(table), 6, len(DAY_CHANCES)))
    rate = (acts @ -np.log1p(-DAY_CHANCES)) * (rng.gamma(2, 0.5, len(table)) * 0.7 ** table.smoker.to_numpy())[:, None]
    couple, cycle, pregnant = until_conception(-np.expm1(-rate), rng)
    cycles = pd.DataFrame(
        {"id": couple, "cycle": cycle + 1, "pregnant": pregnant, "smoker": table.smoker.values[couple]}
    )
    days = cycles.loc[cycles.index.repeat(len(DAY_CHANCES))]
    return days.assign(day=np.tile(np.arange(-5, 1), len(cycles)), sex=acts[couple, cycle].ravel())


def trial(n, rng):
    """Treatment alternates by cycle, and half of the couples begin with it."""
    treated = (np.arange(n)[:, None] + np.arange(6)) % 2
    couple, cycle, pregnant = until_conception(rng.beta(3, 12, n)[:, None] * 1.3**treated, rng)
    return pd.DataFrame({"id": couple, "cycle": cycle + 1, "pregnant": pregnant, "treated": treated[couple, cycle]})


def write(folder, n):
    rng = np.random.default_rng([29, n])
    table = couples(n, rng)
    cycles = by_cycle(table)
    imputed = [
        table.assign(imp=k, bmi=table.bmi.where(table.id % 5 > 0, rng.permutation(table.bmi))) for k in range(1, 6)
    ]
    files = {
        "couples": table,
        "cycles": cycles,
        "counts": cycles.groupby("cycle").pregnant.agg(at_risk="size", events="sum").reset_index(),
        "diary": diary(table, rng),
        "trial": trial(n, rng),
        "imputed": pd.concat(imputed),
        "exposures": table.join(pd.DataFrame(rng.binomial(2, 0.3, (n, 100))).add_prefix("rs")),
    }
    for name, frame in files.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
