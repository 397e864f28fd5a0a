"""The optional compiled kernels for NumPy arrays and CPU tensors. docs/kernels.md explains them.

`c/` has their source, `extension` loads it, and `cpu` decides which work they take.
"""
