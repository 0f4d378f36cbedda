"""A family of problems that differ in their starts and parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._common.arrays import Array, as_complex, as_real
from .problem import Span, derivatives


@dataclass(frozen=True)
class Family:
    fun: Callable[..., Any]
    span: Span
    y0: Array  # (n, k)
    order: int
    params: tuple[Array, ...]  # each (k,)
    args: tuple[Any, ...]
    vectorized: bool

    def __len__(self) -> int:
        return int(self.y0.shape[1])

    def subset(self, members: Any) -> "Family":
        return replace(self, y0=self.y0[:, members], params=tuple(p[members] for p in self.params))

    def member(self, i: int) -> tuple[Callable[..., Any], Array, tuple[Any, ...]]:
        """The `fun`, `y0` and `args` of a single solve."""
        args = (*(p[i] for p in self.params), *self.args)
        if not self.vectorized:
            return self.fun, self.y0[:, i], args
        columns = (*(p[i : i + 1] for p in self.params), *self.args)

        def fun(x: float, y: Array, *_: Any) -> Array:
            return derivatives(self.fun(np.array([x]), y[:, None], *columns), y[:, None], self.order)[:, 0]

        return fun, self.y0[:, i], args

    def flow(self, x: Array, y: Array) -> Array:
        """The derivatives of real states along the direction of travel; NaN for members that raise."""
        is_complex = self.y0.dtype.kind == "c"
        f = as_real(self._slopes(x, as_complex(y) if is_complex else y))
        return f if self.span.direction > 0 else -f

    def _slopes(self, x: Array, y: Array) -> Array:
        try:
            if len(self) == 1:  # NumPy takes shortcuts with a lone value, which round differently
                return self.subset([0, 0])._call(x.repeat(2), y.repeat(2, axis=1))[:, :1]
            return self._call(x, y)
        except Exception:
            # Find the members to blame. The single solver meets the exception again, and reports it.
            if len(self) == 1:
                return np.full_like(y, np.nan)
            halves = slice(len(self) // 2), slice(len(self) // 2, None)
            return np.hstack([self.subset(half)._slopes(x[half], y[:, half]) for half in halves])

    def _call(self, x: Array, y: Array) -> Array:
        f = self.fun(x, y, *self.params, *self.args)
        if type(f) is np.ndarray and f.shape == y.shape and f.dtype == y.dtype:
            return f.copy()
        return derivatives(f, y, self.order)
