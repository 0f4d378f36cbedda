import itertools
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import heat, square, tangent

from blowup_ivp import blowup_event, find_critical, plot_blowup, solve_blowup_ivp


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_the_three_panels_show_the_solution():
    solution, approach, parameter = plot_blowup(solve_blowup_ivp(square, (0, 2), [1.0], g="f/y", dense_output=True))
    x, y = solution.lines[0].get_data()
    assert np.diff(x).max() < 0.01
    assert_allclose(y[x < 0.99], 1 / (1 - x[x < 0.99]), rtol=1e-6)
    assert_allclose(solution.lines[-1].get_xdata(), 1)
    assert solution.get_ylim()[1] < 100
    assert len(approach.lines) == 2
    for s, size in (line.get_data() for line in approach.lines):
        assert_allclose(size, 1 / s, rtol=1e-5)
    xi, x = parameter.lines[0].get_data()
    assert_allclose(x, -np.expm1(-xi), atol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize(
    ("fun", "y0", "options"),
    [
        (lambda x, y: -y, [1.0], {}),
        (lambda x, y: y * np.nan, [1.0], {}),
        (lambda x, y: 1000 * y, [1.0], {}),
        (lambda x, y: [-1 / y[0], 0], [1.0, 0.0], {}),
        (lambda x, y: np.exp(y), [0.0], {}),
        (lambda x, y: y * np.log(y) ** 2, [2.0], {}),
        (lambda x, y: -1j * y * y, [1j], {}),
        (square, [1.0], {"t_eval": [1.5]}),
        (heat(32)[0], heat(32)[2], {}),
    ],
    ids=["regular", "no step", "overflow", "quench", "logarithm", "no law", "complex", "no points", "many"],
)
def test_every_kind_of_result_renders(fun, y0, options, dense):
    result = solve_blowup_ivp(fun, (0, 2), y0, dense_output=dense, **options)
    axes = plot_blowup(result)
    axes[0].figure.canvas.draw()
    assert len(axes[0].lines) == min(len(y0), 6) + (result.x_star is not None)


def test_it_draws_on_given_axes():
    result = solve_blowup_ivp(square, (0, 2), [1.0, 0.5])
    _, (left, right) = plt.subplots(1, 2)
    assert plot_blowup(result, left, components=[1]) == (left,)
    assert left.lines[0].get_label() == "y[1]"
    assert plot_blowup(result, [left, right]) == (left, right)
    with pytest.raises(ValueError, match="`components` is 2"):
        plot_blowup(result, components=[2])
    with pytest.raises(ValueError, match="`axes`"):
        plot_blowup(result, [1, 2])


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("going_on", [{"terminal": False}, {"reset": lambda x, y: [0.0]}], ids=["poles", "resets"])
def test_all_segments_are_drawn_with_no_line_across_a_singularity(going_on, dense):
    result = solve_blowup_ivp(tangent, (0, 6), [0.0], events=blowup_event(**going_on), dense_output=dense)
    solution, approach, _ = plot_blowup(result)
    curve, *marks = solution.lines
    x, y = curve.get_data()
    assert_allclose([mark.get_xdata()[0] for mark in marks], result.t_events[0])
    assert (x[0], x[-1]) == (0, 6)
    assert (np.diff(x) >= 0).all()
    assert np.isnan(y[np.isin(x, result.t_events[0])]).sum() >= len(marks) > 1
    s, size = approach.lines[0].get_data()
    assert_allclose(size, 1 / np.tan(s), rtol=0.1)


def test_small_components_get_their_own_scale_and_laws_their_sign():
    result = solve_blowup_ivp(lambda x, y: [-(y[0] ** 2), 1e-9 * np.cos(x)], (0, 2), [-1.0, 0.0], dense_output=True)
    solution, approach, _ = plot_blowup(result)
    assert 0.05 < np.nanmax(solution.lines[1].get_ydata()) / -solution.get_ylim()[0] < 1
    assert "10^{10}" in solution.lines[1].get_label()
    assert approach.lines[0].get_label() == "y[0] = -1 $s^{-1}$"


def test_a_logarithm_is_drawn_without_its_constant():
    result = solve_blowup_ivp(lambda x, y: np.exp((y + 50) / 2), (0, 3), [-50.0], dense_output=True)
    curve, law = plot_blowup(result)[1].lines
    assert curve.get_label() == "y[0] = -48.61 + 2 ln(1/s)"
    assert_allclose(curve.get_ydata(), law.get_ydata(), rtol=1e-4)


def test_no_panel_is_empty_without_a_singularity():
    for panel in plot_blowup(solve_blowup_ivp(square, (0, 2), [-1.0])):
        assert np.isfinite(panel.lines[0].get_ydata()).sum() > 2


@pytest.mark.parametrize(("options", "shown"), [({}, False), ({"g": "f/y"}, True), ({"method": "differential"}, True)])
def test_the_new_variable_is_shown_only_if_it_was_chosen(options, shown):
    result = pickle.loads(pickle.dumps(solve_blowup_ivp(square, (0, 2), [1.0], **options)))
    assert [panel.get_visible() for panel in plot_blowup(result)] == [True, True, shown]


@pytest.mark.parametrize("dense", [True, False])
def test_a_start_at_infinity_does_not_flatten_the_curve(dense):
    solution, *_ = plot_blowup(solve_blowup_ivp(lambda x, y: -(y**3), (0, 2), [np.inf], dense_output=dense))
    solution.figure.canvas.draw()
    assert 0 < solution.get_ylim()[0] < 0.5 < solution.get_ylim()[1] < 3


def test_the_two_sides_of_a_critical_value():
    found = find_critical(lambda x, y, p: y**3, (0, 2), lambda p: [p], (0.1, 1), dense_output=True)
    below, above = plot_blowup(found)
    assert below.get_title().startswith("Just below p = 0.")
    assert above.get_title() == "Just above: blowup"
    (both,) = plot_blowup(found, plt.subplots()[1])
    assert [line.get_linestyle() for line in both.lines[:2]] == ["-", "--"]
    for line in below.lines[0], above.lines[0], *both.lines[:2]:
        x, y = line.get_data()
        assert_allclose(y[x < 1.9], (4 - 2 * x[x < 1.9]) ** -0.5, rtol=1e-6)
    with pytest.raises(ValueError, match="one to 2"):
        plot_blowup(found, plt.subplots(1, 3)[1])


@pytest.mark.parametrize("sign", [1, -1])
def test_both_sides_are_clipped_alike(sign):
    found = find_critical(
        lambda x, y, p: [y[1], 2 * y[0] * y[1]],
        (0, 1),
        lambda p: [sign * p, p * p],
        sorted((sign * 0.5, sign * 2)),
        rtol=1e-5,
        dense_output=True,
    )
    below, above = plot_blowup(found)
    assert_allclose(below.get_ylim(), above.get_ylim(), rtol=0.05)
    assert [line.get_label() for line in below.lines[:2]] == [line.get_label() for line in above.lines[:2]]
    assert plot_blowup(found, plt.subplots()[1])[0].get_ylim()[1] < 100


@pytest.mark.parametrize("end", [2e-4, 1e-3, 2e-2, 8e5])
def test_the_labels_of_x_do_not_overlap(end):
    panel, *_ = plot_blowup(solve_blowup_ivp(lambda x, y: -y / end, (0, end), [1.0]))
    panel.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in panel.get_xticklabels()]
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize(
    ("fun", "y0"), [(lambda x, y: [x**2, -y[0] / x], [0.0, 1e4]), (lambda x, y: -(y**3), [np.inf])]
)
def test_a_singular_start_does_not_stretch_the_sizes(fun, y0, dense):
    size = plot_blowup(solve_blowup_ivp(fun, (0, 1), y0, dense_output=dense))[1]
    low, high = size.get_ylim()
    assert high < (1e16 * low if size.get_yscale() == "log" else 100)
