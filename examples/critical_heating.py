"""The heating above which a slab explodes, u_t = u_xx + heating * exp(u).

Steady states on (0, 1) exist up to a heating of 3.5138; twenty intervals lower that a little.
"""

import numpy as np

from blowup_ivp import find_critical, plot_blowup

INTERVALS = 20


def slab(t, u, heating):
    return np.diff(u, 2, prepend=0, append=0) * INTERVALS**2 + heating * np.exp(u)


# Just above the critical value the explosion comes late, so the span must be long.
cold = np.zeros(INTERVALS - 1)
found = find_critical(slab, (0, 100), cold, bracket=(1, 10), rtol=1e-3, solver="LSODA", dense_output=True)
print(f"critical heating: {found.value:.2f}")
print(f"below it: {found.below.outcome}; above it: {found.above.outcome}")
plot_blowup(found, components=INTERVALS // 2 - 1)[0].figure.savefig("critical_heating.png")
