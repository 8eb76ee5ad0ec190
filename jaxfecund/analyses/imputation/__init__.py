"""Pooling fits over imputations."""
