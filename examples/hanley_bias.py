"""The bias and precision of a trial's estimators: Table 5 of Hanley, Dendukuri, Platt and Mayrand.

    python examples/hanley_bias.py [trials]

By default 50 trials (the paper has 200), each with two arms of 1,000 women whose treatments alternate for five cycles.
Fecundability takes ten quantiles of a beta with mean 0.16 on control, and the same quantiles of one with mean 0.32 on
treatment, so no model here is exactly true. Each cell shows our figure and then, in brackets, the paper's.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import jaxfecund as jf

MODELS = {
    "1 moment": (jf.TrialMoments("treated", 1), "2.16 0.055 0.058"),
    "2 moments": (jf.TrialMoments("treated", 2), "2.03 0.050 0.054"),
    "3 moments": (jf.TrialMoments("treated", 3), "1.99 0.049 0.052"),
    "4 moments": (jf.TrialMoments("treated", 4), "1.98 0.049 0.052"),
    "5 moments": (jf.TrialMoments("treated", 5), "1.99 0.052 0.054"),
    "constrained moments": (jf.TrialMoments("treated"), ""),
    "beta_ratio": (jf.AlternatingBeta("treated", "beta_ratio"), "1.91 0.059 0.062"),
    "failure_ratio": (jf.AlternatingBeta("treated", "failure_ratio"), "2.08 0.077 0.078"),
    "free": (jf.AlternatingBeta("treated", "free"), "2.02 0.081 0.083"),
}
PLAIN = ["crude", "mantel_haenszel", "odd_cycles"]


def quantiles(mean: float, variation: float = 0.75) -> np.ndarray:
    total = (1 - mean) / (mean * variation**2) - 1
    return stats.beta(mean * total, (1 - mean) * total).ppf(np.arange(1, 11) / 11)


def trial(fecundability: np.ndarray, rng: np.random.Generator) -> jf.Study:
    rows = []
    for arm in (0, 1):
        left = rng.multinomial(1000, [0.1] * 10)
        for cycle in range(1, 6):
            treated = (arm + cycle) % 2
            conceiving = rng.binomial(left, fecundability[treated])
            rows.append((arm, cycle, treated, left.sum(), conceiving.sum()))
            left -= conceiving
    table = pd.DataFrame(rows, columns=["arm", "cycle", "treated", "at_risk", "pregnancies"])
    return jf.Study.from_table(table, cycle="cycle", at_risk="at_risk", events="pregnancies", arm="arm")


def show(label: str, log_ratios: np.ndarray, se: np.ndarray, printed: str = "") -> None:
    ours = [np.exp(np.median(log_ratios)), np.std(log_ratios, ddof=1), np.mean(se)]
    theirs = [f" [{text}]" for text in printed.split()] or [""] * 3
    print(f"{label:<22}" + "".join(f"{f'{x:.3f}{text}':<16}" for x, text in zip(ours, theirs, strict=True)))


if __name__ == "__main__":
    # Truncated moments are seldom those of any distribution, and the constrained ones rest on a bound. Both warn.
    warnings.simplefilter("ignore", jf.FitWarning)
    fecundability, rng = np.array([quantiles(0.16), quantiles(0.32)]), np.random.default_rng(1)
    trials = [trial(fecundability, rng) for _ in range(int(sys.argv[1]) if len(sys.argv) > 1 else 50)]
    control, treatment = fecundability.mean(1)
    print(f"{len(trials):,} simulated trials, in which the ratio of mean fecundabilities is {treatment / control:.3f}")
    print(f"\n{'':<22}{'median ratio':<16}{'SD of its log':<16}mean SE")
    for label, (model, printed) in MODELS.items():
        fits = jf.fit_many(model, trials)
        show(label, *np.array([(fit.params["log_ratio"], fit.se["log_ratio"]) for fit in fits]).T, printed)
    plain = pd.concat(jf.compare_treatments(study, treatment="treated", methods=PLAIN) for study in trials)
    for method in PLAIN:
        show(method, np.log(plain.loc[[method], "ratio"]), plain.loc[[method], "se_log"])
