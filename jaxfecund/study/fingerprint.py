"""A digest of what a likelihood is the probability of, by which fits are known to be of the same couples."""

from __future__ import annotations

from hashlib import sha256

import numpy as np

from jaxfecund.study.cohort import Cohort

_DIGITS = 10  # of the largest total; the rest depend on the order of addition


def fingerprint(cohort: Cohort) -> str:
    """The same for the same outcomes, counts, weights and design, in any order and layout. Covariates play no part.

    It is taken from the life table, which is all that a table of counts shares with the couples behind it. Saved fits
    hold it, so its definition must never change. It counts the couples of weight 0.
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
    if sampling.design != "prospective":  # where each couple's chance is conditional on its own entry
        tallies.append(_totals(whole.couples.entry, counts))
    if couples.reason is not None and whole.couples.reason is not None:  # which only a model of leaving sees
        left = whole.couples.reason > 0
        rank = np.argsort(np.argsort(whole.reasons))[whole.couples.reason[left] - 1]
        tallies.append(_totals(whole.couples.time[left] + 1j * rank, counts[left]))
    if whole.repeated:  # which attempts go together
        first = whole.first_attempts
        tallies.append(
            _totals(np.add.reduceat(whole.couples.time + 1j * (1 + whole.couples.event), first), counts[first])
        )
    if rows.weights is not None:
        weights = rows.weights * (counts.sum() / couples.counts.sum())  # of mean 1 with the couples of weight 0 too
        entry, lower = couples.entry[cohort.owner], couples.lower[cohort.owner]
        start, stop = np.clip(rows.start, entry, lower), np.clip(rows.stop, entry, lower)
        tallies.append(_steps(start, stop, couples.counts[cohort.owner] * weights))
        tallies.append(_conceptions(cohort, couples.counts * weights[cohort.offsets[1:] - 1]))
    largest = max(np.abs(totals).max(initial=0) for _, totals in tallies) or 1.0
    unit = 10.0 ** (np.floor(np.log10(largest * np.pi)) - _DIGITS)  # pi keeps round totals off the step
    digest.update(f"{unit:.0e}".encode())
    for keys, totals in tallies:
        whole = np.rint(totals / unit).astype("<i8")
        digest.update(b"|" + (keys[whole != 0] + 0.0).astype("<c16").tobytes() + whole[whole != 0].tobytes())
    return digest.hexdigest()


def _totals(keys: np.ndarray, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, place = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(place, amounts, len(distinct))


def _steps(start: np.ndarray, stop: np.ndarray, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The changes in the number known not to have conceived, from spans (start, stop] without a conception."""
    return _totals(np.concatenate([start, stop]), np.concatenate([amounts, -amounts]))


def _conceptions(cohort: Cohort, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By interval, whose two ends make one complex key."""
    couples = cohort.couples
    return _totals((couples.lower + 1j * couples.time)[couples.event], amounts[couples.event])
