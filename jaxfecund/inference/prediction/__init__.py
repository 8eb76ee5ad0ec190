"""Predictions from a fit, for couples with given covariates."""
