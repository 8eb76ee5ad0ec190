"""Mistakes that the author of a model might make."""

from dataclasses import dataclass

import pytest
from outside.frailty import DISPERSION, InverseGaussianFrailty
from outside.inverse_gaussian import InverseGaussian

import jaxfecund as jf
from jaxfecund.models.registry import register


def test_a_closed_form_refuses_a_cycle_that_it_does_not_multiply(smoking):
    @dataclass(frozen=True)
    class Mismatched(InverseGaussianFrailty):
        def _parts(self, b):
            cycle = b.hazard("logit", "odds ratio")
            b.auxiliary(b.couples, "dispersion", DISPERSION, "log")
            return cycle, InverseGaussian()

    with pytest.raises(jf.ModelError, match="multiplies a rate"):
        jf.fit(Mismatched(), smoking)


def test_a_built_in_name_cannot_be_taken():
    with pytest.raises(ValueError, match="already"):
        register(type("GammaFrailty", (), {}))
