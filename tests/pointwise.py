"""The package's log-likelihood of each couple or counted row, at given values of the parameters."""

import jax
import numpy as np

import jaxfecund as jf


def logs_and_gradients(model, study):
    """A function of the parameters. It gives each term of the log-likelihood, and a row of its derivatives for each.

    The function is compiled at its first call, so a test that tries several values should keep it.
    """
    loglik = jf.loglik(model, study, pointwise=True)

    def twice(values):
        logs = loglik(dict(zip(loglik.names, values, strict=True)))
        return logs, logs

    compiled = jax.jit(jax.jacfwd(twice, has_aux=True))

    def at(params):
        with jax.enable_x64(True):
            gradients, logs = compiled(np.array([params[name] for name in loglik.names], float))
            return np.asarray(logs), np.asarray(gradients)

    return at


def chances(model, params, study):
    """The chance of each record, in a study with no counts or weights."""
    return np.exp(jf.loglik(model, study, pointwise=True)(params))
