"""Find where, and how, y' = x**2 + y**2 with y(0) = 0 blows up."""

from blowup_ivp import solve_blowup_ivp

result = solve_blowup_ivp(lambda x, y: x**2 + y**2, (0, 3), [0.0], dense_output=True)

print(result.message)
print(f"Near x*, y = {result.amplitude[0]:.4f} * (x* - x) ** -{result.exponent[0]:.4f}")
print(f"y(2) = {result.sol(2.0)[0]:.3f}")
print(f"y(x* - 1e-30) = {result.sol.before_singularity(1e-30)[0]:.3e}")
