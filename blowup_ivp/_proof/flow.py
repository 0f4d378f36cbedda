"""One validated Taylor step, in Lohner's mean value form."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from flint import arb, arb_mat

from .balls import UNIT_INTERVAL, NotProvedError, ball, dot
from .series import Expander, Series
from .system import System


def column(entries: Sequence[arb]) -> arb_mat:
    return arb_mat(len(entries), 1, entries)


def identity(size: int) -> arb_mat:
    return arb_mat([[int(i == j) for j in range(size)] for i in range(size)])


@dataclass(frozen=True)
class Enclosure:
    """The solution exists up to `time`, and its value there is centre + basis * r for some r in `offsets`."""

    time: Fraction
    centre: list[arb]
    basis: arb_mat
    offsets: arb_mat

    @classmethod
    def initial(cls, system: System) -> "Enclosure":
        state = [ball(value) for value in system.y0]
        centre = [value.mid() for value in state]
        return cls(Fraction(0), centre, identity(len(state)), column(state) - column(centre))

    def hull(self) -> list[arb]:
        """A box that holds the value and the centre."""
        spread = self.basis * self.offsets
        return [(middle + spread[i, 0]).union(middle) for i, middle in enumerate(self.centre)]


@dataclass(frozen=True)
class Remainder:
    """The last Taylor coefficient of every solution in `box`, at any time within `length` of a step's start."""

    length: Fraction
    box: list[arb]
    coefficients: list[arb]


@dataclass(frozen=True)
class Image:
    """At `time` the solution is in values + matrix * offsets."""

    time: Fraction
    values: list[arb]
    matrix: arb_mat
    offsets: arb_mat
    jacobian: arb_mat

    def in_basis(self, basis: arb_mat) -> Enclosure:
        """Any basis is valid. One that turns with the flow keeps the offsets from growing needlessly."""
        inverse, centre = basis.inv(nonstop=True), [value.mid() for value in self.values]
        offsets = (inverse * self.matrix) * self.offsets + inverse * (column(self.values) - column(centre))
        if not all(offsets[i, 0].is_finite() for i in range(len(centre))):
            raise NotProvedError("the enclosure of the solution is not finite")
        return Enclosure(self.time, centre, basis, offsets)


class Flow:
    """Terms below `low_order` are taken in mean value form; the rest are too small to need it."""

    def __init__(self, system: System, order: int, low_order: int) -> None:
        self.order, self.low_order = order, low_order
        self.plain = Expander(system)
        extended = system.copy()
        self.jacobian_nodes = extended.jacobian()
        self.extended = Expander(extended)

    def coefficients(self, time: arb, state: Sequence[arb], order: int) -> list[Series]:
        series = self.plain.expand(time, state, order)
        return [series[node] for node in self.plain.system.tape.state]

    def variations(self, time: arb, state: Sequence[arb]) -> list[arb_mat]:
        """The derivatives of the low coefficients by the state, from V' = (df/dy) V."""
        size, series = len(state), self.extended.expand(time, state, self.low_order - 1)
        found, jacobians = [identity(size)], []
        for k in range(self.low_order - 1):
            jacobians.append(arb_mat(size, size, [series[node][k] for node in self.jacobian_nodes]))
            found.append(sum(map(arb_mat.__mul__, reversed(jacobians), found), arb_mat(size, size)) / (k + 1))
        return found


class Step:
    def __init__(self, flow: Flow, start: Enclosure) -> None:
        self.flow, self.start = flow, start
        self.time, self.hull = ball(start.time), start.hull()
        self.series = flow.coefficients(self.time, self.hull, flow.order - 1)

    def powers(self, length: Fraction) -> list[arb]:
        powers, h = [arb(1)], ball(length)
        for _ in range(self.flow.order):
            powers.append(powers[-1] * h)
        return powers

    def ranges(self, powers: list[arb]) -> list[arb]:
        """Of the Taylor polynomials over the step."""
        spans = [powers[0], *(power * UNIT_INTERVAL for power in powers[1:])]
        return [dot(series, spans) for series in self.series]

    def remainder(self, length: Fraction, box: list[arb]) -> Remainder:
        series = self.flow.coefficients(self.time.union(ball(self.start.time + length)), box, self.flow.order)
        return Remainder(length, box, [component[-1] for component in series])

    def image(self, length: Fraction, remainder: Remainder) -> Image:
        """By Taylor's theorem the solution cannot reach the edge of the box, so it exists over the step."""
        powers, low = self.powers(length), self.flow.low_order
        errors = [coefficient * powers[-1] for coefficient in remainder.coefficients]
        reached = [span + error * UNIT_INTERVAL for span, error in zip(self.ranges(powers), errors, strict=True)]
        stays = all(box.is_finite() and box.contains_interior(y) for box, y in zip(remainder.box, reached, strict=True))
        if not (stays and 0 < length <= remainder.length):
            raise NotProvedError("no box was found that holds the solution over a step")

        central = self.flow.coefficients(self.time, self.start.centre, low - 1)
        values = [
            dot(head + series[low:], powers) + error
            for head, series, error in zip(central, self.series, errors, strict=True)
        ]
        size = len(values)
        jacobian = sum(map(arb_mat.__mul__, self.flow.variations(self.time, self.hull), powers), arb_mat(size, size))
        return Image(self.start.time + length, values, jacobian * self.start.basis, self.start.offsets, jacobian)
