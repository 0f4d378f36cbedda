"""One record for each run, for those who ask why a solve was dear."""

import logging

from .._output.ending import Cause

LOGGER = logging.getLogger("blowup_ivp")


def log_run(purpose: str, stepper: str, rtol: float, calls: float, cause: int, x: float, for_jacobians: int) -> None:
    if LOGGER.isEnabledFor(logging.DEBUG):
        ending = Cause(cause).name.lower().replace("_", " ") if cause else "stopped"
        part = f" ({for_jacobians} for Jacobians)" if for_jacobians else ""
        LOGGER.debug("%s: %s, rtol=%.0e, %d calls%s, %s at x = %.10g", purpose, stepper, rtol, calls, part, ending, x)
