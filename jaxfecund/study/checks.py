"""Checks that an analysis makes on a cohort, and two summaries of a cohort: its totals and its fingerprint."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from hashlib import sha256
from typing import Any

import numpy as np

from jaxfecund.errors import DataError, ModelError, some
from jaxfecund.spelling import call, keyword
from jaxfecund.study.cohort import BY_INTERVAL, MAX_CYCLES, Cohort

_DIGITS = 10  # that a fingerprint keeps of the largest total, since later digits depend on the order of addition


def offenders(cohort: Cohort, marked: np.ndarray) -> str:
    """Describe the marked couples for an error message: by identifier, or by row in a layout that has none."""
    couples = cohort.couples
    found = np.flatnonzero(marked)
    if couples.attempt is None:  # A row of a table of counts is two entries of the cohort, but is named once.
        found = found[np.sort(np.unique(cohort.places[found], return_index=True)[1])]
    labels: Any = found if couples.labels is None else couples.labels[found]
    if cohort.layout.noun == "row" or couples.attempt is None:
        return some(labels, cohort.layout.noun)
    first = [f"couple {label} attempt {couples.attempt[k]}" for label, k in zip(labels[:3], found, strict=False)]
    return some(first + [""] * (len(found) - len(first)), "attempt")


def naming_couples(cohort: Cohort, owner: np.ndarray) -> Callable[[np.ndarray], str]:
    """A function that describes marked rows of a design matrix for an error message. `owner` has each row's couple."""
    return lambda marked: offenders(cohort, np.isin(np.arange(len(cohort)), owner[marked]))


def record_noun(cohort: Cohort) -> str:
    """The noun, in messages, for what has one time to pregnancy: a couple or an attempt."""
    return "attempt" if "attempt" in cohort.roles else "couple"


def event_noun(cohort: Cohort) -> str:
    """The noun, in messages, for an event. A current-duration study observes no conception."""
    return "uncensored duration" if cohort.sampling.design == "current_duration" else "conception"


def varies(cohort: Cohort, values: Any) -> np.ndarray:
    """For each row, whether its value differs from that in the same couple's previous row."""
    codes = np.asarray(getattr(values, "codes", values))
    changed = np.zeros(len(codes), bool)
    if len(codes) > 1:
        changed[1:] = (codes[1:] != codes[:-1]).reshape(len(codes) - 1, -1).any(1)
    changed[cohort.offsets[:-1]] = False
    return changed


def refuse_varying(cohort: Cohort, columns: Mapping[str, Any], remedy: str) -> None:
    """Refuse a column whose value changes between a couple's cycles."""
    if len(cohort.rows.start) == len(cohort):
        return
    for name, values in columns.items():
        changed = varies(cohort, values)
        if changed.any():
            couples = np.logical_or.reduceat(changed, cohort.offsets[:-1])
            raise ModelError(f"Column {name!r} changes from cycle to cycle in {offenders(cohort, couples)}. {remedy}")


def require_cycles(cohort: Cohort) -> None:
    """Refuse times that are not whole numbers of cycles, up to the limit for a discrete model."""
    couples, sampling = cohort.couples, cohort.sampling
    name = cohort.roles.get("time", "time")
    if couples.time.max(initial=0) > MAX_CYCLES:
        raise DataError(
            f"column {name!r} is above the limit of {MAX_CYCLES:,} cycles in "
            f"{offenders(cohort, couples.time > MAX_CYCLES)}, up to {couples.time.max():.15g}. "
            "If it holds dates or days, give the number of cycles since the couple began trying."
        )
    checked = [("time", couples.time), ("entry", couples.entry), ("time_lower", couples.lower)]
    if cohort.layout is BY_INTERVAL:
        checked.append(("time", cohort.rows.stop))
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
    if sampling.truncate_at is not None and (sampling.truncate_at % 1 or sampling.truncate_at > MAX_CYCLES):
        raise DataError(
            f"{keyword('truncate_at', plain_number(sampling.truncate_at))} must be a whole number of cycles, "
            f"up to {MAX_CYCLES:,}."
        )


def require_exposed(cohort: Cohort, exposed_by_row: np.ndarray, what: str, options: str = "") -> None:
    """Refuse a conception in a cycle with no exposure. `what` ends the words "conceived in a cycle with"."""
    impossible = (cohort.conceptions > 0) & np.logical_not(exposed_by_row[cohort.offsets[1:] - 1])
    if impossible.any():
        message = (
            f"{offenders(cohort, impossible)} conceived in a cycle with {what}, where the chance of conception is "
            "taken to be 0. A conception shows that its cycle was at risk, so correct the record: mark that cycle "
            f"as at risk (as the life table of {call('jf.pearl.index')} does), or add the intercourse that went "
            "unreported or was misdated. Leaving the cycle out would lose the conception, and understate the "
            "chance of one."
        )
        raise DataError(f"{message} {options}" if options else message)


def totals(cohort: Cohort) -> tuple[float, float]:
    """The numbers of couples and of conceptions. A table's couples are those at risk in each arm's first cycle."""
    return plain_number(cohort.heads.sum()), plain_number(cohort.conceptions.sum())


def total_attempts(cohort: Cohort) -> float:
    return plain_number(cohort.couples.counts.sum()) if cohort.repeated else totals(cohort)[0]


def exposure(cohort: Cohort) -> np.ndarray:
    """By row, the number of its cycles that are at risk and come after the couple's entry."""
    rows = cohort.rows
    cycles = rows.stop - rows.start
    if cohort.couples.entry.any():
        cycles = np.clip(rows.stop - cohort.couples.entry[cohort.owner], 0, cycles)
    return cycles if rows.at_risk is None else cycles * rows.at_risk


def cycles_by_row(cohort: Cohort) -> np.ndarray:
    """Like `exposure`, but the cycle of a conception always counts, even if it is marked as not at risk."""
    rows = cohort.rows
    cycles = exposure(cohort)
    if rows.at_risk is not None:
        last = cohort.offsets[1:] - 1
        last = last[cohort.couples.event & ~rows.at_risk[last]]
        cycles[last] = np.minimum(
            rows.stop[last] - np.maximum(rows.start[last], cohort.couples.entry[cohort.owner[last]]), 1
        )
    return cycles


def total_cycles(cohort: Cohort) -> float:
    """The cycles at risk of all the couples."""
    return plain_number(cohort.couples.counts @ np.add.reduceat(cycles_by_row(cohort), cohort.offsets[:-1]))


def plain_number(number: float) -> float:
    """The number as an int if it is whole, apart from round-off, and otherwise as a float."""
    return round(number) if abs(number - round(number)) < 1e-9 else float(number)


def fingerprint(cohort: Cohort) -> str:
    """A hash of the outcomes, counts, weights and design, which shows whether two fits are of the same couples.

    It does not depend on the covariates, the order of the couples or the layout. That is because it is computed from
    the life table, which is all that a table of counts shares with the couples behind it. Couples of weight 0 are
    included. Saved fits hold the hash, so its definition must never change.
    """
    couples, rows, sampling = cohort.couples, cohort.rows, cohort.sampling
    whole = cohort if cohort.recorded is None else cohort.recorded
    survey = None if whole.sampling.survey is None or whole.sampling.survey.implied else whole.sampling.survey
    units = None if survey is None else (survey.clustered, f"{survey.size.sum():.8g}", len(np.unique(survey.stratum)))
    limit = None if sampling.truncate_at is None else float(sampling.truncate_at)
    digest = sha256(repr((sampling.design, limit, units)).encode())
    if any(sampling.stopping):
        digest.update(repr(sampling.stopping).encode())
    counts = whole.couples.counts
    tallies = [_steps(whole.couples.entry, whole.couples.lower, counts), _conceptions(whole, counts)]
    if sampling.design != "prospective":  # In these designs each couple's likelihood is conditional on its own entry.
        tallies.append(_totals(whole.couples.entry, counts))
    if couples.reason is not None and whole.couples.reason is not None:  # Only a model of leaving keeps the reasons.
        left = whole.couples.reason > 0
        rank = np.argsort(np.argsort(whole.reasons))[whole.couples.reason[left] - 1]
        tallies.append(_totals(whole.couples.time[left] + 1j * rank, counts[left]))
    if whole.repeated:  # Record which attempts belong to the same couple.
        first = whole.first_attempts
        tallies.append(
            _totals(np.add.reduceat(whole.couples.time + 1j * (1 + whole.couples.event), first), counts[first])
        )
    if rows.weights is not None:
        # Rescale the weights to a mean of 1 over all couples, including those of weight 0.
        weights = rows.weights * (counts.sum() / couples.counts.sum())
        entry, lower = couples.entry[cohort.owner], couples.lower[cohort.owner]
        start, stop = np.clip(rows.start, entry, lower), np.clip(rows.stop, entry, lower)
        tallies.append(_steps(start, stop, couples.counts[cohort.owner] * weights))
        tallies.append(_conceptions(cohort, couples.counts * weights[cohort.offsets[1:] - 1]))
    largest = max(np.abs(totals).max(initial=0) for _, totals in tallies) or 1.0
    # Totals are rounded to a power of 10. The factor pi keeps a total such as 1000 away from a change of that power.
    unit = 10.0 ** (np.floor(np.log10(largest * np.pi)) - _DIGITS)
    digest.update(f"{unit:.0e}".encode())
    for keys, totals in tallies:
        rounded = np.rint(totals / unit).astype("<i8")
        kept = rounded != 0
        digest.update(b"|" + (keys[kept] + 0.0).astype("<c16").tobytes() + rounded[kept].tobytes())
    return digest.hexdigest()


def _totals(keys: np.ndarray, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys, and the sum of the amounts for each. A complex key holds a pair of numbers."""
    distinct, place = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(place, amounts, len(distinct))


def _steps(start: np.ndarray, stop: np.ndarray, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The changes in the number known not to have conceived, from spans (start, stop] without a conception."""
    return _totals(np.concatenate([start, stop]), np.concatenate([amounts, -amounts]))


def _conceptions(cohort: Cohort, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The total of the conceptions in each interval (lower, time]."""
    couples = cohort.couples
    return _totals((couples.lower + 1j * couples.time)[couples.event], amounts[couples.event])
