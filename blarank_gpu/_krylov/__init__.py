"""Blocked deflation and its parts. Start at `deflation`, which reads like docs/method.md.

The derivative of thresholding from its triplets, by conjugate gradients, is here too.
"""
