"""Mistakes: a type checker must reject each line that is marked, and no other."""

from blowup_ivp import blowup_event, event, solve_blowup_batch, solve_blowup_ivp, transform


def fun(x: float, y: list[float]) -> list[float]:
    return y


solve_blowup_ivp(fun, (0, 2), [1.0], method="non-local")  # wrong
solve_blowup_ivp(fun, (0, 2), [1.0], "rk45")  # wrong
solve_blowup_ivp(fun, (0, 2), [1.0], solver="Raduo")  # wrong
solve_blowup_ivp(fun, (0, 2), [1.0], g="arclength")  # wrong
solve_blowup_ivp(fun, (0, 2), [1.0], rtoll=1e-6)  # wrong
solve_blowup_ivp(fun, (0, 2), [1.0], rtol="tight")  # wrong
solve_blowup_ivp(fun, 2.0, [1.0])  # wrong
solve_blowup_ivp(fun, (0, 2))  # wrong
solve_blowup_batch(fun, (0, 2), [1.0], worker=2)  # wrong
solve_blowup_batch(fun, (0, 2), [1.0], dense_output=True)  # wrong
transform(fun, 0, [1.0], method="RK45")  # wrong
solve_blowup_ivp(fun, (0, 2), [1.0], events=[blowup_event(), 3.0])  # wrong
event(max, terminal="yes")  # wrong

result = solve_blowup_ivp(fun, (0, 2), [1.0])
where: float = result.x_star  # wrong
text: str = result.nfev  # wrong
values: str = result.y  # wrong
misspelt: float = result.xstar  # wrong
result.sol(0.5)  # wrong
result.x_star_gradient.y0.sum()  # wrong
place: str = result.singularities[0].x_star  # wrong
blowup_event(reset=[0.0])  # wrong
