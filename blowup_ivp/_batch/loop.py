"""Take every member of a family through one run. Members leave the arrays as they end."""

from typing import Any, NamedTuple

import numpy as np

from .._common.arrays import Array, as_real
from .._common.each import Each, where
from .._common.members import gather, select
from .._driver.accuracy import CALLS_PER_ATTEMPT
from .._driver.log import LOGGER
from .._integrator.run import Run
from .._output.ending import Cause, Ending
from .._problem.options import Options, Tolerance
from .._problem.span import Point, Position
from .family import Family, FamilySlopes
from .output import BatchOutput, Store


class Ended(NamedTuple):
    """How each member's run ended."""

    ending: Ending
    y: Array
    top_speed: Array
    pause: Each  # as in a `NearMiss`
    calls: Each  # of this run and those before it, if there is a budget


def run_family(
    family: Family,
    options: Options,
    tolerance: Tolerance,
    calls: Each = 0,
    stop: Each | None = None,
    store: Store | None = None,
    purpose: str = "solution",
) -> Ended:
    """A member that needs anything that only the single solver has ends with a cause after `Cause.ENDLESS`."""
    count, budget, members = len(family), options.max_nfev, np.arange(len(family))
    rhs, y0 = FamilySlopes(family, None if budget is None else calls), np.array(as_real(family.y0))
    start = Point(Position(family.span.start, 0.0), y0, rhs(family.span.start, y0))
    output = None if store is None else BatchOutput(store, members, start.position, y0)
    run = Run(rhs, None, options, tolerance, start, output, dense=store is not None and len(store.points) > 0)
    if stop is not None:
        run.until(stop)
    run.cause = where(np.isfinite(start.slope).all(axis=0), run.cause, Cause.NOT_FINITE)
    parts: list[tuple[Array, Any]] = []
    while True:
        if budget is not None:
            run.cause = where(
                (run.cause == Cause.RUNNING) & (run.kernel.rhs.calls + CALLS_PER_ATTEMPT > budget),
                Cause.EXPLAINED,
                run.cause,
            )
        run.cause = where(run.cause == Cause.RUNNING, run.trouble, run.cause)
        if np.count_nonzero(run.cause):
            ended = np.broadcast_to(run.cause != Cause.RUNNING, len(members))
            leaving, staying = np.flatnonzero(ended), np.flatnonzero(~ended)
            parts.append((members[leaving], select(_summary(run), leaving)))
            if not len(staying):
                result: Ended = gather(parts, count)
                most = np.max(result.ending.calls)
                LOGGER.debug("%s: %d members together, rtol=%.0e, up to %d calls", purpose, count, tolerance.rtol, most)
                return result
            run.forget_step()
            run, members = select(run, staying), members[staying]
        run.attempt()


def _summary(run: Any) -> Ended:
    y = run.kernel.state() if run.output is None else run.output.y
    return Ended(
        run.ending(),
        y,
        run.kernel.top_speed(),
        run.sensitivity.pause,
        0 if run.kernel.rhs.calls is None else run.kernel.rhs.calls,
    )
