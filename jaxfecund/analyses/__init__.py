"""Analyses built on many fits."""
