"""Singular value thresholding for torch training loops."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from ._api.checks import checked_options
from ._arrays.extras import needs_extra
from ._engine.thresholding.forward import Settings, threshold
from ._engine.warm_start import WarmStart
from ._intake.inputs import take_in
from ._intake.levels import per_matrix

with needs_extra("torch", "blarank_gpu.torch"):
    import torch

    from ._autograd.svt import differentiable_svt
    from ._autograd.untraced import uncompiled
    from ._intake.tensor_subclasses import distributed_like, plain_tensor, require_initialised

__all__ = ["SVT", "prox_nuclear_"]


class SVT(torch.nn.Module):
    """`blarank_gpu.svt` as a layer, which starts each call from the vectors of its last one.

    Parameters
    ----------
    tau
        A number, or an array that broadcasts over the batch.
    learnable
        Whether ``tau`` is a parameter rather than a buffer. If training takes it below zero, its
        absolute value applies, which unlike a clamp leaves it a gradient.
    method, tol
        As for `blarank_gpu.svt`.

    Examples
    --------
    >>> import torch
    >>> from blarank_gpu.torch import SVT
    >>> layer = SVT(1.0, learnable=True)
    >>> layer(torch.diag(torch.tensor([3.0, 2.0, 0.5]))).trace().backward()
    >>> layer.tau.grad
    tensor(-2.)
    """

    tau: torch.Tensor

    def __init__(
        self, tau: Any, learnable: bool = False, *, method: str = "auto", tol: float | None = None
    ) -> None:
        super().__init__()
        self.method, self.tol = method, checked_options(method=method, tol=tol)["tol"]
        self._last: WarmStart | None = None
        levels = per_matrix("tau", tau, None)
        if isinstance(tau, torch.Tensor) and tau.is_floating_point():
            value = tau.detach().clone()
        else:
            # A fixed number keeps all its digits, for input of any precision.
            dtype = torch.get_default_dtype() if learnable else torch.float64
            value = torch.tensor(levels, dtype=dtype)
        if learnable:
            self.tau = torch.nn.Parameter(value)
        else:
            self.register_buffer("tau", value)

    def forward(self, A: torch.Tensor) -> torch.Tensor:
        if not isinstance(A, torch.Tensor):
            raise TypeError(f"A must be a tensor, got {type(A).__name__}")
        tau = torch.where(self.tau < 0, -self.tau, self.tau)
        options = checked_options(method=self.method, tol=self.tol)
        settings = Settings(warm_start=self._last, remember=self._remember, **options)
        result: torch.Tensor = differentiable_svt(A, tau, settings)
        return result

    def _remember(self, vectors: WarmStart | None) -> None:
        self._last = vectors

    def extra_repr(self) -> str:
        is_readable = self.tau.numel() == 1 and not self.tau.is_meta
        tau = f"{self.tau.item():.4g}" if is_readable else f"<{tuple(self.tau.shape)}>"
        return f"tau={tau}, learnable={isinstance(self.tau, torch.nn.Parameter)}"

    def __getstate__(self) -> dict[str, Any]:
        # The warm start is a cache: copies and saved modules begin without one.
        return {**super().__getstate__(), "_last": None}


@uncompiled
def prox_nuclear_(
    parameters: torch.Tensor | Iterable[torch.Tensor],
    tau: Any,
    *,
    method: str = "auto",
    tol: float | None = None,
    rng: Any = None,
) -> list[int | None]:
    """Threshold the singular values of each parameter in place, and return the new ranks.

    Call it after ``optimizer.step()``, with τ = learning rate × the weight of the nuclear norm.
    A convolution kernel counts as the matrix ``weight.flatten(1)``. Parameters of equal shape run
    as one batch. If any of them raises an error, none is changed. A DTensor is gathered
    for the work and keeps its placements, so every rank must make the call.

    Parameters
    ----------
    parameters
        A tensor, or an iterable of them such as ``model.parameters()``.
    tau
        One number, or one for each parameter.
    method, tol, rng
        As for `blarank_gpu.svt`.

    Returns
    -------
    list
        One rank for each parameter, in order. Biases and other vectors or scalars are left as
        they are, and get None.

    Examples
    --------
    >>> import torch
    >>> from blarank_gpu.torch import prox_nuclear_
    >>> weight, bias = torch.diag(torch.tensor([3.0, 0.5])), torch.ones(2)
    >>> prox_nuclear_([weight, bias], 1.0)
    [1, None]
    >>> weight
    tensor([[2., 0.],
            [0., 0.]])
    """
    tensors = [parameters] if isinstance(parameters, torch.Tensor) else list(parameters)
    levels = per_matrix("tau", tau, (len(tensors),))
    settings = Settings(rng=rng, **checked_options(method=method, tol=tol))
    ranks: list[int | None] = [None] * len(tensors)
    with torch.no_grad():
        outcomes = []
        for members in _equal_shapes(tensors):
            matrices = [plain_tensor(tensors[i], f"parameter {i}").flatten(1) for i in members]
            stack = matrices[0][None] if len(members) == 1 else torch.stack(matrices)
            try:
                source = take_in(stack, None, None, method).measured()
            except ValueError:
                _require_finite(tensors)
                raise
            outcome = threshold(source, levels[members], settings)
            for index, result, rank in zip(
                members, outcome.like(stack), outcome.ranks, strict=True
            ):
                tensor, ranks[index] = tensors[index], int(rank)
                outcomes.append((tensor, distributed_like(result.reshape(tensor.shape), tensor)))
        for tensor, result in outcomes:
            tensor.copy_(result)
    return ranks


def _equal_shapes(tensors: list[torch.Tensor]) -> list[list[int]]:
    """Group the positions of the matrices and kernels that can share a batch."""
    groups = defaultdict(list)
    for index, tensor in enumerate(tensors):
        if not isinstance(tensor, torch.Tensor):
            raise TypeError(f"parameter {index} must be a tensor, got {type(tensor).__name__}")
        require_initialised(tensor, f"parameter {index}")
        if tensor.ndim < 2:
            continue
        if tensor.layout != torch.strided or not (
            tensor.is_floating_point() or tensor.is_complex()
        ):
            raise TypeError(f"parameter {index} must be a dense floating-point tensor")
        groups[tensor.shape[0], tensor.shape[1:].numel(), tensor.dtype, tensor.device].append(index)
    return list(groups.values())


def _require_finite(tensors: list[torch.Tensor]) -> None:
    """Name a bad parameter by the caller's position, not by its place in a batch."""
    for index, tensor in enumerate(tensors):
        if tensor.ndim >= 2 and not plain_tensor(tensor, f"parameter {index}").isfinite().all():
            raise ValueError(f"non-finite entries (NaN or infinity) in parameter {index}") from None
