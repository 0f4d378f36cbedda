"""The table of a solution's points, which becomes ``t``, ``xi`` and ``y`` unless ``t_eval`` is given.

The compiled step loops add a row at each step without making a Python object. points.pxd gives the C types.
"""

import numpy as np

from .._common import raw_arrays
from .._common.arrays import Array
from .._common.raw_arrays import Floats

# xi advances by at least this share of |x - x0| in each step, so it never stalls as x does.
LEAST_XI_STEP = 1e-9
# A new table has room for this many numbers, which most short solves stay within.
INITIAL_CAPACITY = 512


def xi_step(h: float, log_step: float, travelled: float) -> float:
    """Return how far xi advances in a step of the default method that begins `travelled` from x0."""
    return h + (log_step if log_step > LEAST_XI_STEP else LEAST_XI_STEP) * travelled


class Points:
    """A growing table with a row of floats for each point: x, xi, and the real components of y.

    Near x*, successive points may round to one x. The last of them then replaces the others, but never the start. There
    is always a spare row, in which the next point is prepared. `_numbers` is a flat view of `_table`, and `_states` a
    view of its columns for y, in the user's type.
    """

    _table: Array

    def __init__(self, x0: float, xi0: float, y0: Array) -> None:
        self._dtype = y0.dtype
        self._width = 2 + y0.nbytes // 8  # floats in a row
        self._count = 0  # rows in use
        self._make_room(INITIAL_CAPACITY // self._width + 2)
        self.append(x0, xi0, y0)

    def _make_room(self, rows: int) -> None:
        """Move the points into a new table with this many rows."""
        numbers = np.empty(rows * self._width)
        table = numbers.reshape(rows, self._width)
        if self._count:
            table[: self._count] = self._table[: self._count]
        self._table = table
        self._rows = rows
        self._numbers = raw_arrays.memory_of(numbers)
        # Seen as complex numbers, x and xi together take up one column.
        self._states = table.view(self._dtype)[:, 1:] if self._dtype.kind == "c" else table[:, 2:]

    def append(self, x: float, xi: float, y: Array) -> None:
        self._states[self._count] = y
        self.commit(x, xi)

    def append_floats(self, x: float, xi: float, y: Floats) -> None:
        """Add a point whose real state is a list, or a C array when compiled."""
        for i in range(self._width - 2):
            self.prepare(i, y[i])
        self.commit(x, xi)

    def prepare(self, component: int, value: float) -> None:
        """Set one real component of the next point."""
        self._numbers[self._count * self._width + 2 + component] = value

    def commit(self, x: float, xi: float) -> None:
        """Add the point whose state has been prepared."""
        numbers = self._numbers
        first = self._count * self._width
        numbers[first], numbers[first + 1] = x, xi
        if self._count > 1 and numbers[first - self._width] == x:  # x has not changed, so replace the point before
            self._table[self._count - 1] = self._table[self._count]
            return
        self._count += 1
        if self._count == self._rows:
            self._make_room(2 * self._rows)

    def last(self) -> tuple[float, float, Array]:
        """Return x, xi and a copy of y at the last point."""
        first = (self._count - 1) * self._width
        return self._numbers[first], self._numbers[first + 1], self._states[self._count - 1].copy()

    def until(self, x: float, direction: float) -> "Points":
        """Return a copy with no point beyond x."""
        other = Points(self._numbers[0], self._numbers[1], self._states[0].astype(self._dtype))
        for row in range(1, self._count):
            if direction * (x - self._numbers[row * self._width]) >= 0:
                other.append(self._numbers[row * self._width], self._numbers[row * self._width + 1], self._states[row])
        return other

    def columns(self) -> tuple[Array, Array, Array]:
        """Return copies of ``t``, ``xi`` and ``y``, of shapes (m,), (m,) and (n, m)."""
        rows: slice | Array = slice(self._count)
        if self._count > 2 and self._numbers[self._width] == self._numbers[0]:
            # The second point has the x of the start. It is kept only if it is also the last.
            rows = np.delete(np.arange(self._count), 1)
        return self._table[rows, 0].copy(), self._table[rows, 1].copy(), self._states[rows].astype(self._dtype).T
