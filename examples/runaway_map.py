"""Thermal-runaway times of T' = heating * exp(T) - T, over the heating and the initial temperature."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

from blowup_ivp import solve_blowup_batch

heating, start = np.meshgrid(np.linspace(0.1, 0.8, 120), np.linspace(0, 3, 100))
result = solve_blowup_batch(
    lambda t, temperature, heating: heating * np.exp(temperature) - temperature,
    (0, 50),
    start.reshape(1, -1),
    params=(heating.ravel(),),
    vectorized=True,
)
runs_away = (result.outcome == "blowup").reshape(start.shape)
print(f"a cold start runs away from a heating of {heating[0, runs_away[0]].min():.2f}; 1/e is 0.37")

figure, panel = plt.subplots(layout="constrained")
times = panel.pcolormesh(heating, start, result.x_star.reshape(start.shape), norm=LogNorm())
figure.colorbar(times, label="time to runaway")
panel.text(0.2, 0.7, "no runaway", ha="center")
panel.set(xlabel="heating", ylabel="initial temperature")
figure.savefig("runaway_map.png")
