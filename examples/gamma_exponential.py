"""Table 1 of "Estimation of the parameters of a censored gamma exponential distribution and its application to data
on conception delays": months from marriage to first conception of 1,127 women in Minnesota.

Each cell shows our figure and then, in brackets, the paper's.
"""

import numpy as np

import jaxfecund as jf

# The paper's expected frequencies, and then its chi-square, a and nu.
PAPER = {
    "maximum likelihood": "54 50 46 42 39 37 34 32 30 28 26 24 23 22 21 87 68 54 44 36 31 26 273  35.32 26.87 1.349",
    "moments": "52 48 44 41 38 36 34 31 30 28 26 25 23 22 21 89 70 56 46 38 32 27 270  35.95 31.16 1.493",
}

data = jf.datasets.minnesota()
grouped = jf.Study.from_couples(data, time="months", time_lower="lower", event="pregnant", counts="count")
# The paper takes each interval's midpoint as an exact time.
data["midpoint"] = np.where(data["pregnant"] == 1, (data["lower"] + data["months"]) / 2, data["months"])
midpoints = jf.Study.from_couples(data, time="midpoint", event="pregnant", counts="count")

model = jf.GammaExponential(exact=True)
tail = jf.moment_estimates(grouped, method="tail")
fits = [
    jf.fit(model, midpoints),
    jf.fit(model, midpoints, fixed={"Intercept": np.log(tail.nu / tail.a), "variance": 1 / tail.nu}),
]
tests = [fit.goodness_of_fit(bins=data["months"]) for fit in fits]

columns = []
for fit, test, printed in zip(fits, tests, PAPER.values(), strict=True):
    ours = [*test.table["expected"], test.statistic, *fit.distribution().loc[0, ["a", "nu"]]]
    pairs = zip(ours, printed.split(), strict=True)
    columns.append([f"{x:.{len(text.partition('.')[2]) + 1}f} [{text}]" for x, text in pairs])
bins = tests[0].table
labels = [f"{row.time_lower:g}-{row.time:g}" for row in bins.itertuples()][:-1] + ["over 50", "chi-square", "a", "nu"]
observed = [f"{count:.0f}" for count in bins["observed"]] + [""] * 3
for row in [("months", "observed", *PAPER), *zip(labels, observed, *columns, strict=True)]:
    print("{:<12}{:>8}{:>22}{:>22}".format(*row))
print(f"\nThe likelihood's chi-square has {tests[0].df} [20] degrees of freedom: p = {tests[0].p_value:.3f}.")
print("The moment method matches the mean and the tail. The paper's equation 14 should read (N - n) / N.")

a, nu = jf.fit(jf.GammaExponential(), grouped).distribution().loc[0, ["a", "nu"]]
two = jf.moment_estimates(grouped, method="two_moments")
print("\nNot in the paper's table:")
print(f"  the likelihood of the intervals themselves   a = {a:.3f}, nu = {nu:.4f}")
print(f"  the first two moments (equations 10 to 12)   a = {two.a:.3f}, nu = {two.nu:.4f}")
