"""Choose the lengths, boxes and bases of the steps. These are guesses, which flow.py verifies."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import count

import numpy as np
from flint import arb, arb_mat
from scipy.linalg import qr

from .balls import PLUS_MINUS_ONE, NotProvedError, dot
from .flow import Enclosure, Flow, Image, Step
from .series import Series
from .system import System

# Per bit of tolerance. A step's cost grows as the square of its order, and its length as tolerance ** (1 / order).
ORDER_PER_BIT = 0.33
# Half of the terms are taken in mean value form, up to this many. The rest add next to nothing to the width.
MOST_VARIED_TERMS = 16
# A trial box is this much wider than the polynomial's range, to leave room for the remainder.
BOX_MARGIN = 1 / 32
# When the trace of a step's Jacobian varies this much across the enclosure, the enclosure soon grows out of all use.
WIDEST_JACOBIAN = 2.0**-12
# log2 of the shortest first step: far below any that floats can call for, and still quick to work with exactly.
SHORTEST = -(2**14)
# A component need not be computed to less than this fraction of the width that it already has.
WIDTH_FRACTION = 2.0**-10


class TooWideError(NotProvedError):
    """More precision may help."""


class OutOfWorkError(NotProvedError):
    """Nothing more may be tried."""


class Budget:
    """Work in multiplications of balls, roughly, so that a result does not depend on the machine's speed."""

    def __init__(self, limit: float) -> None:
        self.left = limit

    def spend(self, work: float) -> None:
        self.left -= work
        if self.left < 0:
            raise OutOfWorkError("the limit on work was reached")


@dataclass(frozen=True)
class Point:
    """An enclosure, with the state's Taylor coefficients there."""

    enclosure: Enclosure
    series: list[Series]


def log2(value: arb) -> float:
    """Of an upper bound on its size, which may be far outside the range of floats."""
    mantissa, exponent = value.abs_upper().man_exp()
    return math.log2(int(mantissa)) + float(arb(exponent)) if mantissa else -math.inf


def _length(logarithm: float) -> Fraction:
    whole = math.floor(logarithm)
    return Fraction(int(2 ** (logarithm - whole + 8))) * Fraction(2) ** (whole - 8)


class Stepper:
    """Follows the solution with a relative error of about 2 ** -bits in each step."""

    def __init__(self, system: System, bits: int, budget: Budget) -> None:
        self.system, self.bits, self.budget = system, bits, budget
        order = math.ceil(ORDER_PER_BIT * bits)
        self.flow = Flow(system, order, min(order // 2 + 1, MOST_VARIED_TERMS))
        self._next = 0.0  # log2 of the length to try
        self._expansion_work = _work(system, order, bits)
        low, size = self.flow.low_order, len(system.y0)
        # Two short expansions, the products of matrices, and what every step costs; fitted to the times taken.
        self._image_work = 2 * _work(self.flow.extended.system, low, bits) + low**2 * (10 + size**3 / 8) + 2000

    def points(self, end: Fraction | None) -> Iterator[Point]:
        """The start of each step. It returns only if the solution is proved to exist up to `end`."""
        enclosure = Enclosure.initial(self.system)
        if end == 0:
            Step(self.flow, enclosure)  # checks that f is analytic there
        while enclosure.time != end:
            self.budget.spend(self._expansion_work + self._image_work)
            try:
                step = Step(self.flow, enclosure)
            except NotProvedError as error:
                if enclosure.time:
                    raise TooWideError(*error.args) from None
                raise
            yield Point(enclosure, step.series)
            image, sizes = self._advance(step, None if end is None else end - enclosure.time)
            if not (trace := image.jacobian.trace()).rad() < WIDEST_JACOBIAN * (1 + abs(trace.mid())):
                raise TooWideError("the enclosure of the solution grew too wide")
            enclosure = image.in_basis(_turned_basis(image, sizes))

    def _advance(self, step: Step, remaining: Fraction | None) -> tuple[Image, list[arb]]:
        trial, order = min(self._next, self._longest(step.series)), self.flow.order
        magnitudes = [[coefficient.abs_upper() for coefficient in series] for series in step.series]
        reason = "the steps became too short"
        for failures in count():
            if trial < log2(step.time) - self.bits or trial < SHORTEST:
                break
            self.budget.spend(self._expansion_work)
            length = _length(trial) if remaining is None else min(_length(trial), remaining)
            trial = min(trial, math.log2(length.numerator) - math.log2(length.denominator))
            powers = step.powers(length)
            sizes = [dot(series, powers).abs_upper() for series in magnitudes]
            sizes = [size if size > 0 else arb(2) ** -self.bits for size in sizes]
            allowed = [
                size * arb(2) ** -self.bits + y.rad() * WIDTH_FRACTION for size, y in zip(sizes, step.hull, strict=True)
            ]
            box = [
                span + (span.rad() * BOX_MARGIN + 4 * error) * PLUS_MINUS_ONE
                for span, error in zip(step.ranges(powers), allowed, strict=True)
            ]
            try:
                remainder = step.remainder(length, box)
                excess = max(log2(c * powers[-1] / a) for c, a in zip(remainder.coefficients, allowed, strict=True))
                spare = -excess / order  # log2 of the factor by which the step could be longer
                if spare >= -1:
                    # A longer step has a wider box, which the excess does not foresee; hence the half.
                    self._next = trial + min(spare / 2, 1)
                    return step.image(length if spare >= 0 else _length(trial + spare), remainder), sizes
                trial += max(spare / 2 - 0.5, -2 - failures)
            except NotProvedError as error:
                reason, trial = str(error), trial - 1 - failures
        raise TooWideError(reason)

    def _longest(self, series: list[Series]) -> float:
        """log2 of the length at which the last term of some component is just negligible beside its first ones."""
        longest, last = math.inf, self.flow.order - 1
        for component in series:
            if not component[last].contains(0):
                top = log2(component[last])
                lengths = [(log2(component[k]) - self.bits - top) / (last - k) for k in range(3)]
                longest = min(longest, max(lengths) + 1) if max(lengths) > -math.inf else longest
        return longest


def _work(system: System, order: int, bits: int) -> float:
    """Of one expansion. A call costs about four multiplications, and at 700 bits those take twice as long."""
    terms = sum(4 + (len(n.operands) if n.operation == "sum" else order / 2) for n in system.tape.nodes if n.operands)
    return order * (terms + 4 * len(system.y0)) * (1 + (bits / 700) ** 2)


def _turned_basis(image: Image, sizes: list[arb]) -> arb_mat:
    """Lohner's choice: orthogonalise the edges, longest first, with each component measured by its own size."""
    size = len(sizes)
    if size == 1:
        return arb_mat([[1]])
    edges = [
        [image.matrix[i, j].mid() * image.offsets[j, 0].rad() / sizes[i] for j in range(size)] for i in range(size)
    ]
    longest = max(entry.abs_upper() for row in edges for entry in row)
    scaled = np.array([[float(entry / longest) for entry in row] for row in edges]) if longest > 0 else np.eye(size)
    turned = qr(scaled, pivoting=True, check_finite=False)[0].tolist()
    return arb_mat([[sizes[i] * entry for entry in row] for i, row in enumerate(turned)]).mid()
