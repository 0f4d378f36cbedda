"""What `checker` has verified in t = |x - x0|, and its statement in x as the `BlowupProof` that the user gets."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from typing import TypeAlias

from .._common.outcome import Outcome
from .equation import Interval, System
from .result import BlowupProof

# The ends carry this many digits more than were asked for, so rounding them takes at most a fifth of the width.
SPARE_DIGITS = 2
# A point in a message has at least the digits that tell floats apart.
MESSAGE_DIGITS = 17

Orbit: TypeAlias = list[tuple[Fraction, dict[int, float]]]
"""Points near a solution: each is a time, and the value of every component that is not constant."""


@dataclass(frozen=True)
class Singularity:
    """The statement that each solution exists for t < t*, and blows up or quenches at its t*, which is in `time`."""

    outcome: Outcome
    time: Interval


@dataclass(frozen=True)
class Finding:
    """What holds for all the solutions from one box of initial data."""

    exists_until: Fraction | None  # None if not even the start is verified
    singularity: Singularity | None


@dataclass(frozen=True)
class Span:
    """The points x = x0 + direction * t, for t from 0 to `length`, or without end if that is None."""

    x0: Fraction
    direction: int
    length: Fraction | None

    def x(self, time: Fraction) -> Fraction:
        """Return the point x at a time t."""
        return self.x0 + self.direction * time

    def place(self, time: Fraction, digits: int) -> str:
        """Name the point at a time, rounded toward the start so that what holds up to the time holds up to there."""
        rounding = ROUND_FLOOR if self.direction > 0 else ROUND_CEILING
        return f"x = {_rounded(self.x(time), max(digits, MESSAGE_DIGITS), rounding):g}"

    def bounds(self, times: Interval, digits: int) -> tuple[Decimal, Decimal]:
        """Return the lowest and the highest x in an interval of times, rounded outward."""
        lower, upper = sorted(map(self.x, times))
        digits += SPARE_DIGITS
        return _rounded(lower, digits, ROUND_FLOOR), _rounded(upper, digits, ROUND_CEILING)

    def has_digits(self, times: Interval, digits: int) -> bool:
        """Return whether the bounds on x agree to these digits. Zero has none, and gets twice the decimal places."""
        lower, upper = map(Fraction, self.bounds(times, digits))
        size = abs(self.x0) / 10**digits if lower <= 0 <= upper else min(abs(lower), abs(upper))
        return size > 0 and (upper - lower) * 10**digits <= size

    def outcome(self, finding: Finding) -> Outcome | None:
        """Return what a finding proves about this span, or None if that is undecided."""
        singularity, length = finding.singularity, self.length
        if length is None:
            return singularity.outcome if singularity else None
        if finding.exists_until is not None and finding.exists_until >= length:
            return Outcome.COMPLETED
        if singularity and singularity.time.lower > length:
            return Outcome.COMPLETED
        if singularity and singularity.time.upper <= length:
            return singularity.outcome
        return None


@dataclass(frozen=True)
class Problem:
    """A system in t, and the span of x that t measures."""

    system: System
    span: Span

    @property
    def has_balls(self) -> bool:
        """Whether the problem is about a set of initial data or parameters."""
        return any(interval.width for interval in self.system.y0)


@dataclass(frozen=True)
class Theorem:
    """The findings for boxes that together cover all the initial data of a problem."""

    problem: Problem
    findings: Sequence[Finding]
    orbits: Sequence[Orbit]  # where the proof went, for `float_guard`; they are no part of the claim

    @property
    def outcomes(self) -> set[Outcome | None]:
        """The outcomes of the boxes."""
        return {self.problem.span.outcome(finding) for finding in self.findings}

    @property
    def outcome(self) -> Outcome | None:
        """The outcome that holds for all the data, if there is one."""
        outcomes = self.outcomes
        return outcomes.pop() if len(outcomes) == 1 else None

    @property
    def singularity(self) -> Singularity | None:
        """The singularity that every solution has, if there is one. It may lie beyond the span."""
        return common_singularity(finding.singularity for finding in self.findings)


def common_singularity(singularities: Iterable[Singularity | None]) -> Singularity | None:
    """Return a statement that covers all the given ones, or None if any is missing or they differ in kind."""
    outcomes, times = set(), list[Fraction]()
    for singularity in singularities:
        if singularity is None:
            return None
        outcomes.add(singularity.outcome)
        times += singularity.time
    return Singularity(outcomes.pop(), Interval(min(times), max(times))) if len(outcomes) == 1 else None


def state(theorem: Theorem, digits: int, order: int, obstacle: str) -> BlowupProof:
    """Put a theorem into words. `obstacle` says what stopped the search, in case the theorem falls short."""
    problem, span = theorem.problem, theorem.problem.span
    outcome, singularity = theorem.outcome, theorem.singularity
    scope = "for every value in the balls, " if problem.has_balls else ""
    if outcome == Outcome.COMPLETED:
        return BlowupProof(outcome, None, None, f"Proved: {scope}the solution exists on the whole span.")

    fates = sorted(f'"{fate.value}"' for fate in theorem.outcomes if fate)
    if len(fates) > 1:
        message = f"No one outcome holds: it is proved that the balls hold values that give {' and '.join(fates)}."
        return BlowupProof(None, None, None, f"{message} Use smaller balls, or another span.")
    if singularity is None:
        reached = min(finding.exists_until or Fraction(0) for finding in theorem.findings)
        return BlowupProof(None, None, None, f"Nothing is proved beyond {span.place(reached, digits)}: {obstacle}.")

    lower, upper = span.bounds(singularity.time, digits)
    # At a higher order y itself may stay bounded in a blow-up, as in a fall.
    subject = "y" if order == 1 else "the state (" + ", ".join("y" + "'" * k for k in range(order)) + ")"
    fate = "is unbounded" if singularity.outcome == Outcome.BLOWUP else "stays bounded, and its slope is unbounded,"
    statement = (
        f"{scope}the solution exists up to a point x* in [{lower:g}, {upper:g}], and {subject} {fate} as x tends to x*"
    )
    if outcome is None:
        message = f"Undecided: {statement}, but the span may end before x*. Lengthen the span."
    elif problem.has_balls or span.has_digits(singularity.time, digits):
        return BlowupProof(outcome, lower, upper, f"Proved: {statement}.")
    else:
        message = f"Not proved to {digits} digits: {obstacle}. It is proved that {statement}. Ask for fewer `digits`."
    return BlowupProof(None, None, None, message)


def _rounded(value: Fraction, digits: int, rounding: str) -> Decimal:
    """Round to significant digits in a given direction, whatever the caller's decimal context is."""
    context = Context(digits, rounding, Emin=-999_999, Emax=999_999, traps=[])
    return context.divide(Decimal(value.numerator), Decimal(value.denominator))
