"""The penalty μ, and when to stop.

A higher μ shrinks the residual r, but also the steps towards the minimum: raised too fast, it
freezes a wrong split. So μ grows only while the dual residual d stays under a multiple of √r. That
path leads to a point where both are small, and the split is then optimal. What is left of r after
that is too little to move the objective, and μ grows in every step.
"""

import numpy as np

from .._arrays.contract import Host

ROUNDING = 30
"""Under a residual of this many eps, d is rounding and says nothing."""
_GROWTH, _FINISHING_GROWTH = 1.6, 1.15
_RELAXATION = 1.4
# The split is optimal once r is under the first of these or `tol`, and d under the second or 3√tol.
_OPTIMAL_RESIDUAL, _OPTIMAL_DRIFT, _DRIFT_PER_ROOT = 1e-4, 3e-3, 3
# A `tol` under this follows the path further before it finishes, while the iterations last.
_USUAL_TOL = 1e-7
# With d this far above the path, μ comes down again.
_FAR_BEHIND = 10
# A fixed growth gets until this share of `tol` to prove the split optimal.
_FROZEN_SHARE = 0.01
# Lin, Chen and Ma's first penalty, times ‖A‖₂. Its threshold keeps the largest value.
_FIRST_PENALTY = 1.25
# Outside these, times ‖A‖₂, the iterations would do nothing but bring a first penalty back.
_LEAST_FIRST, _GREATEST_FIRST = 1e-4, 1e6
# Above this, times ‖A‖₂, the rounding of the multiplier is no more than that of the parts.
_SAFE_FIRST = 0.25
# A loose `tol` never lowers μ, which must then start under this over `tol`, or the second.
_FIRST_TIMES_TOL, _MODEST_FIRST = 0.1, 10
# The multiplier must be this many eps of A, to keep its leading digits in their sum.
_LEAST_MULTIPLIER = 1e4
# Once μ is this many times its default, L shows if there is one at this scale.
_DEEP = 1e3


def first_penalty(
    given: Host | None, spectral: Host, norm: Host, rho: float | None, tol: float, eps: float
) -> Host:
    """Return the default μ, or the nearest to the given one that the precision can hold.

    The iterate W is the sum of a part like A and a multiplier of about 1/μ. Rounding hides the
    residual if the multiplier is far larger than A, and the drift if it is far smaller.
    """
    if given is None:
        return _FIRST_PENALTY / norm
    least = min(max(eps / tol, _LEAST_FIRST), _SAFE_FIRST) / norm
    greatest = min(1 / (_LEAST_MULTIPLIER * eps), _GREATEST_FIRST)
    if rho is None:
        greatest = min(greatest, max(_FIRST_TIMES_TOL / tol, _MODEST_FIRST))
    mu: Host = np.clip(given, least, greatest / np.where(spectral > 0, spectral, norm))
    return mu


def deep_penalty(first: Host, norm: Host) -> Host:
    """Return the μ at which to look whether there is an L at this scale."""
    mu: Host = _DEEP * np.maximum(first, _FIRST_PENALTY / norm)
    return mu


class Penalty:
    def __init__(self, mu: Host, greatest: Host, rho: float | None, tol: float, eps: float) -> None:
        """A ``rho`` is the growth in every step."""
        self.mu, self._greatest, self._rho = mu, np.maximum(mu, greatest), rho
        self._tol, self._rounding = tol, ROUNDING * eps
        self._residual = max(tol, _OPTIMAL_RESIDUAL)
        self._drift = max(_DRIFT_PER_ROOT * tol**0.5, _OPTIMAL_DRIFT)
        self._end = self._residual * min(max(tol, eps) / _USUAL_TOL, 1)
        self._growth = np.full(len(mu), rho or _GROWTH)
        self.is_optimal, self._is_finishing = np.zeros((2, len(mu)), dtype=bool)

    @property
    def relaxation(self) -> Host:
        """It speeds the way to the minimum, but would keep rounding errors in the residual."""
        return np.where(self._is_finishing | (self._rho is not None), 1, _RELAXATION)

    def is_frozen(self, r: Host) -> Host:
        """Whether a fixed growth has left no steps to speak of."""
        is_spent = (self.mu >= self._greatest) | (r <= _FROZEN_SHARE * self._tol)
        is_frozen: Host = is_spent & (self._rho is not None)
        return is_frozen

    def step(self) -> Host:
        """Move on to the next μ, and return the last over that."""
        last, self.mu = self.mu, np.minimum(self.mu * self._growth, self._greatest)
        decay: Host = last / self.mu
        return decay

    def observe(self, r: Host, d: Host, is_late: bool) -> None:
        """``is_late`` tells that half of the iterations are spent."""
        self.is_optimal |= (r <= self._residual) & (d <= self._drift)
        self._is_finishing |= (r <= self._end) & (d <= self._path(self._end))
        self._is_finishing |= self.is_optimal & is_late
        if self._rho is None:
            path = self._path(np.where(self._is_finishing, r, np.maximum(r, self._end)))
            is_on_path = (d <= path) | (self._is_finishing & (r <= self._rounding))
            cases = [is_on_path, self._is_finishing, d > _FAR_BEHIND * path]
            self._growth = np.select(cases, [_GROWTH, _FINISHING_GROWTH, 1 / _GROWTH], 1)

    def _path(self, r: Host | float) -> Host:
        drift: Host = self._drift * np.sqrt(r / self._residual)
        return drift
