"""Arrays of any library: the lowest layer, which knows nothing of A or of θ.

Here are the contract that `backends/` fulfils, finding a backend, the workspace of one call, and
the small dense kernels: long sums, orthogonalisation, checked factorisations and batches.
"""
