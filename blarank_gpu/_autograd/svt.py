"""Thresholding as a torch operation.

The work reads values to decide how to go on, which no transform can trace. So both directions are
`autograd.Function`s, whose bodies see plain tensors, and `vmap` becomes a batch dimension.
"""

import inspect
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._arrays.contract import Backend
from .._engine.thresholding.backward import gradients
from .._engine.thresholding.forward import Settings, threshold
from .._engine.thresholding.small import gradients_small, is_small, threshold_small
from .._intake.inputs import Input, place, take_in_on
from .._intake.levels import check_broadcast, measured_with_tau, per_matrix
from .._intake.tensor_subclasses import distributed_like, plain_tensor
from .._intake.wrappers import plain
from .untraced import uncompiled

_HOST_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


@dataclass
class _Call:
    """What both directions share."""

    settings: Settings
    device: Any
    library: str | None
    is_recorded: bool
    places: tuple[Backend, Backend] | None = None
    """Chosen once, so that both directions run on the same device. The short cut needs none."""

    def take_in(self, A: Tensor) -> Input:
        self.places = self.places or place(A, self.device, self.library, self.settings.method)
        return take_in_on(A, *self.places)

    def suits_short_cut(self, A: Tensor) -> bool:
        is_plain = A.is_cpu and A.layout == torch.strided and A.dtype in _HOST_DTYPES
        is_default = self.device is None and self.library is None and self.settings.is_plain
        return is_plain and is_default and is_small(A.shape)


@uncompiled
def differentiable_svt(
    A: Tensor, tau: Any, settings: Settings, device: Any = None, library: str | None = None
) -> Tensor:
    original, A, tau = A, plain_tensor(A, "A"), plain(tau, "tau")
    batch_shape = tuple(A.shape[:-2])
    if not isinstance(tau, Tensor):
        if isinstance(tau, list | tuple) and any(getattr(t, "requires_grad", False) for t in tau):
            raise TypeError("tau is a list of tensors that require grad: join them by torch.stack")
        tau = torch.from_numpy(per_matrix("tau", tau, batch_shape).reshape(batch_shape))
    elif tau.shape != batch_shape:
        check_broadcast("tau", tuple(tau.shape), batch_shape)
        tau = (tau.reshape(()) if tau.ndim and tau.numel() == 1 else tau).expand(batch_shape)
    is_recorded = torch.is_grad_enabled()
    if A.layout != torch.strided and is_recorded and A.requires_grad:
        raise NotImplementedError("svt has no gradient for a sparse A: pass A.to_dense()")
    call = _Call(settings, device, library, is_recorded)
    return distributed_like(_Threshold.apply(A, tau, call)[0], original)


def _batched(size: int, dims: tuple[int | None, ...], tensors: tuple[Tensor, ...]) -> list[Tensor]:
    """Give every tensor the mapped dimension, in front."""
    return [
        tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
        for tensor, dim in zip(tensors, dims, strict=False)
    ]


class _Threshold(torch.autograd.Function):
    @staticmethod
    def forward(A: Tensor, tau: Tensor, call: _Call) -> tuple[Tensor, ...]:
        if call.suits_short_cut(A) and tau.is_floating_point():
            found = threshold_small(A.numpy(force=True), tau.item(), call.settings.tol)
            if found is not None:
                result, *rest = map(torch.from_numpy, found)
                # Torch cannot resize NumPy's memory.
                return result.clone(), *rest
        source, levels = measured_with_tau(call.take_in(A), tau)
        outcome = threshold(source, levels, call.settings, call.is_recorded)
        saved = (x if isinstance(x, Tensor) else torch.from_numpy(x) for x in outcome.saved)
        result = outcome.like(A)
        is_borrowed = call.library is None and source.backend.name == "numpy"
        # Autograd forbids in-place changes to a view made in here, but not to a detached one.
        return result.clone() if is_borrowed else result.detach(), *saved

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        A, tau, ctx.call = inputs
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(A, tau, *output[1:])

    @staticmethod
    @uncompiled
    def backward(ctx: Any, upstream: Tensor | None, *unused: None) -> tuple[Tensor | None, ...]:
        if upstream is None:
            return None, None, None
        needs_A, needs_tau, _ = ctx.needs_input_grad
        return *_Gradient.apply((ctx.call, needs_A, needs_tau), upstream, *ctx.saved_tensors), None

    @staticmethod
    def vmap(info: Any, in_dims: Any, A: Tensor, tau: Tensor, call: _Call) -> Any:
        return _Threshold.apply(*_batched(info.batch_size, in_dims, (A, tau)), call), 0

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        raise NotImplementedError("svt has no forward-mode derivative: use backward, vjp or jacrev")


class _Gradient(torch.autograd.Function):
    """Gives ∂A and ∂τ, or None for one that is not needed, and refuses to be differentiated."""

    @staticmethod
    def forward(request: tuple[_Call, bool, bool], *tensors: Tensor) -> tuple[Tensor | None, ...]:
        (call, needs_A, needs_tau), (upstream, A, tau, *saved) = request, tensors
        if call.places is None and A.ndim == 2:
            matrix, vectors, numbers, G = (x.numpy(force=True) for x in (A, *saved, upstream))
            found = gradients_small(matrix, vectors, numbers, G, needs_A, needs_tau)
            of_A, of_tau = (x if x is None else torch.from_numpy(x) for x in found)
        else:
            found = gradients(call.take_in(A), tau, saved, upstream, needs_A, needs_tau)
            of_A, of_tau = (x if x is None else x.detach() for x in found)
        return of_A, of_tau if of_tau is None else of_tau.to(tau.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is saved, as nothing follows."""

    @staticmethod
    def vmap(info: Any, in_dims: Any, request: Any, *tensors: Tensor) -> Any:
        found = _Gradient.apply(request, *_batched(info.batch_size, in_dims[1:], tensors))
        return found, tuple(None if gradient is None else 0 for gradient in found)

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> NoReturn:
        raise NotImplementedError("svt has no second derivative")

    jvp = backward


# Torch would otherwise work these out anew in every call, which a small matrix notices.
for _function in (_Threshold.forward, _Gradient.forward):
    _function.__signature__ = inspect.signature(_function)  # type: ignore[union-attr]
