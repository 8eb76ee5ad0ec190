"""The variances among couples and among clinics, by jaxfecund and by lme4, beside the truth.

    python benchmarks/clinic_variances.py [studies]

Both fit the model that made the data, which are drawn here with NumPy. lme4 integrates the couples' effects by
Laplace's approximation, as it must with two factors. A study has 900 couples in 30 clinics, followed for 12 cycles.
"""

import sys

import harness
import numpy as np
import pandas as pd
from scipy.special import expit

import jaxfecund as jf

COUPLES, CLINICS, CYCLES, INTERCEPT = 900, 30, 12, -1.5
TRUTH = {"treated": 0.4, "variance": 1.0, "variance[clinic]": 0.2}


def couples(number):
    rng, clinic = np.random.default_rng(number), np.arange(COUPLES) % CLINICS
    treated = rng.integers(2, size=COUPLES)
    own = rng.normal(0, np.sqrt(TRUTH["variance"]), COUPLES)
    shared = rng.normal(0, np.sqrt(TRUTH["variance[clinic]"]), CLINICS)[clinic]
    time = rng.geometric(expit(INTERCEPT + TRUTH["treated"] * treated + own + shared))
    columns = {"study": number, "couple": np.arange(COUPLES), "clinic": clinic, "treated": treated}
    return pd.DataFrame(columns).assign(time=np.minimum(time, CYCLES), event=(time <= CYCLES) * 1)


def main(count):
    harness.keep_compiled_code()
    frames = [couples(number) for number in range(count)]
    studies = [jf.Study.from_couples(frame, time="time", event="event") for frame in frames]
    fits = jf.fit_many(jf.NormalFrailty("treated + (1 | clinic)"), studies)
    estimates = {
        "jaxfecund": np.array([fit.params[list(TRUTH)] for fit in fits]),
        "lme4": np.array(harness.r("variances.R", harness.saved(pd.concat(frames), "clinic-variances.csv"))),
    }
    rows = [{"parameter": name, "truth": truth} for name, truth in TRUTH.items()]
    for package, values in estimates.items():
        for row, column in zip(rows, values.T, strict=True):
            row[f"{package}: mean (MCSE)"] = f"{column.mean():.3f} ({column.std(ddof=1) / np.sqrt(count):.3f})"
            row[f"{package}: RMSE"] = f"{np.sqrt(np.mean((column - row['truth']) ** 2)):.3f}"
    harness.show(rows)
    print(f"\n{count} studies; statuses {pd.Series([str(fit.status) for fit in fits]).value_counts().to_dict()}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 40)
