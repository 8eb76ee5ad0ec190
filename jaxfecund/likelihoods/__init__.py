"""The mathematics: pure JAX functions for one couple or one spell, in parts that `levels.py` puts together.

A `Cycle` and a `Heterogeneity` make a `Process`, the true law of the time to pregnancy. An `Observation` says how that
time came to be in a study. Parts are frozen dataclasses, since equal ones share their compiled code.
"""
