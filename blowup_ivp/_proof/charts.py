"""Guess coordinates in which the approach to a singularity is an approach to a stable equilibrium.

At a distance s from it, a quantity that goes as s**-a has the *exponent* a. The terms that lead in each equation
must keep in proportion, which ties the coordinates together by exact linear relations between their logarithms.
Solving those leaves some coordinates free, the scales, and makes the rest ratios. Nothing here is trusted.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import product

from .approach import Sighting
from .balls import NotProvedError, ball
from .growth import negated
from .series import Expander
from .stepping import log2
from .system import System
from .tape import TIME, Form, combination, single
from .trap import Chart, Ratio

# Exponents this close are taken as equal: first for pure powers, then for powers with a logarithmic factor.
TOLERANCES = (1e-3, 0.08)
# A coordinate with no steady exponent gets a bound instead, whose exponent is higher by one of these.
MARGINS = (0.25, 0.06)
# An exponent is not steady if it moves by this fraction of the tolerance while s falls by a factor of e.
UNSTEADY = 0.1
# With a slope of s**(b - 1), a quantity that tends to zero has the exponent -b. One under this fraction of b settles.
SETTLED = 0.25
# The derivative of a logarithm has the exponent 1. That of ln ln(1/s) is within this of it, from s = 1e-3 on.
NEARLY_LOGARITHMIC = 0.15


@dataclass(frozen=True)
class _Leading:
    """A node's leading term, as powers of the coordinates, and the relations that keep its rivals in proportion."""

    powers: Form
    ties: tuple[Form, ...] = ()


class _Measurements:
    """The exponents of the nodes at one point."""

    def __init__(self, system: System, now: Sighting) -> None:
        enclosure, self.distance = now.point.enclosure, now.distance
        self.series = Expander(system).expand(ball(enclosure.time), enclosure.centre, 3)

    def exponent(self, node: int, derivative: int = 0) -> float:
        c = self.series[node]
        value = float((derivative + 1) * self.distance * c[derivative + 1].mid() / c[derivative].mid())
        return value if math.isfinite(value) else 0.0

    def unsteadiness(self, node: int) -> float:
        """The change of the exponent as s falls by a factor of e."""
        exponent = self.exponent(node)
        return abs(exponent * (self.exponent(node, 1) - 1 - exponent))


def _difference(first: Form, second: Form) -> Form:
    return combination([(1, first), (-1, second)])


def _exponent(powers: Form, exponents: dict[int, float]) -> float:
    return sum(float(power) * exponents[node] for node, power in powers.items())


def _leading_terms(system: System, exponents: dict[int, float], tolerance: float) -> list[_Leading]:
    """`exponents` holds the coordinates that are not bounded."""
    found: list[_Leading] = []
    for index, (operation, operands, numbers) in enumerate(system.tape.nodes):
        terms = [found[operand] for operand in operands]
        if index in exponents:
            found.append(_Leading(single(index)))
        elif operation == "sum":
            top = max(terms, key=lambda term: _exponent(term.powers, exponents))
            rivals = [t for t in terms if _exponent(_difference(top.powers, t.powers), exponents) < tolerance]
            ties = [tie for rival in rivals for tie in (_difference(top.powers, rival.powers), *rival.ties)]
            found.append(_Leading(top.powers, _distinct(ties)))
        elif operation in ("product", "power"):
            powers = combination(zip(numbers or (1, 1), (term.powers for term in terms), strict=True))
            found.append(_Leading(powers, _distinct([tie for term in terms for tie in term.ties])))
        elif operation == "exp":
            parts = system.tape.form(operands[0]).items()
            factors = [
                (weight, system.tape.find(system.tape.nodes[index]._replace(operands=(u,)))) for u, weight in parts
            ]
            found.append(_Leading(combination((w, single(f)) for w, f in factors if f is not None and f in exponents)))
        else:
            found.append(_Leading({}))
    return found


def _distinct(ties: list[Form]) -> tuple[Form, ...]:
    return tuple({frozenset(tie.items()): tie for tie in ties if tie}.values())


def _divisors(system: System) -> list[int]:
    """The factors of all that must not vanish."""
    nodes = system.tape.nodes
    found = {node.operands[0] for node in nodes if node.operation in ("power", "log")}
    for index in reversed(range(len(nodes))):
        operation, operands, _ = nodes[index]
        if index in found and (operation in ("product", "power") or (operation == "sum" and len(operands) == 1)):
            found.remove(index)
            found.update(operands)
    return sorted(found)


def _coordinates(system: System, now: Sighting, tolerance: float, prefers_bounded: bool) -> dict[int, float]:
    """t, the state, and the nodes whose growth does not follow from theirs, with their exponents.

    Those are exponentials of logarithms, logarithms of powers, and divisors that vanish by cancellation.
    If it `prefers_bounded`, a vanishing component that is no divisor counts as merely bounded.
    """
    tape, measured, divisors = system.tape, _Measurements(system, now), _divisors(system)
    exponents = {TIME: 0.0, **{node: measured.exponent(node) for node in tape.state}}
    if prefers_bounded:
        exponents.update({node: 0.0 for node in tape.state if exponents[node] < 0 and node not in divisors})
    for operation, operands, _ in tape.nodes.copy():
        if operation == "exp":
            for term in tape.form(operands[0]):
                if abs(measured.exponent(term, 1) - 1) < NEARLY_LOGARITHMIC:
                    growth = float(measured.series[term][1] * now.distance)
                    exponents[tape.node(tape.apply("exp", single(term)))] = growth
    for index, (operation, operands, _) in enumerate(tape.nodes[: len(measured.series)]):
        if operation == "log" and abs(measured.exponent(operands[0])) > tolerance:
            exponents[index] = measured.exponent(index)
        elif index in divisors and index not in exponents:
            expected = _exponent(_leading_terms(system, exponents, tolerance)[index].powers, exponents)
            if measured.exponent(index) < expected - TOLERANCES[-1]:
                exponents[index] = measured.exponent(index)
    return exponents


def _solved(ties: list[Form], preference: list[int]) -> dict[int, Form]:
    """Gauss-Jordan elimination: as many coordinates as possible, in order of preference, as powers of the others."""
    solved: dict[int, Form] = {}
    for node in preference:
        if (pivot := next((tie for tie in ties if node in tie), None)) is not None:
            ties = [combination([(1, tie), (-tie.get(node, 0) / pivot[node], pivot)]) for tie in ties]
            solved[node] = single(node)
            solved = {n: combination([(1, f), (-f.get(node, 0) / pivot[node], pivot)]) for n, f in solved.items()}
    return solved


def _erratic(system: System, now: Sighting, before: Sighting, tolerance: float) -> dict[int, float]:
    """The components whose exponents will not settle, each with its mean exponent over the approach."""
    measured, depth = _Measurements(system, now), log2(before.distance) - log2(now.distance)
    means = {
        node: (log2(now.size(i)) - log2(before.size(i))) / depth
        for i, node in enumerate(system.tape.state)
        if depth > 0 and measured.unsteadiness(node) > UNSTEADY * tolerance
    }
    # Those that turn about each other need the very same bound.
    return {node: max(other for other in means.values() if other <= mean + MARGINS[0]) for node, mean in means.items()}


def _ties(
    system: System, exponents: dict[int, float], slopes: dict[int, int], main: int, tolerance: float
) -> tuple[Form, dict[int, tuple[Form, ...]]]:
    """The main coordinate's logarithmic derivative; and for each that is as large, what keeps it in proportion."""
    leading = _leading_terms(system, exponents, tolerance)
    rates = {node: _difference(leading[slope].powers, single(node)) for node, slope in slopes.items()}
    gaps = {node: _difference(rates[main], rate) for node, rate in rates.items()}
    fast = [node for node in slopes if _exponent(gaps[node], exponents) < tolerance]
    return rates[main], {node: (gaps[node], *leading[slopes[node]].ties) for node in fast}


def _chart(
    system: System, now: Sighting, erratic: dict[int, float], margin: float, tolerance: float, prefers_bounded: bool
) -> Chart | None:
    exponents = _coordinates(system, now, tolerance, prefers_bounded)
    exponents.update({node: mean for node, mean in erratic.items() if mean > 0 or not prefers_bounded})
    slopes = dict(zip(exponents, system.derivatives(list(exponents)), strict=True))
    measured = _Measurements(system, now)

    # A coordinate is bounded if its slope is integrable, and it does not tend to zero. One that still grows much
    # may be a slowly converging power or a root of a logarithm, so both are tried.
    leading = _leading_terms(system, exponents, tolerance)
    decay = {node: 1 - _exponent(leading[slope].powers, exponents) for node, slope in slopes.items()}
    speeds = {node: -exponent if prefers_bounded else abs(exponent) for node, exponent in exponents.items()}
    bounded = [node for node in slopes if decay[node] > max(tolerance, speeds[node] / SETTLED)]
    exponents = {node: exponent for node, exponent in exponents.items() if node not in bounded}
    steady = {node: slopes[node] for node in exponents if node not in erratic}
    if not any(exponents[node] for node in steady):
        return None
    main = min(steady, key=lambda node: (measured.unsteadiness(node) > tolerance, -abs(exponents[node])))

    # An erratic coordinate is bounded by a power of the main one, and starts well below that bound.
    ties, units, top = [], {}, max(exponents[node] for node in steady)
    for node in sorted(exponents.keys() & erratic):
        exponents[node] = top if exponents[node] < top < exponents[node] + margin else exponents[node] + margin
        ties.append(combination([(1, single(node)), (-Fraction(exponents[node] / exponents[main]), single(main))]))
        room = (ball(now.point.enclosure.time) / now.distance) ** margin
        units[node] = now.size(system.tape.state.index(node)) * room

    rate, fast = _ties(system, exponents, steady, main, tolerance)
    ties += [tie for own in fast.values() for tie in own if tie.keys().isdisjoint(units)]
    solved = _solved(ties, [*units, *sorted(steady, key=lambda node: (node not in fast, abs(exponents[node])))])
    scales = tuple(node for node in exponents if node not in solved)

    def in_scales(powers: Form) -> tuple[Fraction, ...]:
        form = combination((power, solved.get(node, single(node))) for node, power in powers.items())
        return tuple(form.get(scale, Fraction(0)) for scale in scales)

    ratios = tuple(
        Ratio(node, units.get(node, measured.series[node][0]).mid(), int(node in steady), in_scales(single(node)))
        for node in solved
    )
    return Chart(system, scales, ratios, tuple(bounded), now.distance, negated(in_scales(rate)))


def charts(system: System, now: Sighting, before: Sighting) -> Iterator[Chart]:
    """Distinct guesses, the likeliest first. `before` is from much earlier in the approach."""
    seen = set()
    for margin, prefers_bounded, tolerance in product((0.0, *MARGINS), (False, True), TOLERANCES):
        try:
            erratic = _erratic(system, now, before, tolerance) if margin else {}
            chart = (
                None
                if margin and not erratic
                else _chart(system.copy(), now, erratic, margin, tolerance, prefers_bounded)
            )
        except (NotProvedError, ArithmeticError, ValueError):  # a measured exponent is zero or not finite
            continue
        if chart:
            key = chart.scales, chart.pace_exponents, *((ratio.node, ratio.exponents) for ratio in chart.ratios)
            if key not in seen:
                seen.add(key)
                yield chart
