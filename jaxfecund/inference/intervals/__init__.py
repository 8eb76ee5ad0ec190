"""Intervals, tests and tables for the parameters, and for functions of them."""
