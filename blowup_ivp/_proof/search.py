"""The search for a proof: step toward the end, try to trap the solution on each approach, and raise the precision."""

import math
from fractions import Fraction

from flint import arb, ctx

from .balls import NotProvedError, ball, ends
from .charts import Sighting, charts, distance
from .regions import trapped
from .result import BlowupProof
from .stepping import Budget, OutOfWorkError, Stepper, TooWideError, log2
from .system import System, without_constants
from .theorem import Question
from .trap import Singular, Trap

# The steps' tolerance is this many bits below the width asked for: errors add up, and the problem amplifies them.
SPARE_BITS = 28
# Rounding is this many bits below the tolerance, since the Taylor coefficients lose some to cancellation.
GUARD_BITS = 40
# The work allowed for 12 digits. It grows as the square of the digits.
WORK = 5e7
# A trap is first tried at this fraction of the distance travelled, then each time the distance falls by this factor.
FIRST_TRY = 2.0**-6
NEXT_TRY = 2.0**-4
# A try costs about this many multiplications for each node and coordinate.
TRY_WORK = 1000


class Search:
    def __init__(self, system: System, question: Question) -> None:
        self.system, self.question = without_constants(system), question
        self.budget = Budget(WORK * max(1, question.digits / 12) ** 2)
        self.reached = Fraction(0)
        self.best: Singular | None = None
        self.obstacle: tuple[Fraction, str] | None = None  # up to when a trap was last in view, and why it failed

    def run(self) -> BlowupProof:
        bits = math.ceil(max(self.question.digits, 6) * math.log2(10)) + SPARE_BITS
        while True:
            try:
                with ctx.workprec(bits + GUARD_BITS):
                    return self._attempt(bits)
            except NotProvedError as error:
                if not isinstance(error, TooWideError) or self._is_at_end():
                    return self.question.unanswered(self.reached, self._reason(error), self.best)
                bits *= 2

    def _is_at_end(self) -> bool:
        """x* is the span's end to all the digits asked for, and may be so exactly."""
        return self.best is not None and self.question.excess(self.best) <= 1

    def _reason(self, error: NotProvedError) -> str:
        if self.obstacle and self.reached < self.obstacle[0]:
            return f"a singularity seems near, but {self.obstacle[1]}; then {error}"
        if isinstance(error, OutOfWorkError) and self.best is None:
            return f"{error}. Shorten the span"
        return str(error) if self.reached else f"`fun` must be analytic at the start, and there {error}"

    def _attempt(self, bits: int) -> BlowupProof:
        length, approach = self.question.length, list[Sighting]()
        for point in Stepper(self.system, bits, self.budget).points(length):
            time = point.enclosure.time
            self.reached = max(self.reached, time)
            if (s := distance(point.series)) is None or not s < ball(time) * FIRST_TRY:
                continue
            if approach and s > approach[-1].distance / NEXT_TRY:
                approach = []
            if not approach or s < approach[-1].distance * NEXT_TRY:
                approach.append(Sighting(point, s))
                self._try_traps(approach, bits)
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
            self.obstacle = None
            return
        self.obstacle = enclosure.time + 2 * ends(now.distance)[1], [*reasons, "it follows no law that was tried"][0]
