"""The runs for the paper's transformations: a preview by the default method, then the paper's own."""

import contextlib
import math
from dataclasses import replace

from .._driver import accuracy, driver, equivalence
from .._driver.runs import Runs
from .._output import messages
from .._output.ending import Cause, Ending
from .._output.solution import Solution
from .._problem.options import COMMON_OPTIONS
from .._problem.rhs import BudgetSpentError
from .._problem.user_functions import OUT_OF_RANGE
from .run import LAST_STRETCH, ParametricRun
from .transformation import make_transformation

# Derivatives by differences carry noise of 1e-12, which a tighter tolerance would chase.
DIFFERENCES_RTOL = 1e-11


def solve_parametric(runs: Runs) -> Solution:
    options, request, span = runs.options, runs.request, runs.span
    common = {name: value for name, value in options.for_stepper.items() if name in COMMON_OPTIONS}
    unnamed = replace(options, stepper=None, for_stepper=common, check=True)
    # Its xi is not the paper's, and so is left unknown.
    default = Runs(runs.rhs, runs.jacobian, unnamed, request, xi0=math.nan)
    output = None
    try:
        transformation = make_transformation(runs.rhs, runs.jacobian, options)
        preview = driver.solve(default)
        ending = preview.ending
        if ending.cause == Cause.EVENT and ending.ahead < LAST_STRETCH * span.travelled(ending.position):
            # The steps must know of the singularity behind the event.
            with contextlib.suppress(*OUT_OF_RANGE):  # a table may end before it
                preview = driver.solve(Runs(runs.rhs, runs.jacobian, unnamed, replace(request, events=None), math.nan))
        if preview.checked_to == span.start and preview.notes:  # no second run solves the same equation
            return preview
        if preview.ending.cause == Cause.BUDGET or (
            preview.ending.cause == Cause.EXPLAINED and preview.ending.position.x == span.start
        ):
            return preview
        if not equivalence.holds_up_to(runs, preview.ending.position):
            return Solution(
                Ending(Cause.EXPLAINED, runs.start.position), runs.output(), notes=(messages.OTHER_EQUATION,)
            )

        tolerance = options.tolerance
        if accuracy.grazes(preview.ending, span, tolerance.rtol):
            by_differences = transformation.differential and transformation.differential.by_differences
            tolerance = tolerance.at(
                max(min(tolerance.rtol, preview.rtol), DIFFERENCES_RTOL if by_differences else accuracy.TIGHTEST_RTOL)
            )
        elif preview.ending.has_located_end and not options.tolerance_given:
            tolerance = tolerance.at(accuracy.ACCURATE_RTOL)
        run = ParametricRun(runs, default, tolerance, transformation, preview)
        output = run.output
        return run.run()
    except BudgetSpentError:
        output = output or default.furthest()
        return Solution(Ending(Cause.BUDGET, output.position), output)
