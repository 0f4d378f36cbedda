"""`plot_blowup`: choose the components and the axes, and draw the panels for a solve or for a critical value."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypedDict

import numpy as np

from .._common.arrays import EPS, Array
from .._common.extras import require
from .._common.types import Whole
from .._critical.result import CriticalResult, to_its_error
from .._output.result import BlowupResult
from . import arguments

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Result: TypeAlias = BlowupResult[np.float64] | BlowupResult[np.complex128]
Critical: TypeAlias = CriticalResult[np.float64] | CriticalResult[np.complex128]

# Set in ``vars(result)`` if the user chose the new variable. It is no field, since only the plot asks.
NAMES_TRANSFORMATION = "_names_transformation"

# More curves than this cannot be told apart by colour.
MAX_CURVES = 6
# A curve is drawn through this many points, about one for each pixel of a panel.
CURVE_POINTS = 600
# The first panel leaves out the last share of each approach, which would flatten all else. That is where a
# power law has grown this much, within these bounds.
SHOWN_GROWTH_FACTOR = 20.0
LEAST_CLIPPED_SHARE = 0.005
MOST_CLIPPED_SHARE = 0.25
# The axis of y extends beyond the curves by this share of their range, as it does by default in Matplotlib.
AXIS_PADDING_SHARE = 0.05
# A component this many times smaller than the largest gets a scale of its own.
OWN_SCALE_RATIO = 20.0
# The second panel shows this many decades of the distance left,
APPROACH_DECADES = 10
# from this share of it, where y is rarely zero.
APPROACH_START_SHARE = 0.4
# A distance that comes from x is noise within this many ulps of x*,
NOISY_DISTANCE_ULPS = 100
# or within this many errors of x*.
NOISY_DISTANCE_ERRORS = 10
# With more components than this, the second panel leaves out the bounded ones.
MAX_LAWS_SHOWN = 3
# The constant beside a logarithm is left out below this share of its amplitude.
LEAST_CONSTANT_SHARE = 1e-3
# Matplotlib's axes overflow near the largest floats.
LARGEST_SHOWN_VALUE = 1e200
# Values that range more widely than this get a logarithmic axis.
LINEAR_AXIS_RATIO = 1e3
# A logarithmic axis narrower than this has room for its minor labels.
NARROW_AXIS_RATIO = 5.0
# The labels of more ticks than this would crowd a logarithmic axis.
MAX_TICKS = 7
# At these powers of ten and beyond, plain labels of x would run into each other, so the power is written once.
PLAIN_POWERS = -2, 5
# The legend gives the distance from the start to x* to this many digits.
LABEL_DIGITS = 7


def plot_blowup(
    result: Result | Critical,
    axes: "Iterable[Axes] | Axes | None" = None,
    *,
    components: Whole | Iterable[Whole] | None = None,
) -> "tuple[Axes, ...]":
    """Draw y with a mark at each x*, and the last approach to x* beside its growth law.

    With no singularity, the second panel shows the size of y. A third shows x against the new variable,
    if you chose that with `g` or ``method="differential"``. For the result of `find_critical`, the two
    panels show the solutions just below and just above the value. Components of very different size are
    scaled by a power of ten, which the legend gives. Needs the ``plot`` extra.

    Parameters
    ----------
    result : BlowupResult or CriticalResult
        With ``dense_output=True`` the curves are smooth; otherwise the stored points are joined.
        A complex component is drawn by its modulus.
    axes : Axes or sequence of Axes, optional
        Up to three, which get the first panels in that order. For a `CriticalResult`, two, or one for
        both sides. By default a new figure is made.
    components : int or sequence of int, optional
        Which to draw. By default all or, of more than six, the diverging and the largest ones.

    Returns
    -------
    tuple of matplotlib.axes.Axes
        Those given, or else three for a solve, of which the last may be hidden, and two for a critical value.
        The ``figure`` of any of them can be saved or shown.

    Examples
    --------
    >>> from blowup_ivp import plot_blowup, solve_blowup_ivp
    >>> result = solve_blowup_ivp(lambda x, y: 1 + y**2, (0, 2), [0.0], dense_output=True)
    >>> solution, approach, parameter = plot_blowup(result)
    >>> approach.get_xscale()
    'log'
    """
    if not isinstance(result, BlowupResult | CriticalResult):
        raise TypeError(f"`result` is a {type(result).__name__}; it must come from solve_blowup_ivp or find_critical.")
    solved = result.above if isinstance(result, CriticalResult) else result
    n = len(solved.y)
    most_panels = 2 if isinstance(result, CriticalResult) else len(PANELS)
    if components is None:
        chosen = _default_components(solved)
    else:
        wanted = components if isinstance(components, Iterable) else [components]
        chosen = [arguments.whole_number("components", i, -n, n - 1) % n for i in wanted]
    if axes is None:
        panels = _new_figure(most_panels, most_panels if vars(result).get(NAMES_TRANSFORMATION) else 2)
    else:
        panels = tuple(np.ravel(np.array(list(axes) if isinstance(axes, Iterable) else [axes], dtype=object)))
    if not (1 <= len(panels) <= most_panels and all(hasattr(panel, "plot") for panel in panels)):
        raise ValueError(f"`axes` is {axes!r}; it must be one to {most_panels} Matplotlib axes.")
    with np.errstate(all="ignore"):
        if isinstance(result, CriticalResult):
            _draw_sides(panels, result, chosen)
        else:
            for draw, panel in zip(PANELS, panels, strict=False):
                draw(panel, result, chosen)
    return panels


def _new_figure(count: int, shown: int) -> "tuple[Axes, ...]":
    """Return `count` axes of a new figure, of which the first `shown` are visible.

    The others are still returned, so that callers can always unpack the same number.
    """
    pyplot = require("matplotlib.pyplot", "plot", "plot_blowup")
    figure, axes = pyplot.subplots(1, shown, figsize=(4.4 * shown, 3.8), layout="constrained")
    hidden = [figure.add_axes((0, 0, 1, 1), visible=False, in_layout=False) for _ in range(count - shown)]
    pyplot.sca(axes[-1])
    return (*axes, *hidden)


def _default_components(result: Result) -> list[int]:
    """Return the components to draw: all, or a few from across the ranking by final size, diverging ones first."""
    n = len(result.y)
    if n <= MAX_CURVES:
        return list(range(n))
    size = abs(result.y[:, -1]) if result.y.size else np.zeros(n)
    diverging = np.isinf(result.singularities[-1].y_star) if result.singularities else np.zeros(n, bool)
    ranking = np.lexsort((-size, ~diverging))
    ranks = np.maximum(np.geomspace(1, n / 2, MAX_CURVES).round().astype(int) - 1, np.arange(MAX_CURVES))
    return [int(i) for i in ranking[ranks]]


class _Style(TypedDict, total=False):
    """Matplotlib's keywords for the markers of a curve."""

    marker: str
    markersize: float


def _draw_solution(panel: "Axes", result: Result, chosen: list[int], twin: Result | None = None) -> None:
    """Draw the `chosen` components against x, clipped near each x*.

    `twin` is the solution on the other side of a critical value. Near its singularities the curves are clipped as its
    own are.
    """
    x, y, shown = _clipped_curves(result, chosen)
    is_unbounded = bool(result.singularities or _starts_at_infinity(result).any())
    if twin is not None and twin.singularities:
        is_beyond = ~_are_shown(twin, chosen, x) & (abs(y) > _row_maxima(_clipped_curves(twin, chosen)[2])[:, None])
        shown = np.where(is_beyond, np.nan, shown)
        is_unbounded = is_unbounded or bool(is_beyond.any())
    sizes = _row_maxima(shown)
    ratios = np.where(sizes > 0, sizes.max(initial=0.0) / sizes, 1.0)
    decades = np.where(ratios > OWN_SCALE_RATIO, np.floor(np.log10(ratios)), 0.0).clip(
        0, math.log10(LARGEST_SHOWN_VALUE)
    )
    for i, row, decade in zip(chosen, y, decades, strict=True):
        label = _component_label(result, i) + (rf" $\times 10^{{{decade:.0f}}}$" if decade else "")
        values = np.where(abs(row) * 10**decade < LARGEST_SHOWN_VALUE, row * 10**decade, np.nan)
        panel.plot(x, values, label=label, **_line_style(result))
    scaled = shown * 10 ** decades[:, None]
    if is_unbounded and np.isfinite(scaled).any():
        low, high = np.nanmin(scaled), np.nanmax(scaled)
        if high != low:
            padding = AXIS_PADDING_SHARE * (high - low)
            panel.set_ylim(low - padding, high + padding)
    _mark_singularities(panel.axvline, result)
    panel.set(xlabel="x", ylabel="y", title=f"Outcome: {result.outcome}")
    _finish_panel(panel)


def _draw_approach(panel: "Axes", result: Result, chosen: list[int]) -> None:
    """Draw the last approach to x* and its growth law on logarithmic axes, or the size of y if there is no x*."""
    if not result.singularities:
        _draw_size(panel, result, chosen)
        return
    found = result.singularities[-1]
    s, y = _last_approach(result)
    law_distances = np.geomspace(s.max(), s.min(), CURVE_POINTS) if len(s) > 1 else np.logspace(0, -APPROACH_DECADES)
    unbounded = [i for i in chosen if np.isinf(found.y_star[i])]
    has_constant = False
    for colour, i in enumerate(chosen):
        limit = 0.0 if i in unbounded else found.y_star[i]
        exponent, amplitude = found.exponent[i], found.amplitude[i]
        if exponent == 0 and len(s):  # a logarithm never outgrows its constant
            limit = y[i, s.argmin()] + amplitude * np.log(s.min())
            limit *= abs(limit) > LEAST_CONSTANT_SHARE * abs(amplitude)
        size = abs(y[i] - limit)
        is_crowded_out = len(chosen) > MAX_LAWS_SHOWN and unbounded and i not in unbounded
        is_constant = not size.any() and np.isnan(exponent)
        if is_crowded_out or is_constant:
            continue
        has_constant |= bool(limit)
        label = _law_in_words(f"y[{i}]", limit, exponent, amplitude)
        panel.loglog(s, _loggable(size), f"C{colour}", label=label, **_line_style(result))
        law = abs(amplitude) * (law_distances**-exponent if exponent else np.log(1 / law_distances))
        panel.loglog(law_distances, _loggable(law), "k--", linewidth=0.8)
    if not panel.xaxis_inverted():
        panel.invert_xaxis()
    panel.tick_params(axis="x", which="minor", labelbottom=len(s) > 1 and s.max() < NARROW_AXIS_RATIO * s.min())
    title = "Approach" if len(result.singularities) == 1 else "Last approach"
    name = "size of the part that varies with s" if has_constant else "|y|"
    panel.set(xlabel="s, the distance to x*", ylabel=name, title=f"{title} to x* (dashed: growth law)")
    _finish_panel(panel)


def _draw_new_variable(panel: "Axes", result: Result, chosen: list[int]) -> None:
    """Draw x against the new variable, or against the number of the point if there is no such variable."""
    xi, x = result.xi, result.t
    known = xi[np.isfinite(xi)]
    if len(known) < 2:
        panel.plot(x, **_line_style(result))
        panel.set(xlabel="number of the point", ylabel="x", title="The points")
    else:
        if result.parametric_sol is not None:
            xi = np.union1d(np.linspace(known[0], known[-1], CURVE_POINTS), known)
            x = result.parametric_sol(xi)[0]
        panel.plot(xi, x, **_line_style(result))
        size = abs(known[known != 0])
        if len(size) and size.max() > LINEAR_AXIS_RATIO * np.median(size):  # t and the arc length grow as powers
            panel.set_xscale("log" if (known > 0).all() else "symlog")
            panel.locator_params(axis="x", numticks=MAX_TICKS)
        panel.set(xlabel="the new variable, result.xi", ylabel="x", title="The change of variable")
    _mark_singularities(panel.axhline, result)
    _finish_panel(panel)


# The panels of a solve, in the order in which they are drawn.
PANELS = _draw_solution, _draw_approach, _draw_new_variable


def _draw_sides(panels: "Sequence[Axes]", found: Critical, chosen: list[int]) -> None:
    """Draw the solutions below and above a critical value, on two axes or together on one."""
    value = to_its_error(found.value, found.error)
    _draw_solution(panels[0], found.below, chosen, found.above)
    if len(panels) > 1:
        _draw_solution(panels[1], found.above, chosen, found.below)
        panels[0].set_title(f"Just below p = {value}: {found.below.outcome}")
        panels[1].set_title(f"Just above: {found.above.outcome}")
        return
    panel = panels[0]
    below = list(panel.lines)
    limits = panel.get_ylim()
    _draw_solution(panel, found.above, chosen, found.below)
    above = panel.lines[len(below) :]
    for line, twin in zip(above[: len(chosen)], below, strict=False):
        line.set(linestyle="--", color=twin.get_color())
    for side, lines in ("below", below), ("above", above):
        for line in lines:
            line.set_label(f"{line.get_label()}, {side}")
    panel.set_ylim(min(limits[0], panel.get_ylim()[0]), max(limits[1], panel.get_ylim()[1]))
    panel.set_title(f"p = {value}: {found.below.outcome} below, {found.above.outcome} above")
    _finish_panel(panel)


def _draw_size(panel: "Axes", result: Result, chosen: list[int]) -> None:
    """Draw |y| against x, on a logarithmic axis if it ranges widely."""
    x, y = _curve_points(result)
    y = _without_the_start(result, chosen, x, abs(y[chosen]))
    size = _loggable(y)
    peaks = _row_maxima(size)
    is_wide = peaks.any() and peaks.max() > LINEAR_AXIS_RATIO * min(np.nanmedian(size), peaks[peaks > 0].min())
    for i, row in zip(chosen, size if is_wide else y, strict=True):
        panel.plot(x, row, label=f"|y[{i}]|", **_line_style(result))
    panel.set(xlabel="x", ylabel="|y|", yscale="log" if is_wide else "linear", title="Size (no singularity)")
    _finish_panel(panel)


def _without_the_start(result: Result, chosen: list[int], x: Array, size: Array) -> Array:
    """Return the sizes with NaN for the decades that a component crosses as it leaves zero or infinity.

    That happens in too little of x to be seen, and would stretch the axis.
    """
    first = abs(_first_state(result)[chosen])
    if not first.size:
        return size
    is_near = abs(x - _first_x(result)) < (x[-1] - x[0]) / CURVE_POINTS
    later = np.where(is_near, np.nan, size)
    is_below = (first == 0) & (size < np.fmin.reduce(later, axis=1, keepdims=True))
    is_above = np.isinf(first) & (size > np.fmax.reduce(later, axis=1, keepdims=True))
    return np.where(is_below | is_above, np.nan, size)


def _clipped_curves(result: Result, chosen: list[int]) -> tuple[Array, Array, Array]:
    """Return x, the chosen components, and those again with NaN where they would flatten all else."""
    x, y = _curve_points(result)
    y = abs(y[chosen]) if np.iscomplexobj(y) else y[chosen]
    return x, y, np.where(_are_shown(result, chosen, x), y, np.nan)


def _row_maxima(rows: Array) -> Array:
    """Return the largest modulus in each row, ignoring NaN."""
    return np.asarray(np.fmax.reduce(abs(rows), axis=1, initial=0.0))


def _singular_points(result: Result) -> Array:
    return np.array([found.x_star for found in result.singularities])


def _first_x(result: Result) -> float:
    """Return the start of the span as far as the result tells, which may hold no points."""
    if result.sol is not None:
        return float(result.sol.ts[0])
    if len(result.t):
        return float(result.t[0])
    return float(result.singularities[0].x_star) if result.singularities else 0.0


def _curve_points(result: Result) -> tuple[Array, Array]:
    """Return points of the solution in rising x, which crowd where its steps do, with a NaN at each x*."""
    x, y = result.t, result.y
    x_stars = _singular_points(result)
    if result.sol is not None:
        breaks = np.asarray(result.sol.ts)
        within = np.linspace(0, len(breaks) - 1, max(CURVE_POINTS, 4 * len(breaks)))
        even = np.linspace(breaks[0], breaks[-1], CURVE_POINTS)
        x = np.union1d(np.interp(within, np.arange(len(breaks)), breaks), even)
        y = result.sol(x)
    x = np.append(x, x_stars)
    y = np.hstack([y, np.full((len(y), len(x_stars)), np.nan)])
    order = np.argsort(x, kind="stable")
    return x[order], y[:, order]


def _first_state(result: Result) -> Array:
    """Return the first state as one column, or no column if the result holds no point."""
    return result.sol(_first_x(result))[:, None] if result.sol is not None else result.y[:, :1]


def _starts_at_infinity(result: Result) -> Array:
    """Return whether each component is infinite at the start."""
    return np.asarray(np.isinf(_first_state(result)).any(axis=1))


def _are_shown(result: Result, chosen: list[int], x: Array) -> Array:
    """Return a row of `_is_shown` for each chosen component."""
    return np.array([_is_shown(result, i, x) for i in chosen], bool).reshape(len(chosen), len(x))


def _is_shown(result: Result, i: int, x: Array) -> Array:
    """Return which of the rising points x are clear of the singularities at which component i diverges."""
    shown = np.ones(len(x), bool)
    x_stars = _singular_points(result)
    gaps = abs(np.diff(x_stars, prepend=_first_x(result)))
    if _starts_at_infinity(result)[i]:
        shown = abs(x - _first_x(result)) > (gaps[0] if len(gaps) else x[-1] - x[0]) / SHOWN_GROWTH_FACTOR
    for k, gap in enumerate(gaps):
        found = result.singularities[k]
        if np.isinf(found.y_star[i]):
            share = np.clip(
                SHOWN_GROWTH_FACTOR ** (-1 / np.fmax(found.exponent[i], 0.0)), LEAST_CLIPPED_SHARE, MOST_CLIPPED_SHARE
            )
            first, last = x.searchsorted([found.x_star - share * gap, found.x_star + share * gap])
            shown[first:last] = False
    return shown


def _last_approach(result: Result) -> tuple[Array, Array]:
    """Return distances s before the last singularity, and the solution there."""
    found = result.singularities[-1]
    before = float(np.append(_first_x(result), _singular_points(result))[-2])
    direction = math.copysign(1.0, found.x_star - before)
    gap = abs(found.x_star - before)
    s = APPROACH_START_SHARE * gap * np.logspace(0, -APPROACH_DECADES, CURVE_POINTS)
    if result.sol is not None and result.x_star is not None:
        return s, result.sol.before_singularity(s)
    least = max(
        NOISY_DISTANCE_ULPS * EPS * abs(found.x_star),
        NOISY_DISTANCE_ERRORS * found.x_star_error * (result.x_star is None),
    )
    if result.sol is not None:
        return s[s > least], result.sol(found.x_star - direction * s[s > least])
    distances = direction * (found.x_star - result.t)
    kept = (distances > least) & (distances <= s[0])
    return distances[kept], result.y[:, kept]


def _law_in_words(name: str, limit: complex, exponent: float, amplitude: complex) -> str:
    """Return a component's growth law as the legend gives it."""
    if math.isnan(exponent):
        return f"{name}: no law"
    law = _format_number(amplitude) + (f" $s^{{{-exponent:.4g}}}$" if exponent else " ln(1/s)")
    return f"{name} = " + (f"{_format_number(limit)} + {law}".replace("+ -", "- ") if limit else law)


def _format_number(value: complex) -> str:
    return f"({value:.3g})" if value.imag else f"{value.real:.4g}"


def _loggable(values: Array) -> Array:
    """Return the values with NaN for those that a logarithmic axis cannot show."""
    return np.where((values > 0) & (values < LARGEST_SHOWN_VALUE), values, np.nan)


def _component_label(result: Result, i: int) -> str:
    return f"|y[{i}]|" if np.iscomplexobj(result.y) else f"y[{i}]"


def _line_style(result: Result) -> _Style:
    """Return markers for a result that has only a few stored points, and none for a smooth curve."""
    return {"marker": ".", "markersize": 4} if result.sol is None and len(result.t) < CURVE_POINTS else {}


def _mark_singularities(draw_line: Callable[..., object], result: Result) -> None:
    """Draw a dotted line at each x* with `draw_line`, which is a panel's axvline or axhline."""
    x_stars = _singular_points(result)
    for x_star in x_stars[:-1]:
        draw_line(x_star, color="0.3", linestyle=":", linewidth=1)
    if len(x_stars):
        spread = abs(x_stars[-1] - _first_x(result)) or 1.0
        digits = LABEL_DIGITS + int(np.log10(max(abs(x_stars[-1]) / spread, 1.0)))
        label = f"x* = {x_stars[0]:.{digits}g}" if len(x_stars) == 1 else f"x* ({len(x_stars)} of them)"
        draw_line(x_stars[-1], color="0.3", linestyle=":", linewidth=1, label=label)


def _finish_panel(panel: "Axes") -> None:
    """Format the labels of x, add the legend, and say so if the panel has nothing to show."""
    if hasattr(panel.xaxis.get_major_formatter(), "set_powerlimits"):
        panel.ticklabel_format(axis="x", scilimits=PLAIN_POWERS)
    if panel.get_legend_handles_labels()[0]:
        panel.legend(fontsize="small")
    curves = [line for line in panel.lines if line.get_transform() == panel.transData]
    if not any(np.isfinite(line.get_xydata()).all(axis=1).any() for line in curves):
        panel.text(0.5, 0.5, "the result holds no points here", ha="center", va="center", transform=panel.transAxes)
