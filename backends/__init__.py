"""Private to blarank-gpu: one module per array library, each imported on first use.

A module defines a `blarank_gpu._arrays.contract.Backend` and those of these functions that apply:
``of(array)``, ``on_cpu()``, ``on_cuda(index)``, ``cuda_count()`` and ``describe(index)``.
"""
