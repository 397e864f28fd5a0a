"""Thresholding and its derivatives on plain tensors, for eager and compiled calls alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._arrays.contract import Backend
from .._engine.thresholding.derivatives import Derivatives
from .._engine.thresholding.forward import Settings, threshold
from .._engine.thresholding.small import gradients_small, is_small, threshold_small
from .._intake.inputs import Input, place, take_in_on
from .._intake.levels import measured_with_levels

_HOST_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


@dataclass
class Call:
    """What the directions share."""

    settings: Settings
    device: Any
    library: str | None
    is_recorded: bool
    took_short_cut: bool = False
    _places: tuple[Backend, Backend] | None = None
    """Chosen once, so that all directions run on the same device."""

    def suits_short_cut(self, A: Tensor) -> bool:
        is_plain = A.is_cpu and A.layout == torch.strided and A.dtype in _HOST_DTYPES
        is_default = self.device is None and self.library is None and self.settings.is_plain
        return is_plain and is_default and is_small(A.shape)

    def forward(self, A: Tensor, levels: Tensor) -> tuple[Tensor, ...]:
        """Return the result, and then what its derivatives need."""
        settings = self.settings
        if self.suits_short_cut(A) and levels.is_floating_point():
            found = threshold_small(A.numpy(force=True), levels.item(), settings.rule, settings.tol)
            if found is not None:
                self.took_short_cut = True
                result, *rest = map(torch.from_numpy, found)
                # Torch cannot resize NumPy's memory.
                return result.clone(), *rest
        source, numbers = measured_with_levels(self._take_in(A), levels, settings.level_name)
        outcome = threshold(source, numbers, settings, self.is_recorded)
        saved = (x if isinstance(x, Tensor) else torch.from_numpy(x) for x in outcome.saved)
        result = outcome.like(A)
        is_borrowed = self.library is None and source.backend.name == "numpy"
        # Autograd forbids in-place changes to a view made in here, but not to a detached one.
        return result.clone() if is_borrowed else result.detach(), *saved

    def gradients(
        self, needs: tuple[bool, bool], upstream: Tensor, A: Tensor, levels: Tensor, *saved: Tensor
    ) -> tuple[Tensor | None, Tensor | None]:
        """Return those of A and of the levels, or None for one that is not needed."""
        if self.took_short_cut and A.ndim == 2:
            matrix, vectors, numbers, G = (x.numpy(force=True) for x in (A, *saved, upstream))
            found = gradients_small(matrix, (vectors, numbers), G, self.settings.rule, needs)
            of_A, of_levels = (x if x is None else torch.from_numpy(x) for x in found)
        else:
            found = self._derivatives(A, levels, saved).gradients(upstream, *needs)
            of_A, of_levels = (x if x is None else x.detach() for x in found)
        return of_A, of_levels if of_levels is None else of_levels.to(levels.device)

    def tangent(
        self,
        moves_A: bool,
        of_A: Tensor,
        of_levels: Tensor,
        A: Tensor,
        levels: Tensor,
        *saved: Tensor,
    ) -> tuple[Tensor]:
        change = self._derivatives(A, levels, saved).tangent(of_A, of_levels, moves_A)
        # A copy, as the engine may hand back ``of_A`` itself, or a view.
        return (change.to(result_dtype(A), copy=True),)

    def _derivatives(self, A: Tensor, levels: Tensor, saved: Sequence[Tensor]) -> Derivatives:
        return Derivatives(self._take_in(A), levels, saved, self.settings.rule)

    def _take_in(self, A: Tensor) -> Input:
        self._places = self._places or place(A, self.device, self.library, self.settings.method)
        return take_in_on(A, *self._places)


def result_dtype(A: Tensor) -> torch.dtype:
    return A.dtype if A.is_floating_point() or A.is_complex() else torch.get_default_dtype()
