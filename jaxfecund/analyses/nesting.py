"""Whether one fitted model is a special case of another, and which parameters that puts on their bounds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from jaxfecund.errors import ModelError
from jaxfecund.fitting import Fit
from jaxfecund.inference.estimate import Estimate
from jaxfecund.models.alternating_beta import AlternatingBeta
from jaxfecund.models.clock import each_cycle
from jaxfecund.models.custom import Custom
from jaxfecund.models.gamma_exponential import GammaExponential
from jaxfecund.models.gamma_frailty import GammaFrailty
from jaxfecund.models.latent_class import LatentClass
from jaxfecund.models.sequences import TrialModel
from jaxfecund.models.time_to_pregnancy import AdditiveModel
from jaxfecund.models.trial_moments import TrialMoments

# What a model may do without, and the bound at which it is then held.
_OPTIONAL = {"sterile": 0.0, "variance": 0.0, "shape": 0.0, "slope": 0.0, "viability": 1.0}
_SPREADS = ("variance", "shape", "slope")


@dataclass(frozen=True)
class Nesting:
    bounded: list[str]  # the larger model's free parameters that the null puts on a bound
    checked: bool  # False where it can be neither shown nor ruled out


def refuse(reason: str) -> NoReturn:
    raise ModelError(
        f"The first model is not a special case of the second: {reason}. A likelihood-ratio test needs nested models, "
        "the smaller first. Compare others by AIC, with jf.compare."
    )


def refuse_classes(small: Estimate, large: Estimate) -> None:
    counts = [e.model.classes if isinstance(e.model, LatentClass) else 1 for e in (small, large)]
    emptied = any(name.startswith("share[") and value in (0, 1) for name, value in _held(small).items())
    if max(counts) > 1 and (counts[0] != counts[1] or emptied):
        raise ModelError(
            "The likelihood ratio for the number of classes has no chi-square distribution, since an empty class has "
            "no fecundability to estimate. Choose the number by BIC, with jf.compare."
        )


def nesting(smaller: Fit, larger: Fit) -> Nesting:
    """Raises `ModelError` where the models can be seen not to be nested."""
    small, large = smaller._estimate, larger._estimate
    models = small.model, large.model
    if all(isinstance(model, TrialModel) for model in models):
        _check_trials(small, large)
        return Nesting(_bounded(small, large), True)
    functions = {getattr(model, "log_survival", None) for model in models}
    if any(isinstance(model, TrialModel) for model in models) or len(functions) > 1:
        return Nesting(_bounded(small, large), False)
    _check_exposure(smaller, larger)
    baseline = large.structure.baseline
    if baseline and all(first == last for first, last in baseline.groups) and not small.covariates:
        return Nesting([], True)  # a free baseline holds every curve
    if not isinstance(large.model, Custom):
        _check_family(small, large)
    # A formula that holds the cycle may do the work of the smaller model's baseline.
    shown = _steps(small) <= _steps(large) or not large.clocks
    return Nesting(_bounded(small, large), _check_formulas(smaller, larger) and shown)


def _steps(estimate: Estimate) -> set[int]:
    """The cycles at which the baseline changes."""
    return set(estimate.structure.baseline.firsts[1:]) if estimate.structure.baseline else set()


def _held(estimate: Estimate) -> dict[str, float]:
    return {
        name: value for name, value, fixed in zip(estimate.names, estimate.values, estimate.fixed, strict=True) if fixed
    }


def _has(estimate: Estimate, block: str) -> bool:
    """Whether an optional part of the model is there, and not held at the value that removes it."""
    present = any(name == block or name.startswith(f"{block}.") for name in estimate.names)
    return present and _held(estimate).get(block) != _OPTIONAL[block]


def _bounded(small: Estimate, large: Estimate) -> list[str]:
    null, bounded = _held(small), []
    for block in _OPTIONAL:
        kin = _SPREADS if block in _SPREADS else (block,)
        if not any(_has(small, name) for name in kin):
            null[block] = _OPTIONAL[block]
            if _has(large, block) and block not in large.names:
                raise ModelError(
                    f"The covariates of {block!r} have no effect where it is {null[block]:g}, so the likelihood ratio "
                    f"has no chi-square distribution. Test in two steps: first {block} without covariates, then them."
                )
    for name, value in _held(large).items():
        if null.get(name, np.nan if name in small.names else 0) != value:
            refuse(f"the second holds {name!r} at {value:g}, and the first does not")
    for unknown, fixed in zip(large.unknowns, large.fixed, strict=True):
        if not fixed and null.get(unknown.name) in (unknown.lower, unknown.upper):
            bounded.append(unknown.name)
    return bounded


def _check_trials(small: Estimate, large: Estimate) -> None:
    first, second = small.model, large.model
    if first._variables() != second._variables():
        refuse("their treatments are different columns")
    if isinstance(first, TrialMoments) and isinstance(second, TrialMoments):
        if (first.order is None) != (second.order is None):
            refuse("one keeps to the moments of real distributions, and the other sets the higher moments to 0")
    elif isinstance(first, AlternatingBeta) and isinstance(second, AlternatingBeta):
        if first.carryover != second.carryover and (first._linear or second.carryover != "free"):
            refuse(f"the carry-over {second.carryover!r} does not include {first.carryover!r}")
    else:
        refuse("one models the moments of fecundability, and the other its hazard")


def _check_exposure(smaller: Fit, larger: Fit) -> None:
    idle = []
    for fit in (smaller, larger):
        cohort = fit._cohort
        if cohort is None:
            return
        exposed = fit.model._exposed(cohort) if isinstance(fit.model, AdditiveModel) else cohort.at_risk
        cycles = cohort.counts[cohort.owner] * (cohort.stop - cohort.start)
        idle.append(0 if exposed is None else cycles[~exposed].sum())
    if not np.isclose(idle[0], idle[1]):
        refuse("they differ in which cycles are at risk, as when only one of them needs intercourse in the window")


def _check_family(small: Estimate, large: Estimate) -> None:
    first, second = small.model, large.model
    for block in ("sterile", "viability"):
        if _has(small, block) and not _has(large, block):
            refuse(f"only the first has {block!r}")
    links = [getattr(model, "link", "cloglog") for model in (first, second)]
    mixed = isinstance(first, LatentClass) or any(_has(small, block) for block in _SPREADS)
    steps = _steps(small), _steps(large)
    if not steps[0] <= steps[1] and not large.clocks:
        refuse("its baseline changes at cycles where the second's does not")
    if mixed and "slope" in small.names and links[1] == "inverse" and getattr(second, "baseline", None) == "cycle":
        return  # 1 / hazard is a line in the cycle, which a free baseline holds
    gammas = all(isinstance(model, GammaFrailty | GammaExponential) for model in (first, second))
    spread = isinstance(second, LatentClass) or any(_has(large, block) for block in _SPREADS)
    if mixed and not (spread and (gammas or type(first) is type(second))):
        refuse("the second does not have the first's distribution of fecundability among couples")
    # One number for each group of couples is the same model on any link, unless an effect is added on that scale.
    terms = small.structure.terms["formula"]
    scaled = mixed and not {"shape", "slope"} & set(small.names)
    if links[0] != links[1] and (scaled or len(terms.names) > 1 or (terms.names and (mixed or steps[0]))):
        refuse(f"its link is {links[0]!r} and the second's is {links[1]!r}")
    if hasattr(first, "days") and first.days is not None:
        same = type(first) is type(second) and getattr(first, "combine", None) == getattr(second, "combine", None)
        if not same or not set(first._variables()) & set(second._variables()):
            refuse("they combine the days of intercourse differently")


def _check_formulas(smaller: Fit, larger: Fit) -> bool:
    """Whether each of the smaller model's columns is shown to be among the larger's, or a combination of them."""
    small, large = smaller._estimate, larger._estimate
    checked, dropped = True, [{name for name, value in _held(e).items() if value == 0} for e in (small, large)]
    links = {getattr(model, "link", "cloglog") for model in (small.model, large.model)}
    for key, terms in small.structure.terms.items():
        prefix, other = "" if key == "formula" else f"{key}.", large.structure.terms.get(key)
        ours = [name for name in terms.names if prefix + name not in dropped[0]]
        theirs = [name for name in (other.names if other else ()) if prefix + name not in dropped[1]]
        extra = [name for name in ours if name not in theirs]
        if not extra and (len(links) == 1 or not ours):
            continue
        if not theirs:
            refuse(f"only the first has {prefix + extra[0]!r}")
        if not (smaller._fit_data and larger._fit_data and smaller._fit_data.study is larger._fit_data.study):
            checked = False
            continue
        timed = bool(small.clocks or large.clocks)
        (inner, cycles), (outer, _) = _columns(smaller, key, ours, timed), _columns(larger, key, theirs, timed)
        if len(links) > 1 and len(np.unique(inner)) > 2:
            refuse("their links differ")
        if len(inner) != len(outer):
            checked = False
            continue
        outer = np.column_stack([np.ones(len(outer)), outer])
        rest = np.abs(inner - outer @ np.linalg.lstsq(outer, inner)[0]).max(0)
        if (rest > 1e-6).any():
            if large.structure.baseline is None or not _by_cycle(cycles, inner[:, rest > 1e-6]):
                refuse(f"only the first has {prefix + ours[rest.argmax()]!r}")
            checked = False
    return checked


def _columns(fit: Fit, key: str, names: list[str], timed: bool) -> tuple[np.ndarray, np.ndarray]:
    """These columns of a formula, centred and scaled, and the cycles in which the rows end.

    There is a line for each day of each of the cohort's rows or, if `timed`, of each of its cycles.
    """
    terms, cohort = fit._estimate.structure.terms[key], fit._data("").cohort
    rows, cycles = each_cycle(cohort) if timed else (np.arange(len(cohort.stop)), cohort.stop)
    values = {name: cohort.values[name][rows] if name in cohort.values else cycles for name in terms.variables}
    columns = terms.columns(values, len(rows))
    wanted = [column.T for name, column in zip(terms.names, columns, strict=True) if name in names]
    matrix = np.column_stack([column.ravel() for column in np.broadcast_arrays(*wanted)]).astype(float)
    matrix -= matrix.mean(0)
    return matrix / np.maximum(np.abs(matrix).max(0), 1e-300), cycles


def _by_cycle(cycles: np.ndarray, columns: np.ndarray) -> bool:
    """Whether these columns depend only on the cycle, so that a baseline may hold them."""
    _, first, place = np.unique(cycles, return_index=True, return_inverse=True)
    return len(columns) == len(place) and np.allclose(columns, columns[first[place]])
