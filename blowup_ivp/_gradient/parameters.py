"""The real numbers among `args`, as one vector."""

from dataclasses import replace

import numpy as np

from .._common.arrays import Array
from .._problem.problem import Problem
from .._problem.rhs import RightHandSide
from .._problem.user_functions import OUT_OF_RANGE, as_numbers, derivatives

# Each may cost two calls at each of a few hundred points.
MAX_PARAMETERS = 10_000


def uneven_weights(count: int, variant: int = 0) -> Array:
    """Between 1/2 and 3/2, and in no pattern, so that the effects of inputs which move by them do not cancel."""
    weights: Array = 1 + np.cos(np.arange(variant * count, (variant + 1) * count) ** 2.0) / 2
    return weights


def _as_reals(arg: object) -> Array | None:
    if not isinstance(arg, int | float | list | tuple | np.number | np.ndarray) or isinstance(arg, bool):
        return None
    array = as_numbers(arg)
    return array.astype(float) if array is not None and array.dtype.kind in "iuf" else None


def _like(arg: object, values: Array) -> object:
    if isinstance(arg, list | tuple):
        return arg._make(values.tolist()) if hasattr(arg, "_make") else type(arg)(values.tolist())
    return values if isinstance(arg, np.ndarray) else np.float64(values)


class Parameters:
    """An integer counts too, unless `fun` needs it to be one, as for an index."""

    def __init__(self, rhs: RightHandSide) -> None:
        self._rhs, self._args = rhs, rhs.problem.args
        reals = {i: values for i, arg in enumerate(self._args) if (values := _as_reals(arg)) is not None}
        if (count := sum(values.size for values in reals.values())) > MAX_PARAMETERS:
            raise ValueError(
                f"`args` holds {count:,} real numbers, and gradient=True would differentiate by each; the limit is "
                f"{MAX_PARAMETERS:,}. Bind the constant ones into `fun`, as with functools.partial."
            )
        self._reals = {i: values for i, values in reals.items() if self._may_vary(i, values)}
        self.values: Array = np.concatenate([np.empty(0), *(values.ravel() for values in self._reals.values())])
        self.scale: Array = np.concatenate(
            [
                np.empty(0),
                *(np.where(v == 0, abs(v).max(initial=0.0) or 1.0, abs(v)).ravel() for v in self._reals.values()),
            ]
        )
        self._is_idle = np.zeros(len(self.values), bool)  # whether it had no effect on the last slope

    def _may_vary(self, i: int, values: Array) -> bool:
        if np.asarray(self._args[i]).dtype.kind == "f":
            return bool(np.isfinite(values).all())
        problem = self._rhs.problem
        try:
            return bool(
                np.isfinite(self._slope(problem.span.start, problem.y0, self._replaced({i: values * (1 + 1e-9)}))).all()
            )
        except (TypeError, AttributeError, AssertionError):
            return False

    def _replaced(self, changes: dict[int, Array]) -> tuple[object, ...]:
        return tuple(_like(arg, changes[i]) if i in changes else arg for i, arg in enumerate(self._args))

    def _slope(self, x: float, y: Array, args: tuple[object, ...]) -> Array:
        problem = self._rhs.problem
        self._rhs.work.spend()
        state = y[:, None].copy() if problem.vectorized else y.copy()
        try:
            returned = problem.fun(np.float64(x), state, *args)
        except OUT_OF_RANGE:
            return y * np.nan
        return problem.span.direction * derivatives(returned, state, problem.order).ravel()

    def differences(self, x: float, y: Array, slope: Array, steps: Array) -> Array:
        """One-sided, of the slope by each parameter: shape (n, p).

        Few entries of a table matter at any one x, so those that had no effect the last time are moved together.
        """
        matrix, idle = np.zeros((len(y), len(steps))), np.flatnonzero(self._is_idle)
        groups = [*np.flatnonzero(~self._is_idle)[:, None], *[idle] * bool(len(idle))]
        while groups:
            group, change = groups.pop(), np.zeros(len(steps))
            change[group] = steps[group] * (uneven_weights(len(group)) if len(group) > 1 else 1.0)
            difference = self._slope(x, y, self._moved_args(change)) - slope
            if len(group) == 1:
                matrix[:, group[0]] = difference / steps[group[0]]
            elif difference.any():
                groups += np.array_split(group, 2)
        self._is_idle[:] = ~matrix.any(axis=0)
        return matrix

    def _split(self, vector: Array) -> dict[int, Array]:
        parts, first = {}, 0
        for i, values in self._reals.items():
            parts[i] = vector[first : first + values.size].reshape(values.shape)
            first += values.size
        return parts

    def moved(self, change: Array) -> Problem:
        """The problem with the initial state, and then the parameters, changed by this vector."""
        problem = self._rhs.problem
        n = len(problem.y0)
        return replace(problem, y0=problem.y0 + change[:n], args=self._moved_args(change[n:]))

    def _moved_args(self, change: Array) -> tuple[object, ...]:
        return self._replaced(
            {i: np.asarray(part + self._reals[i]) for i, part in self._split(change).items() if part.any()}
        )

    def names(self, n: int) -> list[str]:
        """Of the n components of the initial state, and then of the parameters."""
        names = [f"y0[{i}]" for i in range(n)]
        for i, values in self._reals.items():
            names += [f"args[{i}]" + (str(list(index)) if index else "") for index in np.ndindex(values.shape)]
        return names

    def beside_args(self, vector: Array) -> tuple[float | Array | None, ...]:
        parts = self._split(vector)
        return tuple(
            None if i not in parts else parts[i] if parts[i].ndim or isinstance(arg, np.ndarray) else float(parts[i])
            for i, arg in enumerate(self._args)
        )
