"""Verify that a region traps the solution, and that the solution ends in a singularity there.

`Chart` and `Region` are guesses. Whatever they hold, `Trap.verify` returns only what is true.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

from flint import arb, arb_mat

from .balls import UNIT_INTERVAL, ZERO, NotProvedError, ball, norm_bound
from .flow import Enclosure, column, identity
from .growth import Affine, Algebra, Exponents, Growth, negated
from .series import Expander
from .system import System
from .tape import ONE, TIME, Node


@dataclass(frozen=True)
class Ratio:
    """A node whose value is unit * (centre + d) * h**exponents. That defines its deviation d."""

    node: int
    unit: arb
    centre: int
    exponents: Exponents


@dataclass(frozen=True)
class Chart:
    """The coordinates: t, the state, and any other nodes, each of one of three kinds."""

    system: System
    scales: tuple[int, ...]  # h is the node's value over its value at the start
    ratios: tuple[Ratio, ...]
    bounded: tuple[int, ...]
    pace: arb  # dt/dtau = pace * h**pace_exponents
    pace_exponents: Exponents


@dataclass(frozen=True)
class Region:
    """All its numbers but `boxes` are exact."""

    rates: Sequence[tuple[arb, arb]]  # the ends of an interval for each d(ln h)/d(tau)
    boxes: Sequence[arb]  # for the bounded coordinates
    shape: arb_mat  # the deviations are in the ellipsoid |shape * d| <= radius
    radius: arb


@dataclass(frozen=True)
class Motion:
    """What holds for as long as the solution has been in a region."""

    algebra: Algebra
    values: list[Growth]  # of every node
    changes: dict[int, Growth]  # d/dtau of each coordinate
    rates: list[Growth]  # d(ln h)/dtau
    reach: list[arb]  # the values that the bounded coordinates can take
    field: list[Affine]  # dd/dtau


@dataclass(frozen=True)
class Singular:
    """The solution exists for t < t*, and is singular at t*, which is in `time`."""

    outcome: Literal["blowup", "quench"]
    time: arb


class Trap:
    def __init__(self, chart: Chart, start: Enclosure) -> None:
        self.chart, self.tape, self.time = chart, chart.system.tape, ball(start.time)
        nodes = [*chart.scales, *(ratio.node for ratio in chart.ratios), *chart.bounded]
        self.derivatives = dict(zip(nodes, chart.system.derivatives(nodes), strict=True))
        self.initial = [series[0] for series in Expander(chart.system).expand(self.time, start.hull(), 1)]
        self.deviations = [self.initial[ratio.node] / ratio.unit - ratio.centre for ratio in chart.ratios]

        divisors = [chart.pace, *(self.initial[node] for node in chart.scales), *(ratio.unit for ratio in chart.ratios)]
        is_complete = len(set(nodes)) == len(nodes) and {TIME, *self.tape.state} <= set(nodes)
        if not (is_complete and chart.pace > 0 and all(y.is_finite() and (y > 0 or y < 0) for y in divisors)):
            raise NotProvedError("no valid coordinates were found")

    def motion(self, region: Region) -> Motion:
        chart, size = self.chart, len(self.chart.ratios)
        inverse = region.shape.inv(nonstop=True)
        extents = [region.radius * norm_bound(inverse[i, j] for j in range(size)) for i in range(size)]
        algebra, known = Algebra(region.rates, extents), {}
        for node, box in [(ONE, arb(1)), *zip(chart.bounded, region.boxes, strict=True)]:
            known[node] = algebra.term(box)
        axes = [tuple(Fraction(node == other) for other in chart.scales) for node in chart.scales]
        for node, axis in zip(chart.scales, axes, strict=True):
            known[node] = algebra.term(self.initial[node], axis)
        for ratio in chart.ratios:
            slopes = [ratio.unit if other is ratio else ZERO for other in chart.ratios]
            known[ratio.node] = {ratio.exponents: [ratio.unit * ratio.centre, *slopes]}
        values = self._evaluate(algebra, known)

        pace = algebra.term(chart.pace, chart.pace_exponents)
        changes = {node: algebra.product(pace, values[slope]) for node, slope in self.derivatives.items()}
        rates = [
            algebra.product(changes[node], algebra.term(1 / self.initial[node], negated(axis)))
            for node, axis in zip(chart.scales, axes, strict=True)
        ]
        field = []
        for ratio in chart.ratios:  # the quotient rule
            dilution = algebra.product(values[ratio.node], algebra.sum(ratio.exponents, rates))
            net = algebra.sum([Fraction(1), Fraction(-1)], [changes[ratio.node], dilution])
            field.append(algebra.bounded(algebra.product(net, algebra.term(1 / ratio.unit, negated(ratio.exponents)))))
        reach = [self.initial[node] + _drift(algebra, changes[node]) for node in chart.bounded]
        return Motion(algebra, values, changes, rates, reach, field)

    def _evaluate(self, algebra: Algebra, known: dict[int, Growth]) -> list[Growth]:
        """Every node, so that f is analytic wherever the solution can be."""
        values: list[Growth] = []
        for index, node in enumerate(self.tape.nodes):
            operands = [values[operand] for operand in node.operands]
            if node.operation == "log" and algebra.sign(operands[0]) <= 0:
                raise NotProvedError("the argument of a logarithm may not be positive")
            if index in known and node.operation != "power":
                values.append(known[index])
            elif node.operation == "sum":
                values.append(algebra.sum(node.numbers, operands))
            elif node.operation == "product":
                values.append(algebra.product(*operands))
            elif node.operation == "exp":
                values.append(self._exponential(algebra, node, values, known))
            else:
                values.append(algebra.function(node, operands[0]))
        return values

    def _exponential(self, algebra: Algebra, node: Node, values: list[Growth], known: dict[int, Growth]) -> Growth:
        """exp(c u + v) is exp(u)**c exp(v), which serves where exp(u) is a coordinate."""
        result, rest = algebra.term(arb(1)), {}
        for term, weight in self.tape.form(node.operands[0]).items():
            if (factor := self.tape.find(Node("exp", (term,)))) is not None and factor in known:
                result = algebra.product(result, algebra.function(Node("power", (), (weight,)), known[factor]))
            else:
                rest[term] = weight
        return algebra.product(
            result, algebra.function(node, algebra.sum(rest.values(), map(values.__getitem__, rest)))
        )

    def verify(self, region: Region) -> Singular:
        motion = self.motion(region)
        algebra = motion.algebra
        _check_rates(motion, region)
        _check_boxes(motion, region)
        _check_ellipsoid(motion, region, self.deviations)
        pace, exponents = self.chart.pace, self.chart.pace_exponents
        slowest, fastest = algebra.slowest(exponents), algebra.fastest(exponents)
        if not slowest <= fastest < 0:
            raise NotProvedError("the growth may take an infinite time")
        return Singular(_outcome(self.chart, motion), self.time - (pace / slowest).union(pace / fastest))


def _outcome(chart: Chart, motion: Motion) -> Literal["blowup", "quench"]:
    algebra, values, tape = motion.algebra, motion.values, chart.system.tape

    def never_shrinks(q: Exponents, apart_from: int | None) -> bool:
        """h**q, without the factor of that node if it is a scale."""
        return algebra.slowest(tuple(p * (h != apart_from) for p, h in zip(q, chart.scales, strict=True))) >= 0

    # These are monotone. If one had a finite limit, its derivative would stay away from zero, which is absurd.
    growing = {h for h, rate in zip(chart.scales, motion.rates, strict=True) if algebra.sign(rate) > 0}
    infinite = {
        node
        for node, change in motion.changes.items()
        if algebra.sign(change) and any(never_shrinks(q, node if node in growing else None) for q in change)
    }

    def is_large(q: Exponents) -> bool:
        factors = [h for p, h in zip(q, chart.scales, strict=True) if p > 0 and h in infinite]
        return algebra.slowest(q) > 0 or any(never_shrinks(q, h) for h in factors)

    def diverges(node: int) -> bool:
        return node in infinite or (algebra.sign(values[node]) != 0 and any(map(is_large, values[node])))

    def avoids_zero(node: int) -> bool:
        return algebra.sign(values[node]) != 0 and any(never_shrinks(q, None) for q in values[node])

    # These nodes are bounded if the state is, since no power or logarithm in them approaches its singular point.
    regular: set[int] = set()
    for index, (operation, operands, _) in enumerate(tape.nodes):
        if regular.issuperset(operands) and (operation not in ("power", "log") or avoids_zero(operands[0])):
            regular.add(index)
    if any(map(diverges, regular)):
        return "blowup"
    if all(algebra.is_bounded(values[y]) for y in tape.state) and any(map(diverges, chart.system.slopes)):
        return "quench"
    raise NotProvedError("neither the state nor its slope could be shown to diverge")


def _drift(algebra: Algebra, change: Growth) -> arb:
    """The integral of `change` from 0 to any tau."""
    if not all(algebra.fastest(q) < 0 for q in change):
        raise NotProvedError("a quantity that seems to settle may drift without bound")
    return sum((algebra.range(a) * UNIT_INTERVAL / -algebra.fastest(q) for q, a in change.items()), ZERO)


def _check_rates(motion: Motion, region: Region) -> None:
    """Each is strictly inside its interval. A rate that tends to zero can still have a strict sign."""
    algebra = motion.algebra
    for rate, (low, high) in zip(motion.rates, region.rates, strict=True):
        values, sign = algebra.range(algebra.bounded(rate)), algebra.sign(rate)
        if not ((values > low or (sign > 0 and low <= 0)) and (values < high or (sign < 0 and high >= 0))):
            raise NotProvedError("a rate of growth may leave its bounds")


def _check_boxes(motion: Motion, region: Region) -> None:
    for box, reach in zip(region.boxes, motion.reach, strict=True):
        if not (box.is_finite() and box.contains_interior(reach)):
            raise NotProvedError("a quantity that seems to settle may leave its bounds")


def _check_ellipsoid(motion: Motion, region: Region, initial: list[arb]) -> None:
    """z = shape * d starts inside the sphere. On it z' = push + M z, so |z| falls if -M - |push|/radius is positive."""
    size, shape = len(initial), region.shape
    start, push = shape * column(initial), shape * column([row[0] for row in motion.field])
    linear = shape * arb_mat(size, size, [slope for row in motion.field for slope in row[1:]]) * shape.inv(nonstop=True)
    least = norm_bound(push[i, 0] for i in range(size)) / region.radius
    is_inside = norm_bound(start[i, 0] for i in range(size)) < region.radius
    if not (is_inside and is_positive_definite(-(linear + linear.transpose()) / 2 - identity(size) * least)):
        raise NotProvedError("the law of growth could not be shown to be stable")


def is_positive_definite(matrix: arb_mat) -> bool:
    """Whether every symmetric matrix in it is: Gaussian elimination meets only positive pivots."""
    rows = [[matrix[i, j] for j in range(matrix.ncols())] for i in range(matrix.nrows())]
    while rows:
        (pivot, *top), *rest = rows
        if not pivot > 0:
            return False
        rows = [[entry - row[0] * above / pivot for entry, above in zip(row[1:], top, strict=True)] for row in rest]
    return True
