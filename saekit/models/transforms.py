"""The scale on which welfare is modelled, and the way back."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

# Large enough to be no one's welfare, small enough that sums of it fit in float32.
_LARGEST = 1e30


@dataclass(frozen=True)
class Transform:
    """Welfare as it is, ``log(welfare + shift)``, or the Box-Cox power of ``welfare + shift``.

    A negative power squeezes large values together, so welfare is first divided by ``unit``. It
    also sends a finite ``y`` to infinite welfare, so the way back stops at ``ceiling``.
    """

    kind: str = "identity"
    shift: float = 0.0
    power: float = 1.0
    unit: float = 1.0
    ceiling: float = _LARGEST

    def forward(self, welfare: ArrayLike) -> np.ndarray:
        """Welfare, or a poverty line, on the model's scale."""
        values = np.asarray(welfare, dtype=float)
        if self.kind == "identity":
            return values
        logs = np.log((values + self.shift) / self.unit)
        return logs if self.kind == "log" else np.expm1(self.power * logs) / self.power

    def inverse(self, y: ArrayLike) -> np.ndarray:
        """Welfare from the model's scale, in the precision of ``y``."""
        values = np.asarray(y)
        if self.kind == "identity":
            return values
        if self.kind == "log":
            welfare = np.exp(values)
        else:
            with np.errstate(divide="ignore", over="ignore"):
                logs = np.log1p(np.maximum(self.power * values, -1.0)) / self.power
                welfare = np.minimum(self.unit * np.exp(logs), self.ceiling + self.shift)
        return welfare - self.shift if self.shift else welfare

    def describe(self) -> str:
        """The transformation in a few words."""
        if self.kind == "identity":
            return "none"
        text = "log" if self.kind == "log" else f"Box-Cox, power {self.power:.4g}"
        if self.shift:
            text += f", shift {self.shift:,.6g}"
        return text if self.unit == 1 else f"{text}, in units of {self.unit:,.6g}"
