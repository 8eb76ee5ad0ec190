"""What an analysis may require of a cohort, and the cohort's totals."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxfecund.errors import DataError, some
from jaxfecund.spelling import call, keyword
from jaxfecund.study.cohort import MAX_CYCLES, Cohort


def offenders(cohort: Cohort, marked: np.ndarray) -> str:
    """Marked couples as a message names them: by identifier, or by row in a layout that has none."""
    found = np.flatnonzero(marked)
    if cohort.layout == "table":
        found = np.unique(found // 2) * 2
    labels: Any = found if cohort.labels is None else cohort.labels[found]
    if cohort.layout in ("couples", "table"):
        return some(labels, "row")
    if cohort.attempt is None:
        return some(labels, "couple")
    first = [f"couple {label} attempt {cohort.attempt[k]}" for label, k in zip(labels[:3], found, strict=False)]
    return some(first + [""] * (len(found) - len(first)), "attempt")


def record(cohort: Cohort) -> str:
    """What each of a cohort's times is of."""
    return "attempt" if "attempt" in cohort.roles else "couple"


def outcome(cohort: Cohort) -> str:
    """What an event is. A current-duration study sees no conception."""
    return "uncensored duration" if cohort.design == "current_duration" else "conception"


def require_cycles(cohort: Cohort) -> None:
    """Refuse times that are not whole numbers of cycles, up to the limit for a discrete model."""
    name = cohort.roles.get("time", "time")
    if cohort.time.max(initial=0) > MAX_CYCLES:
        raise DataError(
            f"column {name!r} is above the limit of {MAX_CYCLES:,} cycles in "
            f"{offenders(cohort, cohort.time > MAX_CYCLES)}, up to {cohort.time.max():.15g}. "
            "If it holds dates or days, give the number of cycles since the couple began trying."
        )
    checked = [("time", cohort.time), ("entry", cohort.entry), ("time_lower", cohort.lower)]
    if cohort.layout == "intervals":
        checked.append(("time", cohort.stop))
    for role, times in checked:
        fractional = times != np.floor(times)
        if fractional.any():
            example = times[fractional.argmax()]
            if len(times) != len(cohort):
                fractional = np.logical_or.reduceat(fractional, cohort.offsets[:-1])
            raise DataError(
                f"column {cohort.roles.get(role, name)!r} is not a whole number in {offenders(cohort, fractional)}, "
                f"such as {example:.15g}, and this analysis counts cycles. Round a conception up to its cycle, and an "
                "entry or censoring time (censor_at too) to completed cycles; or fit GammaExponential, "
                "which is in continuous time."
            )
    if cohort.truncate_at is not None and (cohort.truncate_at % 1 or cohort.truncate_at > MAX_CYCLES):
        raise DataError(
            f"{keyword('truncate_at', plain_number(cohort.truncate_at))} must be a whole number of cycles, up to "
            f"{MAX_CYCLES:,}."
        )


def require_exposed(cohort: Cohort, exposed_by_row: np.ndarray, what: str, options: str = "") -> None:
    """Refuse a conception in a cycle with no exposure. `what` ends the words "conceived in a cycle with"."""
    impossible = (cohort.conceptions > 0) & np.logical_not(exposed_by_row[cohort.offsets[1:] - 1])
    if impossible.any():
        raise DataError(
            (
                f"{offenders(cohort, impossible)} conceived in a cycle with {what}, where the chance of conception is "
                "taken to be 0. A conception shows that its cycle was at risk, so correct the record: mark that cycle "
                f"as at risk (as the life table of {call('jf.pearl.index')} does), or add the intercourse that went "
                "unreported or was misdated. Leaving the cycle out would lose the conception, and understate the "
                "chance of one."
            )
            + (options and f" {options}")
        )


def totals(cohort: Cohort) -> tuple[float, float]:
    """The numbers of couples and of conceptions. A table's couples are those at risk in each arm's first cycle."""
    couples = float(cohort.roles["couples"]) if "couples" in cohort.roles else cohort.heads.sum()
    return plain_number(couples), plain_number(cohort.conceptions.sum())


def total_attempts(cohort: Cohort) -> float:
    return plain_number(cohort.counts.sum()) if cohort.repeated else totals(cohort)[0]


def exposure(cohort: Cohort) -> np.ndarray:
    """By row, its cycles at risk after entry."""
    cycles = cohort.stop - cohort.start
    if cohort.entry.any():
        cycles = np.clip(cohort.stop - cohort.entry[cohort.owner], 0, cycles)
    return cycles if cohort.at_risk is None else cycles * cohort.at_risk


def cycles_by_row(cohort: Cohort) -> np.ndarray:
    """The cycles at risk after entry that each row holds, for one couple. A conception's own is always at risk."""
    cycles = exposure(cohort)
    if cohort.at_risk is not None:
        last = cohort.offsets[1:] - 1
        last = last[cohort.event & ~cohort.at_risk[last]]
        cycles[last] = np.minimum(
            cohort.stop[last] - np.maximum(cohort.start[last], cohort.entry[cohort.owner[last]]), 1
        )
    return cycles


def total_cycles(cohort: Cohort) -> float:
    """The cycles at risk of all the couples."""
    return plain_number(cohort.counts @ np.add.reduceat(cycles_by_row(cohort), cohort.offsets[:-1]))


def plain_number(number: float) -> float:
    """An int where it is whole."""
    return round(number) if abs(number - round(number)) < 1e-9 else float(number)
