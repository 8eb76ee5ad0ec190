"""Analyses that are built on fits, such as comparisons and simulations, and estimates that need no fit."""
