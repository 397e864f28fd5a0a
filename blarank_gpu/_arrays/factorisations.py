"""The libraries' eigensolver and SVD as a GPU needs them: checked, and batched where possible."""

import functools
from dataclasses import dataclass

import numpy as np

from .contract import Array, Host
from .orthogonalise import is_too_tall, orthonormal_basis
from .workspace import Workspace

# The check multiplies by this many fixed vectors, and so costs O(n²) beside the solver's O(n³).
_PROBE_WIDTH = 2
# LAPACK's vectors miss orthonormality by 6 to 15 eps each. A Jacobi solver's may miss it by more,
# which in double precision harms nobody up to the second figure.
_SOUND_LOSS_IN_EPS, _HARMLESS_LOSS = 32, 1e-12
# Up to this order, LAPACK's SVD uses QR iteration anyway.
_LARGEST_UNDIVIDED = 25


@dataclass(frozen=True)
class Eigenpairs:
    """What the library returned for a positive semidefinite stack G, before anyone has read it.

    CuPy drops the solver's status, and cuSOLVER has returned wrong vectors with a good one.
    """

    vectors: Array
    """The columns V, in descending order of value."""
    diagnostics: tuple[Array, Array, Array]
    """For `EigenvalueCheck`: Λ, and the squared norms of (GV − VΛ)X and (VᴴV − I)X."""

    @classmethod
    def of(cls, work: Workspace, hermitian: Array) -> "Eigenpairs":
        backend, (size, order, _) = work.backend, hermitian.shape
        fused = backend.kernels.eigenpairs(hermitian, _typed_probe(work, order), squares=False)
        if fused is not None:
            return cls(*fused)
        # Decomposing the negative saves reversing the vectors.
        negative = -hermitian
        values, vectors = backend.eigh(negative)
        probe = work.cast(work.upload(_probe(order)))
        probe = probe if size == 1 else work.xp.broadcast_to(probe, (size, order, _PROBE_WIDTH))
        mixed = backend.multiply(vectors, probe)
        residual = backend.multiply(negative, mixed)
        residual -= backend.multiply(vectors, values[:, :, None] * probe)
        loss = backend.adjoint_product(vectors, mixed) - probe
        norms = backend.squared_frobenius(residual), backend.squared_frobenius(loss)
        return cls(vectors, (-values, *norms))

    @classmethod
    def of_gram(cls, precise: Workspace, tall: Array) -> "Eigenpairs":
        """Those of AᴴA, for a stack that the kernels take. The vectors have the precision of A."""
        probe = _typed_probe(precise, tall.shape[2])
        fused = precise.backend.kernels.eigenpairs(tall, probe, squares=True)
        assert fused is not None
        return cls(*fused)


@dataclass(frozen=True)
class EigenvalueCheck:
    values: Host
    error: Host
    """The backward error as a share of the largest value; infinite if the solver has failed."""
    loss: Host
    """How far a typical vector is from orthonormal to the others."""

    @classmethod
    def of(cls, diagnostics: list[Host], eps: float) -> "EigenvalueCheck":
        """Judge the diagnostics once read, for a caller who works to ``eps``."""
        values, squared_residual, squared_loss = diagnostics
        order = values.shape[1]
        # Rounding spreads both errors over all directions.
        residual, loss = np.sqrt(squared_residual / order), np.sqrt(squared_loss / order)
        is_sorted = (values[:, :-1] >= values[:, 1:]).all(axis=1)
        is_sound = is_sorted & np.isfinite(residual) & (loss <= sound_error(eps))
        error = np.where(is_sound, residual / np.maximum(values[:, 0], 1e-300), np.inf)
        return cls(values, error, loss)


def sound_error(eps: float) -> float:
    """The relative error beyond which an eigensolver has failed."""
    return max(_SOUND_LOSS_IN_EPS * eps, _HARMLESS_LOSS)


@functools.lru_cache(maxsize=64)
def _probe(order: int) -> Host:
    """Rows of unit length, so that a fault in any one eigenpair shows at its full size."""
    draw = np.random.default_rng(order).standard_normal((1, order, _PROBE_WIDTH))
    probe: Host = draw / np.linalg.norm(draw, axis=2, keepdims=True)
    return probe


def _typed_probe(work: Workspace, order: int) -> Host:
    return _probe(order).astype(f"{'c' if work.is_complex else 'f'}{work.itemsize}")


def checked_eigenvalues(
    work: Workspace, hermitian: Array, diagnostics: list[Host]
) -> tuple[Host, Array | None]:
    """Return the eigenvalues, and new eigenvectors as rows if the library's were wrong."""
    check = EigenvalueCheck.of(diagnostics, work.eps)
    require_finite_output(check.values)
    if (check.error <= sound_error(work.eps)).all():
        return check.values, None
    # For a positive semidefinite matrix the SVD gives the same, by another routine.
    _, singular_values, rows = work.backend.svd(hermitian)
    return work.read(singular_values)[0], rows


def require_finite_output(values: Host) -> None:
    if not np.isfinite(values).all():
        raise ArithmeticError("a factorisation in the array library returned non-finite values")


def thin_svd(work: Workspace, stack: Array) -> tuple[Array, Array, Array]:
    """Return U, S and Vh. A long side that troubles the library is factored away first."""
    if not _has_troublesome_side(work, stack):
        return _checked_svd(work, stack)
    if stack.shape[1] > stack.shape[2]:
        left, values, right = thin_svd(work, stack.mT)
        return right.mT, values, left.mT
    basis = orthonormal_basis(work, stack)
    left, values, mix = _checked_svd(work, work.column_inner(basis.mT, stack.mT).mT)
    return left, values, mix @ basis


def _checked_svd(work: Workspace, stack: Array) -> tuple[Array, Array, Array]:
    """In a cluster, divide and conquer can fail or lose orthogonality. QR iteration does not."""
    backend, (size, m, n) = work.backend, stack.shape
    if (fused := backend.kernels.svd(stack)) is not None:
        return fused
    try:
        factors = backend.svd(stack)
        faulty = _not_orthonormal(work, factors[0], factors[2].mT)
    except backend.convergence_error:
        order, faulty = min(m, n), np.arange(size)
        values = work.upload(np.zeros((size, order)))
        factors = work.zeros(size, m, order), values, work.zeros(size, order, n)
    for member in map(int, faulty):
        import scipy.linalg

        matrix = backend.to_host(stack[member, ...])
        require_finite_output(matrix)
        better = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        for whole, part in zip(factors, better, strict=True):
            whole[member, ...] = backend.from_host(part)
    return factors


def _not_orthonormal(work: Workspace, *stacks: Array) -> Host:
    """Return the members for which a probe shows that the columns of some stack are not."""
    size, _, order = stacks[0].shape
    if order <= _LARGEST_UNDIVIDED or work.model.reads_wait:
        return np.arange(0)
    probe = work.cast(work.upload(_probe(order)))
    probe = work.xp.broadcast_to(probe, (size, order, _PROBE_WIDTH))
    losses = (work.column_inner(x, x @ probe) - probe for x in stacks)
    squares = work.read(*map(work.backend.squared_norms, losses))
    # Each row of the probe collects the ordinary rounding of all the others.
    limit = (_SOUND_LOSS_IN_EPS + 4 * order**0.5) * work.eps
    return np.flatnonzero(np.max(squares, axis=(0, 2)) > limit**2)


def singular_values(work: Workspace, stack: Array) -> Array:
    if _has_troublesome_side(work, stack):
        return thin_svd(work, stack)[1]
    if (fused := work.backend.kernels.svd(stack)) is not None:
        return fused[1]
    try:
        return work.backend.singular_values(stack)
    except work.backend.convergence_error:
        return _checked_svd(work, stack)[1]


def _has_troublesome_side(work: Workspace, stack: Array) -> bool:
    """Whether the long side would make the library loop over a batch, or lose digits."""
    sides = stack.shape[1:]
    return work.model.only_long_side_loops(*stack.shape) or is_too_tall(max(sides), min(sides))


def padded_svd(work: Workspace, stack: Array, orders: Host) -> tuple[Array, Array, Array]:
    """The SVD of square matrices that are zero beyond ``orders``.

    Only the members that are themselves too large go through the library's loop.
    """
    xp, backend, (size, width, _) = work.xp, work.backend, stack.shape
    is_small = orders <= work.model.largest_batched_svd
    if not work.model.svd_loops(size, width) or not is_small.any():
        return _checked_svd(work, stack)
    groups = [group for group in map(np.flatnonzero, (is_small, ~is_small)) if group.size]
    joined = [work.zeros(size, width, width) for _ in range(2)]
    joined.insert(1, xp.zeros((size, width), dtype=work.real_dtype, device=backend.device))
    start = 0
    for members in groups:
        rows, corner = slice(start, start + len(members)), slice(max(1, int(orders[members].max())))
        chosen = xp.take(stack, backend.from_host(members), axis=0)
        for whole, part in zip(joined, backend.svd(chosen[:, corner, corner]), strict=True):
            whole[(rows, *[corner] * (part.ndim - 1))] = part
        start = rows.stop
    back = backend.from_host(np.argsort(np.concatenate(groups)))
    left, values, right = (xp.take(whole, back, axis=0) for whole in joined)
    return left, values, right
