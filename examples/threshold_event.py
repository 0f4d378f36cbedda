"""A solve_ivp program with a threshold event, before and after the swap.

y' = y**1.2 with y(0) = 1 blows up at x* = 5 exactly, but is still 0.3 away when y passes a million.
"""

from scipy.integrate import solve_ivp

from blowup_ivp import blowup_event, solve_blowup_ivp


def fun(x, y):
    return y**1.2


def too_large(x, y):
    return y[0] - 1e6


too_large.terminal = True
before = solve_ivp(fun, (0, 10), [1.0], events=too_large, rtol=1e-8)
print(f"before: {before.t_events[0][0]:.4f}")

after = solve_blowup_ivp(fun, (0, 10), [1.0], events=blowup_event(), rtol=1e-8)
print(f"after:  {after.t_events[0][0]:.7f}")
