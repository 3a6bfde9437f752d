"""The laws of a yes/no outcome and of a count, given the linear predictor."""

from typing import Literal, Protocol

import numpy as np
from scipy.special import gammaln

from saekit.core.codes import code_text
from saekit.core.messages import SaekitError, counted, listing

FamilyName = Literal["gaussian", "binomial", "poisson"]
# Past this a chance is 0 or 1 to 13 digits. It keeps exp finite in single precision too.
_FARTHEST = 30.0


class Family(Protocol):
    """A law with its canonical link, so that the variance is also the slope of the mean."""

    name: FamilyName

    def mean(self, eta: np.ndarray) -> np.ndarray: ...

    def link(self, mean: float) -> float: ...

    def variance(self, mean: np.ndarray) -> np.ndarray: ...

    def variance_slope(self, mean: np.ndarray) -> np.ndarray | float: ...

    def loglik(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray: ...

    def check(self, y: np.ndarray, column: str) -> None:
        """Refuse values that the law cannot give."""


class Binomial:
    """0 or 1, with the logit link."""

    name: FamilyName = "binomial"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(-np.clip(eta, -_FARTHEST, _FARTHEST)))  # faster than expit

    def link(self, mean: float) -> float:
        return float(np.log(mean / (1 - mean)))

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def variance_slope(self, mean: np.ndarray) -> np.ndarray:
        return 1 - 2 * mean

    def loglik(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return y * eta - np.logaddexp(0, eta)

    def check(self, y: np.ndarray, column: str) -> None:
        if (other := (y != 0) & (y != 1)).any():
            remedy = (
                "Recode yes as 1, no as 0, and a code for no answer as blank. For a poverty rate "
                "from incomes, use map_poverty."
            )
            if np.isin(y, (1, 2)).mean() > 0.5 and not (y == 0).any():
                remedy = (
                    "It looks coded 1/2, and we cannot know which of the two means yes. Recode "
                    "yes as 1, no as 0, and any code for no answer as blank."
                )
            raise SaekitError(
                f"family='binomial' needs an outcome of 0 or 1, but '{column}' has "
                f"{_values(y[other])} in {counted(other.sum(), 'row')} of the survey. {remedy}"
            )
        if not np.ptp(y):
            raise SaekitError(
                f"'{column}' is {y[0]:g} in every row of the survey, so there is nothing to model."
            )


class Poisson:
    """A count, with the log link."""

    name: FamilyName = "poisson"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(eta, -2 * _FARTHEST, _FARTHEST))

    def link(self, mean: float) -> float:
        return float(np.log(mean))

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def variance_slope(self, mean: np.ndarray) -> float:
        return 1.0

    def loglik(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return y * eta - self.mean(eta) - gammaln(y + 1)

    def check(self, y: np.ndarray, column: str) -> None:
        if (other := (y < 0) | (y != np.round(y))).any():
            raise SaekitError(
                f"family='poisson' needs counts (0, 1, 2 and so on), but '{column}' has "
                f"{_values(y[other])} in {counted(other.sum(), 'row')} of the survey. For a rate, "
                "give the count as the response and name its base with exposure=."
            )
        if not y.any():
            raise SaekitError(
                f"'{column}' is 0 in every row of the survey, so there is nothing to model."
            )


BINOMIAL, POISSON = Binomial(), Poisson()
FAMILIES: dict[str, Family] = {"binomial": BINOMIAL, "poisson": POISSON}


def _values(values: np.ndarray) -> str:
    """A few codes by name. Measurements are households' own, so they are only counted."""
    distinct = np.unique(values)
    if len(distinct) > 10:
        return counted(len(distinct), "other value")
    return listing(map(code_text, distinct.tolist()))
