"""Proving ‖R‖₂ below a ceiling with a fresh Gaussian block. docs/method.md has the argument."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from .._arrays.batching import Collector, PerMember
from .._arrays.contract import Array, Host
from .._arrays.orthogonalise import project_out
from .._arrays.workspace import Workspace
from .._operators import Operator

_MOST_STEPS = 1000
# Two grids of this many points place the bound within 1/256 of the ceiling.
_GRID = 16
# Amplifying a direction helps only if its value is this close to the ceiling, in squares.
_SPARE_RANGE = 0.25
# A product errs by floor/ceiling in N, and a gain multiplies that. It must stay this far under 1.
_ROUNDING_HEADROOM = 10


@dataclass
class Hypothesis(PerMember):
    """That A(I − VᴴV) has a norm below ``ceiling``, for the orthonormal rows V of ``kept``."""

    kept: Array
    theta: Host
    """A singular value halfway from here to the ceiling, or higher, may refute the hypothesis."""
    ceiling: Host
    floor: Host
    spare: Array
    """Orthonormal or zero rows, orthogonal to V, near the remainder's top singular vectors."""
    spare_squares: Host


@dataclass
class Certificate(PerMember):
    bound: Host
    """The certified bound, or infinity."""
    witness: Array
    """Where there is no bound: a block that leans towards what was missed."""


@dataclass
class _Congruence(PerMember):
    """N = I + C(RᴴR/x − I)C, where x is the squared ceiling and C stretches the spare rows.

    N < I exactly when RᴴR < x, however poor those rows are. Good ones move the eigenvalues just
    under x to about zero, which widens the gap that the recurrence has to resolve.
    """

    rows: Array
    stretch: Array
    """C = I + rowsᴴ diag(stretch) rows. On kept rows the stretch is −1, which deflates them."""
    shift: Array
    inverse_square: Array
    greatest_gain: Host
    """‖C‖₂²."""

    @classmethod
    def of(cls, work: Workspace, hypothesis: Hypothesis) -> "_Congruence":
        square = hypothesis.ceiling[:, None] ** 2
        share = hypothesis.spare_squares / square
        # Stretching amplifies rounding errors too, which limits the gain.
        room = np.maximum(
            1 - share, (_ROUNDING_HEADROOM * hypothesis.floor / hypothesis.ceiling)[:, None]
        )
        gain = np.where(share > _SPARE_RANGE, 1 / np.minimum(room, 1), 1.0)
        useful = int(np.flatnonzero((gain > 1).any(axis=0)).max(initial=-1)) + 1
        gain = gain[:, :useful]
        on_kept = np.ones((len(gain), hypothesis.kept.shape[1]))
        return cls(
            rows=work.xp.concat([hypothesis.kept, hypothesis.spare[:, :useful, :]], axis=1),
            stretch=work.upload(np.hstack([-on_kept, np.sqrt(gain) - 1]))[:, None, :],
            shift=work.upload(np.hstack([0 * on_kept, gain - 1]))[:, None, :],
            inverse_square=work.upload(1 / square)[:, :, None],
            greatest_gain=gain.max(axis=1, initial=1.0),
        )

    def stretched(self, work: Workspace, block: Array) -> Array:
        return block + work.combine(work.inner(block, self.rows) * self.stretch, self.rows)

    def apply(self, operator: Operator, block: Array) -> Array:
        work = operator.work
        along = work.inner(block, self.rows)
        stretched = block + work.combine(along * self.stretch, self.rows)
        image = operator.normal(stretched) * self.inverse_square
        weights = work.inner(image, self.rows) * self.stretch - along * self.shift
        return image + work.combine(weights, self.rows)


@dataclass
class _Recurrence(PerMember):
    """Lanczos on N with a whole block as one vector, and its orthonormal polynomials pⱼ."""

    previous: Array
    current: Array
    beta: Array
    # Σ pⱼ Qⱼ at the refuting point, whose Rayleigh quotient reaches it when a pⱼ changes sign.
    witness: Array
    refuting_point: Array
    p_previous: Array
    p_current: Array

    def advance(self, work: Workspace, image: Array) -> tuple["_Recurrence", Array, Array]:
        """Take N applied to the current block; return the next state, α and β."""
        xp = work.xp
        image = image - self.beta * self.previous
        alpha = work.real_inner(self.current, image)[:, None, None]
        image = image - alpha * self.current
        # An exhausted Krylov space has β = 0. A larger β only weakens the certificate.
        beta = xp.sqrt(work.backend.squared_frobenius(image))[:, None, None] + work.eps**2
        following = _Recurrence(
            previous=self.current,
            current=image / beta,
            beta=beta,
            witness=self.witness + self.p_current * self.current,
            refuting_point=self.refuting_point,
            p_previous=self.p_current,
            p_current=((self.refuting_point - alpha) * self.p_current - self.beta * self.p_previous)
            / beta,
        )
        return following, alpha[:, 0, 0], beta[:, 0, 0]


@dataclass
class _Tridiagonal(PerMember):
    """The Lanczos coefficients so far, on the host."""

    alphas: Host
    betas: Host
    target: Host
    """What Σ pⱼ² must exceed; NaN until ‖Ω‖_F has been read."""
    refuting_point: Host
    ceiling: Host

    def at(self, points: Host) -> tuple[Host, Host]:
        """Tell for each member's row of points whether N < point is proved, and if disproved."""
        alphas, betas = self.alphas.T[:, :, None], self.betas.T[:, :, None]
        with np.errstate(over="ignore", invalid="ignore"):
            # Row j becomes pⱼ₊₁.
            p, ratios = (points - alphas) / betas, betas[:-1] / betas[1:]
            for j in range(1, len(p)):
                p[j] = p[j] * p[j - 1] - ratios[j - 1] * (p[j - 2] if j > 1 else 1)
            positive = np.logical_and.accumulate(p > 0)
            exceeds = 1 + np.cumsum(p**2, axis=0) > self.target[:, None]
        return (positive & exceeds).any(axis=0), ~positive[-1]

    def least_proved(self) -> Host:
        """Search a coarse grid, then a fine one, for the least point in [0, 1] with a proof."""
        roots = np.ones_like(self.refuting_point)
        for spacing in (1 / _GRID, 1 / _GRID**2):
            grid = roots[:, None] - spacing * np.arange(1, _GRID)
            roots = np.where(self.at(grid**2)[0], grid, roots[:, None]).min(axis=1)
        return roots**2


def certify(
    operator: Operator, hypothesis: Hypothesis, width: int, failure_probability: float
) -> Certificate:
    """Certify each member's hypothesis, or find a witness against it."""
    work, (size, _, n) = operator.work, operator.shape
    collector: Collector[Certificate] = Collector(work, size)
    congruence = _Congruence.of(work, hypothesis)

    # The eigenvector in question is orthogonal to V, so this costs it none of its share.
    probe = project_out(work, work.gaussian(size, width, n), hypothesis.kept)
    mass = work.backend.squared_frobenius(probe)
    # A fixed unit vector's share of the probe is χ², and exceeds this but for the given chance.
    degrees = width * (2 if work.is_complex else 1)
    # SciPy loads the submodule here, which halves the time that importing us takes.
    least_share = 2 * scipy.special.gammaincinv(degrees / 2, failure_probability)
    # Proof at 1 or disproof at the refuting point: with a gap between the two, one must come.
    refuting_point = (1 + (hypothesis.theta / hypothesis.ceiling) ** 2) / 2
    first = probe / work.xp.sqrt(mass)[:, None, None]
    on_device = work.upload(refuting_point)[:, None, None]
    zero = 0 * on_device
    recurrence = _Recurrence(first, first, zero, 0 * first, on_device, zero, zero + 1)
    no_steps = np.zeros((size, 0))
    tridiagonal = _Tridiagonal(
        no_steps, no_steps, np.full(size, np.nan), refuting_point, hypothesis.ceiling
    )

    while True:
        image = congruence.apply(operator, recurrence.current)
        recurrence, alpha, beta = recurrence.advance(work, image)
        if tridiagonal.alphas.shape[1] == 0:
            alpha, beta, mass = work.read(alpha, beta, mass)
            tridiagonal = replace(tridiagonal, target=mass / least_share)
        else:
            alpha, beta = work.read(alpha, beta)
        tridiagonal = replace(
            tridiagonal,
            alphas=np.column_stack([tridiagonal.alphas, alpha]),
            betas=np.column_stack([tridiagonal.betas, beta]),
        )
        proofs, disproofs = tridiagonal.at(
            np.column_stack([np.ones_like(alpha), tridiagonal.refuting_point])
        )
        proved = proofs[:, 0]
        failed = ~proved & (disproofs[:, 1] | (len(tridiagonal.alphas.T) >= _MOST_STEPS))
        # A witness is taken at once, because further steps would blur it.
        if not (failed.any() or collector.worth_retiring(proved)):
            continue

        margin = (1 - tridiagonal.least_proved()) / congruence.greatest_gain
        bound = np.where(proved, tridiagonal.ceiling * np.sqrt(1 - margin), np.inf)
        witness = recurrence.witness
        witness = congruence.stretched(work, witness) if failed.any() else witness[:, :0, :]
        rest = collector.retire(proved | failed, Certificate(bound, witness))
        if rest.size == 0:
            return collector.close()
        operator, congruence = operator.select(rest), congruence.select(work, rest)
        recurrence, tridiagonal = recurrence.select(work, rest), tridiagonal.select(work, rest)
