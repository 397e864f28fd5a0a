"""Singular value thresholding and its derivative, by either route, on any backend."""
