"""A first derivative as a torch operation, which `vmap` can batch and nothing can differentiate."""

import inspect
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._arrays.torch_internals import may_be_transformed

Outputs = tuple[Tensor | None, ...]


def batched(size: int, dims: tuple[int | None, ...], arguments: tuple[Any, ...]) -> list[Any]:
    """Give every tensor the mapped dimension, in front."""
    return [
        x
        if not isinstance(x, Tensor)
        else x.expand(size, *x.shape)
        if dim is None
        else x.movedim(dim, 0)
        for x, dim in zip(arguments, dims, strict=False)
    ]


def first_derivative(function: Callable[..., Outputs], *arguments: Any) -> Outputs:
    """Run a function of plain tensors, which must take any batch dimensions in front."""
    if torch.is_grad_enabled() or may_be_transformed():
        found: Outputs = _FirstDerivative.apply(function, *arguments)
        return found
    return function(*arguments)


def refuse_second_derivative(*unused: Any) -> NoReturn:
    raise NotImplementedError(
        "blarank's svt and svd have no second derivative: take finite differences of the gradient,"
        " or go through torch.linalg.svd"
    )


def cache_signature(function: Any) -> None:
    """Torch would otherwise work it out anew in every call, which a small matrix notices."""
    function.forward.__signature__ = inspect.signature(function.forward)


class _FirstDerivative(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., Outputs], *tensors: Tensor) -> Outputs:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is saved, as nothing follows."""

    @staticmethod
    def vmap(info: Any, in_dims: Any, function: Any, *tensors: Tensor) -> Any:
        found = _FirstDerivative.apply(function, *batched(info.batch_size, in_dims[1:], tensors))
        return found, tuple(None if x is None else 0 for x in found)

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> NoReturn:
        refuse_second_derivative()

    jvp = backward


cache_signature(_FirstDerivative)
