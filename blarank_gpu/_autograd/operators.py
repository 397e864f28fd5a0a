"""Thresholding as two custom operators, for `torch.compile` and `torch.export`.

Eager calls do not use them, as their derivative rule does not work under `torch.func`. Exported
programs hold their names and arguments, so those may only be added to.

A graph needs outputs of fixed shape. So either route saves what the closed form does: n×n vectors
of the short side, and the numbers of a `SavedSpectra`.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._arrays.registry import backend_of
from .._arrays.torch_internals import is_in_forward_mode
from .._dense.shrinker import ShrinkRule
from .._engine.thresholding.forward import Settings
from .._results.reporting import warn
from .call import Call, result_dtype
from .derivative import refuse_second_derivative
from .warm_starts import LastVectors

# The work waits for numbers from the device, which a CUDA graph cannot do. Older versions of torch
# lack the tag.
_TAGS: dict[str, Any] = (
    {"tags": (torch.Tag.cudagraph_unsafe,)} if hasattr(torch.Tag, "cudagraph_unsafe") else {}
)
# The columns of the saved numbers. Deflation has no use for τ, and marks itself by a negative one.
_LEVEL, _SHIFT, _TAU, _VALUES = range(4)


@torch.library.custom_op("blarank::svt", mutates_args=(), **_TAGS)
def svt(
    A: Tensor,
    levels: Tensor,
    is_relative: bool,
    is_hard: bool,
    method: str,
    device: str | None,
    library: str | None,
    tol: float | None,
    block_size: int | None,
    seed: int | None,
    warm_key: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    is_forward = is_in_forward_mode()
    if is_forward:
        # Torch would drop the tangent without a word.
        raise NotImplementedError(
            "an exported svt has no forward-mode derivative: use backward, or the original module"
        )
    if is_forward is None:
        warn(
            "this torch cannot tell whether forward mode is on, and an exported svt drops tangents:"
            " for those, use the original module",
            UserWarning,
        )
    settings = Settings(ShrinkRule(is_relative, is_hard), method, tol, block_size, rng=seed)
    last = None if warm_key is None else LastVectors.under(int(warm_key))
    if last is not None:
        settings = replace(settings, warm_start=last.start, remember=last.remember)
    result, *saved = Call(settings, device, library, is_recorded=True).forward(A, levels)
    vectors, numbers = saved if len(saved) == 2 else _packed(A, saved)
    return result.contiguous(), vectors.contiguous(), numbers.contiguous()


@torch.library.custom_op("blarank::svt_gradients", mutates_args=(), **_TAGS)
def svt_gradients(
    upstream: Tensor,
    A: Tensor,
    levels: Tensor,
    vectors: Tensor,
    numbers: Tensor,
    needs_A: bool,
    needs_levels: bool,
    is_relative: bool,
    is_hard: bool,
    method: str,
    device: str | None,
    library: str | None,
) -> tuple[Tensor, Tensor]:
    """One that is not needed has no entries."""
    call = Call(Settings(ShrinkRule(is_relative, is_hard), method), device, library, True)
    saved: tuple[Tensor, ...] = (vectors, numbers)
    rows = numbers.numpy(force=True)
    if (rows[..., _TAU] < 0).any():
        saved = _unpacked(A, vectors, numbers)
    elif call.suits_short_cut(A):
        call.took_short_cut = bool(rows[_LEVEL] > 0 and rows[_SHIFT] == 0)
    of_A, of_levels = call.gradients((needs_A, needs_levels), upstream, A, levels, *saved)
    return _in_form_of(A, of_A), _in_form_of(levels, of_levels)


@svt.register_fake
def _svt_outputs(A: Tensor, *unused: Any) -> tuple[Tensor, Tensor, Tensor]:
    return A.new_empty(A.shape, dtype=result_dtype(A)), *_empty_saved(A)


@svt_gradients.register_fake
def _gradient_outputs(
    upstream: Tensor, A: Tensor, levels: Tensor, *rest: Any
) -> tuple[Tensor, ...]:
    _, _, needs_A, needs_levels, *_ = rest
    return _like(A, needs_A), _like(levels, needs_levels)


def _in_form_of(tensor: Tensor, gradient: Tensor | None) -> Tensor:
    if gradient is None or tensor.numel() == 0:
        return _like(tensor, gradient is not None)
    return gradient.to(tensor.dtype).contiguous()


def _like(tensor: Tensor, is_needed: bool) -> Tensor:
    return tensor.new_empty(tensor.shape if is_needed else (0,))


def _empty_saved(A: Tensor) -> tuple[Tensor, Tensor]:
    batch_shape, n = A.shape[:-2], torch.sym_min(*A.shape[-2:])
    dtype = result_dtype(A)
    if dtype not in (torch.float64, torch.complex128):
        dtype = torch.complex64 if dtype.is_complex else torch.float32
    numbers = torch.empty((*batch_shape, _VALUES + n), dtype=torch.float64, device="cpu")
    return A.new_empty((*batch_shape, n, n), dtype=dtype), numbers


def _packed(A: Tensor, factors: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Keep the short side's factor as rows, and the values. An empty A has no factors."""
    vectors, numbers = (x.zero_() for x in _empty_saved(A))
    if factors:
        (U, S, Vh), rank = factors, factors[1].shape[-1]
        vectors[..., :rank, :] = U.mT if A.shape[-2] < A.shape[-1] else Vh
        numbers[..., _TAU], numbers[..., _VALUES : _VALUES + rank] = -1, S.cpu()
    return vectors, numbers


def _unpacked(A: Tensor, vectors: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Form the long side's factor again, by one product."""
    rank = int((numbers[..., _VALUES:] > 0).sum(dim=-1).max())
    rows = vectors[..., :rank, :]
    S = numbers[..., _VALUES : _VALUES + rank].to(A.device, rows.dtype.to_real())
    is_wide = A.shape[-2] < A.shape[-1]
    with backend_of(A).activate():
        tall = (A.mT if is_wide else A).to(rows.dtype)
        columns = (tall @ rows.mH) / torch.where(S > 0, S, 1)[..., None, :]
    return (rows.mT, S, columns.mT) if is_wide else (columns, S, rows)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.options = inputs[2:7]
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*inputs[:2], *output[1:])


def _backward(ctx: Any, upstream: Tensor | None, *unused: Any) -> tuple[Tensor | None, ...]:
    needs = ctx.needs_input_grad
    if upstream is None:
        return (None,) * len(needs)
    found = svt_gradients(upstream, *ctx.saved_tensors, *needs[:2], *ctx.options)
    return tuple(found[i] if is_needed else None for i, is_needed in enumerate(needs))


svt.register_autograd(_backward, setup_context=_save)
svt_gradients.register_autograd(refuse_second_derivative)
