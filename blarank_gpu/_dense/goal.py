"""What a caller of `spectrum` says beforehand: how deep it will cut, and how exactly."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._arrays.contract import Host


@dataclass(frozen=True)
class Goal(ABC):
    frobenius: Host
    """‖A‖_F, which lies between σ₁ and √n·σ₁."""
    level: Host
    """The cut is no lower than this,"""
    rtol: Host
    """nor than this share of σ₁,"""
    most_kept: int
    """nor than the value that follows this many."""
    is_level_estimated: bool
    """Whether the cut may yet fall below `level`."""
    needs_right: bool
    needs_left: bool

    @abstractmethod
    def allowance(self, depth: Host, is_hopeful: bool) -> Host:
        """The uncertainty over σ₁² that does for any spectrum cut at depth·σ₁, or for most."""

    @abstractmethod
    def is_met(self, values: Host, uncertainty: Host) -> Host:
        """Flag the members whose values are exact enough, given the uncertainty of the squares."""

    def admits(self, error: float, norm: Host, is_hopeful: bool, level: Host | float = 0) -> bool:
        """Tell whether an uncertainty of ``error``·σ₁² will do, if σ₁ is ``norm``."""
        # `fmin` passes over the 0/0 of a zero matrix.
        depth = np.fmin(np.maximum(np.maximum(self.level, level) / norm, self.rtol), 1)
        return bool((error <= self.allowance(depth, is_hopeful)).all())
