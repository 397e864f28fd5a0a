"""A scikit-learn transformer that picks its own number of components."""

from typing import Any, Self

import numpy as np
import scipy.sparse

from ._api.decompositions import svd
from ._arrays.contract import Csr, Host
from ._arrays.conversion import require_convertible
from ._arrays.extras import needs_extra
from ._arrays.registry import backend_of, is_pydata_sparse
from ._arrays.summation import LONGEST_SUM
from ._intake.inputs import take_in
from ._intake.scaling import leaf_and_sample
from ._operators import PassCounter
from ._operators.base import spans

with needs_extra("sklearn", "blarank_gpu.sklearn"):
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.sparsefuncs import mean_variance_axis
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["ThresholdSVD"]

_DEFAULT_RTOL = 0.1
_ENTRIES_AT_ONCE = 2**17
_ACCEPTED = {"accept_sparse": ("csr", "csc"), "dtype": (np.float64, np.float32)}


class ThresholdSVD(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Project onto the right singular vectors whose values exceed a threshold.

    It is ``TruncatedSVD``, or with ``center=True`` ``PCA``, without ``n_components``. Sparse input
    stays sparse either way.

    Parameters
    ----------
    threshold, rtol, noise, energy, rank
        The stopping rules of `blarank_gpu.svd`. With none, ``rtol=0.1``.
    min_rank, max_rank, center, method, tol, device
        As for `blarank_gpu.svd`.
    random_state
        As everywhere in scikit-learn, or a NumPy generator.

    Attributes
    ----------
    n_components_, components_, singular_values_
        The rank, Vh and S.
    mean_
        The column means that are subtracted; zeros without ``center``.
    explained_variance_, explained_variance_ratio_
        The sample variance of the training data along each component, and its share of the total.
    threshold_, error_bound_, energy_, noise_
        As in `blarank_gpu.LowRank`.

    Examples
    --------
    >>> import numpy as np
    >>> from blarank_gpu.sklearn import ThresholdSVD
    >>> ThresholdSVD().fit_transform(np.diag([9.0, 3.0, 0.1])).shape
    (3, 2)
    """

    # For estimators that were pickled without these parameters.
    noise: float | str | None = None
    min_rank: int | None = None

    def __init__(
        self,
        threshold: float | None = None,
        *,
        rtol: float | None = None,
        noise: float | str | None = None,
        energy: float | None = None,
        rank: int | None = None,
        min_rank: int | None = None,
        max_rank: int | None = None,
        center: bool = False,
        method: str = "auto",
        tol: float | None = None,
        device: str | None = None,
        random_state: Any = None,
    ) -> None:
        self.threshold = threshold
        self.rtol = rtol
        self.noise = noise
        self.energy = energy
        self.rank = rank
        self.min_rank = min_rank
        self.max_rank = max_rank
        self.center = center
        self.method = method
        self.tol = tol
        self.device = device
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of ``X``, which has one sample a row. ``y`` is ignored."""
        X = validate_data(self, _canonical(X), **_ACCEPTED)
        rules = (self.threshold, self.rtol, self.noise, self.energy, self.rank)
        has_rule = any(rule is not None for rule in rules)
        state = self.random_state
        result = svd(
            X,
            self.threshold,
            rtol=self.rtol if has_rule else _DEFAULT_RTOL,
            noise=self.noise,
            energy=self.energy,
            rank=self.rank,
            min_rank=self.min_rank,
            max_rank=self.max_rank,
            center=self.center,
            method=self.method,
            tol=self.tol,
            device=self.device,
            rng=state if isinstance(state, np.random.Generator) else check_random_state(state),
        )
        self.n_components_ = self._n_features_out = result.rank
        self.components_, self.singular_values_ = result.Vh, result.S
        self.threshold_, self.error_bound_ = result.threshold, result.error_bound
        self.energy_, self.noise_ = result.energy, result.noise

        if scipy.sparse.issparse(X):
            means, variances = mean_variance_axis(X, axis=0)
        else:
            means, variances = _column_moments(X)
        self.mean_ = (means if self.center else np.zeros_like(means)).astype(X.dtype)
        along = (_column_moments(result.U)[1] * np.square(result.S, dtype=float)).astype(X.dtype)
        self.explained_variance_ = along * (X.shape[0] / max(X.shape[0] - 1, 1))
        self.explained_variance_ratio_ = along / (float(variances.sum()) or 1.0)
        return self

    def transform(self, X: Any) -> Host:
        """Return the coordinates of each row of ``X`` along the components."""
        check_is_fitted(self)
        X = validate_data(self, _canonical(X), reset=False, **_ACCEPTED)
        if not self.mean_.any():
            return _inner(X, self.components_)
        # The products with X and with large means would cancel in single precision.
        dtype = np.result_type(X.dtype, self.components_.dtype)
        if scipy.sparse.issparse(X):
            X, components = X.astype(np.float64, copy=False), self.components_.astype(np.float64)
            scores: Host = _inner(X, components) - components @ self.mean_
            return scores.astype(dtype, copy=False)
        bands = spans(len(X), max(1, _ENTRIES_AT_ONCE // X.shape[1]))
        return np.concatenate([_inner(X[rows] - self.mean_, self.components_) for rows in bands])

    def inverse_transform(self, X: Any) -> Host:
        """Return the points that have the coordinates ``X``."""
        check_is_fitted(self)
        points: Host = check_array(X, ensure_min_features=0) @ self.components_ + self.mean_
        return points

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _column_moments(X: Host) -> tuple[Host, Host]:
    """Return means and variances in double precision, without a copy of X in it."""
    m, n = X.shape
    means = X.mean(axis=0, dtype=np.float64)
    bands = spans(m, max(1, _ENTRIES_AT_ONCE // max(n, 1)))
    squares: Host = sum((np.square(X[rows] - means).sum(axis=0) for rows in bands), np.zeros(n))
    return means, squares / m


def _inner(X: Any, components: Host) -> Host:
    """Return ``X @ components.T``, whose sums are long if there are many features."""
    if X.shape[1] <= LONGEST_SUM or X.dtype != components.dtype or len(components) == 0:
        return np.asarray(X @ components.T)
    source = take_in(X, None, None)
    operator, _ = leaf_and_sample(source.matrix, source.workspace(), PassCounter.start(1))
    return np.ascontiguousarray(operator.times_transpose(components[None, ...])[0].T)


def _canonical(X: Any) -> Any:
    """scikit-learn drops a mask, and takes each duplicate entry for one of its own."""
    if not (scipy.sparse.issparse(X) or is_pydata_sparse(X)):
        require_convertible(X)
        return X
    if X.ndim != 2:
        return X
    X = backend_of(X).adopt(X)
    if isinstance(X, Csr):
        kind = scipy.sparse.csc_array if X.by_columns else scipy.sparse.csr_array
        return kind((X.data, X.indices, X.indptr), X.shape)
    return X
