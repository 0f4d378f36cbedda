"""Everything that the runs of one solve share."""

import math
from dataclasses import replace
from typing import NamedTuple

from .._integrator.run import Run
from .._output.collector import Output, OutputCollector
from .._output.ending import Ending
from .._problem.jacobian import Jacobian
from .._problem.options import Options, Request, Tolerance
from .._problem.rhs import RightHandSide
from .._problem.span import Point


class Finished(NamedTuple):
    """A run from the start that has ended."""

    ending: Ending
    tolerance: Tolerance
    output: OutputCollector | None


class Runs:
    """Makes the runs of one problem, and remembers whose output went furthest, in case the budget ends."""

    def __init__(
        self, rhs: RightHandSide, jacobian: Jacobian, options: Options, request: Request, xi0: float = 0.0
    ) -> None:
        self.rhs, self.jacobian, self.options, self.request, self._xi0 = rhs, jacobian, options, request, xi0
        self.span, self.start = rhs.span, rhs.start()
        self._outputs: list[OutputCollector] = []

    def output(self) -> OutputCollector:
        kept = [self.furthest()] if self._outputs else []
        self._outputs = [*kept, OutputCollector(self.rhs.problem, self.request, self._xi0)]
        return self._outputs[-1]

    def furthest(self) -> OutputCollector:
        return max(self._outputs or [self.output()], key=lambda output: self.span.travelled(output.position))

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

    def complete(self, tolerance: Tolerance, most_calls: float = math.inf) -> Finished:
        """A whole run, with its output."""
        output = self.output()
        run = self.new(tolerance, output)
        return Finished(run.finish(most_calls), tolerance, output)
