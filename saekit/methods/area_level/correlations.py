"""The correlation of an area's sampling errors, between dates or between indicators."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from saekit.core.estimates import Detail, Estimates, detail
from saekit.core.messages import SaekitError, listing, note, warn
from saekit.core.options import is_number
from saekit.data.areas import AreaTable
from saekit.methods.area_level.dates import Dates
from saekit.methods.area_level.table import DirectValues, find_level


def by_lag(given: Any, dates: Dates) -> np.ndarray:
    """The matrix for all dates, from a correlation for each lag."""
    lags = dates.lags()
    if given is None and lags.any():
        raise SaekitError(
            "Say how the sampling errors of different dates are correlated. If every round drew "
            "new clusters, pass sampling_correlation=0. If rounds revisit clusters or households, "
            "list the correlation one round apart, two rounds apart and so on, such as "
            "sampling_correlation=[0.45, 0.2]. Ignoring it makes the errors too small."
        )
    if given is None or is_number(given):
        if given and lags.max() > 1:
            raise SaekitError(
                "With more than two dates, sampling_correlation is a list with a value for each "
                f"lag, such as [{given}, {given**2:.2g}]. Lags beyond the list count as 0."
            )
        given = [given or 0]
    listed: list[Any] = (
        [None] if isinstance(given, str | Mapping) or not np.iterable(given) else list(given)
    )
    if not all(is_number(each) and abs(each) < 1 for each in listed):
        raise SaekitError(
            f"sampling_correlation={given!r} must list correlations between -1 and 1, not those "
            "ends themselves. Begin with dates one round apart; leave out lag 0."
        )
    if any(listed) and len(listed) < lags.max():
        note(
            f"Sampling errors more than {len(listed)} rounds apart were taken to be uncorrelated.",
            code="later_lags_uncorrelated",
            lags=len(listed),
        )
    return _possible(np.r_[1, listed, np.zeros(lags.max())][lags])


def _possible(correlation: np.ndarray) -> np.ndarray:
    if np.linalg.eigvalsh(correlation).min() < 1e-6:
        raise SaekitError(
            "No sampling errors can have all the correlations in sampling_correlation at once (the "
            "matrix is not positive definite). Check the values; those of a panel fall off "
            "gradually, as in [0.6, 0.4, 0.2], and none reaches 1."
        )
    return correlation


def between_indicators(
    given: Any, table: AreaTable, values: list[DirectValues], one_survey: Estimates | None
) -> np.ndarray:
    """One matrix for all areas, or with a column of correlations one for each."""
    count = len(values)
    if (
        given is None
        and one_survey is not None
        and one_survey.area == find_level(one_survey, table.area)
    ):
        given = _measured(one_survey, [each.name for each in values])
    if given is None:
        raise SaekitError(
            "Say how the indicators' sampling errors are correlated. If they come from separate "
            "surveys, pass sampling_correlation=0. If they come from one survey, give their "
            "correlation, or the column that holds it. Ignoring it makes the errors too small."
        )
    if isinstance(given, str) and count == 2:
        column, both = table.column(given), values[0].sampled & values[1].sampled
        table.require(given, np.isnan(column) & both, "Fill it in.")
        if (outside := (np.abs(column) >= 1) & both).any():
            raise SaekitError(
                f"Column '{given}' must hold correlations between -1 and 1, and does not in "
                f"{table.some(outside)}. Divide a covariance by both standard errors."
            )
        return np.eye(2) + np.where(both, column, 0)[:, None, None] * (1 - np.eye(2))
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.full(1, np.nan)
    if matrix.size == 1 and (count == 2 or not matrix.any()):
        matrix = np.eye(count) + matrix.item() * (1 - np.eye(count))
    is_symmetric = matrix.shape == (count, count) and np.allclose(matrix, matrix.T)
    if not (is_symmetric and (np.diag(matrix) == 1).all()):
        raise SaekitError(
            "For two indicators, sampling_correlation is one number or a column. For more, it is 0 "
            "or a symmetric matrix with ones on its diagonal, as a list of rows."
        )
    if one_survey is not None and (matrix == np.eye(count)).all():
        warn(
            "These indicators come from one survey, so their sampling errors are seldom "
            "uncorrelated. The model takes what they share for a real likeness, and its errors "
            "may be too small.",
            code="one_survey_uncorrelated",
        )
    return _possible(matrix)


def _measured(direct: Estimates, names: list[str]) -> np.ndarray | None:
    """The correlations that `direct` pooled over the areas, if it has them for every pair."""
    pairs, matrix = detail(direct, Detail.SAMPLING_CORRELATION), np.eye(len(names))
    matrix[matrix == 0] = np.nan
    for first, second, correlation in [] if pairs is None else pairs.itertuples(index=False):
        if first in names and second in names:
            i, j = names.index(first), names.index(second)
            matrix[i, j] = matrix[j, i] = correlation
    if np.isnan(matrix).any():
        return None
    if np.linalg.eigvalsh(matrix).min() < 1e-6:
        raise SaekitError(
            f"The sampling errors of {listing(names)} follow from each other, so they are one "
            "indicator in different forms. Leave one of them out."
        )
    note(
        "The correlation of the indicators' sampling errors was measured in the survey, pooled "
        "over the areas.",
        code="sampling_correlation_measured",
    )
    return matrix
