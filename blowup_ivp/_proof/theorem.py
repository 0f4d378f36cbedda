"""State what was verified in t as a theorem in x."""

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction

from .._common.outcome import Outcome
from .balls import ends
from .result import BlowupProof
from .trap import Singular

# The ends carry this many digits more than were asked for, so rounding them takes at most a fifth of the width.
SPARE_DIGITS = 2


def rounded(value: Fraction, digits: int, rounding: str) -> Decimal:
    context = Context(digits, rounding, Emin=-999_999, Emax=999_999, traps=[])
    return context.divide(Decimal(value.numerator), Decimal(value.denominator))


@dataclass(frozen=True)
class Question:
    """x = x0 + direction * t, for t up to `length`, or without end if that is None."""

    x0: Fraction
    direction: int
    length: Fraction | None
    digits: int
    order: int

    def x(self, time: Fraction) -> Fraction:
        return self.x0 + self.direction * time

    def place(self, time: Fraction) -> str:
        """Rounded toward the start, so that the solution exists up to there if it does up to `time`."""
        digits = max(self.digits, 17)
        value = rounded(self.x(time), digits, ROUND_FLOOR if self.direction > 0 else ROUND_CEILING)
        return f"x = {value:g}"

    def bounds(self, singular: Singular) -> tuple[Decimal, Decimal]:
        lower, upper = sorted(map(self.x, ends(singular.time)))
        digits = self.digits + SPARE_DIGITS
        return rounded(lower, digits, ROUND_FLOOR), rounded(upper, digits, ROUND_CEILING)

    def excess(self, singular: Singular) -> Fraction | float:
        """The enclosure's width over that allowed. Zero has no significant digits, and gets twice the places."""
        lower, upper = map(Fraction, self.bounds(singular))
        size = abs(self.x0) / 10**self.digits if lower <= 0 <= upper else min(abs(lower), abs(upper))
        return (upper - lower) * 10**self.digits / size if size else math.inf

    def completed(self) -> BlowupProof:
        return BlowupProof(Outcome.COMPLETED, None, None, "Proved: the solution exists on the whole span.")

    def answer(self, singular: Singular) -> BlowupProof | None:
        """None if the enclosure is too wide, or holds the span's end."""
        earliest, latest = ends(singular.time)
        if self.length is not None and latest > self.length:
            return self.completed() if earliest > self.length else None
        if self.excess(singular) > 1:
            return None
        return BlowupProof(Outcome(singular.outcome), *self.bounds(singular), f"Proved: {self._statement(singular)}.")

    def _statement(self, singular: Singular) -> str:
        lower, upper = self.bounds(singular)
        fate = "is unbounded" if singular.outcome == "blowup" else "stays bounded, and its slope is unbounded,"
        # At a higher order y itself may stay bounded in a blow-up, as in a fall.
        state = "y" if self.order == 1 else "the state (" + ", ".join("y" + "'" * k for k in range(self.order)) + ")"
        return f"the solution exists up to a point x* in [{lower:g}, {upper:g}], and {state} {fate} as x tends to x*"

    def unanswered(self, time: Fraction, reason: str, singular: Singular | None) -> BlowupProof:
        if singular is None:
            message = f"Nothing is proved beyond {self.place(time)}: {reason}."
        elif self.length is not None and ends(singular.time)[1] > self.length:
            message = f"Undecided: {self._statement(singular)}, but the span may end before x*. Lengthen the span."
        else:
            message = (
                f"Not proved to {self.digits} digits: {reason}. It is proved that {self._statement(singular)}. "
                "Ask for fewer `digits`."
            )
        return BlowupProof(None, None, None, message)
