"""The public `svt`."""

from typing import Any

import numpy as np

from .._arrays.registry import is_tensor, wants_gradient
from .._engine.thresholding.forward import Settings, threshold
from .._engine.thresholding.small import is_small, threshold_small
from .._intake.inputs import take_in
from .._intake.levels import measured_with_tau
from .._intake.wrappers import plain
from .._results.low_rank import LowRank
from .checks import checked_options


def svt(
    A: Any,
    tau: Any,
    *,
    method: str = "auto",
    tol: float | None = None,
    block_size: int | None = None,
    warm_start: LowRank | None = None,
    device: Any = None,
    backend: str | None = None,
    rng: Any = None,
) -> Any:
    """Lower every singular value of ``A`` by ``tau``, stopping at zero.

    This is the proximal operator of τ‖·‖_*. For torch tensors it has exact first derivatives in
    both arguments, in reverse mode, which stay finite at repeated singular values.

    Parameters
    ----------
    A
        Anything that `svd` takes. Only a dense tensor can require grad.
    tau
        Zero or positive: a number, or an array that broadcasts over the batch.
    tol
        The error of the result relative to ‖A‖₂: by default 1e-10, or 1e-5 in single precision.
    method, block_size, warm_start, device, backend, rng
        As for `svd`.

    Returns
    -------
    array
        Dense, with the shape, library, device and floating-point dtype of A.

    Examples
    --------
    >>> import blarank_gpu as bg
    >>> bg.svt([[3.0, 0.0], [0.0, 0.5]], 1.0)
    array([[2., 0.],
           [0., 0.]])
    """
    options = checked_options(method=method, tol=tol, block_size=block_size, warm_start=warm_start)
    settings = Settings(rng=rng, **options)
    if is_tensor(A):
        from .._autograd.svt import differentiable_svt

        return differentiable_svt(A, tau, settings, device, backend)
    tau = plain(tau, "tau")
    if wants_gradient(tau):
        raise TypeError("tau requires grad, but only a tensor A gives a result that carries one")
    is_default = device is None and backend is None and settings.is_plain
    if is_default and type(A) is np.ndarray and isinstance(tau, float) and is_small(A.shape):
        found = threshold_small(A, tau, settings.tol)
        if found is not None:
            return found[0]
    source, levels = measured_with_tau(take_in(A, device, backend, method), tau)
    return threshold(source, levels, settings).like(A)
