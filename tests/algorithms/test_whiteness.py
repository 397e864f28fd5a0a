"""`noise="auto"` on data that are not white noise throughout."""

import numpy as np
import pytest
from checks import decompose
from forms import FORMS, decompose_as
from matrices import gaussian, with_spectrum

import blarank_gpu as bg

ROUTES = ["deflation", "direct"]
NOT_WHITE = "is not white.* divide each column"


def noisy(shape, rank=0, deviations=1.0, dtype=np.float64):
    signal = with_spectrum(
        shape, np.linspace(30, 20, rank) * max(shape) ** 0.5 * np.max(deviations)
    )
    return (signal + gaussian(np.random.default_rng(1), shape) * deviations).astype(dtype)


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("is_wide", [False, True])
def test_constant_lines_do_not_count(library, method, center, is_wide):
    stack = np.stack([noisy((200, 20), dtype=np.float32)] * 5)
    stack[1:, :, ::2], stack[2, :, 4:], stack[3:, :120] = 0, 0, 0
    stack[4, :, ::2] = 7
    stack = stack.mT if is_wide else stack
    result = decompose(library, stack, noise="auto", center=center, method=method)
    # Centring removes constant columns. Any other constant lines are signal.
    assert result.rank.tolist() == [0, 0, 0, 0, int(is_wide or not center)]
    if not (center and is_wide):
        np.testing.assert_allclose(result.noise, 1, rtol=0.1)


@pytest.mark.parametrize("shape", [(260, 140), (140, 260)])
@pytest.mark.parametrize("form", FORMS)
def test_the_result_is_that_of_the_live_lines(form, shape):
    A, live = np.zeros(shape), noisy((shape[0] // 2, shape[1] // 2), rank=3)
    A[::2, 1::2] = live
    found, expected = (decompose_as(form, x, noise="auto", method="direct") for x in (A, live))
    assert (found.rank, expected.rank) == (3, 3)
    assert found.threshold == pytest.approx(expected.threshold, rel=1e-6)
    assert decompose_as(form, A, noise="auto", method="deflation").rank == 3


def test_like_values_show_beside_zero_columns():
    A = np.c_[noisy((300, 200), 70), np.zeros((300, 100))]
    assert bg.matrix_rank(A, noise="auto", method="deflation", rng=0) == 70


UNEQUAL = {
    "graded": ((2000, 120), np.geomspace(0.1, 10, 120)),
    "two groups": ((600, 60), np.repeat([1, 5], [45, 15])),
    "one column": ((600, 40), np.repeat([1, 10], [39, 1])),
    "square": ((300, 300), np.geomspace(0.3, 3, 300)),
    "few rows": ((2000, 40), np.repeat([1, 60], [1997, 3])[:, None]),
    "narrow": ((300, 6), np.geomspace(1, 1000, 6)),
}


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("kind", UNEQUAL)
def test_unequal_noise_gets_a_warning(library, method, kind):
    shape, deviations = UNEQUAL[kind]
    A = noisy(shape, 2, deviations, np.float32)
    for given in (A, A.T):
        with pytest.warns(bg.AccuracyWarning, match=NOT_WHITE):
            decompose(library, given, noise="auto", method=method)


@pytest.mark.parametrize("kind", ["two groups", "few rows", "square"])
@pytest.mark.parametrize("form", FORMS)
def test_unequal_noise_in_every_form(form, kind):
    shape, deviations = UNEQUAL[kind]
    with pytest.warns(bg.AccuracyWarning, match=NOT_WHITE):
        decompose_as(form, noisy(shape, 2, deviations), noise="auto", center=True)


def test_the_warning_names_the_member_and_reaches_matrix_rank():
    stack = np.stack([noisy((600, 60), 2, x) for x in (1, UNEQUAL["two groups"][1])])
    with pytest.warns(bg.AccuracyWarning, match=r"A\[1\] is not white"):
        assert bg.matrix_rank(stack, noise="auto")[0] == 2


@pytest.mark.parametrize("shape", [(30, 20), (400, 24), (150, 150), (40, 900)])
def test_harmless_departures_get_no_warning(shape):
    rng = np.random.default_rng(0)
    signal = with_spectrum(shape, np.array([30, 10]) * max(shape) ** 0.5)
    noises = [rng.laplace(size=shape) / 2**0.5, rng.uniform(-1, 1, shape) * 3**0.5]
    noises += [
        rng.normal(size=shape) * rng.uniform(0.8, 1.2, shape[1]),
        rng.poisson(9, shape) / 3 - 3,
    ]
    assert (bg.matrix_rank(signal + np.stack(noises), noise="auto", rng=0) == 2).all()


@pytest.mark.parametrize("method", ["auto", *ROUTES])
def test_a_count_inside_a_tie(library, method):
    steps = np.diag(np.repeat(np.float32([1e4, 1, 0.004]), [1, 19, 180]))
    faint = np.diag(np.repeat([1, 2e-8], [5, 58]))
    for seed in range(3):
        options = {"noise": "auto", "method": method, "rng": seed}
        assert decompose(library, steps, rank=6, **options).rank == 6
        assert decompose(library, faint, min_rank=30, **options).rank == 30


@pytest.mark.parametrize("is_wide", [False, True])
def test_signal_of_unequal_strength_gets_no_warning(is_wide):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(10, 4, 60)) * np.exp(1.5 * rng.normal(size=(10, 1, 60)))
    stack = rng.normal(size=(10, 500, 4)) @ loadings + rng.normal(size=(10, 500, 60))
    assert (bg.matrix_rank(stack.mT if is_wide else stack, noise="auto", rng=0) == 4).all()
