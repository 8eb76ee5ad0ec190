"""Which columns each term has, so that no category repeats the intercept or an earlier term."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from math import prod

from jaxfecund.errors import ModelError
from jaxfecund.formulas.limits import MAX_COLUMNS, too_many_columns
from jaxfecund.formulas.syntax import Formula, spell

Suffixes = tuple[tuple[str, ...], tuple[str, ...] | None]  # of a factor's full coding, and of its reduced one
Part = tuple[int, bool, int]  # a factor, whether it is reduced, and which of its columns
_Block = dict[int, bool]  # factors that are multiplied, and whether each is reduced


@dataclass(frozen=True, eq=False)
class Layout:
    names: tuple[str, ...]
    parts: tuple[tuple[Part, ...], ...]  # by column, what is multiplied
    daily: tuple[bool, ...]
    term_columns: Mapping[str, tuple[str, ...]]


@lru_cache(maxsize=256)
def lay_out(formula: Formula, suffixes: tuple[Suffixes, ...], daily: tuple[str, ...]) -> Layout:
    """The columns in formulaic's order, from the names of each factor's own columns. Nothing large is allocated."""
    place = {factor: i for i, factor in enumerate(formula.factors)}
    covered: set[frozenset[int]] = {frozenset()} if formula.has_intercept else set()
    names: list[str] = []
    parts: list[tuple[Part, ...]] = []
    by_day: list[bool] = []
    term_columns = {}
    for term in formula.terms:
        members = [place[factor] for factor in term]
        if (cells := prod(len(suffixes[i][0]) for i in members)) > MAX_COLUMNS + 1:
            raise too_many_columns(spell(term), min(cells - 1, 10**15))
        first = len(names)
        for block in _blocks(members, suffixes, covered):
            # The first factor varies fastest.
            choices = [[(i, less, k) for k in range(len(suffixes[i][less] or ()))] for i, less in block.items()]
            for backwards in product(*reversed(choices)):
                parts.append(backwards[::-1])
                names.append(
                    ":".join(formula.factors[i].name + (suffixes[i][less] or ())[k] for i, less, k in parts[-1])
                )
                by_day.append(any(name in daily for i in block for name in formula.factors[i].variables))
        if len(names) > MAX_COLUMNS:
            raise too_many_columns(spell(term), len(names))
        term_columns[spell(term)] = tuple(names[first:])
    for name, count in Counter(names + ["Intercept"]).items():
        if count > 1:
            raise ModelError(f"Two parameters would be called {name!r}. Rename the column, or its levels.")
    return Layout(tuple(names), tuple(parts), tuple(by_day), term_columns)


def _blocks(members: list[int], suffixes: tuple[Suffixes, ...], covered: set[frozenset[int]]) -> list[_Block]:
    """The part of a term that is not yet covered, which is then added to `covered`.

    A category is the intercept plus its reduced coding, so a term is the sum of the products in which each of its
    categories is either reduced or absent. Two new products that differ only so are joined again, with it in full.
    """
    optional = [(True, False) if suffixes[i][1] is not None else (True,) for i in members]
    subsets = [[i for i, kept in zip(members, keep, strict=True) if kept] for keep in product(*optional)]
    fresh = [subset for subset in subsets if frozenset(subset) not in covered]
    covered.update(map(frozenset, fresh))
    return _join([{i: suffixes[i][1] is not None for i in subset} for subset in fresh])


def _join(blocks: list[_Block]) -> list[_Block]:
    joined: list[_Block] = []
    for block in sorted(blocks, key=len):
        for other in joined:
            if len(other) == len(block) - 1 and other.items() <= block.items():
                (extra,) = block.keys() - other.keys()
                if block[extra]:
                    joined = _join([*(kept for kept in joined if kept is not other), {**block, extra: False}])
                    break
        else:
            joined.append(block)
    return joined
