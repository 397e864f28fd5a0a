"""From whatever the caller holds to an operator: unwrap it, check it, scale it, cut it in chunks.

A backend's `adopt` says whether a matrix is a dense stack, a `Csr` or `Products`, and `scaling`
makes an operator of each. `_streaming` takes in matrices beyond memory.
"""
