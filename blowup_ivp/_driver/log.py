"""Write one log record for each run, for users who ask why a solve was expensive.

A record begins with the run's purpose. These are the purposes in this folder, in the order in which a solve can come
to them, each with the function that asks for the run. A run is logged when it is finished with, not when it begins.

The reference solve and its check:

"solve_ivp's steps" (`drop_in._advance_reference`)
    The options entitle the caller to solve_ivp's answer, or `fun` writes into y. `drop_in.solve_as_remedy` makes this
    run when a transformed run has stalled, and `unchecked` makes it again when `fun` turns out to be impure.
"check" (`check.Check`)
    The reference solve has paused or ended, and may have passed a singularity. There are several if a loose check
    left a doubt, or if one was repeated more tightly or with relative error control.
"check, in the stepper's steps" (`drop_in._finish_check`)
    The check went past the place that stopped the reference solve, and saw nothing there.
"check, to the stepper's end" and "solve_ivp's steps, to where the check ended" (`check.with_stepper_error`)
    One of the two went further than the other, and `y_error` needs both states at one x.

The transformed solution:

"solution" (`driver._solve_without_reference`, `drop_in._transformed_solution`)
    There is no reference solve, or its answer is in doubt and the check is too loose, or kept no output, to replace it.
    With no rtol given, x* is located at 1e-10. The check, at 1e-6, is too loose for that, but serves as the comparison
    run, so that no "looser check" follows. If the check only lacked output, this run repeats it exactly.
    There are two if an event ended the first too early for its steps, or if the first outlasted its share of calls.

Its error estimate, which is made for each repeat of the solution, and for a check that had a near miss:

"looser check" (`judgement._compare_with_looser_run`)
    The solution is singular and no earlier run can be compared with it, or it had a near miss that must recur.
"looser check, to the end" (`judgement._compare_with_looser_run`)
    At the checkpoint the two runs were too far apart for their states to tell the difference in x*.
"tighter check" (`judgement._estimate_error`)
    The solution and the looser run differ by more than that run's own estimate explains, or many steps were rejected.
    Errors may then not be in proportion to tolerances; see `accuracy.needs_tighter_check`.

Its refinement:

"steps to a disputed singularity" and "solution, in another run's steps" (`refinement.refine`)
    The solution went past a singularity that another run met, and may have stepped over it.
"solution, following decays" (`refinement.refine`)
    A component fell below its adaptive absolute tolerance, and then affected the result.
"solution, more tightly" (`refinement._repeat_more_tightly`)
    The error bar is too wide, or errors could have decided the verdict; see `accuracy.is_doubtful`.
"steps of a disputed run" and "to where runs part" (`refinement._last_agreement`)
    Runs disagree on the verdict, so the x up to which they agree is needed.
"to where a decay turns" and "a neighbour within rounding" (`refinement.singular_neighbour`)
    A component grew again after it had decayed, so rounding may have decided whether the solution is singular.
"""

import logging

from .._integrator.run import Run
from .._output.ending import Cause

LOGGER = logging.getLogger("blowup_ivp")


def log_run(
    purpose: str, *, stepper: str, rtol: float, calls: float, cause: int, x: float, jacobian_calls: int = 0
) -> None:
    """Log a run that has ended at x for this `cause`. `jacobian_calls` of its `calls` went into Jacobians."""
    if not LOGGER.isEnabledFor(logging.DEBUG):
        return
    ending = Cause(cause).name.lower().replace("_", " ") if cause else "stopped"
    aside = f" ({jacobian_calls} for Jacobians)" if jacobian_calls else ""
    LOGGER.debug("%s: %s, rtol=%.0e, %d calls%s, %s at x = %.10g", purpose, stepper, rtol, calls, aside, ending, x)


def log_transformed_run(run: Run, purpose: str) -> None:
    """Log a transformed run as it now stands."""
    if not LOGGER.isEnabledFor(logging.DEBUG):
        return
    jacobian_calls = run.kernel.jacobian_calls
    log_run(
        purpose,
        stepper="transformed DOP853 and Radau" if run.has_been_implicit else "transformed DOP853",
        rtol=run.tolerance.rtol,
        calls=int(run.calls) + jacobian_calls,
        cause=int(run.cause),
        x=float(run.here.position.x),
        jacobian_calls=jacobian_calls,
    )
