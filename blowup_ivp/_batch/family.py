"""A family of problems that differ in their starts and parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from typing import TypeAlias, cast

import numpy as np

from .._common.arrays import Array, as_complex
from .._common.members import PerMember, select
from .._common.types import Function
from .._problem.problem import Problem
from .._problem.span import Span
from .._problem.user_functions import as_numbers, derivatives

Params: TypeAlias = tuple[Array, ...]


class Spans(Span, PerMember):
    """What is left of a span for each member: `start` is an array."""

    def __init__(self, start: Array, whole: Span) -> None:
        vars(self).update(start=start, end=whole.end, direction=whole.direction)


@dataclass(frozen=True)
class Family:
    fun: Function
    span: Span
    y0: Array  # (n, k)
    order: int
    params: Params  # each (k,)
    args: tuple[object, ...]
    takes_columns: bool
    takes_one_state: bool
    mixes_columns: bool = False  # whether it must be given one column at a time

    def __len__(self) -> int:
        return int(self.y0.shape[1])

    @property
    def is_complex(self) -> bool:
        return self.y0.dtype.kind == "c"

    @property
    def x0(self) -> Array:
        """Each member's."""
        return np.full(len(self), self.span.start)

    def native(self, y: Array) -> Array:
        """Real states as the user's."""
        return as_complex(y) if self.is_complex else y

    def subset(self, members: Array | slice) -> "Family":
        span = select(self.span, np.arange(len(self))[members]) if isinstance(self.span, Spans) else self.span
        return replace(self, span=span, y0=self.y0[:, members], params=tuple(p[members] for p in self.params))

    def restarted(self, x: Array, y: Array) -> "Family":
        """The same equations, each from a point of its own."""
        return replace(self, span=Spans(x, self.span), y0=y)

    @property
    def fun_of_one(self) -> Function:
        """`fun` for one state, called as the user has declared it."""
        return partial(_one_column, self.fun, len(self.params), self.order) if self.takes_columns else self.fun

    def member(self, i: int) -> Problem:
        args = *(p[i] for p in self.params), *self.args
        return Problem(self.fun_of_one, self.span, self.y0[:, i].copy(), self.order, args)


def as_column(fun: Function, count: int, x: float, y: Array, *args: object) -> object:
    """Call a function of columns for one member, whose first `count` arguments are parameters."""
    return fun(np.array([x]), y[:, None], *[np.array([p]) for p in args[:count]], *args[count:])


def _one_column(fun: Function, count: int, order: int, x: float, y: Array, *args: object) -> Array:
    returned = as_column(fun, count, x, y, *args)
    f = as_numbers(returned)
    if f is not None and f.shape == (len(y), 1):
        return f[:, 0]
    is_complex = f is not None and f.dtype.kind == "c"  # left so, for the single solver to explain
    return derivatives(returned, y[:, None] + 0j if is_complex else y[:, None], order)[:, 0]


def by_columns(
    call: Callable[[Array, Array, Params], Array], x: Array, y: Array, params: Params, rows: int
) -> tuple[Array, dict[int, Exception]]:
    """Call a function of columns. Gives NaN for the members for which it raises, and their exceptions."""
    try:
        if len(x) == 1:  # NumPy takes shortcuts with a lone value, which round differently
            return call(x.repeat(2), y.repeat(2, axis=1), tuple(p.repeat(2) for p in params))[:, :1], {}
        return call(x, np.ascontiguousarray(y), params), {}
    except Exception as error:
        if len(x) == 1:
            return np.full((rows, 1), np.nan), {0: error}
    # The later stages of a step that has failed are NaN, and need no second search.
    known = np.flatnonzero(~np.isnan(y).any(axis=0))
    values, errors = np.full((rows, len(x)), np.nan), {}
    for part in filter(len, np.array_split(known, 2) if len(known) == len(x) else [known]):
        found, raised = by_columns(call, x[part], y[:, part], tuple(p[part] for p in params), rows)
        values = values.astype(np.result_type(values, found), copy=False)
        values[:, part] = found
        errors.update({int(part[i]): error for i, error in raised.items()})
    return values, errors


def one_by_one(x: Array, y: Array, params: Params, args: tuple[object, ...]) -> "zip[tuple[float, Array]]":
    """The arguments of a function of one state, for each member: x, y and the rest."""
    return cast("zip[tuple[float, Array]]", zip(x, y.T.copy(), *params, *map(repeat, args), strict=False))
