"""Splitting a matrix into low-rank and sparse parts."""

from .api import RobustPCAResult, robust_pca

__all__ = ["RobustPCAResult", "robust_pca"]
