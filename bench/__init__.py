"""The benchmarks. Run ``python -m bench --help`` in a clone."""
