"""Solvers. Each is a pure function that is given the objective at one point, and proposes the next point."""
