"""Compute the Jacobian of a problem, from the user's `jac` or by differences that respect its sparsity.

SciPy's implicit steppers get it in the user's terms, and our own implicit stepper as that of the real right-hand
side.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import LSODA, OdeSolver

from .._common.arrays import SMALL_SYSTEM, Array, Matrix, Slopes, is_sparse
from .._common.each import Each
from .._common.scipy_private import LSODA_PADS_BANDS, group_columns
from .rhs import RightHandSide, Work
from .user_functions import OUT_OF_RANGE, as_numbers, first_call, stands_for_nan

# Radau holds about 60 bytes per entry: 1.5 GB at this size, and seconds for each factorisation.
MAX_DENSE_STATES = 5000
# An old Jacobian serves while it would slow Newton's method to no worse than this rate of convergence.
REUSED_JACOBIAN_NEWTON_RATE = 0.01
# The user's `jac` may be approximate, but is wrong if it would slow Newton's method to this rate.
WRONG_JAC_NEWTON_RATE = 0.3
# `jac` must fail that test for each of these multiples of the usual difference steps: a kink of `fun` spoils
# those on one side, and single precision spoils the short ones.
JAC_TEST_STEP_FACTORS = (1.0, -1.0, 1e4, -1e4)


def dense_differences(rhs: Slopes, x: Each, y: Array, slope: Array, steps: Array) -> Array:
    """Return the Jacobian of `rhs` by one-sided differences, with shape (n, n), or (n, n, k) for a batch.

    `slope` is ``rhs(x, y)``, and `steps` holds the difference step of each component.
    """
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
    """The source of a solve's Jacobians, built from the options `jac`, `jac_sparsity`, `lband` and `uband`.

    These options all describe the first-order system in x and y. `bands` is (lband, uband) if either was given.
    """

    def __init__(self, rhs: RightHandSide, options: Mapping[str, Any], like: "Jacobian | None" = None) -> None:
        """Read the options and validate `jac`, unless `like`, a Jacobian with the same options, has done so."""
        self._rhs = rhs
        self._problem = rhs.problem
        self._size = len(rhs.problem.y0)  # in the user's components, which may be complex
        self._jac = options.get("jac")
        self._sparsity = options.get("jac_sparsity")
        lower, upper = options.get("lband"), options.get("uband")
        self.bands = None if lower is None and upper is None else (lower or 0, upper or 0)
        self.is_sparse = self.bands is not None or self._sparsity is not None
        self._nan_jacobian: Any = None  # stands for the value of `jac` at a state outside its domain
        self.is_wrong = False  # whether `jac` was found not to be the Jacobian of `fun`
        if like is not None:
            self.is_sparse = like.is_sparse
            self._nan_jacobian = like._nan_jacobian
        elif self._jac is not None:
            self._validate_jac()

    @property
    def given(self) -> bool:
        """Whether our own runs use the user's `jac`."""
        return self._jac is not None and not self.is_wrong

    @property
    def work(self) -> Work:
        """The counts of the solve that this belongs to."""
        return self._rhs.work

    @property
    def calls(self) -> int:
        """The number of calls of `fun` that the solve has spent on Jacobians."""
        return self._rhs.work.jacobian_calls

    @property
    def is_expensive(self) -> bool:
        """Whether each Jacobian costs a call of `fun` for every component."""
        return not (self.given or self.is_sparse)

    @property
    def affordable(self) -> bool:
        """Whether the Jacobian is small or sparse enough for an implicit stepper."""
        return self._size <= MAX_DENSE_STATES or self.is_sparse

    def suits(self, stepper: type[OdeSolver]) -> bool:
        """Return whether this implicit stepper can afford the Jacobian. LSODA knows bands, but no other sparsity."""
        if issubclass(stepper, LSODA) and self.bands is None:
            return self._size <= MAX_DENSE_STATES
        return self.affordable

    def for_stepper(self, stepper: type[OdeSolver]) -> "Matrix | Callable[[float, Array], Matrix]":
        """Return the user's `jac` in the form that this stepper of SciPy's takes as its `jac` option."""
        if issubclass(stepper, LSODA):
            return self.for_lsoda
        return self._users_jac if callable(self._jac) else self._with_all_rows(self._jac)

    def for_lsoda(self, x: float, y: Array) -> Array:
        """Return the user's `jac` for LSODA: dense, or as packed bands with the spare rows that older SciPy demands."""
        jac = dense(self._users_jac(x, y))
        if self.bands is None:
            return jac
        lower, upper = self.bands
        spare_rows = lower if LSODA_PADS_BANDS else 0
        return np.pad(jac[: lower + upper + 1], ((0, spare_rows), (0, 0)))

    def matrix(self, x: float, y: Array) -> Any:
        """Return the user's `jac` at a state of theirs, as an (n, n) matrix, dense or sparse."""
        jac = self._users_jac(x, y)
        if self.bands is None or is_sparse(jac):
            return jac
        lower, upper = self.bands
        offsets = np.arange(upper, -lower - 1, -1)
        return sparse.dia_array((jac[: len(offsets)], offsets), shape=(self._size, self._size)).tocsc()

    def real_matrix(self, x: float, y: Array) -> Any:
        """Return the user's `jac` as the Jacobian of the real right-hand side, along the direction of travel.

        The state `y` is real, and the result is a new dense or CSC array.
        """
        jac = self.matrix(x, self._problem.native(y))
        if self._problem.is_complex:
            jac = _real_form(jac)
        if self._problem.span.direction < 0:
            jac = -jac
        if is_sparse(jac) and jac.format == "csc" and jac.dtype == float:
            return jac.copy()
        return sparse.csc_array(jac, dtype=float) if is_sparse(jac) else jac.astype(float)

    def of_slopes(self, x: float, y: Array, steps: Array, last: "Matrix | None" = None, h: float = 0.0) -> Matrix:
        """Return the Jacobian of the real right-hand side, as a dense or CSC array, and count its cost.

        It comes from the user's `jac`, or else from differences with these `steps`. For a large system, the `last`
        Jacobian is returned instead if it still serves for integration steps of length `h`.
        """
        work = self._rhs.work
        calls_before = work.calls
        may_serve = last is not None and len(y) > SMALL_SYSTEM
        # The slope costs a call, and the user's `jac` needs none: `y` then only fills its place.
        slope = self._rhs(x, y) if may_serve or not self.given else y
        if last is not None and may_serve and self._serves(last, x, y, slope, steps, h, REUSED_JACOBIAN_NEWTON_RATE):
            jac = last
        else:
            work.njev += 1
            jac = self.real_matrix(x, y) if self.given else self.differences(x, y, slope, steps)
        work.jacobian_calls += work.calls - calls_before
        return jac

    def count_factorisations(self, count: int) -> None:
        """Add LU factorisations to the solve's `nlu`."""
        self._rhs.work.nlu += count

    def drop_jac_if_wrong(self, x: float, y: Array, steps: Array, h: float) -> bool:
        """Return whether `jac` is too far from differences to serve steps of length `h`, and if so stop using it."""
        slope = self._rhs(x, y)
        matrix = self.real_matrix(x, y)
        for factor in JAC_TEST_STEP_FACTORS:
            if self._serves(matrix, x, y, slope, factor * steps, h, WRONG_JAC_NEWTON_RATE):
                return False
        if self.is_sparse and self.pattern is None:
            nonzeros = abs(sparse.csc_array(matrix))
            self.pattern = sparse.csc_array(nonzeros + nonzeros.T + sparse.identity(len(y)))
        self.is_wrong = True
        return True

    def _serves(self, jac: Matrix, x: float, y: Array, slope: Array, steps: Array, h: float, rate: float) -> bool:
        """Return whether Newton's method would converge at this `rate` or better with the matrix `jac`."""
        perturbation = steps * self._test_direction
        residual = abs(self._rhs(x, y + perturbation) - slope - jac @ perturbation)
        newton_scale = abs(steps) + h * abs(jac.diagonal() * steps)  # from the diagonal of I - h J
        return bool((h * residual < rate * newton_scale).all())

    def differences(self, x: float, y: Array, slope: Array, steps: Array) -> Any:
        """Return the Jacobian by one-sided differences, with one call for each group of columns that share no row."""
        if self.pattern is None:
            return dense_differences(self._rhs, x, y, slope, steps)
        pattern = self.pattern
        groups, columns = self._groups
        steps = (y + steps) - y  # as they are after rounding
        changes = np.array([self._rhs(x, y + steps * (groups == group)) - slope for group in range(groups.max() + 1)])
        values = changes[groups[columns], pattern.indices] / steps[columns]
        return sparse.csc_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)

    def column_groups(self) -> tuple[list[int], list[bool] | None]:
        """Return the group of each column for differences, and the pattern, row by row, if one is known."""
        if self.pattern is None:
            return list(range(self._size * self._problem.parts)), None
        return self._groups[0].tolist(), (self.pattern.toarray() != 0).ravel().tolist()

    @cached_property
    def _test_direction(self) -> Array:
        """A direction that holds every mode, along which one call of `fun` tests a whole Jacobian."""
        direction: Array = np.cos(np.arange(self._size * self._problem.parts) ** 2.0)
        return direction

    @cached_property
    def pattern(self) -> Any:
        """A CSC array of the entries in which the real Jacobian may be nonzero, or None if that is unknown."""
        pattern = self._sparsity
        if pattern is None and self.bands is not None:
            offsets = np.arange(-self.bands[0], self.bands[1] + 1)
            pattern = sparse.dia_array((np.ones((len(offsets), self._size)), offsets), shape=(self._size, self._size))
        if pattern is None:
            return None
        pattern = sparse.csc_array(pattern, dtype=float)
        return sparse.csc_array(sparse.kron(pattern, np.ones((2, 2)))) if self._problem.is_complex else pattern

    @cached_property
    def _groups(self) -> tuple[Array, Array]:
        """The group of each column, and the column of each entry of the pattern."""
        size = self.pattern.shape[0]
        return group_columns(self.pattern), np.arange(size).repeat(np.diff(self.pattern.indptr))

    def _users_jac(self, x: float, y: Array) -> Any:
        """Return the user's `jac` at a state of theirs, with bands still packed."""
        if not callable(self._jac):
            return self._with_all_rows(self._jac)
        try:
            return self._with_all_rows(self._jac(x, np.ascontiguousarray(y), *self._problem.args))
        except OUT_OF_RANGE as error:
            if not stands_for_nan(error, y):  # no trial step asks for a Jacobian, so the error is real
                raise
            return self._nan_jacobian

    def _validate_jac(self) -> None:
        """Raise if `jac` gives no matrix of the right shape at the start, and note whether it is sparse."""
        problem = self._problem
        n = self._size
        jac = self._jac
        if callable(jac):
            jac = first_call("jac", jac, problem.span.start, problem.y0, problem.args)
        if not is_sparse(jac) and as_numbers(jac) is None:
            raise TypeError(f"`jac` gave {jac!r}; it must give a dense or sparse matrix of numbers.")
        jac = self._with_all_rows(jac)
        packed = self.bands is not None and not is_sparse(jac)
        rows = sum(self.bands) + 1 if self.bands is not None and packed else n
        has_spare_rows = packed and jac.shape[1] == n and len(jac) > rows
        if jac.shape != (rows, n) and not has_spare_rows:
            raise ValueError(f"`jac` has shape {jac.shape}; it must have shape {(rows, n)}.")
        self.is_sparse = packed or is_sparse(jac)
        if not self.affordable:  # it will be refused or left unused, and reading it could take minutes
            return
        if not callable(self._jac) and not np.isfinite(jac.sum()):
            raise ValueError("`jac` holds NaN or infinity; every entry must be finite.")
        self._nan_jacobian = jac * np.nan if callable(self._jac) else None

    def _with_all_rows(self, jac: Any) -> Any:
        """Return a value of `jac` as a matrix, adding the rows of the lower derivatives if it has left them out."""
        if not is_sparse(jac):
            numbers: Any = as_numbers(jac)
            jac = np.atleast_2d(numbers)
        n = self._size
        equations = n // self._problem.order
        if equations == n or self.bands is not None or jac.shape != (equations, n):
            return jac
        # The derivative of each lower derivative is the component that lies `equations` places further on.
        if is_sparse(jac):
            blocks: list[Any] = [sparse.dia_array((np.ones((1, n)), [equations]), shape=(n - equations, n)), jac]
            return sparse.vstack(blocks, format="csc")
        return np.vstack([np.eye(n - equations, n, equations), jac])


def dense(matrix: Matrix) -> Array:
    """Return a dense or sparse matrix as a dense array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _real_form(jac: Any) -> Any:
    """Return the real matrix that acts on pairs of real and imaginary parts as this complex Jacobian does."""
    kron: Any = sparse.kron if is_sparse(jac) else np.kron
    return kron(jac.real, np.eye(2)) + kron(jac.imag, np.array([[0.0, -1.0], [1.0, 0.0]]))
