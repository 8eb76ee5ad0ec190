"""Estimators of a trial's fecundability ratio."""
