"""Pictures of a result."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._common.arrays import EPS, Array
from .._common.extras import require
from .._common.types import Whole
from .._output.result import BlowupResult
from . import arguments

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More curves than this cannot be told apart by colour.
MAX_CURVES = 6
CURVE_POINTS = 600
# The first panel shows y as far as this share of the way from x*; the rest would flatten all else.
SHOWN_SHARE = 0.02
MARGIN = 0.05
# The second shows this many decades of the distance left.
DECADES = 10
# Without dense output, the distance left comes from x, and is noise within this many ulps of x*.
RESOLVED_ULPS = 100
# With more components than this, the second panel leaves out the bounded ones.
MAX_LAWS = 3
# Matplotlib's logarithmic axes overflow near the largest floats.
LARGEST_SHOWN = 1e200
# A parameter that ranges more widely than this gets a logarithmic axis.
LINEAR_RANGE = 1e3
MAX_TICKS = 7
LABEL_DIGITS = 7


def plot_blowup(
    result: BlowupResult[np.float64] | BlowupResult[np.complex128],
    axes: "Iterable[Axes] | Axes | None" = None,
    *,
    components: Whole | Iterable[Whole] | None = None,
) -> "tuple[Axes, ...]":
    """Draw y up to x*, its approach beside the fitted law, and x against the parameter.

    Needs the ``plot`` extra.

    Parameters
    ----------
    result : BlowupResult
        With ``dense_output=True`` the curves are smooth; otherwise the stored points are joined.
        A complex component is drawn by its modulus.
    axes : Axes or sequence of Axes, optional
        Up to three, which get the first panels in that order. By default a new figure has all three.
    components : int or sequence of int, optional
        Which to draw. By default all or, of more than six, the diverging and the largest ones.

    Returns
    -------
    tuple of matplotlib.axes.Axes

    Examples
    --------
    >>> from blowup_ivp import plot_blowup, solve_blowup_ivp
    >>> result = solve_blowup_ivp(lambda x, y: 1 + y**2, (0, 2), [0.0], dense_output=True)
    >>> solution, approach, parameter = plot_blowup(result)
    >>> approach.get_xscale()
    'log'
    """
    if not isinstance(result, BlowupResult):
        raise TypeError(f"`result` is a {type(result).__name__}; it must come from solve_blowup_ivp.")
    n = len(result.y)
    if components is None:
        chosen = _most_telling(result)
    else:
        chosen = [arguments.whole_number("components", i, -n, n - 1) % n for i in _items(components)]
    if axes is None:
        pyplot = require("matplotlib.pyplot", "plot", "plot_blowup")
        axes = pyplot.subplots(1, 3, figsize=(12, 3.8), layout="constrained")[1]
    panels = tuple(np.ravel(np.array(_items(axes), dtype=object)))
    if not (1 <= len(panels) <= 3 and all(hasattr(panel, "plot") for panel in panels)):
        raise ValueError(f"`axes` is {axes!r}; it must be one, two or three Matplotlib axes.")
    with np.errstate(all="ignore"):
        for draw, panel in zip((_solution, _approach, _parameter), panels, strict=False):
            draw(panel, result, chosen)
    return panels


def _items(one_or_many: Any) -> list[Any]:
    return list(one_or_many) if isinstance(one_or_many, Iterable) else [one_or_many]


def _most_telling(result: BlowupResult[Any]) -> list[int]:
    """The components spread evenly over the ranking by final size, the largest first."""
    n = len(result.y)
    if n <= MAX_CURVES:
        return list(range(n))
    size = abs(result.y[:, -1]) if result.y.size else np.zeros(n)
    diverging = np.zeros(n, bool) if result.y_star is None else np.isinf(result.y_star)
    ranking = np.lexsort((-size, ~diverging))
    ranks = np.maximum(np.geomspace(1, n / 2, MAX_CURVES).round().astype(int) - 1, np.arange(MAX_CURVES))
    return [int(i) for i in ranking[ranks]]


def _label(result: BlowupResult[Any], i: int) -> str:
    return f"|y[{i}]|" if np.iscomplexobj(result.y) else f"y[{i}]"


def _style(result: BlowupResult[Any]) -> dict[str, Any]:
    return {"marker": ".", "markersize": 4} if result.sol is None and len(result.t) < CURVE_POINTS else {}


def _curve(result: BlowupResult[Any]) -> tuple[Array, Array]:
    """Points of the solution, which crowd where its steps do."""
    if result.sol is None:
        return result.t, result.y
    breaks = np.asarray(result.sol.ts)
    within = np.linspace(0, len(breaks) - 1, max(CURVE_POINTS, 4 * len(breaks)))
    even = np.linspace(breaks[0], breaks[-1], CURVE_POINTS)
    x = np.union1d(np.interp(within, np.arange(len(breaks)), breaks), even)
    return x, result.sol(x)


def _mark_x_star(draw_line: Any, result: BlowupResult[Any]) -> None:
    if result.x_star is not None:
        spread = np.ptp([result.x_star, *result.t[:1]]) or 1.0
        digits = LABEL_DIGITS + int(np.log10(max(abs(result.x_star) / spread, 1.0)))
        draw_line(result.x_star, color="0.3", linestyle=":", label=f"x* = {result.x_star:.{digits}g}")


def _legend(panel: "Axes") -> None:
    if panel.get_legend_handles_labels()[0]:
        panel.legend(fontsize="small")


def _solution(panel: "Axes", result: BlowupResult[Any], chosen: list[int]) -> None:
    x, y = _curve(result)
    y = abs(y[chosen]) if np.iscomplexobj(y) else y[chosen]
    for i, values in zip(chosen, y, strict=True):
        panel.plot(x, values, label=_label(result, i), **_style(result))
    if result.x_star is not None and result.y_star is not None and y.size:
        left = abs(result.x_star - x)
        far = left >= SHOWN_SHARE * left.max()
        shown = y[:, far] if np.isinf(result.y_star[chosen]).any() else y
        low, high = np.nanmin(shown), np.nanmax(shown)
        if low < high:
            margin = MARGIN * (high - low)
            panel.set_ylim(low - margin, high + margin)
    _mark_x_star(panel.axvline, result)
    panel.set(xlabel="x", ylabel="y", title=f"Outcome: {result.outcome}")
    _legend(panel)


def _approach(panel: "Axes", result: BlowupResult[Any], chosen: list[int]) -> None:
    panel.set(xlabel="s = |x* - x|", ylabel="|y|, or |y - y*| if bounded", title="Approach (dashed: the law)")
    x_star, y_star, exponents, amplitudes = result.x_star, result.y_star, result.exponent, result.amplitude
    if x_star is None or y_star is None or exponents is None or amplitudes is None:
        panel.text(0.5, 0.5, "no singularity", ha="center", va="center", transform=panel.transAxes)
        panel.set(xticks=[], yticks=[])
        return
    if result.sol is None:
        resolved = abs(x_star - result.t) > RESOLVED_ULPS * EPS * abs(x_star)
        left, y = abs(x_star - result.t[resolved]), result.y[:, resolved]
    else:
        left = abs(x_star - result.sol.ts[0]) * np.logspace(0, -DECADES, CURVE_POINTS)
        y = result.sol.before_singularity(left)
    unbounded = [i for i in chosen if np.isinf(y_star[i])]
    crowded = len(chosen) > MAX_LAWS and unbounded
    for colour, i in enumerate(chosen):
        size = abs(y[i] - (0 if np.isinf(y_star[i]) else y_star[i]))
        if not (size > 0).any() or (crowded and i not in unbounded):
            continue
        exponent, amplitude = exponents[i], abs(amplitudes[i])
        law = amplitude * (left**-exponent if exponent else np.log(1 / left))
        words = f"{amplitude:.4g} " + (f"$s^{{{-exponent:.4g}}}$" if exponent else "ln(1/s)")
        label = f"{_label(result, i)}: {'no law' if np.isnan(exponent) else words}"
        panel.loglog(
            left,
            np.where((size > 0) & (size < LARGEST_SHOWN), size, np.nan),
            f"C{colour}",
            label=label,
            **_style(result),
        )
        panel.loglog(left, np.where((law > 0) & (law < LARGEST_SHOWN), law, np.nan), "k--", linewidth=0.8)
    if not panel.xaxis_inverted():
        panel.invert_xaxis()
    _legend(panel)


def _parameter(panel: "Axes", result: BlowupResult[Any], chosen: list[int]) -> None:
    xi, x = result.xi, result.t
    known = xi[np.isfinite(xi)]
    if result.parametric_sol is not None and len(known) > 1:
        xi = np.union1d(np.linspace(known[0], known[-1], CURVE_POINTS), known)
        x = result.parametric_sol(xi)[0]
    panel.plot(xi, x, **_style(result))
    size = abs(known[known != 0])
    if len(size) and size.max() > LINEAR_RANGE * np.median(size):  # t and the arc length grow as powers
        panel.set_xscale("log" if (known > 0).all() else "symlog")
        panel.locator_params(axis="x", numticks=MAX_TICKS)
    _mark_x_star(panel.axhline, result)
    panel.set(xlabel=r"parameter ($\xi$ or t)", ylabel="x", title="The change of variable")
    _legend(panel)
