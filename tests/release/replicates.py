"""Calls with a seed. Each gives a data frame of numbers."""

import numpy as np
import pandas as pd
from release import studies

import jaxfecund as jf

BETA = jf.BetaGeometric("smoker")
TRUTH = {"Intercept": -0.9, "smoker": -0.5, "shape": 0.2}
HAZARD = jf.HazardRegression("smoker + age", link="logit", baseline=[1, 2, 4])
SMOKERS = {"smoker": [0, 0, 1]}


def bootstrap(model, study, kind="resample"):
    refits = jf.fit(model, study).bootstrap(6, seed=2024, kind=kind)
    return refits.params.assign(loglik=np.asarray(refits.loglik))


def simulate(model=BETA, params=TRUTH, covariates=SMOKERS, **arguments):
    return jf.simulate(model, params, covariates, seed=11, **({"couples": 40} | arguments))


def simulation_study(**arguments):
    table = jf.simulation_study(BETA, TRUTH, SMOKERS, couples=1500, replicates=8, seed=12, **arguments)
    return table[["mean", "sd", "mean_se", "coverage", "power"]]


def pearl(risk, **arguments):
    found = jf.pearl.sampling(risk, months=12, method="simulate", replicates=2000, seed=13, **arguments)
    return pd.DataFrame({name: [getattr(found, name)] for name in ("mean", "sd", "skewness", "kurtosis")})


def planned_cycles():
    plan = pd.MultiIndex.from_product([range(2), range(1, 7)], names=["couple", "cycle"]).to_frame(index=False)
    return plan.assign(treated=(plan["couple"] + plan["cycle"]) % 2)


def planned_days():
    plan = planned_cycles().drop(columns="treated").merge(pd.DataFrame({"day": [-1, 0]}), how="cross")
    return plan.assign(sex=(plan.index % 3 > 0).astype(int))


def conceived():
    data = studies.couples().query("event == 1 and entry == 0")
    return jf.Study.from_couples(data, time="time", event="event", design="pregnancy_only", truncate_at=12)


CASES = {
    "resample couples": lambda: bootstrap(BETA, studies.cohort()),
    "resample counted rows": lambda: bootstrap(BETA, studies.smoking()),
    "resample shuffled cycles": lambda: bootstrap(jf.GammaFrailty("smoker + stress"), studies.by_cycle()),
    "resample with weights": lambda: bootstrap(HAZARD, studies.cohort(weights="weight")),
    "resample clusters": lambda: bootstrap(HAZARD, studies.cohort(cluster="clinic")),
    "resample named clusters": lambda: bootstrap(HAZARD, studies.cohort(cluster="practice")),
    "resample within strata": lambda: bootstrap(HAZARD, studies.cohort(survey_strata="region", counts="count")),
    "resample a survey": lambda: bootstrap(
        HAZARD, studies.cohort(weights="weight", cluster="clinic", survey_strata="region")
    ),
    "resample part of a survey": lambda: bootstrap(
        HAZARD,
        studies.cohort(
            studies.couples().eval("used = clinic > 5 and parity < 2"),
            cluster="clinic",
            survey_strata="region",
            subset="used",
        ),
    ),
    "bootstrap a table": lambda: bootstrap(jf.HazardRegression("frozen", baseline="constant"), studies.trial()),
    "parametric with late entry": lambda: bootstrap(BETA, studies.cohort(), "parametric"),
    "parametric with counts": lambda: bootstrap(BETA, studies.smoking(), "parametric"),
    "parametric by cycle": lambda: bootstrap(jf.GammaFrailty("smoker + stress"), studies.by_cycle(), "parametric"),
    "parametric of pregnancies": lambda: bootstrap(
        jf.HazardRegression("smoker", link="logit", baseline="constant"), conceived(), "parametric"
    ),
    "simulate a cohort": simulate,
    "simulate each row once": lambda: simulate(covariates={"smoker": [0, 1] * 20}, couples=None, cycles=6),
    "simulate entry and dropout": lambda: simulate(entry=2, dropout=0.1),
    "simulate entry by couple": lambda: simulate(covariates=SMOKERS | {"tried": [0, 3, 1]}, entry="tried"),
    "simulate pregnancies": lambda: simulate(design="pregnancy_only", truncate_at=12),
    "simulate current durations": lambda: simulate(design="current_duration", truncate_at=36),
    "simulate sterility": lambda: simulate(jf.BetaGeometric("smoker", sterile=True), TRUTH | {"sterile": 0.2}),
    "simulate exact times": lambda: simulate(jf.GammaExponential(), {"Intercept": -1.5, "variance": 0.5}, 40),
    "simulate cycles": lambda: simulate(
        jf.GammaFrailty("treated"), {"Intercept": -1.2, "treated": 0.5, "variance": 0.5}, planned_cycles(), couples=15
    ),
    "simulate a diary": lambda: simulate(
        jf.DaySpecific(days="sex"), {"sex[-1]": -1.0, "sex[0]": -1.5}, planned_days(), couples=10
    ),
    "simulation study": simulation_study,
    "simulation study with entry and dropout": lambda: simulation_study(entry=1, dropout=0.05),
    "simulation study of current durations": lambda: simulation_study(
        design="current_duration", truncate_at=36, fixed={"shape": 0.2}
    ),
    "pearl": lambda: pearl(0.05, n=30),
    "pearl by subgroup": lambda: pearl([0.2, 0.02], n=[10, 25], loss=[0.05, 0.01]),
    "pearl with shares": lambda: pearl([0.2, 0.02], n=30, shares=[0.3, 0.7]),
}
