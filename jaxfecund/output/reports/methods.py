"""A paragraph for a paper's methods, which says only what was done to this fit."""

from __future__ import annotations

import pandas as pd

from jaxfecund.inference.bootstrap import Refits
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.intervals import by_profile

_DESIGNS = {
    "prospective": "Couples who had not conceived by the end of follow-up were censored there, and any who entered "
    "late contributed only the cycles after entry.",
    "pregnancy_only": "Since couples were sampled because they had conceived, the likelihood was conditional on "
    "conception.",
    "current_duration": "Since couples were sampled while trying, the likelihood was that of their current durations "
    "(Keiding and others 2002).",
}
_COVARIANCES = {
    "observed": "Standard errors came from the observed information.",
    "expected": "Standard errors came from the expected information.",
    "robust": "Standard errors came from the robust (sandwich) covariance.",
    "given": "Standard errors came from the covariance that was given with them.",
    "none": "No covariance was given, so there are no intervals.",
}
_PARTS = {
    "formula": "The covariates were",
    "shape": "The shape depended on",
    "variance": "The frailty's variance depended on",
    "sterile": "The sterile share depended on",
    "viability": "Cycle viability depended on",
}


def methods(estimate: Estimate, table: pd.DataFrame, refits: Refits | None, level: float) -> str:
    from jaxfecund import __version__

    model, given = estimate.model, estimate.covariance in ("given", "none")
    name = model._title[:1].lower() + model._title[1:] + (f" ({model._citation})" if model._citation else "")
    link = f", with the {model.link} link," if hasattr(model, "link") else ""
    how = "took given values" if given else f"was fitted by maximum {'pseudo-' * estimate.pseudo}likelihood"
    sentences = [f"A {name}{link} {how} in jaxfecund {__version__}.", *_specification(estimate)]
    sentences += [] if given else [_DESIGNS[estimate.design]]
    sentences.append(_COVARIANCES[estimate.covariance])
    if estimate.covariance != "none":
        profiled = table.index[by_profile(estimate) & table[["lower", "upper"]].notna().any(axis=1).to_numpy()]
        others = f", but by profile likelihood for {', '.join(profiled)}" if len(profiled) else ""
        sentences.append(f"Confidence intervals ({100 * level:g}%) were by Wald's method{others}.")
    if measures := list(dict.fromkeys(table["measure"].dropna())):
        sentences.append(f"Effects are given as the {' and the '.join(measures)}.")
    if refits is not None and refits.seed is not None:
        sentences.append(f"Percentile intervals came from {len(refits):,} bootstrap replicates (Efron 1979).")
    if estimate.status != "converged":
        names = ", ".join(name for name, state in zip(estimate.names, estimate.states, strict=True) if state)
        sentences.append(f"The fit's status was '{estimate.status}', for {names}.")
    return " ".join(sentences)


def _specification(estimate: Estimate) -> list[str]:
    model, structure, sentences = estimate.model, estimate.structure, []
    if structure.treatments:
        sentences.append("Treatment {1!r} was compared with {0!r}.".format(*structure.treatments))
    if structure.baseline is not None:
        groups = ", ".join(name[6:-1] for name in structure.baseline.names)
        each = getattr(model, "baseline", None) == "cycle"
        sentences.append(f"The baseline was free in {'each cycle' if each else 'cycles ' + groups}.")
    if days := getattr(model, "days", None):
        window = f"days {structure.days[0]} to {structure.days[-1]}" if isinstance(days, str) else ", ".join(days)
        sentences.append(f"Intercourse was taken into account for {window}.")
    if getattr(model, "sterile", False):
        sentences.append("A share of couples was allowed to be sterile.")
    for part, formula in model._formulas().items():
        if formula != "1":
            sentences.append(f"{_PARTS.get(part, f'The parameter {part} depended on')} {formula}.")
    held = zip(estimate.names, estimate.values, estimate.fixed, strict=True)
    if fixed := [f"{name} at {value:g}" for name, value, is_fixed in held if is_fixed]:
        sentences.append(f"Held fixed: {', '.join(fixed)}.")
    return sentences
