"""The threshold from the noise, against Gavish and Donoho's formulas on the whole spectrum."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from checks import assert_promise, decompose, member
from libraries import gathered
from matrices import CERTIFIED, DTYPES, gaussian, with_spectrum

import blarank_gpu as bg

ROUTES = ["deflation", "direct"]


def detection_limit(shape):
    """The strength x at which keeping a value starts to beat dropping it, for σ = 1."""
    beta = min(shape) / max(shape)
    return np.sqrt((1 + beta + np.sqrt(1 + 14 * beta + beta**2)) / 2 * max(shape))


def optimal_threshold(shape):
    """Where noise moves a value of that strength. This does not use the paper's closed form."""
    x = detection_limit(shape)
    return np.sqrt((x + max(shape) / x) * (x + min(shape) / x))


def median_threshold(A):
    """The paper's estimate, with the median of the Marchenko–Pastur law found by quadrature."""
    beta = min(A.shape) / max(A.shape)
    low, high = (1 - beta**0.5) ** 2, (1 + beta**0.5) ** 2
    t = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, 20_001)[1:-1])) / 2
    mass = np.cumsum((high - t) * (t - low) / t)
    median = t[np.searchsorted(mass, mass[-1] / 2)]
    deviation = np.median(np.linalg.svd(A, compute_uv=False)) / np.sqrt(max(A.shape) * median)
    return optimal_threshold(A.shape) * deviation


def planted(shape, strengths, dtype=np.float64, deviation=1.0, seed=0):
    """Signal of these multiples of the detection limit, over white noise."""
    noise = gaussian(np.random.default_rng(seed + 99), shape, np.result_type(dtype, np.float64))
    noise /= 2**0.5 if np.iscomplexobj(noise) else 1
    signal = with_spectrum(shape, np.multiply(strengths, detection_limit(shape)), noise.dtype, seed)
    return (deviation * (signal + noise)).astype(dtype)


def test_the_papers_constants_for_a_square_matrix():
    A = planted((400, 400), [])
    assert bg.svd(A, noise=1).threshold == pytest.approx(4 / 3**0.5 * 20, rel=1e-14)
    median = np.median(np.linalg.svd(A, compute_uv=False))
    assert median_threshold(A) == pytest.approx(2.858 * median, rel=1e-3)


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize(("shape", "dtype"), [((150, 90), np.float32), ((60, 200), np.complex128)])
def test_given_and_estimated(library, method, shape, dtype):
    A = planted(shape, [9, 5, 3], dtype, deviation=0.2)
    given = decompose(library, A, noise=0.2, method=method)
    assert (given.rank, given.noise) == (3, 0.2)
    assert given.threshold == pytest.approx(0.2 * optimal_threshold(shape), rel=1e-12)
    assert_promise(A, given, given.threshold)

    found = decompose(library, A, noise="auto", method=method)
    rest = np.linalg.svd(A, compute_uv=False)[3:]
    assert found.noise**2 == pytest.approx(rest @ rest / np.prod(np.subtract(shape, 3)), rel=1e-3)
    assert found.threshold == pytest.approx(found.noise * optimal_threshold(shape), rel=1e-12)
    assert found.threshold == pytest.approx(median_threshold(A), rel=0.03)
    assert_promise(A, found, found.threshold)


@pytest.mark.parametrize("method", ROUTES)
def test_each_member_has_its_own_noise(library, method):
    cases = [([4, 3], 1e-3), ([], 50.0), ([1e9, 1e8, 5], 1.0)]
    stack = np.stack([planted((120, 80), x, deviation=deviation) for x, deviation in cases])
    deviations = np.array([deviation for _, deviation in cases])
    for noise in (library.array(deviations), "auto"):
        result = decompose(library, stack, noise=noise, method=method)
        assert result.rank.tolist() == [2, 0, 3]
        np.testing.assert_allclose(result.noise, deviations, rtol=0.04)
        for index, A in enumerate(stack):
            assert_promise(A, member(result, index), result.threshold[index])


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("noise", [1.0, "auto"])
@pytest.mark.parametrize("seed", range(3))
def test_signals_on_either_side_of_the_detection_limit(method, noise, seed):
    A = planted((700, 400), [1.15] * 4 + [0.85] * 4, seed=seed)
    assert bg.matrix_rank(A, noise=noise, method=method, rng=seed) == 4


@pytest.mark.parametrize("shape", [(20, 20), (200, 5), (12, 90), (150, 150)])
def test_pure_noise_has_rank_zero(shape):
    stack = gaussian(np.random.default_rng(0), (20, *shape))
    assert not bg.matrix_rank(stack, noise="auto", rng=0).any()
    assert not bg.matrix_rank(stack, noise=1, rng=0).any()


@pytest.mark.parametrize("method", CERTIFIED)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "values", [[], [1], [1e3, 1, 1e-1], [1] * 30, [1] * 60, [1e3] + [1] * 50], ids=len
)
def test_noiseless_input_has_its_own_rank(method, dtype, values):
    A = with_spectrum((130, 120), values, dtype)
    for noise in (0, "auto"):
        assert bg.svd(A, noise=noise, method=method, rng=0).rank == len(values)


@pytest.mark.parametrize("dtype", DTYPES)
def test_tall_noiseless_input_of_nearly_half_rank(dtype):
    stack = np.stack([with_spectrum((800, 100), np.ones(k), dtype, k) for k in range(42, 51)])
    assert bg.matrix_rank(stack, noise="auto", rng=0).tolist() == list(range(42, 51))


@pytest.mark.parametrize("n", [2, 4, 8, 16, 48])
def test_small_noiseless_input_of_half_rank(n):
    rng = np.random.default_rng(0)
    stack = rng.standard_normal((30, n, n // 2)) @ rng.standard_normal((30, n // 2, n))
    ranks = bg.matrix_rank(stack.astype(np.float32), noise="auto", method="deflation", rng=0)
    assert (ranks == n // 2).all()


@pytest.mark.parametrize("method", ROUTES)
def test_many_like_values_do_not_pass_for_noise(method):
    A = planted((300, 200), [6] * 70)
    result = bg.svd(A, noise="auto", method=method, rng=0)
    assert (result.rank, result.noise) == (70, pytest.approx(1, rel=0.02))


def test_zero_columns_do_not_pass_for_a_lack_of_noise():
    A = planted((500, 88), [5, 4])
    A[:, :28] = 0
    assert bg.matrix_rank(A, noise="auto") == 2


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("shape", [(400, 130), (130, 400)])
@pytest.mark.parametrize("form", ["dense", "sparse", "operator", "streamed", "dask"])
def test_every_form_of_centred_input(method, shape, form, tmp_path):
    A = planted(shape, [40, 6, 3]) + 30 * gaussian(np.random.default_rng(1), shape[1])
    np.save(tmp_path / "A.npy", A)
    given, options = {
        "dense": (A, {}),
        "sparse": (scipy.sparse.csr_array(A), {}),
        "operator": (scipy.sparse.linalg.aslinearoperator(A), {}),
        "streamed": (np.load(tmp_path / "A.npy", mmap_mode="r"), {"max_memory": 8e5}),
        "dask": (da.from_array(A, (200, 200)), {}),
    }[form]
    result = gathered(bg.svd(given, noise="auto", center=True, method=method, rng=0, **options))
    centred = A - A.mean(axis=0)
    assert (result.rank, result.noise) == (3, pytest.approx(1, rel=0.03))
    assert_promise(centred, result, result.threshold, uncentred=A)
    share = pytest.approx(np.sum(result.S**2) / np.sum(centred**2), rel=1e-9)
    assert result.energy == (None if form == "operator" else share)


@pytest.mark.parametrize(("dtype", "strength"), [(np.float32, 3e3), (np.float64, 1e10)])
def test_faint_noise_survives_the_subtraction_of_energies(dtype, strength):
    A = planted((900, 500), [strength, strength / 2, 3], dtype)
    result = bg.svd(A, noise="auto", method="deflation", rng=0)
    assert (result.rank, result.noise) == (3, pytest.approx(1, rel=0.02))
    assert_promise(A, result, result.threshold)


def test_a_large_matrix_takes_few_passes_more_than_with_its_threshold():
    A = planted((1500, 900), np.linspace(3, 8, 10))
    found = bg.svd(A, noise="auto", method="deflation", rng=0)
    assert (found.rank, found.method) == (10, "deflation")
    # Four look for a plateau, two for constant lines and two for unequal noise.
    assert found.passes <= bg.svd(A, found.threshold, method="deflation", rng=0).passes + 8


@pytest.mark.parametrize("shape", [(0, 4), (2, 5, 0), (1, 1), (1, 6), (6, 1)])
@pytest.mark.parametrize("center", [False, True])
def test_shapes_with_no_room_for_an_estimate(shape, center):
    assert not np.any(bg.svd(np.ones(shape), noise="auto", center=center).rank)
