"""The instruments: `timing`, `accuracy`, the `targets` to run on, and a meter of products.

They measure whatever they are given, and know no rival.
"""
