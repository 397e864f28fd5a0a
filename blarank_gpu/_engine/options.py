"""Checking the options of a call, before any work is done."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays.contract import Backend, Csr, Host, Products
from .._arrays.registry import backend_of
from .._intake.inputs import Input
from .._intake.wrappers import plain
from .._results.low_rank import LowRank
from .._results.reporting import Progress

PAPER_METHODS = ("blarank", "sblarank")
METHODS = ("auto", "deflation", "direct", *PAPER_METHODS)
# Any rtol of 1 or more keeps nothing. Far above that, θ² could overflow.
_LARGEST_RTOL = 1e6


@dataclass(frozen=True)
class Options:
    """The options of `svd`, with one stopping rule and its levels flattened over the batch."""

    rule: str
    levels: Host
    rank: int | None = None
    max_rank: int | None = None
    center: bool = False
    method: str = "auto"
    tol: float | None = None
    is_for_shrinkage: bool = False
    """Whether `tol` is the error of U (S − θ) Vh as a share of ‖A‖₂, not that of the values."""
    block_size: int | None = None
    power_iterations: int = 2
    warm_start: LowRank | None = None
    progress: Callable[[Progress], object] | None = None
    needs_vectors: bool = True
    keeps_basis: bool = False
    """Whether the paper's methods return Q and QᴴA as they are, in place of their SVD."""

    def __post_init__(self) -> None:
        check_count("rank", self.rank, least=0)
        check_count("max_rank", self.max_rank, least=0)
        check_count("power_iterations", self.power_iterations, least=0)
        check_search_options(self.method, self.block_size, self.warm_start)
        check_tol(self.tol)
        if not isinstance(self.center, bool | np.bool_ | int):
            raise TypeError(f"center must be True or False, got {self.center!r}")
        if self.progress is not None and not callable(self.progress):
            raise TypeError(f"progress must be a function of one argument, got {self.progress!r}")


def stopping_rule(batch_shape: tuple[int, ...], **rules: Any) -> tuple[str, Host]:
    """Return the name of the one rule given, and its level for each matrix."""
    given = [name for name, value in rules.items() if value is not None]
    if len(given) != 1:
        got = " and ".join(given) or "none"
        raise ValueError(f"give exactly one stopping rule among {', '.join(rules)}; got {got}")
    (name,) = given
    if name == "rank":
        return name, per_matrix(name, 0, batch_shape)
    levels = per_matrix(name, rules[name], batch_shape)
    if name == "rtol" and (levels > _LARGEST_RTOL).any():
        raise ValueError(f"rtol is a share of ‖A‖₂, such as 0.01; got {levels.max()}")
    if name == "energy" and ((levels == 0) | (levels > 1)).any():
        raise ValueError(f"energy must be a share in (0, 1], such as 0.99; got {rules[name]!r}")
    return name, levels


def per_matrix(name: str, value: Any, batch_shape: tuple[int, ...] | None) -> Host:
    """Return non-negative numbers from any backend, flattened over the batch if one is given."""
    if type(value) in (float, int) and 0 <= value < 2**1000 and batch_shape is not None:
        return np.full(math.prod(batch_shape), float(value))
    value = plain(value, name)
    backend = backend_of(value)
    problem = f"{name} must be a real number or an array of them, got {type(value).__name__}"
    try:
        adopted = backend.adopt(value)
    except (TypeError, ValueError):
        raise TypeError(problem) from None
    if isinstance(adopted, Csr | Products):
        raise TypeError(problem)
    levels = backend.to_host(adopted)
    if levels.dtype.kind == "c" or isinstance(value, bool):
        raise TypeError(problem)
    if not (levels >= 0).all():
        raise ValueError(f"{name} must be zero or positive, got {levels[~(levels >= 0)].flat[0]}")
    levels = levels.astype(np.float64)
    if batch_shape is None:
        return levels
    if levels.shape != batch_shape:
        check_broadcast(name, levels.shape, batch_shape)
        levels = np.broadcast_to(levels.reshape(()) if levels.size == 1 else levels, batch_shape)
    return levels.flatten()


def check_broadcast(name: str, shape: tuple[int, ...], batch_shape: tuple[int, ...]) -> None:
    # One number in an array of any shape, such as a parameter of shape (1,), is a scalar.
    aligned = zip(reversed(shape), reversed(batch_shape), strict=False)
    fits = len(shape) <= len(batch_shape) and all(own in (1, full) for own, full in aligned)
    if not fits and math.prod(shape) != 1:
        raise ValueError(
            f"{name} has shape {shape}, which does not broadcast to the batch shape {batch_shape}"
        )


def check_search_options(method: Any, block_size: Any, warm_start: Any) -> None:
    check_method(method)
    check_count("block_size", block_size, least=1)
    if warm_start is not None and not isinstance(warm_start, LowRank):
        kind = type(warm_start).__name__
        raise TypeError(f"warm_start must be the result of an earlier call, got {kind}")


def check_method(method: Any) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}; got {method!r}")


def check_max_memory(max_memory: Any) -> None:
    if max_memory is not None and not 1024 <= per_matrix("max_memory", max_memory, ())[0] < np.inf:
        raise ValueError(f"max_memory is a number of bytes, such as 500e6; got {max_memory!r}")


def check_tol(tol: Any) -> None:
    if tol is not None and not 0 < per_matrix("tol", tol, ())[0] < 1:
        raise ValueError(f"tol must lie between 0 and 1, got {tol!r}")


def check_count(name: str, value: Any, least: int) -> None:
    if value is None:
        return
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}")


def seed_for(source: Input, rng: Any) -> int:
    """Draw the call's seed. The generator may belong to the input's library or the working one."""
    libraries: list[Backend] = [source.home, source.backend]
    for backend in libraries:
        try:
            return backend.seed_from(rng)
        except TypeError:
            continue
        except ValueError as error:
            raise ValueError(f"rng={rng!r} is not a valid seed: {error}") from None
    raise TypeError(
        "rng must be None, an integer seed, a NumPy generator or a generator of A's library;"
        f" got {type(rng).__module__}.{type(rng).__name__}"
    )
