"""`fit.scan`: `python benchmarks/scan.py [speed] [tails] [memory] [--scale SHARE]`, by default all three at full size.

speed: 5,000 exposures on 10,000 couples, beside the two matrix products in NumPy that any such scan needs.
tails: under no effect, the shares of p-values below 1e-4 and 1e-5, for common and rare exposures.
memory: what the scan of a memory map allocates, for a hundred thousand and a million exposures.
"""

import argparse
import tracemalloc

import harness
import numpy as np
import pandas as pd
from scipy.special import expit

import jaxfecund as jf

COVARIATES = ["u1", "u2", "u3", "u4"]
FORMULA = " + ".join(COVARIATES)
LOGIT = jf.HazardRegression(FORMULA, link="logit", baseline="constant")
MODELS = [LOGIT, jf.HazardRegression(FORMULA), jf.GammaFrailty(FORMULA)]
LEVELS = (1e-4, 1e-5)
CARRIERS = (0.3, 0.1, 0.01, 0.0025)  # of 2,000 couples: 600, 200, 20 and 5
STUDIES = 20  # among which the tests are divided, so that no one study's outcomes decide the result


def couples(count, seed=1):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(count, 4)), columns=COVARIATES)
    rate = np.exp(-1.4 + frame.to_numpy() @ [0.1, -0.1, 0.05, 0]) * rng.gamma(3, 1 / 3, count)
    time = np.ceil(rng.exponential(1 / rate))
    return frame.assign(time=np.minimum(time, 12), event=time <= 12, weight=rng.uniform(0.5, 2, count))


def fitted(model, frame, **options):
    return jf.fit(model, jf.Study.from_couples(frame, time="time", event="event", **options))


def speed(scale):
    frame = couples(10_000)
    exposures = np.random.default_rng(2).normal(size=(len(frame), int(5000 * scale)))
    # The peer is given the logistic regression's scores and curvatures, and only its products are timed.
    design = np.column_stack([np.ones(len(frame)), frame[COVARIATES]])
    chance = expit(design @ fitted(LOGIT, frame).params.to_numpy())
    score, curvature = frame["event"] - frame["time"] * chance, (frame["time"] * chance * (1 - chance)).to_numpy()
    lines = np.vstack([score, design.T * curvature])
    (sums, squares), _, peer = harness.timed(lambda: (lines @ exposures, curvature @ (exposures * exposures)))
    information = squares - (sums[1:] * np.linalg.solve(lines[1:] @ design, sums[1:])).sum(0)
    rows = []
    for model, options in [*((model, {}) for model in MODELS), (LOGIT, {"weights": "weight"})]:
        fit = fitted(model, frame, **options)
        table, first, warm = harness.timed(lambda fit=fit: fit.scan(exposures, progress=False))
        if model is LOGIT and not options:
            gap = (table["estimate"] - sums[0] / information)[~table["refitted"]].abs().max()
            harness.agree("the largest gap in an estimate", gap, 0, 1e-7)
        job = ", ".join([type(model).__name__, *(["logit link"] if model is LOGIT else []), *options])
        times = {"scan": warm, "first call": first, "two products": peer}
        rows.append(
            {"job": job, **{name: harness.duration(seconds) for name, seconds in times.items()}}
            | {"times as long": f"{warm / peer:.2f}", "target": 3, "refitted": table["refitted"].sum()}
        )
    return rows


def tails(scale):
    rows, each = [], int(1_000_000 * scale) // STUDIES
    for model, options in [(MODELS[2], {}), (MODELS[1], {"weights": "weight"})]:
        fits = [fitted(model, couples(2000, seed), **options) for seed in range(STUDIES)]
        for share in CARRIERS:
            plain, final = np.hstack([null_p_values(fit, share, each, seed) for seed, fit in enumerate(fits)])
            row = {"job": type(model).__name__ + ", with weights" * bool(options), "exposed": f"{share:.2%}"}
            row["tests"] = f"{np.isfinite(final).sum():,}"
            for name, p_values in (("scan", final), ("score test alone", plain)):
                tested = np.isfinite(p_values).sum()
                for level in LEVELS:
                    count = (p_values < level).sum()
                    row[f"{name}, below {level:g}: times nominal (count)"] = f"{count / tested / level:.2f} ({count})"
            rows.append(row)
    return rows


def null_p_values(fit, share, count, seed):
    """Of the score test alone, and of the scan."""
    rng = np.random.default_rng([seed, int(1 / share)])
    exposures = 10_000 * share > rng.integers(10_000, size=(count, 2000), dtype=np.int16).T
    plain = fit.scan(exposures, refit_below=0, progress=False)["p_value"].to_numpy()
    final, doubted = plain.copy(), ~(plain > 1e-4)
    if doubted.any():  # a scan changes no others
        final[doubted] = fit.scan(exposures[:, doubted], progress=False)["p_value"]
    return plain, final


def memory(scale):
    fit, rng, rows = fitted(LOGIT, couples(1000)), np.random.default_rng(3), []
    harness.WORK.mkdir(parents=True, exist_ok=True)
    path = harness.WORK / "genotypes.npy"
    fit.scan(rng.integers(3, size=(1000, 10)), refit_below=1)  # compiles
    for count in (int(100_000 * scale), int(1_000_000 * scale)):
        genotypes = np.lib.format.open_memmap(path, "w+", np.int8, (1000, count))
        for row in genotypes:
            row[:] = rng.integers(3, size=count, dtype=np.int8)
        genotypes.flush()
        tracemalloc.start()
        _, seconds, _ = harness.timed(lambda: fit.scan(path, progress=False), 0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        sizes = {"as floats": 8 * genotypes.size, "peak allocated": peak}
        rows.append({"exposures": f"{count:,}", **{name: f"{size / 2**20:,.0f} MB" for name, size in sizes.items()}})
        rows[-1]["time, while traced"] = harness.duration(seconds)
        del genotypes, row
        path.unlink()
    return rows


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (speed, tails, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(jobs))
    parser.add_argument("--scale", type=float, default=1, help="the share of the exposures to use")
    arguments = parser.parse_args()
    for name in arguments.jobs:
        harness.show(jobs[name](arguments.scale))
