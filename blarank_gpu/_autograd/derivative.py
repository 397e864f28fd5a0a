"""A first derivative as a torch operation, which `vmap` can batch and nothing can differentiate."""

import inspect
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

Outputs = tuple[Tensor | None, ...]


def batched(size: int, dims: tuple[int | None, ...], tensors: tuple[Tensor, ...]) -> list[Tensor]:
    """Give every tensor the mapped dimension, in front."""
    return [
        tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
        for tensor, dim in zip(tensors, dims, strict=False)
    ]


def refuse_second_derivative(*unused: Any) -> NoReturn:
    raise NotImplementedError(
        "blarank's svt and svd have no second derivative: take finite differences of the gradient,"
        " or go through torch.linalg.svd"
    )


def cache_signature(function: Any) -> None:
    """Torch would otherwise work it out anew in every call, which a small matrix notices."""
    function.forward.__signature__ = inspect.signature(function.forward)


class FirstDerivative(torch.autograd.Function):
    """Runs a function of plain tensors, which must take any batch dimensions in front."""

    @staticmethod
    def forward(function: Callable[..., Outputs], *tensors: Tensor) -> Outputs:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is saved, as nothing follows."""

    @staticmethod
    def vmap(info: Any, in_dims: Any, function: Any, *tensors: Tensor) -> Any:
        found = FirstDerivative.apply(function, *batched(info.batch_size, in_dims[1:], tensors))
        return found, tuple(None if x is None else 0 for x in found)

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> NoReturn:
        refuse_second_derivative()

    jvp = backward


cache_signature(FirstDerivative)
