"""Thresholding as a torch operation.

The iteration reads values to decide when to stop, which no transform can trace. So both directions
are `autograd.Function`s, whose bodies see plain tensors, and `vmap` becomes a batch dimension.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._arguments import check_broadcast, per_matrix
from .._untraced import uncompiled
from .shrinkage import Settings, factors_above, gradient_of_matrix, gradient_of_tau, shrunk


@uncompiled
def differentiable_svt(A: Tensor, tau: Any, settings: Settings) -> Tensor:
    batch_shape = tuple(A.shape[:-2])
    if isinstance(tau, Tensor):
        check_broadcast("tau", tuple(tau.shape), batch_shape)
        tau = (tau.reshape(()) if tau.numel() == 1 else tau).expand(batch_shape)
    else:
        if isinstance(tau, list | tuple) and any(getattr(t, "requires_grad", False) for t in tau):
            raise TypeError("tau is a list of tensors that require grad: join them by torch.stack")
        tau = torch.from_numpy(per_matrix("tau", tau, batch_shape).reshape(batch_shape))
    if A.layout != torch.strided and torch.is_grad_enabled() and A.requires_grad:
        raise NotImplementedError("svt has no gradient for a sparse A: pass A.to_dense()")
    result: Tensor = _Threshold.apply(A, tau, settings)[0]
    return result


def _batched(size: int, dims: tuple[int | None, ...], tensors: tuple[Tensor, ...]) -> list[Tensor]:
    """Give every tensor the mapped dimension, in front."""
    return [
        tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
        for tensor, dim in zip(tensors, dims, strict=False)
    ]


class _Threshold(torch.autograd.Function):
    @staticmethod
    def forward(A: Tensor, tau: Tensor, settings: Settings) -> tuple[Tensor, ...]:
        factors, levels = factors_above(A, tau, settings)
        # Autograd forbids in-place changes to a view made in here, but not to a detached one.
        return (shrunk(factors, levels, like=A).detach(), *factors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        A, tau, _ = inputs
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(A, tau, *output[1:])

    @staticmethod
    @uncompiled
    def backward(ctx: Any, upstream: Tensor, *unused: Tensor) -> tuple[Tensor | None, ...]:
        A, tau, U, S, Vh = ctx.saved_tensors
        needs_A, needs_tau, _ = ctx.needs_input_grad
        of_A = of_tau = None
        if needs_A:
            of_A = _Gradient.apply(gradient_of_matrix, upstream, A, tau, U, S, Vh)
        if needs_tau:
            of_tau = _Gradient.apply(_gradient_of_tau, upstream, A, tau, U, Vh).to(tau.device)
        return of_A, of_tau, None

    @staticmethod
    def vmap(info: Any, in_dims: Any, A: Tensor, tau: Tensor, settings: Settings) -> Any:
        A, tau = _batched(info.batch_size, in_dims, (A, tau))
        return _Threshold.apply(A, tau, settings), (0, 0, 0, 0)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        raise NotImplementedError("svt has no forward-mode derivative: use backward, vjp or jacrev")


def _gradient_of_tau(upstream: Tensor, A: Tensor, tau: Tensor, U: Tensor, Vh: Tensor) -> Any:
    """A and τ are arguments so that a second derivative in them is refused, not taken as zero."""
    return gradient_of_tau(upstream, U, Vh)


class _Gradient(torch.autograd.Function):
    """Applies a function of batched tensors, and refuses to be differentiated."""

    @staticmethod
    def forward(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        return function(*tensors).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is saved, as nothing follows."""

    @staticmethod
    def vmap(info: Any, in_dims: Any, function: Callable[..., Tensor], *tensors: Tensor) -> Any:
        return _Gradient.apply(function, *_batched(info.batch_size, in_dims[1:], tensors)), 0

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> NoReturn:
        raise NotImplementedError("svt has no second derivative")

    jvp = backward
