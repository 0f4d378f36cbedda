"""Forecast when a creeping slope fails, from noisy measurements of its speed v, with the model v' = a v**p."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares

from blowup_ivp import solve_blowup_ivp

# The data follow the closed form for v(0) = 2, a = 0.01 and p = 2, which blows up on day 50.
NOISE = 0.1
days = np.arange(41.0)
observed = 100 / (50 - days) + NOISE * np.random.default_rng(1).standard_normal(len(days))
ceiling = 10 * observed.max()


def solve(parameters, end, **options):
    v0, a, p = parameters
    return solve_blowup_ivp(lambda t, v, a, p: a * v**p, (0, end), [v0], args=(a, p), rtol=1e-9, atol=1e-12, **options)


def residuals(parameters):
    """Return the misfit in units of the noise. A trial that blows up inside the data stays at the ceiling."""
    result = solve(parameters, days[-1], t_eval=days)
    predicted = np.full(len(days), ceiling)
    predicted[: len(result.t)] = np.minimum(result.y[0], ceiling)
    return (predicted - observed) / NOISE


# This first guess blows up on day 17.
fit = least_squares(residuals, [2.0, 0.03, 2.0], bounds=(0, np.inf), x_scale="jac", diff_step=1e-5)
covariance = np.linalg.inv(fit.jac.T @ fit.jac)

forecast = solve(fit.x, 1000, gradient=True, dense_output=True)
gradient = np.concatenate([forecast.x_star_gradient.y0, forecast.x_star_gradient.args])
deviation = np.sqrt(gradient @ covariance @ gradient)
print(f"failure on day {forecast.x_star:.1f} +- {deviation:.1f}; the true day is 50")

figure, panel = plt.subplots(figsize=(6, 3.5), layout="constrained")
curve = np.linspace(0, forecast.x_star - 1, 300)
panel.plot(days, observed, ".", label="measured")
panel.plot(curve, forecast.sol(curve)[0], label="fitted")
panel.axvspan(forecast.x_star - 2 * deviation, forecast.x_star + 2 * deviation, alpha=0.2, label="failure (95%)")
panel.set(xlabel="day", ylabel="speed", ylim=(0, 30))
panel.legend()
figure.savefig("forecast.png")
