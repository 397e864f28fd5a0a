"""The sweep of robust PCA, against its formulas."""

import numpy as np
import pytest
from matrices import gaussian


@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 5, 37), (2, 700, 19), (1, 2, 16)])
@pytest.mark.parametrize("has_holes", [False, True])
def test_sweep(kernels, real, shape, has_holes):
    rng = np.random.default_rng(0)
    # Rows that start anywhere, inside larger arrays.
    whole = gaussian(rng, (4, shape[0], shape[1] + 1, shape[2] + 3), real)
    before, (L, A, W, Z) = whole.copy(), whole[:, :, 1:, 1:-2]
    observed = (rng.random(shape) < 0.7).astype(real) if has_holes else None
    numbers = rng.uniform(0.2, 1, (shape[0], 3))
    (limit, decay, overshoot), seen = numbers.T[:, :, None, None], observed if has_holes else 1
    H = L + overshoot * (L - (W - Z))
    C = (seen * (A - H + Z)).clip(-limit, limit)
    K = H + C - Z
    terms = seen * (K - L), W - L - C, C, K + decay * C

    squares, rounding = kernels.pursue(L, A, observed, W, Z, numbers), 64 * np.finfo(real).eps
    expected = np.sum(np.square(terms), axis=(2, 3)).T
    np.testing.assert_allclose(squares, expected, rtol=rounding, atol=rounding)
    before[2:, :, 1:, 1:-2] = terms[3], decay * C
    np.testing.assert_allclose(whole, before, atol=rounding)


def test_other_input_is_left_to_the_portable_sweep(kernels):
    for A in (np.ones((1, 4, 4), complex), np.ones((1, 4, 4)).mT):
        assert kernels.pursue(A, A, None, A, A, np.ones((1, 3))) is None
