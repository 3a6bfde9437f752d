"""Calibration: adjusting a survey's weights so that they reproduce known totals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saekit.core.codes import code_text, factorize, match_codes, unique_codes
from saekit.core.columns import numbers, value_labels
from saekit.core.messages import SaekitError, collect_notes, counted, listing
from saekit.core.options import choose
from saekit.data.design import Calibration, Floats
from saekit.data.survey import SOURCE, Survey, as_survey
from saekit.methods.direct.calibration import CalibrationFailure, calibrated_weights
from saekit.methods.direct.variance import by_group

TOTALS = "the totals"


def calibrate(
    survey: Survey,
    totals: Mapping[str, Any],
    *,
    method: str = "raking",
    bounds: Sequence[float] | None = None,
) -> Survey:
    """Adjust the weights, as little as possible, so that the survey reproduces known totals.

    Parameters
    ----------
    survey : Survey
    totals : dict
        For a column of categories, the population count of each, as a dict or Series:
        ``{"region": {"North": 52_000, "South": 48_000}}``. For a numeric column, its population
        total: ``{"land": 81_500}``. If the survey has a ``size``, counts are of people and totals
        are over people. One column of categories alone is post-stratification.
    method : {"raking", "linear", "logit"}
        "raking" multiplies the weights and keeps them positive. "linear" gives the regression
        (GREG) estimator. "logit" keeps the adjustments strictly inside ``bounds``.
    bounds : (low, high), optional
        Limits on new weight / old weight, such as ``(0.5, 2)``; for "linear" and "logit".

    Returns
    -------
    Survey
        A new survey with the new weights. Its variances allow for the calibration.

    Examples
    --------
    >>> calibrated = sae.calibrate(survey, {"urban": {0: 610_000, 1: 390_000}})
    """
    choose("method", method, ("raking", "linear", "logit"))
    limits = _read_bounds(bounds, method)
    if not isinstance(totals, Mapping) or not totals:
        raise SaekitError(
            "totals must be a dict from columns to their population figures, such as "
            "{'urban': {0: 610_000, 1: 390_000}, 'land': 81_500}."
        )
    with collect_notes() as notes:
        survey = as_survey(survey)
        if survey.design.calibration is not None:
            raise SaekitError(
                "This survey is calibrated already, and a second round would undo the first. "
                "Start from the original survey and give all the totals in one call."
            )
        survey = survey.complete(list(totals))
        blocks, targets, names = zip(
            *(_control(survey, column, known) for column, known in totals.items()), strict=True
        )
    _require_one_population(totals, targets)
    # Rows dropped for missing values stay in the design, with no part in any control.
    design = survey.design
    place = by_group(np.ones(len(survey.sizes)), survey.design_rows, len(design.weights)).T
    sizes = np.ones(len(design.weights))
    sizes[survey.design_rows] = survey.sizes
    matrix = sparse.csr_array(place @ sparse.hstack(blocks))
    target, labels = np.concatenate(targets), tuple(name for some in names for name in some)
    people = design.weights * sizes
    try:
        weights = calibrated_weights(matrix, people, target, method, limits) / sizes
    except CalibrationFailure as failure:
        worst = np.abs(failure.gaps).argmax()
        raise SaekitError(
            f"No weights meet all the totals. The furthest off is {labels[worst]}: "
            f"{target[worst]:,.6g} is wanted, and the survey's own weights give "
            f"{(matrix.T @ people)[worst]:,.6g}. Check that the totals agree with each "
            f"other and count {'people' if survey.size else 'the units of the rows'}; then "
            f"{'widen the bounds or ' if limits else ''}merge small categories."
        ) from None
    if lost := (weights <= 0).sum():
        raise SaekitError(
            f"Calibration makes the weight zero or negative in {counted(lost, 'row')}. "
            "Use method='raking', or bounds such as (0.3, 3)."
        )
    factors = (weights / design.weights)[survey.design_rows]
    notes.append(
        f"The weights were calibrated ({method}) to known totals of {listing(totals, limit=10)}; "
        f"they were multiplied by {factors.min():.3g} to {factors.max():.3g}."
    )
    calibration = Calibration(matrix, sizes, target, labels, method, limits, weights)
    return survey._calibrated(calibration, notes)


def _read_bounds(bounds: Any, method: str) -> tuple[float, float] | None:
    if bounds is None and method != "logit":
        return None
    if method == "raking":
        raise SaekitError("Raking takes no bounds. For bounded raking use method='logit'.")
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < 1 < high < np.inf:
        raise SaekitError(
            f"method='{method}' needs bounds on either side of 1, such as bounds=(0.5, 2); "
            f"got {bounds!r}."
        )
    return low, high


def _control(survey: Survey, column: str, known: Any) -> tuple[Any, Floats, list[str]]:
    """One entry of ``totals``: its columns of the calibration matrix, their targets and names."""
    if not isinstance(known, Mapping | pd.Series):
        if np.ndim(known) != 0:
            raise SaekitError(
                f"The total of '{column}' must be one number, or a dict of counts by category."
            )
        target = numbers(pd.DataFrame({column: [known]}), column, TOTALS)
        values = numbers(survey.data, column, SOURCE)
        return sparse.csr_array(values[:, None]), target, [f"'{column}'"]
    keys = pd.DataFrame({column: [code_text(key) for key, _ in known.items()]})
    categories = unique_codes(keys, column, TOTALS)
    given = pd.DataFrame({column: [count for _, count in known.items()]})
    counts = numbers(given, column, TOTALS, sign="non-negative")
    index, codes = factorize(survey.data, column, SOURCE)
    found = match_codes(
        codes,
        categories,
        column=column,
        source=SOURCE,
        reference_source=TOTALS,
        labels=value_labels(survey.data, column),
    )
    sampled = np.isin(np.arange(len(counts)), found)
    for wrong, fault in (
        (~sampled & (counts > 0), "a population count but no row in the survey"),
        (sampled & (counts == 0), "rows in the survey but a population count of 0"),
    ):
        if wrong.any():
            raise SaekitError(
                f"In '{column}', {listing(categories[wrong])}: {fault}. Merge each such category "
                "with a similar one, in both the survey and the totals."
            )
    names = [f"'{column}' = '{code}'" for code in codes]
    return by_group(np.ones(len(index)), index, len(codes)), counts[found], names


def _require_one_population(totals: Mapping[str, Any], targets: Sequence[Floats]) -> None:
    sums = {
        column: float(target.sum())
        for (column, known), target in zip(totals.items(), targets, strict=True)
        if isinstance(known, Mapping | pd.Series)
    }
    if sums and max(sums.values()) > min(sums.values()) * (1 + 1e-9):
        each = ", ".join(f"'{column}' {total:,.10g}" for column, total in sums.items())
        raise SaekitError(
            f"The counts of each column must add up to the same population, but they give {each}. "
            "Scale them to one total."
        )
