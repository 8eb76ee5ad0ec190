"""The mathematics: pure JAX functions for one couple or one spell, in parts that `levels.py` puts together.

A `Cycle` gives one cycle's hazard, and a `Heterogeneity` says how couples differ. Together they make a `Process`, the
true distribution of the time to pregnancy. An `Observation` says how a couple was sampled, and what was recorded.

Each part takes `params`, the linear predictors by name, and `data`, one element's values. A docstring says that a part
*reads* the names that it needs in `params`. A cycle's *rate* is -log(1 - h), for hazard h, so that rates add up over
cycles. A couple's *effect* is its own random effect, and *nodes* are the values of it that a quadrature uses.

The parts are frozen dataclasses, since equal ones share their compiled code. Many functions apply `jnp.where` to an
argument as well as to the result. That keeps the branch that is not taken from putting NaN in the derivatives.
"""
