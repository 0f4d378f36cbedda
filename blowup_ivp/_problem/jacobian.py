"""The Jacobian of a problem: from the user's `jac`, or by differences that respect their sparsity."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import LSODA, OdeSolver

from .._common.arrays import SMALL_SYSTEM, Array, Matrix, Slopes, is_sparse
from .._common.each import Each
from .._common.scipy_private import LSODA_PADS_BANDS, group_columns
from .rhs import RightHandSide
from .user_functions import OUT_OF_RANGE, as_numbers, first_call, stands_for_nan

# Radau holds about 60 bytes per entry: 1.5 GB at this size, and seconds for each factorisation.
MAX_DENSE_STATES = 5000
# An old Jacobian serves while it would slow Newton's method to no worse than this rate of convergence.
STALE = 0.01


def dense_differences(rhs: Slopes, x: Each, y: Array, slope: Array, steps: Array) -> Array:
    """The Jacobian by one-sided differences: shape (n, n), or (n, n, k) for a batch."""
    moved = y + steps
    columns = np.empty((len(y), *y.shape))
    for j in range(len(y)):
        state = y.copy()
        state[j] = moved[j]
        columns[j] = rhs(x, state)
    columns -= slope
    jacobian: Array = columns.swapaxes(0, 1) / (moved - y)
    return jacobian


class Jacobian:
    """`jac`, `jac_sparsity`, `lband` and `uband`, all meant for the first-order system in x and y."""

    def __init__(self, rhs: RightHandSide, options: Mapping[str, Any], like: "Jacobian | None" = None) -> None:
        """`like` is one with the same options, which have then been checked."""
        self._rhs, self._problem, self._n = rhs, rhs.problem, len(rhs.problem.y0)
        self._jac, self._sparsity = options.get("jac"), options.get("jac_sparsity")
        lower, upper = options.get("lband"), options.get("uband")
        self.bands = None if lower is None and upper is None else (lower or 0, upper or 0)
        self.is_sparse = self.bands is not None or self._sparsity is not None
        self._unknown: Any = None
        if like is not None:
            self.is_sparse, self._unknown = like.is_sparse, like._unknown
        elif self._jac is not None:
            self._check()

    @property
    def given(self) -> bool:
        return self._jac is not None

    @property
    def calls(self) -> int:
        """Those of `fun` that the solve has spent on Jacobians."""
        return self._rhs.work.jacobian_calls

    @property
    def is_dear(self) -> bool:
        """Whether it costs a call for each component."""
        return self._jac is None and not self.is_sparse

    @property
    def affordable(self) -> bool:
        """Whether an implicit stepper can be used."""
        return self._n <= MAX_DENSE_STATES or self.is_sparse

    def suits(self, stepper: type[OdeSolver]) -> bool:
        """Whether this implicit stepper can be used; LSODA knows bands, but no other sparsity."""
        if issubclass(stepper, LSODA) and self.bands is None:
            return self._n <= MAX_DENSE_STATES
        return self.affordable

    def for_stepper(self, stepper: type[OdeSolver]) -> "Matrix | Callable[[float, Array], Matrix]":
        """The `jac` option of one of SciPy's steppers."""
        if issubclass(stepper, LSODA):
            return self.for_lsoda
        return self._raw if callable(self._jac) else self._completed(self._jac)

    def for_lsoda(self, x: float, y: Array) -> Array:
        """Dense, or packed with the spare rows below that older SciPy demands."""
        jac = dense(self._raw(x, y))
        if self.bands is None:
            return jac
        lower, upper = self.bands
        return np.pad(jac[: lower + upper + 1], ((0, lower * LSODA_PADS_BANDS), (0, 0)))

    def matrix(self, x: float, y: Array) -> Any:
        """The user's `jac` at a state of theirs, as an (n, n) matrix, dense or sparse."""
        jac = self._raw(x, y)
        if self.bands is None or is_sparse(jac):
            return jac
        lower, upper = self.bands
        offsets = np.arange(upper, -lower - 1, -1)
        return sparse.dia_array((jac[: len(offsets)], offsets), shape=(self._n, self._n)).tocsc()

    def real_matrix(self, x: float, y: Array) -> Any:
        """The same for the real right-hand side, and as a CSC array if it is sparse."""
        jac = self.matrix(x, self._problem.native(y))
        jac = _real_form(jac) if self._problem.is_complex else jac
        jac = jac if self._problem.span.direction > 0 else -jac
        if is_sparse(jac) and jac.format == "csc" and jac.dtype == float:
            return jac.copy()
        return sparse.csc_array(jac, dtype=float) if is_sparse(jac) else jac.astype(float)

    def of_slopes(self, x: float, y: Array, steps: Array, last: "Matrix | None" = None, h: float = 0.0) -> Matrix:
        """That of the real right-hand side: dense, or a sparse CSC array. `steps` are for differences.

        For a large system it is the `last`, if that is given and still serves for steps of length `h`.
        """
        work, before = self._rhs.work, self._rhs.work.calls
        may_serve = last is not None and len(y) > SMALL_SYSTEM
        slope = self._rhs(x, y) if may_serve or self._jac is None else y
        if last is not None and may_serve and self._serves(last, x, y, slope, steps, h):
            jac = last
        else:
            work.njev += 1
            jac = self.differences(x, y, slope, steps) if self._jac is None else self.real_matrix(x, y)
        work.jacobian_calls += work.calls - before
        return jac

    def count_factorisations(self, count: int) -> None:
        self._rhs.work.nlu += count

    def _serves(self, jac: Matrix, x: float, y: Array, slope: Array, steps: Array, h: float) -> bool:
        push = steps * self._rough
        miss = abs(self._rhs(x, y + push) - slope - jac @ push)
        return bool((h * miss < STALE * (abs(steps) + h * abs(jac.diagonal() * steps))).all())

    def differences(self, x: float, y: Array, slope: Array, steps: Array) -> Any:
        """One-sided, with a call for each group of columns that share no row."""
        if self.pattern is None:
            return dense_differences(self._rhs, x, y, slope, steps)
        pattern, (groups, columns), steps = self.pattern, self._groups, (y + steps) - y
        changes = np.array([self._rhs(x, y + steps * (groups == g)) - slope for g in range(groups.max() + 1)])
        values = changes[groups[columns], pattern.indices] / steps[columns]
        return sparse.csc_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)

    @cached_property
    def _rough(self) -> Array:
        """A direction that holds every mode."""
        direction: Array = np.cos(np.arange(self._n * self._problem.parts) ** 2.0)
        return direction

    @cached_property
    def pattern(self) -> Any:
        """Where the real Jacobian may be nonzero, if that is known."""
        pattern = self._sparsity
        if pattern is None and self.bands is not None:
            offsets = np.arange(-self.bands[0], self.bands[1] + 1)
            pattern = sparse.dia_array((np.ones((len(offsets), self._n)), offsets), shape=(self._n, self._n))
        if pattern is None:
            return None
        pattern = sparse.csc_array(pattern, dtype=float)
        return sparse.csc_array(sparse.kron(pattern, np.ones((2, 2)))) if self._problem.is_complex else pattern

    @cached_property
    def _groups(self) -> tuple[Array, Array]:
        """The group of each column, and the column of each entry of the pattern."""
        size = self.pattern.shape[0]
        return group_columns(self.pattern), np.arange(size).repeat(np.diff(self.pattern.indptr))

    def _raw(self, x: float, y: Array) -> Any:
        """The user's `jac` at a state of theirs, with bands still packed."""
        if not callable(self._jac):
            return self._completed(self._jac)
        try:
            return self._completed(self._jac(x, np.ascontiguousarray(y), *self._problem.args))
        except OUT_OF_RANGE as error:
            if not stands_for_nan(error, y):  # no trial step asks for it
                raise
            return self._unknown

    def _check(self) -> None:
        problem, n, jac = self._problem, self._n, self._jac
        if callable(jac):
            jac = first_call("jac", jac, problem.span.start, problem.y0, problem.args)
        if not is_sparse(jac) and as_numbers(jac) is None:
            raise TypeError(f"`jac` gave {jac!r}; it must give a dense or sparse matrix of numbers.")
        jac = self._completed(jac)
        packed = self.bands is not None and not is_sparse(jac)
        rows = sum(self.bands) + 1 if self.bands is not None and packed else n
        if jac.shape != (rows, n) and not (packed and jac.shape[1] == n and len(jac) > rows):
            raise ValueError(f"`jac` has shape {jac.shape}; it must have shape {(rows, n)}.")
        self.is_sparse = packed or is_sparse(jac)
        if not self.affordable:  # it will be refused or left unused, and reading it could take minutes
            return
        if not callable(self._jac) and not np.isfinite(jac.sum()):
            raise ValueError("`jac` holds NaN or infinity; every entry must be finite.")
        self._unknown = jac * np.nan if callable(self._jac) else None

    def _completed(self, jac: Any) -> Any:
        """With the rows of the lower derivatives, if it has only those of the highest."""
        if not is_sparse(jac):
            numbers: Any = as_numbers(jac)
            jac = np.atleast_2d(numbers)
        n, m = self._n, self._n // self._problem.order
        if m == n or self.bands is not None or jac.shape != (m, n):
            return jac
        if is_sparse(jac):
            blocks: list[Any] = [sparse.dia_array((np.ones((1, n)), [m]), shape=(n - m, n)), jac]
            return sparse.vstack(blocks, format="csc")
        return np.vstack([np.eye(n - m, n, m), jac])


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _real_form(jac: Any) -> Any:
    """A complex Jacobian, acting on pairs of real and imaginary parts."""
    kron: Any = sparse.kron if is_sparse(jac) else np.kron
    return kron(jac.real, np.eye(2)) + kron(jac.imag, np.array([[0.0, -1.0], [1.0, 0.0]]))
