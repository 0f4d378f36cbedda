"""Izhikevich's neuron, which is reset at a threshold: both of its components would diverge at a blow-up."""

import numpy as np

from blowup_ivp import event, solve_blowup_ivp


def neuron(t, state, drive):
    voltage, recovery = state
    return [0.04 * voltage**2 + 5 * voltage + 140 - recovery + drive, 0.02 * (0.2 * voltage - recovery)]


spike = event(lambda t, state, drive: state[0] - 30, reset=lambda t, state, drive: [-65, state[1] + 8])
for drive in (5.0, 10.0, 20.0):
    result = solve_blowup_ivp(neuron, (0, 300), [-65, -13], args=(drive,), events=spike)
    print(f"drive {drive:4}: intervals", np.diff(result.t_events[0])[:5].round(3))
