"""`is_compiled`: tell the user whether the inner loops were compiled when the package was installed."""

from .._problem.rhs import IS_COMPILED


def is_compiled() -> bool:
    """Whether the inner loops were compiled when the package was installed.

    That needs a C compiler, and makes single solves three to five times as fast. Without it, the same source
    is interpreted, and gives the same outcomes. Python started in a checkout imports the source there.

    Returns
    -------
    bool

    Examples
    --------
    >>> from blowup_ivp import is_compiled
    >>> is_compiled() in (True, False)
    True
    """
    return IS_COMPILED
