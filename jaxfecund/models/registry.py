"""The models by name, for `jf.`, the command line and saved fits. A model is imported only when it is asked for."""

from functools import cache
from importlib import import_module
from typing import Any, TypeVar

BUILT_IN = {
    "BetaGeometric": "beta_geometric",
    "GammaFrailty": "gamma_frailty",
    "GammaExponential": "gamma_exponential",
    "HazardRegression": "hazard_regression",
    "NormalFrailty": "normal_frailty",
    "LatentClass": "latent_class",
    "DaySpecific": "day_specific",
    "TrialMoments": "trial_moments",
    "AlternatingBeta": "alternating_beta",
}
WRAPPERS = {  # each goes around one of the others
    "Heaped": "heaped",
    "Exits": "exits",
}
_MODULES = BUILT_IN | WRAPPERS
_outside: dict[str, type] = {}
Kind = TypeVar("Kind", bound=type)


def register(kind: Kind) -> Kind:
    """Let fits of a model from outside the package be saved and loaded, under the name of its class."""
    if kind.__name__ in _MODULES:
        raise ValueError(f"jaxfecund has a model called {kind.__name__} already. Give the class another name.")
    _outside[kind.__name__] = kind
    return kind


@cache
def _register_installed() -> None:
    """Register every installed model at once, so that a name in a saved file never decides what is imported."""
    from importlib.metadata import entry_points

    for entry in entry_points(group="jaxfecund.models"):
        register(entry.load())


def outside_models() -> dict[str, type]:
    _register_installed()
    return _outside


def model_class(name: str) -> Any:
    """The model's class, or None if there is no model of that name."""
    if name in _MODULES:
        return getattr(import_module(f"jaxfecund.models.{_MODULES[name]}"), name)
    return outside_models().get(name)
