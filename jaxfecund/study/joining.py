"""Matching the rows of a second table, such as exposures or new data, to a study's couples.

The rows are matched by the first of these that applies:

1. Names. The table has the study's `couple` column, or an index that is named after one of the study's columns.
2. Values. A column or an index of the table holds the same identifiers as one of the study's, under any name.
3. Row numbers, which pandas keeps when a frame is sorted or filtered. They may be left over from another table.
4. Position: the couples' order of first appearance.

If two ways of matching are equally plausible and give different rows, the table is refused. In this module `ours`
always belongs to the study, and `theirs` to the second table.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, listed_names, some
from jaxfecund.io import fold
from jaxfecund.spelling import Spelling
from jaxfecund.study.cells import Groups, identify
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.columns import Sheet
from jaxfecund.study.study import Study

_MANY = 20  # With fewer couples than this, any column may have distinct values by chance.
_FIRST_ROWS = 12  # rows that are enough to rule out most columns of a wide table as identifiers
_COMPARED = 8  # the most columns that are compared between the two tables to check a match
_MATCH = Spelling("set_index(...).rename_axis(the study's column)", "--match COLUMN=COLUMN")


@dataclass(frozen=True, eq=False)
class Join:
    rows: np.ndarray  # for each couple, its row in the table; -1 if it has none
    by: str = "position"  # how the rows were matched, for messages
    keys: tuple[_Key, ...] = ()  # the table's columns or index levels that identify the couples


@dataclass(frozen=True, eq=False)
class _Key:
    """A column or an index that may identify couples."""

    name: Any
    cells: pd.Index
    in_index: bool = False
    declared: bool = False  # whether it is the study's `couple`

    def __str__(self) -> str:
        return "index" if self.name is None else repr(self.name)

    @cached_property
    def values(self) -> pd.Index:
        """As integers or else as text, so that 7, 7.0 and "7" can be compared."""
        cells = pd.Index(np.asarray(self.cells))
        if cells.dtype.kind in "iu" or (cells.dtype.kind == "f" and (cells % 1 == 0).all()):
            return cells.astype(np.int64)
        return cells.map(_as_text, na_action="ignore").astype(object)

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind != "i"

    @property
    def is_distinct(self) -> bool:
        """Whether it tells rows apart. A few repeated or empty identifiers are faults, to be reported later."""
        return self.cells.nunique() >= 0.9 * len(self.cells)

    @property
    def is_numbering(self) -> bool:
        """Whether it holds 0 to n - 1, or 1 to n, in any order, as row numbers and ranks do."""
        values = self.values
        return not self.is_text and values.min() in (0, 1) and values.max() - values.min() == len(values) - 1

    @property
    def counts_rows(self) -> bool:
        return self.is_numbering and self.values.is_monotonic_increasing


def is_labelled(given: Any, frame: pd.DataFrame) -> bool:
    """Whether the index of `frame`, which was made from `given`, came from the user.

    That of a file or a dict did not.
    """
    return isinstance(given, pd.DataFrame | pd.Series) or not frame.index.equals(pd.RangeIndex(len(frame)))


def identifier_names(study: Study) -> list[Any]:
    """The column that identifies the study's couples, if it names one."""
    roles = (study._unweighted or study)._base.roles
    return [roles["couple"]] if "couple" in roles else []


def identifiers_of(study: Study, places: np.ndarray) -> dict[Any, np.ndarray]:
    """The identifiers of the couples at these places, under their column's name. It is empty if the study has none."""
    rows, first = _user_rows(study), _couples(study).first[places]
    return {name: np.asarray(rows.column(name).shown(first)) for name in identifier_names(study)}


def _user_rows(study: Study) -> Sheet:
    return (study._unweighted or study)._selector.sheet.rows


def _couples(study: Study) -> Groups:
    """The rows of the user's table, grouped by couple."""
    rows, declared = _user_rows(study), identifier_names(study)
    return identify(rows.column(declared[0])) if declared else Groups(np.arange(len(rows)))


def places_in(cohort: Cohort) -> np.ndarray:
    """The places among the study's couples of those who are in the cohort, each once and in order."""
    return np.flatnonzero(np.bincount(cohort.places))


def in_study_order(study: Study, places: np.ndarray, weights: Any) -> Any:
    """Put the columns of a frame of weights, or the elements of a series, in the order of the study's couples.

    Plain arrays are returned as they are. Couples outside `places` are not in the analysis, and so need no weight.
    """
    if isinstance(weights, list | tuple) and weights and all(isinstance(line, pd.Series) for line in weights):
        return [in_study_order(study, places, line) for line in weights]
    if not isinstance(weights, pd.DataFrame | pd.Series):
        return weights
    table = pd.DataFrame(weights.T.to_numpy(), weights.axes[-1])
    in_order = places if len(table) == study._size else None
    join = Joiner(study, places, table, "weights", in_order, used=table.columns).join()
    if join is None or join.by == "position":
        return weights
    rows = np.full(study._size, join.rows[0])
    rows[places] = join.rows
    return weights.to_numpy()[..., rows]


@dataclass(frozen=True, eq=False)
class Joiner:
    """Matches some of a study's couples to the rows of a table.

    Attributes:
        places: the couples who need a row, by their places among all the study's couples.
        argument: what messages call the table.
        in_order: the couples' rows if the table goes by position; None if its length rules that out.
        used: the columns that are certainly data, and so identify nobody.
        wanted: the columns whose values the caller will read; by default all.
        labelled: whether the table's index is the user's own.
    """

    study: Study
    places: np.ndarray
    table: pd.DataFrame
    argument: str
    in_order: np.ndarray | None
    used: Collection[Any] = ()
    wanted: Collection[Any] | None = None
    labelled: bool = True

    def join(self) -> Join | None:
        """The match, or None if the table has neither identifiers nor the right length. The caller explains that."""
        if not len(self.table):
            return None
        join = self._by_name() or self._by_value() or self._by_row_number()
        if join is not None and not join.keys and not self._few:
            self._refuse_reordered(join)
        return join

    # The two tables' possible identifiers.

    @property
    def _frame(self) -> pd.DataFrame:
        """The user's own table, from which the study was made."""
        return _user_rows(self.study).frame

    @cached_property
    def _couples(self) -> Groups:
        return _couples(self.study)

    @property
    def _few(self) -> bool:
        return self.study._size < _MANY

    @cached_property
    def _excluded(self) -> set[str]:
        """The folded names of the columns that are known to hold data, and so cannot be identifiers."""
        roles = (self.study._unweighted or self.study)._base.roles
        others = [name for role, name in roles.items() if role not in ("couple", "cluster")]
        return {fold(name) for name in (*self.used, *others)}

    def _keys(self, frame: pd.DataFrame, rows: Any = slice(None)) -> Iterator[_Key]:
        """The index, any column that is named as the study's `couple`, and others that could be identifiers."""
        for level, name in enumerate(frame.index.names):
            yield _Key(name, frame.index.get_level_values(level)[rows], in_index=True)
        declared = {fold(name) for name in identifier_names(self.study)}
        possible = _may_identify(frame.iloc[np.arange(len(frame))[rows][:_FIRST_ROWS]])
        for place in np.flatnonzero(possible | frame.columns.isin(identifier_names(self.study))):
            name = frame.columns[place]
            if fold(name) in declared or fold(name) not in self._excluded:
                yield _Key(name, pd.Index(frame.iloc[:, place].array[rows]))

    @cached_property
    def _theirs(self) -> list[_Key]:
        return [key for key in self._keys(self.table) if self.labelled or not key.in_index]

    @cached_property
    def _ours(self) -> list[_Key]:
        declared, keys = identifier_names(self.study), self._keys(self._frame, self._couples.first)
        return [replace(key, declared=not key.in_index and key.name in declared) for key in keys]

    # The ways of matching.

    def _by_name(self) -> Join | None:
        declared = {fold(name) for name in identifier_names(self.study)}
        pairs = []
        for theirs in self._theirs:
            name = fold(theirs.name)
            if name in declared or (theirs.in_index and theirs.name is not None and name not in self._excluded):
                for own in (own for own in self._frame.columns if fold(own) == name):
                    cells = pd.Index(self._frame[own].array[self._couples.first])
                    pairs.append((_Key(own, cells, declared=name in declared), theirs))
        if not pairs:
            return None
        ours, theirs = max(pairs, key=lambda pair: (pair[0].declared, pair[0].cells.nunique()))
        return self._complete(ours, theirs)

    def _by_value(self) -> Join | None:
        candidates = [key for key in self._theirs if not _is_row_number(key) and (self._few or key.is_distinct)]
        if not candidates:
            return None
        identifiers = [key for key in self._ours if not _is_row_number(key) and key.is_distinct]
        pairs = [(ours, theirs) for ours in identifiers for theirs in candidates if self._could_match(ours, theirs)]
        if not pairs:
            self._refuse_disjoint(identifiers, candidates)
            return None
        strengths = [self._strength(*pair) for pair in pairs]
        best = [pair for pair, strength in zip(pairs, strengths, strict=True) if strength == max(strengths)]
        joins = [self._complete(*pair) for pair in best]
        if self.in_order is not None and all(self._may_be_chance(*pair) for pair in best):
            joins.append(Join(self.in_order))
        join = self._choose(joins)
        agreeing = [theirs for ours, theirs in pairs if np.array_equal(self._rows(ours, theirs), join.rows)]
        return replace(join, keys=tuple(dict.fromkeys(agreeing)))

    def _by_row_number(self) -> Join | None:
        by_position = [] if self.in_order is None else [Join(self.in_order)]
        if not self.labelled or (by_position and self.table.index.equals(self._frame.index)):
            return next(iter(by_position), None)
        theirs = self._theirs[0]
        if not _is_row_number(theirs):
            return next(iter(by_position), None)
        identifiers = [ours for ours in self._ours if not _is_row_number(ours) and self._could_label(ours, theirs)]
        joins = [self._complete(ours, theirs) for ours in identifiers]
        # An unnamed index that holds many of the couples' identifiers is no coincidence, so position is not a rival.
        # The exception is pandas' default index, 0 to n - 1.
        if not joins or self._few or (theirs.is_numbering and theirs.values.min() == 0):
            joins += by_position
        joins += self._by_source_row(theirs)
        return self._choose(joins) if joins else None

    def _by_source_row(self, theirs: _Key) -> list[Join]:
        """The join, if any, that takes the table's row numbers as those of the study's own frame."""
        ours = _Key(None, self._frame.index, in_index=True)
        if not _is_row_number(ours) or not ours.cells.is_unique:
            return []
        # Where one table was filtered from the other, the gaps in its row numbers show which rows it kept.
        shorter = min(ours, theirs, key=lambda key: len(key.cells))
        if len(ours.cells) != len(theirs.cells) and shorter.is_numbering:
            return []
        couples = np.append(self._couples.codes, -1)[ours.cells.get_indexer(theirs.cells)]
        rows = _first_matches(pd.Index(self.places), pd.Index(couples))
        one_each = (rows >= 0).all() and np.isin(couples, self.places).sum() == len(rows)
        return [Join(rows, "the row numbers in its index")] if one_each else []

    # Weighing the evidence.

    def _rows(self, ours: _Key, theirs: _Key) -> np.ndarray:
        return _first_matches(*_comparable(ours.values[self.places], theirs.values))

    def _could_match(self, ours: _Key, theirs: _Key) -> bool:
        """Whether enough of the study's identifiers are found among the table's.

        Numbers need more agreement than text.
        """
        # If its only column were identifiers, it would have no data.
        if self._is_read(theirs) and self.table.shape[1] == 1:
            return False
        found = (self._rows(ours, theirs) >= 0).mean()
        if theirs.is_text or fold(ours.name) == fold(theirs.name):
            return bool(found > 0)
        return bool(found == 1 if self._few else found > 0.5)

    def _strength(self, ours: _Key, theirs: _Key) -> tuple[bool, ...]:
        """A key that sorts pairs of identifiers by how convincing they are.

        The numbers 1 to n are weak evidence, since they may be row numbers that were written when each table was saved.
        """
        is_numbering = ours.is_numbering or theirs.is_numbering
        same_name = fold(ours.name) == fold(theirs.name) and not (ours.counts_rows and theirs.counts_rows)
        return ours.declared, not is_numbering, theirs.is_text, same_name, bool((self._rows(ours, theirs) >= 0).all())

    def _may_be_chance(self, ours: _Key, theirs: _Key) -> bool:
        """Whether a numeric column with another name could equal the couples' identifiers by coincidence."""
        if theirs.is_text or theirs.in_index or fold(ours.name) in fold(theirs.name):
            return False
        return self._few or (theirs.is_numbering and self._is_read(theirs))

    def _could_label(self, ours: _Key, theirs: _Key) -> bool:
        """Whether an integer index with no name could hold these identifiers of the study's."""
        if not (ours.declared or (not self._few and ours.is_distinct)):
            return False
        if theirs.counts_rows and (self.in_order is None or (theirs.values[0] == 0 and not ours.declared)):
            return False
        found = (self._rows(ours, theirs) >= 0).mean()
        sorted_alike = ours.values.is_monotonic_increasing and theirs.values.is_monotonic_increasing
        has_gaps = ours.declared and found > 0.5 and not theirs.is_numbering and not sorted_alike
        return bool(found == 1 or (has_gaps and not self.table.index.isin(self._frame.index).all()))

    def _is_read(self, key: _Key) -> bool:
        """Whether the caller would take this column's numbers as data, if they were not identifiers."""
        return not key.in_index and key.cells.dtype.kind in "iuf" and (self.wanted is None or key.name in self.wanted)

    def _choose(self, joins: list[Join]) -> Join:
        """Choose among rival matches, or refuse the table.

        A match is chosen if all give the same rows, or if it alone makes the columns that the tables share equal.
        """
        for remaining in (joins, filter(self._is_confirmed, joins)):
            distinct = {join.rows.tobytes(): join for join in reversed(list(remaining))}
            if len(distinct) == 1:
                return next(iter(distinct.values()))
        ways = " or by ".join(dict.fromkeys(join.by for join in joins))
        raise DataError(
            f"{self.argument} could be matched to the study's couples by {ways}, with different results. Give it the "
            f"couples' identifiers under the study's own name for them, as by {_MATCH}. If both tables are cut from "
            "one frame, take its rows with .loc[the study's frame.index]. To go by position, give plain arrays."
        )

    @cached_property
    def _shared_columns(self) -> list[Any]:
        """Some of the columns that both tables have, by which a match can be checked."""
        numberings = [key.name for key in self._theirs if not key.in_index and key.is_numbering]
        ours, theirs = self._frame.columns, self.table.columns
        if not (ours.is_unique and theirs.is_unique):
            return []
        return [name for name in theirs[theirs.isin(ours)][:_COMPARED] if name not in numberings]

    def _is_confirmed(self, join: Join) -> bool:
        shared = self._shared_columns
        ours = self._frame[shared].iloc[self._couples.first[self.places]]
        return bool(shared and _equal_rows(ours, self.table[shared].iloc[join.rows]).all())

    # Refusals.

    def _complete(self, ours: _Key, theirs: _Key) -> Join:
        """The join by these keys.

        It is refused unless it gives each couple exactly one row, apart from exact copies.
        """
        wanted, offered = _comparable(ours.values[self.places], theirs.values)
        by = f"its {theirs} and the study's {ours}"
        if self.in_order is not None and offered[self.in_order].equals(wanted) and not wanted.is_unique:
            return Join(self.in_order, by, (theirs,))  # a group's name, such as a clinic's, beside each couple
        rows = _first_matches(wanted, offered)
        if (absent := rows < 0).any():
            raise DataError(
                f"{self.argument} has no row for {some(wanted[absent].tolist(), 'couple')}, as matched by {by}. Its "
                f"own identifiers begin {listed_names(theirs.cells[:3].tolist())}. Write them alike in both tables, "
                "add the rows, or leave those couples out of the study."
            )
        again = np.flatnonzero(offered.duplicated() & offered.isin(wanted))
        if len(again):
            values = self.table if self.wanted is None else self.table[list(self.wanted)]
            alike = _equal_rows(values.iloc[again], values.iloc[_first_matches(offered[again], offered)])
            if not alike.all():
                raise DataError(
                    f"{self.argument} has rows that differ for {some(offered[again[~alike]].unique(), 'couple')}, as "
                    f"matched by {by}. Keep one row for each couple."
                )
        return Join(rows, by, (theirs,))

    def _refuse_reordered(self, join: Join) -> None:
        """With no identifiers, a column that both tables have can still show that their rows differ in order."""
        for name in self._shared_columns:
            ours = self._frame[name].to_numpy()[self._couples.first[self.places]]
            theirs = self.table[name].to_numpy()[join.rows]
            if name in self.used or ours.dtype.kind not in "biuf" or theirs.dtype.kind not in "biuf":
                continue
            equal = partial(np.array_equal, equal_nan=True)
            if not equal(ours, theirs) and equal(np.sort(ours), np.sort(theirs)):
                raise DataError(
                    f"{self.argument} has the values of the study's column {name!r}, but in another order, so its rows "
                    f"cannot be matched by {join.by}. Give both tables a column of identifiers. If the values are "
                    "shuffled on purpose, give a plain array."
                )

    def _refuse_disjoint(self, identifiers: list[_Key], candidates: list[_Key]) -> None:
        """Refuse the table if both tables have identifiers. It is called when they have none in common."""

        def is_identifier(key: _Key, frame: pd.DataFrame) -> bool:
            if key.counts_rows or key.cells.dtype.kind == "M":
                return False
            if key.in_index:
                return True
            if self._few:
                in_both = key.name in self._frame.columns and key.name in self.table.columns
                return in_both and key.name == self._frame.columns[0]
            is_first_column = frame.shape[1] > 1 and key.name == frame.columns[0]
            return key.is_text or (is_first_column and key.cells.is_unique)

        ours = [key for key in identifiers if key.declared or is_identifier(key, self._frame)]
        for theirs in candidates if ours else ():
            if is_identifier(theirs, self.table):
                raise DataError(
                    f"{self.argument} identifies its rows by its {theirs} ({listed_names(theirs.cells[:3].tolist())}), "
                    f"and the study by its {ours[0]} ({listed_names(ours[0].cells[:3].tolist())}), but these do not "
                    "match. Write them alike in both tables. To go by position, leave the identifiers out."
                )


def _may_identify(head: pd.DataFrame) -> np.ndarray:
    """By column, whether these first cells are text or whole numbers, and mostly distinct."""
    kinds, half = np.array([dtype.kind for dtype in head.dtypes]), len(head) / 2
    is_number = np.isin(kinds, list("iuf"))
    numbers = np.sort((head if is_number.all() else head.iloc[:, is_number]).to_numpy(float, na_value=np.nan), axis=0)
    possible = np.zeros(len(kinds), bool)
    with np.errstate(invalid="ignore"):
        possible[is_number] = ~(numbers % 1 > 0).any(0) & (1 + (np.diff(numbers, axis=0) > 0).sum(0) > half)
    for place in np.flatnonzero(kinds == "O"):
        cells = head.iloc[:, place]
        possible[place] = not any(map(np.ndim, cells)) and cells.nunique() > half
    return possible


def _is_row_number(key: _Key) -> bool:
    return key.in_index and key.name is None and key.cells.dtype.kind in "iu"


def _as_text(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()


def _comparable(ours: pd.Index, theirs: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Convert two sets of identifiers to one type: both integers, or both text.

    If only one side has leading zeros, as in "007", the other is taken to have lost them, and they are removed.
    """
    if ours.dtype.kind == theirs.dtype.kind == "i":
        return ours, theirs
    texts = [side.map(str, na_action="ignore").astype(object) for side in (ours, theirs)]
    bare = [side.map(_without_zeros, na_action="ignore").astype(object) for side in texts]
    padded = [not text.equals(short) for text, short in zip(texts, bare, strict=True)]
    merges = any(text.nunique() != short.nunique() for text, short in zip(texts, bare, strict=True))
    return (texts[0], texts[1]) if all(padded) or merges else (bare[0], bare[1])


def _without_zeros(text: str) -> str:
    if not text.isdigit():
        return text
    return text.lstrip("0") or "0"


def _first_matches(wanted: pd.Index, offered: pd.Index) -> np.ndarray:
    """For each wanted value, where it is first offered, or -1."""
    first = np.flatnonzero(~offered.duplicated() & offered.notna())
    return np.append(first, -1)[offered[first].get_indexer(wanted)]


def _equal_rows(one: pd.DataFrame, other: pd.DataFrame) -> np.ndarray:
    first, second = one.to_numpy(na_value=np.nan), other.to_numpy(na_value=np.nan)
    return ((first == second) | (pd.isna(first) & pd.isna(second))).all(1)
