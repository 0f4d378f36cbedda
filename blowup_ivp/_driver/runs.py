"""Everything that the runs of one solve share."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from logging import DEBUG
from typing import NamedTuple

from .._common.each import Each
from .._integrator.run import Run
from .._output.collector import Output, OutputCollector
from .._output.ending import Cause, Ending
from .._problem.jacobian import Jacobian
from .._problem.options import Options, Request, Tolerance
from .._problem.rhs import RightHandSide
from .._problem.span import Point
from .._stepping.array_kernel import ArrayKernel
from .._stepping.step_size import GOLDEN
from .log import LOGGER, log_run

# A longer mesh is thinned to this many points, which still crowd where its steps did.
MESH_POINTS = 100


class Finished(NamedTuple):
    """A run from the start that has ended."""

    ending: Ending
    tolerance: Tolerance
    output: OutputCollector | None


class Runs:
    """Makes the runs of one problem, and remembers whose output went furthest, in case the budget ends.

    `mesh` holds the steps of a run that met a singularity which another passed. Later runs step as finely.
    """

    def __init__(
        self, rhs: RightHandSide, jacobian: Jacobian, options: Options, request: Request, xi0: float = 0.0
    ) -> None:
        self.rhs, self.jacobian, self.options, self.request, self._xi0 = rhs, jacobian, options, request, xi0
        self.span, self.start = rhs.span, rhs.start()
        self.mesh: Sequence[float] = ()
        self._outputs: list[OutputCollector] = []

    def output(self) -> OutputCollector:
        kept = [self.furthest()] if self._outputs else []
        self._outputs = [*kept, OutputCollector(self.rhs.problem, self.request, self._xi0)]
        return self._outputs[-1]

    def furthest(self) -> OutputCollector:
        return max(self._outputs or [self.output()], key=lambda output: self.span.travelled(output.position))

    def discard(self, output: OutputCollector) -> None:
        """It has gone past the end of the solution."""
        self._outputs = [other for other in self._outputs if other is not output]

    def new(
        self,
        tolerance: Tolerance,
        output: Output | None = None,
        start: Point | None = None,
        first_step: float | None = None,
        dense: bool = False,
    ) -> Run:
        """`dense` asks for a law that is accurate all along the tail, as dense output does by itself."""
        dense = dense or (isinstance(output, OutputCollector) and output.request.dense)
        options = self.options if start is None else replace(self.options, first_step=first_step)
        return Run(self.rhs, self.jacobian, options, tolerance, start or self.start, output, dense)

    def follow_mesh(self, run: Run, stop: float, most_calls: float) -> None:
        """Take a run along `mesh`, and leave it ready to go on to `stop`."""
        if not self.mesh:
            run.until(stop)
            return
        direction, points = self.span.direction, self.mesh[:: -(len(self.mesh) // MESH_POINTS + 1)][::-1]
        share = GOLDEN * math.log10(run.tolerance.rtol) % 1  # runs that shared their steps would share their errors
        for x in (first + share * (second - first) for first, second in pairwise(points)):
            if direction * (stop - x) > 0 and run.here.position.distance_to(x, direction) > 0:
                run.until(x)
                if run.finish(most_calls).cause not in (Cause.ARRIVED, Cause.RUNNING):
                    return
        run.until(stop)

    def finish(self, run: Run, purpose: str, most_calls: Each = math.inf, stop: float | None = None) -> Ending:
        """Take a new run to its end, or to `stop`, and log it."""
        most_calls = float(most_calls)
        try:
            if self.mesh or stop is not None:
                self.follow_mesh(run, self.span.end if stop is None else stop, most_calls)
            return run.finish(most_calls)
        finally:
            log(run, purpose)

    def complete(self, tolerance: Tolerance, most_calls: float = math.inf, purpose: str = "solution") -> Finished:
        """A whole run, with its output."""
        output = self.output()
        return Finished(self.finish(self.new(tolerance, output), purpose, most_calls), tolerance, output)

    def steps_of(self, tolerance: Tolerance, most_calls: float) -> list[float]:
        """The ends of the steps of a run, which is made again for them."""
        run, mesh = self.new(tolerance), []
        while not run.cause and run.calls < most_calls:
            run.attempt()
            mesh.append(float(run.here.position.x))
        log(run, "steps to a disputed singularity")
        return mesh


def log(run: Run, purpose: str) -> None:
    if not LOGGER.isEnabledFor(DEBUG):
        return
    stepper = "transformed DOP853 and Radau" if run.has_been_implicit else "transformed DOP853"
    for_jacobians = run.kernel.jacobian_calls if isinstance(run.kernel, ArrayKernel) else 0
    calls, x = int(run.calls) + for_jacobians, float(run.here.position.x)
    log_run(purpose, stepper, run.tolerance.rtol, calls, int(run.cause), x, for_jacobians)
