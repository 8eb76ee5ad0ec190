"""An IVF registry of many clinics: a treatment's effect, a funnel plot, and the cumulative live birth rate.

The registry is simulated here, so nothing below is a finding about any treatment or clinic. Some clinics use the add-on
far more than others, for reasons that have nothing to do with their results, as the model assumes.
"""

import numpy as np
import pandas as pd

import jaxfecund as jf

# A row a cycle. The add-on's true hazard ratio is 1.2, the women's variance 0.6, and the clinics' 0.09.
rng, clinics, women = np.random.default_rng(1), 40, 6000
quality = rng.normal(0, 0.3, clinics)
clinic = rng.choice(clinics, women, p=rng.dirichlet(np.full(clinics, 2.0)))
age = rng.integers(26, 43, women)
add_on = 1 * (rng.logistic(size=women) < rng.normal(-0.5, 1, clinics)[clinic])
rate = rng.gamma(1 / 0.6, 0.6, women) * np.exp(-0.9 - 0.08 * (age - 34) + np.log(1.2) * add_on + quality[clinic])
birth_at = np.ceil(rng.exponential(1 / rate))
cycles = np.minimum(birth_at, np.minimum(rng.geometric(0.25, women), 6)).astype(int)  # a quarter stop after each
rows = pd.DataFrame({"woman": range(women), "clinic": [f"C{k + 1:02}" for k in clinic], "age": age, "add_on": add_on})
rows = rows.loc[rows.index.repeat(cycles)]
rows["cycle"] = rows.groupby("woman").cumcount() + 1
rows["live_birth"] = 1 * (rows["cycle"] == birth_at[rows["woman"]])
rows.to_csv("simulated_registry.csv", index=False)

# The analysis begins here.
registry = jf.read("simulated_registry.csv", identifiers=["woman", "clinic"])
study = jf.Study.from_cycles(registry, couple="woman", cycle="cycle", event="live_birth")
fit = jf.fit(jf.GammaFrailty("add_on + age + (1 | clinic)"), study)
print("A simulated registry", fit.summary(), sep="\n")

row = fit.table().loc["add_on"]
print(f"The add-on's hazard ratio within a clinic: {row.ratio:.2f} ({row.ratio_lower:.2f} to {row.ratio_upper:.2f})")

# Each clinic's live births, beside those expected of its own women in a clinic whose effect is 0.
print(fit.group_effects("clinic").sort_values("estimate").iloc[[0, 1, -2, -1]].round(2).to_string(index=False))
ax = fit.plot("funnel", group="clinic")
ax.set_xlabel("Expected live births, by clinic (simulated)")
ax.figure.savefig("funnel.png")
fit.plot("groups", group="clinic").figure.savefig("clinics.png")

# The cumulative live birth rate of the registry's women if none stopped, averaged over clinics.
print(fit.standardize({"add_on": [0, 1]}, cycles=[1, 3, 6]).round(3).to_string(index=False))
labels = {"add_on": "Treatment", "add_on=0": "Usual", "add_on=1": "With the add-on"}
ax = fit.plot("standardized", settings={"add_on": [0, 1]}, cycles=range(1, 7), labels=labels)
ax.set_ylabel("Cumulative live birth rate (95% CI; simulated)")
ax.figure.savefig("live_births.png")
