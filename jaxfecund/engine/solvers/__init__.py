"""Solvers: pure steps that are told of one point, and name the next."""
