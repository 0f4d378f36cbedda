"""Rayleigh's collapse of an empty bubble, R R'' + 3/2 R'**2 = -1: R reaches zero as R' diverges."""

import math

from blowup_ivp import plot_blowup, solve_blowup_ivp

result = solve_blowup_ivp(lambda t, r: (-1 - 1.5 * r[1] ** 2) / r[0], (0, 2), [1.0, 0.0], order=2, dense_output=True)
exact = math.sqrt(3 * math.pi / 2) * math.gamma(5 / 6) / math.gamma(1 / 3)
print(f"collapse at t = {result.x_star:.8f}; the closed form gives {exact:.8f}")
print(f"R and R' tend to {result.y_star}, with exponents {result.exponent.round(4)}")
plot_blowup(result)[0].figure.savefig("rayleigh.png")
