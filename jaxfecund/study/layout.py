"""What a cohort remembers of how its study was laid out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from jaxfecund.errors import ModelError
from jaxfecund.study.cells import Column


@dataclass(frozen=True, eq=False)
class Layout:
    """The facts about a layout that analyses need. They are settled when a study is built."""

    name: str  # as a study prints it
    arguments: Mapping[str, str]  # by role, what the constructor calls the columns that place a row in time
    one_row: bool = False  # whether a row of the user's table holds the whole of a couple's attempt
    numbers_cycles: bool = False  # whether the column of times gives each row's own cycle, so a formula may use it
    has_couples: bool = True  # False if the rows are totals, in which no couple can be followed from cycle to cycle
    cycle_type: str = "int"  # or "float" or "category": that of a column that numbers cycles, as a formula sees it

    @property
    def noun(self) -> str:
        """What a cohort's `labels` are the labels of."""
        return "couple" if self.has_couples and not self.one_row else "row"

    def require_couples(self, analysis: str, remedy: str = "") -> None:
        """Refuse an analysis that follows couples, if there are only totals."""
        if not self.has_couples:
            raise ModelError(f"{analysis} needs data by couple, and a table of counts has no couples. {remedy}".strip())


BY_COUPLE = Layout("by couple", {"time": "time", "time_lower": "time lower", "entry": "entry"}, one_row=True)
BY_CYCLE = Layout("by cycle", {"couple": "couple", "time": "cycle"}, numbers_cycles=True)
BY_INTERVAL = Layout("by interval", {"couple": "couple", "entry": "start", "time": "stop"})
DIARY = Layout("a diary", BY_CYCLE.arguments, numbers_cycles=True)
TABLE = Layout("a table", {"time": "cycle"}, numbers_cycles=True, has_couples=False)

# Each layout, by the arguments that point to it. The first that matches is meant.
_SIGNS = {
    "from_diary": ("a diary", ("day", "daily", "ovulation", "window")),
    "from_intervals": ("data by interval", ("stop",)),
    "from_table": ("a table of counts", ("events",)),
    "from_couples": ("data by couple", ("time",)),
    "from_cycles": ("data by cycle", ("couple", "cycle")),
}


def constructor_for(arguments: Mapping[str, object]) -> tuple[str, str] | None:
    """The name of the `Study` constructor that these arguments point to, and its layout in words."""
    return next(((name, noun) for name, (noun, signs) in _SIGNS.items() if arguments.keys() & signs), None)


def numbered_by(layout: Layout, times: Column) -> Layout:
    """The layout of a study with this column of times. A column that numbers the cycles lends its type to `cycle`."""
    if not layout.numbers_cycles or times.integers:
        return layout
    return replace(layout, cycle_type="float" if times.levels is None else "category")
