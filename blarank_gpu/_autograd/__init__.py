"""The engine as torch operations, with their rules for derivatives, `vmap` and the compiler.

Its modules import torch, so the layers above import them late.
"""
