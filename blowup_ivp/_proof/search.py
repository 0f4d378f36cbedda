"""Search for a certificate, which `checker` then replays. Nothing here is trusted.

For one box of initial data, the search steps toward the end of the span, tries to trap the solutions on each approach
to a singularity, and doubles the precision when rounding has made the enclosure too wide. A set of data that is too
wide to prove at once, or whose enclosure of x* could be much narrower, is cut in halves.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction

from flint import arb

from .._common.outcome import Outcome
from .approach import Approach, Sighting
from .balls import NotProvedError, ends, working_precision
from .charts import guess_charts, recentred
from .checker import Certificate, Path, Split, halves
from .equation import Box, Interval, without_constants
from .regions import find_region
from .stepping import GUARD_BITS, Accuracy, Budget, OutOfWorkError, Stepper, TooWideError
from .taylor import Enclosure
from .theorem import Finding, Problem, Singularity, common_singularity
from .trap import Chart, Region, Trap

# The steps' tolerance is this many bits below the width asked for: errors add up, and the problem amplifies them.
SPARE_BITS = 28
# Fewer digits than this save little, and leave too few terms for the ratio test.
MIN_WORKING_DIGITS = 6
# The work allowed for 12 digits, which takes some ten seconds. It grows as the square of the digits.
WORK_LIMIT = 3e7
# Differentiating the tape costs about this many multiplications for each node and component.
SETUP_WORK = 50
# Trying a trap costs about this many for each node, and this many more for each node and component.
TRAP_NODE_WORK = 1500
TRAP_COMPONENT_WORK = 150
# A failure this close to the last, as a fraction of the distance travelled, is reported as the same one.
SAME_PLACE_RTOL = Fraction(1, 10**6)

# Near x* a set is a thin needle along the solutions. A trap sees only the box around it, so it is trapped in slices.
SLICE_COUNT = 15
# A set is followed no closer to x* once a trap leaves more than this fraction of the best width so far.
STALLED_WIDTH_FRACTION = Fraction(9, 10)
# The enclosure of a set's x* is narrowed until it is at most this many times as wide as x* seems to range,
# or this fraction of the limit on work is spent.
TARGET_WIDTH_FACTOR = Fraction(11, 10)
NARROWING_WORK_FRACTION = 0.15
# A piece that has been halved this often lies across a boundary of what can be proved, and is given up.
MAX_HALVINGS = 200


@dataclass
class _Piece:
    """A box of initial data, and the best that has been found for it."""

    y0: Box
    halvings: int = 0
    path: Path | None = None
    finding: Finding = field(default_factory=lambda: Finding(None, None))
    obstacle: str = ""  # why the search of this box ended, if it fell short
    estimates: list[Fraction] = field(default_factory=list)  # of t*, one from each trap
    component_to_cut: int = 0
    halves: "tuple[_Piece, _Piece] | None" = None

    def certificate(self) -> Certificate:
        """Return the certificate for this box."""
        if self.halves is None:
            return self.path
        return Split(self.component_to_cut, self.halves[0].certificate(), self.halves[1].certificate())


@dataclass(frozen=True)
class _Trial:
    """A trap that holds an enclosure, or its middle slice, and the steps that led there."""

    path: Path
    enclosure: Enclosure
    chart: Chart
    region: Region
    singularity: Singularity


class _Obstacles:
    """Remembers what went wrong on the way, since the error that ends a search is seldom its cause."""

    def __init__(self) -> None:
        self._failed_trap: tuple[Fraction, str] | None = None  # up to when it was in view, and why it failed
        self._lost_precision: tuple[Fraction, str] | None = None  # where the last precision gave out, and why

    def note_failed_trap(self, sighting: Sighting, reason: str) -> None:
        """Note that no trap was found from a point."""
        in_view_until = sighting.point.enclosure.time + 2 * ends(sighting.distance).upper
        if sighting.has_diverging_slope():
            self._failed_trap = in_view_until, f"a singularity seems near, but {reason}"
        else:
            self._failed_trap = in_view_until, "the slope stays bounded, but `fun` seems not to be analytic just ahead"

    def note_lost_precision(self, reached: Fraction, error: TooWideError) -> None:
        """Note that the enclosure became too wide for one precision."""
        self._lost_precision = reached, str(error)

    def explain(self, error: NotProvedError, finding: Finding) -> str:
        """Return the reason to give for a search that ended with this error."""
        reached = finding.exists_until
        if reached is None:
            is_out_of_work = isinstance(error, OutOfWorkError)
            return str(error) if is_out_of_work else f"`fun` must be analytic at the start, and there {error}"
        if self._failed_trap and finding.singularity is None and reached < self._failed_trap[0]:
            return f"{self._failed_trap[1]}; then {error}"
        if self._lost_precision and reached < self._lost_precision[0] * (1 + SAME_PLACE_RTOL):
            return (
                f"{self._lost_precision[1]}, as near a point where `fun` is not analytic; with more precision, {error}"
            )
        return str(error)


def find_certificate(problem: Problem, digits: int, effort: float) -> tuple[Certificate, str]:
    """Return the best certificate that the work allows, and what stopped the search if that falls short."""
    budget = Budget(effort * WORK_LIMIT * max(1, digits / 12) ** 2)
    if SETUP_WORK * len(problem.system.y0) * len(problem.system.tape.nodes) > budget.limit:
        return None, "the system is too large for the limit on work"
    search = _Search(problem, digits, budget)
    return search.for_set() if problem.has_balls else search.for_exact_data()


class _Search:
    """The state that all the pieces of one problem share: the work spent, and the precision found necessary."""

    def __init__(self, problem: Problem, digits: int, budget: Budget) -> None:
        self.system, _ = without_constants(problem.system)
        self.has_balls = problem.has_balls
        self.span, self.digits, self.budget = problem.span, digits, budget
        self.bits = math.ceil(max(digits, MIN_WORKING_DIGITS) * math.log2(10)) + SPARE_BITS
        self._accuracy: Accuracy | None = None

    def for_exact_data(self) -> tuple[Certificate, str]:
        """Search for a proof about one solution."""
        piece = self._search_piece(_Piece(self.system.y0), self._is_conclusive)
        return piece.certificate(), piece.obstacle

    def for_set(self) -> tuple[Certificate, str]:
        """Search for a proof about a set, by halving first what is undecided, and then what sets the bounds on x*."""
        # The centre shows at little cost what precision is needed, and whether cutting the set can help at all.
        centre = _Piece(tuple(Interval(interval.middle, interval.middle) for interval in self.system.y0))
        self._search_piece(centre, lambda singularity: True)
        if self._outcome(centre) is None and centre.finding.singularity is None:
            place = self.span.place(centre.finding.exists_until or Fraction(0), self.digits)
            return None, f"from the centre of the balls the search stopped near {place}, where {centre.obstacle}"

        whole = self._search_piece(_Piece(self.system.y0), self._is_conclusive)
        pieces = [whole]
        while (piece := self._next_to_cut(pieces)) is not None:
            boxes = halves(piece.y0, piece.component_to_cut)
            lower, upper = (self._search_piece(_Piece(box, piece.halvings + 1), self._is_conclusive) for box in boxes)
            if self._outcome(piece) and not self._outcome(lower) == self._outcome(upper) == self._outcome(piece):
                break  # the piece was cut only to narrow the bounds, which is not worth losing the theorem
            if self.budget.spent > self.budget.limit:
                return whole.certificate(), self._set_obstacle(piece, "until the limit on work was reached")
            piece.halves = lower, upper
            pieces = [other for other in pieces if other is not piece] + [lower, upper]
        undecided = next((piece for piece in pieces if self._outcome(piece) is None), whole)
        return whole.certificate(), self._set_obstacle(undecided, "to no avail")

    @staticmethod
    def _set_obstacle(piece: _Piece, ending: str) -> str:
        """Return the reason to give for a set of which this piece stayed undecided."""
        return f"for some values in the balls {piece.obstacle}, and the balls were cut into smaller ones {ending}"

    def _outcome(self, piece: _Piece) -> Outcome | None:
        """Return the outcome that has been found for a piece, if any."""
        return self.span.outcome(piece.finding)

    def _next_to_cut(self, pieces: list[_Piece]) -> _Piece | None:
        """Return the piece to halve next, or None if no more is to be gained. The pieces are in order of age."""
        outcomes = {self._outcome(piece) for piece in pieces}
        if len(outcomes - {None}) > 1 or self.budget.spent > self.budget.limit:
            return None
        if None in outcomes:
            undecided = next(piece for piece in pieces if self._outcome(piece) is None)
            return undecided if undecided.halvings < MAX_HALVINGS else None

        whole = common_singularity(piece.finding.singularity for piece in pieces)
        if whole is None or Outcome.COMPLETED in outcomes or self.span.has_digits(whole.time, self.digits):
            return None
        times = [(piece.finding.singularity.time, piece) for piece in pieces if piece.finding.singularity]
        estimates = [estimate for piece in pieces for estimate in piece.estimates]
        is_tight = whole.time.width <= TARGET_WIDTH_FACTOR * (max(estimates) - min(estimates))
        if is_tight or self.budget.spent > NARROWING_WORK_FRACTION * self.budget.limit:
            return None
        outermost = [(time, piece) for time, piece in times if time.lower == whole.time.lower]
        outermost += [(time, piece) for time, piece in times if time.upper == whole.time.upper]
        _, widest = max(outermost, key=lambda pair: pair[0].width)
        return widest if widest.halvings < MAX_HALVINGS else None

    def _is_conclusive(self, singularity: Singularity) -> bool:
        """Return whether a singularity lies beyond the span, or within it and to all the digits asked for."""
        outcome = self.span.outcome(Finding(None, singularity))
        if outcome is None:
            return False
        return outcome == Outcome.COMPLETED or self.span.has_digits(singularity.time, self.digits)

    def _search_piece(self, piece: _Piece, suffices: Callable[[Singularity], bool]) -> _Piece:
        """Fill in a piece with the best that can be found, raising the precision while that may help."""
        obstacles = _Obstacles()
        while True:
            try:
                with working_precision(self.bits + GUARD_BITS):
                    self._follow(piece, suffices, obstacles)
                return piece
            except NotProvedError as error:
                singularity = piece.finding.singularity
                # x* may be the end of the span exactly, which no precision could decide.
                is_at_end = singularity and self.span.has_digits(singularity.time, self.digits)
                if not isinstance(error, TooWideError) or is_at_end or self._is_wide(piece):
                    piece.obstacle = obstacles.explain(error, piece.finding)
                    return piece
                obstacles.note_lost_precision(piece.finding.exists_until or Fraction(0), error)
                self.bits *= 2

    def _is_wide(self, piece: _Piece) -> bool:
        """Return whether a piece's box is wider than the error of a step, so that more precision would not help."""
        return any(interval.width * 2**self.bits > (abs(interval.middle) or 1) for interval in piece.y0)

    def _follow(self, piece: _Piece, suffices: Callable[[Singularity], bool], obstacles: _Obstacles) -> None:
        """Step from a piece's box at the present precision, until the span ends or no closer trap is wanted."""
        if self._accuracy is None or self._accuracy.bits != self.bits:
            self._accuracy = Accuracy(self.system, self.bits)
        if piece.halvings:  # so that even halves which fail at once use up the work
            self.budget.spend(self._accuracy.expansion_work + self._accuracy.image_work)
        stepper = Stepper(self._accuracy, piece.y0, self.budget)
        try:
            if self._is_wide(piece):
                self._trap_wide_set(piece, stepper, obstacles)
            else:
                self._trap_narrow_set(piece, stepper, obstacles, suffices)
        finally:
            has_gone_further = stepper.time is not None and stepper.time >= (piece.finding.exists_until or 0)
            has_completed = stepper.time is not None and stepper.time == self.span.length
            if has_completed or (has_gone_further and piece.finding.singularity is None):
                piece.path, piece.finding = stepper.path(), Finding(stepper.time, None)
            if stepper.is_set:
                piece.component_to_cut = stepper.most_influential_component()

    def _trap_narrow_set(
        self, piece: _Piece, stepper: Stepper, obstacles: _Obstacles, suffices: Callable[[Singularity], bool]
    ) -> None:
        """Trap the whole enclosure ever closer to x*, until the result suffices."""
        for trial in self._trials(stepper, obstacles, slice_count=1):
            best = piece.finding.singularity
            if best is None or trial.singularity.time.width < best.time.width or suffices(trial.singularity):
                piece.path = replace(trial.path, traps=[(trial.chart, trial.region)])
                piece.finding = Finding(trial.enclosure.time, trial.singularity)
                piece.estimates = [trial.singularity.time.middle]
            if suffices(trial.singularity):
                return

    def _trap_wide_set(self, piece: _Piece, stepper: Stepper, obstacles: _Obstacles) -> None:
        """Find the point from which the middle slice of the enclosure is trapped best, and trap every slice there."""
        trials: list[_Trial] = []
        try:
            for trial in self._trials(stepper, obstacles, SLICE_COUNT):
                time = trial.singularity.time
                last_width = trials[-1].singularity.time.width if trials else math.inf
                trials.append(trial)
                all_slices = Interval(time.lower - SLICE_COUNT * time.width, time.upper + SLICE_COUNT * time.width)
                is_precise = self._is_conclusive(replace(trial.singularity, time=all_slices))
                if is_precise or time.width / STALLED_WIDTH_FRACTION > last_width:
                    break
            else:
                return
        except TooWideError:
            if not trials:
                raise

        # The slice that is furthest ahead is the hardest, and may be trapped only from an earlier point.
        for trial in sorted(trials, key=lambda trial: trial.singularity.time.width):
            try:
                found = [self._trap(trial.chart, part) for part in trial.enclosure.slices(SLICE_COUNT)]
            except OutOfWorkError:
                raise
            except NotProvedError as error:
                piece.obstacle = f"a singularity seems near, but {error}"
                continue
            piece.path = replace(trial.path, traps=[(chart, region) for chart, region, _ in found])
            piece.finding = Finding(trial.enclosure.time, common_singularity(claim for _, _, claim in found))
            piece.estimates = [claim.time.middle for _, _, claim in found]
            piece.obstacle = "the span may end before x*"
            return

    def _trials(self, stepper: Stepper, obstacles: _Obstacles, slice_count: int) -> Iterator[_Trial]:
        """Take the steps, and yield a trial at each point from which the middle one of so many slices is trapped."""
        approach = Approach(stepper.is_set)
        for point in stepper.points(self.span.length):
            if not approach.observe(point):
                continue
            now, before = approach.sightings[-1], approach.sightings[len(approach.sightings) // 3]
            middle_slice = point.enclosure.slice(slice_count // 2, slice_count)
            reasons = []
            for chart in guess_charts(self.system, now, before):
                try:
                    trapped = self._trap(chart, middle_slice)
                except OutOfWorkError:
                    raise
                except NotProvedError as error:
                    reasons.append(str(error))
                else:
                    yield _Trial(stepper.path(), point.enclosure, *trapped)
                    break
            else:
                obstacles.note_failed_trap(now, reasons[0] if reasons else "it follows no law that was tried")

    def _trap(self, chart: Chart, enclosure: Enclosure) -> tuple[Chart, Region, Singularity]:
        """Centre a chart on an enclosure, and find a region in it that traps the solutions."""
        trap = Trap(self.system, chart, enclosure)
        self.budget.spend(len(trap.tape.nodes) * (TRAP_NODE_WORK + TRAP_COMPONENT_WORK * len(self.system.y0)))
        if self.has_balls:
            trap = Trap(self.system, recentred(chart, trap.initial), enclosure)
        return trap.chart, *find_region(trap, least_width=arb(2) ** -self.bits)
