"""The real poles of the tritronquée solution of Painlevé I, y'' = 6 y**2 + x."""

from blowup_ivp import blowup_event, plot_blowup, solve_blowup_ivp

START = [-0.1875543083404949, 0.3049055602612289]  # y(0) and y'(0)

result = solve_blowup_ivp(
    lambda x, y: 6 * y[0] ** 2 + x, (0, 15), START, order=2, events=blowup_event(terminal=False), dense_output=True
)
for pole in result.singularities:
    print(f"pole at {pole.x_star:.6f}, of order {pole.exponent[0]:.4f}")
plot_blowup(result, components=0)[0].figure.savefig("painleve.png")
