"""Simulated studies, one or many."""
