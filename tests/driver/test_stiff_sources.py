"""Verdicts on diffusion with a source that is singular, or nearly so."""

import math

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import quad

from blowup_ivp import solve_blowup_ivp

OPTIONS = [{"rtol": 1e-6}, {}, {"method": "BDF"}, {"method": "Radau", "rtol": 1e-4}]


def diffusion(n, rate=1.0):
    """Return the matrix of diffusion over n inner points, and its slowest mode."""
    matrix = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n), format="csc") * (rate * (n + 1) ** 2)
    return matrix, np.sin(np.pi * np.arange(1, n + 1) / (n + 1))


def assert_singular_at(result, power, x_star):
    """Assert the outcome for a slope that diverges as this power of 1 / s, and a bar that covers `x_star`."""
    assert result.outcome == ("blowup" if power >= 1 else "quench"), result.message
    assert abs(result.x_star - x_star) <= result.x_star_error + 1e-15 * x_star


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("power", [0.5, 1.0])
@pytest.mark.parametrize("n", [17, 200])
def test_a_pole_that_drives_a_field(n, power, options):
    matrix, mode = diffusion(n)

    def fun(x, y):
        return matrix @ y + mode * abs(np.cos(x)) ** -power

    assert_singular_at(solve_blowup_ivp(fun, (0, 2.3), mode, jac=matrix, **options), power, math.pi / 2)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_pole_at_a_float_beside_a_field(options):
    matrix, mode = diffusion(100)

    def fun(x, y):
        return np.append(matrix @ y[:-1] + mode, 1 / (1 - x))

    jac = sparse.block_diag([matrix, [[0.0]]], format="csc")
    assert_singular_at(solve_blowup_ivp(fun, (0, 2.3), np.append(mode, 0), jac=jac, **options), 1, 1.0)


def test_a_pole_in_a_component_that_keeps_the_time():
    matrix, mode = diffusion(200)

    def fun(x, y):
        return np.append(matrix @ y[:-2] + mode, [1, np.tan(y[-2])])

    pattern = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (202, 202), format="csc")
    result = solve_blowup_ivp(fun, (0, 2.3), np.append(mode, [0, 0]), jac_sparsity=pattern, rtol=1e-6)
    assert_singular_at(result, 1, math.pi / 2)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(40))
def test_a_law_that_turns_milder_just_before_the_pole(seed):
    # y follows the forcing until s is as short as its own time scale, and from there on only integrates it.
    rng = np.random.default_rng(seed)
    (matrix, mode), x_star = diffusion(4, 10 ** rng.uniform(5.5, 6.5)), rng.uniform(0.5, 3)

    def fun(x, y):
        return matrix @ y + mode * abs(x_star - x) ** -0.5

    assert_singular_at(solve_blowup_ivp(fun, (0, 1.5 * x_star), mode, jac=matrix, rtol=1e-6), 0.5, x_star)


@pytest.mark.parametrize(("n", "gap"), [(4, 2e-3), (8, 1e-2), (12, 5e-4), (24, 1.372e-4)])
def test_the_noise_of_components_at_rest_is_no_quench_of_their_neighbour(n, gap):
    matrix, _ = diffusion(n)

    def fun(x, y):  # the last term keeps y below 1 - gap
        return matrix @ y + 5 / (1 - y) ** 2 * (1 - (gap / (1 - y)) ** 2)

    result = solve_blowup_ivp(fun, (0, 0.2), np.zeros(n), rtol=1e-6, jac_sparsity=matrix)
    assert result.outcome == "completed"
    assert result.y.max() == pytest.approx(1 - gap, abs=1e-4)


@pytest.mark.thorough
def test_the_noise_of_a_steady_state_is_no_singularity():
    matrix, mode = diffusion(1000)
    result = solve_blowup_ivp(
        lambda x, y: matrix @ y + 2.79 * np.exp(y), (0, 100), 0 * mode, rtol=1e-9, jac_sparsity=matrix
    )
    assert result.outcome == "completed"
    assert "singular" not in result.message


@pytest.mark.parametrize("load", [2.0, 3.1, 4.7, 5.9])
def test_two_nodes_that_quench_together_stay_bounded(load):
    matrix, _ = diffusion(2)
    result = solve_blowup_ivp(lambda x, y: matrix @ y + load / (1 - y) ** 3, (0, 5), [0.0, 0.0])
    assert_singular_at(result, 0.75, quad(lambda y: 1 / (load / (1 - y) ** 3 - 9 * y), 0, 1, epsabs=0, epsrel=1e-13)[0])
    assert result.y_star == pytest.approx([1, 1], abs=1e-2)
