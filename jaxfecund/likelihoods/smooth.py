"""Elementary functions whose first two derivatives stay finite and accurate where those of the plain forms do not."""

from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# This is added to a mixture's share, which may be exactly 0. At a node where the other parts have almost no
# probability, log P would have derivatives as large as 1 / P in that share. They cancel when the nodes are summed, but
# only if they have not outgrown the precision of a double.
LEAST_SHARE = 1e-14

# This marks a value to be computed once and kept. XLA would otherwise compute it again in every use.
stored = jax.lax.optimization_barrier


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, which is 1 at 0."""
    small = jnp.abs(x) < 1e-3
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = 1 + near * (-1 / 2 + near * (1 / 3 + near * (-1 / 4 + near * (1 / 5 - near / 6))))
    return jnp.where(small, series, jnp.log1p(far) / far)


def log(x: Array) -> Array:
    """log(x), with derivatives of 0 at 0, so that a node at which a record has no chance drops out of a sum."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def log_complement(x: Array) -> Array:
    """log(1 - exp(x)), which is -inf from 0 on."""
    return log(jnp.where(x >= 0, 0, -jnp.expm1(x)))


def exp(x: Array) -> Array:
    """exp(x), with derivatives of 0 at infinity, as at minus infinity."""
    return jnp.where(x == jnp.inf, jnp.inf, jnp.exp(jnp.where(x == jnp.inf, 0, x)))


def times(count: Array, term: Array) -> Array:
    """count * term, where a count of 0 gives 0 even if the term is infinite."""
    return jnp.where(count != 0, count * term, 0)


def total(terms: Array) -> Array:
    """The sum over the first axis, `stored`.

    XLA would fuse a plain sum into its user's loop, which does not vectorise.
    """
    return stored(terms.sum(0))


def log_mixture(log_terms: Array, shares: Array) -> Array:
    """log(sum(shares * exp(log_terms))), smooth in shares that are 0."""
    top = jax.lax.stop_gradient(log_terms.max())
    return top + log(total((shares * jnp.exp(jnp.where(jnp.isinf(top), 0, log_terms - top))).ravel()))


def log_mixed_survival(log_survivals: Array, shares: Array) -> Array:
    """`log_mixture` for shares that sum to 1, such that 1 - S stays accurate when it is tiny."""
    change = total(shares * jnp.expm1(log_survivals))
    near = change > -0.01
    return jnp.where(near, jnp.log1p(jnp.where(near, change, 0)), log_mixture(log_survivals, shares))


_LN2, _LN2_REST = 0.693147180369123816490, 1.90821492927058770002e-10  # log 2, split so that n * _LN2 is exact
_DEGREE = 12  # of the series, which is then right to the last digit
_UNDERFLOW = 700.0  # from here on the result is taken as 0, a little before it underflows


@jax.custom_jvp
def decay(x: Array) -> Array:
    """exp(-x) for x from 0 to infinity, as 2^-n exp(r), with the power written into the exponent's bits.

    For its own exponential, XLA may call the C library for each double in turn, which is 8 times slower on a CPU.
    """
    within = jnp.minimum(x, _UNDERFLOW)
    n = jax.lax.round(within / np.log(2), jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    r, series = n * _LN2 - within + n * _LN2_REST, jnp.full_like(x, 1 / factorial(_DEGREE))
    for k in reversed(range(_DEGREE)):
        series = series * r + 1 / factorial(k)
    power = jax.lax.bitcast_convert_type(2.0**52 + 1023 - n, jnp.int64) << 52
    value = jnp.where(x >= _UNDERFLOW, 0, series * jax.lax.bitcast_convert_type(power, jnp.float64))
    return stored(value)


@decay.defjvp
def _slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = decay(*primals)
    return value, -value * tangents[0]
