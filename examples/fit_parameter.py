"""Find the p for which y' = y**2 + p, y(0) = 0, blows up at x = 1. The answer is (pi / 2) ** 2."""

from scipy.optimize import brentq

from blowup_ivp import solve_blowup_ivp

TARGET, END = 1.0, 10.0


def miss(p):
    result = solve_blowup_ivp(lambda x, y: y**2 + p, (0, END), [0.0])
    if not result.success:
        raise RuntimeError(result.message)
    return (result.x_star if result.outcome == "blowup" else END) - TARGET


print(f"p = {brentq(miss, -1, 10):.7f}")
