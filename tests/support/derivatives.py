"""References for derivatives: autograd through a full SVD."""

import numpy as np
import torch


def leaf(array):
    return torch.tensor(array, requires_grad=True)


def assert_near(found, expected, tol):
    assert np.linalg.norm(found - expected) <= tol * np.linalg.norm(expected)


def dense_svt(A, tau=None, *, rtol=None, shrink="soft"):
    U, S, Vh = torch.linalg.svd(A, full_matrices=False)
    level = torch.as_tensor(tau if rtol is None else rtol, dtype=S.dtype)[..., None]
    tau = level if rtol is None else level * S[..., :1]
    values = S * (tau < S) + 0 * tau if shrink == "hard" else (S - tau).clamp(min=0)
    return (U * values[..., None, :]) @ Vh


def dense_svd(A, ranks):
    """The leading factors, with the library's signs and padding."""
    U, S, Vh = torch.linalg.svd(A, full_matrices=False)
    ranks = torch.as_tensor(ranks)
    k = int(ranks.max())
    U, S, Vh, is_kept = U[..., :k], S[..., :k], Vh[..., :k, :], torch.arange(k) < ranks[..., None]
    turn = Vh.gather(-1, Vh.abs().argmax(dim=-1, keepdim=True)).sgn() * is_kept[..., None]
    return U * turn.mT, S * is_kept, Vh * turn.conj()
