"""How often a fit of an awkward study misses the highest finite maximum of its likelihood.

    python benchmarks/awkward_studies.py [--first-seed 0] [--studies 1250] [--kind classes large] [--list]

A small study has 30 to 300 couples. Its fit is compared with 48 scattered searches of an independent likelihood, in
benchmarks/awkward/, whose results are kept in the benchmarks' working directory. A miss is a fit more than 0.001 below
the highest finite maximum, inside or on a bound, that they found. It exits with 1 if more than 3 in 1,000 miss, or if
the two likelihoods differ at a fit's estimates. The oracle needs a C++ compiler.

A large study has late entry, and 40,000 couples before it. Its fit is compared with a search from the true values, and
the script exits with 1 if any misses.
"""

import argparse
import hashlib
import json
import os
import sys
import time

import numpy as np
import pandas as pd
from awkward import native, oracle
from awkward.studies import DAYS, KINDS, TRIALS, kind_of, shape_of, simulate
from harness import HERE, WORK, duration, keep_compiled_code, show
from large_studies import LARGE

import jaxfecund as jf

MISS, ALLOWED_SHARE = 1e-3, 0.003
# The same likelihood agrees this well, but for the quadrature of a normal variance past which jaxfecund warns.
AGREEMENT, LARGEST_NORMAL_VARIANCE = 1e-4, 9
# The oracle multiplies exponentials, which overflow at the last step of a search that ran far off.
LARGEST_ESTIMATE = 100


def cache_directory():
    """Named after the code of the generator and the oracle, so that a change in either is not met with old results."""
    code = "".join(path.read_text() for path in sorted((HERE / "awkward").glob("*.*")))
    directory = WORK / "awkward" / hashlib.sha256(code.encode()).hexdigest()[:12]
    directory.mkdir(parents=True, exist_ok=True)
    return directory


def oracle_ends(library, seed, directory):
    path = directory / f"{seed}.json"
    if not path.exists():
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(oracle.search(library, shape_of(seed), simulate(seed), seed)))
        draft.replace(path)
    return json.loads(path.read_text())


def weibull(t, rate, power):
    return -((rate * t) ** power)


def model_of(shape):
    if shape.family == "Custom":
        rate, power = jf.Parameter("x + z", link="log", start=0.3), jf.Parameter(lower=0, start=1)
        return jf.Custom(weibull, rate=rate, power=power)
    options = {name: list(value) if isinstance(value, tuple) else value for name, value in shape.options.items()}
    return getattr(jf, shape.family)("treated" if shape.family in TRIALS else "x + z", **options)


def study_of(shape, arrays, counts=None):
    frame = pd.DataFrame({name: values for name, values in arrays.items() if name != "days"}).assign(count=counts)
    counts = None if counts is None else "count"
    if not shape.by_cycle:
        return jf.Study.from_couples(
            frame.assign(lower=frame.lower.where(frame.event == 1)),
            time="upper",
            event="event",
            entry="entry" if shape.late else None,
            time_lower="lower" if shape.grouped else None,
            counts=counts,
            design=shape.design,
            truncate_at=shape.cycles if shape.truncated else None,
        )
    rows = frame.reset_index(names="couple").merge(pd.DataFrame({"cycle": range(1, shape.cycles + 1)}), how="cross")
    rows = rows[(rows.cycle > rows.entry) & (rows.cycle <= rows.upper)]
    rows = rows.assign(event=rows.event * (rows.cycle == rows.upper), treated=(rows.x.astype(int) + rows.cycle - 1) % 2)
    if "days" in arrays:
        rows[list(DAYS)] = arrays["days"][rows.couple, rows.cycle - 1]
    return jf.Study.from_cycles(rows, couple="couple", cycle="cycle", event="event", counts=counts)


def compare(library, seed, ends):
    """Fit a study, and set it beside the ends of the oracle's searches."""
    shape, arrays = shape_of(seed), simulate(seed)
    model, study = model_of(shape), study_of(shape, arrays)
    start = time.process_time()
    fit = jf.fit(model, study)
    seconds = time.process_time() - start

    params = fit.params.to_dict()
    rough = shape.family == "NormalFrailty" and params["variance"] > LARGEST_NORMAL_VARIANCE
    overflows = any(LARGEST_ESTIMATE < abs(value) < np.inf for value in params.values())
    again = None if rough or overflows or fit.params.isna().any() else oracle.loglik_at(library, shape, arrays, params)
    best = ends[-1]["loglik"] if ends[-1]["finite"] else -np.inf
    return {
        "seed": seed,
        "kind": kind_of(seed),
        "shape": str(shape),
        "couples": study.n_couples,
        "status": str(fit.status),
        "loglik": fit.loglik,
        "params": params,
        "independent": again,
        "ends": ends,
        "seconds": seconds,
        "missed": not fit.loglik >= best - MISS,
        "not_converged": fit.status == "not_converged",
        "above the oracle": fit.status in ("converged", "boundary") and fit.loglik > ends[0]["loglik"] + MISS,
        "no finite maximum": not ends[-1]["finite"],
        "checked": again is not None,
        "unequal": again is not None and not abs(again - fit.loglik) <= AGREEMENT,
    }


def describe(result):
    def vector(params):
        return "  ".join(f"{name}={params[name]:.3g}" for name in result["params"] if name in params)

    print(f"\nseed {result['seed']}, {result['kind']}: {result['shape']}, {result['couples']} couples")
    print(f"  {result['loglik']:10.4f} fit, {result['status']}: {vector(result['params'])}")
    if result["unequal"]:
        print(f"  {result['independent']:10.4f} is the independent likelihood there")
    ends = result["ends"]
    for end in ends if len(ends) == 1 else (ends[0], ends[-1]):
        what = "finite" if end["finite"] else "not finite"
        print(f"  {end['loglik']:10.4f} oracle, {what}, {end['starts']} starts: {vector(end['params'])}", flush=True)


def summary(name, results):
    counted = ("missed", "not_converged", "above the oracle", "no finite maximum", "checked", "unequal")
    counts = {column: sum(result[column] for result in results) for column in counted}
    # Few fits of a shape compile anything, so the median is that of warm ones.
    median = duration(np.median([result["seconds"] for result in results]))
    return {"kind": name, "studies": len(results), **counts, "median CPU time": median}


def small_studies(seeds, arguments):
    """Print their table, and say whether they pass."""
    directory = cache_directory()
    library, results = native.build(directory), []
    for seed in seeds:
        ends = oracle_ends(library, seed, directory)
        if arguments.oracle_only:
            continue
        result = compare(library, seed, ends)
        results.append(result)
        if arguments.list and (result["missed"] or result["not_converged"] or result["unequal"]):
            describe(result)
        if arguments.save:
            print(json.dumps(result), file=arguments.save, flush=True)
    if not results:
        return True

    groups = {}
    for result in sorted(results, key=lambda result: list(KINDS).index(result["kind"])):
        groups.setdefault(result["shape" if arguments.by_shape else "kind"], []).append(result)
    total = summary("all", results)
    show([*(summary(name, group) for name, group in groups.items()), total])
    return total["missed"] <= ALLOWED_SHARE * len(results) and total["unequal"] == 0


def large_gap(model, study, truth):
    """How far a fit ends below a search from the true values, or below those values themselves."""
    best = max(jf.fit(model, study, start=truth).loglik, jf.fit(model, study, fixed=truth).loglik)
    return np.nan_to_num(best - jf.fit(model, study).loglik, nan=np.inf)


def large_studies(arguments):
    """Print their table, and say whether they pass."""
    rows = []
    for name, (count, draw) in LARGE.items():
        seeds = arguments.seeds or range(arguments.first_seed, arguments.first_seed + min(count, arguments.studies))
        gaps = {seed: large_gap(*draw(np.random.default_rng(seed))) for seed in seeds}
        missed = [seed for seed, gap in gaps.items() if gap > MISS]
        row = {"large, with late entry": name, "studies": len(gaps), "missed": len(missed)}
        rows.append(row | {"largest gap": f"{max(gaps.values()):.4f}", "seeds": " ".join(map(str, missed))})
    show(rows)
    return not any(row["missed"] for row in rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--studies", type=int, default=1250, help="how many seeds from the first; the kinds take turns")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds instead")
    parser.add_argument("--kind", choices=[*KINDS, "large"], nargs="+", default=[*KINDS, "large"], help="only these")
    parser.add_argument("--list", action="store_true", help="print the studies that miss, fail or disagree")
    parser.add_argument("--by-shape", action="store_true", help="a row for each model and design")
    parser.add_argument("--oracle-only", action="store_true", help="keep the oracle's results, and fit nothing")
    parser.add_argument("--save", type=argparse.FileType("w"), help="write a line of JSON for each study")
    arguments = parser.parse_args()

    keep_compiled_code()
    seeds = arguments.seeds or range(arguments.first_seed, arguments.first_seed + arguments.studies)
    seeds = [seed for seed in seeds if kind_of(seed) in arguments.kind]
    passed = small_studies(seeds, arguments) if seeds else True
    if "large" in arguments.kind and not arguments.oracle_only:
        passed &= large_studies(arguments)
    sys.exit(int(not passed))


if __name__ == "__main__":
    main()
