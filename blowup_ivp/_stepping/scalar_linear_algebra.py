"""The Jacobians and the LU factorisation that `scalar_radau` needs for Newton's method, on plain floats.

Jacobians come from the user's `jac`, or from differences that respect a sparsity pattern. An expensive one is kept from
step to step, until the Newton iterations that its age has added cost as much as a new one.

At these sizes a call of LAPACK would cost more than the arithmetic of a factorisation. Zeros at the ends of a row are
skipped, so a banded matrix costs little more than its band.
"""

import math

from .._common.each import NAN
from .._common.raw_arrays import Floats
from .._problem.jacobian import Jacobian, dense
from .._problem.rhs import IS_COMPILED, TRIAL_STEP_ERRORS, FloatSlopes

# A Jacobian that costs fewer calls of `fun` than this is taken in every step, since testing the old one costs a call
# and an extra iteration three. The user's `jac` is taken to cost a call for each component, but no more than this.
LEAST_CALLS_TO_KEEP = 4
# An old Jacobian is not kept if it would slow Newton's method to this rate of convergence.
SLOWEST_NEWTON_RATE = 0.2
# Where a difference leaves the domain of `fun`, which may then vary as a root of the distance to its edge, the step is
# cut by this factor. If that leaves it too, the difference is taken on the other side.
DOMAIN_EDGE_STEP_FACTOR = 1e-4


class ScalarJacobian:
    """The Jacobians of a small system at the two ends of a step.

    `start` and `end` hold the two matrices, row by row. `calls` counts the calls of `fun` that were spent on them.
    While `is_missing`, `take_at_start` must come before the next step. `is_kept` says that the last step had an old
    Jacobian at both ends.
    """

    def __init__(self, slopes: FloatSlopes, source: Jacobian, n: int) -> None:
        self._slopes = slopes
        self._source = source
        self._work = source.work
        self._n = n
        self.calls = 0
        self._extra_calls = 0
        self.is_missing = True
        self.is_kept = False
        if not IS_COMPILED:  # C arrays exist already
            self._allocate([0.0] * n, [0.0] * (n * n), [0] * n, [True] * (n * n))
        groups, is_entry = source.column_groups()
        self._groups = max(groups) + 1
        for j in range(n):
            self._group[j] = groups[j]
            self._signs[j] = 1.0 if math.cos(j * j) > 0 else -1.0  # irregular, so that a push holds every mode
        for k in range(n * n):
            self._is_entry[k] = is_entry is None or is_entry[k]

    def _allocate(self, vector: Floats, matrix: Floats, indices: list[int], pattern: list[bool]) -> None:
        """Make the lists that the compiled build has as C arrays."""
        self.start = matrix[:]
        self.end = matrix[:]
        self._is_entry = pattern
        self._group = indices
        self._moved = vector[:]
        self._response = vector[:]
        self._slope = vector[:]
        self._signs = vector[:]

    def take_at_start(self, x: float, y: Floats, steps: Floats) -> None:
        """Take a new Jacobian at the start of a step. `steps` are those of the differences."""
        self._work.njev += 1
        if self._source.given:
            self._ask_user(x, y)
        else:
            self._call(x, y, self._slope)
            self._take_differences(x, y, self._slope, steps)
        self.advance()
        self.is_missing = False
        self.is_kept = False
        self._extra_calls = 0

    def take_at_end(self, x: float, y: Floats, slope: Floats, steps: Floats, h: float) -> None:
        """Get the Jacobian at the expected end of a step of length `h`, where `fun` has given `slope`."""
        is_given = self._source.given
        cost = min(self._n, LEAST_CALLS_TO_KEEP) if is_given else self._groups
        if cost >= LEAST_CALLS_TO_KEEP and self._extra_calls < cost and self._serves(x, y, slope, steps, h):
            self.is_kept = True
            for k in range(self._n * self._n):
                self.end[k] = self.start[k]
            return
        self._work.njev += 1
        if not (is_given and self._ask_user_on_trial(x, y)):
            self._take_differences(x, y, slope, steps)
        self.is_kept = False
        self._extra_calls = 0

    def charge(self, calls: int) -> None:
        """Count calls of `fun` that Newton's method would not have needed with a new Jacobian."""
        self._extra_calls += calls

    def advance(self) -> None:
        """Make the end of this step the start of the next."""
        for k in range(self._n * self._n):
            self.start[k] = self.end[k]

    def stiffness(self, i: int) -> float:
        """Return the rate at which component i responds to itself, at the start."""
        return abs(self.start[i * self._n + i])

    def stiffness_change(self, h: float) -> float:
        """Return the largest factor by which a `stiffness` changes over a step of length `h`; NaN if not finite.

        A rate counts as at least 1 / h, below which it is not stiff.
        """
        n = self._n
        largest = 1.0
        nan_if_not_finite = 0.0
        for k in range(n * n):
            nan_if_not_finite += 0 * self.end[k]
        for i in range(n):
            before = max(h * abs(self.start[i * n + i]), 1.0)
            after = max(h * abs(self.end[i * n + i]), 1.0)
            largest = max(largest, before / after, after / before)
        return largest + nan_if_not_finite

    def spectral_radius(self) -> float:
        """Return the estimate of `linear_algebra.spectral_radius`, at the start."""
        n = self._n
        largest = 0.0
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += abs(self.start[i * n + j] * self.start[j * n + i])
            largest = max(largest, total)
        return math.sqrt(largest)

    def _call(self, x: float, y: Floats, slope: Floats) -> None:
        """Call `fun`, and count the call as one spent on Jacobians."""
        self._slopes.fill(x, y, slope)
        self.calls += 1
        self._work.jacobian_calls += 1

    def _take_differences(self, x: float, y: Floats, slope: Floats, steps: Floats) -> None:
        """Fill `end`, with a call for each group of columns that share no row."""
        n = self._n
        moved = self._moved
        response = self._response
        for group in range(self._groups):
            is_finite = self._push_group(x, y, steps, group, 1.0)
            if not is_finite:
                is_finite = self._push_group(x, y, steps, group, DOMAIN_EDGE_STEP_FACTOR)
            if not is_finite:
                self._push_group(x, y, steps, group, -1.0)
            for j in range(n):
                if self._group[j] == group:
                    step = moved[j] - y[j]
                    for i in range(n):
                        is_entry = self._is_entry[i * n + j] and step != 0
                        self.end[i * n + j] = (response[i] - slope[i]) / step if is_entry else 0.0

    def _push_group(self, x: float, y: Floats, steps: Floats, group: int, factor: float) -> bool:
        """Call `fun` with the components of one group moved by `factor` steps, and return whether it was finite."""
        for j in range(self._n):
            self._moved[j] = y[j] + factor * steps[j] if self._group[j] == group else y[j]
        self._call(x, self._moved, self._response)
        nan_if_not_finite = 0.0
        for i in range(self._n):
            nan_if_not_finite += 0 * self._response[i]
        return nan_if_not_finite == 0

    def _ask_user(self, x: float, y: Floats) -> None:
        """Fill `end` from the user's `jac`."""
        entries = dense(self._source.real_matrix(x, self._slopes.array(y))).ravel().tolist()
        for k in range(self._n * self._n):
            self.end[k] = entries[k]

    def _ask_user_on_trial(self, x: float, y: Floats) -> bool:
        """Return whether `jac` gave a matrix. If it refuses a trial state, it is next asked on the solution itself."""
        try:
            self._ask_user(x, y)
        except TRIAL_STEP_ERRORS:
            self.is_missing = True
            return False
        return True

    def _serves(self, x: float, y: Floats, slope: Floats, steps: Floats, h: float) -> bool:
        """Return whether `start` predicts the response of `fun` to a small push well enough for Newton's method."""
        n = self._n
        moved = self._moved
        response = self._response
        for j in range(n):
            moved[j] = y[j] + self._signs[j] * steps[j]
        self._call(x, moved, response)
        for i in range(n):
            miss = response[i] - slope[i]
            for j in range(n):
                miss -= self.start[i * n + j] * (moved[j] - y[j])
            if not h * abs(miss) < SLOWEST_NEWTON_RATE * abs(steps[i]) * (1 + h * self.stiffness(i)):
                return False
        return True


class ScalarLU:
    """A square matrix of `size` rows, which is written into `entries` row by row and then factorised in place."""

    def __init__(self, size: int) -> None:
        self.size = size
        if not IS_COMPILED:  # C arrays exist already
            self._allocate([0.0] * (size * size), [0.0] * size, [0] * size)

    def _allocate(self, matrix: Floats, vector: Floats, indices: list[int]) -> None:
        """Keep the lists that the compiled build has as C arrays."""
        self.entries = matrix
        self._inverse_pivots = vector
        self._order = indices[:]
        self._first = indices[:]
        self._stop = indices[:]

    def factorise(self) -> None:
        """Replace the matrix by its factors. If it is singular or not finite, so are the solutions.

        Rows are not moved: `_order` lists them as they became pivot rows. A row's nonzero entries lie in the columns
        from `_first` up to `_stop`.
        """
        size = self.size
        entries = self.entries
        order = self._order
        for row in range(size):
            order[row] = row
            self._first[row] = size
        for column in range(size):
            best = column
            largest = 0.0
            for k in range(column, size):
                magnitude = abs(entries[order[k] * size + column])
                if magnitude > largest:
                    best = k
                    largest = magnitude
            pivot_row = order[best]
            order[best] = order[column]
            order[column] = pivot_row
            source = pivot_row * size
            stop = size
            while stop > column + 1 and entries[source + stop - 1] == 0:
                stop -= 1
            inverse = 1 / entries[source + column] if largest > 0 else NAN
            self._inverse_pivots[column] = inverse
            self._stop[pivot_row] = stop
            for k in range(column + 1, size):
                row = order[k]
                target = row * size
                if entries[target + column] != 0:
                    multiplier = entries[target + column] * inverse
                    entries[target + column] = multiplier
                    if column < self._first[row]:
                        self._first[row] = column
                    for j in range(column + 1, stop):
                        entries[target + j] -= multiplier * entries[source + j]

    def solve(self, right: Floats, solution: Floats) -> None:
        """Put into `solution` the vector that the matrix maps to `right`."""
        size = self.size
        entries = self.entries
        order = self._order
        for k in range(size):
            row = order[k]
            total = right[row]
            start = row * size
            for j in range(self._first[row], k):
                total -= entries[start + j] * solution[j]
            solution[k] = total
        for k in range(size - 1, -1, -1):
            row = order[k]
            total = solution[k]
            start = row * size
            for j in range(k + 1, self._stop[row]):
                total -= entries[start + j] * solution[j]
            solution[k] = total * self._inverse_pivots[k]
