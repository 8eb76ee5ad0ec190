"""Twelve-month infertility from a survey that asks women how long they have been trying. The data are simulated.

The survey has strata, clusters and weights, few respondents are trying, and many round their answer to half a year
or a whole one. Fecundability is Beta(2.5, 9), so 13.4% of attempts last longer than 12 cycles.
"""

import numpy as np
import pandas as pd

import jaxfecund as jf

rng, n = np.random.default_rng(1), 24_000
survey = pd.DataFrame({"stratum": np.arange(n) // 400, "psu": np.arange(n) // 200, "weight": rng.uniform(1, 3, n)})
survey["trying"] = rng.random(n) < 0.06
# A survey catches long attempts more often, which turns Beta(2.5, 9) into Beta(1.5, 9).
months = rng.geometric(rng.beta(1.5, 9, n)) - 1
rounded = np.select([months < 4, months < 9], [months, 6], 12 * np.maximum((months + 6) // 12, 1))
survey["months"] = pd.Series(np.where(rng.random(n) < 0.6, rounded, months)).where(survey.trying)
print("Simulated data. The commonest answers:", survey.months.value_counts().head(6).to_dict(), end="\n\n")

# The cycle in progress is the completed months plus one. Each heap goes well inside a group, and so the limit on
# durations, which leaves out the least reliable answers, falls between two heaps.
edges = np.array([0, 1, 2, 3, 4, 9, 18, 30, 42, 9000])
group = np.searchsorted(edges, survey.months.fillna(0) + 1)
survey["after"], survey["by"] = edges[group - 1], edges[group]

# Respondents who are not trying stay in the table, because they are part of the design.
study = jf.Study.from_couples(
    survey,
    time="by",
    time_lower="after",
    event=True,
    design="current_duration",
    truncate_at=42,
    subset="trying",
    weights="weight",
    survey_strata="stratum",
    cluster="psu",
)
fit = jf.fit(jf.BetaGeometric(), study)
print(fit.summary())

print("\nThe share who have not conceived after 12 cycles")
for method, source in (("sandwich", fit), ("Rao-Wu bootstrap", fit.bootstrap(500, seed=1))):
    share = source.predict(cycles=12, kind="survival").iloc[0]
    print(f"{method:<18}{share.estimate:.1%} ({share.lower:.1%} to {share.upper:.1%})")
