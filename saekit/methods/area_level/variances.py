"""Turning the direct variances of an area table into ones that a model can rely on.

Generalized variance functions: curves fitted through noisy direct variances.

Every function takes arrays over the sampled areas, fits on those marked ``used`` and predicts
for all. ``df``, where known, holds each direct variance's degrees of freedom.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from saekit.core.estimates import SUMMED
from saekit.core.formula import redundant_columns
from saekit.core.messages import SaekitError, counted, note, warn
from saekit.core.options import choose
from saekit.methods.area_level.model import weighted_least_squares
from saekit.methods.area_level.regression_fit import generalised_regression
from saekit.methods.area_level.table import AreaTable, DirectValues, chi_square_noise

# With this many degrees of freedom a variance is known to within about a third.
ENOUGH_DF = 20
ZERO_VARIANCE = ("error", "unsampled", "exact")


def unbiased_variance(values: DirectValues) -> np.ndarray:
    """The direct variances without the shortfall that comes from having few clusters."""
    return values.variance / np.where(values.variance_share > 0, values.variance_share, 1)


def usable_variance(values: DirectValues) -> np.ndarray:
    """Which areas have a direct variance that says something."""
    return values.sampled & (values.variance > 0)


def known_df(values: DirectValues, used: np.ndarray) -> np.ndarray | None:
    """The degrees of freedom, if every area that is used has them."""
    return values.df if (values.df[used] > 0).all() else None


def check_enough_variances(values: DirectValues, used: np.ndarray, coefficients: int) -> None:
    """Refuse to smooth from next to nothing."""
    if used.sum() <= coefficients:
        raise SaekitError(
            f"Smoothing the variances of '{values.indicator}' needs {coefficients + 1} or more "
            f"areas with a usable variance, and there are {used.sum()}. An area needs two sampled "
            "clusters and some variation; estimate larger areas, or use fewer predictors."
        )


def expected_value(values: DirectValues, x: np.ndarray) -> np.ndarray:
    """Each area's value as its covariates suggest it, nearly free of its own sampling error.

    It is NaN for amounts that are not all positive, whose variance need not follow their level.
    """
    y, sampled, n = values.estimate, values.sampled, np.nan_to_num(values.n, nan=1)
    # Roots, because the worth of a large sample is limited by the variation between areas.
    weights = np.sqrt(n)
    if values.kind in ("rate", "index"):
        # Half a household at the pooled rate keeps a group of zero rates from separating the fit.
        rate = (n * y + np.average(y[sampled], weights=n[sampled]) / 2) / (n + 0.5)
        return generalised_regression(rate, np.zeros(len(n)), x, "binomial", weights)[1].estimate
    if (y <= 0).any():
        return np.full(len(y), np.nan)
    weights = weights[sampled]
    curve = np.exp(x @ weighted_least_squares(np.log(y[sampled]), weights, x[sampled])[0])
    return curve * np.average((y / curve)[sampled], weights=weights)


def pooled_design_effect(
    values: DirectValues, rate: np.ndarray, used: np.ndarray
) -> VarianceFunction:
    """``deff * rate * (1 - rate) / n`` for every area, with one design effect for all."""
    y, scaled, spread = values.estimate, unbiased_variance(values) * values.n, rate * (1 - rate)
    if known_df(values, used) is None:
        effects = scaled[used] / (y * (1 - y))[used]
        ones = np.ones(len(effects))
        return pooled_factor(effects, ones, ones, spread / values.n)
    # With few clusters an area's own y(1 - y) is too small and too noisy to divide by.
    return pooled_factor(scaled[used], spread[used], values.df[used], spread / values.n)


def informative_rates(values: DirectValues) -> np.ndarray:
    """The areas that tell about the design effect. Several clusters all at zero do tell."""
    if (values.df > 0).any():
        return values.sampled & ~values.exact & (values.df > 0)
    return usable_variance(values) & (values.estimate > 0) & (values.estimate < 1)


def with_curve(
    values: DirectValues, curve: VarianceFunction, basis: np.ndarray, keep: np.ndarray
) -> DirectValues:
    """The values with smoothed variances, except in the areas to ``keep``."""
    own = unbiased_variance(values)
    keep = keep | values.exact | ~values.sampled
    return replace(
        values,
        variance=np.where(keep, own, curve.variance),
        variance_of_variance=np.where(
            keep, chi_square_noise(own, values.df), curve.variance_of_variance
        ),
        basis=np.where(keep, values.estimate, basis),
        smoothed=True,
    )


def warn_of_inflated_totals(values: DirectValues) -> None:
    """A survey's totals are too high in the areas that it happened to reach."""
    if values.kind in SUMMED and not values.sampled.all():
        warn(
            f"'{values.indicator}' is a total, and the survey missed some areas. The weights make "
            "the sampled areas stand in for those too, so their totals, and the model's, are too "
            "high. Model the rate or the mean instead, and multiply it by the population."
        )


def settle_variances(
    table: AreaTable,
    values: DirectValues,
    x: np.ndarray,
    smooth: bool | None,
    zero_variance: str | None,
    *,
    from_survey: bool,
) -> DirectValues:
    """Smooth the variances, if asked or by default, and deal with any that are still zero."""
    if smooth is not None and choose("smooth", smooth, (True, False)) and values.smoothed:
        raise SaekitError("These variances are already smoothed. Leave smooth out.")
    if zero_variance is not None:
        choose("zero_variance", zero_variance, ZERO_VARIANCE)
        if smooth or values.smoothed:
            raise SaekitError("Smoothing leaves no variance of zero. Leave zero_variance out.")
    if from_survey:
        warn_of_inflated_totals(values)
    if smooth is None:
        smooth = from_survey and not values.smoothed and zero_variance is None
    if smooth:
        return _smooth_small_samples(table, values, x)

    if (few := usable_variance(values) & (values.df < 5)).any() and not values.smoothed:
        warn(
            f"The variances of {table.some(few)} rest on under 5 degrees of freedom, so these "
            "areas get erratic weights and the errors may be much too small. Pass smooth=True."
        )
    zero = values.falsely_certain
    if not zero.any():
        return values
    if zero_variance == "exact":
        note(f"As asked, {table.some(zero)} with a variance of zero were taken as fully counted.")
        return replace(values, exact=values.exact | zero)
    if zero_variance == "unsampled":
        warn(
            f"The sampling variance is zero or blank in {table.some(zero)}, whose direct estimates "
            "were set aside. If these are rates of zero, the other estimates come out too high."
        )
        return replace(values, estimate=np.where(zero, np.nan, values.estimate))
    raise SaekitError(
        f"The sampling variance of '{values.indicator}' is zero or blank in {table.some(zero)}, as "
        "with one sampled cluster or a rate of 0 or 1. The model would take those estimates for "
        "certain. Pass smooth=True (for a table, with n= naming the sample sizes), or "
        "zero_variance='unsampled' to set them aside; zero_variance='exact' is only for areas "
        "that were counted in full."
    )


def _smooth_small_samples(table: AreaTable, values: DirectValues, x: np.ndarray) -> DirectValues:
    """Replace the variances of small samples by a curve in the sample size and the covariates."""
    if np.isnan(values.n).any():
        raise SaekitError("Smoothing needs the sample sizes. Name their column with n=.")
    keep = usable_variance(values) & (values.df >= ENOUGH_DF)
    replaced = values.sampled & ~keep & ~values.exact
    if not replaced.any():
        return values
    sized = replace(values, n=np.maximum(values.n, 1))
    used = usable_variance(values)
    check_enough_variances(values, used, 1)
    basis = expected_value(sized, x)
    if values.kind == "rate":
        used = informative_rates(values)
        check_enough_variances(values, used, 1)
        curve = pooled_design_effect(sized, basis, used)
        form = "a pooled design effect"
    else:
        curve, form = _curve_for_amounts(sized, basis, used), "a log-linear variance function"
    zero = values.falsely_certain
    note(
        f"The sampling variances of '{values.indicator}' in {counted(replaced.sum(), 'area')} were "
        f"replaced by values from {form}, since a variance from a small sample is erratic."
        + (
            f" Among them, {table.some(zero)} had none of their own, as with one sampled cluster "
            "or a rate of 0 or 1, and were not taken for certain."
            if zero.any()
            else ""
        )
    )
    return with_curve(values, curve, basis, keep)


def _curve_for_amounts(
    values: DirectValues, expected: np.ndarray, used: np.ndarray
) -> VarianceFunction:
    """A variance that follows the sample size and the level that the covariates suggest."""
    ones = np.ones(len(used))
    # A mean's variance falls as 1/n. A total's depends on the design, so its slope is fitted.
    per_row = ones if values.kind in SUMMED else 1 / values.n
    predictors = [ones, np.log(values.n)] if values.kind in SUMMED else [ones]
    if not np.isnan(expected).any():
        predictors.append(np.log(expected))
    z = np.column_stack(predictors)
    # Each predictor needs about five variances to stand on.
    z = np.delete(z, list(redundant_columns(z[used])), axis=1)[:, : max(1, used.sum() // 5)]
    curve = log_linear(unbiased_variance(values) / per_row, z, used, known_df(values, used))
    return replace(
        curve,
        variance=curve.variance * per_row,
        variance_of_variance=curve.variance_of_variance * per_row**2,
    )


@dataclass(frozen=True)
class VarianceFunction:
    """Smoothed variances, and their own variance as estimates (of the curve, not the scatter)."""

    variance: np.ndarray
    variance_of_variance: np.ndarray
    coefficients: np.ndarray
    coefficient_se: np.ndarray
    r_squared: float = np.nan
    converged: bool = True


def _least_squares(response: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Coefficients, a square root of their covariance, and R squared."""
    coefficients, root = weighted_least_squares(response, np.ones(len(z)), z)
    unexplained = ((response - z @ coefficients) ** 2).sum()
    total = ((response - response.mean()) ** 2).sum()
    spread = np.sqrt(unexplained / (len(z) - z.shape[1]))
    return coefficients, root * spread, 1 - unexplained / total if total > 0 else np.nan


def log_linear(
    variance: np.ndarray,
    z: np.ndarray,
    used: np.ndarray,
    df: np.ndarray | None = None,
    keep_total: bool = False,
) -> VarianceFunction:
    """The variance as exp(z'a), scaled to be right on average or to keep the total."""
    observed, predictors = variance[used], z[used]
    coefficients, root, r_squared = _least_squares(np.log(observed), predictors)
    weights, converged = np.ones(len(observed)), True
    if df is not None:
        weights, r_squared = df[used], np.nan
        coefficients, root, converged = _gamma_regression(observed, predictors, weights)
    curve = np.exp(z @ coefficients)
    if keep_total:
        curve *= observed.sum() / curve[used].sum()
    else:
        curve *= np.average(observed / curve[used], weights=weights)
    noise = curve**2 * ((z @ root) ** 2).sum(axis=1)
    se = np.linalg.norm(root, axis=1)
    return VarianceFunction(curve, noise, coefficients, se, r_squared, converged)


def _gamma_regression(
    observed: np.ndarray, z: np.ndarray, df: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The log-linear fit for variances that are scaled chi-squares.

    The logarithm of a variance is too low by an amount that depends on its degrees of freedom,
    so least squares on logarithms would flatten the curve just where samples are smallest.
    """

    def loss(coefficients: np.ndarray) -> float:
        eta = z @ coefficients
        with np.errstate(over="ignore"):
            return float(df @ (observed * np.exp(-eta) + eta))

    coefficients, root = weighted_least_squares(np.log(observed), df, z)
    for _ in range(100):
        ratio = observed / np.exp(z @ coefficients)
        step = weighted_least_squares(1 - 1 / ratio, df * ratio, z)[0]
        while loss(coefficients + step) > loss(coefficients):
            step /= 2
        coefficients = coefficients + step
        if converged := bool(np.abs(z @ step).max() < 1e-7):
            break
    dispersion = df @ (observed / np.exp(z @ coefficients) - 1) ** 2 / (len(z) - z.shape[1])
    return coefficients, root * np.sqrt(dispersion), converged


def relative_linear(
    variance: np.ndarray, size: np.ndarray, z: np.ndarray, used: np.ndarray
) -> VarianceFunction:
    """The relative variance, ``variance / size**2``, as z'a: the form of Milla and of Wolter."""
    coefficients, root, r_squared = _least_squares((variance / size**2)[used], z[used])
    noise = size**4 * ((z @ root) ** 2).sum(axis=1)
    se = np.linalg.norm(root, axis=1)
    return VarianceFunction(size**2 * (z @ coefficients), noise, coefficients, se, r_squared)


def pooled_factor(
    scaled: np.ndarray, base: np.ndarray, weights: np.ndarray, shape: np.ndarray
) -> VarianceFunction:
    """One factor, the weighted sum of ``scaled`` over that of ``base``, times each ``shape``.

    ``scaled``, ``base`` and ``weights`` cover only the areas that are used.
    """
    count, total = len(scaled), weights @ base
    factor = weights @ scaled / total
    noise = count / (count - 1) * ((weights * (scaled - factor * base)) ** 2).sum() / total**2
    return VarianceFunction(factor * shape, noise * shape**2, np.array([factor]), np.sqrt([noise]))
