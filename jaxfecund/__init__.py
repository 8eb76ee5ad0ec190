"""Fecundability, the chance of conception per cycle, by maximum likelihood.

Names are imported on first use, so that the command line's help loads neither JAX nor pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxfecund.errors import DataError, FitWarning, ModelError, Status
from jaxfecund.models.registry import BUILT_IN as _MODELS
from jaxfecund.models.registry import WRAPPERS as _WRAPPERS
from jaxfecund.version import __version__ as __version__

# The public modules, and then the module in which each other public name is defined.
_MODULES = {"datasets": "datasets", "pearl": "analyses.pearl"}
_HOMES = {
    "Study": "study.study",
    "read": "io",
    **{name: f"models.{module}" for name, module in (_MODELS | _WRAPPERS).items()},
    "Custom": "models.custom",
    "CustomHazard": "models.custom",
    "Parameter": "models.custom",
    "fit": "inference.results",
    "Fit": "inference.results",
    "load": "inference.results",
    "from_params": "inference.results",
    "from_draws": "inference.results",
    "e_value": "output.e_values",
    "fit_many": "analyses.many",
    "cross_validate": "analyses.validation",
    "lr_test": "analyses.comparisons",
    "compare": "analyses.comparisons",
    "compare_treatments": "analyses.treatments",
    "ratio_table": "analyses.ratio_tables",
    "export": "output.journal.exporting",
    "plot": "output.plots.tables",
    "pool": "analyses.pooling",
    "censoring_weights": "analyses.censoring_weights",
    "simulate": "analyses.simulation.scenario",
    "simulation_study": "analyses.simulation.replication",
    "sample_size": "analyses.simulation.power",
    "Refits": "inference.resampling.bootstrap",
    "loglik": "inference.results",
    "argmax": "inference.pure",
    "life_table": "analyses.descriptive.life_tables",
    "duration_curve": "analyses.descriptive.durations",
    "log_rank": "analyses.descriptive.life_tables",
    "moment_estimates": "analyses.descriptive.moments",
}
__all__ = ["DataError", "FitWarning", "ModelError", "Status", *_MODULES, *_HOMES]

if TYPE_CHECKING:  # for editors and type checkers
    from jaxfecund import datasets as datasets
    from jaxfecund.analyses import pearl as pearl
    from jaxfecund.analyses.censoring_weights import censoring_weights as censoring_weights
    from jaxfecund.analyses.comparisons import compare as compare
    from jaxfecund.analyses.comparisons import lr_test as lr_test
    from jaxfecund.analyses.descriptive.durations import duration_curve as duration_curve
    from jaxfecund.analyses.descriptive.life_tables import life_table as life_table
    from jaxfecund.analyses.descriptive.life_tables import log_rank as log_rank
    from jaxfecund.analyses.descriptive.moments import moment_estimates as moment_estimates
    from jaxfecund.analyses.many import fit_many as fit_many
    from jaxfecund.analyses.pooling import pool as pool
    from jaxfecund.analyses.ratio_tables import ratio_table as ratio_table
    from jaxfecund.analyses.simulation.power import sample_size as sample_size
    from jaxfecund.analyses.simulation.replication import simulation_study as simulation_study
    from jaxfecund.analyses.simulation.scenario import simulate as simulate
    from jaxfecund.analyses.treatments import compare_treatments as compare_treatments
    from jaxfecund.analyses.validation import cross_validate as cross_validate
    from jaxfecund.inference.pure import argmax as argmax
    from jaxfecund.inference.resampling.bootstrap import Refits as Refits
    from jaxfecund.inference.results import Fit as Fit
    from jaxfecund.inference.results import fit as fit
    from jaxfecund.inference.results import from_draws as from_draws
    from jaxfecund.inference.results import from_params as from_params
    from jaxfecund.inference.results import load as load
    from jaxfecund.inference.results import loglik as loglik
    from jaxfecund.io import read as read
    from jaxfecund.models.alternating_beta import AlternatingBeta as AlternatingBeta
    from jaxfecund.models.beta_geometric import BetaGeometric as BetaGeometric
    from jaxfecund.models.custom import Custom as Custom
    from jaxfecund.models.custom import CustomHazard as CustomHazard
    from jaxfecund.models.custom import Parameter as Parameter
    from jaxfecund.models.day_specific import DaySpecific as DaySpecific
    from jaxfecund.models.exits import Exits as Exits
    from jaxfecund.models.gamma_exponential import GammaExponential as GammaExponential
    from jaxfecund.models.gamma_frailty import GammaFrailty as GammaFrailty
    from jaxfecund.models.hazard_regression import HazardRegression as HazardRegression
    from jaxfecund.models.heaped import Heaped as Heaped
    from jaxfecund.models.latent_class import LatentClass as LatentClass
    from jaxfecund.models.normal_frailty import NormalFrailty as NormalFrailty
    from jaxfecund.models.trial_moments import TrialMoments as TrialMoments
    from jaxfecund.output.e_values import e_value as e_value
    from jaxfecund.output.journal.exporting import export as export
    from jaxfecund.output.plots.tables import plot as plot
    from jaxfecund.study.study import Study as Study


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
