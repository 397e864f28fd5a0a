"""Thresholding as an eager torch operation.

The work reads values to decide how to go on, which no transform can trace. So every direction is an
`autograd.Function`, whose body sees plain tensors, and `vmap` becomes a batch dimension.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._arrays.torch_internals import may_be_in_forward_mode
from .._engine.thresholding.forward import Settings
from .._intake.levels import check_broadcast, per_matrix
from .._intake.tensor_subclasses import distributed_like, plain_tensor
from .._intake.wrappers import plain
from .call import Call, result_dtype
from .derivative import FirstDerivative, batched, cache_signature
from .untraced import refuse_tracing, uncompiled


def differentiable_svt(
    A: Tensor, levels: Any, settings: Settings, device: Any = None, library: str | None = None
) -> Tensor:
    refuse_tracing()
    name = settings.level_name
    original, A, levels = A, plain_tensor(A, "A"), plain(levels, name)
    batch_shape = tuple(A.shape[:-2])
    if not isinstance(levels, Tensor):
        if isinstance(levels, list | tuple) and any(getattr(x, "requires_grad", 0) for x in levels):
            raise TypeError(
                f"{name} is a list of tensors that require grad: join them by torch.stack"
            )
        levels = torch.from_numpy(per_matrix(name, levels, batch_shape).reshape(batch_shape))
    elif levels.shape != batch_shape:
        check_broadcast(name, tuple(levels.shape), batch_shape)
        levels = over_batch(levels, batch_shape)
    if A.layout != torch.strided and torch.is_grad_enabled() and A.requires_grad:
        raise NotImplementedError("svt has no gradient for a sparse A: pass A.to_dense()")
    # Forward mode goes on under `no_grad`.
    call = Call(settings, device, library, torch.is_grad_enabled() or may_be_in_forward_mode())
    return distributed_like(_Threshold.apply(A, levels, call)[0], original)


def over_batch(levels: Tensor, batch_shape: tuple[int, ...]) -> Tensor:
    return (levels.reshape(()) if levels.ndim and levels.numel() == 1 else levels).expand(
        batch_shape
    )


class _Threshold(torch.autograd.Function):
    @staticmethod
    def forward(A: Tensor, levels: Tensor, call: Call) -> tuple[Tensor, ...]:
        return call.forward(A, levels)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        A, levels, ctx.call = inputs
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(A, levels, *output[1:])
        if may_be_in_forward_mode():
            ctx.save_for_forward(A, levels, *output[1:])

    @staticmethod
    @uncompiled
    def backward(ctx: Any, upstream: Tensor | None, *unused: None) -> tuple[Tensor | None, ...]:
        if upstream is None:
            return None, None, None
        gradients = partial(ctx.call.gradients, ctx.needs_input_grad[:2])
        return *FirstDerivative.apply(gradients, upstream, *ctx.saved_tensors), None

    @staticmethod
    def vmap(info: Any, in_dims: Any, A: Tensor, levels: Tensor, call: Call) -> Any:
        return _Threshold.apply(*batched(info.batch_size, in_dims, (A, levels)), call), 0

    @staticmethod
    @uncompiled
    def jvp(ctx: Any, of_A: Tensor | None, of_levels: Tensor | None, unused: None) -> Any:
        A, levels, *saved = ctx.saved_tensors
        tangent = partial(ctx.call.tangent, of_A is not None)
        if of_A is None:
            of_A = torch.zeros(A.shape, dtype=result_dtype(A), device=A.device)
        of_levels = torch.zeros_like(levels) if of_levels is None else of_levels
        (change,) = FirstDerivative.apply(tangent, of_A, of_levels, A, levels, *saved)
        return change, *[None] * len(saved)


cache_signature(_Threshold)
