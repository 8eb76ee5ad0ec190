"""Factors whose values come from a caller's function, as those of R's formulas come from R.

`supply` gives such a factor a spelling, like `[ns(age, 3)]`, which then stands in any formula of this process. The
spelling is only looked up, and never run. A study keeps the raw variables, so the function is called again for new
data, for each setting of a comparison and for each cycle.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from itertools import count
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError
from jaxfecund.formulas.categories import Coding, Codings
from jaxfecund.formulas.expressions import Node, variable

Result = TypeVar("Result")
# By variable, an array of floats or, for a category, its codes from 0 and the list of its levels.
Variables = dict[str, Any]

_POLL_SECONDS = 0.1
_spellings: dict[str, Node] = {}


@dataclass(repr=False)
class Basis:
    """What the caller learnt about a factor from a study. Two are equal if they have the same `definition`.

    `evaluate` gives a matrix with a column for each of the `suffixes`. If there are `levels` it gives each row's
    position among them instead, and `contrasts` has a row for each level and a column for each suffix. NaN marks a row
    that has no value. A row's value must not depend on the other rows.
    """

    definition: str  # the factor with its knots or levels written out
    evaluate: Callable[[Variables], Any] = field(compare=False)
    suffixes: Sequence[str] = field(compare=False)  # what each column adds to the factor's name
    levels: Sequence[str] = field(compare=False, default=())
    contrasts: Any = field(compare=False, default=None)
    knots: Sequence[float] = field(compare=False, default=())  # the interior ones
    # Its values in the rows that it was learnt from, if the caller has them. They spare the first call of `evaluate`.
    known: Any = field(compare=False, default=None)
    # The range of its variable, if it has just one, and that is numeric.
    span: tuple[float, float] | None = field(compare=False, default=None)
    _last: tuple[Variables, np.ndarray] | None = field(compare=False, default=None)

    def __repr__(self) -> str:
        return self.definition

    @property
    def compared_levels(self) -> list[str] | None:
        """For each column, the level that it compares with a reference. None under any other contrasts."""
        if not self.levels:
            return None
        weights = np.asarray(self.contrasts, float)
        chosen = weights.argmax(0)
        indicators = np.array_equal(weights, np.eye(len(weights))[:, chosen]) and len(chosen) == len(weights) - 1
        return [self.levels[k] for k in chosen] if indicators else None

    @property
    def gives_ratios(self) -> bool:
        """Whether two couples can differ in one of its columns alone."""
        return self.compared_levels is not None if self.levels else len(self.suffixes) == 1

    def values(self, node: Node, given: Mapping[str, Any]) -> np.ndarray:
        """The factor's values, with its columns on the first axis.

        The caller is asked only for the distinct rows, since a couple has many spells, and not at all if those are the
        same as last time.
        """
        shape, columns = _flattened(node, given)
        row_code = np.zeros(np.prod(shape, dtype=int), np.intp)
        for place, column in enumerate(columns.values()):
            codes, distinct = pd.factorize(getattr(column, "codes", column), use_na_sentinel=False)
            row_code = pd.factorize(row_code * len(distinct) + codes)[0] if place else codes
        examples = np.empty(row_code.max(initial=-1) + 1, np.intp)
        examples[row_code] = np.arange(len(row_code))
        rows, last = {name: column[examples] for name, column in columns.items()}, self._last
        if last is None or not all(np.array_equal(rows[name], last[0][name]) for name in rows):
            known, self.known = self.known, None
            answer = _on_main_thread(node, self.evaluate, _as_variables(rows)) if known is None else known[examples]
            found = np.array(answer, float)
            last = self._last = rows, found.reshape(len(examples), 1 if self.levels else len(self.suffixes)).T
        return last[1].take(row_code, axis=1).reshape(len(last[1]), *shape)

    def codings(self, values: np.ndarray) -> Codings:
        if not self.levels:
            return Codings(Coding(tuple(self.suffixes), lambda i: values[i]))
        codes, weights = values[0].astype(np.intp), np.asarray(self.contrasts, float).T
        weights = weights.astype(bool) if self.compared_levels else weights
        full = Coding(tuple(self.levels), lambda i: codes == i)
        return Codings(full, Coding(tuple(self.suffixes), lambda i: weights[i][codes]))


def supply(
    name: str, variables: Sequence[str], learn: Callable[[Variables, np.ndarray], Basis], kind: str | None = None
) -> str:
    """The spelling, for use in a formula, of a factor that the caller evaluates.

    Args:
        name: how the names of its parameters begin.
        variables: the columns that it reads.
        learn: takes a study's rows, and how many couples each stands for. It is called only on the main thread.
        kind: "spline" or "polynomial" for such a basis, and "category" if its levels are one column's own values.
    """
    candidates = (f"[{name}]" if number == 1 else f"[{name} #{number}]" for number in count(1))
    text = next(text for text in candidates if text not in _spellings)
    options = {"name": name, "learn": learn, "kind": kind}
    _spellings[text] = Node("supplied", text, tuple(map(variable, variables)), options, tuple(variables))
    return text


def spelt_at(formula: str, position: int) -> Node | None:
    """The supplied factor whose spelling begins here, if there is one."""
    ends = (end + 1 for end in range(position, len(formula)) if formula[end] == "]")
    return next(filter(None, (_spellings.get(formula[position:end]) for end in ends)), None)


def as_shown(formula: str) -> str:
    """The formula with each supplied factor's spelling replaced by the caller's name for it."""
    for text, node in _spellings.items():
        formula = formula.replace(text, node.name)
    return formula


def learn(node: Node, given: Mapping[str, Any], counts: np.ndarray | None) -> dict[str, Any]:
    """Ask the caller for the factor's `Basis`, and return it as an entry of `Terms.learnt`."""
    shape, columns = _flattened(node, given)
    counts = np.broadcast_to(1.0 if counts is None else counts, shape).flatten()
    basis: Basis = _on_main_thread(node, node.options["learn"], _as_variables(columns), counts)
    first, *others = columns.values()
    if not others and isinstance(first, np.ndarray):
        basis.span = float(first.min()), float(first.max())
    return {"basis": basis} | ({"levels": list(basis.levels)} if basis.levels else {})


def _flattened(node: Node, given: Mapping[str, Any]) -> tuple[tuple[int, ...], dict[str, Any]]:
    """The shape of the factor's values, and its variables as vectors.

    If one variable is daily, with the shape (days, rows), each of the others is repeated for every day.
    """
    columns = {name: given[name] for name in node.variables}
    shape = np.broadcast_shapes(*(column.shape for column in columns.values()))
    if len(shape) == 2:
        rows = np.tile(np.arange(shape[1]), shape[0])
        columns = {name: column.ravel() if column.ndim == 2 else column[rows] for name, column in columns.items()}
    return shape, columns


def _as_variables(columns: Mapping[str, Any]) -> Variables:
    variables: Variables = {}
    for name, column in columns.items():
        if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
            variables[name] = column.astype(float)
        else:
            category = pd.Categorical(column)
            variables[name] = category.codes.astype(float), category.categories.tolist()
    return variables


# R may be called only on the main thread, but bootstraps and simulations build their likelihoods on other threads.
# Those leave their calls in an inbox, which the main thread empties while it waits for their results.


@dataclass
class _Inbox:
    calls: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = field(default_factory=SimpleQueue)
    closed: bool = False


_inbox: ContextVar[_Inbox] = ContextVar("inbox")


def _on_main_thread(node: Node, function: Callable[..., Result], *arguments: Any) -> Result:
    """Call the caller's function on the main thread, and wait for its result."""

    def call() -> Result:
        try:
            return function(*arguments)
        except Exception as error:
            raise DataError(f"{node.name} cannot be computed: {error}") from None

    if threading.current_thread() is threading.main_thread():
        return call()
    inbox = _inbox.get()
    answer: Future[Result] = Future()
    inbox.calls.put((answer, call))
    while not wait([answer], _POLL_SECONDS).done:
        if inbox.closed:  # as after an interrupt
            raise CancelledError
    return answer.result()


def attended(results: Generator[Result, None, None]) -> Generator[Result, None, None]:
    """Yield the results of work on other threads. While waiting, this thread makes their calls to supplied factors."""
    if not _spellings or threading.current_thread() is not threading.main_thread():
        yield from results
        return
    inbox, context, end = _Inbox(), copy_context(), object()
    context.run(_inbox.set, inbox)
    waiter = ThreadPoolExecutor(1)
    try:
        while True:
            step: Future[Any] = waiter.submit(lambda: context.run(next, results, end))
            step.add_done_callback(lambda _: inbox.calls.put(None))
            for answer, call in iter(inbox.calls.get, None):
                try:
                    answer.set_result(call())
                except DataError as error:
                    answer.set_exception(error)
            if step.result() is end:
                return
            yield step.result()
    finally:
        inbox.closed = True
        waiter.submit(results.close)
        waiter.shutdown(wait=False)
