"""What to tell a couple after some failed cycles, from published parameters and with no data.

The values are illustrative. Among fertile couples fecundability has mean 0.3 and SD 0.15, and 5% are sterile.
"""

import pandas as pd

import jaxfecund as jf

model = jf.BetaGeometric(sterile=True)
published = jf.from_params(model, {"mean": 0.3, "sd": 0.15, "sterile": 0.05})


def outlook(failed):
    chances = published.predict(cycles=[failed + 1, failed + 6, failed + 12], after=failed).estimate
    return [*chances, published.predict(kind="sterile", after=failed).estimate.item()]


failures = pd.Index([0, 3, 6, 12, 24], name="failed cycles")
table = pd.DataFrame(map(outlook, failures), failures, ["next cycle", "next 6", "next 12", "sterile"])
print("The chance of conceiving, and of being sterile", table.map("{:.0%}".format), sep="\n")

# Intervals need the parameters' covariance too. Here it comes from a simulated study, in place of a paper's.
couples = jf.simulate(model, published.params, 3000, cycles=24, seed=1)
fit = jf.fit(model, jf.Study.from_couples(couples, time="time", event="event"))
reported = jf.from_params(model, fit.params, cov=fit.cov)

print("\nFrom a simulated study: the chance of conceiving after 12 failed cycles")
print(reported.predict(cycles=[13, 18, 24], after=12).round(3).to_string(index=False))
print("\nand of being sterile, by the number of failed cycles")
print(reported.predict(cycles=[0, 12, 24], kind="sterile").round(3).to_string(index=False))
