"""The exact distribution of the index, from the joint distribution of conceptions and months.

The table has a row for each number of conceptions. Months are convolved by FFT, and conceptions directly, so that
the round-off in a row is in proportion to that row's probability. An FFT both ways would put the same error in every
cell and drown the rare counts, which at a small risk are all that matters.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft
from scipy.special import log1p

from jaxfecund.analyses.pearl.plan import Outcomes
from jaxfecund.errors import ModelError
from jaxfecund.spelling import keyword

MAX_SUBGROUPS = 5000
MAX_CELLS = 20_000_000
MAX_PRODUCTS = 2_000_000_000
BLOCK_CELLS = 500_000

# Rows are kept down to this fraction of the second likeliest, since at a small risk the likeliest is just "none".
RAREST_ROW = 1e-20
NEGLIGIBLE = 1e-16  # what any shortcut may change in a row that is kept, as a fraction of that row


class Counts(NamedTuple):
    """The probabilities of consecutive numbers of conceptions, from `first` up."""

    first: int
    probability: np.ndarray

    @property
    def conceptions(self) -> np.ndarray:
        return self.first + np.arange(len(self.probability))

    @property
    def second_likeliest(self) -> float:
        return float(np.sort(self.probability)[-2:][0])

    def down_to(self, fraction: float) -> "Counts":
        kept = np.flatnonzero(self.probability > fraction * self.second_likeliest)
        return Counts(self.first + int(kept[0]), self.probability[kept[0] : kept[-1] + 1])


def exact_distribution(outcomes: Outcomes) -> pd.DataFrame:
    """The distinct values of the index in rising order, with `probability` and `cumulative`."""
    _check_size(subgroups=len(outcomes.couples))
    sets, totals = _conceptions(outcomes)
    rows = totals[-1]
    fewest, most = _months_range(outcomes, math.log(RAREST_ROW * NEGLIGIBLE) + math.log(rows.second_likeliest))
    length = fft.next_fast_len(most - fewest + 1, real=True)
    # Finding a set's frequencies that matter costs about as much as 100 products for each.
    _check_size(cells=len(rows.probability) * length, products=100 * len(sets) * length)

    frequencies = _frequencies_that_matter(outcomes, sets, length)
    pairs = sum(len(total.probability) * len(new.probability) for total, new in zip(totals, sets[1:], strict=False))
    _check_size(products=pairs * len(frequencies))
    spectrum = _spectrum(outcomes.couples[0], outcomes.chance[0], sets[0], frequencies, length)
    for i in range(1, len(sets)):
        new = _spectrum(outcomes.couples[i], outcomes.chance[i], sets[i], frequencies, length)
        start = totals[i].first - totals[i - 1].first - sets[i].first
        spectrum = _convolve_rows(spectrum, new)[start : start + len(totals[i].probability)]
    spectrum *= _shift(np.array([-fewest]), frequencies, length)
    return _tabulate(*_cells(spectrum, frequencies, length, rows, fewest, _round_off(outcomes)))


def _check_size(*, subgroups: int = 0, cells: int = 0, products: int = 0) -> None:
    for size, limit, noun in (
        (subgroups, MAX_SUBGROUPS, "subgroups"),
        (cells, MAX_CELLS, "cells"),
        (products, MAX_PRODUCTS, "multiplications"),
    ):
        if size > limit:
            raise ModelError(
                f"The exact distribution for this study needs at least {size:,} {noun}, past the limit of {limit:,}. "
                f"Use {keyword('method', 'approximate')}, whose error falls as n grows, or "
                f"{keyword('method', 'simulate')}."
            )


def _binomial(couples: int, fails: float, conceives: float) -> Counts:
    if fails == 0 or conceives == 0:
        return Counts(int(couples) if conceives else 0, np.ones(1))
    mean, reach = couples * conceives, 15 * math.sqrt(couples * conceives * fails) + 60
    first, last = max(0, int(mean - reach)), min(int(couples), int(mean + reach))
    # Ratios of neighbours, multiplied outwards from the mode: log-gamma functions lose digits in a large study.
    count = np.arange(first, last)
    ratio = (couples - count) / (count + 1) * (conceives / fails)
    mode = np.count_nonzero(ratio > 1)
    weight = np.concatenate([np.cumprod(1 / ratio[:mode][::-1])[::-1], [1.0], np.cumprod(ratio[mode:])])
    return Counts(first, weight / weight.sum()).down_to(RAREST_ROW * NEGLIGIBLE)


def _conceptions(outcomes: Outcomes) -> tuple[list[Counts], list[Counts]]:
    """The conceptions in each set; and in the first set, the first two, and so on."""
    # Made one at a time, so that a study that is too large is refused before they fill the memory.
    each = (_binomial(couples, *chance.sum(axis=1)) for couples, chance in zip(*outcomes, strict=True))
    sets = [next(each)]
    totals, products = sets.copy(), 0
    for new in each:
        sets.append(new)
        products += len(totals[-1].probability) * len(new.probability)
        _check_size(products=products)
        total = Counts(totals[-1].first + new.first, np.convolve(totals[-1].probability, new.probability))
        totals.append(total.down_to(RAREST_ROW * NEGLIGIBLE))
    return sets, totals


def _months_range(outcomes: Outcomes, log_tail: float) -> tuple[int, int]:
    """Chernoff's bounds: the total months fall past either with probability below exp(log_tail)."""
    chance = outcomes.chance.sum(axis=1)
    log_chance = np.log(chance, out=np.full_like(chance, -np.inf), where=chance > 0)

    def bound(t: float) -> float:
        exponent = log_chance + t * outcomes.month
        top = exponent.max(axis=1)
        return (outcomes.couples @ (top + np.log(np.exp(exponent - top[:, None]).sum(axis=1))) - log_tail) / t

    tilts = np.geomspace(1e-6, 1e4, 80)
    fewest = max(math.floor(max(bound(-t) for t in tilts)), int(outcomes.couples.sum()))
    return fewest, math.ceil(min(bound(t) for t in tilts))


def _log_transform(chance: np.ndarray, length: int) -> tuple[int, np.ndarray]:
    """The likeliest month of one kind of outcome, and the log of the Fourier transform of the distance from it."""
    likeliest = int(chance.argmax())
    others = np.bincount((np.arange(len(chance)) - likeliest) % length, chance / (chance.sum() or 1), length)
    others[0] = 0
    # As 1 + a correction, so that couples who nearly all stay to the end add no round-off, however many they are.
    correction = fft.rfft(others)
    logarithm = log1p(correction - correction[0])
    logarithm.real = np.maximum(logarithm.real, -1000)  # a transform of 0, raised to the power 0, must give 1
    return likeliest + 1, logarithm


def _frequencies_that_matter(outcomes: Outcomes, sets: list[Counts], length: int) -> np.ndarray:
    """A sum over many couples is smooth, so that all but its lowest frequencies vanish in every row."""
    log_bound = np.zeros(length // 2 + 1)
    for couples, chance, counts in zip(*outcomes, sets, strict=True):
        failed, conceived = (_log_transform(kind, length)[1].real for kind in chance)
        log_bound += np.maximum(*((couples - a) * failed + a * conceived for a in counts.conceptions[[0, -1]]))
    return np.flatnonzero(log_bound > math.log(NEGLIGIBLE / length))


def _shift(months: np.ndarray, frequencies: np.ndarray, length: int) -> np.ndarray:
    """The transform of each whole number of months. The angle is reduced in integers, where that is exact."""
    return np.exp(-2j * np.pi / length * (np.outer(months % length, frequencies) % length))


def _spectrum(couples: int, chance: np.ndarray, counts: Counts, frequencies: np.ndarray, length: int) -> np.ndarray:
    """One set's table, transformed along months: given a conceptions, they are a sum of a and n - a like terms."""
    (failed_month, failed), (conceived_month, conceived) = (_log_transform(kind, length) for kind in chance)
    failed, conceived = failed[frequencies], conceived[frequencies]
    spectrum = np.empty((len(counts.probability), len(frequencies)), dtype=complex)
    for block in _blocks(len(spectrum), len(frequencies)):
        a = counts.conceptions[block]
        spectrum[block] = np.exp(np.outer(couples - a, failed) + np.outer(a, conceived))
        spectrum[block] *= _shift((couples - a) * failed_month + a * conceived_month, frequencies, length)
    spectrum *= counts.probability[:, None]
    return spectrum


def _convolve_rows(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    shorter, longer = sorted((first, second), key=len)
    result = np.zeros((len(first) + len(second) - 1, first.shape[1]), dtype=complex)
    for i, row in enumerate(shorter):
        result[i : i + len(longer)] += row * longer
    return result


def _round_off(outcomes: Outcomes) -> float:
    """The relative error of the spectrum. Each set adds to it, as does each couple not in its likeliest month."""
    elsewhere = outcomes.couples @ (1 - outcomes.chance.max(axis=2).sum(axis=1))
    return float(4 * np.finfo(float).eps * (4 + len(outcomes.couples) + elsewhere))


def _cells(
    spectrum: np.ndarray, frequencies: np.ndarray, length: int, rows: Counts, fewest: int, round_off: float
) -> tuple[np.ndarray, np.ndarray]:
    """The index and the probability in each cell of the table that stands clear of its row's round-off."""
    kept = rows.down_to(RAREST_ROW)
    spectrum = spectrum[kept.first - rows.first :][: len(kept.probability)]
    values, probabilities = [], []
    for block in _blocks(len(spectrum), length):
        full = np.zeros((len(spectrum[block]), length // 2 + 1), dtype=complex)
        full[:, frequencies] = spectrum[block]
        table = fft.irfft(full, length)
        row, column = np.nonzero(table > round_off * table.max(axis=1, keepdims=True))
        values.append(kept.conceptions[block][row] / (fewest + column))
        probabilities.append(table[row, column])
    return np.concatenate(values), np.concatenate(probabilities)


def _tabulate(values: np.ndarray, probabilities: np.ndarray) -> pd.DataFrame:
    # Division is correctly rounded, so equal fractions such as 1/12 and 2/24 are equal floats.
    order = np.argsort(values)
    values = values[order]
    starts = np.flatnonzero(np.diff(values, prepend=-1))
    probability = np.add.reduceat(probabilities[order], starts)
    probability /= probability.sum()
    cumulative = np.minimum(np.cumsum(probability), 1)
    return pd.DataFrame({"value": values[starts], "probability": probability, "cumulative": cumulative}, copy=False)


def _blocks(rows: int, columns: int) -> list[slice]:
    step = max(1, BLOCK_CELLS // columns)
    return [slice(start, start + step) for start in range(0, rows, step)]
