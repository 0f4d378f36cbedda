"""Evaluate the right-hand side for all members of a family, and keep account of the exceptions that it raises.

An exception counts as NaN, so a trial step that has gone astray is tried again shorter. A member is given up if the
exception keeps recurring. The vectorized solver and the fallback solver both follow that rule, `count_raise`.
"""

import math

import numpy as np

from .._common.arrays import Array, as_real
from .._common.each import Count, Each, where
from .._common.members import PerMember
from .._problem.user_functions import OUT_OF_RANGE, derivatives, stands_for_nan
from .family import Family, Params, by_columns, one_by_one

# These exceptions may mark the edge of the domain of `fun`. That edge is located as in a single solve, since an event
# may lie on it.
DOMAIN_EDGE_ERRORS = (*OUT_OF_RANGE, AssertionError)
# Any other exception ends the member when it has been raised this often without getting past the first place.
MAX_RAISES = 3


def count_raise(count: Count, barrier: Each, place: Each) -> tuple[Count, Each]:
    """Count an exception at `place`, and return the new count and the new barrier.

    A place is x times the direction of travel. The barrier is the place of the first exception that was counted, and
    one beyond it starts the count again.
    """
    is_new = (count == 0) | (place > barrier)
    return where(is_new, 1, count + 1), where(is_new, place, barrier)


def exception_message(error: object) -> str:
    """Return the message of a member that this exception has ended."""
    return f"Solving this member raised {error!r}. Pass it alone to solve_blowup_ivp for the traceback."


class FamilySlopes(PerMember):
    """The derivatives of real states along the direction of travel. They are NaN for a member for which `fun` raises.

    `calls` counts the evaluations for each member, on from the number given.
    """

    def __init__(self, family: Family, calls: Each = 0) -> None:
        self._family = family
        self.span = family.span
        self.calls = calls
        self.params = tuple(np.array(p) for p in family.params)
        # The message for the last exception that said more than NaN would, or False, and its x times the direction.
        self.error_message: Array | bool = False
        self.raised_at: Each = -math.inf
        # The count and the barrier of `count_raise`.
        self.raises: Each = 0
        self._barrier: Each = math.nan

    def __call__(self, x: Each, y: Array) -> Array:
        family = self._family
        self.calls = self.calls + 1
        xs = x if isinstance(x, np.ndarray) else np.full(y.shape[1], x)
        y = family.native(y)
        if family.takes_columns and not family.mixes_columns:
            f, errors = by_columns(self._call_on_columns, xs, y, self.params, len(y))
        else:
            f, errors = self._call_on_each(xs, y)
        if errors:
            self._record_errors(errors, xs, y)
        f = as_real(f.astype(y.dtype, copy=False))
        return f if family.span.direction > 0 else -f

    def _call_on_columns(self, x: Array, y: Array, params: Params) -> Array:
        f = self._family.fun(x, y, *params, *self._family.args)
        if type(f) is np.ndarray and f.shape == y.shape and f.dtype == y.dtype:
            return f.copy()
        return derivatives(f, y, self._family.order)

    def _call_on_each(self, x: Array, y: Array) -> tuple[Array, dict[int, Exception]]:
        """Call `fun` for one member at a time, and return the derivatives as columns and the exceptions by member."""
        fun, order, n = self._family.fun_of_one, self._family.order, len(y)
        f, errors = np.empty(y.shape[::-1], y.dtype), {}
        for i, arguments in enumerate(one_by_one(x, y, self.params, self._family.args)):
            try:
                returned = fun(*arguments)
                # n values are copied as they are. Only other forms take the slower conversion, which checks them.
                try:
                    if len(returned) != n or (type(returned) is np.ndarray and returned.dtype is not f.dtype):  # type: ignore[arg-type]
                        raise TypeError
                    f[i] = returned
                except (TypeError, ValueError):
                    f[i] = derivatives(returned, arguments[1], order)
            except Exception as error:
                f[i], errors[i] = np.nan, error
        return f.T.copy(), errors

    def _record_errors(self, errors: dict[int, Exception], x: Array, y: Array) -> None:
        """Record the exceptions of one evaluation, except those that say no more than NaN would."""
        count = len(x)
        messages = np.full(count, self.error_message, object)
        raised_at = np.full(count, self.raised_at)
        raises = np.full(count, self.raises)
        barrier = np.full(count, self._barrier)
        for i, error in errors.items():
            if np.isnan(y[:, i]).any() or stands_for_nan(error, y[:, i]):
                continue
            messages[i] = exception_message(error)
            raised_at[i] = self._family.span.direction * x[i]
            if not isinstance(error, DOMAIN_EDGE_ERRORS):
                raises[i], barrier[i] = count_raise(raises[i], barrier[i], raised_at[i])
        self.error_message, self.raised_at = messages, raised_at
        self.raises, self._barrier = raises, barrier
