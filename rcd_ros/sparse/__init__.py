"""Sparse Cholesky factors of matrices that have a graph's pattern.

    pattern     where a factor has entries, for the better order of `ordering` and `dissection`
    laplacian   the factor of the weighted Laplacian, which follows a growing graph. Its kernels are
                in `laplacian_columns`, `laplacian_solve` and `laplacian_update`
    grounded    the same with priors on the diagonal
    blocks      the factor of a matrix of 3x3 blocks, for the certificate. It is stored as `panels`,
                and its kernels are in `supernodal` and `blas`
    normal_equations   least squares with 3 or 6 unknowns a node, on that block factor

Eliminating a node joins all its remaining neighbours to each other. The entries that this adds are
the *fill*. The *parent* of a column is its first row below the diagonal, which makes the columns of
each component an *elimination tree*. A column's rows all lie on its path to the root.

Long kernels return after a slice of work, and say where to go on. They count work roughly, as
entries visited plus a small constant for each node or column, and never by the clock.
"""
