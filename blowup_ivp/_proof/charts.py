"""Guess coordinates in which the approach to a singularity is an approach to a stable equilibrium, for `search`.

At a distance s from the singularity, a quantity that goes as s**-a has the *exponent* a. The terms that lead in each
equation must keep in proportion. That gives *balances*: products of powers of the coordinates that tend to constants,
which are linear relations between their logarithms. Solving those leaves some coordinates free, the scales, and makes
the rest ratios. A product of powers is held as a `Form`, whose weights are the powers.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product

from flint import arb

from .approach import Sighting
from .balls import NotProvedError, ball
from .equation import TIME, Form, Node, System, combination, difference, single
from .growth import Exponents, negated
from .stepping import log2
from .taylor import Expander
from .trap import Chart, Ratio

# Exponents this close are taken as equal: for pure powers, and for powers with a logarithmic factor.
POWER_TOLERANCE = 1e-3
LOG_FACTOR_TOLERANCE = 0.08
# The last guess tells apart exponents that are this close, as those of (1 - x)**-0.9995 and of a pole are.
FINE_TOLERANCE = 1e-6
# A coordinate with no steady exponent gets a bound instead, whose exponent is higher by one of these.
BOUND_MARGINS = (0.25, 0.06)
# An exponent is not steady if it moves by this fraction of the tolerance while s falls by a factor of e.
UNSTEADY_FRACTION = 0.1
# With a slope of s**(b - 1), a quantity that tends to zero has the exponent -b. One under this fraction of b settles.
SETTLED_FRACTION = 0.25
# The derivative of a logarithm has the exponent 1. That of ln ln(1/s) is within this of it, from s = 1e-3 on.
LOGARITHM_TOLERANCE = 0.15


@dataclass(frozen=True)
class _Assumptions:
    """The choices that tell one guess from another."""

    tolerance: float  # within which exponents are taken as equal
    prefers_bounded: bool  # whether a vanishing component that is no divisor counts as merely bounded
    margin: float  # one of `BOUND_MARGINS`, or zero if every exponent is taken to be steady


@dataclass(frozen=True)
class _LeadingTerm:
    """A node's leading term, as powers of the coordinates, and the balances that keep its rivals in proportion."""

    powers: Form
    balances: tuple[Form, ...] = ()


class _Measurements:
    """The exponents of all the nodes of a system, measured from their Taylor coefficients at one point."""

    def __init__(self, system: System, now: Sighting) -> None:
        enclosure, self.distance = now.point.enclosure, now.distance
        self.series = Expander(system).expand(ball(enclosure.time), enclosure.centre, 3)

    def exponent(self, node: int, derivative: int = 0) -> float:
        """Return the exponent of a node or of its first derivative, which is 0 for one that vanishes identically."""
        c = self.series[node]
        value = float((derivative + 1) * self.distance * c[derivative + 1].mid() / c[derivative].mid())
        return value if math.isfinite(value) else 0.0

    def unsteadiness(self, node: int) -> float:
        """Return the change of a node's exponent as s falls by a factor of e."""
        exponent = self.exponent(node)
        return abs(exponent * (self.exponent(node, 1) - 1 - exponent))


def guess_charts(system: System, now: Sighting, before: Sighting) -> Iterator[Chart]:
    """Yield distinct guesses, the likeliest first. `before` is from much earlier in the approach."""
    choices = product((0.0, *BOUND_MARGINS), (False, True), (POWER_TOLERANCE, LOG_FACTOR_TOLERANCE))
    guesses = [_Assumptions(tolerance, prefers_bounded, margin) for margin, prefers_bounded, tolerance in choices]
    guesses.append(_Assumptions(FINE_TOLERANCE, prefers_bounded=True, margin=0.0))
    seen = set()
    for assumptions in guesses:
        try:
            chart = _chart(system.copy(), now, before, assumptions)
        except (NotProvedError, ArithmeticError, ValueError):  # a measured exponent is zero or not finite
            continue
        if chart is not None:
            key = chart.scales, chart.time_exponents, *((ratio.node, ratio.exponents) for ratio in chart.ratios)
            if key not in seen:
                seen.add(key)
                yield chart


def recentred(chart: Chart, values: Sequence[arb]) -> Chart:
    """Return the chart for a neighbouring point, at which the nodes have these values."""
    ratios = [replace(ratio, unit=values[ratio.node].mid()) if ratio.centre else ratio for ratio in chart.ratios]
    return replace(chart, ratios=tuple(ratios))


def _chart(system: System, now: Sighting, before: Sighting, assumptions: _Assumptions) -> Chart | None:
    """Return the chart that follows from some assumptions, if any does. The system's tape gains nodes."""
    tolerance, margin = assumptions.tolerance, assumptions.margin
    erratic = _erratic_components(system, now, before, tolerance) if margin else {}
    if margin and not erratic:
        return None
    exponents, exponentials = _coordinates(system, now, assumptions)
    exponents.update({node: mean for node, mean in erratic.items() if mean > 0 or not assumptions.prefers_bounded})
    slopes = dict(zip(exponents, system.derivatives(list(exponents)), strict=True))
    measured = _Measurements(system, now)

    bounded = _bounded_coordinates(system, exponents, slopes, assumptions)
    exponents = {node: exponent for node, exponent in exponents.items() if node not in bounded}
    steady = {node: slopes[node] for node in exponents if node not in erratic}
    if not any(exponents[node] for node in steady):
        return None
    # The main coordinate sets the rescaled time. It is the one with the largest steady exponent.
    main = min(steady, key=lambda node: (measured.unsteadiness(node) > tolerance, -abs(exponents[node])))

    # An erratic coordinate is bounded by a power of the main one, and starts well below that bound.
    balances, bounds = [], {}
    highest = max(exponents[node] for node in steady)
    for node in sorted(exponents.keys() & erratic):
        raised = exponents[node] + margin
        exponents[node] = highest if exponents[node] < highest < raised else raised
        power_of_main = Fraction(exponents[node] / exponents[main])
        balances.append(combination([(1, single(node)), (-power_of_main, single(main))]))
        room = (ball(now.point.enclosure.time) / now.distance) ** margin
        bounds[node] = now.size(system.tape.state.index(node)) * room

    main_rate, fast = _fast_balances(system, exponents, steady, main, tolerance)
    balances += [balance for own in fast.values() for balance in own if balance.keys().isdisjoint(bounds)]
    preference = [*bounds, *sorted(steady, key=lambda node: (node not in fast, abs(exponents[node])))]
    solved = _solve_balances(balances, preference)
    scales = tuple(node for node in exponents if node not in solved)

    def in_scales(powers: Form) -> Exponents:
        form = combination((power, solved.get(node, single(node))) for node, power in powers.items())
        return tuple(form.get(scale, Fraction(0)) for scale in scales)

    ratios = []
    for node in solved:
        unit = bounds.get(node, measured.series[node][0]).mid()
        ratios.append(Ratio(node, unit, centre=int(node in steady), exponents=in_scales(single(node))))
    return Chart(exponentials, scales, tuple(ratios), tuple(bounded), now.distance, negated(in_scales(main_rate)))


def _erratic_components(system: System, now: Sighting, before: Sighting, tolerance: float) -> dict[int, float]:
    """Return the components whose exponents will not settle, each with its mean exponent over the approach."""
    measured, log_distance = _Measurements(system, now), log2(before.distance) - log2(now.distance)
    means = {
        node: (log2(now.size(i)) - log2(before.size(i))) / log_distance
        for i, node in enumerate(system.tape.state)
        if log_distance > 0 and measured.unsteadiness(node) > UNSTEADY_FRACTION * tolerance
    }
    # Components that turn about each other need the very same bound.
    return {
        node: max(other for other in means.values() if other <= mean + BOUND_MARGINS[0]) for node, mean in means.items()
    }


def _coordinates(system: System, now: Sighting, assumptions: _Assumptions) -> tuple[dict[int, float], tuple[int, ...]]:
    """Return the exponent of each coordinate, and the nodes whose exponentials were put on the tape to serve as such.

    The coordinates are t, the state, and the nodes whose growth does not follow from theirs: exponentials of
    logarithms, logarithms of powers, and divisors that vanish by cancellation.
    """
    tape, measured, divisors = system.tape, _Measurements(system, now), _divisors(system)
    original_nodes = tape.nodes.copy()
    exponents = {TIME: 0.0, **{node: measured.exponent(node) for node in tape.state}}
    if assumptions.prefers_bounded:
        exponents.update({node: 0.0 for node in tape.state if exponents[node] < 0 and node not in divisors})

    exponentials = []
    for operation, operands, _ in original_nodes:
        if operation == "exp":
            for term in tape.form(operands[0]):
                if abs(measured.exponent(term, 1) - 1) < LOGARITHM_TOLERANCE:
                    exponentials.append(term)
                    exponential = tape.node(tape.apply("exp", single(term)))
                    exponents[exponential] = float(measured.series[term][1] * now.distance)

    for index, (operation, operands, _) in enumerate(original_nodes):
        if operation == "log" and abs(measured.exponent(operands[0])) > assumptions.tolerance:
            exponents[index] = measured.exponent(index)
        elif index in divisors and index not in exponents:
            expected = _exponent(_leading_terms(system, exponents, assumptions.tolerance)[index].powers, exponents)
            if measured.exponent(index) < expected - LOG_FACTOR_TOLERANCE:
                exponents[index] = measured.exponent(index)
    return exponents, tuple(exponentials)


def _divisors(system: System) -> list[int]:
    """Return the factors of all that must not vanish: divisors, and the arguments of powers and logarithms."""
    nodes = system.tape.nodes
    found = {node.operands[0] for node in nodes if node.operation in ("power", "log")}
    for index in reversed(range(len(nodes))):
        operation, operands, _ = nodes[index]
        has_factors = operation in ("product", "power") or (operation == "sum" and len(operands) == 1)
        if index in found and has_factors:
            found.remove(index)
            found.update(operands)
    return sorted(found)


def _bounded_coordinates(
    system: System, exponents: dict[int, float], slopes: dict[int, int], assumptions: _Assumptions
) -> list[int]:
    """Return the coordinates whose slopes are integrable, and which do not tend to zero.

    One that still grows much may be a slowly converging power or a root of a logarithm, so the assumptions decide.
    """
    leading = _leading_terms(system, exponents, assumptions.tolerance)
    bounded = []
    for node, slope in slopes.items():
        decay = 1 - _exponent(leading[slope].powers, exponents)
        speed = -exponents[node] if assumptions.prefers_bounded else abs(exponents[node])
        if decay > max(assumptions.tolerance, speed / SETTLED_FRACTION):
            bounded.append(node)
    return bounded


def _exponent(powers: Form, exponents: dict[int, float]) -> float:
    """Return the exponent of a product of powers of the coordinates."""
    return sum(float(power) * exponents[node] for node, power in powers.items())


def _leading_terms(system: System, exponents: dict[int, float], tolerance: float) -> list[_LeadingTerm]:
    """Return the leading term of every node. `exponents` holds the coordinates that are not bounded."""
    found: list[_LeadingTerm] = []
    for index, (operation, operands, numbers) in enumerate(system.tape.nodes):
        terms = [found[operand] for operand in operands]
        balances: list[Form] = []
        powers: Form = {}
        if index in exponents:
            powers = single(index)
        elif operation == "sum":
            powers = max((term.powers for term in terms), key=lambda own: _exponent(own, exponents))
            for term in terms:
                quotient = difference(powers, term.powers)
                if _exponent(quotient, exponents) < tolerance:
                    balances += [quotient, *term.balances]
        elif operation in ("product", "power"):
            weights = numbers if operation == "power" else (1, 1)
            powers = combination(zip(weights, (term.powers for term in terms), strict=True))
            balances = [balance for term in terms for balance in term.balances]
        elif operation == "exp":
            for term_node, weight in system.tape.form(operands[0]).items():
                factor = system.tape.find(Node("exp", (term_node,)))
                if factor is not None and factor in exponents:
                    powers = combination([(1, powers), (weight, single(factor))])
        distinct = {frozenset(balance.items()): balance for balance in balances if balance}
        found.append(_LeadingTerm(powers, tuple(distinct.values())))
    return found


def _fast_balances(
    system: System, exponents: dict[int, float], slopes: dict[int, int], main: int, tolerance: float
) -> tuple[Form, dict[int, tuple[Form, ...]]]:
    """Return the main coordinate's logarithmic derivative, and the balances of each coordinate with one as large."""
    leading = _leading_terms(system, exponents, tolerance)
    rates = {node: difference(leading[slope].powers, single(node)) for node, slope in slopes.items()}
    quotients = {node: difference(rates[main], rate) for node, rate in rates.items()}
    fast = [node for node in slopes if _exponent(quotients[node], exponents) < tolerance]
    return rates[main], {node: (quotients[node], *leading[slopes[node]].balances) for node in fast}


def _solve_balances(balances: list[Form], preference: list[int]) -> dict[int, Form]:
    """Express as many coordinates as possible, in order of preference, as powers of the others, by Gauss-Jordan."""
    solved: dict[int, Form] = {}
    for node in preference:
        pivot = next((balance for balance in balances if node in balance), None)
        if pivot is not None:
            solved[node] = single(node)
            balances = [_eliminated(balance, node, pivot) for balance in balances]
            solved = {other: _eliminated(powers, node, pivot) for other, powers in solved.items()}
    return solved


def _eliminated(powers: Form, node: int, pivot: Form) -> Form:
    """Subtract the multiple of a balance that removes a node from a product of powers."""
    return combination([(1, powers), (-powers.get(node, 0) / pivot[node], pivot)])
