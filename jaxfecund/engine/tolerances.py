"""The numbers that decide when a search stops and what status its result gets, each with its reason.

Distances are in the search's coordinates, in which a change of 1 moves a linear predictor by about 1.
"""

# Searching.
# A search has converged below this decrement for each unit of weight. It is just above rounding error.
DECREMENT = 1e-12
DECREMENT_RANGE = 1e-20, 1e-6  # the range to which that tolerance is clipped
LOOSE_DECREMENT = 1e-6  # the best attainable where several parameters on a natural scale run away together
REFIT_DECREMENT = 1e-8  # for BFGS; it leaves a replicate within a thousandth of a standard error of its maximum
ROUGH_DECREMENT = 0.3  # for a search that only finds a starting point for another
STEPS = 300  # the most steps of a search; a parameter that runs away takes about 30
EXTRA_STEPS = 80  # the most from an extra start, which is of no use if it is still creeping by then
REFIT_STEPS = 40  # BFGS usually takes about 5. After this many, Newton's method takes the replicate over.
STRIDE = 3.0  # the longest step allowed at first; it doubles while steps of full length succeed
SHRINK = 0.35  # the factor by which a failed step is shortened
SHORTEST = 1e-11  # a step below this is lost in rounding, and a point this near a bound is on it
ARMIJO = 1e-4  # the share of its predicted gain that a step must achieve (Armijo's condition)
ROUNDING = 2e-14  # the relative rounding error of a log-likelihood
TOUCHING = 1e-9  # the slack below which a constraint counts as active

# Curvature. These are eigenvalues of an information matrix that is scaled to have a diagonal of 1.
WELL_CURVED = 1e-5  # above this, the Cholesky factor is accurate enough
LEAST_CURVATURE = 1e-14  # below this, an eigenvalue is only rounding error
EIGENVALUE_ROUNDING = 4e-15  # the rounding error of any eigenvalue, as a share of the largest
DEPENDENT = 1e-13  # below this, an eigenvalue of the constraints' unit normals' cross-product counts as 0

# Diagnosis. These are multiples of the decrement at which the search stops.
# Less curvature than this counts as none. A probability that tends to 1 under the complementary log-log link stops with
# a curvature of up to log(1e12)^2 = 763.
FLAT = 3000
GAIN = 100  # a point that is higher by this much shows that the search had not finished
LOSS = 1000  # a point that is lower by this much shows that the direction to it is not flat

# Diagnosis. These are distances.
SATURATES = 4  # the distance within which the complementary log-log link reaches a probability of 1
# A direction involves a parameter if it moves it by the first share of its scale. A flat direction leaves the parameter
# unidentified if it moves it by the second.
INVOLVED, UNHELD = 1e-9, 1e-4
RUN = 30  # about how far a parameter that runs away has gone when the search stops

# Several maxima. These are differences in log-likelihood.
TIED = 1e-7  # a smaller difference shows only where two searches happened to stop
SAME_HEIGHT = 1e-3  # two runs that end this close in log-likelihood have found the same maximum
RIVAL = 2.0  # another maximum this close lies about inside the 95% region, and is reported
REACH = 10.0  # a start with frozen parameters is given up if its constrained maximum is this far below the best
ANCHOR_REACH = 4.0  # the same for a replicate, which starts from the full fit's constrained maxima

# Design matrices. These are shares of a column's length that the earlier columns leave unexplained.
COLLINEAR = 1e-11  # below this the column is a linear combination of the others
ILL_CONDITIONED = 1e-2  # below this the Hessian loses over 4 digits, so the kernel gets orthogonal columns instead

MEMORY = 2**30  # bytes of working memory that one launch may ask of an accelerator
