"""Cumulative incidence under a model of conceiving and leaving: a sum of the chances of ending in each cycle."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate
from jaxfecund.spelling import call, keyword


def incidence_kinds(estimate: Estimate, kind: Any) -> list[str]:
    """That of conceiving, and then that of each reason for leaving."""
    reasons = estimate.structure.reasons
    if not reasons and isinstance(kind, str) and kind.startswith("incidence"):
        raise ModelError(
            "An incidence allows for leaving, of which this model says nothing. Give the study "
            f"{keyword('competing')}, and fit jf.Exits around the model; or take the incidence from "
            f"{call('jf.life_table')}."
        )
    return ["incidence", *(f"incidence[{reason}]" for reason in reasons)] if reasons else []


def accumulated(
    logs: np.ndarray, gradients: np.ndarray, broken: np.ndarray, spans: np.ndarray
) -> tuple[np.ndarray, ...]:
    """log(1 - incidence) after these numbers of cycles, from `log_chances` of each couple's ending in each."""
    shape = len(logs), -1, max(spans.max(), 1)
    chances = np.exp(logs)
    slopes = np.where(chances[..., None] > 0, gradients, 0) * chances[..., None]
    total = np.cumsum(chances.reshape(shape), 2)[:, :, spans - 1] * (spans > 0)
    slope = np.cumsum(slopes.reshape(*shape, slopes.shape[-1]), 2)[:, :, spans - 1] * (spans > 0)[:, None]
    total, slope = np.minimum(total, 1).reshape(len(logs), -1), slope.reshape(len(logs), -1, slopes.shape[-1])
    broken = np.logical_or.accumulate(broken.reshape(shape[1:]), 1)[:, spans - 1].ravel()
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log1p(-total), -slope / (1 - total)[..., None], broken
