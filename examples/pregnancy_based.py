"""A pregnancy-based study: pregnant women recall how long each pregnancy took, in groups. The data are simulated.

Only attempts that ended in a pregnancy are in the sample, and a woman's attempts share her fecundability. The true
couple-specific hazard ratio for smoking is 0.6, and the variance of the frailty is 0.3.
"""

import numpy as np
import pandas as pd

import jaxfecund as jf

rng, n = np.random.default_rng(1), 4000
women = pd.DataFrame({"woman": range(n), "smoker": rng.binomial(1, 0.3, n), "frailty": rng.gamma(1 / 0.3, 0.3, n)})
attempts = women.loc[women.index.repeat(rng.integers(1, 4, n))].reset_index(drop=True)
months = rng.exponential(1 / (0.35 * attempts.frailty * 0.6**attempts.smoker)).astype(int)
attempts["answer"] = pd.cut(months, [-1, 2, 5, 12, np.inf], labels=["0-2", "3-5", "6-12", "over 12"])
print("Simulated data\n", pd.crosstab(attempts.smoker, attempts.answer), "", sep="\n")

# Answers count completed months, and cycles count from 1: "3-5" is a conception after cycle 3 and by cycle 6.
# "Over 12" has no upper end, so it is censored at cycle 13.
coding = pd.DataFrame(
    [("0-2", 0, 3, 1), ("3-5", 3, 6, 1), ("6-12", 6, 13, 1), ("over 12", 13, 13, 0)],
    columns=["answer", "after", "by", "event"],
)
study = jf.Study.from_couples(
    attempts.merge(coding), time="by", time_lower="after", event="event", design="pregnancy_only", cluster="woman"
)
fit = jf.fit(jf.GammaFrailty("smoker"), study)
print(fit.summary())

print("\nCumulative chances of conceiving, with cluster-robust intervals")
print(fit.predict({"smoker": [0, 1]}, cycles=[3, 6, 12]).round(3).to_string(index=False))

print("\nThe ratio of the first cycle's fecundability among all smokers to that among all others")
first = fit.standardize({"smoker": [0, 1]}, cycles=1)
print(first.loc[[1], ["ratio", "ratio_lower", "ratio_upper"]].round(3).to_string(index=False))

print("\nIntervals from resampling women")
print(fit.bootstrap(500, seed=1).conf_int().round(3))
