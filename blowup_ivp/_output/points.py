"""The points of a solution, as the rows of one table that typed code can add to."""

import numpy as np

from .._common.arrays import Array, doubles
from .._problem.rhs import Floats

# xi advances by at least this share of |x - x0| in each step, so it never stalls as x does.
LEAST_XI_STEP = 1e-9
# A new table has room for this many numbers, which most short solves stay within.
FIRST_ROOM = 512


def xi_step(h: float, depth: float, travelled: float) -> float:
    """How far xi goes in a step of the default method that begins `travelled` from x0."""
    return h + (depth if depth > LEAST_XI_STEP else LEAST_XI_STEP) * travelled


class Points:
    """x, xi and y. Where x has stopped changing, the last point stands for all; at the start, the start does."""

    _table: Array

    def __init__(self, x0: float, xi0: float, y0: Array) -> None:
        self._dtype, self._width, self._count = y0.dtype, 2 + y0.nbytes // 8, 0
        self._make_room(FIRST_ROOM // self._width + 2)
        self.append(x0, xi0, y0)

    def _make_room(self, rows: int) -> None:
        numbers = np.empty(rows * self._width)
        table = numbers.reshape(rows, self._width)
        if self._count:
            table[: self._count] = self._table[: self._count]
        self._table, self._rows, self._numbers = table, rows, doubles(numbers)
        self._states = table.view(self._dtype)[:, 1:] if self._dtype.kind == "c" else table[:, 2:]

    def append(self, x: float, xi: float, y: Array) -> None:
        self._states[self._count] = y
        self.commit(x, xi)

    def append_floats(self, x: float, xi: float, y: Floats) -> None:
        for i in range(self._width - 2):
            self.prepare(i, y[i])
        self.commit(x, xi)

    def prepare(self, component: int, value: float) -> None:
        """Set one real component of the next point."""
        self._numbers[self._count * self._width + 2 + component] = value

    def commit(self, x: float, xi: float) -> None:
        """Add the point whose state has been prepared."""
        numbers, first = self._numbers, self._count * self._width
        numbers[first], numbers[first + 1] = x, xi
        if self._count > 1 and numbers[first - self._width] == x:
            self._table[self._count - 1] = self._table[self._count]
            return
        self._count += 1
        if self._count == self._rows:
            self._make_room(2 * self._rows)

    def last(self) -> tuple[float, float, Array]:
        first = (self._count - 1) * self._width
        return self._numbers[first], self._numbers[first + 1], self._states[self._count - 1].copy()

    def until(self, x: float, direction: float) -> "Points":
        """A copy with no point beyond x."""
        other = Points(self._numbers[0], self._numbers[1], self._states[0].astype(self._dtype))
        for row in range(1, self._count):
            if direction * (x - self._numbers[row * self._width]) >= 0:
                other.append(self._numbers[row * self._width], self._numbers[row * self._width + 1], self._states[row])
        return other

    def columns(self) -> tuple[Array, Array, Array]:
        rows: slice | Array = slice(self._count)
        if self._count > 2 and self._numbers[self._width] == self._numbers[0]:
            rows = np.delete(np.arange(self._count), 1)
        return self._table[rows, 0].copy(), self._table[rows, 1].copy(), self._states[rows].astype(self._dtype).T
