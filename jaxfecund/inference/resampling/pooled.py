"""The bootstrap of a pooled fit: each imputation is resampled in turn, and the replicates are taken together."""

from __future__ import annotations

from dataclasses import fields

import numpy as np

from jaxfecund.engine.devices import Workers
from jaxfecund.engine.refits import Replicates
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.pooling.members import members_of
from jaxfecund.inference.pooling.rubin import widening
from jaxfecund.inference.resampling.bootstrap import Refits
from jaxfecund.inference.resampling.drawing import drawn
from jaxfecund.spelling import keyword


def drawn_in_turn(
    estimate: Estimate, fit_data: FitData, n: int, seed: int, kind: str, workers: Workers, progress: bool | None
) -> Replicates:
    """Replicate i is of imputation i mod m, and depends only on the seed and i."""
    members = members_of(estimate, fit_data)
    m, parts = len(members), []
    for k, member in enumerate(members[:n]):
        own_seed = int(np.random.SeedSequence([seed, k]).generate_state(1, np.uint64)[0] >> np.uint64(1))
        parts.append(drawn(*member, len(range(k, n, m)), own_seed, kind, workers, progress))
    order = np.argsort(np.concatenate([np.arange(k, n, m) for k in range(len(parts))]))
    return Replicates(*(np.concatenate([getattr(part, it.name) for part in parts])[order] for it in fields(Replicates)))


class PooledRefits(Refits):
    """Replicates of several imputations. Standard errors and intervals are of the replicates after `widening`."""

    def _usable(self) -> np.ndarray:
        assert self._estimate.pooling is not None
        centres = np.array([member.reported for member in self._estimate.pooling.members])
        return np.clip(super()._usable() + widening(centres, np.arange(len(self))), *self._estimate.bounds)

    def _corrected(self, values: np.ndarray, z: np.ndarray) -> np.ndarray:
        raise ModelError(
            "BCa corrects the replicates of one fit, not of several imputations. Use "
            f"{keyword('method', 'percentile', flag='--bootstrap-method')}."
        )
