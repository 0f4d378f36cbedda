"""A family of problems that differ in their starts and parameters, and its right-hand side."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np

from .._common.arrays import Array, as_complex, as_real
from .._common.each import Each
from .._common.members import PerMember
from .._problem.problem import Problem
from .._problem.span import Span
from .._problem.user_functions import as_numbers, derivatives

Params = tuple[Array, ...]

# `fun` is tried on starts that differ by this share, and mixes them if its values change by more than rounding could.
TRIAL_SPREAD = 1e-2
MIXED_SHARE = 1e-6


@dataclass(frozen=True)
class Family:
    fun: Callable[..., Any]
    span: Span
    y0: Array  # (n, k)
    order: int
    params: Params  # each (k,)
    args: tuple[Any, ...]
    vectorized: bool
    mixes_columns: bool = False  # whether a vectorized `fun` must be given one column at a time

    def __len__(self) -> int:
        return int(self.y0.shape[1])

    @property
    def is_complex(self) -> bool:
        return self.y0.dtype.kind == "c"

    def native(self, y: Array) -> Array:
        """Real states as the user's."""
        return as_complex(y) if self.is_complex else y

    def subset(self, members: Any) -> "Family":
        return replace(self, y0=self.y0[:, members], params=tuple(p[members] for p in self.params))

    @property
    def fun_of_one(self) -> Callable[..., Any]:
        return partial(_one_column, self.fun, len(self.params), self.order) if self.vectorized else self.fun

    def member(self, i: int) -> Problem:
        args = *(p[i] for p in self.params), *self.args
        return Problem(self.fun_of_one, self.span, self.y0[:, i].copy(), self.order, args)


def as_column(fun: Callable[..., Any], count: int, x: float, y: Array, *args: Any) -> Any:
    """Call a function of columns for one member, whose first `count` arguments are parameters."""
    return fun(np.array([x]), y[:, None], *(np.array([p]) for p in args[:count]), *args[count:])


def _one_column(fun: Callable[..., Any], count: int, order: int, x: float, y: Array, *args: Any) -> Array:
    returned = as_column(fun, count, x, y, *args)
    is_complex = np.asarray(as_numbers(returned)).dtype.kind == "c"  # left so, for the single solver to explain
    return derivatives(returned, y[:, None] + 0j if is_complex else y[:, None], order)[:, 0]


def mixes_columns(family: Family, members: Array) -> bool:
    """Whether a vectorized `fun` gives other values for these members together than alone, as with a norm."""
    sample = family.subset(members)
    y = sample.y0 * (1 + TRIAL_SPREAD * np.cos(np.arange(sample.y0.size) ** 2.0).reshape(sample.y0.shape))
    y += TRIAL_SPREAD * (y == 0) * np.arange(len(members))
    together, alone = (
        FamilySlopes(replace(sample, mixes_columns=flag))(family.span.start, as_real(y)) for flag in (False, True)
    )
    return bool((abs(together - alone) > MIXED_SHARE * abs(alone).max(axis=0, initial=0.0)).any())


def by_columns(call: Callable[[Array, Array, Params], Array], x: Array, y: Array, params: Params, rows: int) -> Array:
    """Call a function of columns, and give NaN for the members for which it raises.

    The single solver meets the exception again, if it matters, and reports it.
    """
    try:
        if len(x) == 1:  # NumPy takes shortcuts with a lone value, which round differently
            return call(x.repeat(2), y.repeat(2, axis=1), tuple(p.repeat(2) for p in params))[:, :1]
        return call(x, np.ascontiguousarray(y), params)
    except Exception:
        if len(x) == 1:
            return np.full((rows, 1), np.nan)
        halves = slice(len(x) // 2), slice(len(x) // 2, None)
        return np.hstack(
            [by_columns(call, x[half], y[:, half], tuple(p[half] for p in params), rows) for half in halves]
        )


def one_by_one(x: Array, y: Array, params: Params, args: tuple[Any, ...]) -> "zip[tuple[Any, ...]]":
    """The arguments of a function of one state, for each member."""
    return zip(x, y.T.copy(), *params, *map(repeat, args), strict=False)


class FamilySlopes(PerMember):
    """The derivatives of real states along the direction of travel. `calls` is counted if it is a number."""

    def __init__(self, family: Family, calls: Each | None = None) -> None:
        self._family, self.span, self.calls = family, family.span, calls
        self.params = tuple(np.array(p) for p in family.params)

    def __call__(self, x: Each, y: Array) -> Array:
        family = self._family
        if self.calls is not None:
            self.calls = self.calls + 1
        x, y = x if isinstance(x, np.ndarray) else np.full(y.shape[1], x), family.native(y)
        is_together = family.vectorized and not family.mixes_columns
        f = by_columns(self._together, x, y, self.params, len(y)) if is_together else self._singly(x, y)
        f = as_real(f.astype(y.dtype, copy=False))
        return f if self.span.direction > 0 else -f

    def _together(self, x: Array, y: Array, params: Params) -> Array:
        f = self._family.fun(x, y, *params, *self._family.args)
        if type(f) is np.ndarray and f.shape == y.shape and f.dtype == y.dtype:
            return f.copy()
        return derivatives(f, y, self._family.order)

    def _singly(self, x: Array, y: Array) -> Array:
        fun, order, n = self._family.fun_of_one, self._family.order, len(y)
        f = np.empty(y.shape[::-1], y.dtype)
        for i, arguments in enumerate(one_by_one(x, y, self.params, self._family.args)):
            try:
                returned = fun(*arguments)
                try:
                    if len(returned) != n or (type(returned) is np.ndarray and returned.dtype is not f.dtype):
                        raise TypeError
                    f[i] = returned
                except (TypeError, ValueError):
                    f[i] = derivatives(returned, arguments[1], order)
            except Exception:
                f[i] = np.nan
        return f.T.copy()
