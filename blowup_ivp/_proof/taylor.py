"""Validated Taylor steps, in Lohner's mean value form (docs/proofs.md, "Steps").

`Step.image` verifies one step. `checker` calls it to replay a certificate, and `stepping` to find one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

from flint import arb, arb_mat

from .balls import (
    UNIT_INTERVAL,
    ZERO,
    NotProvedError,
    ball,
    column,
    column_entries,
    covering_ball,
    dot,
    ends,
    function_value,
    identity,
)
from .equation import ONE, TIME, Box, Interval, System

Series: TypeAlias = list[arb]
"""Taylor coefficients in t, from the constant term up."""


class Expander:
    """Computes the Taylor series of every node along a solution, by the recurrences of automatic differentiation.

    It holds the tape's numbers as balls, so make it at the working precision, once the tape is complete.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self._numbers = [[ball(number) for number in node.numbers] for node in system.tape.nodes]
        self._power_weights: dict[tuple[int, int], list[arb]] = {}

    def expand(self, time: arb, state: Sequence[arb], order: int) -> list[Series]:
        """Enclose the series of each node, for every solution through these balls.

        The state gets its coefficients 0 to `order`, and the other nodes one fewer. If this returns, for an order
        of at least 1, f is analytic on the balls.
        """
        tape = self.system.tape
        series: list[Series] = [[] for _ in tape.nodes]
        series[ONE] = [arb(1), *[ZERO] * order]
        series[TIME] = [time, arb(1), *[ZERO] * order]
        for node, value in zip(tape.state, state, strict=True):
            series[node].append(value)
        recurrences = [(series[i], self._recurrence(i, series)) for i in range(tape.state.stop, len(series))]
        for k in range(order):
            for coefficients, recurrence in recurrences:
                coefficients.append(recurrence(k))
            for node, slope in zip(tape.state, self.system.slopes, strict=True):
                series[node].append(series[slope][k] / (k + 1))
        return series

    def _recurrence(self, index: int, series: list[Series]) -> Callable[[int], arb]:
        """Return the function that gives a node's coefficient k, from its operands' up to k and any node's below k."""
        node, numbers, own = self.system.tape.nodes[index], self._numbers[index], series[index]
        operands = [series[operand] for operand in node.operands]
        a, b = operands[0], operands[-1]

        def weighted_sum(k: int) -> arb:
            return dot(numbers, [operand[k] for operand in operands])

        def product(k: int) -> arb:
            return dot(a, b[k::-1])

        def square(k: int) -> arb:
            cross_terms = 2 * dot(a, a[k : k // 2 : -1])
            return cross_terms if k % 2 else cross_terms + a[k // 2] * a[k // 2]

        def power(k: int) -> arb:  # g = a**p obeys a g' = p g a'
            if k == 0:
                return function_value(node, a[0])
            if node.numbers[0] == -1:
                return -dot(a[k:0:-1], own) * own[0]
            if (index, k) not in self._power_weights:
                self._power_weights[index, k] = [(numbers[0] * (k - j) - j) / k for j in range(k)]
            return dot(map(arb.__mul__, self._power_weights[index, k], a[k:0:-1]), own) / a[0]

        a_prime: Series = []

        def elementary(k: int) -> arb:  # g(a) has the derivative g'(a) a', and g'(a) is a node too
            if k == 0:
                return function_value(node, a[0])
            a_prime.append(k * a[k])
            return dot(reversed(a_prime), series[self.system.tape.outer_derivatives[index]]) / k

        match node.operation:
            case "sum":
                return weighted_sum
            case "product":
                return square if a is b else product
            case "power":
                return power
        return elementary


@dataclass(frozen=True)
class Enclosure:
    """The statement that every solution exists up to `time`, and is there centre + basis * r, with r in `offsets`."""

    time: Fraction
    centre: list[arb]
    basis: arb_mat
    offsets: arb_mat

    @classmethod
    def initial(cls, y0: Box) -> "Enclosure":
        """Return the enclosure of a box of initial states."""
        state = [covering_ball(interval) for interval in y0]
        centre = [value.mid() for value in state]
        return cls(Fraction(0), centre, identity(len(state)), column(state) - column(centre))

    def hull(self) -> list[arb]:
        """Return a box that holds both the enclosed set and the centre, as the mean value theorem needs."""
        spreads = column_entries(self.basis * self.offsets)
        return [(middle + spread).union(middle) for middle, spread in zip(self.centre, spreads, strict=True)]

    def slice(self, index: int, count: int) -> "Enclosure":
        """Return an enclosure of one of `count` equal slices of the set, across the first vector of its basis."""
        if count == 1:
            return self
        offsets = column_entries(self.offsets)
        lower, upper = ends(offsets[0])
        thickness = (upper - lower) / count
        own = covering_ball(Interval(lower + index * thickness, lower + (index + 1) * thickness))
        values = [middle + self.basis[i, 0] * own.mid() for i, middle in enumerate(self.centre)]
        shifted = column([own - own.mid(), *offsets[1:]])
        return Image(self.time, values, self.basis, shifted, identity(len(values))).in_basis(self.basis)

    def slices(self, count: int) -> list["Enclosure"]:
        """Return `count` enclosures that together hold the set."""
        return [self.slice(index, count) for index in range(count)]


@dataclass(frozen=True)
class Remainder:
    """The last Taylor coefficient of every solution in `box`, at any time within `length` of a step's start."""

    length: Fraction
    box: list[arb]
    coefficients: list[arb]


@dataclass(frozen=True)
class Image:
    """The statement that every solution exists up to `time`, and is there in values + matrix * offsets."""

    time: Fraction
    values: list[arb]
    matrix: arb_mat
    offsets: arb_mat
    jacobian: arb_mat  # of the step's low terms, by the state at its start

    def in_basis(self, basis: arb_mat) -> Enclosure:
        """Return an enclosure of the image. Any invertible basis is valid, and a good one keeps the offsets small."""
        inverse = basis.inv(nonstop=True)
        centre = [value.mid() for value in self.values]
        offsets = (inverse * self.matrix) * self.offsets + inverse * (column(self.values) - column(centre))
        if not all(offset.is_finite() for offset in column_entries(offsets)):
            raise NotProvedError("the enclosure of the solution is not finite")
        return Enclosure(self.time, centre, basis, offsets)


class TaylorMethod:
    """The Taylor method of a given order for one system.

    The terms below `mean_value_order` are taken in mean value form. The rest are too small to need it.
    """

    def __init__(self, system: System, order: int, mean_value_order: int) -> None:
        if not 2 <= mean_value_order <= order:
            raise NotProvedError("the orders of the steps are not valid")
        self.order, self.mean_value_order = order, mean_value_order
        self.expander = Expander(system)
        with_jacobian = system.copy()
        self.jacobian_nodes = with_jacobian.jacobian()
        self.jacobian_expander = Expander(with_jacobian)

    def coefficients(self, time: arb, state: Sequence[arb], order: int) -> list[Series]:
        """Enclose the Taylor coefficients 0 to `order` of each component, for every solution through the balls."""
        series = self.expander.expand(time, state, order)
        return [series[node] for node in self.expander.system.tape.state]

    def variations(self, time: arb, state: Sequence[arb]) -> list[arb_mat]:
        """Enclose the derivatives by the state of the low coefficients, which are those of V in V' = (df/dy) V."""
        size = len(state)
        series = self.jacobian_expander.expand(time, state, self.mean_value_order - 1)
        variations, jacobians = [identity(size)], []
        for k in range(self.mean_value_order - 1):
            jacobians.append(arb_mat(size, size, [series[node][k] for node in self.jacobian_nodes]))
            products = map(arb_mat.__mul__, reversed(jacobians), variations)
            variations.append(sum(products, arb_mat(size, size)) / (k + 1))
        return variations


class Step:
    """A step from one enclosure, whose length is still to be chosen. If it can be made, f is analytic at its start."""

    def __init__(self, method: TaylorMethod, start: Enclosure) -> None:
        self.method, self.start = method, start
        self.time, self.hull = ball(start.time), start.hull()
        self.series = method.coefficients(self.time, self.hull, method.order - 1)

    def powers(self, length: Fraction) -> list[arb]:
        """Return the powers 0 to `order` of a step length."""
        powers, h = [arb(1)], ball(length)
        for _ in range(self.method.order):
            powers.append(powers[-1] * h)
        return powers

    def ranges(self, powers: list[arb]) -> list[arb]:
        """Enclose the range of each Taylor polynomial, over a step whose length has these powers."""
        spans = [powers[0], *(power * UNIT_INTERVAL for power in powers[1:])]
        return [dot(series, spans) for series in self.series]

    def remainder(self, length: Fraction, box: list[arb]) -> Remainder:
        """Bound the Lagrange remainder for solutions in the box. If this returns, f is analytic there."""
        times = self.time.union(ball(self.start.time + length))
        series = self.method.coefficients(times, box, self.method.order)
        return Remainder(length, box, [component[-1] for component in series])

    def image(self, length: Fraction, remainder: Remainder) -> Image:
        """Verify that every solution exists over the step, and enclose its end. The remainder must be this step's."""
        powers = self.powers(length)
        errors = [coefficient * powers[-1] for coefficient in remainder.coefficients]

        # By Taylor's theorem a solution is in `reached` for as long as it has been in the box, so it cannot leave.
        reached = [span + error * UNIT_INTERVAL for span, error in zip(self.ranges(powers), errors, strict=True)]
        stays = all(box.is_finite() and box.contains_interior(y) for box, y in zip(remainder.box, reached, strict=True))
        if not (stays and 0 < length <= remainder.length):
            raise NotProvedError("no box was found that holds the solution over a step")

        # The low terms are their values at the centre, plus their Jacobian times the offset from it.
        low, size = self.method.mean_value_order, len(errors)
        at_centre = self.method.coefficients(self.time, self.start.centre, low - 1)
        values = [
            dot(low_terms + series[low:], powers) + error
            for low_terms, series, error in zip(at_centre, self.series, errors, strict=True)
        ]
        variations = self.method.variations(self.time, self.hull)
        jacobian = sum(map(arb_mat.__mul__, variations, powers), arb_mat(size, size))
        return Image(self.start.time + length, values, jacobian * self.start.basis, self.start.offsets, jacobian)
