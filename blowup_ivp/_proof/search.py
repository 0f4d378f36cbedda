"""The search for a proof: step toward the end, try to trap the solution on each approach, and raise the precision."""

import math
import threading
from fractions import Fraction

from flint import arb, ctx

from .approach import Approach, Sighting
from .balls import NotProvedError, ends
from .charts import charts
from .regions import trapped
from .result import BlowupProof
from .stepping import Budget, OutOfWorkError, Stepper, TooWideError, log2
from .system import System, without_constants
from .theorem import Question
from .trap import Singular, Trap

# The steps' tolerance is this many bits below the width asked for: errors add up, and the problem amplifies them.
SPARE_BITS = 28
# Fewer digits than this save little, and leave too few terms for the ratio test.
FEWEST_DIGITS = 6
# Rounding is this many bits below the tolerance, since the Taylor coefficients lose some to cancellation.
GUARD_BITS = 40
# The work allowed for 12 digits, which takes some ten seconds. It grows as the square of the digits.
WORK = 3e7
# Differentiating the tape, and trying a trap, cost about this many multiplications for each node and component.
SETUP_WORK = 50
TRY_WORK = 1000
# A failure this close to the last, as a fraction of the distance travelled, is reported as the same one.
SAME_PLACE = Fraction(1, 10**6)

# flint has one precision for all threads. Balls are valid at any, but two searches would undo each other's choice.
_PRECISION_LOCK = threading.RLock()


class Search:
    def __init__(self, system: System, question: Question) -> None:
        self.system, self.question = system, question
        self.budget = Budget(WORK * max(1, question.digits / 12) ** 2)
        self.reached = Fraction(0)
        self.best: Singular | None = None
        self.obstacle: tuple[Fraction, str] | None = None  # up to when a trap was last in view, and why it failed
        self.setback: tuple[Fraction, str] | None = None  # where the last precision gave out, and why

    def run(self) -> BlowupProof:
        if SETUP_WORK * len(self.system.y0) * len(self.system.tape.nodes) > self.budget.left:
            return self.question.unanswered(self.reached, "the system is too large for the limit on work", None)
        self.system = without_constants(self.system)
        bits = math.ceil(max(self.question.digits, FEWEST_DIGITS) * math.log2(10)) + SPARE_BITS
        while True:
            try:
                with _PRECISION_LOCK, ctx.workprec(bits + GUARD_BITS):
                    return self._attempt(bits)
            except NotProvedError as error:
                if not isinstance(error, TooWideError) or self._is_at_end():
                    return self.question.unanswered(self.reached, self._reason(error), self.best)
                self.setback, bits = (self.reached, str(error)), 2 * bits

    def _is_at_end(self) -> bool:
        """x* is the span's end to all the digits asked for, and may be so exactly."""
        return self.best is not None and self.question.excess(self.best) <= 1

    def _reason(self, error: NotProvedError) -> str:
        if self.obstacle and self.best is None and self.reached < self.obstacle[0]:
            return f"a singularity seems near, but {self.obstacle[1]}; then {error}"
        if self.setback and self.reached < self.setback[0] * (1 + SAME_PLACE):
            return f"{self.setback[1]}, as near a point where `fun` is not analytic; with more precision, {error}"
        if self.reached or isinstance(error, OutOfWorkError):
            return str(error)
        return f"`fun` must be analytic at the start, and there {error}"

    def _attempt(self, bits: int) -> BlowupProof:
        approach = Approach()
        for point in Stepper(self.system, bits, self.budget).points(self.question.length):
            self.reached = max(self.reached, point.enclosure.time)
            if approach.is_closer(point):
                self._try_traps(approach.sightings, bits)
                if self.best and (answer := self.question.answer(self.best)):
                    return answer
        return self.question.completed()

    def _try_traps(self, approach: list[Sighting], bits: int) -> None:
        now, reasons = approach[-1], []
        enclosure, size = now.point.enclosure, len(self.system.y0) + 1
        for chart in charts(self.system, now, approach[len(approach) // 3]):
            self.budget.spend(TRY_WORK * len(chart.system.tape.nodes) * size)
            try:
                singular = trapped(Trap(chart, enclosure), arb(2) ** -bits)
            except NotProvedError as error:
                reasons.append(str(error))
                continue
            if self.best is None or log2(singular.time.rad()) < log2(self.best.time.rad()):
                self.best = singular
            return
        self.obstacle = enclosure.time + 2 * ends(now.distance)[1], [*reasons, "it follows no law that was tried"][0]
