"""Choose the lengths, boxes and bases of the Taylor steps, for `search`. These are guesses, which `checker` replays."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import count

import numpy as np
from flint import arb, arb_mat
from scipy.linalg import qr

from .balls import PLUS_MINUS_ONE, NotProvedError, ball, dot, identity
from .checker import Path, StepChoice
from .equation import Box, System
from .taylor import Enclosure, Image, Remainder, Series, Step, TaylorMethod

# Rounding is this many bits below the tolerance, since the Taylor coefficients lose some to cancellation.
GUARD_BITS = 40
# The order for each bit of tolerance. A step's cost grows as order**2, and its length as tolerance ** (1 / order).
ORDER_PER_BIT = 0.33
# Half of the terms are taken in mean value form, up to this many. The rest add next to nothing to the width.
MAX_MEAN_VALUE_ORDER = 16
# A trial box is wider than the polynomial's range by this fraction, to leave room for the remainder.
BOX_MARGIN = 1 / 32
# When the trace of a step's Jacobian varies this much across the enclosure, the enclosure soon grows out of all use.
# From exact data more precision is then the remedy. A set is wide by nature, and is followed as far as it can be.
MAX_JACOBIAN_VARIATION = 2.0**-12
MAX_JACOBIAN_VARIATION_OF_SET = 2.0**-2
# log2 of the shortest first step: far below any that floats can call for, and still quick to work with exactly.
LOG2_SHORTEST_STEP = -(2**14)
# A component need not be computed to less than this fraction of the width that it already has.
ERROR_PER_WIDTH = 2.0**-10

# Work is counted in multiplications of balls from Python. These costs are fitted to the times taken.
CALL_WORK = 4  # of one call of a recurrence
STEP_WORK = 2000  # of the choices in one step
MATRIX_CALL_WORK = 20  # of one product of matrices, however small
MATRIX_TERM_WORK = 1 / 10  # of each multiplication within it, which Arb does without returning to Python
ZERO_TERM_WORK = 1 / 64  # of one by an entry of the Jacobian that is zero
DOUBLE_COST_BITS = 700  # at this precision a multiplication takes twice as long as at a low one


class TooWideError(NotProvedError):
    """The enclosure became too wide to go on. More precision, or a smaller box of initial data, may help."""


class OutOfWorkError(NotProvedError):
    """The limit on work was reached, and nothing more may be tried."""


class Budget:
    """Counts work, roughly in multiplications of balls, so that a result does not depend on the machine's speed."""

    def __init__(self, limit: float) -> None:
        self.limit, self.spent = limit, 0.0

    def spend(self, work: float) -> None:
        """Count some work, and raise `OutOfWorkError` if it passes the limit."""
        self.spent += work
        if self.spent > self.limit:
            raise OutOfWorkError("the limit on work was reached")


@dataclass(frozen=True)
class Point:
    """An enclosure, with the Taylor coefficients of a solution in it, and the slopes of all the solutions."""

    enclosure: Enclosure
    series: list[Series]
    slopes: list[arb]


def log2(value: arb) -> float:
    """Return log2 of an upper bound on a ball's size, which may be far outside the range of floats."""
    mantissa, exponent = value.abs_upper().man_exp()
    return math.log2(int(mantissa)) + float(arb(exponent)) if mantissa else -math.inf


def _step_length(logarithm: float) -> Fraction:
    """Return a length just under 2**logarithm that has nine bits, so that sums of lengths stay short."""
    whole = math.floor(logarithm)
    return Fraction(int(2 ** (logarithm - whole + 8))) * Fraction(2) ** (whole - 8)


class Accuracy:
    """The Taylor method for a relative error of about 2**-bits in a step, and its costs.

    Make and use it at a working precision of ``bits + GUARD_BITS``.
    """

    def __init__(self, system: System, bits: int) -> None:
        self.bits = bits
        order = math.ceil(ORDER_PER_BIT * bits)
        low = min(order // 2 + 1, MAX_MEAN_VALUE_ORDER)
        self.method = TaylorMethod(system, order, low)

        precision_factor = 1 + (bits / DOUBLE_COST_BITS) ** 2
        self.expansion_work = _expansion_work(system, order) * precision_factor
        # An image takes two short expansions, and the products of matrices in the variational equation.
        short_expansions = 2 * _expansion_work(self.method.jacobian_expander.system, low) * precision_factor
        jacobian_tape = self.method.jacobian_expander.system.tape
        entries = sum(MATRIX_TERM_WORK if jacobian_tape.form(n) else ZERO_TERM_WORK for n in self.method.jacobian_nodes)
        matrix_products = low**2 / 2 * (MATRIX_CALL_WORK + entries * len(system.y0))
        self.image_work = short_expansions + matrix_products + STEP_WORK


def _expansion_work(system: System, order: int) -> float:
    """Return the work of one Taylor expansion at a low precision."""
    work = float(CALL_WORK * len(system.y0))
    for node in system.tape.nodes:
        if node.operands:
            work += CALL_WORK + (len(node.operands) if node.operation == "sum" else order / 2)
    return order * work


class Stepper:
    """Follows the solutions from one box of initial data, and keeps its choices for the certificate."""

    def __init__(self, accuracy: Accuracy, y0: Box, budget: Budget) -> None:
        self.accuracy, self.y0, self.budget = accuracy, y0, budget
        self.is_set = any(interval.width for interval in y0)
        self.choices: list[StepChoice] = []
        self.time: Fraction | None = None  # how far the steps have come, once the start is known to be regular
        self._log2_next_length = 0.0
        self._sensitivity = identity(len(y0))  # of the state to the initial data; it is followed only for a set
        self._sizes = [arb(1)] * len(y0)  # of the components in the last step

    def path(self) -> Path:
        """Return the certificate for the steps so far, with no trap."""
        method = self.accuracy.method
        return Path(self.accuracy.bits + GUARD_BITS, method.order, method.mean_value_order, tuple(self.choices), ())

    def most_influential_component(self) -> int:
        """Return the component whose initial interval has added the most to the relative width of the state."""
        system = self.accuracy.method.expander.system
        moving = [i for i, slope in enumerate(system.slopes) if system.tape.form(slope)]

        def influence(j: int) -> tuple[float, Fraction]:
            spreads = [self._sensitivity[i, j] * ball(self.y0[j].width) / self._sizes[i] for i in moving]
            return max(map(log2, spreads), default=-math.inf), self.y0[j].width

        return max(range(len(self.y0)), key=influence)

    def points(self, end: Fraction | None) -> Iterator[Point]:
        """Yield the start of each step. This returns only when the steps have reached `end`."""
        enclosure = Enclosure.initial(self.y0)
        Step(self.accuracy.method, enclosure)  # fails if f is not analytic at the start
        self.time = enclosure.time
        while enclosure.time != end:
            self.budget.spend(self.accuracy.expansion_work + self.accuracy.image_work)
            try:
                step = Step(self.accuracy.method, enclosure)
            except NotProvedError as error:
                raise TooWideError(*error.args) from None
            series = step.series
            if self.is_set:  # the midpoints of wide balls are the coefficients of no solution
                self.budget.spend(self.accuracy.expansion_work)
                series = step.method.coefficients(step.time, enclosure.centre, step.method.order - 1)
            yield Point(enclosure, series, [component[1] for component in step.series])

            image, remainder = self._advance(step, None if end is None else end - enclosure.time)
            trace = image.jacobian.trace()
            variation = MAX_JACOBIAN_VARIATION_OF_SET if self.is_set else MAX_JACOBIAN_VARIATION
            if not trace.rad() < variation * (1 + abs(trace.mid())):
                raise TooWideError("the enclosure of the solution grew too wide")
            basis = _orthogonalised_basis(image, self._sizes)
            enclosure = image.in_basis(basis)
            self.choices.append(StepChoice(image.time - step.start.time, remainder.box, remainder.length, basis))
            self.time = enclosure.time
            if self.is_set:
                self._sensitivity = image.jacobian * self._sensitivity

    def _advance(self, step: Step, remaining: Fraction | None) -> tuple[Image, Remainder]:
        """Find a length and a box for which the step is verified and its remainder is within the tolerance."""
        bits, order = self.accuracy.bits, self.accuracy.method.order
        tolerance = arb(2) ** -bits
        log2_length = min(self._log2_next_length, self._log2_longest_step(step.series))
        magnitudes = [[coefficient.abs_upper() for coefficient in series] for series in step.series]
        reason = "the steps became too short"
        for failures in count():
            if log2_length < max(log2(step.time) - bits, LOG2_SHORTEST_STEP):
                break
            self.budget.spend(self.accuracy.expansion_work)
            length = _step_length(log2_length) if remaining is None else min(_step_length(log2_length), remaining)
            log2_length = min(log2_length, math.log2(length.numerator) - math.log2(length.denominator))
            powers = step.powers(length)
            sizes = [dot(series, powers).abs_upper() for series in magnitudes]
            self._sizes = [size if size > 0 else tolerance for size in sizes]
            allowed = [
                size * tolerance + y.rad() * ERROR_PER_WIDTH for size, y in zip(self._sizes, step.hull, strict=True)
            ]
            box = [
                span + (span.rad() * BOX_MARGIN + 4 * error) * PLUS_MINUS_ONE
                for span, error in zip(step.ranges(powers), allowed, strict=True)
            ]
            try:
                remainder = step.remainder(length, box)
                errors = [c * powers[-1] / error for c, error in zip(remainder.coefficients, allowed, strict=True)]
                log2_room = -max(map(log2, errors)) / order  # the step could be longer by this factor
                if log2_room >= -1:
                    # A longer step has a wider box, which the errors do not foresee; hence the half.
                    self._log2_next_length = log2_length + min(log2_room / 2, 1)
                    accepted = length if log2_room >= 0 else _step_length(log2_length + log2_room)
                    return step.image(accepted, remainder), remainder
                log2_length += max(log2_room / 2 - 0.5, -2 - failures)
            except NotProvedError as error:
                reason = str(error)
                log2_length -= 1 + failures
        raise TooWideError(reason)

    def _log2_longest_step(self, series: list[Series]) -> float:
        """Return log2 of twice the length at which some component's last term is negligible beside its first three."""
        longest, last = math.inf, self.accuracy.method.order - 1
        for component in series:
            if not component[last].contains(0):
                log2_last = log2(component[last]) + self.accuracy.bits
                length = max((log2(component[k]) - log2_last) / (last - k) for k in range(3))
                if length > -math.inf:
                    longest = min(longest, length + 1)
        return longest


def _orthogonalised_basis(image: Image, sizes: list[arb]) -> arb_mat:
    """Return Lohner's basis: the image's edges orthogonalised, longest first, with each component at its own size."""
    size = len(sizes)
    if size == 1:
        return identity(1)
    edges = [
        [image.matrix[i, j].mid() * image.offsets[j, 0].rad() / sizes[i] for j in range(size)] for i in range(size)
    ]
    longest = max(entry.abs_upper() for row in edges for entry in row)
    scaled = np.array([[float(entry / longest) for entry in row] for row in edges]) if longest > 0 else np.eye(size)
    orthogonal = qr(scaled, pivoting=True, check_finite=False)[0].tolist()
    return arb_mat([[sizes[i] * entry for entry in row] for i, row in enumerate(orthogonal)]).mid()
