"""Block products of a ``LinearOperator``, or of anything with its methods.

An operator means what it does to one-dimensional vectors. Its block product is only a short cut,
and often a wrong one: by default it hands ``matvec`` columns of shape (n, 1), on which code written
for vectors works along the wrong axis, broadcasts or raises.
"""

import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeAlias

import numpy as np

from blarank_gpu._arrays.contract import Array, DType, Products

from ._common import working_dtype

Product: TypeAlias = Callable[[Array], Array]

_TRIAL_WIDTH = 3
# Two ways to one product may differ by this many roundings, and by more where the sums are long.
_ROUNDINGS = 64


def operator_products(operator: Any, xp: Any, declared: DType) -> Products:
    """Wrap an operator, distrusting what it does with its arguments."""
    m, n = (int(length) for length in operator.shape)
    dtype = working_dtype(np.dtype(declared or operator.matvec(xp.zeros(n)).dtype))
    product = functools.cache(functools.partial(_block_product, operator, xp, dtype))

    def run(block: Array, is_adjoint: bool) -> Array:
        image = product(is_adjoint)(block)
        if image.dtype.kind == "c" and dtype.kind != "c":
            raise TypeError(f"the operator declares dtype {declared} but returns complex numbers")
        if not xp.isfinite(image).all():
            raise ValueError("the operator returned non-finite values (NaN or infinity)")
        return image.astype(dtype, copy=False)

    return Products(
        apply=lambda block: run(block, False),
        apply_transpose=lambda block: run(block.conj(), True).conj(),
        shape=(m, n),
        dtype=dtype,
    )


def _block_product(operator: Any, xp: Any, dtype: DType, is_adjoint: bool) -> Product:
    """Return the fastest right way to multiply a block by the operator, or by its adjoint."""
    parts = functools.partial(_block_product, xp=xp, dtype=dtype)
    return _composed(operator, is_adjoint, parts) or _Leaf(operator, xp, is_adjoint).tried(dtype)


def _composed(operator: Any, is_adjoint: bool, parts: Callable[..., Product]) -> Product | None:
    """Rebuild SciPy's or CuPy's sums, products and so on, whose parts may each need another way."""
    kind = type(operator).__name__ if _is_library_class(type(operator)) else None
    operands: Any = getattr(operator, "args", ()) if kind else ()
    if kind == "_SumLinearOperator":
        first, second = (parts(part, is_adjoint=is_adjoint) for part in operands)
        return lambda block: first(block) + second(block)
    if kind == "_ProductLinearOperator":
        left, right = (parts(part, is_adjoint=is_adjoint) for part in operands)
        return lambda block: right(left(block)) if is_adjoint else left(right(block))
    if kind == "_ScaledLinearOperator":
        inner, factor = parts(operands[0], is_adjoint=is_adjoint), operands[1]
        return lambda block: inner(block) * (factor.conjugate() if is_adjoint else factor)
    if kind == "_PowerLinearOperator":
        inner, power = parts(operands[0], is_adjoint=is_adjoint), operands[1]
        return lambda block: functools.reduce(lambda x, _: inner(x), range(power), block.copy())
    if kind == "_AdjointLinearOperator":
        return parts(operands[0], is_adjoint=not is_adjoint)
    if kind == "_TransposedLinearOperator":
        inner = parts(operands[0], is_adjoint=not is_adjoint)
        return lambda block: inner(block.conj()).conj()
    return None


class _Leaf:
    """One direction of an operator. Arguments and results are copied, as it may reuse either."""

    def __init__(self, operator: Any, xp: Any, is_adjoint: bool) -> None:
        self._operator, self._xp, self._is_adjoint = operator, xp, is_adjoint
        self._prefix = "r" if is_adjoint else ""
        self._height, self._length = map(int, operator.shape[:: -1 if is_adjoint else 1])

    def tried(self, dtype: DType) -> Product:
        """Multiply one block in each way, to find the one to use."""
        trial = self._trial(dtype)
        failures: list[Exception] = []

        def attempt(way: Product) -> Array | None:
            try:
                return way(trial)
            except Exception as error:
                failures.append(error)
                return None

        single: Product = self._by_vectors
        if (expected := attempt(single)) is None:
            single = self._by_columns
            expected = attempt(single)
        # The default block product is no faster, and broadcasting in it could fill the memory.
        if expected is not None and not _has_block_product(self._operator, self._prefix):
            return single
        found = attempt(self._whole)
        if expected is None:
            return self._whole if found is not None else self._give_up(failures[0])
        if found is None or not self._agree(found, expected, dtype):
            return single
        # A block of one column is the likeliest to be squeezed, or taken for a vector.
        return lambda block: self._whole(block) if block.shape[1] > 1 else single(block)

    def _trial(self, dtype: DType) -> Array:
        real, imaginary = np.random.default_rng(0).standard_normal((2, self._length, _TRIAL_WIDTH))
        block = real + 1j * imaginary if dtype.kind == "c" else real
        # Short vectors keep the products finite whenever the singular values are.
        return self._xp.asarray((block / (4 * self._length**0.5)).astype(dtype))

    def _agree(self, found: Array, expected: Array, dtype: DType) -> bool:
        xp, tolerance = self._xp, (_ROUNDINGS + self._length**0.5) * float(np.finfo(dtype).eps)
        return bool(xp.max(xp.abs(found - expected)) <= tolerance * xp.max(xp.abs(expected)))

    def _by_vectors(self, block: Array) -> Array:
        return self._one_by_one(block, (self._length,))

    def _by_columns(self, block: Array) -> Array:
        return self._one_by_one(block, (self._length, 1))

    def _one_by_one(self, block: Array, shape: tuple[int, ...]) -> Array:
        columns = (block[:, index].reshape(shape) for index in range(block.shape[1]))
        images = [self._call("matvec", column, (self._height,)) for column in columns]
        return self._xp.stack(images).T if images else self._xp.zeros((self._height, 0))

    def _whole(self, block: Array) -> Array:
        return self._call("matmat", block, (self._height, block.shape[1]))

    def _call(self, method: str, argument: Array, shape: tuple[int, ...]) -> Array:
        xp, product = self._xp, getattr(self._operator, self._prefix + method)
        image = xp.array(xp.asarray(product(xp.array(argument, order="C"))))
        if image.shape != shape and (image.size,) != shape:
            raise ValueError(
                f"the operator has shape {tuple(self._operator.shape)}, but its"
                f" {self._prefix + method} turned shape {argument.shape} into {image.shape}"
            )
        return image.reshape(shape)

    def _give_up(self, error: Exception) -> NoReturn:
        # A missing product can surface as a call of None.
        is_missing = (
            isinstance(error, NotImplementedError)
            or not hasattr(self._operator, f"{self._prefix}matvec")
            or "'NoneType' object is not callable" in str(error)
        )
        if not is_missing:
            raise error
        raise ValueError(
            "the operator has no adjoint: a LinearOperator needs both matvec and rmatvec"
        ) from error


def _has_block_product(operator: Any, prefix: str) -> bool:
    """False only if the block product is known to be missing, or the library's loop."""
    name = f"{prefix}matmat"
    given = f"_CustomLinearOperator__{name}_impl"
    if type(operator).__name__ == "_CustomLinearOperator" and hasattr(operator, given):
        return getattr(operator, given) is not None
    classes = type(operator).__mro__
    own = [
        cls for cls in classes if not (_is_library_class(cls) and cls.__name__ == "LinearOperator")
    ]
    if len(own) == len(classes):
        return hasattr(operator, name)
    defined = {*vars(operator), *(member for cls in own for member in vars(cls))}
    if defined & {name, f"_{name}"}:
        return True
    # The adjoint's block product then serves.
    return bool(prefix) and "_adjoint" in defined and _has_block_product(operator.H, "")


def _is_library_class(cls: type) -> bool:
    return cls.__module__.startswith(("scipy.", "cupyx."))
