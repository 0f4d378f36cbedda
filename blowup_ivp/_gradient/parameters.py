"""Treat the real numbers among `args` as one vector of parameters, which the gradient's solves and differences move."""

from dataclasses import replace

import numpy as np

from .._common.arrays import Array
from .._problem.problem import Problem
from .._problem.rhs import RightHandSide
from .._problem.user_functions import OUT_OF_RANGE, as_numbers, derivatives

# Each parameter may cost two calls at each of a few hundred points.
MAX_PARAMETERS = 10_000
# An integer is moved by this share, to see whether `fun` takes a float in its place.
INTEGER_PROBE_SHARE = 1e-9


def uneven_weights(count: int, variant: int = 0) -> Array:
    """Return weights between 1/2 and 3/2 in no pattern, so that the effects of inputs moved by them do not cancel."""
    weights: Array = 1 + np.cos(np.arange(variant * count, (variant + 1) * count) ** 2.0) / 2
    return weights


def input_scales(values: Array) -> Array:
    """Return a positive size for each value, as a vector: its own, or for a zero the largest among them, or else 1."""
    return np.where(values == 0, abs(values).max(initial=0.0) or 1.0, abs(values)).ravel()


def _as_reals(arg: object) -> Array | None:
    """Return an argument as an array of floats, or None if it does not consist of real numbers."""
    if not isinstance(arg, int | float | list | tuple | np.number | np.ndarray) or isinstance(arg, bool):
        return None
    array = as_numbers(arg)
    return array.astype(float) if array is not None and array.dtype.kind in "iuf" else None


def _with_type_of(arg: object, values: Array) -> object:
    """Return the `values` in the kind of container that `arg` is."""
    if isinstance(arg, list | tuple):
        return arg._make(values.tolist()) if hasattr(arg, "_make") else type(arg)(values.tolist())
    return values if isinstance(arg, np.ndarray) else np.float64(values)


class Parameters:
    """The real numbers among `args`: their `values`, and a `scale` for each.

    An integer counts too, unless `fun` needs it to be one, as for an index.
    """

    def __init__(self, rhs: RightHandSide) -> None:
        self._rhs = rhs
        self._args = rhs.problem.args
        converted = {i: _as_reals(arg) for i, arg in enumerate(self._args)}
        reals = {i: values for i, values in converted.items() if values is not None}
        count = sum(values.size for values in reals.values())
        if count > MAX_PARAMETERS:
            raise ValueError(
                f"`args` holds {count:,} real numbers, and gradient=True would differentiate by each; the limit is "
                f"{MAX_PARAMETERS:,}. Bind the constant ones into `fun`, as with functools.partial."
            )
        self._real_args = {i: values for i, values in reals.items() if self._may_vary(i, values)}
        self.values: Array = np.concatenate([np.empty(0), *(values.ravel() for values in self._real_args.values())])
        self.scale: Array = np.concatenate([np.empty(0), *map(input_scales, self._real_args.values())])
        self._had_no_effect = np.zeros(len(self.values), bool)  # on the slope, at the last differences

    def _may_vary(self, i: int, values: Array) -> bool:
        """Return whether ``args[i]``, which holds these `values`, can be differentiated by."""
        if np.asarray(self._args[i]).dtype.kind == "f":
            return bool(np.isfinite(values).all())
        problem = self._rhs.problem
        try:
            args = self._replaced({i: values * (1 + INTEGER_PROBE_SHARE)})
            return bool(np.isfinite(self._slope(problem.span.start, problem.y0, args)).all())
        except (TypeError, AttributeError, AssertionError):
            return False

    def _replaced(self, changes: dict[int, Array]) -> tuple[object, ...]:
        """Return `args` with new values at the places that are the keys of `changes`."""
        return tuple(_with_type_of(arg, changes[i]) if i in changes else arg for i, arg in enumerate(self._args))

    def _slope(self, x: float, y: Array, args: tuple[object, ...]) -> Array:
        """Return the slope along the direction of travel with these `args`, and count the call."""
        problem = self._rhs.problem
        self._rhs.work.spend()
        state = y[:, None].copy() if problem.vectorized else y.copy()
        try:
            returned = problem.fun(np.float64(x), state, *args)
        except OUT_OF_RANGE:
            return y * np.nan
        return problem.span.direction * derivatives(returned, state, problem.order).ravel()

    def differences(self, x: float, y: Array, slope: Array, steps: Array) -> Array:
        """Return the one-sided difference quotients of the slope by each parameter, in shape (n, p).

        Few entries of a table matter at any one x, so those that had no effect the last time are moved together.
        """
        matrix = np.zeros((len(y), len(steps)))
        groups = list(np.flatnonzero(~self._had_no_effect)[:, None])
        if self._had_no_effect.any():
            groups.append(np.flatnonzero(self._had_no_effect))
        while groups:
            group = groups.pop()
            change = np.zeros(len(steps))
            change[group] = steps[group] * (uneven_weights(len(group)) if len(group) > 1 else 1.0)
            difference = self._slope(x, y, self._moved_args(change)) - slope
            if len(group) == 1:
                matrix[:, group[0]] = difference / steps[group[0]]
            elif difference.any():
                groups += np.array_split(group, 2)
        self._had_no_effect[:] = ~matrix.any(axis=0)
        return matrix

    def _split(self, vector: Array) -> dict[int, Array]:
        """Return the parts of a `vector` over the parameters, by their places in `args` and in their shapes."""
        parts = {}
        first = 0
        for i, values in self._real_args.items():
            parts[i] = vector[first : first + values.size].reshape(values.shape)
            first += values.size
        return parts

    def moved(self, change: Array) -> Problem:
        """Return the problem with the initial state, and then the parameters, changed by this vector."""
        problem = self._rhs.problem
        n = len(problem.y0)
        return replace(problem, y0=problem.y0 + change[:n], args=self._moved_args(change[n:]))

    def _moved_args(self, change: Array) -> tuple[object, ...]:
        return self._replaced(
            {i: np.asarray(part + self._real_args[i]) for i, part in self._split(change).items() if part.any()}
        )

    def names(self, n: int) -> list[str]:
        """Return the names in messages of the n components of the initial state, and then of the parameters."""
        names = [f"y0[{i}]" for i in range(n)]
        for i, values in self._real_args.items():
            names += [f"args[{i}]" + (str(list(index)) if index else "") for index in np.ndindex(values.shape)]
        return names

    def beside_args(self, vector: Array) -> tuple[float | Array | None, ...]:
        """Return a `vector` over the parameters laid out as `args` is, with None for what is not a parameter."""
        parts = self._split(vector)
        entries: list[float | Array | None] = [None] * len(self._args)
        for i, part in parts.items():
            is_array = part.ndim > 0 or isinstance(self._args[i], np.ndarray)
            entries[i] = part if is_array else float(part)
        return tuple(entries)
