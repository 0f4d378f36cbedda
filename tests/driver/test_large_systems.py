"""Stiff systems from the method of lines."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import HEAT_X_STAR, heat
from scipy import sparse
from scipy.integrate import solve_ivp

from blowup_ivp import solve_blowup_ivp
from blowup_ivp._problem import jacobian as _jacobian

FUN, JAC, START = heat(256)
LAPLACE = JAC(0, 0 * START)


def packed(x, u):
    return np.array([np.append(0, LAPLACE.diagonal(1)), LAPLACE.diagonal() + 2 * u, np.append(LAPLACE.diagonal(-1), 0)])


WAYS = {
    "sparse": {"solver": "Radau", "jac": JAC},
    "dense": {"solver": "BDF", "jac": lambda x, u: JAC(x, u).toarray()},
    "constant": {"solver": "Radau", "jac": LAPLACE},
    "sparsity": {"solver": "BDF", "jac_sparsity": LAPLACE != 0},
    "bands": {"solver": "LSODA", "lband": 1, "uband": 1},
    "packed": {"solver": "LSODA", "lband": 1, "uband": 1, "jac": packed},
    "unnamed": {"jac": JAC},
    "unnamed, packed": {"lband": 1, "uband": 1, "jac": packed},
}


@pytest.mark.thorough
@pytest.mark.parametrize("g", [None, "f/y"])
@pytest.mark.parametrize("way", WAYS)
def test_every_kind_of_jacobian_carries_through(way, g):
    result = solve_blowup_ivp(FUN, (0, 1), START, g=g, rtol=1e-5, **WAYS[way])
    assert abs(result.x_star - HEAT_X_STAR[256]) <= result.x_star_error < 1e-2 * result.x_star
    # The peak is 1 / s, and feeds each neighbour 256**2 / s.
    assert_array_equal(np.flatnonzero(np.isinf(result.y_star)), [126, 127, 128])
    assert_allclose(result.exponent[126:129], [0, 1, 0], atol=1e-3)
    assert_allclose(result.amplitude[126:129], [256**2, 1, 256**2], rtol=2e-2)


@pytest.mark.parametrize("way", ["sparse", "sparsity", "packed"])
def test_sparse_stays_sparse(way, monkeypatch):
    def refuse(*args, **kwargs):
        raise AssertionError("a matrix was made dense")

    for kind in (sparse.csc_matrix, sparse.csr_matrix):
        monkeypatch.setattr(kind, "toarray", refuse)
    monkeypatch.setattr("scipy.integrate._ivp.radau.lu_factor", refuse)
    assert solve_blowup_ivp(FUN, (0, 1), START, g="f/y", rtol=1e-4, **WAYS[way]).outcome == "blowup"


@pytest.mark.parametrize(
    ("source", "slope", "outcome", "level"),
    [
        (lambda u: 5 * np.exp(u), lambda u: 5 * np.exp(u), "blowup", 25),
        (lambda u: 3 / (1 - u) ** 2, lambda u: 6 / (1 - u) ** 3, "quench", 1 - 1e-4),
    ],
    ids=["thermal runaway", "pull-in"],
)
def test_x_star_of_other_sources_is_where_solve_ivp_crosses_a_high_threshold(source, slope, outcome, level):
    def threshold(x, u):
        return u.max() - level

    threshold.terminal = True
    problem = lambda x, u: LAPLACE @ u + source(u), (0, 5), 0 * START, "Radau"
    options = {"jac": lambda x, u: LAPLACE + sparse.diags(slope(u)), "rtol": 1e-6, "atol": 1e-9}
    result = solve_blowup_ivp(*problem, **options)
    assert result.outcome == outcome
    assert np.isinf(result.y_star).sum() == (outcome == "blowup")
    assert_allclose(result.x_star, solve_ivp(*problem, events=threshold, **options).t[-1], rtol=1e-5)


def test_a_complex_stiff_system_with_a_jacobian():
    matrix = np.array([[0, 0], [1e8, -1e8 + 1e7j]])
    result = solve_blowup_ivp(
        lambda x, y: matrix @ y + [-1j * y[0] ** 2, 0],
        (0, 0.9),
        [1j, 1j],
        jac=lambda x, y: sparse.csc_matrix(matrix + np.diag([-2j * y[0], 0])),
        rtol=1e-7,
    )
    assert result.njev > 0
    assert_allclose(result.y[:, -1], [10j, 10j / (1 - 0.1j)], rtol=1e-5)


def test_a_jacobian_of_the_highest_derivatives_only():
    result = solve_blowup_ivp(
        lambda x, y: 2 * y[0] ** 3, (0, 2), [1, 1], 2, "Radau", jac=lambda x, y: [6 * y[0] ** 2, 0], rtol=1e-8
    )
    assert_allclose(result.x_star, 1, rtol=1e-7)


@pytest.mark.parametrize("stepper", ["Radau", "BDF", "LSODA"])
def test_a_huge_dense_jacobian_is_refused(stepper):
    with pytest.raises(ValueError, match=r"5000.*`jac`.*`jac_sparsity`"):
        solve_blowup_ivp(lambda x, y: y, (0, 1), np.ones(5001), stepper)


def test_no_implicit_stepper_is_chosen_for_a_system_too_large_for_a_dense_jacobian(monkeypatch):
    monkeypatch.setattr(_jacobian, "MAX_DENSE_STATES", 2)
    result = solve_blowup_ivp(lambda x, y: -1e8 * (y - np.cos(x)), (0, 1), np.ones(20), max_nfev=9000)
    assert result.njev == 0
    assert "`jac_sparsity`" in result.message
