"""Proves rotations optimal, by a lower bound on the cost of all others that meets their own cost.

In the order of reading:

    dual            the certificate matrix `S`, and two bounds from its sparse Cholesky factor
    world           priors as edges, so that everything here covers them too
    residual_bound  a bound with no factor of `S`, for small residuals on a well-connected graph
    fiedler         how well connected a graph is, for that bound
    staircase       the best bound that exists, and a way out of a local minimum
    escape          which of these is tried when

A bound that is returned holds for any rotations, optimal or not, and allows for rounding errors.
A test that fails proves nothing: the rotations may be optimal all the same.
"""
