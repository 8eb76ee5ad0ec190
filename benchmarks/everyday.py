"""A short analysis, which speed.py runs in a new process: `python everyday.py cohort.csv`.

It fits five formulas under the log link, with their tables, and then standardizes, bootstraps and profiles the last.
It prints the seconds of that work, and those of the imports that any such program needs.
"""

import json
import sys
import time

FORMULAS = "u1", "u1 + rcs(u2, 4)", "u1 + u2 + day1", "u1 * u2 + day1 + day2 + day3 + day4", "u1 + u2"


def analysis(path):
    marks = [time.perf_counter()]
    import jax  # noqa: F401
    import pandas as pd

    marks.append(time.perf_counter())
    frame = pd.read_csv(path)
    marks.append(time.perf_counter())
    import jaxfecund as jf

    study = jf.Study.from_cycles(frame, couple="couple", cycle="cycle", event="pregnant")
    for formula in FORMULAS:
        fit = jf.fit(jf.HazardRegression(formula), study)
        fit.table()
    fit.standardize({"u1": [0, 1]})
    fit.bootstrap(200, seed=1, progress=False)
    fit.conf_int(method="profile")
    print(json.dumps({"imports": marks[1] - marks[0], "work": time.perf_counter() - marks[2], "loglik": fit.loglik}))


if __name__ == "__main__":
    analysis(sys.argv[1])
