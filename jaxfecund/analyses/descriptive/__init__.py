"""Estimates that need no likelihood fit."""
