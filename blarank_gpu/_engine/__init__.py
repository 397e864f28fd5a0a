"""One way down for a matrix that has been taken in: pose it, solve it chunk by chunk, package it.

It trusts its arguments, so loops and backward passes call it directly. `driver` does this for
triplets, and `thresholding` for U (S − τ) Vh and its derivative.
"""
