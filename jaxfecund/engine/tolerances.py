"""The numbers that decide when a search stops and what its end is called, each with its reason.

Distances are in a search's own coordinates, where 1 moves a predictor by about 1.
"""

# Searching.
DECREMENT = 1e-12  # Newton decrement for each unit of weight at which a search has arrived: just above rounding
DECREMENT_RANGE = 1e-20, 1e-6  # but always within these
LOOSE_DECREMENT = 1e-6  # all that can be had where parameters on a natural scale run away together
REFIT_DECREMENT = 1e-8  # for BFGS, which leaves a replicate within a thousandth of a standard error
ROUGH_DECREMENT = 0.3  # for a search that only finds where another should start
STEPS = 300  # a runaway takes about 30
EXTRA_STEPS = 80  # from an extra start, which is of no use if it is still creeping by then
REFIT_STEPS = 40  # BFGS from the forecast takes about 5, so one that takes this many is handed to Newton's method
STRIDE = 3.0  # the longest step, until steps of that length have gone well
SHRINK = 0.35  # of a step that failed
SHORTEST = 1e-11  # a step below this is lost in rounding, and a point this near a bound is on it
ARMIJO = 1e-4  # the share of the promised gain that a step must deliver
ROUNDING = 2e-14  # of a log-likelihood, relative to its size
TOUCHING = 1e-9  # slack at which a constraint counts as active

# Curvature, with the information scaled to a diagonal of 1.
WELL_CURVED = 1e-5  # an eigenvalue above which Cholesky's factor is trusted
LEAST_CURVATURE = 1e-14  # below which an eigenvalue is rounding
EIGENVALUE_ROUNDING = 4e-15  # of any eigenvalue, as a share of the largest

# Diagnosis, in multiples of the search's decrement.
FLAT = 3000  # a complementary log-log that runs to 1 stops with a curvature of up to log(1e12)^2 = 763
GAIN = 100  # a point this much higher shows that the search had not finished
LOSS = 1000  # and one this much lower that the way to it is not flat
SATURATES = 4  # the distance within which a complementary log-log reaches a probability of 1
INVOLVED, UNHELD = 1e-9, 1e-4  # shares of its scale by which a direction moves a parameter at all, and far
RUN = 30  # the distance that a runaway covers. An estimate further out than this has a scale of its own

# Several maxima, in log-likelihood.
SAME_HEIGHT = 1e-3  # ends this close are one maximum, unless they are apart
RIVAL = 2.0  # another maximum this close lies about inside the 95% region, and is reported
REACH = 10.0  # a start whose held maximum is this far below the best is not followed up
ANCHOR_REACH = 4.0  # the same for a replicate, which starts from the held maximum of its full fit

# Design matrices, as the share of a column's length that earlier columns leave unexplained.
COLLINEAR = 1e-11
ILL_CONDITIONED = 1e-2  # below this the Hessian loses over 4 digits, so the kernel gets orthogonal columns instead

MEMORY = 2**30  # bytes of working memory that one launch may ask of an accelerator
