"""Hold what the runs of one solve share, and make its transformed runs.

A run is one integration at one tolerance. Everything that solves a single problem, in this folder and above it, is
handed a `Runs`. It also keeps the best answer so far, which `driver.solve` returns if `max_nfev` runs out.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._common.each import Each
from .._integrator.run import Run
from .._output import messages
from .._output.collector import Output, OutputCollector
from .._output.ending import Cause, Ending
from .._output.solution import Solution
from .._problem.jacobian import Jacobian
from .._problem.options import Options, Request, Tolerance
from .._problem.rhs import RightHandSide
from .._problem.span import Point
from .._stepping.step_size import GOLDEN_RATIO_FRACTION
from . import accuracy
from .log import log_transformed_run

# A longer mesh is thinned to this many points before a run follows it. They still crowd where its steps did.
MOST_FOLLOWED_MESH_POINTS = 100


class Finished(NamedTuple):
    """A transformed run from the start that has ended."""

    ending: Ending
    tolerance: Tolerance
    output: OutputCollector | None  # None for a run that only checks another


class Runs:
    """One problem with its options, from which runs are made.

    `start` is the initial point. `disputed_mesh` is empty, or holds the ends of the steps of a run that met a
    singularity which another run passed. Every run that `finish` then makes steps as finely, so as not to step over it.
    """

    def __init__(
        self, rhs: RightHandSide, jacobian: Jacobian, options: Options, request: Request, xi0: float = 0.0
    ) -> None:
        self.rhs = rhs
        self.jacobian = jacobian
        self.options = options
        self.request = request
        self.span = rhs.span
        self.start = rhs.start()
        self.disputed_mesh: Sequence[float] = ()
        self._xi0 = xi0
        # For the case that the budget ends: the longest earlier output and the newest, and a confirmed singularity.
        self._outputs: list[OutputCollector] = []
        self._provisional: Solution | None = None

    # Making runs.

    def output(self) -> OutputCollector:
        """Return a new, empty output for a run from the start. Of the earlier outputs only the longest is kept."""
        kept = [self.furthest()] if self._outputs else []
        output = OutputCollector(self.rhs.problem, self.request, self._xi0)
        self._outputs = [*kept, output]
        return output

    def new(
        self,
        tolerance: Tolerance,
        output: Output | None = None,
        start: Point | None = None,
        first_step: float | None = None,
        dense: bool = False,
    ) -> Run:
        """Return a transformed run that has yet to take a step, from the initial point or from another `start`.

        `first_step` applies only with a `start`. `dense` asks for a law that is accurate all along the tail, as dense
        output does by itself.
        """
        dense = dense or (isinstance(output, OutputCollector) and output.request.dense)
        options = self.options if start is None else replace(self.options, first_step=first_step)
        return Run(self.rhs, self.jacobian, options, tolerance, start or self.start, output, dense)

    def finish(self, run: Run, purpose: str, most_calls: Each = math.inf, stop: float | None = None) -> Ending:
        """Take a new run to its end, or to `stop`, and log it. Its cause is RUNNING if `most_calls` were too few."""
        most_calls = float(most_calls)
        try:
            if self.disputed_mesh:
                self._follow_disputed_mesh(run, self.span.end if stop is None else stop, most_calls)
            elif stop is not None:
                run.until(stop)
            return run.finish(most_calls)
        finally:
            log_transformed_run(run, purpose)

    def complete(self, tolerance: Tolerance, most_calls: float = math.inf, purpose: str = "solution") -> Finished:
        """Make a whole run from the initial point, with the output that the user asked for."""
        output = self.output()
        ending = self.finish(self.new(tolerance, output), purpose, most_calls)
        return Finished(ending, tolerance, output)

    def mesh_of(self, tolerance: Tolerance, most_calls: float) -> list[float]:
        """Return the ends of the steps of the run at this `tolerance`, which is made again to find them."""
        run = self.new(tolerance)
        mesh = []
        while not run.cause and run.calls < most_calls:
            run.attempt()
            mesh.append(float(run.here.position.x))
        log_transformed_run(run, "steps to a disputed singularity")
        return mesh

    def _follow_disputed_mesh(self, run: Run, stop: float, most_calls: float) -> None:
        """End a step of the `run` within each interval of `disputed_mesh`, and leave it ready to go on to `stop`."""
        direction = self.span.direction
        stride = len(self.disputed_mesh) // MOST_FOLLOWED_MESH_POINTS + 1
        points = self.disputed_mesh[::-stride][::-1]  # thinned from the end, so that the last point is kept
        # Runs that shared their steps would share their errors, so each tolerance has its own place in an interval.
        share = GOLDEN_RATIO_FRACTION * math.log10(run.tolerance.rtol) % 1
        for first, second in pairwise(points):
            x = first + share * (second - first)
            if direction * (stop - x) > 0 and run.here.position.distance_to(x, direction) > 0:
                run.until(x)
                if run.finish(most_calls).cause not in (Cause.ARRIVED, Cause.RUNNING):
                    return
        run.until(stop)

    @contextmanager
    def rhs_lenient(self) -> Iterator[None]:
        """Let a RuntimeError from `fun` only reject a step, in a check of steps of solve_ivp's that got through."""
        self.rhs.is_lenient = True
        try:
            yield
        finally:
            self.rhs.is_lenient = False

    # The answer for the case that the budget ends.

    def keep_as_provisional(self, run: Finished, difference: float) -> None:
        """Keep a run's singularity as the answer for the case that the budget ends before a better one is found.

        `difference` is the distance from the x* of another run, which must bear it out.
        """
        ending = run.ending
        if self.rhs.work.limit == math.inf:  # then there is no budget to end
            return
        if ending.singular is None or ending.cause != Cause.SINGULAR or run.output is None:
            return
        if accuracy.is_lawless_quench(ending) or accuracy.needs_relative_control(ending, run.tolerance):
            return
        x_star = ending.singular.position(self.span.direction)
        distance = self.span.travelled(x_star)
        error_of_steps = accuracy.ERROR_BAR_MARGIN * difference + ending.x_error
        error = accuracy.error_bar(error_of_steps, ending.singular.s_error, x_star.x, distance)
        is_better = self._provisional is None or error < self._provisional.error
        if is_better and accuracy.accurate_enough(error, x_star.x, distance, tolerance_given=True):
            self._provisional = Solution(
                ending, run.output, error=float(error), notes=(messages.CUT_SHORT,), rtol=run.tolerance.rtol
            )

    def cut_back(self, output: OutputCollector, x: float) -> None:
        """Keep of an `output` only its points up to x, where the solution ends, and nothing if it has none there."""
        self._outputs = [other for other in self._outputs if other is not output]
        if self.options.max_nfev is None:
            return
        xs, _, ys = output.columns()
        count = int(np.count_nonzero(self.span.direction * (x - xs) >= 0))
        if count:
            self._outputs.append(output.until(float(xs[count - 1]), ys[:, count - 1]))

    def answer_so_far(self) -> Solution:
        """Return the answer once the budget has ended: a singularity that no run has passed, or the longest output."""
        output = self.furthest()
        unfinished = Ending(Cause.BUDGET, output.position)
        if self._provisional is None or accuracy.has_passed(unfinished, self._provisional.ending, self.span):
            return Solution(unfinished, output)
        return self._provisional

    def furthest(self) -> OutputCollector:
        """Return the output that has gone furthest from x0, or an empty one if there is none yet."""
        return max(self._outputs or [self.output()], key=lambda output: self.span.travelled(output.position))
