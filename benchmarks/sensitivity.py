"""How long the sensitivity analyses take: `python benchmarks/sensitivity.py [COUPLES] [IMPUTATIONS] [job ...]`.

Each job is timed on one study of 100,000 couples, and on 20 imputations of a twentieth as many. The fit is not part of
the time, unless a job makes its own. A job is named as its function is, and by default all are run.
"""

import sys
from functools import partial
from typing import Any, NamedTuple

import harness
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxfecund as jf

MODEL = jf.HazardRegression("smoker * obese + log(pfos) + age", link="logit")


class Case(NamedTuple):
    frame: pd.DataFrame  # a row for each couple, in each imputation
    columns: dict[str, str]  # the arguments of Study.from_couples
    fit: Any


def couples_of(count):
    """Followed for 12 cycles. No two couples have the same age or the same level of PFOS."""
    rng = np.random.default_rng(1)
    smoker, obese = rng.binomial(1, 0.3, (2, count))
    pfos, age = rng.lognormal(2, 0.5, count), rng.normal(30, 4, count)
    times = rng.geometric(0.35 * 0.7**smoker * 0.8**obese * pfos**-0.2 * np.exp(-0.03 * (age - 30)))
    covariates = {"smoker": smoker, "obese": obese, "pfos": pfos, "age": age}
    return pd.DataFrame({"time": np.minimum(times, 12), "event": times <= 12, **covariates})


def imputed(frame, imputations):
    """With PFOS drawn afresh for 30% of the couples in each copy."""
    rng = np.random.default_rng(2)
    missing = rng.random(len(frame)) < 0.3
    drawn = (np.where(missing, rng.lognormal(2, 0.5, len(frame)), frame["pfos"]) for _ in range(imputations))
    return pd.concat([frame.assign(pfos=pfos, imp=k) for k, pfos in enumerate(drawn, 1)], ignore_index=True)


def case_of(frame, **columns):
    columns |= {"time": "time", "event": "event"}
    return Case(frame, columns, jf.fit(MODEL, jf.Study.from_couples(frame, **columns)))


def settings(case):
    """`standardize`, two settings at 12 cycles"""
    return case.fit.standardize({"smoker": [0, 1]})


def change(case):
    """`standardize`, with PFOS halved, at 12 cycles"""
    return case.fit.standardize(change={"halved": {"pfos": "pfos / 2"}})


def change_by(case):
    """the same, by smoking and age group"""
    return case.fit.standardize(change={"halved": {"pfos": "pfos / 2"}}, by=["smoker", "I(age >= 35)"])


def interaction(case):
    """`interaction`"""
    return case.fit.interaction({"smoker": 1}, {"obese": 1}, reference={"smoker": 0, "obese": 0})


def survey(case):
    """`goodness_of_fit`, `lr_test` and `compare` with weights and clusters, and their two fits; of one imputation"""
    frame = case.frame[case.frame["imp"] == 1] if "imp" in case.frame else case.frame
    frame = frame.assign(weight=1 + frame.index % 4, psu=frame.index % 200)
    study = jf.Study.from_couples(frame, time="time", event="event", weights="weight", cluster="psu")
    small, large = (jf.fit(jf.BetaGeometric(formula), study) for formula in ("age", "age + smoker"))
    return large.goodness_of_fit(), jf.lr_test(small, large), jf.compare([small, large])


def enter_at(case):
    """`enter_at=1`, with the study and its fit"""
    return jf.fit(MODEL, jf.Study.from_couples(case.frame, **case.columns, enter_at=1))


def weighted_exits(case):
    """`Exits` with `censoring_weights`, with the study, the weights and the fit"""
    why = np.random.default_rng(3).choice(["", "lost", "treated"], len(case.frame), p=[0.8, 0.1, 0.1])
    frame = case.frame.assign(why=why, event=case.frame["event"] & (why == ""))
    study = jf.Study.from_couples(frame, **case.columns, competing="why")
    return jf.fit(jf.Exits(MODEL, "age"), jf.censoring_weights(study, "smoker + age", reason="lost"))


def stopping(case):
    """current durations with `stopping`: a fit and its summary"""
    survey = jf.Study.from_couples(case.frame, **case.columns, design="current_duration", stopping=0.02)
    return jf.fit(jf.BetaGeometric("smoker + age"), survey).summary()


def proportionality(case):
    """`proportionality`, one term"""
    return case.fit.proportionality("log(pfos)")


def e_value(case):
    """`e_value` of the fit's table"""
    return jf.e_value(case.fit.table())


def posterior(case):
    """`from_draws`, 4,000 draws, and `predict` for 12 cycles"""
    draws = np.random.default_rng(3).multivariate_normal(case.fit.params, case.fit.cov, 4000)
    result = jf.from_draws(case.fit, pd.DataFrame(draws, columns=case.fit.params.index))
    return result.predict({"smoker": [0, 1], "obese": 0, "pfos": 7, "age": 30})


def attempt_time(case):
    """`ratio_table` with `per`, by attempt time (3 fits)"""
    study = jf.Study.from_couples(case.frame, **case.columns)
    return jf.ratio_table(study, "pfos", per=5, adjust={"Adjusted": "smoker + age"}, by="I(cycle > 3)")


def forest(case):
    """`plot` of five analyses"""
    return jf.plot({f"Analysis {k}": case.fit for k in range(5)}, ax=Figure().add_subplot())


# A job takes a Case, and its docstring names its row.
JOBS = [
    settings,
    enter_at,
    weighted_exits,
    change,
    change_by,
    interaction,
    survey,
    stopping,
    proportionality,
    e_value,
    posterior,
    attempt_time,
    forest,
]


def main(arguments):
    sizes, names = [int(it) for it in arguments if it.isdigit()], [it for it in arguments if not it.isdigit()]
    couples, imputations = [*sizes, *(100_000, 20)[len(sizes) :]]
    known = {job.__name__: job for job in JOBS}
    if not set(names) <= set(known):
        sys.exit(f"The jobs are {', '.join(known)}.")
    harness.keep_compiled_code()
    fewer = couples // imputations
    stack = imputed(couples_of(fewer), imputations)
    cases = {
        f"{couples:,} couples": case_of(couples_of(couples)),
        f"{imputations} imputations of {fewer:,}": case_of(stack, imputation="imp"),
    }
    rows = []
    for job in map(known.get, names or known):
        seconds = {size: harness.timed(partial(job, case), 2)[2] for size, case in cases.items()}
        rows.append({"job": job.__doc__} | {size: harness.duration(it) for size, it in seconds.items()})
    harness.show(rows)


if __name__ == "__main__":
    main(sys.argv[1:])
