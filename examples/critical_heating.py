"""The heating above which a slab explodes, u_t = u_xx + heating * exp(u), by bisection on the outcome.

Steady states on (0, 1) exist up to a heating of 3.5138; twenty intervals lower that a little.
"""

import numpy as np

from blowup_ivp import solve_blowup_ivp

INTERVALS = 20


def slab(t, u, heating):
    return np.diff(u, 2, prepend=0, append=0) * INTERVALS**2 + heating * np.exp(u)


low, high = 1.0, 10.0
while high - low > 1e-3:
    heating = (low + high) / 2
    # Just above the critical value the explosion comes late, so the span must be long.
    result = solve_blowup_ivp(slab, (0, 1000), np.zeros(INTERVALS - 1), args=(heating,), rtol=1e-6)
    if not result.success:
        raise RuntimeError(result.message)
    low, high = (low, heating) if result.outcome == "blowup" else (heating, high)
print(f"critical heating: {(low + high) / 2:.2f}")
