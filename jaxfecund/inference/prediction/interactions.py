"""Interaction between two exposures, on the multiplicative and the additive scale."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.prediction.answers import Answer, question
from jaxfecund.inference.prediction.newdata import frame_of, required_variable
from jaxfecund.inference.prediction.predictions import Question, first_cycle
from jaxfecund.inference.prediction.standardization import Standardization
from jaxfecund.inference.uncertainties import IDENTITY, LOG, At, Uncertainty, Values
from jaxfecund.notes import caution, warn
from jaxfecund.tables import RatioOf, estimate_column

# The logs of `first`, `second`, `both` and `ratio_of_ratios`, from those of the chances with neither exposure, with the
# first, with the second and with both.
_LOG_RATIOS = np.array([[-1, 1, 0, 0], [-1, 0, 1, 0], [-1, 0, 0, 1], [1, -1, -1, 1]])
_SIGNS = np.array([-1, -1, 1])  # RERI - 1 is the sum of the first three ratios with these signs
_EXAMPLE = "interaction({'smoker': 1}, {'obese': 1}, reference={'smoker': 0, 'obese': 0})"


@question
def interaction(uncertainty: Uncertainty, first: Any, second: Any, reference: Any) -> Answer:
    """From the chances in the first cycle, each standardized over the study's couples."""
    estimate = uncertainty.estimate.truth
    first, second, reference = (_one_row(estimate, it) for it in (first, second, reference))
    _check(estimate, first, second, reference)
    cycle = first_cycle(estimate)
    asked = Question.of(estimate, cycle, "hazard", cycle - 1)
    frame = pd.DataFrame([reference, reference | first, reference | second, reference | first | second])
    cases = Standardization(uncertainty, asked, frame)

    def measures(at: At) -> Values:
        ((mean, gradient, influence),) = cases.averages(at)
        mean = mean[..., 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            logs, ratios = np.log(mean)[:, None] * _LOG_RATIOS, mean[:, 1:] / mean[:, :1]
            terms = ratios * _SIGNS
            value = np.hstack([np.where(_LOG_RATIOS, logs, 0).sum(2), 1 + terms.sum(1, keepdims=True)])
            # (points, measures, chances): the slope of each measure in each of the four chances.
            of_reri = terms @ _LOG_RATIOS[:3]
            in_logs = np.concatenate([np.broadcast_to(_LOG_RATIOS, logs.shape), of_reri[:, None]], axis=1)
            slopes = in_logs / np.where(mean > 0, mean, 1)[:, None]
            return Values(value, slopes @ gradient[:, :, 0], influence[..., 0] @ slopes[0].T)

    # RERI may have either sign, and is skewed either way according to which group is the smallest, so it has no
    # better working scale than its own.
    found = uncertainty.intervals(measures, LOG, LOG, LOG, LOG, IDENTITY)
    # A chance of 0 has no slope, so RERI would have an interval that takes it as known.
    if np.isnan(found.lower[:3]).any():
        found.lower[-1] = found.upper[-1] = np.nan
    words = {
        "first": _in_words(estimate, first, reference),
        "second": _in_words(estimate, second, reference),
        "both": "Both",
        "ratio_of_ratios": "Ratio of ratios",
        "reri": "Relative excess risk due to interaction",
    }
    kinds: dict[str, RatioOf] = dict.fromkeys(("first", "second", "both"), "chances")
    title = f"Estimate, from standardized chances of conception in cycle {cycle}"
    column = estimate_column(title, ratio_of=("quantity", kinds))
    rows = pd.DataFrame(index=pd.Index(list(words), name="quantity"))
    return Answer(rows, {"estimate": (column, found)}, cases.notes, codes={"quantity": words})


def _one_row(estimate: Estimate, given: Any) -> dict[str, Any]:
    """The values under the model's own names for its variables. A diary's may be given by day, as sex[-2]."""
    frame = frame_of(given)
    if len(frame) != 1 or frame.empty:
        raise DataError(f"Each exposure, and the reference, gives one value to each of its columns, as in {_EXAMPLE}.")
    names = [required_variable(estimate, column) for column in frame]
    if clocks := [name for name in names if name in estimate.clocks]:
        raise DataError(f"{clocks[0]!r} is the number of the cycle, but these ratios are those of the first cycle.")
    keys = [column if "[" in str(column) else name for column, name in zip(frame, names, strict=True)]
    return dict(zip(keys, frame.to_dict("records")[0].values(), strict=True))


def _check(estimate: Estimate, first: dict[str, Any], second: dict[str, Any], reference: dict[str, Any]) -> None:
    if shared := [name for name in first if name in second]:
        raise DataError(f"Both exposures set {shared[0]!r}. Give each its own columns, as in {_EXAMPLE}.")
    if absent := [name for name in (*first, *second) if name not in reference]:
        raise DataError(f"The reference needs a value for {absent[0]!r}, as in {_EXAMPLE}.")
    for exposure in (first, second):
        if all(np.array_equal(value, reference[name]) for name, value in exposure.items()):
            raise DataError(f"The exposure {exposure} is the same as the reference. Give it another value.")
    one, other = ({required_variable(estimate, name) for name in exposure} for exposure in (first, second))
    terms = [set(term.variables) for formula in estimate.structure.terms.values() for term in formula.parsed.terms]
    if not any(term & one and term & other for term in terms):
        said = (
            "No term of the model holds both {one:names} and {other:names}, so their interaction is what the model "
            "assumes, and not what the data show."
        )
        remedy = " To estimate it, add their product to the formula, as in 'a * b'."
        warn(caution("no product", said + remedy, paper=said, one=sorted(one), other=sorted(other)))


def _in_words(estimate: Estimate, exposure: dict[str, Any], reference: dict[str, Any]) -> str:
    """As in "Only smoker = yes, against no"."""

    def shown(name: str, value: Any) -> Any:
        return value if np.ndim(value) else estimate.structure.meaning(name).labels.get(value, value)

    return "Only " + "; ".join(
        f"{estimate.titles.get(name, name)} = {shown(name, value)}, against {shown(name, reference[name])}"
        for name, value in exposure.items()
    )
