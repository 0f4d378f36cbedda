"""The panels of `plot_blowup`."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypedDict

import numpy as np

from .._common.arrays import EPS, Array
from .._critical.result import CriticalResult, to_its_error
from .._output.result import BlowupResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Result: TypeAlias = BlowupResult[np.float64] | BlowupResult[np.complex128]
Critical: TypeAlias = CriticalResult[np.float64] | CriticalResult[np.complex128]

# Set in ``vars(result)`` if the user chose the new variable. It is no field, since only the plot asks.
NAMES_TRANSFORMATION = "_names_transformation"

CURVE_POINTS = 600
# The first panel leaves out the last share of each approach, which would flatten all else. That is where a
# power law has grown this much, within these bounds.
SHOWN_GROWTH = 20.0
LEAST_SHARE, MOST_SHARE = 0.005, 0.25
MARGIN = 0.05
# A component this many times smaller than the largest gets a scale of its own.
OWN_SCALE = 20.0
# The second panel shows this many decades of the distance left, from this share of it, where y is rarely zero.
DECADES, FIRST_SHARE = 10, 0.4
# A distance that comes from x is noise within this many ulps of x*, or errors of x*.
RESOLVED_ULPS, RESOLVED_ERRORS = 100, 10
# With more components than this, it leaves out the bounded ones.
MAX_LAWS = 3
# The constant beside a logarithm is left out below this share of its amplitude.
LEAST_CONSTANT = 1e-3
# Matplotlib's axes overflow near the largest floats.
LARGEST_SHOWN = 1e200
# Values that range more widely than this get a logarithmic axis.
LINEAR_RANGE = 1e3
# A logarithmic axis narrower than this has room for its minor labels.
NARROW_RANGE = 5.0
MAX_TICKS = 7
# At these powers of ten and beyond, plain labels of x would run into each other, so the power is written once.
PLAIN_POWERS = -2, 5
LABEL_DIGITS = 7


class _Style(TypedDict, total=False):
    marker: str
    markersize: float


def solution(panel: "Axes", result: Result, chosen: list[int], twin: Result | None = None) -> None:
    """Near a singularity of `twin`, the other side of a critical value, the curves are clipped as its own are."""
    x, y, shown = _clipped(result, chosen)
    is_unbounded = bool(result.singularities or _starts_at_infinity(result).any())
    if twin is not None and twin.singularities:
        is_beyond = ~_are_shown(twin, chosen, x) & (abs(y) > _sizes(_clipped(twin, chosen)[2])[:, None])
        shown, is_unbounded = np.where(is_beyond, np.nan, shown), is_unbounded or bool(is_beyond.any())
    sizes = _sizes(shown)
    ratios = np.where(sizes > 0, sizes.max(initial=0.0) / sizes, 1.0)
    decades = np.where(ratios > OWN_SCALE, np.floor(np.log10(ratios)), 0.0).clip(0, math.log10(LARGEST_SHOWN))
    for i, row, decade in zip(chosen, y, decades, strict=True):
        label = _name(result, i) + (rf" $\times 10^{{{decade:.0f}}}$" if decade else "")
        panel.plot(
            x, np.where(abs(row) * 10**decade < LARGEST_SHOWN, row * 10**decade, np.nan), label=label, **_style(result)
        )
    scaled = shown * 10 ** decades[:, None]
    if is_unbounded and np.isfinite(scaled).any() and (spread := np.nanmax(scaled) - np.nanmin(scaled)):
        panel.set_ylim(np.nanmin(scaled) - MARGIN * spread, np.nanmax(scaled) + MARGIN * spread)
    _mark_singularities(panel.axvline, result)
    panel.set(xlabel="x", ylabel="y", title=f"Outcome: {result.outcome}")
    _finish(panel)


def approach(panel: "Axes", result: Result, chosen: list[int]) -> None:
    if not result.singularities:
        _size(panel, result, chosen)
        return
    found, (s, y) = result.singularities[-1], _last_approach(result)
    everywhere = np.geomspace(s.max(), s.min(), CURVE_POINTS) if len(s) > 1 else np.logspace(0, -DECADES)
    unbounded = [i for i in chosen if np.isinf(found.y_star[i])]
    has_constant = False
    for colour, i in enumerate(chosen):
        limit = 0.0 if i in unbounded else found.y_star[i]
        exponent, amplitude = found.exponent[i], found.amplitude[i]
        if exponent == 0 and len(s):  # a logarithm never outgrows its constant
            limit = y[i, s.argmin()] + amplitude * np.log(s.min())
            limit *= abs(limit) > LEAST_CONSTANT * abs(amplitude)
        size = abs(y[i] - limit)
        if (len(chosen) > MAX_LAWS and unbounded and i not in unbounded) or not (size.any() or exponent == exponent):
            continue
        has_constant |= bool(limit)
        label = _law_in_words(f"y[{i}]", limit, exponent, amplitude)
        panel.loglog(s, _loggable(size), f"C{colour}", label=label, **_style(result))
        law = abs(amplitude) * (everywhere**-exponent if exponent else np.log(1 / everywhere))
        panel.loglog(everywhere, _loggable(law), "k--", linewidth=0.8)
    if not panel.xaxis_inverted():
        panel.invert_xaxis()
    panel.tick_params(axis="x", which="minor", labelbottom=len(s) > 1 and s.max() < NARROW_RANGE * s.min())
    title = "Approach" if len(result.singularities) == 1 else "Last approach"
    name = "size of the part that varies with s" if has_constant else "|y|"
    panel.set(xlabel="s, the distance to x*", ylabel=name, title=f"{title} to x* (dashed: growth law)")
    _finish(panel)


def parameter(panel: "Axes", result: Result, chosen: list[int]) -> None:
    xi, x = result.xi, result.t
    known = xi[np.isfinite(xi)]
    if len(known) < 2:
        panel.plot(x, **_style(result))
        panel.set(xlabel="number of the point", ylabel="x", title="The points")
    else:
        if result.parametric_sol is not None:
            xi = np.union1d(np.linspace(known[0], known[-1], CURVE_POINTS), known)
            x = result.parametric_sol(xi)[0]
        panel.plot(xi, x, **_style(result))
        size = abs(known[known != 0])
        if len(size) and size.max() > LINEAR_RANGE * np.median(size):  # t and the arc length grow as powers
            panel.set_xscale("log" if (known > 0).all() else "symlog")
            panel.locator_params(axis="x", numticks=MAX_TICKS)
        panel.set(xlabel="the new variable, result.xi", ylabel="x", title="The change of variable")
    _mark_singularities(panel.axhline, result)
    _finish(panel)


PANELS = solution, approach, parameter


def sides(panels: "Sequence[Axes]", found: Critical, chosen: list[int]) -> None:
    """The solutions below and above a critical value, on two axes or together on one."""
    value = to_its_error(found.value, found.error)
    solution(panels[0], found.below, chosen, found.above)
    if len(panels) > 1:
        solution(panels[1], found.above, chosen, found.below)
        panels[0].set_title(f"Just below p = {value}: {found.below.outcome}")
        panels[1].set_title(f"Just above: {found.above.outcome}")
        return
    panel = panels[0]
    below, limits = list(panel.lines), panel.get_ylim()
    solution(panel, found.above, chosen, found.below)
    above = panel.lines[len(below) :]
    for line, twin in zip(above[: len(chosen)], below, strict=False):
        line.set(linestyle="--", color=twin.get_color())
    for side, lines in ("below", below), ("above", above):
        for line in lines:
            line.set_label(f"{line.get_label()}, {side}")
    panel.set_ylim(min(limits[0], panel.get_ylim()[0]), max(limits[1], panel.get_ylim()[1]))
    panel.set_title(f"p = {value}: {found.below.outcome} below, {found.above.outcome} above")
    _finish(panel)


def _size(panel: "Axes", result: Result, chosen: list[int]) -> None:
    x, y = _curve(result)
    y = _without_the_start(result, chosen, x, abs(y[chosen]))
    size = _loggable(y)
    peaks = _sizes(size)
    is_wide = peaks.any() and peaks.max() > LINEAR_RANGE * min(np.nanmedian(size), peaks[peaks > 0].min())
    for i, row in zip(chosen, size if is_wide else y, strict=True):
        panel.plot(x, row, label=f"|y[{i}]|", **_style(result))
    panel.set(xlabel="x", ylabel="|y|", yscale="log" if is_wide else "linear", title="Size (no singularity)")
    _finish(panel)


def _without_the_start(result: Result, chosen: list[int], x: Array, size: Array) -> Array:
    """NaN for the decades that a component crosses as it leaves zero or infinity, in too little of x to be seen."""
    first = abs(_first_state(result)[chosen])
    if not first.size:
        return size
    is_near = abs(x - _start(result)) < (x[-1] - x[0]) / CURVE_POINTS
    later = np.where(is_near, np.nan, size)
    is_below = (first == 0) & (size < np.fmin.reduce(later, axis=1, keepdims=True))
    is_above = np.isinf(first) & (size > np.fmax.reduce(later, axis=1, keepdims=True))
    return np.where(is_below | is_above, np.nan, size)


def _clipped(result: Result, chosen: list[int]) -> tuple[Array, Array, Array]:
    """x, the chosen components, and those again with NaN where they would flatten all else."""
    x, y = _curve(result)
    y = abs(y[chosen]) if np.iscomplexobj(y) else y[chosen]
    return x, y, np.where(_are_shown(result, chosen, x), y, np.nan)


def _sizes(rows: Array) -> Array:
    return np.asarray(np.fmax.reduce(abs(rows), axis=1, initial=0.0))


def _places(result: Result) -> Array:
    return np.array([found.x_star for found in result.singularities])


def _start(result: Result) -> float:
    """As far as the result tells."""
    return float(result.sol.ts[0] if result.sol is not None else (*result.t[:1], *_places(result), 0.0)[0])


def _curve(result: Result) -> tuple[Array, Array]:
    """Points of the solution in rising x, which crowd where its steps do, and a NaN at each x*."""
    x, y, places = result.t, result.y, _places(result)
    if result.sol is not None:
        breaks = np.asarray(result.sol.ts)
        within = np.linspace(0, len(breaks) - 1, max(CURVE_POINTS, 4 * len(breaks)))
        even = np.linspace(breaks[0], breaks[-1], CURVE_POINTS)
        x = np.union1d(np.interp(within, np.arange(len(breaks)), breaks), even)
        y = result.sol(x)
    order = np.argsort(np.append(x, places), kind="stable")
    return np.append(x, places)[order], np.hstack([y, np.full((len(y), len(places)), np.nan)])[:, order]


def _first_state(result: Result) -> Array:
    """As a column, or none if the result holds no point."""
    return result.sol(_start(result))[:, None] if result.sol is not None else result.y[:, :1]


def _starts_at_infinity(result: Result) -> Array:
    """For each component."""
    return np.asarray(np.isinf(_first_state(result)).any(axis=1))


def _are_shown(result: Result, chosen: list[int], x: Array) -> Array:
    return np.array([_is_shown(result, i, x) for i in chosen], bool).reshape(len(chosen), len(x))


def _is_shown(result: Result, i: int, x: Array) -> Array:
    """Which of the rising points x are clear of the singularities at which this component diverges."""
    shown, places = np.ones(len(x), bool), _places(result)
    gaps = abs(np.diff(places, prepend=_start(result)))
    if _starts_at_infinity(result)[i]:
        shown = abs(x - _start(result)) > (gaps[0] if len(gaps) else x[-1] - x[0]) / SHOWN_GROWTH
    for k, gap in enumerate(gaps):
        found = result.singularities[k]
        if np.isinf(found.y_star[i]):
            share = np.clip(SHOWN_GROWTH ** (-1 / np.fmax(found.exponent[i], 0.0)), LEAST_SHARE, MOST_SHARE)
            shown[slice(*x.searchsorted([found.x_star - share * gap, found.x_star + share * gap]))] = False
    return shown


def _last_approach(result: Result) -> tuple[Array, Array]:
    """Distances before the last singularity, and the solution there."""
    found = result.singularities[-1]
    before = float(np.append(_start(result), _places(result))[-2])
    direction, gap = math.copysign(1.0, found.x_star - before), abs(found.x_star - before)
    s = FIRST_SHARE * gap * np.logspace(0, -DECADES, CURVE_POINTS)
    if result.sol is not None and result.x_star is not None:
        return s, result.sol.before_singularity(s)
    least = max(RESOLVED_ULPS * EPS * abs(found.x_star), RESOLVED_ERRORS * found.x_star_error * (result.x_star is None))
    if result.sol is not None:
        return s[s > least], result.sol(found.x_star - direction * s[s > least])
    distances = direction * (found.x_star - result.t)
    kept = (distances > least) & (distances <= s[0])
    return distances[kept], result.y[:, kept]


def _law_in_words(name: str, limit: complex, exponent: float, amplitude: complex) -> str:
    if exponent != exponent:
        return f"{name}: no law"
    law = _number(amplitude) + (f" $s^{{{-exponent:.4g}}}$" if exponent else " ln(1/s)")
    return f"{name} = " + (f"{_number(limit)} + {law}".replace("+ -", "- ") if limit else law)


def _number(value: complex) -> str:
    return f"({value:.3g})" if value.imag else f"{value.real:.4g}"


def _loggable(values: Array) -> Array:
    return np.where((values > 0) & (values < LARGEST_SHOWN), values, np.nan)


def _name(result: Result, i: int) -> str:
    return f"|y[{i}]|" if np.iscomplexobj(result.y) else f"y[{i}]"


def _style(result: Result) -> _Style:
    return {"marker": ".", "markersize": 4} if result.sol is None and len(result.t) < CURVE_POINTS else {}


def _mark_singularities(draw_line: Callable[..., object], result: Result) -> None:
    places = _places(result)
    for place in places[:-1]:
        draw_line(place, color="0.3", linestyle=":", linewidth=1)
    if len(places):
        spread = abs(places[-1] - _start(result)) or 1.0
        digits = LABEL_DIGITS + int(np.log10(max(abs(places[-1]) / spread, 1.0)))
        label = f"x* = {places[0]:.{digits}g}" if len(places) == 1 else f"x* ({len(places)} of them)"
        draw_line(places[-1], color="0.3", linestyle=":", linewidth=1, label=label)


def _finish(panel: "Axes") -> None:
    if hasattr(panel.xaxis.get_major_formatter(), "set_powerlimits"):
        panel.ticklabel_format(axis="x", scilimits=PLAIN_POWERS)
    if panel.get_legend_handles_labels()[0]:
        panel.legend(fontsize="small")
    curves = [line for line in panel.lines if line.get_transform() == panel.transData]
    if not any(np.isfinite(line.get_xydata()).all(axis=1).any() for line in curves):
        panel.text(0.5, 0.5, "the result holds no points here", ha="center", va="center", transform=panel.transAxes)
