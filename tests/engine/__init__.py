"""Batches, chunks and thresholding."""
