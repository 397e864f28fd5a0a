"""From whatever the caller holds to an operator: unwrap it, check it, scale it, cut it in chunks.

A new kind of matrix is recognised here, and multiplied in `_operators`. `panels/` takes in
matrices beyond memory.
"""
