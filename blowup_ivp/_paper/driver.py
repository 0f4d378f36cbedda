"""Make the runs of a solve by one of the paper's transformations. `_api` calls this in place of the default driver."""

import contextlib
import math
from dataclasses import replace

from .._driver import accuracy, driver, equivalence
from .._driver.runs import Runs
from .._output import messages
from .._output.ending import Cause, Ending
from .._output.solution import Solution
from .._problem.options import COMMON_OPTIONS, Tolerance
from .._problem.rhs import BudgetSpentError
from .._problem.user_functions import OUT_OF_RANGE
from .run import LAST_STRETCH_SHARE, ParametricRun
from .transformation import Transformation, make_transformation

# Derivatives by differences carry noise of 1e-12, which a tighter tolerance would chase.
TIGHTEST_DIFFERENCES_RTOL = 1e-11


def solve_parametric(runs: Runs) -> Solution:
    """Return the solution in the paper's variable, after a *preview* by the default method that gives the verdict."""
    options, span = runs.options, runs.span
    common = {name: value for name, value in options.for_stepper.items() if name in COMMON_OPTIONS}
    default_options = replace(options, stepper=None, for_stepper=common, check=True)
    # The default method's xi is not the paper's, and so is left unknown.
    default = Runs(runs.rhs, runs.jacobian, default_options, runs.request, xi0=math.nan)
    output = preview = None
    try:
        transformation = make_transformation(runs.rhs, runs.jacobian, options)
        preview = driver.solve(default)
        ending = preview.ending
        if ending.cause == Cause.EVENT and ending.ahead < LAST_STRETCH_SHARE * span.travelled(ending.position):
            # The steps must know of the singularity behind the event.
            with contextlib.suppress(*OUT_OF_RANGE):  # a table may end before it
                without_events = replace(runs.request, events=None)
                preview = driver.solve(Runs(runs.rhs, runs.jacobian, default_options, without_events, xi0=math.nan))
        if _is_final(preview, span.start):
            return preview
        if not equivalence.holds_up_to(runs, preview.ending.position):
            return Solution(
                Ending(Cause.EXPLAINED, runs.start.position), runs.output(), notes=(messages.OTHER_EQUATION,)
            )

        tolerance = _tolerance_after(preview, runs, transformation)
        run = ParametricRun(runs, default, tolerance, transformation, preview)
        output = run.output
        solution = run.run()
        if options.fixed_step and run.has_broken_down:
            return _with_true_cause(solution, ParametricRun(default, default, tolerance, transformation, preview))
        return solution
    except BudgetSpentError:
        if preview is not None and preview.ending.cause == Cause.SINGULAR:
            return replace(preview, notes=(messages.NOT_TRANSFORMED,))
        outputs = [default.furthest()] if output is None else [output, default.furthest()]
        output = max(outputs, key=lambda candidate: float(span.travelled(candidate.position)))
        return Solution(Ending(Cause.BUDGET, output.position), output)


def _is_final(preview: Solution, x0: float) -> bool:
    """Return whether the `preview` is the answer, because no run in the paper's variable can follow it."""
    ending = preview.ending
    cannot_be_repeated = preview.checked_to == x0 and bool(preview.notes)  # no second run solves the same equation
    failed_at_start = ending.cause == Cause.EXPLAINED and ending.position.x == x0
    return bool(cannot_be_repeated or failed_at_start or ending.cause == Cause.BUDGET)


def _tolerance_after(preview: Solution, runs: Runs, transformation: Transformation) -> Tolerance:
    """Return the tolerance of the paper's run: the user's, unless the `preview` shows that a tighter one is needed."""
    tolerance = runs.options.tolerance
    if accuracy.grazes(preview.ending, runs.span, tolerance.rtol):
        by_differences = transformation.differential is not None and transformation.differential.by_differences
        tightest = TIGHTEST_DIFFERENCES_RTOL if by_differences else accuracy.TIGHTEST_RTOL
        return tolerance.at(max(min(tolerance.rtol, preview.rtol), tightest))
    if preview.ending.has_located_end and not runs.options.tolerance_given:
        return tolerance.at(accuracy.ACCURATE_RTOL)
    return tolerance


def _with_true_cause(failed: Solution, adaptive: ParametricRun) -> Solution:
    """Return a failed solution by fixed steps, with a message that blames the transformation if that is at fault.

    A fixed step that is too long fails just as one does that meets a zero of g, or a turn of t. Adaptive steps on
    the same system tell the two apart: they fail only in the second case, which no shorter step would mend.
    """
    with contextlib.suppress(BudgetSpentError):
        notes = adaptive.run().notes
        if adaptive.has_broken_down:
            return replace(failed, notes=notes)
    return failed
