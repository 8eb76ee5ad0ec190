"""How a day-specific fit grows with its window: `python benchmarks/wide_window.py`. Each has 3,000 cycles."""

import json
import sys

import harness
import numpy as np
import pandas as pd

import jaxfecund as jf


def study(days, couples=1500, cycles=12):
    rng = np.random.default_rng(1)
    acts = rng.random((couples, cycles, days)) < 0.3
    x = rng.normal(size=couples)
    success = rng.random((couples, cycles)) < -np.expm1(-acts.mean(2) * 2.5 * np.exp(0.3 * x)[:, None])
    i, j = (part[:3000] for part in np.nonzero(np.cumsum(success, 1) - success == 0))
    frame = pd.DataFrame(acts[i, j] * 1).add_prefix("day")
    rows = frame.assign(couple=i, cycle=j + 1, pregnant=success[i, j], x=x[i])
    return jf.Study.from_cycles(rows, **harness.CYCLES), list(frame)


def main():
    results = {days: harness.fresh(days) for days in (15, 30, 60)}
    rows = [
        {
            "days": days,
            "fit": harness.duration(result["warm"]),
            "times that of 15": f"{result['warm'] / results[15]['warm']:.1f}",
            "first call": harness.duration(result["first"]),
            "peak MB": f"{result['megabytes']:.0f}",
        }
        for days, result in results.items()
    ]
    harness.show(rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        rows, names = study(int(sys.argv[1]))
        _, first, warm = harness.timed(lambda: jf.fit(jf.DaySpecific("x", days=names), rows), 1)
        print(json.dumps({"first": first, "warm": warm, "megabytes": harness.peak_megabytes()}))
    else:
        main()
