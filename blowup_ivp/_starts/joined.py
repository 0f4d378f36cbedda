"""The output of a singular start and that of the solve which went on from it, as one."""

import copy

import numpy as np

from .._common.arrays import Array
from .._output.collector import OutputCollector
from .._output.solution import Solution
from .._problem.options import Request


class Joined(OutputCollector):
    """Complete: nothing more is added to it."""

    def __init__(self, start: OutputCollector, rest: OutputCollector) -> None:
        super().__init__(start.problem, Request(), start.xi0)
        self._start, self.rest, self.request = start, rest, start.request
        self.position, self.xi, self.xi_scale, self.y = rest.position, rest.xi, rest.xi_scale, rest.y
        self.interpolants, self.events = start.interpolants + rest.interpolants, copy.copy(rest.events)
        if start.events is not None and self.events is not None:
            self.events.found = [a + b for a, b in zip(start.events.found, self.events.found, strict=True)]

    @property
    def last_xi(self) -> float:
        return self.rest.last_xi

    def columns(self) -> tuple[Array, Array, Array]:
        shared = int(self.request.t_eval is None)  # the point at which they meet
        t, xi, y = (
            np.concatenate([early, late[..., shared:]], axis=-1)
            for early, late in zip(self._start.columns(), self.rest.columns(), strict=True)
        )
        return t, xi, y


def regular_start(solution: Solution) -> tuple[float, Array]:
    """The first x and state of the solution from which a run can be made."""
    output = solution.output
    problem = (output.rest if isinstance(output, Joined) else output).problem
    return problem.span.start, problem.y0
