"""The first real pole of the tritronquée solution of Painlevé I, y'' = 6 y**2 + x."""

from blowup_ivp import plot_blowup, solve_blowup_ivp

START = [-0.1875543083404949, 0.3049055602612289]  # y(0) and y'(0)

result = solve_blowup_ivp(lambda x, y: 6 * y[0] ** 2 + x, (0, 5), START, order=2, rtol=1e-12, dense_output=True)
print(f"pole at {result.x_star:.11f}, of order {result.exponent[0]:.6f}")
plot_blowup(result)[0].figure.savefig("painleve.png")
