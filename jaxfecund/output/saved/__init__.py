"""Saving and loading fits. Every release must open what any earlier release has written.

docs/guides/output.md describes the format: strict JSON with a version and a checksum. On loading, a file is checked,
brought to the current format (`upgrades`), validated against that format (`records`) and turned into an estimate
(`estimates`). It may then be joined to the study that it was fitted to.
"""

from __future__ import annotations

import json
import os
from dataclasses import replace
from hashlib import sha256
from typing import Any

import msgspec
import numpy as np

from jaxfecund.codebook import contradictions
from jaxfecund.engine.devices import Workers
from jaxfecund.errors import DataError, ModelError
from jaxfecund.inference.covariances import bound_directions
from jaxfecund.inference.estimate import Estimate, FitData, Group, PooledData, members_of
from jaxfecund.inference.fitting import Job, fit_jobs, require_study
from jaxfecund.inference.groups import group_with_counts
from jaxfecund.inference.imputations import difference, pooled
from jaxfecund.inference.parameter_tables import limits
from jaxfecund.inference.prediction.newdata import as_fitted
from jaxfecund.models.parameters import Role
from jaxfecund.notes import Private, caution, warn
from jaxfecund.output.saved.estimates import (
    UnknownModel,
    estimate_from,
    estimate_to,
    notes_from,
    notes_to,
    number_to,
    require,
)
from jaxfecund.output.saved.records import SavedFit, SavedPool
from jaxfecund.output.saved.upgrades import VERSION, may_have_misread_its_study, upgraded
from jaxfecund.output.writing import Destination, resolved, write_bytes
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import fingerprint
from jaxfecund.study.stacks import for_each
from jaxfecund.study.study import Study
from jaxfecund.version import __version__

FORMAT = "jaxfecund fit"
MAX_BYTES = 50_000_000


def checksum(document: dict[str, Any]) -> str:
    """A hash of the rest of the document, which does not depend on its spacing or on how its numbers are written."""
    content = {key: value for key, value in document.items() if key != "checksum"}
    numbers_alike = json.loads(json.dumps(content), parse_int=float, parse_float=lambda text: float(text) + 0.0)
    return sha256(json.dumps(numbers_alike, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _content(estimate: Estimate, fit_data: FitData | None, profiles: bool = True) -> SavedFit:
    """The record to save. Whatever a loaded fit could not compute without the data is computed first."""
    if fit_data is not None:
        if profiles:
            limits(estimate, fit_data, 0.95, asked=False)  # finds the intervals that summary() shows
        released = bound_directions(estimate, fit_data)
        groups = tuple(group_with_counts(estimate, fit_data, place) for place in range(len(estimate.groups)))
        estimate = replace(estimate, fingerprint=fingerprint(fit_data.cohort), bound_directions=released, groups=groups)
    return estimate_to(estimate)


def _pooled_content(estimate: Estimate, fit_data: FitData | None) -> SavedPool:
    assert estimate.pooling is not None
    return SavedPool(
        imputations=[_content(member, data, profiles=False) for member, data in members_of(estimate, fit_data)],
        complete_df=number_to(estimate.pooling.complete_df),
        warnings=notes_to(estimate.warnings, estimate),
    )


def _builtin(scalar: Any) -> Any:
    """A NumPy scalar or a note as Python's own type."""
    return str(scalar) if isinstance(scalar, str) else scalar.item()


def write_fit(estimate: Estimate, fit_data: FitData | None, path: Destination) -> None:
    content = _content(estimate, fit_data) if estimate.pooling is None else _pooled_content(estimate, fit_data)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        **msgspec.to_builtins(content, enc_hook=_builtin),
    }
    data = (json.dumps(document | {"checksum": checksum(document)}, allow_nan=False, indent=1) + "\n").encode()
    if len(data) > MAX_BYTES:
        raise DataError(f"cannot write {os.fsdecode(path)}: the fit passes the limit of 50 MB for a saved one.")
    write_bytes(data, path, "JSON")


def read_fit(path: Destination, study: Any = None) -> tuple[Estimate, FitData | None]:
    target = resolved(path)
    try:
        document = _document(target)
        estimate = _estimate(document)
    except DataError as error:
        raise DataError(f"cannot load {os.fsdecode(path)}: {error}") from None
    if study is None:
        return estimate, None
    try:
        # The study shows which variable is the cycle, so the warning about that no longer applies.
        warnings = tuple(note for note in estimate.warnings if note.code != "held cycle")
        return with_study(replace(estimate, warnings=warnings), study)
    except (DataError, ModelError) as refusal:
        same_outcomes = isinstance(study, Study) and fingerprint(study._each[0]._base) == estimate.fingerprint
        if not (same_outcomes and may_have_misread_its_study(document)):
            raise
        sentence = (
            "The saved fit is no longer reproduced from this study, though the outcomes are the same. The release that "
            "saved it may have misread a column, as the changelog describes. It is opened as it was saved, without the "
            "study, which serves for tables and predictions. {reason}"
        )
        warn(caution("not reproduced", sentence, reason=Private(f"The reason: {refusal}", "")))
    return estimate, None


def _document(path: Destination) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
            data = b"" if too_large else file.read(MAX_BYTES + 1)
    except OSError as error:
        raise DataError(f"{error.strerror}. Check the path.") from None
    if too_large or len(data) > MAX_BYTES:
        raise DataError("it is larger than 50 MB, the limit for a saved fit.")
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        if FORMAT.encode() in data[:200]:
            raise _damaged("it is cut short, or no longer JSON") from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError("it is not a saved fit. Write one with Fit.save, or with jaxfecund fit --save.")
    return document


def _estimate(document: dict[str, Any]) -> Estimate:
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise _damaged("it has no format version")
    if version > VERSION:
        raise DataError(
            f"it has format version {version}, newer than the {VERSION} that this release reads. Upgrade jaxfecund."
        )
    try:
        if document.get("checksum") != checksum(document):
            raise ValueError("it has changed since it was saved")
        current = upgraded(document)
        if "imputations" in current:
            return _pooled_from(msgspec.convert(current, SavedPool))
        return estimate_from(msgspec.convert(current, SavedFit))
    except UnknownModel as name:
        raise DataError(
            f"it has a model that this release does not know, {str(name)!r}. Upgrade jaxfecund or, for a model from "
            "elsewhere, install its package or import the module that registers it."
        ) from None
    except RecursionError:
        raise _damaged("it is nested too deeply") from None
    except KeyError as key:
        raise _damaged(f"{key} is missing") from None
    except (msgspec.ValidationError, ValueError, TypeError, AttributeError, OverflowError) as error:
        raise _damaged(str(error)[:300].rstrip(".")) from None


def _pooled_from(saved: SavedPool) -> Estimate:
    members = [estimate_from(fit) for fit in saved.imputations]
    require(not any(difference(members[0], other) for other in members[1:]), "its imputations' fits disagree")
    return replace(pooled(members, float(saved.complete_df)), warnings=notes_from(saved.warnings))


def _damaged(reason: str) -> DataError:
    return DataError(f"the file is damaged ({reason}). Use another copy, or fit and save the model again.")


def with_study(saved: Estimate, study: Any) -> tuple[Estimate, FitData]:
    """Join a loaded fit to its study. A pooled fit needs its stack of imputations, or the list of pooled studies."""
    if saved.pooling is None:
        return _joined(saved, study)
    stack, studies = (study._stack, study._each) if isinstance(study, Study) else (None, study)
    count = len(saved.pooling.members)
    if not isinstance(studies, list | tuple) or len(studies) != count:
        raise DataError(
            f"This is not the study that the saved model was fitted to, which had {count} imputations. Give the same "
            f"data with {keyword('imputation')}, or the list of studies that were pooled; or load the fit without "
            "study=."
        )
    pairs = list(zip(saved.pooling.members, studies, strict=True))
    members, data = zip(*for_each(stack, lambda pair: _joined(*pair), pairs), strict=True)
    return replace(pooled(members, saved.pooling.complete_df), warnings=saved.warnings), PooledData(data)


def _joined(saved: Estimate, study: Any) -> tuple[Estimate, FitData]:
    """Join one fit to its study, after checking that it is the study that was fitted.

    The outcomes must have the saved fingerprint. Covariates and clusters are checked by fitting again, which must give
    the saved estimates. The knots, centres and levels remain those that were saved.
    """
    if saved.fingerprint is None:
        raise ModelError("This fit was made from given values, not from a study. Load it without study=.")
    require_study(study)
    model, structure = saved.model, saved.structure
    own = model.select(study)
    if own.sampling.stopping != saved.stopping:
        raise _another("it assumes another chance of stopping")
    if fingerprint(own) != saved.fingerprint:
        raise _another("its times, conceptions, weights or design differ")
    if differences := contradictions(structure.meanings, own.meanings):
        raise _another("; ".join(differences))
    if not set(structure.clocks) <= set(model.info.clocks(own)):
        raise _another("a name in the formula is the cycle in one, and a covariate in the other")
    # The study knows which of its columns is the cycle, and the labels of any column that the file has no record of.
    structure = replace(structure, clocks=model.info.clocks(own), meanings={**own.meanings, **structure.meanings})
    saved = replace(saved, structure=structure)
    nearby = dict(zip(saved.names, saved.values, strict=True))
    # Profiles and refits need the engine's own solution, so the model is fitted again. The saved values are tried first
    # as the start, unless some of them are infinite or not identified.
    for start in (None, nearby) if saved.null_directions.size else (nearby, None):
        try:
            cohort = as_fitted(saved, study, "study")
            job = Job(model, structure, cohort, study, saved.penalty, saved.held, start, saved.covariance)
            [(again, fit_data)] = fit_jobs([job], Workers.of(), explained=False)
        except (DataError, ModelError) as error:
            raise _another(f"the saved model does not apply to it ({str(error).rstrip('.')})") from None
        if again.names == saved.names and _agree(saved, again):
            return replace(saved, parameters=again.parameters), fit_data
    raise _another(
        "it has the same outcomes but does not give the saved estimates, so its covariates or clusters differ"
    )


def _agree(saved: Estimate, again: Estimate) -> bool:
    """Whether fitting again gave the saved log-likelihood, estimates, standard errors and random effects."""
    both = saved.measured & again.measured & np.isfinite(saved.se)
    if np.isnan(saved.reported).any():  # If latent classes coincide their order is arbitrary, so compare only effects.
        both &= [parameter.role is Role.EFFECT for parameter in saved.parameters]
    # A sandwich variance near 0 is replaced by the model-based one. That may have happened in only one of the two fits.
    may_collapse = saved.penalty is not None or any(note.code == "thin" for note in saved.warnings)
    comparable = both & (not (saved.empirical and may_collapse))
    scale = saved.n_couples / again.n_couples if again.pseudo else 1  # weights have mean 1 over the couples counted
    return bool(
        np.isclose(saved.loglik, again.loglik * scale, rtol=1e-7, atol=1e-5)  # allowing for single precision
        and (np.abs(saved.values[both] - again.values[both]) <= 1e-3 * saved.se[both] + 1e-9).all()
        and np.allclose(saved.se[comparable], again.se[comparable], rtol=1e-3, atol=0)
        and all(map(_same_levels, saved.groups, again.groups))
    )


def _same_levels(saved: Group, again: Group) -> bool:
    """Whether the random effects agree.

    If two levels have swapped names, the parameters still agree but these do not.
    """
    return saved.levels.equals(again.levels) and np.allclose(saved.effects, again.effects, atol=1e-2, equal_nan=True)


def _another(reason: str) -> DataError:
    return DataError(
        f"This is not the study that the saved model was fitted to: {reason}. Give the same data with the same "
        "arguments, or load the fit without study=, which is enough for tables and predictions."
    )
