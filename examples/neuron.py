"""Neurons that spike and are reset. In the first, each spike is a blow-up, with no threshold to choose."""

import numpy as np

from blowup_ivp import blowup_event, event, plot_blowup, solve_blowup_ivp


def neuron(t, state, drive):
    voltage, adaptation = state
    return [voltage**2 + drive - adaptation, -adaptation / 20]


def after_spike(t, state, drive):
    return [-2.0, state[1] + 0.4]


spike = blowup_event(reset=after_spike)
result = solve_blowup_ivp(neuron, (0, 40), [-2.0, 0.0], args=(2.0,), events=spike, dense_output=True)
times = result.t_events[0]
print(f"first spike at t = {times[0]:.7f}; the closed form gives {(np.pi / 2 + np.arctan(2**0.5)) / 2**0.5:.7f}")
print("intervals:", np.diff(times).round(3))
plot_blowup(result)[0].figure.savefig("neuron.png")


def izhikevich(t, state):
    """This one needs a threshold, since its recovery would diverge too."""
    voltage, recovery = state
    return [0.04 * voltage**2 + 5 * voltage + 150 - recovery, 0.02 * (0.2 * voltage - recovery)]


peak = event(lambda t, state: state[0] - 30, reset=lambda t, state: [-65, state[1] + 8])
print("Izhikevich:", solve_blowup_ivp(izhikevich, (0, 200), [-65, -13], events=peak).t_events[0].round(3))
