"""How often default 95% intervals hold the truth, over simulated studies.

    python benchmarks/interval_coverage.py [studies] [scenario ...]

The data and the true values are made here with NumPy. A study has 500 couples followed for 12 cycles, unless its
scenario says otherwise. With the default of 1,000 studies, whose Monte Carlo error is 0.7 points, it exits with 1 if
any coverage is below 93% or, away from a bound, above 97%. A missing interval counts as a miss. A scenario is named as
its function is, and by default all are run.
"""

import sys
import time
import warnings
from collections import Counter

import attempt_studies
import clinic_studies
import exit_studies
import exposure_studies
import kept_diary
import life_table_studies
import numpy as np
import recalled_studies
import small_studies
from scipy.special import expit, log_ndtr
from small_studies import CYCLES, HAZARD, NEAR_BOUND, PLAIN, RATIO, holds, study

import jaxfecund as jf

COUPLES, IMPUTATIONS = 500, 5
SETTINGS = {"smoker": [0, 1]}


def rate(smoker, age):
    return np.exp(-1 - 0.5 * smoker - 0.4 * age)


def by_six(smoker, age):
    """The chance of conceiving within 6 cycles under a gamma frailty of variance 0.5."""
    return 1 - (1 + 0.5 * 6 * rate(smoker, age)) ** -2


def frailty(rng):
    """Age is standard normal, and older couples smoke more."""
    age = rng.normal(size=COUPLES)
    smoker = (rng.random(COUPLES) < expit(age - 0.5)).astype(int)
    times = np.ceil(rng.exponential(size=COUPLES) / (rng.gamma(2, 0.5, COUPLES) * rate(smoker, age)))
    fit = jf.fit(jf.GammaFrailty("smoker + age"), study(times, {"smoker": smoker, "age": age}))
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    unexposed, exposed = (np.average(by_six(k, nodes), weights=weights) for k in (0, 1))
    average = fit.standardize(SETTINGS, cycles=6).iloc[1]
    return fit.status, {
        "predict": holds(fit.predict({"smoker": 1, "age": 1}, 6).iloc[0], by_six(1, 1)),
        "standardize": holds(average, exposed),
        "standardize, difference": holds(average, exposed - unexposed, "difference_"),
        "standardize, ratio": holds(average, exposed / unexposed, "ratio_"),
    }


def clustered(rng):
    """100 clusters of 5 share their exposure and, through a normal copula with correlation 0.4, their luck."""
    cluster = np.arange(COUPLES) // 5
    smoker = rng.integers(2, size=100)[cluster]
    luck = np.sqrt(0.4) * rng.normal(size=100)[cluster] + np.sqrt(0.6) * rng.normal(size=COUPLES)
    times = np.ceil(log_ndtr(luck) / np.log1p(-HAZARD * RATIO**smoker))
    columns = {"smoker": smoker, "cluster": cluster, "weight": rng.uniform(1, 3, COUPLES)}
    fit = jf.fit(PLAIN, study(times, columns, cluster="cluster", weights="weight"))
    return fit.status, {"cluster sandwich": holds(fit.conf_int().loc["smoker"], np.log(RATIO))}


def imputations(rng, smoker, times):
    """Draws from the posterior of a logistic regression on the time and the event, which is the true model."""
    known = ~np.isnan(smoker)
    columns = np.column_stack([np.ones(COUPLES), np.minimum(times, CYCLES), times <= CYCLES])
    seen, beta = columns[known], np.zeros(3)
    for _ in range(10):  # a slight ridge keeps a rare separation finite
        chance = expit(seen @ beta)
        covariance = np.linalg.inv((seen.T * chance * (1 - chance)) @ seen + 0.01 * np.eye(3))
        beta += covariance @ (seen.T @ (smoker[known] - chance) - 0.01 * beta)
    for draw in rng.multivariate_normal(beta, covariance, IMPUTATIONS):
        yield np.where(known, smoker, rng.random(COUPLES) < expit(columns @ draw))


def imputed(rng):
    """The exposure is missing for 20% of those who conceive within 3 cycles, and 40% of the others."""
    smoker = rng.random(COUPLES) < 0.4
    times = rng.geometric(HAZARD * RATIO**smoker)
    smoker = np.where(rng.random(COUPLES) < np.where(times <= 3, 0.2, 0.4), np.nan, smoker)
    pooled = jf.pool(jf.fit_many(PLAIN, [study(times, {"smoker": x}) for x in imputations(rng, smoker, times)]))
    return pooled.status, {
        "pool": holds(pooled.conf_int().loc["smoker"], np.log(RATIO)),
        "pool, predict": holds(pooled.predict({"smoker": 1}, 6).iloc[0], 1 - (1 - HAZARD * RATIO) ** 6),
    }


def imperfect_diary(rng):
    """5,000 couples, with a misdated ovulation, unlogged days, cycles with no day of ovulation and unreported acts."""
    diary = jf.Study.from_diary(kept_diary.diary(rng, 5000), **kept_diary.COLUMNS, daily=["sex"])
    options = {"ovulation_error": kept_diary.ERROR, "unlogged": kept_diary.SEX, "unreported": True}
    fit = jf.fit(jf.DaySpecific("age", days="sex", frailty=True, **options), diary)
    return recalled_studies.covered("imperfect diary", fit, kept_diary.TRUTH)


# A scenario's place is its seed, so new ones go last.
SCENARIOS = (frailty, clustered, imputed, *recalled_studies.SCENARIOS, *attempt_studies.SCENARIOS, imperfect_diary)
SCENARIOS += (*exit_studies.SCENARIOS, *small_studies.SCENARIOS, *life_table_studies.SCENARIOS)
SCENARIOS += (*clinic_studies.SCENARIOS, *exposure_studies.SCENARIOS)


def main(studies, *names):
    known = [scenario.__name__ for scenario in SCENARIOS]
    if not set(names) <= set(known):
        sys.exit(f"The scenarios are {', '.join(known)}.")
    warnings.simplefilter("ignore", jf.FitWarning)  # statuses are counted instead
    hits, statuses = Counter(), Counter()
    for number, scenario in enumerate(SCENARIOS):
        done = len(hits)
        for replicate in range(studies if scenario.__name__ in (names or known) else 0):
            status, held = scenario(np.random.default_rng([number, replicate]))
            statuses[str(status)] += 1
            hits.update({name: int(hit) for name, hit in held.items()})
        for name, count in list(hits.items())[done:]:
            print(f"{name:<48}{count / studies:.1%}", flush=True)
    print(f"{studies:,} studies each; statuses {dict(statuses)}; {time.process_time():.0f} s of CPU")
    outside = [
        name for name, count in hits.items() if not 0.93 <= count / studies <= (1 if NEAR_BOUND in name else 0.97)
    ]
    return f"Outside the limits: {'; '.join(outside)}." if outside and studies >= 1000 else 0


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000, *sys.argv[2:]))
