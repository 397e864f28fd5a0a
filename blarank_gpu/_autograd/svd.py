"""Making the factors of a finished decomposition differentiable."""

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._engine.factor_gradient import factor_gradient
from .._intake.inputs import place, take_in_on
from .._operators.signs import least_margin
from .._results.low_rank import LowRank
from .derivative import first_derivative
from .untraced import uncompiled

# The entry that was made real keeps an imaginary part of a few eps.
_ROUNDING = 16


@dataclass(frozen=True)
class Backward:
    """What the gradient needs to know of the call."""

    is_centred: bool
    method: str
    device: Any
    library: str | None

    def of_values(self, of_S: Tensor, A: Tensor, U: Tensor, S: Tensor, Vh: Tensor) -> tuple[Tensor]:
        with place(A, None, None, None)[0].activate():
            return ((U * torch.where(S > 0, of_S, 0)[..., None, :]) @ Vh,)

    def of_factors(self, *tensors: Tensor) -> tuple[Tensor]:
        """From the gradients of U, S and Vh, then A, then those three."""
        upstream, A, (U, S, Vh) = tensors[:3], tensors[3], tensors[4:]
        home, backend = place(A, self.device, self.library, self.method)
        with home.activate():
            # The vectors that complete a rank belong to the discarded zeros.
            factors, upstream = _where(S > 0, U, S, Vh), _where(S > 0, *upstream)
            if U.is_complex():
                upstream = _without_phase(factors, *upstream)
            A = A.to(U.dtype)
            if self.is_centred:
                A = A - A.mean(dim=-2, keepdim=True)
                # This removes the rounding errors of large means.
                A -= A.mean(dim=-2, keepdim=True)
            gradient = factor_gradient(take_in_on(A, home, backend), factors, upstream)
            if self.is_centred:
                gradient = gradient - gradient.mean(dim=-2, keepdim=True)
        return (gradient.detach(),)


def differentiable(result: LowRank, A: Tensor, backward: Backward) -> LowRank:
    U, S, Vh = _Factors.apply(A, tuple(result), backward)
    return replace(result, U=U, S=S, Vh=Vh)


def _where(is_kept: Tensor, U: Tensor, S: Tensor, Vh: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Unlike a product, this also drops the NaN that a loss may give a zero value."""
    return (
        torch.where(is_kept[..., None, :], U, 0),
        torch.where(is_kept, S, 0),
        torch.where(is_kept[..., None], Vh, 0),
    )


def _without_phase(
    factors: tuple[Tensor, Tensor, Tensor], of_U: Tensor, of_S: Tensor, of_Vh: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Pass the gradient of each triplet's phase on to the entry of Vh that fixes it."""
    U, S, Vh = factors
    of_phase = (U.conj() * of_U).sum(dim=-2).imag - (Vh.conj() * of_Vh).sum(dim=-1).imag
    eps, is_single = torch.finfo(S.dtype).eps, S.dtype == torch.float32
    positive = torch.where(Vh.imag.abs() <= _ROUNDING * eps * Vh.real, Vh.real, 0)
    # Of several, the sign rule took the first that ties with the largest.
    least_tie = (1 - least_margin(is_single)) * positive.amax(dim=-1, keepdim=True)
    position = torch.minimum(positive, least_tie).argmax(dim=-1, keepdim=True)
    leading = positive.gather(-1, position)
    share = torch.where(leading > 0, of_phase[..., None] / leading, 0)
    return of_U, of_S, of_Vh.scatter_add(-1, position, 1j * share)


class _Factors(torch.autograd.Function):
    @staticmethod
    def forward(A: Tensor, factors: tuple[Tensor, ...], backward: Backward) -> tuple[Tensor, ...]:
        # Copies, as views could keep a whole basis alive.
        return tuple(factor.clone() for factor in factors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        A, _, ctx.directions = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(A, *output)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        (A, *factors), (of_U, of_S, of_Vh) = ctx.saved_tensors, upstream
        if factors[1].numel() == 0 or all(x is None for x in upstream):
            return torch.zeros_like(A), None, None
        if of_U is None and of_Vh is None:
            return *first_derivative(ctx.directions.of_values, of_S, A, *factors), None, None
        pairs = zip(upstream, factors, strict=True)
        given = (torch.zeros_like(factor) if x is None else x for x, factor in pairs)
        return *first_derivative(ctx.directions.of_factors, *given, A, *factors), None, None

    @staticmethod
    def vmap(*arguments: Any) -> NoReturn:
        raise NotImplementedError("only svt works under vmap: pass the whole stack (..., m, n)")

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        raise NotImplementedError(
            "blarank's svd has no forward-mode derivative: use backward, vjp or jacrev, or svt"
        )
