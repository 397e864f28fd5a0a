"""The derivative of thresholding, on the device that did the thresholding."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._algorithms.krylov.shrinkage_gradient import pull_back
from ..._algorithms.problem import Triplets
from ..._arrays.contract import Array, Host
from ..._arrays.registry import backend_of
from ..._intake.inputs import Input, flat, moved, take_in_on, working_on
from ..._intake.scaling import frobenius_norms
from .runs import Gathered, Run, chunks_of, runs_of
from .saved_spectra import SavedSpectra

# Conjugate gradients needs no scaling for a norm within this power of two of 1.
_HARMLESS_EXPONENT = 12


def gradients(
    source: Input, tau: Any, saved: Sequence[Any], upstream: Any, needs_A: bool, needs_tau: bool
) -> tuple[Array, Array]:
    """Return ∂A and ∂τ, or None if not needed, given τ for each member and what was ``saved``."""
    if not source.is_dense:
        # Only τ can have a gradient then, or there are no entries.
        source = take_in_on(upstream, source.home, source.home)
    backward = _Backward(source, upstream, needs_A, needs_tau)
    with working_on(source.backend):
        if 0 in source.shape:
            zeros = source.deliver_host(np.zeros(source.shape[0]))
            return source.deliver(source.matrix), zeros
        if len(saved) == 2:
            backward.in_closed_form(*saved)
        else:
            owner = backend_of(tau)
            levels = owner.to_host(owner.adopt(tau)).astype(np.float64)
            backward.from_triplets(levels.reshape(-1), *saved)
    return (
        source.deliver(backward.of_A.stack) if needs_A else None,
        source.deliver(backward.of_tau.stack) if needs_tau else None,
    )


class _Backward:
    def __init__(self, source: Input, upstream: Any, needs_A: bool, needs_tau: bool) -> None:
        self._source, self._needs_A, self._needs_tau = source, needs_A, needs_tau
        self._work = source.workspace().on(source.backend)
        self._upstream = take_in_on(upstream, source.home, source.backend).matrix
        self.of_A, self.of_tau = Gathered(source), Gathered(source)

    def in_closed_form(self, vectors: Any, numbers: Any) -> None:
        source = self._source
        vectors = flat(moved(vectors, source.home, source.holder), source.holder)
        spectra = SavedSpectra(backend_of(numbers).to_host(numbers).reshape(source.shape[0], -1))
        for run in runs_of(source, self._work):
            levels, shifts = spectra.tau(run.members), spectra.shifts(run.members)
            V, G = run.fetch(vectors, source.holder), self._tall_upstream(run)
            shrinker = spectra.shrinker(run.members, run.work, V, run.is_transposed)
            A = run.scaled(shifts).whole() if shifts.any() else run.tall
            of_A, of_tau = shrinker.pull_back(A, G, self._needs_A, self._needs_tau)
            if self._needs_A:
                self._put_matrix(run, of_A, G, levels)
            if self._needs_tau:
                self.of_tau.put(run, of_tau)

    def from_triplets(self, levels: Host, U: Any, S: Any, Vh: Any) -> None:
        source, U, Vh = self._source, flat(U, self._source.home), flat(Vh, self._source.home)
        values = source.home.to_host(S).astype(np.float64).reshape(U.shape[0], U.shape[2])
        for run in chunks_of(source, self._work):
            work, G = run.work, self._tall_upstream(run)
            left, right = work.adjoint(run.fetch(U, source.home)), run.fetch(Vh, source.home)
            kept = Triplets(left, values[run.members], right, np.full(G.shape[0], U.shape[2]))
            kept = kept.transposed(work) if run.is_transposed else kept
            if self._needs_tau:
                # −Re tr(UᴴGV)
                products = work.product(kept.left, G) * work.conj(kept.right)
                self.of_tau.put(run, -work.xp.sum(work.real(products), axis=(1, 2)))
            if self._needs_A:
                tau = levels[run.members]
                self._put_matrix(run, _matrix_gradient(run, kept, tau, G), G, tau)

    def _tall_upstream(self, run: Run) -> Array:
        return run.turned(run.work.cast(run.fetch(self._upstream, self._source.holder)))

    def _put_matrix(self, run: Run, gradient: Array, G: Array, levels: Host) -> None:
        if not levels.all():
            # At τ = 0 the map is the identity, in the null space too.
            is_identity = run.work.backend.from_host(levels == 0)[:, None, None]
            gradient = run.work.xp.where(is_identity, G, gradient)
        self.of_A.put(run, run.turned(gradient))


def _matrix_gradient(run: Run, kept: Triplets, tau: Host, G: Array) -> Array:
    work = run.work
    if kept.values.shape[1] == 0:
        return work.zeros(*G.shape)
    # Scaling A and τ together leaves the derivative as it is.
    shifts = -np.frexp(kept.values[:, 0])[1].astype(np.int64)
    shifts[np.abs(shifts) <= _HARMLESS_EXPONENT] = 0
    shifted = Triplets(kept.left, np.ldexp(kept.values, shifts[:, None]), kept.right, kept.count)
    gradient = pull_back(run.scaled(shifts), shifted, np.ldexp(tau, shifts), G)
    if gradient is not None:
        return gradient
    shrinker, shifts = run.shrinker(frobenius_norms(work, run.tall, ())[0], tau, None)
    return shrinker.pull_back(run.scaled(shifts).whole(), G, True, False)[0]
