"""The certificate errs as often as it says, and no more."""

import numpy as np
import pytest
from matrices import gaussian

from blarank_gpu._arrays.registry import backend_of
from blarank_gpu._arrays.workspace import Workspace
from blarank_gpu._krylov.certificate import Hypothesis, certify
from blarank_gpu._operators import Dense, PassCounter

TRIALS, ORDER = 4000, 30


def bounds(values, dtype, width, chance, spare=None, spare_square=0.0, trials=TRIALS):
    """Try many times to certify that diag(values) has a norm below 1."""
    stack = np.broadcast_to(np.diag(values).astype(dtype), (trials, ORDER, ORDER))
    work = Workspace(backend_of(stack), stack.dtype, seed=0)
    spare = np.zeros((0, ORDER)) if spare is None else spare
    ones = np.ones(trials)
    hypothesis = Hypothesis(
        kept=work.zeros(trials, 0, ORDER),
        theta=0.999 * ones,
        ceiling=ones,
        floor=1e-14 * ones,
        spare=np.broadcast_to(spare.astype(dtype), (trials, *spare.shape)),
        spare_squares=np.full((trials, len(spare)), spare_square),
    )
    return certify(Dense(work, stack, PassCounter.start(trials)), hypothesis, width, chance).bound


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("width", [1, 8])
@pytest.mark.parametrize("chance", [0.05, 0.2])
def test_calibration(dtype, width, chance):
    # A lone value just over the ceiling is the case in which the bound on the chance is tight.
    values = np.r_[1.000001, np.linspace(0.7, 0, ORDER - 1)]
    false_share = np.mean(bounds(values, dtype, width, chance) < values[0])
    spread = 3 * np.sqrt(chance * (1 - chance) / TRIALS)
    assert 0.7 * chance <= false_share <= chance + spread


def test_calibration_with_misleading_spare_vectors():
    values = np.r_[1.001, np.linspace(0.99, 0, ORDER - 1)]
    near_the_top = np.eye(ORDER, 3) + 0.05 * gaussian(np.random.default_rng(0), (ORDER, 3))
    spare = np.linalg.qr(near_the_top)[0].T
    false_share = np.mean(bounds(values, np.float64, 8, 0.05, spare, 0.9) < values[0])
    assert false_share <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / TRIALS)


@pytest.mark.parametrize("top", [0.1, 0.9, 0.998])
def test_a_true_claim_gets_a_true_bound(top):
    found = bounds(np.linspace(top, 0, ORDER), np.float64, 8, 1e-10, trials=200)
    assert np.all((top <= found) & (found <= 1))
