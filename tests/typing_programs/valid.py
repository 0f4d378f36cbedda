"""Ordinary calls, none of which a type checker may reject."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from typing_extensions import assert_type

from blowup_ivp import (
    RK4,
    BlowupBatchResult,
    BlowupResult,
    Outcome,
    Singularity,
    arc_length,
    blowup_event,
    event,
    find_critical,
    is_compiled,
    plot_blowup,
    solve_blowup_batch,
    solve_blowup_ivp,
    transform,
)

Array = NDArray[np.float64]
Reals = np.ndarray[tuple[int], np.dtype[np.float64]]


def power(x: float, y: Array, p: float) -> Array:
    return y**p


def jacobian(x: float, y: Array, p: float) -> Array:
    return np.diag(p * y ** (p - 1))


def height(x: float, y: Array, p: float) -> float:
    return float(y[0]) - 10


def blowup_time(result: BlowupResult) -> float:
    if result.outcome == "blowup" and result.x_star is not None:
        return result.x_star
    return math.inf if result.outcome is Outcome.COMPLETED else float(result.t[-1])


def calls(result: BlowupResult) -> int:
    return result.nfev + result.njev + result.nlu


def states(result: BlowupResult) -> Array:
    return result.y


def times(result: BlowupBatchResult) -> Array:
    return result.x_star


result = solve_blowup_ivp(lambda x, y: y**2, (0, 2), [1.0], dense_output=True)
assert_type(result, BlowupResult[np.float64])
assert_type(result.x_star, float | None)
assert_type(result.x_star_error, float | None)
assert_type(result.success, bool)
assert_type(result.message, str)
assert_type(result.outcome, Outcome)
assert result.sol is not None
assert result.parametric_sol is not None
one: Array = result.sol(0.5)
many: Array = result.sol(np.linspace(0, 0.5))
close: Array = result.sol.before_singularity([1e-20])
x, y = result.parametric_sol(1.0)
assert_type(x, float)

solve_blowup_ivp(lambda x, y: [y[1], y[0] ** 3], [0, 5], [1, 0], "DOP853", rtol=1e-9, atol=[1e-9, 1e-9])
solve_blowup_ivp(lambda x, y: y[0] ** 3, np.array([0.0, 5.0]), np.array([1.0, 0.0]), order=2, g="f/t")
solve_blowup_ivp(power, (0, math.inf), 1, args=(2.0,), method="Radau", jac=jacobian, t_eval=[0.5])
solve_blowup_ivp(power, t_span=(0, 2), y0=(1.0,), args=[2.0], method="differential", max_nfev=10_000)
solve_blowup_ivp(power, (0, 2), [1.0], args=(2.0,), events=[blowup_event(), event(height, terminal=2), height])
solve_blowup_ivp(lambda x, y: y**2, (0, 2), [1.0], g=arc_length(1), solver=RK4, step=0.1)
solve_blowup_ivp(lambda x, y: y**2, (0, 2), [1.0], g=lambda x, y: y[0], events=lambda x, y: y[0] - 3)
assert_type(solve_blowup_ivp(lambda x, y: y**2, (0, 2), [1 + 1j]), BlowupResult[np.complex128])
start = np.ones(2, np.complex128)
assert_type(solve_blowup_ivp(lambda x, y: y**2, (0, 2), start), BlowupResult[np.complex128])
assert_type(solve_blowup_ivp(power, (0, 2), np.ones(2, np.complex128)), BlowupResult[np.complex128])
assert_type(solve_blowup_ivp(power, (0, 2), np.array([1j], dtype=np.complex128)), BlowupResult[np.complex128])
assert_type(solve_blowup_ivp(power, t_span=(0, 2), y0=np.ones(2).astype(np.complex64)), BlowupResult[np.complex128])
assert_type(solve_blowup_batch(power, (0, 2), np.ones((1, 2), np.complex128)), BlowupBatchResult[np.complex128])
assert_type(solve_blowup_batch(power, (0, 2), [np.ones(2, np.complex128)]), BlowupBatchResult[np.complex128])
assert_type(find_critical(power, (0, 2), np.ones(2, np.complex128), (1, 2)).below, BlowupResult[np.complex128])
assert_type(solve_blowup_ivp(power, (0, 2), np.zeros(2, dtype=complex)), BlowupResult[Any])
assert_type(solve_blowup_ivp(power, t_span=(0, 2), y0=np.array([1j])), BlowupResult[Any])
assert_type(solve_blowup_ivp(power, (0, 2), np.ones(2, np.float32)), BlowupResult[np.float64])
assert_type(solve_blowup_ivp(power, (0, 2), np.arange(2)), BlowupResult[np.float64])
assert_type(solve_blowup_ivp(lambda x, y: y**2, (0, 2), [1.0], args={}).y_error, Reals | None)

ours = [event(height, terminal=True), blowup_event()]
function_first = [height, event(height), blowup_event()]
function_last = [blowup_event(), height]
with_lambda = [event(height), lambda x, y, p: y[0], blowup_event()]
growing = [event(height)]
growing.append(blowup_event())
solve_blowup_ivp(power, (0, 2), [1.0], args=(2.0,), events=ours)
solve_blowup_ivp(power, (0, 2), [1.0], args=(2.0,), events=function_first)
solve_blowup_ivp(power, (0, 2), [1.0], args=(2.0,), events=with_lambda)
solve_blowup_ivp(power, (0, 2), [1.0], args=(2.0,), events=growing)
solve_blowup_batch(power, (0, 2), [[1.0]], args=(2.0,), events=function_last)
stops: bool | int = ours[0].terminal

system = transform(lambda x, y: y**2, 0, [1.0], g="f/y")
slope: Array = system.fun(system.xi0, system.z0)

times(solve_blowup_batch(power, (0, 2), [1.0], params=(np.linspace(2, 3),), vectorized=True, workers=map))
times(solve_blowup_batch(power, (0, 2), [[1.0, 2.0]], args=(2.0,), workers=2, rtol=1e-8))
plot_blowup(result)[0].set_title("y")

going_on = [blowup_event(terminal=False), blowup_event(terminal=3, reset=lambda x, y: [0.0])]
for found in solve_blowup_ivp(lambda x, y: 1 + y**2, (0, 9), [0.0], events=going_on).singularities:
    assert_type(found, Singularity[np.float64])
    assert_type(found.x_star, float)
gradient = solve_blowup_ivp(power, (0, 2), [1.0], args=(2.0,), gradient=True).x_star_gradient
assert gradient is not None
by_start: Array = gradient.y0
by_power: float = gradient.args[0]
grid = np.meshgrid([2.0, 3.0], [1.0, 2.0])
sweep = solve_blowup_batch(power, t_span=(0, 2), y0=[grid[1]], params=(grid[0],), t_eval=[0.1], events=height)
assert sweep.y_eval is not None
curves: Array = sweep.y_eval
assert_type(sweep.single_solves, int)
assert_type(is_compiled(), bool)
