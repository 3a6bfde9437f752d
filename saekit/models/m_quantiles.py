"""M-quantile regression, and each area's place among its lines (Chambers and Tzavidis 2006)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from saekit.errors import SaekitError
from saekit.models.nesting import orthonormal
from saekit.models.sample import Sample

HUBER = 1.345
# Evenly spaced in logits, in which the coefficients are nearly linear.
ORDERS = expit(np.linspace(logit(0.01), logit(0.99), 21))
_MOST_ROUNDS = 500


def m_quantile_lines(
    x: np.ndarray,
    y: np.ndarray,
    orders: np.ndarray,
    *,
    weights: np.ndarray | None = None,
    huber: float = HUBER,
    start: np.ndarray | None = None,
    tolerance: float = 1e-9,
) -> np.ndarray:
    """Coefficients, a row for each order, by iteratively reweighted least squares."""
    basis, back = orthonormal(x)
    columns = np.ascontiguousarray(basis.T)
    prior = np.ones(len(y)) if weights is None else weights
    lines = np.empty((len(orders), x.shape[1]))
    for row, order in enumerate(orders):
        fitted = basis @ (y @ basis) if start is None else x @ start[row]
        for _ in range(_MOST_ROUNDS):
            residuals = y - fitted
            sizes = np.abs(residuals)
            scale = np.median(sizes) / 0.6745
            if scale <= 1e-12 * np.ptp(y):
                raise SaekitError(
                    "Half the survey's rows lie exactly on the regression line, so M-quantiles "
                    "have no scale. Check that the response is a measured amount."
                )
            weight = prior * np.where(residuals > 0, order, 1 - order)
            weight /= np.maximum(sizes, huber * scale)
            weighted = columns * weight
            step = np.linalg.solve(weighted @ basis, weighted @ residuals)
            fitted = fitted + basis @ step
            if np.linalg.norm(step) < tolerance * scale * np.sqrt(len(y)):
                break
        else:
            raise SaekitError(
                f"The M-quantile regression of order {order:.2f} did not settle in {_MOST_ROUNDS} "
                "rounds. Merge rare categories, or use census_eb."
            )
        lines[row] = back @ (fitted @ basis)
    return lines


@dataclass(frozen=True, eq=False)
class MQuantileFit:
    """The lines at `ORDERS`, each sampled area's order, and residuals from each area's line."""

    lines: np.ndarray
    area_orders: np.ndarray
    residuals: np.ndarray

    @property
    def area_lines(self) -> np.ndarray:
        """A row for each sampled area, and a last one, at order 0.5, for all the others."""
        return _lines_at(self.lines, np.append(self.area_orders, 0.5))


def _lines_at(lines: np.ndarray, orders: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(logit(orders), logit(ORDERS), term) for term in lines.T])


def fit_m_quantiles(
    sample: Sample, y: np.ndarray, huber: float, start: MQuantileFit | None = None
) -> MQuantileFit:
    """Find the order of the line through each household, and average those in each area.

    A bootstrap refit starts from the first fit and stops early, well inside sampling error.
    """
    lines = m_quantile_lines(
        sample.x,
        y,
        ORDERS,
        weights=sample.weights,
        huber=huber,
        start=start.lines if start else None,
        tolerance=3e-3 if start else 1e-7,
    )
    fitted = np.sort(sample.x @ lines.T, axis=1)  # sorting undoes lines that cross
    above = np.clip((fitted < y[:, None]).sum(axis=1), 1, len(ORDERS) - 1)
    low, high = np.take_along_axis(fitted, np.column_stack([above - 1, above]), axis=1).T
    share = np.clip((y - low) / np.maximum(high - low, 1e-300), 0, 1)
    own = expit(np.interp(above - 1 + share, np.arange(len(ORDERS)), logit(ORDERS)))
    orders = np.bincount(sample.area, sample.weights * own) / np.bincount(
        sample.area, sample.weights
    )
    residuals = y - np.vecdot(sample.x, _lines_at(lines, orders)[sample.area])
    return MQuantileFit(lines, orders, residuals)
