"""The modules `blarank_gpu.torch` and `blarank_gpu.sklearn`."""
