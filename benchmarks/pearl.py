"""The exact distribution of the Pearl index against a million simulated studies.

Target: less time than the simulation, in under 1 GB. Run with `python benchmarks/pearl.py`.
"""

import math
import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfecund import pearl

RISK, COUPLES, LOSS, MONTHS = [0.2, 0.05], [150, 150], [0.02, 0.05], 24
STUDIES, BLOCK = 1_000_000, 20_000


def exact() -> pearl.SamplingDistribution:
    return pearl.sampling(RISK, n=COUPLES, months=MONTHS, loss=LOSS)


def simulate() -> np.ndarray:
    """The peer: one multinomial draw over a subgroup's outcomes for each study, not one draw for each couple."""
    random = np.random.default_rng(1)
    totals = np.zeros((STUDIES, 2))
    month = np.arange(1.0, MONTHS + 1)
    adds = np.column_stack([np.tile([1.0, 0.0], MONTHS), np.repeat(month, 2)])
    for risk, couples, loss in zip(RISK, COUPLES, LOSS, strict=True):
        at_risk = ((1 - risk) * (1 - loss)) ** (month - 1)
        leaves = at_risk * (1 - risk) * np.where(month < MONTHS, loss, 1)
        chances = np.column_stack([at_risk * risk, leaves]).ravel()
        for start in range(0, STUDIES, BLOCK):
            totals[start : start + BLOCK] += random.multinomial(couples, chances, size=BLOCK) @ adds
    return totals[:, 0] / totals[:, 1]


def check_agreement(result: pearl.SamplingDistribution, values: np.ndarray) -> None:
    table = result.distribution
    simulated = np.searchsorted(np.sort(values), table["value"], side="right") / STUDIES
    distance = np.abs(simulated - table["cumulative"]).max()
    limit = math.sqrt(math.log(2 / 0.001) / (2 * STUDIES))  # Dvoretzky-Kiefer-Wolfowitz, at the 0.1% level
    print(f"largest gap between the distribution functions: {distance:.5f} (chance allows {limit:.5f})")

    z = (values - result.mean) / result.sd
    expected = {1: 0, 2: 1, 3: result.skewness, 4: result.kurtosis + 3}
    gaps = [abs(np.mean(z**k) - moment) / np.std(z**k) * math.sqrt(STUDIES) for k, moment in expected.items()]
    print(f"largest gap in the first four moments: {max(gaps):.1f} Monte Carlo standard errors")
    if distance > limit or max(gaps) > 4:
        sys.exit("The exact distribution and the simulation disagree.")


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main() -> None:
    print(f"{sum(COUPLES)} couples in {len(COUPLES)} subgroups, {MONTHS} months, with losses")
    before = peak_megabytes()
    result, exact_first = timed(exact)
    peak = peak_megabytes()  # read before the simulation can raise it
    values, simulation_first = timed(simulate)
    check_agreement(result, values)
    exact_warm, simulation_warm = (statistics.median(timed(run)[1] for _ in range(3)) for run in (exact, simulate))

    print(f"{'':30}{'first call':>12}{'warm':>12}")
    print(f"{'exact':30}{exact_first:10.3f} s{exact_warm:10.3f} s")
    print(f"{f'{STUDIES:,} simulated studies':30}{simulation_first:10.3f} s{simulation_warm:10.3f} s")
    print(f"{'simulation / exact':30}{simulation_first / exact_first:10.1f} x{simulation_warm / exact_warm:10.1f} x")
    print(f"peak memory of the process with the exact distribution: {peak:.0f} MB ({before:.0f} MB after imports)")


if __name__ == "__main__":
    main()
