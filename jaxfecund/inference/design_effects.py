"""Design effects: how much more a weighted or clustered estimate varies than its pseudo-likelihood suggests.

A statistic that would be a chi-square in a simple random sample is, under a design, a sum of chi-squares on one degree
of freedom, each times a design effect. Those are the eigenvalues of the design's covariance relative to the model's
own (Rao and Scott 1984). The test of fit, the likelihood-ratio test and AIC are all corrected by them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from jaxfecund.errors import ModelError
from jaxfecund.inference.covariances import relative_factor
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.spelling import keyword


@dataclass(frozen=True)
class DesignTest:
    """`statistic` is F: the uncorrected `chi_square`, over its own degrees of freedom and its mean `design_effect`.

    `df` is Satterthwaite's, which is the smaller the more the design effects differ. Without clusters,
    `denominator_df` is infinite.
    """

    statistic: float
    df: float
    p_value: float
    denominator_df: float
    chi_square: float
    design_effect: float


def f_p_value(statistic: float, df: float, denominator_df: float) -> float:
    return float(chdtrc(df, df * statistic) if np.isinf(denominator_df) else fdtrc(df, denominator_df, statistic))


def satterthwaite_df(effects: np.ndarray) -> float:
    """Those of the scaled chi-square that has the mean and variance of a sum with these design effects."""
    return float(effects.sum() ** 2 / (effects**2).sum())


def require_variation(estimate: Estimate, what: str) -> None:
    if estimate.n_clusters == 1 or not np.isfinite(estimate.cov_factor).all():
        raise ModelError(
            f"{what} allows for the design by how much the sampling units differ, and this study has only one. Leave "
            f"{keyword('cluster')} out if its couples can be taken as independent."
        )


def design_effects(estimate: Estimate, fit_data: FitData, places: list[int] | None = None) -> np.ndarray:
    """Those of the parameters in these places, or of all, under the fit's own sandwich or jackknife.

    There is one for each direction in which they are free to move, and so none for an estimate on its bound.
    """
    relative = relative_factor(estimate, fit_data)
    if places is not None:
        own = fit_data.solution.cov_factor[places]
        lengths = np.linalg.norm(own, axis=1, keepdims=True)
        _, sizes, axes = np.linalg.svd(own / np.where(lengths > 0, lengths, 1), full_matrices=False)
        relative = axes[sizes > 1e-10] @ relative
    return np.linalg.eigvalsh(relative @ relative.T)


def mean_design_effect(estimate: Estimate, fit_data: FitData) -> float:
    """That of the data's share of the information. If no parameter is free to move, it is Kish's for the weights."""
    effects = design_effects(estimate, fit_data)
    if not len(effects):
        return fit_data.cohort.weighting_effect
    # A prior counts in the covariance as an independent unit, which has a design effect of 1.
    return float((effects.sum() - estimate.shrinkage) / (len(effects) - estimate.shrinkage))
