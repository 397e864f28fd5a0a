"""Recovering a low-rank matrix from corrupted or missing entries: the iteration of robust PCA.

It thresholds through the engine on every step.
"""
