"""Join the output of a singular start to that of the solve which went on from it, for `solve` and `_continuation`."""

import copy

import numpy as np

from .._common.arrays import Array
from .._output.collector import OutputCollector
from .._output.solution import Solution
from .._problem.options import Request


class JoinedOutput(OutputCollector):
    """The output of a `start` followed by that of the `rest`. It is complete: nothing more is added to it."""

    def __init__(self, start: OutputCollector, rest: OutputCollector) -> None:
        super().__init__(start.problem, Request(), start.xi0)
        self._start = start
        self.rest = rest
        self.request = start.request
        self.position, self.xi, self.xi_scale, self.y = rest.position, rest.xi, rest.xi_scale, rest.y
        self.interpolants = start.interpolants + rest.interpolants
        self.events = copy.copy(rest.events)
        if start.events is not None and self.events is not None:
            self.events.found = [a + b for a, b in zip(start.events.found, self.events.found, strict=True)]

    @property
    def last_xi(self) -> float:
        return self.rest.last_xi

    def columns(self) -> tuple[Array, Array, Array]:
        """Return the x, xi and y of all output points."""
        shared = int(self.request.t_eval is None)  # without `t_eval`, both hold the point at which they meet
        t, xi, y = (
            np.concatenate([early, late[..., shared:]], axis=-1)
            for early, late in zip(self._start.columns(), self.rest.columns(), strict=True)
        )
        return t, xi, y


def regular_start(solution: Solution) -> tuple[float, Array]:
    """Return the first x and state of the solution from which a run can be made."""
    output = solution.output
    problem = (output.rest if isinstance(output, JoinedOutput) else output).problem
    return problem.span.start, problem.y0
