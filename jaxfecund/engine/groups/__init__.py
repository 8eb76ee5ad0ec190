"""The likelihood of units that share the normal effects of groups, such as clinics, with those integrated out.

`modes.py` finds the effects' most likely values. About those, `quadrature.py` integrates one factor in which the units
nest, and `laplace.py` any other. `marginal.py` chooses between them, and is what the rest of the engine calls.

Each integral is a JAX function of quantities that are sums over the data, such as a group's log-likelihood. Its Hessian
has two parts, both by automatic differentiation. One is that of the function, with those quantities taken as linear in
the parameters. The other is their own curvature, weighted by the function's slopes in them, which takes a pass.
"""
