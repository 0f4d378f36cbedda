"""How the package was installed."""

from .._problem.rhs import IS_COMPILED


def is_compiled() -> bool:
    """Whether the step kernel was compiled when the package was installed.

    That needs a C compiler, and makes single solves about twice as fast. Without it, the same source
    is interpreted, and gives the same verdicts.

    Examples
    --------
    >>> from blowup_ivp import is_compiled
    >>> is_compiled() in (True, False)
    True
    """
    return IS_COMPILED
