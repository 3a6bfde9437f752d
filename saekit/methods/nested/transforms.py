"""The scale on which welfare is modelled, the way back, and the choice of its parameter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from saekit.core.messages import SaekitError, counted, note, warn
from saekit.methods.nested.components import Henderson, maximise_likelihood
from saekit.methods.nested.sample import Components

TransformName = Literal["none", "log", "log_shift", "box_cox"]
# Large enough to be no one's welfare, small enough that sums of it fit in float32.
_LARGEST = 1e30
_POWERS = np.linspace(-1.0, 2.0, 7)
# Shifts to try, in standard deviations of welfare, beyond what makes every value positive.
_SHIFTS = np.geomspace(1e-4, 100.0, 7)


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


def choose_transform(
    name: str | None,
    shift: float | None,
    power: float | None,
    welfare: np.ndarray,
    column: str,
    henderson: Henderson,
    *,
    restricted: bool,
) -> Transform:
    """The transformation asked for. A parameter left open maximises the unweighted likelihood."""
    if name is None:
        return Transform()
    henderson.household_variance(henderson.nesting.ols(welfare))  # refuses what no scale can mend
    loglik = _Loglik(welfare, henderson, restricted)
    if name == "log_shift" and shift is None:
        return _best_shift(welfare, column, loglik)
    shift = float(shift or 0.0)
    require_positive(welfare, shift, column, name)
    if name != "box_cox":
        return Transform("log", shift, 0.0)
    typical = float(np.exp(np.log(welfare + shift).mean()))
    if power is None:
        power = _best(lambda value: loglik(_box_cox(shift, value, typical)), _POWERS)
        note(
            f"The Box-Cox power of '{column}' was estimated as {power:.4g}.",
            code="power_estimated",
            column=column,
            power=power,
        )
        if power in (_POWERS[0], _POWERS[-1]):
            warn(
                f"The Box-Cox power ran to the end of its range, {power:g}, so no power makes "
                f"'{column}' look normal. Look for outliers, or try transform='log_shift'.",
                code="power_at_limit",
                column=column,
                power=power,
            )
    if power >= 0:
        return _box_cox(shift, float(power))
    ceiling = float(10 * (welfare.max() + shift) - shift)
    note(
        f"With a negative Box-Cox power the model allows infinite values of '{column}', so "
        "predictions stop at about ten times the survey's largest. Poverty rates and medians do "
        "not depend on that limit; means and Gini indices can.",
        code="predictions_capped",
        column=column,
    )
    return Transform("box_cox", shift, float(power), typical, ceiling)


def _box_cox(shift: float, power: float, unit: float = 1.0) -> Transform:
    return Transform("box_cox" if power else "log", shift, power, unit)


def require_positive(welfare: np.ndarray, shift: float, column: str, name: str) -> None:
    if wrong := int((welfare + shift <= 0).sum()):
        values = f"'{column}' plus the shift of {shift:g}" if shift else f"'{column}'"
        raise SaekitError(
            f"transform='{name}' needs positive values, but {values} is zero or negative in "
            f"{counted(wrong, 'row')} (the lowest '{column}' is {welfare.min():g}). Correct them "
            f"if they are mistakes. Otherwise use transform='log_shift', which estimates a shift, "
            f"or give a shift above {abs(welfare.min()):g}. Too small a one makes them outliers."
        )


class _Loglik:
    """The log-likelihood of welfare itself, which is comparable between transformations."""

    def __init__(self, welfare: np.ndarray, henderson: Henderson, restricted: bool) -> None:
        self.welfare, self.nesting, self.restricted = welfare, henderson.nesting, restricted
        self.last: Components | None = None

    def __call__(self, transform: Transform) -> float:
        # Dividing by the geometric mean of the slope makes the Jacobian 1.
        logs = np.log((self.welfare + transform.shift) / transform.unit)
        slope = np.exp((transform.power - 1) * logs.mean()) / transform.unit
        ols = self.nesting.ols(transform.forward(self.welfare) / slope)
        self.last = maximise_likelihood(
            self.nesting, ols, restricted=self.restricted, start=self.last
        )
        assert self.last.loglik is not None
        return self.last.loglik


def _best(loglik: Callable[[float], float], grid: np.ndarray) -> float:
    """The maximum around the best point of a grid; exactly an end of it, if it lies there."""
    from scipy.optimize import minimize_scalar

    values = [loglik(value) for value in grid.tolist()]
    best = int(np.argmax(values))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(lambda value: -loglik(value), bounds=bounds, options={"xatol": 1e-6})
    if best in (0, len(grid) - 1) and abs(found.x - grid[best]) < 1e-3:
        return float(grid[best])
    return float(found.x)


def _best_shift(welfare: np.ndarray, column: str, loglik: _Loglik) -> Transform:
    """A negative shift is never chosen: it would rule out welfare below the sample's lowest."""
    least, spread = max(0.0, -float(welfare.min())), float(welfare.std())

    def transform(log_shift: float) -> Transform:
        return Transform("log", least + spread * float(np.exp(log_shift)), 0.0)

    grid = np.log(_SHIFTS)
    best = _best(lambda value: loglik(transform(value)), grid)
    chosen, plain = transform(best), Transform("log", 0.0, 0.0)
    if welfare.min() > 0:
        chosen = max(plain, chosen, key=loglik)
    elif best == grid[0]:
        lowest = int((welfare == welfare.min()).sum())
        warn(
            f"The shift ran to the smallest value that keeps '{column}' positive, as happens when "
            f"many rows share the lowest value ({counted(lowest, 'row')}). "
            "The model will fit those rows badly: choose a shift yourself "
            "and compare the residuals.",
            code="shift_at_smallest",
            column=column,
            count=lowest,
        )
    if best == grid[-1]:
        warn(
            f"The shift ran to the largest value tried, so '{column}' is not skewed to the right "
            "and needs no log. Use transform=None.",
            code="shift_at_largest",
            column=column,
        )
    note(
        f"The shift in log({column} + shift) was estimated as {chosen.shift:,.6g}.",
        code="shift_estimated",
        column=column,
        shift=chosen.shift,
    )
    return chosen
