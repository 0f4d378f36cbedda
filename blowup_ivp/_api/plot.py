"""`plot_blowup`: which components to draw, and where."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from .._common.extras import require
from .._common.types import Whole
from .._critical.result import CriticalResult
from .._output.result import BlowupResult
from . import arguments
from .panels import NAMES_TRANSFORMATION, PANELS, Critical, Result, sides

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More curves than this cannot be told apart by colour.
MAX_CURVES = 6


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
    n, most = len(solved.y), 2 if isinstance(result, CriticalResult) else len(PANELS)
    if components is None:
        chosen = _most_telling(solved)
    else:
        wanted = components if isinstance(components, Iterable) else [components]
        chosen = [arguments.whole_number("components", i, -n, n - 1) % n for i in wanted]
    if axes is None:
        panels = _new_figure(most, most if vars(result).get(NAMES_TRANSFORMATION) else 2)
    else:
        panels = tuple(np.ravel(np.array(list(axes) if isinstance(axes, Iterable) else [axes], dtype=object)))
    if not (1 <= len(panels) <= most and all(hasattr(panel, "plot") for panel in panels)):
        raise ValueError(f"`axes` is {axes!r}; it must be one to {most} Matplotlib axes.")
    with np.errstate(all="ignore"):
        if isinstance(result, CriticalResult):
            sides(panels, result, chosen)
        else:
            for draw, panel in zip(PANELS, panels, strict=False):
                draw(panel, result, chosen)
    return panels


def _new_figure(count: int, shown: int) -> "tuple[Axes, ...]":
    """Axes that are not shown are still returned, so that callers can always unpack the same number."""
    pyplot = require("matplotlib.pyplot", "plot", "plot_blowup")
    figure, axes = pyplot.subplots(1, shown, figsize=(4.4 * shown, 3.8), layout="constrained")
    hidden = [figure.add_axes((0, 0, 1, 1), visible=False, in_layout=False) for _ in range(count - shown)]
    pyplot.sca(axes[-1])
    return (*axes, *hidden)


def _most_telling(result: Result) -> list[int]:
    """The components spread evenly over the ranking by final size, the largest first."""
    n = len(result.y)
    if n <= MAX_CURVES:
        return list(range(n))
    size = abs(result.y[:, -1]) if result.y.size else np.zeros(n)
    diverging = np.isinf(result.singularities[-1].y_star) if result.singularities else np.zeros(n, bool)
    ranking = np.lexsort((-size, ~diverging))
    ranks = np.maximum(np.geomspace(1, n / 2, MAX_CURVES).round().astype(int) - 1, np.arange(MAX_CURVES))
    return [int(i) for i in ranking[ranks]]
