"""The bookkeeping of deflation: members leave a batch as they finish, by either route."""

import numpy as np

from .._arrays.batching import Collector
from .._arrays.contract import Host
from .._problem.problem import LOOSE_MARGIN, Problem, Solution, spare_rows
from .._problem.rules import Cut
from .certificate import Certificate, Hypothesis
from .direct import direct
from .locking import Locked
from .plateau import may_hide_a_plateau
from .search import SearchResult
from .shrinkage_bound import is_within_tolerance
from .start import Start


class Batch:
    """`problem` and `locked` hold the members that are still being deflated."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.locked = problem, Locked.nothing(problem)
        self._whole, self._remaining = problem, problem.size
        self._stalled = np.zeros(problem.size, dtype=bool)
        self._solutions: Collector[Solution] = Collector(problem.work, problem.size)

    def has_room_for(self, start: Start) -> bool:
        """Whether the space outside the locked vectors holds the first two blocks of a search."""
        needed: int = self.locked.triplets.right.shape[1] + 2 * start.block.shape[1]
        return needed <= self.problem.operator.shape[2]

    def hand_over_abandoned(self, found: SearchResult) -> SearchResult | None:
        """Solve directly the members that the search gave up. None if that is all of them."""
        if found.abandoned.all():
            return None
        if not found.abandoned.any():
            return found
        work = self.problem.work
        solution = direct(self.problem.select(work, np.flatnonzero(found.abandoned)))
        rest = self._solutions.retire_selected(found.abandoned, solution)
        self._keep(rest)
        return found.select(work, rest)

    def retire_certified(
        self, cut: Cut, found: SearchResult, hypothesis: Hypothesis, certificate: Certificate
    ) -> Host:
        """Record the members that have a bound, and return the positions of the others."""
        self._stalled = self._stalled | found.stalled
        solution = Solution(
            triplets=self.locked.triplets,
            cut=cut,
            bound=certificate.bound,
            floor=hypothesis.floor,
            stalled=self._stalled,
            used_direct=np.zeros_like(self._stalled),
            spare=spare_rows(self.problem.work, hypothesis.spare),
            angles=self.locked.angles,
            squared_norm=self.problem.squared_norm,
        )
        rest = self._solutions.retire(np.isfinite(certificate.bound), solution)
        self._keep(rest)
        return rest

    def finish_directly(self) -> Solution | None:
        """Solve whoever remains. If that is everyone, leave it to the caller."""
        return None if self._remaining == self._whole.size else self.solution(direct(self.problem))

    def solution(self, of_remaining: Solution | None = None) -> Solution:
        """Join the members' solutions, and solve directly those that are in doubt."""
        whole, solution = self._whole, self._solutions.close(of_remaining)
        # Near the floor, a θ that creeps up can pass for idle rounds, and raise the ceiling.
        is_loose = solution.bound > LOOSE_MARGIN * solution.cut.theta + solution.floor
        is_within = ~(is_loose & whole.operator.is_stored) & ~may_hide_a_plateau(whole, solution)
        if whole.residual_tol is not None:
            is_within &= is_within_tolerance(whole, solution, whole.residual_tol)
        checked: Collector[Solution] = Collector(whole.work, whole.size)
        rest = checked.retire(is_within | solution.used_direct, solution)
        return checked.close(direct(whole.select(whole.work, rest)) if rest.size else None)

    def _keep(self, members: Host) -> None:
        work, self._remaining = self.problem.work, len(members)
        if self._remaining:
            self.problem = self.problem.select(work, members)
            self.locked, self._stalled = self.locked.select(work, members), self._stalled[members]
