"""Describe a family of problems that differ in their starts and parameters, and call its functions for many members.

Every other module of the batch solver works on a `Family`. A user's function takes either the states of many members,
as the columns of y, or one state. The helpers here make both kinds of call.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from typing import TypeAlias

import numpy as np
from typing_extensions import Unpack

from .._common.arrays import Array, as_complex
from .._common.members import PerMember, select
from .._common.types import Function
from .._problem.problem import Problem
from .._problem.span import Span
from .._problem.user_functions import as_numbers, derivatives

Params: TypeAlias = tuple[Array, ...]
Arguments: TypeAlias = tuple[float, Array, Unpack[tuple[object, ...]]]


class Spans(Span, PerMember):
    """What is left of a span for each member after a reset or a singular start, so that `start` is an array."""

    def __init__(self, start: Array, whole: Span) -> None:
        vars(self).update(start=start, end=whole.end, direction=whole.direction)


@dataclass(frozen=True)
class Family:
    """The problems y' = fun(x, y, *params, *args) of k members, each with n components."""

    fun: Function
    span: Span
    y0: Array  # the starts, of shape (n, k)
    order: int
    params: Params  # the arguments that differ between members, each of shape (k,)
    args: tuple[object, ...]  # the arguments that all members share
    takes_columns: bool  # whether the user has declared `fun` to be vectorized
    takes_one_state: bool  # whether `fun` works on a state of shape (n,)
    mixes_columns: bool = False  # whether one column affects the others, so that `fun` must get one at a time

    def __len__(self) -> int:
        return int(self.y0.shape[1])

    @property
    def is_complex(self) -> bool:
        return self.y0.dtype.kind == "c"

    @property
    def x0(self) -> Array:
        """The x at which each member starts."""
        return np.full(len(self), self.span.start)

    def native(self, y: Array) -> Array:
        """Return the integrator's real states in the user's form, which may be complex."""
        return as_complex(y) if self.is_complex else y

    def subset(self, members: Array | slice) -> "Family":
        """Return the family of these members alone."""
        span = self.span
        if isinstance(span, Spans):
            span = select(span, np.arange(len(self))[members])
        return replace(self, span=span, y0=self.y0[:, members], params=tuple(p[members] for p in self.params))

    def restarted(self, x: Array, y: Array) -> "Family":
        """Return the same equations, with each member starting from its own x and y."""
        return replace(self, span=Spans(x, self.span), y0=y)

    @property
    def fun_of_one(self) -> Function:
        """A right-hand side for one state, which passes `fun` a column if the user has declared it vectorized."""
        return partial(_one_column, self.fun, len(self.params), self.order) if self.takes_columns else self.fun

    def member(self, i: int) -> Problem:
        """Return the problem of member i, for the single solver."""
        args = *(p[i] for p in self.params), *self.args
        return Problem(self.fun_of_one, self.span, self.y0[:, i].copy(), self.order, args)


def as_column(fun: Function, param_count: int, x: float, y: Array, *args: object) -> object:
    """Call a function of columns for one member. The first `param_count` of `args` are its parameters."""
    params = [np.array([p]) for p in args[:param_count]]
    return fun(np.array([x]), y[:, None], *params, *args[param_count:])


def _one_column(fun: Function, param_count: int, order: int, x: float, y: Array, *args: object) -> Array:
    """Return one member's derivatives, of shape (n,), from a `fun` that takes columns."""
    returned = as_column(fun, param_count, x, y, *args)
    f = as_numbers(returned)
    if f is not None and f.shape == (len(y), 1):
        return f[:, 0]
    # Complex derivatives of a real state are passed on, so that the single solver explains the mistake.
    is_complex = f is not None and f.dtype.kind == "c"
    return derivatives(returned, y[:, None] + 0j if is_complex else y[:, None], order)[:, 0]


def by_columns(
    call: Callable[[Array, Array, Params], Array], x: Array, y: Array, params: Params, rows: int
) -> tuple[Array, dict[int, Exception]]:
    """Return the values of a function of columns, of shape (rows, k), and its exceptions by member.

    If the call raises, the members to blame are found by bisection, and their values are NaN.
    """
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
    parts = np.array_split(known, 2) if len(known) == len(x) else [known]
    for part in parts:
        if not len(part):
            continue
        found, raised = by_columns(call, x[part], y[:, part], tuple(p[part] for p in params), rows)
        values = values.astype(np.result_type(values, found), copy=False)
        values[:, part] = found
        errors.update({int(part[i]): error for i, error in raised.items()})
    return values, errors


def one_by_one(x: Array, y: Array, params: Params, args: tuple[object, ...]) -> Iterator[Arguments]:
    """Yield for each member the arguments of a function of one state: x, y, its parameters, and `args`."""
    return zip(x, y.T.copy(), *params, *map(repeat, args), strict=False)
