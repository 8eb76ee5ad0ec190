"""How a fit was made and its intervals found, for a table's footnotes and for the methods paragraph."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import pandas as pd

from jaxfecund.errors import counted, in_series
from jaxfecund.inference.estimate import Estimate
from jaxfecund.models.penalties import FIRTH

_NAMED = 12  # parameters in one sentence


def model_sentence(estimate: Estimate) -> str:
    """The model and how it was fitted, for a note under a table."""
    model = estimate.model
    facts = [model._title + (f" ({model._traits.link} link)" if model._traits.link else "")]
    if estimate.design != "prospective":
        facts.append(f"for a {estimate.design.replace('_', '-')} design")
    if estimate.penalised:
        facts.append("with Firth's penalty" if estimate.penalty == FIRTH else "with normal priors")
    if estimate.empirical:
        clusters = f" that allow for {counted(estimate.n_clusters, 'cluster')}" if estimate.n_clusters else ""
        facts.append(f"with {estimate.covariance} standard errors{clusters}")
    if estimate.pooling is not None:
        facts.append(f"pooled over {len(estimate.pooling.members)} imputations by Rubin's rules; counts are means")
    return f"{', '.join(facts)}."


def method_name(method: str, estimate: Estimate) -> str:
    """For a value in the column `method` of the fit's table, as it would end "Intervals are ..."."""
    if method == "profile":
        return "by penalised profile likelihood" if estimate.penalised else "by profile likelihood"
    if estimate.pooling is not None:
        return "from the t distribution, with the degrees of freedom of Barnard and Rubin (1999)"
    if method == "t":
        return f"from the t distribution on {counted(estimate.df, 'degree')} of freedom"
    return "by Wald's method"


def interval_method(estimate: Estimate, table: pd.DataFrame, words: Callable[[str], str]) -> str:
    """The same for these rows of its table, with the exceptions named. It is empty if none has an interval."""
    profiled = table["method"] == "profile"
    others = table["method"][~profiled & (table["method"] != "")]
    if others.empty:
        return method_name("profile", estimate) if profiled.any() else ""
    usual = method_name(others.iloc[0], estimate)
    if not profiled.any():
        return usual
    return f"{usual}, but {method_name('profile', estimate)} for {some_of(table.index[profiled], words)}"


def some_of(names: Iterable[str], words: Callable[[str], str]) -> str:
    named = [words(name) for name in names]
    return in_series(named if len(named) <= _NAMED else [*named[:_NAMED], f"{len(named) - _NAMED} more"])
