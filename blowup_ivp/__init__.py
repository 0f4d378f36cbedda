"""Find where, and how, the solution of an ordinary differential equation blows up."""

from ._batch import BlowupBatchResult, solve_blowup_batch
from ._events import blowup_event, event
from ._g import arc_length
from ._outcome import Outcome
from ._plot import plot_blowup
from ._result import BlowupResult
from ._rk4 import RK4
from ._solve import solve_blowup_ivp
from ._transform import transform

__all__ = [
    "RK4",
    "BlowupBatchResult",
    "BlowupResult",
    "Outcome",
    "arc_length",
    "blowup_event",
    "event",
    "plot_blowup",
    "solve_blowup_batch",
    "solve_blowup_ivp",
    "transform",
]
