"""The heat equation u_t = u_xx + u**2 by the method of lines, with its profiles as it blows up."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

from blowup_ivp import solve_blowup_ivp

INTERVALS = 1000
grid = np.linspace(0, 1, INTERVALS + 1)[1:-1]  # u is zero at both ends
laplace = sparse.csc_array(np.diff(np.eye(len(grid)), 2, prepend=0, append=0)) * INTERVALS**2

result = solve_blowup_ivp(
    lambda t, u: laplace @ u + u**2,
    (0, 1),
    100 * np.sin(np.pi * grid),
    solver="Radau",
    jac=lambda t, u: laplace + sparse.dia_array(([2 * u], [0]), laplace.shape),
    rtol=1e-6,
    dense_output=True,
)
print(f"blow-up at t = {result.x_star:.6f}, at the points {grid[np.isinf(result.y_star)]}")

figure, panel = plt.subplots(layout="constrained")
for s in 10.0 ** -np.arange(2, 8):
    panel.semilogy(grid, result.sol.before_singularity(s), label=f"t* - t = {s:.0e}")
panel.set(xlabel="x", ylabel="u", ylim=(10, None), title="$u_t = u_{xx} + u^2$")
panel.legend()
figure.savefig("heat_equation.png")
