"""A preconception cohort, from questionnaires to a paper's tables. The data are simulated.

Couples enrol after some cycles of trying, update their caffeine intake every second cycle, and may drop out. Some
BMIs are missing. The true fecundability ratios are 0.9 and 0.7 for low and high intake, with no interaction.
"""

import numpy as np
import pandas as pd

import jaxfecund as jf

rng, n = np.random.default_rng(1), 3000
couples = pd.DataFrame({"id": range(n), "age": rng.normal(30, 4, n), "bmi": rng.normal(25, 4, n)})
couples["entry"] = 2 * rng.integers(3, size=n)
rows = couples.merge(pd.DataFrame({"cycle": range(1, 13)}), how="cross")
rows["caffeine"] = rng.choice(["none", "low", "high"], 6 * n).repeat(2)
rows = rows[rows.cycle > rows.entry]
hazard = 0.25 * 0.95**rows.cycle * rows.caffeine.map({"none": 1, "low": 0.9, "high": 0.7})
hazard *= np.exp(-0.01 * (rows.age - 30).clip(0) ** 2 - 0.02 * (rows.bmi - 25))
leaving = np.where(rows.caffeine == "high", 0.08, 0.03)
rows = rows.assign(pregnant=rng.random(len(rows)) < hazard, left=rng.random(len(rows)) < leaving)
ended = rows.pregnant | rows.left
rows = rows[ended.groupby(rows.id).cumsum() == ended]

# A cycle's weight is one over the estimated chance of not having left before it.
staying = 1 - rows.caffeine.map(rows[~rows.pregnant].groupby("caffeine").left.mean())
rows["weight"] = staying / staying.groupby(rows.id).cumprod()

# A stand-in for an imputation program, from which a real analysis takes 20 or more data sets. BMI is drawn from
# couples with a like outcome, by the Bayesian bootstrap.
quick = rows.assign(quick=rows.pregnant & (rows.cycle - rows.entry <= 3)).groupby("id").quick.any()
missing, studies = rng.random(n) < 0.2, []
for _ in range(5):
    bmi = couples.bmi.mask(missing)
    for group in (quick, ~quick):
        donors = bmi[group & ~missing]
        bmi[group & missing] = rng.choice(donors, (group & missing).sum(), p=rng.dirichlet(np.ones(len(donors))))
    complete = rows.assign(bmi=rows.id.map(bmi))
    studies.append(jf.Study.from_cycles(complete, couple="id", cycle="cycle", event="pregnant", weights="weight"))

# Knots are written out, so that they are the same in every imputation.
caffeine = "C(caffeine, reference='none')"
formula = f"{caffeine} + rcs(age, [24, 29, 32, 37]) + I(bmi - 25)"
pooled = jf.pool(jf.fit_many(jf.HazardRegression(formula, baseline=[1, 3, 5, 7, 10]), studies))
print("Simulated data\n", pooled.summary(), sep="\n")

print("\nFecundability ratios by age, against age 30")
print(pooled.contrast({"age": [22, 26, 30, 34, 38]}, reference={"age": 30}).round(2).to_string(index=False))

print("\nAdjusted cumulative chances of conceiving, and their differences")
curves = pooled.standardize({"caffeine": ["none", "high"]}, cycles=[3, 6, 12])
print(curves.loc[:, :"difference_upper"].round(3).to_string(index=False))

interaction = f"{caffeine}:I(bmi - 25)"
larger = jf.pool(jf.fit_many(jf.HazardRegression(f"{formula} + {interaction}", baseline=[1, 3, 5, 7, 10]), studies))
print(f"\nInteraction of caffeine and BMI: p = {larger.wald_test(interaction).p_value:.2f}")
