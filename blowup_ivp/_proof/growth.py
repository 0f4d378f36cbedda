"""Arithmetic on enclosures that hold all the way to the singularity. `trap` evaluates the equation in it.

The variables are a rescaled time tau >= 0; scales h > 0 that start at 1, with d(ln h)/d(tau) between given rates; and
deviations d in a given box about 0. A `Growth` is a sum of terms h**q * (c + S . d), with exact exponents q. It
encloses a function of tau if, at each tau, some c and S in its balls give the function's value.
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from operator import add, sub
from typing import TypeAlias

from flint import arb

from .balls import PLUS_MINUS_ONE, UNIT_INTERVAL, ZERO, NotProvedError, ball, dot, function_derivative, function_value
from .equation import Node

Exponents: TypeAlias = tuple[Fraction, ...]
"""The exponent of each scale in a monomial h**q."""
Affine: TypeAlias = list[arb]
"""The function c + S . d of the deviations, as c followed by the entries of S."""
Growth: TypeAlias = dict[Exponents, Affine]

# Terms that cannot be ordered multiply in a product. This bounds the work, far above what a provable case needs.
MAX_GROWTH_TERMS = 32


def negated(exponents: Exponents) -> Exponents:
    """Return the exponents of the reciprocal of a monomial."""
    return tuple(-q for q in exponents)


class GrowthArithmetic:
    """Sums, products and functions of `Growth` enclosures, for given bounds on the rates and the deviations."""

    def __init__(self, rates: Sequence[tuple[arb, arb]], deviation_bounds: Sequence[arb]) -> None:
        self.rates = rates
        self._no_scales: Exponents = (Fraction(0),) * len(rates)
        self._one_and_deviations = [arb(1), *(bound * PLUS_MINUS_ONE for bound in deviation_bounds)]
        self._upper_rates: dict[Exponents, arb] = {}

    def upper_rate(self, exponents: Exponents) -> arb:
        """Return an exact rate a with h**q <= exp(a tau)."""
        if exponents not in self._upper_rates:
            terms = (ball(q) * (high if q > 0 else low) for q, (low, high) in zip(exponents, self.rates, strict=True))
            self._upper_rates[exponents] = sum(terms, ZERO).upper()
        return self._upper_rates[exponents]

    def lower_rate(self, exponents: Exponents) -> arb:
        """Return a rate a with h**q >= exp(a tau)."""
        return -self.upper_rate(negated(exponents))

    def range(self, affine: Affine) -> arb:
        """Enclose the values of an affine function over all the deviations."""
        return dot(affine, self._one_and_deviations)

    def term(self, value: arb, exponents: Exponents | None = None) -> Growth:
        """Return the enclosure value * h**exponents, which by default has no scales in it."""
        slopes = [ZERO] * (len(self._one_and_deviations) - 1)
        return {self._no_scales if exponents is None else exponents: [value, *slopes]}

    def _collected(self, terms: Iterable[tuple[Exponents, Affine]]) -> Growth:
        """Add up terms. One that grows no faster than another joins it, times a factor between 0 and 1."""
        merged: Growth = {}
        for q, affine in terms:
            merged[q] = list(map(add, merged[q], affine)) if q in merged else affine
        fastest_first = sorted(merged, key=lambda q: -float(self.upper_rate(q) + self.lower_rate(q)))
        kept: Growth = {}
        for q in fastest_first:
            leader = next((p for p in kept if self.upper_rate(tuple(map(sub, q, p))) <= 0), None)
            if leader is not None:
                kept[leader] = [a + b * UNIT_INTERVAL for a, b in zip(kept[leader], merged[q], strict=True)]
            elif not all(entry.is_zero() for entry in merged[q]):
                kept[q] = merged[q]
        if len(kept) > MAX_GROWTH_TERMS:
            raise NotProvedError("too many terms grow at rates that cannot be told apart")
        return kept

    def sum(self, weights: Iterable[Fraction], values: Iterable[Growth]) -> Growth:
        """Enclose a weighted sum."""
        terms = []
        for weight, value in zip(map(ball, weights), values, strict=True):
            terms += [(q, [weight * entry for entry in affine]) for q, affine in value.items()]
        return self._collected(terms)

    def product(self, first: Growth, second: Growth) -> Growth:
        """Enclose a product, by (a + A . d) (b + B . d) = a b + (A (b + B . d) + a B) . d for each pair of terms."""
        terms = []
        for q, b in second.items():
            range_of_b = self.range(b)
            for p, a in first.items():
                slopes = [a_j * range_of_b + a[0] * b_j for a_j, b_j in zip(a[1:], b[1:], strict=True)]
                terms.append((tuple(map(add, p, q)), [a[0] * b[0], *slopes]))
        return self._collected(terms)

    def is_bounded(self, value: Growth) -> bool:
        """Return whether every term of an enclosure is bounded for all tau."""
        return all(self.upper_rate(q) <= 0 and self.range(affine).is_finite() for q, affine in value.items())

    def without_scales(self, value: Growth) -> Affine:
        """Enclose a bounded function by an affine one, putting each monomial between 0 and 1."""
        if not self.is_bounded(value):
            raise NotProvedError("a term that is small now may outgrow those that lead")
        total = [ZERO] * len(self._one_and_deviations)
        for q, affine in value.items():
            total = [a + (b * UNIT_INTERVAL if any(q) else b) for a, b in zip(total, affine, strict=True)]
        return total

    def sign(self, value: Growth) -> int:
        """Return 1 or -1 if there are terms and every one has that sign, strictly. Otherwise return 0."""
        ranges = [self.range(affine) for affine in value.values()]
        if ranges and all(y > 0 for y in ranges):
            return 1
        if ranges and all(y < 0 for y in ranges):
            return -1
        return 0

    def function(self, node: Node, argument: Growth) -> Growth:
        """Enclose a node's power or elementary function. If this returns, it is analytic at every argument."""
        if node.operation == "power" and len(argument) == 1:
            ((q, affine),) = argument.items()
            return {tuple(node.numbers[0] * entry for entry in q): self._mean_value_form(node, affine)}
        if self.is_bounded(argument):
            return {self._no_scales: self._mean_value_form(node, self.without_scales(argument))}
        return self.term(self._range_at_infinity(node, argument))

    def _mean_value_form(self, node: Node, affine: Affine) -> Affine:
        """Enclose g(c + S . d) by g(c) + g'(range) S . d."""
        arguments = self.range(affine)
        function_value(node, arguments)  # checks the domain
        derivative = function_derivative(node, arguments)
        return [function_value(node, affine[0]), *(derivative * slope for slope in affine[1:])]

    def _range_at_infinity(self, node: Node, argument: Growth) -> arb:
        """Enclose the values of a function that stays bounded although its argument may not."""
        # Where the terms have one sign, the argument is at least as large as any of them that never shrinks.
        sign = self.sign(argument)
        least = next((self.range(a).abs_lower() for q, a in argument.items() if self.lower_rate(q) >= 0), ZERO)
        match node.operation:
            case "sin" | "cos":
                return PLUS_MINUS_ONE
            case "sech":
                return UNIT_INTERVAL
            case "tanh":
                return sign * least.tanh().union(arb(1)) if sign else PLUS_MINUS_ONE
            case "atan":
                return sign * least.atan().union(arb.pi() / 2) if sign else PLUS_MINUS_ONE * arb.pi() / 2
            case "exp" if sign < 0:
                return (-least).exp() * UNIT_INTERVAL
        raise NotProvedError(f"the growth of a {node.operation} in `fun` could not be bounded")
