"""A star from its centre, where the equations are 0/0, to its surface, where the pressure vanishes.

It is a relativistic ball of uniform density, in SI units, whose radius has a closed form.
"""

import matplotlib.pyplot as plt
import numpy as np

from blowup_ivp import event, plot_blowup, solve_blowup_ivp

G, C, SUN = 6.6743e-11, 299_792_458.0, 1.9884e30
DENSITY, CENTRAL_PRESSURE = 5e17, 1e34


def star(r, state):
    """The Tolman-Oppenheimer-Volkoff equations."""
    mass, pressure = state
    gravity = G * (mass + 4 * np.pi * r**3 * pressure / C**2) / (r * (r - 2 * G * mass / C**2))
    return [4 * np.pi * r**2 * DENSITY, -(DENSITY + pressure / C**2) * gravity]


surface = event(lambda r, state: state[1], terminal=True)
result = solve_blowup_ivp(star, (0, 1e5), [0.0, CENTRAL_PRESSURE], events=surface, rtol=1e-10, dense_output=True)
radius, mass = result.t[-1], result.y[0, -1]

p = CENTRAL_PRESSURE / (DENSITY * C**2)
exact = C * np.sqrt(3 * (1 - ((1 + p) / (1 + 3 * p)) ** 2) / (8 * np.pi * G * DENSITY))
print(f"radius {radius:.3f} m; the closed form gives {exact:.3f} m")
print(f"mass {mass / SUN:.3f} Suns")
figure, panel = plt.subplots(figsize=(6, 4), layout="constrained")
plot_blowup(result, panel)
panel.set(xlabel="radius (m)", title="Mass, y[0], and pressure, y[1]")
figure.savefig("star.png")
