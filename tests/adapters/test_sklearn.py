import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.utils.estimator_checks import parametrize_with_checks

from blarank_gpu.sklearn import ThresholdSVD


@parametrize_with_checks(
    [ThresholdSVD(), ThresholdSVD(energy=0.9, center=True, method="deflation")]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_centred_it_is_pca(form):
    X = load_digits().data
    ours, theirs = ThresholdSVD(energy=0.9, center=True).fit(form(X)), PCA(0.9).fit(X)
    assert ours.n_components_ == theirs.n_components_ == len(ours.get_feature_names_out())
    for name in (
        "components_",
        "singular_values_",
        "mean_",
        "explained_variance_",
        "explained_variance_ratio_",
    ):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6)
    restored = ours.inverse_transform(ours.transform(form(X)))
    np.testing.assert_allclose(restored, theirs.inverse_transform(theirs.transform(X)), atol=1e-6)


@pytest.mark.parametrize("center", [False, True])
def test_folding_in(center):
    X = scipy.sparse.random_array((100, 100), density=0.01, random_state=np.random.default_rng(0))
    model = ThresholdSVD(center=center, method="deflation", random_state=0)
    np.testing.assert_allclose(model.fit_transform(X), model.fit(X).transform(X), atol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(model.transform(X), axis=0), model.singular_values_)


def test_no_components():
    model = ThresholdSVD(threshold=9).fit(np.eye(3))
    assert not model.inverse_transform(model.transform(np.eye(3))).any()


def test_masked_entries_are_refused():
    X = np.ma.masked_equal([[1.0, 2], [3, -9999]], -9999)
    for method in (ThresholdSVD().fit, ThresholdSVD().fit(np.eye(2)).transform):
        with pytest.raises(ValueError, match="masked"):
            method(X)


def test_noise_and_rules_together():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 3)) @ rng.standard_normal((3, 40)) + 5
    X += 0.1 * rng.standard_normal(X.shape)
    fitted = ThresholdSVD(noise="auto", center=True).fit(X)
    assert (fitted.n_components_, fitted.noise_) == (3, pytest.approx(0.1, rel=0.03))
    assert fitted.energy_ == pytest.approx(fitted.explained_variance_ratio_.sum())
    assert ThresholdSVD(noise=0.1, rank=2).fit(X).n_components_ == 2
    assert ThresholdSVD(rtol=0.9, min_rank=5).fit(X).n_components_ == 5
