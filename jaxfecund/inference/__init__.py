"""Fitting a model to a study, and the intervals, tests, bootstraps and predictions that follow from the fit."""
