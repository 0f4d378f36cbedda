"""Arithmetic on enclosures that hold all the way to the singularity.

The variables are a time tau >= 0; scales h > 0 that start at 1, with d(ln h)/d(tau) between given rates; and
deviations d in a given box about 0. A `Growth` is a sum of terms h**q * (c + S . d), with exact exponents q. It
encloses a function of tau if, at each tau, some c and S in its balls give the function's value.
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from operator import add, sub
from typing import TypeAlias

from flint import arb

from .balls import PLUS_MINUS_ONE, UNIT_INTERVAL, ZERO, NotProvedError, ball, dot, function_derivative, function_value
from .tape import Node

Exponents: TypeAlias = tuple[Fraction, ...]
Affine: TypeAlias = list[arb]
"""c, then the slopes S."""
Growth: TypeAlias = dict[Exponents, Affine]

# Terms that cannot be ordered multiply in a product. This bounds the work, far above what a provable case needs.
MOST_TERMS = 32


def negated(exponents: Exponents) -> Exponents:
    return tuple(-q for q in exponents)


class Algebra:
    def __init__(self, rates: Sequence[tuple[arb, arb]], deviations: Sequence[arb]) -> None:
        self.rates = rates
        self.flat: Exponents = (Fraction(0),) * len(rates)
        self._box = [arb(1), *(deviation * PLUS_MINUS_ONE for deviation in deviations)]
        self._fastest: dict[Exponents, arb] = {}

    def fastest(self, exponents: Exponents) -> arb:
        """A rate a with h**q <= exp(a tau)."""
        if exponents not in self._fastest:
            terms = (ball(q) * (high if q > 0 else low) for q, (low, high) in zip(exponents, self.rates, strict=True))
            self._fastest[exponents] = sum(terms, ZERO).upper()
        return self._fastest[exponents]

    def slowest(self, exponents: Exponents) -> arb:
        """A rate a with h**q >= exp(a tau)."""
        return -self.fastest(negated(exponents))

    def range(self, affine: Affine) -> arb:
        return dot(affine, self._box)

    def term(self, value: arb, exponents: Exponents | None = None) -> Growth:
        return {exponents or self.flat: [value, *[ZERO] * (len(self._box) - 1)]}

    def _collected(self, terms: Iterable[tuple[Exponents, Affine]]) -> Growth:
        """Their sum. A term that grows no faster than another joins it, times a factor between 0 and 1."""
        merged: Growth = {}
        for q, affine in terms:
            merged[q] = list(map(add, merged[q], affine)) if q in merged else affine
        kept: Growth = {}
        for q in sorted(merged, key=lambda q: -float(self.fastest(q) + self.slowest(q))):
            leader = next((p for p in kept if self.fastest(tuple(map(sub, q, p))) <= 0), None)
            if leader is not None:
                kept[leader] = [a + b * UNIT_INTERVAL for a, b in zip(kept[leader], merged[q], strict=True)]
            elif not all(entry.is_zero() for entry in merged[q]):
                kept[q] = merged[q]
        if len(kept) > MOST_TERMS:
            raise NotProvedError("too many terms grow at rates that cannot be told apart")
        return kept

    def sum(self, weights: Iterable[Fraction], values: Iterable[Growth]) -> Growth:
        pairs = zip(map(ball, weights), values, strict=True)
        return self._collected((q, [weight * a for a in affine]) for weight, y in pairs for q, affine in y.items())

    def product(self, first: Growth, second: Growth) -> Growth:
        terms = []
        for q, b in second.items():
            whole = self.range(b)
            for p, a in first.items():
                slopes = [a_j * whole + a[0] * b_j for a_j, b_j in zip(a[1:], b[1:], strict=True)]
                terms.append((tuple(map(add, p, q)), [a[0] * b[0], *slopes]))
        return self._collected(terms)

    def is_bounded(self, value: Growth) -> bool:
        return all(self.fastest(q) <= 0 and self.range(affine).is_finite() for q, affine in value.items())

    def bounded(self, value: Growth) -> Affine:
        """The same function with no scales left in it."""
        if not self.is_bounded(value):
            raise NotProvedError("a term that is small now may outgrow those that lead")
        total = [ZERO] * len(self._box)
        for q, affine in value.items():
            total = [a + (b * UNIT_INTERVAL if any(q) else b) for a, b in zip(total, affine, strict=True)]
        return total

    def sign(self, value: Growth) -> int:
        """1 or -1 if every term has that sign, strictly, and otherwise 0."""
        ranges = [self.range(affine) for affine in value.values()]
        return all(y > 0 for y in ranges) - all(y < 0 for y in ranges)

    def function(self, node: Node, argument: Growth) -> Growth:
        """A power or an elementary function, which is analytic at every value of the argument if this returns."""
        if node.operation == "power" and len(argument) == 1:
            ((q, affine),) = argument.items()
            return {tuple(node.numbers[0] * entry for entry in q): self._mean_value(node, affine)}
        if self.is_bounded(argument):
            return {self.flat: self._mean_value(node, self.bounded(argument))}
        if node.operation in ("sin", "cos"):
            return self.term(PLUS_MINUS_ONE)
        # The terms have one sign, so the argument is at least as large as any of them that never shrinks.
        sign = self.sign(argument)
        least = next((self.range(a).abs_lower() for q, a in argument.items() if self.slowest(q) >= 0), ZERO)
        if node.operation == "tanh":
            return self.term(sign * least.tanh().union(arb(1)) if sign else PLUS_MINUS_ONE)
        if node.operation == "sech":
            return self.term(UNIT_INTERVAL)
        if node.operation == "exp" and sign < 0:
            return self.term((-least).exp() * UNIT_INTERVAL)
        raise NotProvedError(f"the growth of a {node.operation} in `fun` could not be bounded")

    def _mean_value(self, node: Node, affine: Affine) -> Affine:
        whole = self.range(affine)
        function_value(node, whole)  # checks the domain
        derivative = function_derivative(node, whole)
        return [function_value(node, affine[0]), *(derivative * slope for slope in affine[1:])]
