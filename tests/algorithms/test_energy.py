"""The rule of energy where the share is near 1, or is reached exactly."""

import numpy as np
import pytest
from checks import decompose
from forms import FORMS, decompose_as
from matrices import DTYPES, SPECTRA, with_spectrum

import blarank_gpu as bg

ROUTES = ["deflation", "direct"]


def share_between(values, rank):
    """A share that `rank` values exceed, and that one fewer miss."""
    lost = np.cumsum(np.square(values)[::-1])[::-1]
    return 1 - np.sqrt(lost[rank] * lost[rank - 1]) / lost[0]


def test_a_share_nearer_to_one_than_the_precision(library):
    result = decompose(library, np.diag(np.float32([1, 9e-4])), energy=1 - 1e-8)
    assert (result.rank, result.energy) == (2, 1)


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("dtype", DTYPES)
def test_shares_near_one(library, method, dtype):
    values = (0.5 if np.finfo(dtype).bits == 32 else 0.33) ** np.arange(70)
    A, ranks = with_spectrum((90, 70), values, dtype), [4, 9, 12, 15]
    shares = [share_between(values, rank) for rank in ranks]
    result = decompose(library, np.stack([A] * 4), energy=shares, method=method)
    assert result.rank.tolist() == ranks


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_shares_near_one_in_every_form(form, center, method):
    A = with_spectrum((70, 90), 0.5 ** np.arange(70), np.float32)
    exact = A.astype(float) - center * A.mean(axis=0, dtype=float)
    share = share_between(np.linalg.svd(exact, compute_uv=False), 13)
    result = decompose_as(form, A, energy=share, center=center, method=method)
    assert result.rank == 13
    assert share <= result.energy < 1


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("spectrum", ["slow", "gapped", "flat"])
def test_a_share_that_is_reached_exactly(library, method, dtype, spectrum):
    A = with_spectrum((140, 100), SPECTRA[spectrum](100), dtype)
    energies = np.cumsum(np.linalg.svd(A.astype(float), compute_uv=False) ** 2)
    for seed, rank in enumerate([1, 5, 9]):
        share, options = energies[rank - 1] / energies[-1], {"method": method, "rng": seed}
        assert decompose(library, A, energy=share, **options).rank == rank
        share += 100 * np.finfo(dtype).eps.item()
        assert decompose(library, A, energy=share, **options).rank == rank + 1


def test_a_share_near_one_needs_no_whole_spectrum():
    A = with_spectrum((500, 400), np.r_[1, 0.5, 1e-3, np.full(397, 1e-6)], np.float32)
    result = bg.svd(A, energy=1 - 1e-8, method="deflation", rng=0)
    assert result.rank == 3
    assert result.passes < 60


@pytest.mark.parametrize("shape", [(29, 1072), (300, 120)])
def test_a_later_round_does_not_drop_a_value_that_an_earlier_one_needed(library, shape):
    # The last value leaves out 3 to 150 eps too much, which a subtraction from ‖A‖_F² cannot see.
    values, excess = np.geomspace(1000, 10, 4), np.linspace(3, 150, 12) * 2.0**-23
    shares = 1 - values[-1] ** 2 / np.sum(values**2) + excess
    A = np.stack([with_spectrum(shape, values, np.float32, seed) for seed in range(len(shares))])
    for matrix, share in zip(A[::3], shares[::3], strict=True):
        assert decompose(library, matrix, energy=share, method="deflation").rank == 4
    assert list(decompose(library, A, energy=shares, method="deflation").rank) == [4] * len(A)
