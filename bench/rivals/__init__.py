"""The ways to do without this library: other libraries' solvers, and Gram + `eigh`.

A new rival is one entry in `peers`. The baselines of the paper alone are in `paper/`.
"""
