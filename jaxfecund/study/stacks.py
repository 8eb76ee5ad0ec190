"""Multiple imputations: splitting those that are stacked in one table, and pooling their results by Rubin's rules.

The stacks of mice, Stata, SAS and SPSS are recognised.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import gcd
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.special import chdtr

from jaxfecund.codebook import Level, number_of, plain
from jaxfecund.errors import DataError, ModelError, counted
from jaxfecund.notes import Note, caution, held_back, information, merged, warn
from jaxfecund.spelling import keyword
from jaxfecund.study.cells import DataColumn, Groups, unpack
from jaxfecund.study.columns import Sheet
from jaxfecund.study.meanings import flags
from jaxfecund.study.mistakes import vouch_for, vouched
from jaxfecund.study.options import Options

Result = TypeVar("Result")

_STATA_ROW, _STATA_INCOMPLETE = "_mi_id", "_mi_miss"
# What mice, SAS, SPSS and Stata call the number of an imputation, and names that users give it but may mean otherwise.
_NUMBERING = (".imp", "_imputation_", "imputation_", "_mi_m", "_mj")
_PERHAPS_NUMBERING = re.compile(r"_?imp(utation)?([ _.]?(id|no|num|number))?", re.IGNORECASE)
_COINCIDENCE = 1e-7  # Groups are taken for copies only if different couples would agree so well less often than this.
_COINCIDENCE_IF_NAMED = 1e-4  # the same, for a column whose name already suggests copies
_MOST_ROWS_OF_A_COUPLE = 1000
# The size of a stratum of an imputed variable varies between imputations, with an SD of up to the square root of the
# size, and somewhat more for the imputation model's own uncertainty. This is the most that we allow, in those units.
_STRATUM_SPREAD = 1.5


@dataclass(frozen=True, eq=False)
class Stack:
    """The completed copies of a table, in the order of their numbers."""

    column: Any
    numbers: tuple[Level, ...]
    sheets: tuple[Sheet, ...]
    notes: tuple[Note, ...]


def refuse_unnamed_stack(sheet: Sheet, options: Options, outcomes: Sequence[Any]) -> None:
    """Refuse stacked imputations in a study that has no `imputation=`, unless its subset chooses one of them.

    `outcomes` are the columns whose values a copy would repeat. The list is empty if the rows have identifiers, since a
    couple that appears twice is then refused anyway.
    """
    for column in [*_named_as_numbering(sheet, options, outcomes), *_numbering_copies(sheet, options, outcomes)]:
        chosen = np.ones(len(sheet), bool) if options.subset is None else flags(sheet.column(options.subset))
        copies = len(pd.unique(column.data[column.present(chosen)]))
        if copies > 1:
            raise DataError(
                f"column {column.name!r} numbers {copies:,} stacked copies of the data. Taken as different couples, "
                f"they would make every interval too narrow. Give {keyword('imputation', column.name)}, and jf.fit "
                "will pool them by Rubin's rules. If the rows are different couples, rename the column if it is named "
                f"like an imputation's number, or else name their identifiers in {keyword('couple')}."
            )


def _named_as_numbering(sheet: Sheet, options: Options, outcomes: Sequence[Any]) -> Iterator[DataColumn]:
    """The columns with the name of an imputation's number.

    These are found even if the outcome was imputed too, or the rows were filtered on an imputed variable.
    """
    for name in sheet.names:
        if str(name).lower() in _NUMBERING:
            yield sheet.column(name)
        elif _PERHAPS_NUMBERING.fullmatch(str(name)):
            group = pd.factorize(sheet.array(name), use_na_sentinel=False)[0]
            sizes = np.bincount(group).tolist()
            if len(sizes) <= 2 or max(sizes) == 1:  # Two groups may be a trial's arms, or a flag for imputed values.
                continue
            # "imp" may stand for anything, so its groups must also have nearly the same outcomes.
            is_spelt_out = "imputation" in str(name).lower() and not beyond_imputing(sizes)
            if is_spelt_out or (outcomes and _too_alike(group, _outcome_codes(sheet, options, outcomes))):
                yield sheet.column(name)


def _outcome_codes(sheet: Sheet, options: Options, outcomes: Sequence[Any]) -> np.ndarray:
    """By row, a number for its outcome and count. Weights are left out, since each imputation may have its own."""
    repeated = [name for name in [*outcomes, options.counts] if name is not None]
    frame = pd.DataFrame({place: sheet.column(name).data for place, name in enumerate(repeated)})
    return frame.groupby(list(frame), sort=False, dropna=False).ngroup().to_numpy()


def _too_alike(group: np.ndarray, outcome: np.ndarray) -> bool:
    """Whether Pearson's chi-square of groups by outcomes is far smaller than different couples would give."""
    (groups, outcomes), observed = np.unique([group, outcome], axis=1, return_counts=True)
    expected = np.bincount(group)[groups] * np.bincount(outcome)[outcomes] / len(group)
    chi_square = (observed**2 / expected).sum() - len(group)
    # Adding 1 allows for a small table, whose counts often agree exactly.
    # `chdtr` is the lower tail of the chi-square distribution.
    return bool(outcome.any() and chdtr(group.max() * outcome.max(), chi_square + 1) < _COINCIDENCE_IF_NAMED)


def _numbering_copies(sheet: Sheet, options: Options, outcomes: Sequence[Any]) -> Iterator[DataColumn]:
    """The columns, under any name, that divide the rows into groups with exactly the same outcomes."""
    if not outcomes or not _may_repeat(unpack(sheet.array(outcomes[0]), outcomes[0], sheet.locate).data):
        return
    outcome = _outcome_codes(sheet, options, outcomes)
    rows = np.bincount(outcome)
    copies = np.gcd.reduce(rows)
    each = rows // copies
    if options.weights is not None and each.max() == 1:  # a table with a weighted row for each group and outcome
        return
    # Two groups of different couples have the same count c of an outcome with a chance of about 1 / sqrt(2 pi c). The
    # count of the commonest outcome then follows from the groups' size.
    log_chance = -(copies - 1) * np.log(2 * np.pi * np.sort(each)[:-1]).sum() / 2
    if log_chance > np.log(_COINCIDENCE):
        return
    units = [sheet.find(name) for name in (options.cluster, options.survey_strata) if name is not None]
    for name, cells in sheet.frame.items():
        # Two groups with the same outcomes are more often made up to show no effect than imputed.
        if name in units or (copies == 2 and not _PERHAPS_NUMBERING.fullmatch(str(name))):
            continue
        copy, numbers = pd.factorize(cells.astype(str), use_na_sentinel=False)
        if len(numbers) == copies:
            table = np.bincount(outcome * copies + copy, minlength=len(rows) * copies).reshape(-1, copies)
            if (table == each[:, None]).all():
                yield sheet.column(name)


def _may_repeat(values: np.ndarray) -> bool:
    """A quick test that nearly every study fails: in m copies, the count of each value is a multiple of m."""
    common = len(values)
    for value in values[:: len(values) // 16 + 1]:
        common = gcd(common, np.count_nonzero(values == value))
        if common == 1:
            break
    return common > 1


def unstack(sheet: Sheet, name: Any, of_couple: Sequence[Any]) -> Stack:
    """Split the sheet into its completed copies.

    `of_couple` are columns with one value for a couple, such as its id.
    """
    column = sheet.column(name)
    copies = _copies(column, [sheet.column(name) for name in of_couple])
    notes: tuple[Note, ...] = ()
    original_rows = np.zeros(len(sheet), bool)
    if (original := _original(sheet, column, copies)) is not None:
        original_rows[copies[original]] = True
        copies, note = _without_original(sheet, column, copies, original)
        notes = (note,)
    elif any(number_of(number) == 0 for number in copies):
        sentence = "Copy 0 in {column!r} is as complete as the others, so it is taken as an imputation."
        notes = (information("copy_0_kept", sentence, column=column.name),)
    if len(copies) < 2:
        raise DataError(
            f"column {column.name!r} numbers {counted(len(copies), 'imputation')}, and Rubin's rules need at least "
            "two. Give all the completed copies, one below another; or, to analyse one, leave out "
            f"{keyword('imputation')}."
        )
    sheets = tuple(_sheet_of(sheet, column, rows, original_rows) for rows in copies.values())
    return Stack(column.name, tuple(copies), sheets, notes)


def _copies(column: DataColumn, of_couple: Sequence[DataColumn]) -> dict[Level, np.ndarray]:
    """The rows of each copy, by its number."""
    if column.missing is not None:
        raise DataError(
            f"column {column.name!r} is missing in {column.where(column.missing)}, which therefore belong to no "
            "imputation. Number every row, with 0 for the data before imputing, or remove those rows."
        )
    groups = Groups(column.data)
    if _are_couples(groups, of_couple):
        raise DataError(
            f"column {column.name!r} has {len(groups):,} values, each on the rows of a single couple, so it identifies "
            f"couples and not imputations. {keyword('imputation')} names the column that says which completed copy of "
            "the data a row belongs to, such as .imp or _mi_m. Leave it out if the data are not stacked copies."
        )
    rows = np.split(np.argsort(groups.codes, kind="stable"), np.cumsum(np.bincount(groups.codes))[:-1])
    pairs = zip(plain(column.shown(groups.first)), rows, strict=False)
    return dict(sorted(pairs, key=lambda pair: (number_of(pair[0]) or 0, str(pair[0]))))


def _are_couples(groups: Groups, of_couple: Sequence[DataColumn]) -> bool:
    """Whether the groups seem to be couples and not copies: the columns vary, but are constant within most groups."""
    if groups.records > _MOST_ROWS_OF_A_COUPLE * len(groups):
        return False
    mixed = np.zeros(len(groups), bool)
    for column in of_couple:
        if (differing := groups.shared(column)[1]) is not None:
            mixed[groups.codes[differing]] = True
    return any((column.data != column.data[:1]).any() for column in of_couple) and mixed.mean() < 0.5


def _original(sheet: Sheet, column: DataColumn, copies: dict[Level, np.ndarray]) -> Level | None:
    """The number of the copy that holds the data before imputing, if there is one. It need not be numbered 0."""
    if len(copies) < 2:
        return None
    sizes = {number: len(rows) for number, rows in copies.items()}
    zero = next((number for number in copies if number_of(number) == 0), None)
    if zero is not None and (str(column.name).lower() in _NUMBERING or [*sizes.values()].count(sizes[zero]) == 1):
        return zero
    for _, cells in sheet.frame.items():
        empty = cells.isna().to_numpy()
        if cells.dtype.kind == "O":  # Stata and SPSS have no missing text, and leave it blank.
            empty = empty | cells.isin([""]).to_numpy()
        if not empty.any():
            continue
        # The original has more empty cells than the imputations, once the copies are scaled to a common size. A
        # variable that applies only to some couples, such as a smoker's cigarettes, is empty a little more often in one
        # imputation than in another, so the excess must be larger than that variation.
        counts = {number: empty[rows].mean() * min(sizes.values()) for number, rows in copies.items()}
        *others, emptiest = sorted(copies, key=counts.__getitem__)
        fewest, most = counts[others[0]], counts[others[-1]]
        if counts[emptiest] - most > (0 if emptiest == zero else np.sqrt(most) + 3 * (most - fewest)):
            return emptiest
    return None


def _without_original(
    sheet: Sheet, column: DataColumn, copies: dict[Level, np.ndarray], label: Level
) -> tuple[dict[Level, np.ndarray], Note]:
    original = copies[label]
    copies = {number: rows for number, rows in copies.items() if number != label}
    sentence = "{copy} in {column!r}, the data before imputing, is left out ({rows:count:row})."
    copy = "Copy 0" if number_of(label) == 0 else "The incomplete copy"
    note = information("copy_0_left_out", sentence, copy=copy, column=column.name, rows=len(original))
    if _STATA_ROW in sheet.names and _STATA_INCOMPLETE in sheet.names:
        return _from_stata(sheet, copies, original, note)
    sizes = {len(rows) for rows in copies.values()}
    if len(sizes) == 1 and max(sizes) < len(original):
        raise DataError(
            f"column {column.name!r} is {label} in {len(original):,} rows, but each imputation has only "
            f"{max(sizes):,}. If they hold just the incomplete rows, as in Stata's mlong style, keep the columns "
            f"{_STATA_ROW} and {_STATA_INCOMPLETE}, or run 'mi convert flong'. If they are whole, remove copy {label}."
        )
    return copies, note


def _from_stata(
    sheet: Sheet, copies: dict[Level, np.ndarray], original: np.ndarray, note: Note
) -> tuple[dict[Level, np.ndarray], Note]:
    """Add to each imputation the rows that needed no imputing, which Stata's style mlong keeps only in copy 0.

    If there are no such rows, the copies and the `note` are returned as they are.
    """
    identifiers = sheet.column(_STATA_ROW).data
    repeated = np.isin(identifiers[original], identifiers[np.concatenate(list(copies.values()))])
    common = original[~repeated & (sheet.column(_STATA_INCOMPLETE).data[original] == 0)]
    if not len(common):
        return copies, note
    whole = {number: np.concatenate([rows, common]) for number, rows in copies.items()}
    whole = {number: rows[np.argsort(identifiers[rows], kind="stable")] for number, rows in whole.items()}
    return whole, information(
        "copy_0_joined",
        "Copy 0 in {column!r}, the data before imputing, is left out, but its {rows:count:complete row} join each "
        "imputation (Stata's mlong).",
        column=note.facts["column"],
        rows=len(common),
    )


def _sheet_of(sheet: Sheet, column: DataColumn, rows: np.ndarray, original_rows: np.ndarray) -> Sheet:
    """One imputation's rows. Any that were borrowed from the original copy are given the imputation's own number."""
    frame = sheet.frame.take(rows)
    if (borrowed := original_rows[rows]).any():
        own = np.full(len(rows), rows[~borrowed][0])
        frame[column.name] = sheet.frame[column.name].array.take(own)
    return Sheet(frame)


def map_warning_once(work: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
    """Apply `work` to each imputation's item. A caution that several of them raise is given only once."""
    results, heard = [], []
    for item in items:
        with held_back() as cautions:
            results.append(work(item))
        heard.append(cautions)
    for note in merged(heard):
        warn(note)
    return results


def for_each(stack: Stack | None, work: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
    """Like `map_warning_once`, but an error also says in which imputation it arose."""
    if stack is None:
        return [work(item) for item in items]

    def named(k: int) -> Result:
        try:
            return work(items[k])
        except (DataError, ModelError) as error:
            if not hasattr(error, "imputation"):  # An inner call of for_each may already have named the right one.
                vars(error)["imputation"] = stack.numbers[k]
                error.args = (f"In imputation {stack.numbers[k]}: {error}",)
            raise

    return map_warning_once(named, range(len(items)))


def restacked(stack: Stack, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The frames of `as_analysed`, one below another."""
    whole = pd.concat(frames, ignore_index=True)
    columns = frames[0].attrs["columns"] | {"imputation": stack.column}
    notes = {key: merged([frame.attrs[key] for frame in frames]) for key in ("notes", "cautions")}
    whole.attrs = frames[0].attrs | notes | {"columns": columns}
    roles = frames[0].attrs["vouched"]
    vouch_for(whole, **{role: [value for frame in frames for value in vouched(frame, role)] for role in roles})
    return whole


def beyond_imputing(sizes: Sequence[float]) -> bool:
    """Whether the copies' sizes vary more than they would if each were one stratum of an imputed variable."""
    return bool(np.std(sizes, ddof=1) > _STRATUM_SPREAD * np.sqrt(np.mean(sizes)))


def unequal_sizes(stack: Stack, sizes: Sequence[int]) -> Note | None:
    """A caution if the copies differ in size by more than imputing explains, as in a file that was cut short."""
    if not beyond_imputing(sizes):
        return None
    return caution(
        "unequal_imputations",
        "The copies that column {column!r} numbers hold from {fewest:,} to {most:,} couples or rows, which differ too "
        "much for imputations of one study. Check that the file is whole. To analyse a stratum of an imputed "
        "variable, keep every row and give {remedy}.",
        paper="The imputed data sets hold from {fewest:,} to {most:,} records, so some may be incomplete.",
        column=stack.column,
        fewest=min(sizes),
        most=max(sizes),
        remedy=keyword("subset"),
    )


def refusal(stack: Stack) -> ModelError:
    return ModelError(
        f"This study is a stack of {len(stack.numbers)} imputations, and this analysis does not pool over them. Taken "
        "as one study they would give intervals that are too narrow. jf.fit, jf.ratio_table and jf.life_table do pool. "
        f"For anything else, leave out {keyword('imputation')} and make a Study of one copy: the rows in which "
        f"{stack.column!r} is {stack.numbers[0]!r}, say. Or use the data before imputing."
    )


@dataclass(frozen=True, eq=False)
class Combined:
    """Scalar estimates pooled by Rubin's rules. Each array has a value for each quantity."""

    value: np.ndarray
    variance: np.ndarray
    df: np.ndarray
    fmi: np.ndarray  # the fraction of missing information


def combine(values: np.ndarray, variances: np.ndarray, complete_df: np.ndarray | float) -> Combined:
    """Pool estimates and their variances by Rubin's rules. The first axis has the m imputations.

    The total variance is within + (1 + 1/m) between. The degrees of freedom are those of Barnard and Rubin (1999).
    """
    m = len(values)
    with np.errstate(invalid="ignore", divide="ignore"):
        between = (1 + 1 / m) * values.var(0, ddof=1)
        total = variances.mean(0) + between
        share = np.where(total == 0, 0, between / total)
        df = 1 / (share**2 / (m - 1) + 1 / observed_df(complete_df, share))
        return Combined(values.mean(0), total, df, share + (1 - share) * 2 / (df + 3))


def observed_df(complete_df: np.ndarray | float, share: np.ndarray | float) -> np.ndarray | float:
    """Barnard and Rubin's observed-data degrees of freedom, when imputing causes this share of the variance."""
    return (1 - 2 / (complete_df + 3)) * complete_df * (1 - share)


def between_factor(values: np.ndarray) -> np.ndarray:
    """Return F such that F F' is (1 + 1/m) times the covariance between the m imputations, which are the rows."""
    m = len(values)
    return np.sqrt((1 + 1 / m) / (m - 1)) * (values - values.mean(0)).T


def imputation_shifts(centres: np.ndarray) -> np.ndarray:
    """Return the shift to add to each imputation's bootstrap replicates, given each imputation's estimates.

    The variance of all the replicates together is within + (1 - 1/m) between, whereas Rubin's rules have (1 + 1/m).
    Moving each imputation's replicates away from the overall mean makes up the difference. For one fit the shift is 0.
    """
    m = len(centres)
    with np.errstate(invalid="ignore"):
        shifts = (np.sqrt((m + 1) / max(m - 1, 1)) - 1) * (centres - centres.mean(0))
    return np.where(np.isfinite(shifts), shifts, 0)
