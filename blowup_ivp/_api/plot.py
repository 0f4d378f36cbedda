"""`plot_blowup`: which components to draw, and where."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._common.extras import require
from .._common.types import Whole
from .._output.result import BlowupResult
from . import arguments
from .panels import PANELS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More curves than this cannot be told apart by colour.
MAX_CURVES = 6


def plot_blowup(
    result: BlowupResult[np.float64] | BlowupResult[np.complex128],
    axes: "Iterable[Axes] | Axes | None" = None,
    *,
    components: Whole | Iterable[Whole] | None = None,
) -> "tuple[Axes, ...]":
    """Draw y with a mark at each x*, the last approach beside its law, and x against the parameter.

    With no singularity, the second panel shows the size of y. Components of very different size are
    scaled by a power of ten, which the legend gives. Needs the ``plot`` extra.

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
        for draw, panel in zip(PANELS, panels, strict=False):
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
    diverging = np.isinf(result.singularities[-1].y_star) if result.singularities else np.zeros(n, bool)
    ranking = np.lexsort((-size, ~diverging))
    ranks = np.maximum(np.geomspace(1, n / 2, MAX_CURVES).round().astype(int) - 1, np.arange(MAX_CURVES))
    return [int(i) for i in ranking[ranks]]
