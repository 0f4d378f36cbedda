"""What the user said about the Jacobian, in the form that a transformed system needs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import LSODA, OdeSolver

from .._common.arrays import Array
from .._common.scipy_private import LSODA_PADS_BANDS
from .problem import Problem, first_call

# Radau holds about 60 bytes per entry: 1.5 GB at this size, and seconds for each factorisation.
MAX_DENSE_STATES = 5000

Locator = Callable[[float, Array], tuple[float, Array, float]]
"""From a transformed variable and state to x, the real state, and d(distance)/d(variable)."""


class Jacobian:
    """`jac`, `jac_sparsity`, `lband` and `uband`, all meant for the first-order system in x and y."""

    def __init__(self, problem: Problem, options: dict[str, Any]) -> None:
        self._problem, self._n = problem, len(problem.y0)
        self._jac, self._sparsity = options.get("jac"), options.get("jac_sparsity")
        lower, upper = options.get("lband"), options.get("uband")
        self._bands = None if lower is None and upper is None else (lower or 0, upper or 0)
        self.is_sparse = self._bands is not None or self._sparsity is not None
        if self._sparsity is not None and np.shape(self._sparsity) != (self._n, self._n):
            raise ValueError(
                f"`jac_sparsity` has shape {np.shape(self._sparsity)}; it must be {(self._n,) * 2}."
            )
        if self._jac is not None:
            self._check()

    @property
    def given(self) -> bool:
        return self._jac is not None

    @property
    def affordable(self) -> bool:
        """Whether an implicit stepper can be used."""
        return self._n <= MAX_DENSE_STATES or self.is_sparse

    def suits(self, stepper: type[OdeSolver]) -> bool:
        """Whether this implicit stepper can be used; LSODA knows bands, but no other sparsity."""
        if issubclass(stepper, LSODA) and self._bands is None:
            return self._n <= MAX_DENSE_STATES
        return self.affordable

    def for_plain_pass(self, stepper: type[OdeSolver]) -> Any:
        """The `jac` option in x and y."""
        if issubclass(stepper, LSODA):
            return self._for_lsoda
        return self.raw if callable(self._jac) else self._completed(self._jac)

    def raw(self, x: float, y: Array) -> Any:
        """The user's `jac` at a state of theirs, with bands still packed."""
        try:
            jac = self._jac(x, y, *self._problem.args) if callable(self._jac) else self._jac
        except Exception as error:
            self._problem.forgive(error, y)
            return self._unknown
        return self._completed(jac)

    def matrix(self, x: float, y: Array) -> Any:
        """The user's `jac` as an (n, n) matrix, dense or sparse."""
        jac = self.raw(x, y)
        if self._bands is None or sparse.issparse(jac):
            return jac
        lower, upper = self._bands
        offsets = np.arange(upper, -lower - 1, -1)
        return sparse.dia_matrix((jac[: len(offsets)], offsets), shape=(self._n, self._n)).tocsc()

    def _for_lsoda(self, x: float, y: Array) -> Any:
        """Dense, or packed with the spare rows below that older SciPy demands."""
        jac = _dense(self.raw(x, y))
        if self._bands is None:
            return jac
        lower, upper = self._bands
        return np.pad(jac[: lower + upper + 1], ((0, lower * LSODA_PADS_BANDS), (0, 0)))

    def _check(self) -> None:
        problem, n, jac = self._problem, self._n, self._jac
        if callable(jac):
            jac = first_call("jac", jac, problem.span.start, problem.y0, problem.args)
        if not sparse.issparse(jac) and np.asarray(jac).dtype.kind not in "biufc":
            raise TypeError(f"`jac` gave {jac!r}; it must give a dense or sparse matrix of numbers.")
        jac = self._completed(jac)
        packed = self._bands is not None and not sparse.issparse(jac)
        rows = sum(self._bands) + 1 if self._bands is not None and packed else n
        if jac.shape != (rows, n) and not (packed and jac.shape[1] == n and len(jac) > rows):
            raise ValueError(f"`jac` has shape {jac.shape}; it must have shape {(rows, n)}.")
        if not callable(self._jac) and not np.isfinite(jac.sum()):
            raise ValueError("`jac` holds NaN or infinity; every entry must be finite.")
        self.is_sparse = packed or sparse.issparse(jac)
        self._unknown = jac * np.nan if callable(self._jac) else None

    def _completed(self, jac: Any) -> Any:
        """With the rows of the lower derivatives, if it has only those of the highest."""
        jac = jac if sparse.issparse(jac) else np.atleast_2d(jac)
        n, m = self._n, self._n // self._problem.order
        if m == n or self._bands is not None or jac.shape != (m, n):
            return jac
        if sparse.issparse(jac):
            blocks: list[Any] = [sparse.eye(n - m, n, m), jac]
            return sparse.vstack(blocks, format="csc")
        return np.vstack([np.eye(n - m, n, m), jac])

    def options_for(self, stepper: type[OdeSolver], locate: Locator, with_x: bool = False) -> dict[str, Any]:
        """The options for an implicit stepper on the transformed system.

        The Jacobian there is the user's times d(distance)/d(variable). The low-rank terms that come
        from differentiating a g of the state are left out: Newton's method converges without them,
        and they would fill a sparse matrix. `with_x` appends x as a last state.
        """
        options: dict[str, Any] = {}
        packed = issubclass(stepper, LSODA)
        if packed and self._bands is not None:
            options["lband"], options["uband"] = self._bands
        if self._jac is None:
            if not packed and (pattern := self._pattern()) is not None:
                options["jac_sparsity"] = _bordered(pattern, corner=1.0) if with_x else pattern
            return options

        def transformed(u: float, v: Array) -> Any:
            x, y, pace = locate(u, v)
            y, factor = self._problem.native(y), self._problem.direction * pace
            if packed and self._bands is not None:
                return np.pad(self._for_lsoda(x, y), ((0, 0), (0, int(with_x)))) * factor
            jac = self.matrix(x, y) * factor
            if self._problem.is_complex:
                jac = _real_form(jac)
            if with_x:
                jac = _bordered(jac)
            return _dense(jac) if packed else jac

        return {**options, "jac": transformed}

    def _pattern(self) -> Any:
        pattern = self._sparsity
        if pattern is None and self._bands is not None:
            offsets = np.arange(-self._bands[0], self._bands[1] + 1)
            pattern = sparse.dia_matrix((np.ones((len(offsets), self._n)), offsets), shape=(self._n, self._n))
        if pattern is None:
            return None
        pattern = sparse.csc_matrix(pattern, dtype=float)
        return sparse.kron(pattern, np.ones((2, 2)), format="csc") if self._problem.is_complex else pattern


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def _real_form(jac: Any) -> Any:
    """A complex Jacobian, acting on pairs of real and imaginary parts."""
    kron: Any = sparse.kron if sparse.issparse(jac) else np.kron
    return kron(jac.real, np.eye(2)) + kron(jac.imag, np.array([[0.0, -1.0], [1.0, 0.0]]))


def _bordered(matrix: Any, corner: float = 0.0) -> Any:
    """The matrix with one more row and column, zero but for the corner."""
    if sparse.issparse(matrix):
        blocks: list[Any] = [matrix, sparse.csc_matrix([[corner]])]
        return sparse.block_diag(blocks, format="csc")
    return np.pad(matrix, (0, 1))
