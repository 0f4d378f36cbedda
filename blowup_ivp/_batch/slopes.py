"""The right-hand side of a family."""

import math

import numpy as np

from .._common.arrays import Array, as_real
from .._common.each import Each
from .._common.members import PerMember
from .._problem.user_functions import derivatives, stands_for_nan
from . import raising
from .family import Family, Params, by_columns, one_by_one


class FamilySlopes(PerMember):
    """The derivatives of real states along the direction of travel; NaN for a member for which `fun` raises."""

    def __init__(self, family: Family, calls: Each = 0) -> None:
        self._family, self.span, self.calls = family, family.span, calls
        self.params = tuple(np.array(p) for p in family.params)
        # The message for the last exception that said more than NaN would, and its place.
        self.complaint: Array | bool = False
        self.raised_at: Each = -math.inf
        self.raises: Each = 0
        self._barrier: Each = math.nan

    def __call__(self, x: Each, y: Array) -> Array:
        family, self.calls = self._family, self.calls + 1
        xs, y = x if isinstance(x, np.ndarray) else np.full(y.shape[1], x), family.native(y)
        is_together = family.takes_columns and not family.mixes_columns
        f, errors = by_columns(self._together, xs, y, self.params, len(y)) if is_together else self._singly(xs, y)
        if errors:
            self._note(errors, xs, y)
        f = as_real(f.astype(y.dtype, copy=False))
        return f if family.span.direction > 0 else -f

    def _together(self, x: Array, y: Array, params: Params) -> Array:
        f = self._family.fun(x, y, *params, *self._family.args)
        if type(f) is np.ndarray and f.shape == y.shape and f.dtype == y.dtype:
            return f.copy()
        return derivatives(f, y, self._family.order)

    def _singly(self, x: Array, y: Array) -> tuple[Array, dict[int, Exception]]:
        fun, order, n = self._family.fun_of_one, self._family.order, len(y)
        f, errors = np.empty(y.shape[::-1], y.dtype), {}
        for i, arguments in enumerate(one_by_one(x, y, self.params, self._family.args)):
            try:
                returned = fun(*arguments)
                try:
                    if len(returned) != n or (type(returned) is np.ndarray and returned.dtype is not f.dtype):  # type: ignore[arg-type]
                        raise TypeError
                    f[i] = returned
                except (TypeError, ValueError):
                    f[i] = derivatives(returned, arguments[1], order)
            except Exception as error:
                f[i], errors[i] = np.nan, error
        return f.T.copy(), errors

    def _note(self, errors: dict[int, Exception], x: Array, y: Array) -> None:
        count = len(x)
        complaint, raised_at = np.full(count, self.complaint, object), np.full(count, self.raised_at)
        raises, barrier = np.full(count, self.raises), np.full(count, self._barrier)
        for i, error in errors.items():
            if not (np.isnan(y[:, i]).any() or stands_for_nan(error, y[:, i])):
                complaint[i], raised_at[i] = raising.message(error), self._family.span.direction * x[i]
                if not isinstance(error, raising.AT_AN_EDGE):
                    raises[i], barrier[i] = raising.count_raise(raises[i], barrier[i], raised_at[i])
        self.complaint, self.raised_at, self.raises, self._barrier = complaint, raised_at, raises, barrier
