"""The promise and `svt` against LAPACK on random problems. `--trials` sets how many matrices."""

import itertools
import warnings

import numpy as np
import pytest
import scipy.sparse
from checks import ROUNDING, long_gram, long_singular_values
from libraries import LIBRARIES, gathered
from matrices import exact_svt
from random_problems import draw_problem
from scipy.sparse.linalg import aslinearoperator

import blarank_gpu as bg

SHARDS = 4
# Each library's share of the trials. The real GPUs come on top.
SHARES = {
    "numpy": 0.5,
    "torch": 0.44,
    "strict": 0.02,
    "torch-simulated": 0.02,
    "cupy-simulated": 0.02,
}
FORMS = {"numpy": ["sparse", "streamed", "operator"], "torch": ["sparse", "streamed"]}


@pytest.mark.parametrize("shard", range(SHARDS))
@pytest.mark.every_case
def test_random_problems(library, shard, request):
    name = request.node.callspec.params["library"]
    wanted = request.config.getoption("--trials") * SHARES.get(name, 0.02) / SHARDS
    done, failures = 0, []
    for case in itertools.count():
        if done >= wanted:
            break
        seed = [list(LIBRARIES).index(name), shard, case]
        try:
            problem, rng = seeded_problem(seed)
            done += len(problem.stack)
            check(library, problem, rng)
        except (AssertionError, ArithmeticError, Warning) as error:
            failures.append(f"seed {seed}, {problem}: {error}")
    assert not failures, "\n".join(failures)


def seeded_problem(seed):
    rng, name = np.random.default_rng(seed), list(LIBRARIES)[seed[0]]
    return draw_problem(rng, FORMS.get(name, ["dense" if name == "strict" else "sparse"])), rng


def check(library, problem, rng):
    A, options = problem.stack, dict(problem.options)
    if problem.form == "sparse":
        given = library.sparse(scipy.sparse.csr_array(A[0]))
    elif problem.form == "operator":
        given = aslinearoperator(A[0])
    else:
        given = library.array(A if problem.form == "dense" else A[0])
    if problem.form == "streamed" and problem.rule != "svt":
        options["max_memory"] = max(1024, A.nbytes * rng.uniform(0.2, 1.9))
    # Undoing the scales keeps the reference's squares in range.
    A = A.astype(np.result_type(A.dtype, float)) / problem.scales[:, None, None]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the threshold is below the rounding floor")
        warnings.filterwarnings("ignore", "the operator's own products")
        (check_thresholding if problem.rule == "svt" else check_promise)(
            library, problem, given, A, options, rng
        )


def require(name, amounts, limits):
    """Each amount is within its limit. NaN fails."""
    is_over = ~(amounts <= limits)
    if is_over.any():
        where = tuple(np.argwhere(is_over)[0])
        amount, limit = (np.broadcast_to(x, is_over.shape)[where] for x in (amounts, limits))
        raise AssertionError(f"{name} is {amount:.9g}, over {limit:.9g}, in member {where[0]}")


def levels(problem, values):
    return values if problem.form == "dense" else float(values[0])


def check_thresholding(library, problem, given, A, options, rng):
    found = library.host(bg.svt(given, levels(problem, problem.scales), **options))
    found = found.reshape(A.shape) / problem.scales[:, None, None]
    tol = 1e-10 if np.finfo(problem.stack.dtype).bits == 64 else 1e-5
    error, norm = (np.linalg.norm(x, 2, axis=(1, 2)) for x in (found - exact_svt(A, 1.0), A))
    require("the error of svt", error, np.maximum(tol * norm, own_floor(problem, given, options)))


def own_floor(problem, given, options):
    """A long operator's sums are its own, so it answers to the floor that it is given."""
    if problem.form != "operator" or max(given.shape) <= 4096:
        return 0
    return bg.svd(given, 0.0, **options).threshold / problem.scales


def check_promise(library, problem, given, A, options, rng):
    (size, m, n), scales, rule = A.shape, problem.scales, problem.rule
    eps = float(np.finfo(problem.stack.dtype).eps)
    norm = np.linalg.norm(A, 2, axis=(1, 2))
    if options.get("center"):
        A = A - A.astype(np.result_type(A.dtype, np.longdouble)).mean(axis=1, keepdims=True).astype(
            A.dtype
        )
    true = np.c_[long_singular_values(A), np.zeros(size)]
    level = {
        "threshold": scales,
        "rtol": 1 / np.maximum(true[:, 0], 1),
        "energy": 1 - 10 ** rng.uniform(-3, -0.1, size),
        "rank": None,
    }[rule]
    rule_value = int(rng.integers(min(m, n) + 1)) if rule == "rank" else levels(problem, level)
    result = bg.svd(given, **{rule: rule_value}, **options)
    result = gathered(result) if problem.form == "operator" else library.fetch(result)
    rank, bound = np.reshape(result.rank, size), np.reshape(result.error_bound, size) / scales
    width = result.S.shape[-1]
    U, Vh = result.U.reshape(size, m, width), result.Vh.reshape(size, width, n)
    U, S, Vh = (
        U.astype(A.dtype),
        result.S.reshape(size, width) / scales[:, None],
        Vh.astype(A.dtype),
    )

    own = own_floor(problem, given, options)
    floor = np.maximum(max(32, 8 + min(max(m, n), 4096) ** 0.5) * eps * norm, own)
    # Each of the 256 terms of a running total can lose half an eps, if they are all alike.
    share = (ROUNDING + problem.repeats * min(max(m, n), 256) / 2) * eps
    rounding = np.maximum(share * norm, own)
    is_kept = np.arange(width) < rank[:, None]
    left_out = true[np.arange(size), rank]
    asked = {"threshold": 1, "rtol": np.minimum(true[:, 0], 1)}.get(rule, left_out)
    theta = np.maximum(asked, floor)

    assert np.all(result.converged)
    for columns in (U, Vh.conj().mT):
        loss = np.abs(long_gram(columns) - is_kept[:, :, None] * np.eye(width))
        require("the loss of orthogonality", loss, share[:, None, None])
    require("a rise in S", np.diff(S), 0)
    require("a value", S, true[:, :width] + rounding[:, None])
    tol = 1e-6 if eps < 1e-10 else 1e-4
    # Under the floor, the rule "rank" returns zeros.
    is_found = is_kept & (true[:, :width] > (floor + rounding)[:, None])
    require(
        "a value's error",
        (true[:, :width] - S) * is_found,
        tol * true[:, :width] + rounding[:, None],
    )
    residual = long_singular_values(A - (U * S[:, None, :]) @ Vh)[:, 0]
    require("the residual", residual, bound + rounding)
    require("error_bound", bound, 1.01 * theta + rounding)

    if rule == "rank":
        assert np.all(rank == rule_value)
    elif rule == "energy":
        lost = np.cumsum(true[:, ::-1] ** 2, axis=1)[:, ::-1]
        allowed, slack = (
            (1 - level) * lost[:, 0],
            2 * tol * lost[:, 0] + 2 * rounding * np.sqrt(lost[:, 0]),
        )
        members = np.arange(size)
        require(
            "the energy let go",
            lost[members, rank] * (left_out > floor + rounding),
            allowed + slack,
        )
        require(
            "the energy kept in excess", allowed - slack, lost[members, np.maximum(rank - 1, 0)]
        )
    else:
        require("the first value left out", left_out, 1.001 * theta + rounding)
        require("θ", is_kept * (np.reshape(asked, (-1, 1)) * (1 - tol) - rounding[:, None]), S)


def test_a_theta_that_creeps_up_near_the_floor():
    check(LIBRARIES["torch"](), *seeded_problem([2, 1, 4682]))
