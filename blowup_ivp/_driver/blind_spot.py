"""Notice when a solution moves where `atol` hides it from an ordinary stepper, and from the watch."""

import numpy as np

from .._common.arrays import Array
from .._stepping.step_size import FEW_COMPONENTS
from .monitor import SWING

# A start within `SWING` atol of zero that changes by this share of itself was not under error control.
HIDDEN_CHANGE = 0.5
# A dip below atol that matters lasts several steps, so one in this many is looked at.
DIP_SAMPLING = 4


class BlindSpot:
    """`dipped` says whether a component has sunk below atol and risen again."""

    def __init__(self, y0: Array, atol: Array) -> None:
        self._y0, self._atol, self._blind = y0, atol, SWING * atol
        self._small = abs(y0) < self._blind
        if len(y0) > FEW_COMPONENTS and not self._small.all():  # only the tails of a field
            self._small[:] = False
        self._moved = np.zeros(len(y0))
        self._only_zeros = not np.count_nonzero(y0[self._small])
        self._open = bool(self._small.any())
        self._steps, self._was_clear, self.dipped = 0, ~self._small, False
        self._sunk: Array | None = None

    def note(self, y: Array) -> None:
        """Look at the state after a step."""
        if self._open:
            self._moved = np.maximum(self._moved, abs(y - self._y0))
            if self._only_zeros:
                self._open = bool(np.count_nonzero(self._small & (self._moved < self._blind)))
        self._steps += 1
        if self._steps % DIP_SAMPLING == 0 and len(y) <= FEW_COMPONENTS:
            size = abs(y)
            low = size < self._atol
            if self._sunk is not None:
                self.dipped = self.dipped or bool(np.count_nonzero(self._sunk & (size > self._blind)))
            if np.count_nonzero(low):
                low &= self._was_clear
                self._sunk = low if self._sunk is None else low | self._sunk

    def was_used(self) -> bool:
        """Whether a small start changed, a zero one never reached atol, or nothing got far beyond it."""
        if not self._open:
            return False
        size, moved = abs(self._y0), self._moved
        hidden = np.where(size > 0, moved > HIDDEN_CHANGE * size, (moved > 0) & (moved < self._atol))
        faint = (self._small & (moved < self._blind))[moved > 0]
        return bool((self._small & hidden).any() or (len(faint) and faint.all()))
