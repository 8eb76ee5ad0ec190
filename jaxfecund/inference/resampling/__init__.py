"""Bootstraps and refits, and drawing outcomes from a fit."""
