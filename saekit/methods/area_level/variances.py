"""Turning the direct variances of an area table into ones that a model can rely on."""

from dataclasses import replace
from typing import Literal

import numpy as np

from saekit.core.formula import redundant_columns
from saekit.core.messages import SaekitError, counted, note, warn
from saekit.core.options import choose
from saekit.data.areas import AreaTable
from saekit.methods.area_level.model import weighted_least_squares
from saekit.methods.area_level.regression_fit import generalised_regression
from saekit.methods.area_level.table import DirectValues, chi_square_noise
from saekit.methods.area_level.variance_functions import VarianceFunction, log_linear, pooled_factor

# With this many degrees of freedom a variance is known to within about a third.
ENOUGH_DF = 20
# Fewer than this, in all areas together, say next to nothing about the effect of clustering.
FEWEST_POOLED_DF = 10
ZeroVariance = Literal["error", "unsampled", "exact"]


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
            f"Smoothing the variances of '{values.name}' needs {coefficients + 1} or more "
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


def within_clusters_if_alone(values: DirectValues) -> DirectValues:
    """Where nearly every area has one cluster, take the variances from the rows within it."""
    sampled, df = values.sampled, np.nan_to_num(values.df)
    is_measured = df[sampled].sum() >= FEWEST_POOLED_DF or (df[sampled] > 0).mean() > 0.25
    if values.survey is None or is_measured or not (values.survey.simple_variance > 0).any():
        return values
    warn(
        f"The survey has one cluster in {(df[sampled] == 0).sum():,} of its "
        f"{counted(sampled.sum(), 'area')}, so it cannot tell differences between clusters from "
        "differences between areas. The sampling variances come from the rows within each "
        "cluster. If an area's clusters differ much, the errors of sampled areas are too small; "
        "larger areas, with several sampled clusters, avoid this.",
        code="one_cluster_each",
    )
    count = len(df)
    return replace(
        values,
        variance=np.where(sampled, values.survey.simple_variance * ~values.exact, np.nan),
        variance_share=np.ones(count),
        df=np.full(count, np.nan),
        within_clusters=True,
    )


def misplaced_variance(
    table: AreaTable, values: DirectValues, psi: np.ndarray, gamma: np.ndarray, s2: float
) -> np.ndarray:
    """The error that comes from splitting a survey's scatter wrongly between psi and s2.

    If a part c of psi really belongs to the area's true value, the MSE grows by (1 - 2 gamma) c;
    c is negative for a part of s2 that is really sampling error. Only growth is counted.
    """
    if not values.smoothed:  # raw variances are too erratic to say what one unit's is
        return np.zeros(len(psi))
    units = _units_in_areas(table, values)
    added = np.maximum(1 - 2 * gamma, 0) * _chance_of_few_units(values, psi, units)
    if values.within_clusters:
        # Nothing shows how much of s2 lies between an area's clusters, so half is taken to.
        added += np.maximum(2 * gamma - 1, 0) * s2 / 2 * (1 - np.nan_to_num(values.n) / units)
    return np.where(values.exact, 0, added)


def _units_in_areas(table: AreaTable, values: DirectValues) -> np.ndarray:
    """About how many of the survey's units, such as households, each area has in all."""
    survey, count = values.survey, len(table.codes)
    # Weights that average about 1 have been rescaled, and do not tell how large the areas are.
    if survey is None or values.indicator.summed or survey.units.sum() < 1.5 * values.n.sum():
        return np.full(count, np.inf)
    people = np.ones(count) if table.population is None else table.population
    return np.maximum(survey.units.sum() * people / people.sum(), np.maximum(values.n, 1))


def _chance_of_few_units(values: DirectValues, psi: np.ndarray, units: np.ndarray) -> np.ndarray:
    """How far the value of an area of N units strays by chance, as that of a sample of N would.

    A design variance counts this as sampling error, except for the part that an fpc takes out.
    """
    if values.survey is None or np.isinf(units).all():
        return np.zeros(len(psi))
    used = values.sampled & (psi > 0)
    uncorrected = psi / np.maximum(1 - values.survey.fraction, 0.1)
    of_one_unit = uncorrected * values.n
    of_one_unit = np.where(used, of_one_unit, np.median(of_one_unit[used]))
    already_in_s2 = np.mean((uncorrected - psi)[used])
    return np.maximum(of_one_unit / units - already_in_s2, 0)


def warn_of_inflated_totals(values: DirectValues) -> None:
    """A survey's totals are too high in the areas that it happened to reach."""
    if values.indicator.summed and not values.sampled.all():
        warn(
            f"'{values.name}' is a total, and the survey missed some areas. The weights make "
            "the sampled areas stand in for those too, so their totals, and the model's, are too "
            "high. Model the rate or the mean instead, and multiply it by the population.",
            code="inflated_totals",
            indicator=values.name,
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
        choose("zero_variance", zero_variance, ZeroVariance)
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
            "areas get erratic weights and the errors may be much too small. Pass smooth=True.",
            code="erratic_variances",
            count=int(few.sum()),
        )
    zero = values.falsely_certain
    if not zero.any():
        return values
    if zero_variance == "exact":
        note(
            f"As asked, {table.some(zero)} with a variance of zero were taken as fully counted.",
            code="taken_as_exact",
            count=int(zero.sum()),
        )
        return replace(values, exact=values.exact | zero)
    if zero_variance == "unsampled":
        warn(
            f"The sampling variance is zero or blank in {table.some(zero)}, whose direct estimates "
            "were set aside. If these are rates of zero, the other estimates come out too high.",
            code="zero_variance_set_aside",
            count=int(zero.sum()),
        )
        return replace(values, estimate=np.where(zero, np.nan, values.estimate))
    raise SaekitError(
        f"The sampling variance of '{values.name}' is zero or blank in {table.some(zero)}, as "
        "with one sampled cluster or a rate of 0 or 1. The model would take those estimates for "
        "certain. Pass smooth=True (for a table, with n= naming the sample sizes), or "
        "zero_variance='unsampled' to set them aside; zero_variance='exact' is only for areas "
        "that were counted in full."
    )


def _smooth_small_samples(table: AreaTable, values: DirectValues, x: np.ndarray) -> DirectValues:
    """Replace the variances of small samples by a curve in the sample size and the covariates."""
    if np.isnan(values.n).any():
        raise SaekitError("Smoothing needs the sample sizes. Name their column with n=.")
    values = within_clusters_if_alone(values)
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
        f"The sampling variances of '{values.name}' in {counted(replaced.sum(), 'area')} were "
        f"replaced by values from {form}, since a variance from a small sample is erratic."
        + (
            f" Among them, {table.some(zero)} had none of their own, as with one sampled cluster "
            "or a rate of 0 or 1, and were not taken for certain."
            if zero.any()
            else ""
        ),
        code="variances_smoothed",
        indicator=values.name,
        count=int(replaced.sum()),
    )
    return with_curve(values, curve, basis, keep)


def _curve_for_amounts(
    values: DirectValues, expected: np.ndarray, used: np.ndarray
) -> VarianceFunction:
    """A variance that follows the sample size and the level that the covariates suggest."""
    ones = np.ones(len(used))
    # A mean's variance falls as 1/n. A total's depends on the design, so its slope is fitted.
    per_row = ones if values.indicator.summed else 1 / values.n
    predictors = [ones, np.log(values.n)] if values.indicator.summed else [ones]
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
