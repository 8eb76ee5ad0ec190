"""Builds search.cpp and calls it. C++ makes the oracle's millions of evaluations a matter of minutes."""

import ctypes
import os
import subprocess
from pathlib import Path

import numpy as np

from .parameters import baseline_names

# These mirror Family, Slot and Study in likelihood.h.
FAMILIES = (
    "BetaGeometric",
    "GammaFrailty",
    "GammaExponential",
    "HazardRegression",
    "NormalFrailty",
    "LatentClass",
    "DaySpecific",
    "TrialMoments",
    "AlternatingBeta",
    "Custom",
)
SLOTS = {"x": 0, "z": 1, "viability": 2, "sterile": 3, "baseline": 4, "day": 10, "spread": 14, "share": 18}
SLOTS |= {"atom": 20, "moment": 23}
COLUMNS = ("x", "z", "entry", "lower", "upper", "event", "days")


class Study(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int) for name in ("family", "couples", "cycles", "coordinates", "classes")),
        *((name, ctypes.c_int) for name in ("current_duration", "truncated", "log_link", "cloglog_link")),
        *((name, ctypes.c_int) for name in ("inverse_link", "best_day", "frailty", "free_moments")),
        *((name, ctypes.c_void_p) for name in ("slots", "groups", *COLUMNS)),
    ]


def build(directory):
    """The compiled library, which is kept in the directory."""
    path = directory / "search.so"
    if not path.exists():
        draft, source = directory / f"search.{os.getpid()}", Path(__file__).with_name("search.cpp")
        flags = ["-std=c++17", "-O2", "-march=native", "-shared", "-fPIC"]
        subprocess.run([os.environ.get("CXX", "c++"), *flags, source, "-o", draft], check=True)
        draft.replace(path)
    library = ctypes.CDLL(str(path))
    library.loss.argtypes = [ctypes.c_void_p] * 3
    library.descend.argtypes = [ctypes.c_void_p] * 4 + [ctypes.c_double]
    library.loss.restype = library.descend.restype = ctypes.c_double
    return library


class Loss:
    """One study's negative log-likelihood."""

    def __init__(self, library, shape, study, coordinates):
        blocks, names, options = [each.block for each in coordinates], baseline_names(shape), shape.options
        # The arrays are kept here for as long as the library points to them.
        self.arrays = {name: np.ascontiguousarray(study[name], float) for name in COLUMNS if name in study}
        self.arrays["slots"] = np.intc([SLOTS[block] + blocks[:k].count(block) for k, block in enumerate(blocks)])
        self.arrays["groups"] = np.intc([list(dict.fromkeys(names)).index(name) for name in names])
        described = Study(
            family=FAMILIES.index(shape.family),
            couples=len(study["x"]),
            cycles=shape.cycles,
            coordinates=len(coordinates),
            classes=options.get("classes", 2),
            current_duration=shape.design == "current_duration",
            truncated=shape.truncated,
            best_day=options.get("combine") == "best_day",
            frailty=options.get("frailty", shape.family == "GammaFrailty"),
            free_moments="order" in options,
            **{f"{link}_link": options.get("link") == link for link in ("log", "cloglog", "inverse")},
            **{name: values.ctypes.data for name, values in self.arrays.items()},
        )
        self.library, self.study = library, ctypes.pointer(described)

    def with_gradient(self, point):
        point, gradient = np.array(point, float), np.empty(len(point))
        return self.library.loss(self.study, point.ctypes.data, gradient.ctypes.data), gradient

    def descend(self, point, lower, upper, tolerance):
        point, lower, upper = (np.array(each, float) for each in (point, lower, upper))
        self.library.descend(self.study, point.ctypes.data, lower.ctypes.data, upper.ctypes.data, tolerance)
        return point
