"""Verify that a region traps the solutions, and that they end in a singularity there (docs/proofs.md, parts 3 to 5).

`Chart` and `Region` are guesses. Whatever they hold, `Trap.verify` returns only what is true. `checker` calls it to
replay a certificate, and `regions` to find one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from flint import arb, arb_mat

from .._common.outcome import Outcome
from .balls import (
    UNIT_INTERVAL,
    ZERO,
    NotProvedError,
    ball,
    column,
    column_entries,
    ends,
    identity,
    is_positive_definite,
    norm_bound,
)
from .equation import ONE, TIME, Node, System, single
from .growth import Affine, Exponents, Growth, GrowthArithmetic, negated
from .taylor import Enclosure, Expander
from .theorem import Singularity


@dataclass(frozen=True)
class Ratio:
    """A node whose value is unit * (centre + d) * h**exponents. That defines its deviation d."""

    node: int
    unit: arb
    centre: int
    exponents: Exponents


@dataclass(frozen=True)
class Chart:
    """Coordinates for the approach to a singularity: t, the state, and any other nodes, each of one of three kinds."""

    exponentials: tuple[int, ...]  # exp of each of these nodes is added to the tape, so that it can be a coordinate
    scales: tuple[int, ...]  # h is the node's value over its value at the start of the trap
    ratios: tuple[Ratio, ...]
    bounded: tuple[int, ...]
    time_factor: arb  # dt/dtau = time_factor * h**time_exponents
    time_exponents: Exponents

    @property
    def nodes(self) -> list[int]:
        """The nodes of all the coordinates."""
        return [*self.scales, *(ratio.node for ratio in self.ratios), *self.bounded]


@dataclass(frozen=True)
class Region:
    """Bounds on the coordinates of a chart. Each ball outside `boxes` stands for any one of its points."""

    rates: Sequence[tuple[arb, arb]]  # the ends of an interval for each d(ln h)/d(tau)
    boxes: Sequence[arb]  # for the bounded coordinates
    shape: arb_mat  # the deviations are in the ellipsoid |shape * d| <= radius
    radius: arb


@dataclass(frozen=True)
class VectorField:
    """Enclosures that hold for as long as a solution has been in a region."""

    arithmetic: GrowthArithmetic
    values: list[Growth]  # of every node
    derivatives: dict[int, Growth]  # d/dtau of each coordinate's node
    rates: list[Growth]  # d(ln h)/dtau for each scale
    bounded_ranges: list[arb]  # the values that the bounded coordinates can reach
    deviation_slopes: list[Affine]  # dd/dtau for each ratio


class Trap:
    """The solutions in one enclosure, seen in one chart."""

    def __init__(self, system: System, chart: Chart, start: Enclosure) -> None:
        self.system, self.chart, self.time = system.copy(), chart, ball(start.time)
        self.tape = self.system.tape
        for node in chart.exponentials:
            self._require_nodes([node])
            self.tape.apply("exp", single(node))

        nodes = chart.nodes
        self._require_nodes(nodes)
        is_complete = len(set(nodes)) == len(nodes) and {TIME, *self.tape.state} <= set(nodes)
        monomials = [chart.time_exponents, *(ratio.exponents for ratio in chart.ratios)]
        if not (is_complete and all(len(exponents) == len(chart.scales) for exponents in monomials)):
            raise NotProvedError("no valid coordinates were found")

        self.slope_nodes = dict(zip(nodes, self.system.derivatives(nodes), strict=True))
        self.initial = [series[0] for series in Expander(self.system).expand(self.time, start.hull(), 1)]
        self.initial_deviations = [self.initial[ratio.node] / ratio.unit - ratio.centre for ratio in chart.ratios]
        divisors = [chart.time_factor, *(self.initial[node] for node in chart.scales)]
        divisors += [ratio.unit for ratio in chart.ratios]
        if not (chart.time_factor > 0 and all(y.is_finite() and (y > 0 or y < 0) for y in divisors)):
            raise NotProvedError("no valid coordinates were found")

    def _require_nodes(self, nodes: Sequence[int]) -> None:
        if not all(TIME <= node < len(self.tape.nodes) for node in nodes):
            raise NotProvedError("no valid coordinates were found")

    def verify(self, region: Region) -> Singularity:
        """Verify that no solution leaves the region, and return the singularity in which they all end."""
        field = self.vector_field(region)
        _check_rates(field, region)
        _check_boxes(field, region)
        _check_ellipsoid(field, region, self.initial_deviations)

        # What remains of t is the integral of dt/dtau, which lies between two decaying exponentials.
        lower_rate = field.arithmetic.lower_rate(self.chart.time_exponents)
        upper_rate = field.arithmetic.upper_rate(self.chart.time_exponents)
        remaining = (self.chart.time_factor / -lower_rate).union(self.chart.time_factor / -upper_rate)
        if not (lower_rate <= upper_rate < 0 and remaining.is_finite()):
            raise NotProvedError("the growth may take an infinite time")
        return Singularity(_outcome(self, field), ends(self.time + remaining))

    def vector_field(self, region: Region) -> VectorField:
        """Enclose the derivatives by tau of all the coordinates, for as long as a solution has been in the region."""
        chart, size = self.chart, len(self.chart.ratios)
        counts = len(region.rates), len(region.boxes), region.shape.nrows(), region.shape.ncols()
        if counts != (len(chart.scales), len(chart.bounded), size, size):
            raise NotProvedError("the region does not fit its coordinates")
        inverse = region.shape.inv(nonstop=True)
        deviation_bounds = [region.radius * norm_bound(inverse[i, j] for j in range(size)) for i in range(size)]
        arithmetic = GrowthArithmetic(region.rates, deviation_bounds)
        values = self._evaluate(arithmetic, self._coordinate_values(arithmetic, region))

        dt_dtau = arithmetic.term(chart.time_factor, chart.time_exponents)
        derivatives = {node: arithmetic.product(dt_dtau, values[slope]) for node, slope in self.slope_nodes.items()}
        rates = []
        for node in chart.scales:
            reciprocal = arithmetic.term(1 / self.initial[node], negated(self._scale_exponents(node)))
            rates.append(arithmetic.product(derivatives[node], reciprocal))
        deviation_slopes = []
        for ratio in chart.ratios:  # the quotient rule, for value / (unit * h**exponents)
            from_scales = arithmetic.product(values[ratio.node], arithmetic.sum(ratio.exponents, rates))
            numerator = arithmetic.sum([Fraction(1), Fraction(-1)], [derivatives[ratio.node], from_scales])
            reciprocal = arithmetic.term(1 / ratio.unit, negated(ratio.exponents))
            deviation_slopes.append(arithmetic.without_scales(arithmetic.product(numerator, reciprocal)))
        bounded_ranges = [self.initial[node] + _integral(arithmetic, derivatives[node]) for node in chart.bounded]
        return VectorField(arithmetic, values, derivatives, rates, bounded_ranges, deviation_slopes)

    def _scale_exponents(self, scale: int) -> Exponents:
        """Return the exponents of the monomial that is this one scale."""
        return tuple(Fraction(scale == other) for other in self.chart.scales)

    def _coordinate_values(self, arithmetic: GrowthArithmetic, region: Region) -> dict[int, Growth]:
        """Enclose the nodes that are coordinates, from their definitions."""
        chart = self.chart
        known = {ONE: arithmetic.term(arb(1))}
        for node, box in zip(chart.bounded, region.boxes, strict=True):
            known[node] = arithmetic.term(box)
        for node in chart.scales:
            known[node] = arithmetic.term(self.initial[node], self._scale_exponents(node))
        for ratio in chart.ratios:
            slopes = [ratio.unit if other is ratio else ZERO for other in chart.ratios]
            known[ratio.node] = {ratio.exponents: [ratio.unit * ratio.centre, *slopes]}
        return known

    def _evaluate(self, arithmetic: GrowthArithmetic, known: dict[int, Growth]) -> list[Growth]:
        """Enclose every node. If this returns, f is analytic wherever a solution in the region can be."""
        values: list[Growth] = []
        for index, node in enumerate(self.tape.nodes):
            operands = [values[operand] for operand in node.operands]
            # Logarithms and powers have domains, which are checked also where the node is a coordinate.
            if node.operation == "log" and arithmetic.sign(operands[0]) <= 0:
                raise NotProvedError("the argument of a logarithm may not be positive")
            if index in known and node.operation != "power":
                values.append(known[index])
            elif node.operation == "sum":
                values.append(arithmetic.sum(node.numbers, operands))
            elif node.operation == "product":
                values.append(arithmetic.product(*operands))
            elif node.operation == "exp":
                values.append(self._exponential(arithmetic, node, values, known))
            else:
                values.append(arithmetic.function(node, operands[0]))
        return values

    def _exponential(
        self, arithmetic: GrowthArithmetic, node: Node, values: list[Growth], known: dict[int, Growth]
    ) -> Growth:
        """Enclose exp(c u + v) as exp(u)**c exp(v), for each term u whose exponential is a coordinate."""
        result, other_terms = arithmetic.term(arb(1)), {}
        for term, weight in self.tape.form(node.operands[0]).items():
            factor = self.tape.find(Node("exp", (term,)))
            if factor is not None and factor in known:
                result = arithmetic.product(result, arithmetic.function(Node("power", (), (weight,)), known[factor]))
            else:
                other_terms[term] = weight
        rest = arithmetic.sum(other_terms.values(), [values[term] for term in other_terms])
        return arithmetic.product(result, arithmetic.function(node, rest))


def _integral(arithmetic: GrowthArithmetic, integrand: Growth) -> arb:
    """Enclose the integral from 0 to any tau of a function that decays exponentially."""
    total = ZERO
    for q, affine in integrand.items():
        if not arithmetic.upper_rate(q) < 0:
            raise NotProvedError("a quantity that seems to settle may drift without bound")
        total += arithmetic.range(affine) * UNIT_INTERVAL / -arithmetic.upper_rate(q)
    return total


def _check_rates(field: VectorField, region: Region) -> None:
    """Verify that each rate is strictly inside its interval. One that tends to zero can still have a strict sign."""
    arithmetic = field.arithmetic
    for rate, (low, high) in zip(field.rates, region.rates, strict=True):
        values, sign = arithmetic.range(arithmetic.without_scales(rate)), arithmetic.sign(rate)
        is_above = values > low or (sign > 0 and low <= 0)
        is_below = values < high or (sign < 0 and high >= 0)
        if not (is_above and is_below and low.is_finite() and high.is_finite()):
            raise NotProvedError("a rate of growth may leave its bounds")


def _check_boxes(field: VectorField, region: Region) -> None:
    """Verify that each bounded coordinate stays strictly inside its box."""
    for box, reached in zip(region.boxes, field.bounded_ranges, strict=True):
        if not (box.is_finite() and box.contains_interior(reached)):
            raise NotProvedError("a quantity that seems to settle may leave its bounds")


def _check_ellipsoid(field: VectorField, region: Region, initial_deviations: list[arb]) -> None:
    """Verify that z = shape * d starts inside the sphere |z| = radius, and that |z| falls wherever it is on it.

    There z' = forcing + M z, so |z| falls if the symmetric part of -M exceeds |forcing| / radius.
    """
    size, shape = len(initial_deviations), region.shape
    starts_inside = norm_bound(column_entries(shape * column(initial_deviations))) < region.radius
    forcing = shape * column([affine[0] for affine in field.deviation_slopes])
    jacobian = arb_mat(size, size, [slope for affine in field.deviation_slopes for slope in affine[1:]])
    linear_part = shape * jacobian * shape.inv(nonstop=True)
    contraction = -(linear_part + linear_part.transpose()) / 2
    needed = norm_bound(column_entries(forcing)) / region.radius
    if not (
        starts_inside and region.radius.is_finite() and is_positive_definite(contraction - identity(size) * needed)
    ):
        raise NotProvedError("the law of growth could not be shown to be stable")


def _outcome(trap: Trap, field: VectorField) -> Outcome:
    """Return whether the trapped solutions blow up or quench, by finding a node that diverges."""
    arithmetic, values, scales = field.arithmetic, field.values, trap.chart.scales

    def never_shrinks(q: Exponents, without_scale: int | None = None) -> bool:
        """Return whether h**q is at least 1 for all tau, once the factor of the given scale is left out."""
        others = tuple(Fraction(0) if scale == without_scale else p for p, scale in zip(q, scales, strict=True))
        return arithmetic.lower_rate(others) >= 0

    # A coordinate whose derivative keeps one sign is monotone. If it had a finite limit, a term of that derivative
    # that never shrinks would keep the derivative away from zero, which is absurd. A growing scale with a finite
    # limit would lie between 1 and that limit, so its own factor in the term does not matter.
    growing_scales = {scale for scale, rate in zip(scales, field.rates, strict=True) if arithmetic.sign(rate) > 0}
    diverging_coordinates = set()
    for node, derivative in field.derivatives.items():
        own_scale = node if node in growing_scales else None
        if arithmetic.sign(derivative) and any(never_shrinks(q, own_scale) for q in derivative):
            diverging_coordinates.add(node)

    def tends_to_infinity(q: Exponents) -> bool:
        factors = [scale for p, scale in zip(q, scales, strict=True) if p > 0 and scale in diverging_coordinates]
        return arithmetic.lower_rate(q) > 0 or any(never_shrinks(q, scale) for scale in factors)

    def diverges(node: int) -> bool:
        if node in diverging_coordinates:
            return True
        return arithmetic.sign(values[node]) != 0 and any(map(tends_to_infinity, values[node]))

    def avoids_zero(node: int) -> bool:
        return arithmetic.sign(values[node]) != 0 and any(map(never_shrinks, values[node]))

    # These nodes are bounded if the state is, since no power or logarithm in them approaches its singular point.
    regular: set[int] = set()
    for index, (operation, operands, _) in enumerate(trap.tape.nodes):
        if regular.issuperset(operands) and (operation not in ("power", "log") or avoids_zero(operands[0])):
            regular.add(index)
    if any(map(diverges, regular)):
        return Outcome.BLOWUP
    if all(arithmetic.is_bounded(values[y]) for y in trap.tape.state) and any(map(diverges, trap.system.slopes)):
        return Outcome.QUENCH
    raise NotProvedError("neither the state nor its slope could be shown to diverge")
