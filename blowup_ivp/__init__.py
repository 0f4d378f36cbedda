"""Find where, and how, the solution of an ordinary differential equation blows up.

Start with `solve_blowup_ivp`, which takes the arguments of ``scipy.integrate.solve_ivp``.
"""

from ._api.batch import solve_blowup_batch
from ._api.build import is_compiled
from ._api.critical import CriticalResult, find_critical
from ._api.plot import plot_blowup
from ._api.prove import BlowupProof, prove_blowup
from ._api.solve import solve_blowup_ivp
from ._api.transform import transform
from ._batch.answers import BlowupBatchResult
from ._common.outcome import Outcome
from ._output.events import blowup_event, event
from ._output.result import BlowupResult, Singularity
from ._paper.g import arc_length
from ._stepping.rk4 import RK4

__version__ = "0.3.0"

__all__ = [
    "RK4",
    "BlowupBatchResult",
    "BlowupProof",
    "BlowupResult",
    "CriticalResult",
    "Outcome",
    "Singularity",
    "arc_length",
    "blowup_event",
    "event",
    "find_critical",
    "is_compiled",
    "plot_blowup",
    "prove_blowup",
    "solve_blowup_batch",
    "solve_blowup_ivp",
    "transform",
]
