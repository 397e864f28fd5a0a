"""The remainder's energy, for the rules that need a sum over values that a search never sees."""

from dataclasses import dataclass

import numpy as np

from .._arrays.batching import PerMember
from .._arrays.contract import Array, Host
from .._arrays.orthogonalise import project_out
from .._problem.energy import SUM_ERROR_IN_EPS, tail_energies
from .._problem.problem import Problem, Triplets

# On white noise, this many random vectors find σ within about 1/8√m.
_PROBE_WIDTH = 32
# They may weigh a single direction wrongly by this share, which is two deviations.
_PROBE_ERROR = 0.5
# A difference is used if it is this many times its worst error.
_HEADROOM = 30
_LEAST_ROUNDING, _RUNNING_TOTALS = 200, 16
# The errors that large means leave in the values have random signs, and so add up to less.
_MEANS_IN_ERROR = 8


@dataclass
class Unexplained(PerMember):
    """For the estimate of the noise, which needs two or three digits."""

    energy: Host
    """‖R‖_F²."""
    error: Host
    """How wrong it may be about the part that some directions hold, as a share of that part."""

    @classmethod
    def summed(cls, problem: Problem, squares: Host) -> "Unexplained":
        """From all the eigenvalues of RᴴR."""
        return cls(np.maximum(squares, 0).sum(axis=1), np.full(problem.size, _rounding(problem)))

    @classmethod
    def beside(cls, problem: Problem, triplets: Triplets) -> "Unexplained":
        """By subtraction from ‖A‖_F², or by one pass where that is unknown or cancels."""
        energy = problem.squared_norm - np.sum(triplets.values**2, axis=1)
        rounding = _rounding(problem) * (problem.squared_norm + problem.offset**2)
        is_sound = energy > _HEADROOM * rounding
        error = np.where(is_sound, rounding / energy, _PROBE_ERROR)
        if not is_sound.all():
            work, n = problem.work, problem.operator.shape[2]
            probe, image = probe_remainder(problem, triplets, _PROBE_WIDTH)
            (mean,) = work.read(work.real_inner(probe, image))
            energy = np.where(is_sound, energy, np.maximum(mean, 0) * (n - triplets.count))
        return cls(energy, error)

    def deviation(self, problem: Problem, values: Host, squares: Host) -> Host:
        """Estimate σ from the ``values`` of A, among which are the ``squares`` of R."""
        assert problem.rule.noise is not None
        unseen = self.energy - squares.sum(axis=1)
        return problem.rule.noise.deviation(values, unseen, self.error * self.energy)

    def is_lost_without(self, part: Host) -> Host:
        """Flag the members whose energy must be found anew once this ``part`` is taken away."""
        is_lost: Host = (self.energy - part < _HEADROOM * self.error * part) & (part > 0)
        return is_lost


@dataclass
class Remaining(PerMember):
    """For the rule of energy, which needs as many digits as it takes to decide on a count."""

    energy: Host
    """‖R‖_F²."""
    error: Host

    @classmethod
    def beside(cls, problem: Problem, triplets: Triplets) -> "Remaining":
        """By subtraction from ‖A‖_F², or from the entries of R where that leaves a doubt."""
        rule = problem.rule.energy
        assert rule is not None
        found, total = np.sum(triplets.values**2, axis=1), problem.squared_norm
        energy, error = total - found, rule.total_error * total + _sum_error(problem, found)
        # The doubt that ended the last round was about a sum that rounded in another way. A doubt
        # at an earlier position counts too, or this round could drop a value that is needed.
        tails = tail_energies(triplets.values, energy) / total[:, None]
        if not rule.is_in_doubt(tails, 2 * error / total).any():
            return cls(energy, error)
        return cls(problem.operator.squared_norm(triplets.right), 0 * error)

    def tails(self, problem: Problem, values: Host, squares: Host) -> tuple[Host, Host]:
        """Return the tails and their error as shares. R's ``squares`` are among the ``values``."""
        seen = squares.sum(axis=1)
        tails, total = tail_energies(values, self.energy - seen), problem.squared_norm
        return tails / total[:, None], (self.error + _sum_error(problem, seen)) / total


def _sum_error(problem: Problem, energy: Host) -> Host:
    """That of a sum of squared values. Under centring, each value rounds at the means' size."""
    share = max(SUM_ERROR_IN_EPS * problem.work.eps, problem.operator.own_error or 0)
    error: Host = share * (energy + problem.offset * np.sqrt(energy) / _MEANS_IN_ERROR)
    return error


def probe_remainder(
    problem: Problem, triplets: Triplets, width: int, columns: Array = 1
) -> tuple[Array, Array]:
    """Return a random block of norm one outside the ``triplets``, and its product with AᴴA.

    It is drawn within a mask of ``columns``.
    """
    work, (size, _, n) = problem.work, problem.operator.shape
    probe = project_out(work, work.gaussian(size, width, n) * columns, triplets.right)
    probe = probe / work.xp.sqrt(work.backend.squared_frobenius(probe) + work.tiny)[:, None, None]
    return probe, problem.operator.normal(probe)


def _rounding(problem: Problem) -> float:
    """The error of the sum of all squared entries. Noise keeps its roundings from lining up."""
    _, m, n = problem.operator.shape
    return float((_LEAST_ROUNDING + (m * n) ** 0.5 / _RUNNING_TOTALS) * problem.work.eps)
