"""Fecundability, the chance of conception per cycle, by maximum likelihood.

Names are imported on first use, so that the command line's help loads neither JAX nor pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxfecund.errors import DataError, FitWarning, ModelError, Status

__version__ = "0.1.0"

_MODULES = {"datasets": "data.datasets", "pearl": "descriptive.pearl"}
_HOMES = {
    "Study": "data.study",
    "read": "data.files",
    "BetaGeometric": "models.beta_geometric",
    "GammaFrailty": "models.gamma_frailty",
    "GammaExponential": "models.gamma_exponential",
    "HazardRegression": "models.hazard_regression",
    "NormalFrailty": "models.normal_frailty",
    "LatentClass": "models.latent_class",
    "DaySpecific": "models.day_specific",
    "TrialMoments": "models.trial_moments",
    "AlternatingBeta": "models.alternating_beta",
    "Custom": "models.custom",
    "Parameter": "models.custom",
    "fit": "fitting",
    "Fit": "fitting",
    "load": "fitting",
    "from_params": "fitting",
    "fit_many": "analyses.many",
    "lr_test": "analyses.comparisons",
    "compare": "analyses.comparisons",
    "compare_treatments": "analyses.treatments",
    "pool": "analyses.pooling",
    "simulate": "analyses.simulation",
    "simulation_study": "analyses.replication",
    "sample_size": "analyses.power",
    "Refits": "inference.bootstrap",
    "loglik": "inference.pure",
    "life_table": "descriptive.life_tables",
    "log_rank": "descriptive.rank_test",
    "moment_estimates": "descriptive.moments",
}
__all__ = ["DataError", "FitWarning", "ModelError", "Status", *_MODULES, *_HOMES]

if TYPE_CHECKING:
    pass


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        value = import_module(f"{__name__}.{_MODULES[name]}")
    elif name in _HOMES:
        value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    else:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
