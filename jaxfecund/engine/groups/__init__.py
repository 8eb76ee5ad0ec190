"""The marginal likelihood of units that share the normal effects of groups, such as clinics.

`modes.py` finds the effects' conditional modes, and `integrals.py` integrates the effects out around those.
They share this notation:

    u   the groups' effects
    D   the diagonal matrix of their variances
    a   the vector with u = D a, which is used because a variance may be 0, and D then has no inverse
    F   the log-likelihood given u, with each couple's own effect already integrated out
    H   minus the Hessian of F in u
"""
