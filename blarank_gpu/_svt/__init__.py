"""Singular value thresholding: the public function, its core, and its torch operation."""

from .api import svt

__all__ = ["svt"]
