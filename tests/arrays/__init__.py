"""The dense kernels that every algorithm shares, such as long sums."""
