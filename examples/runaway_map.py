"""Ignition of a fuel that runs out, over the cooling and the initial temperature.

The temperature never blows up, so ignition is an event. The members that ignite are stiff.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

from blowup_ivp import event, solve_blowup_batch


def reactor(t, state, cooling):
    temperature, fuel = state
    heat = fuel * np.exp(temperature / (1 + 0.03 * temperature))
    return [heat - cooling * temperature, -heat / 30]


cooling, start = np.meshgrid(np.linspace(1, 5, 60), np.linspace(0, 4, 50))
ignition = event(lambda t, state, cooling: state[0] - 10, direction=1)
result = solve_blowup_batch(
    reactor, (0, 10), [start, np.ones_like(start)], params=(cooling,), vectorized=True, events=ignition, rtol=1e-6
)
delay, fuel_left = result.t_events[0][..., 0], result.y[1]
print(f"a cold start ignites up to a cooling of {cooling[0, np.isfinite(delay[0])].max():.1f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
figure.colorbar(left.pcolormesh(cooling, start, delay, norm=LogNorm()), label="time to ignition")
figure.colorbar(right.pcolormesh(cooling, start, fuel_left), label="fuel left at t = 10")
left.text(4, 1, "no ignition", ha="center")
left.set(xlabel="cooling", ylabel="initial temperature")
right.set(xlabel="cooling")
figure.savefig("runaway_map.png")
