"""With scipy-stubs, a result goes wherever solve_ivp's does."""

import numpy as np
from scipy.integrate import OdeSolution, solve_ivp
from scipy.integrate._ivp.ivp import OdeResult

from blowup_ivp import RK4, event, solve_blowup_ivp


def dense(result: "OdeResult[np.float64]") -> OdeSolution | None:
    return result.sol


dense(solve_blowup_ivp(lambda x, y: y**2, (0, 2), [1.0]))
solve_ivp(lambda x, y: y, (0, 1), [1.0], events=event(lambda x, y: y[0] - 2, terminal=True))
RK4(lambda x, y: y, 0.0, [1.0], 1.0, step=0.1).step()
