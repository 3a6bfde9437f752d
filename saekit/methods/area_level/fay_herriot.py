"""The Fay-Herriot estimator: direct estimates drawn towards a regression on area covariates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.estimates import Estimates, ModelSummary, assemble
from saekit.core.formula import parse_formula
from saekit.core.messages import SaekitError, note, warn
from saekit.core.options import choose, warn_if_draft, whole_number
from saekit.core.origin import recorded
from saekit.core.runtime import progress_bar
from saekit.data.neighbours import Neighbours, neighbour_matrix
from saekit.methods.area_level.model import METHODS
from saekit.methods.area_level.prediction import (
    area_details,
    clustering_variance,
    coefficient_table,
    higher_levels,
    result_rows,
    widen,
    with_sums,
)
from saekit.methods.area_level.table import (
    AreaTable,
    DirectValues,
    check_direct,
    check_fit_is_possible,
    covariate_matrix,
    read_areas,
    read_direct,
    remark_on_reach,
)
from saekit.methods.area_level.variances import settle_variances
from saekit.methods.area_level.variants import (
    AreaModel,
    Fitted,
    automatic_transform,
    interval,
    slope,
    untransform,
)

MAX_SPATIAL_AREAS = 4_000
_CAN_GIVE_ZERO = ("reml", "ml", "fh", "prasad_rao")


@recorded
def fay_herriot(
    formula: str,
    areas: pd.DataFrame,
    *,
    area: str | None = None,
    direct: Estimates | None = None,
    variance: str | None = None,
    se: str | None = None,
    df: str | None = None,
    n: str | None = None,
    n_effective: str | None = None,
    kind: str | None = None,
    smooth: bool | None = None,
    zero_variance: str | None = None,
    method: str = "reml",
    transform: str | None = "auto",
    back_transform: str | None = None,
    spatial: bool = False,
    boundaries: Any = None,
    neighbours: Neighbours | None = None,
    levels: str | Sequence[str] | None = None,
    population: str | None = None,
    n_bootstrap: int = 0,
    n_simulations: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Estimates:
    """Improve direct estimates with covariates that are known for every area.

    Each estimate is a weighted average of the area's direct estimate and a regression
    prediction. The noisier the direct estimate, the less weight it gets; an area with no sample
    gets the prediction alone.

    Parameters
    ----------
    formula
        Such as ``"headcount ~ schooling + urban"``. The response is an indicator of ``direct``,
        or else a column of ``areas`` that is blank where there is no sample.
    areas
        A table with a row for every area, sampled or not.
    area
        The column of area codes. With ``direct`` it defaults to the area of those estimates.
    direct
        The result of `direct` or `smooth_variances`, matched to ``areas`` by code.
    variance, se
        Without ``direct``: the column of sampling variances, or of standard errors.
    df, n, n_effective
        Without ``direct``, optional columns: the degrees of freedom of each variance (the MSE
        then allows for their noise), the sample size, and the effective sample size, which the
        arcsine transform takes in place of a variance.
    kind
        Without ``direct``: ``"rate"``, ``"index"``, ``"count"``, ``"total"`` or ``"value"``.
        By default a response between 0 and 1 is a rate, and any other a value such as a mean.
    smooth
        Replace variances that have under 20 degrees of freedom by smoothed ones. This is the
        default with ``direct``, unless `smooth_variances` has been used already.
    zero_variance
        Instead of smoothing, what to do where the variance is zero or blank: ``"error"``,
        ``"unsampled"`` (set the direct estimate aside) or ``"exact"`` (a full count).
    method
        How the variance between areas is estimated: ``"reml"``, ``"ml"``, the moment methods
        ``"fh"`` and ``"prasad_rao"``, the never-zero ``"adjusted"`` (REML) and
        ``"adjusted_ml"``, or ``"hb"`` for hierarchical Bayes.
    transform
        ``"none"``, ``"log"`` for positive amounts, or ``"arcsine"``, which keeps rates between 0
        and 1. The default, ``"auto"``, picks the one that suits the indicator when ``direct``
        is given and its variances are smoothed, and otherwise uses none.
    back_transform
        ``"bias_corrected"`` (the default), ``"naive"`` or, for logs, ``"slud_maiti"``.
    spatial, boundaries, neighbours
        ``spatial=True`` lets neighbouring areas resemble each other. Give ``boundaries``, or
        ``neighbours``: a table with the area column, ``neighbour`` and optionally ``weight``.
    levels, population
        Columns of ``areas``: the higher levels to add up to, and each area's population.
        With ``population`` there is a national row too.
    n_bootstrap
        Take the MSE from this many parametric bootstrap replicates. 0 uses the formula.
    n_simulations
        The number of draws kept in ``.replicates``, for ranks; 200 unless given, 0 for none.
    seed, progress
        The seed of the draws, and whether a long bootstrap shows a progress bar.

    Returns
    -------
    Estimates
        ``.details["areas"]`` has each area's direct value, sampling variance, synthetic part,
        weight ``gamma``, standardised residual and the terms of its MSE.

    Examples
    --------
    >>> direct = sae.direct(survey, "income", area="municipality", poverty_line="poverty_line")
    >>> sae.fay_herriot("headcount ~ schooling + urban", areas, direct=direct)
    """
    parsed = parse_formula(formula)
    choose("method", method, (*METHODS, "hb"))
    choose("transform", transform, ("auto", "none", "log", "arcsine", None))
    if direct is not None:
        check_direct(direct)
        area = area or direct.area
    elif variance is None and se is None and (n_effective is None or transform != "arcsine"):
        raise SaekitError(
            "Say how precise the direct estimates are: name a column of variances with variance= "
            "or of standard errors with se=, or pass the result of sae.direct as direct=."
        )
    if n_effective is not None:
        if transform != "arcsine":
            raise SaekitError("n_effective applies only with transform='arcsine'.")
        if any(option is not None for option in (variance, se, df, smooth, zero_variance)):
            raise SaekitError(
                "n_effective takes the place of the variances. Leave out variance, se, df, smooth "
                "and zero_variance."
            )
    table = read_areas(areas, area, levels, population)
    proximity = _proximity(table, spatial, boundaries, neighbours)
    columns = {"variance": variance, "se": se, "df": df, "n": n, "n_effective": n_effective}
    values = read_direct(table, parsed.response, direct, kind=kind, **columns)
    groups = higher_levels(table, values)
    draws = _number_of_draws(method, n_bootstrap, n_simulations)
    rng = np.random.default_rng(whole_number("seed", seed))

    x, names = covariate_matrix(table, parsed)
    # Hierarchical Bayes needs five areas to spare for the variance to have a posterior mean.
    spare = 5 if method == "hb" else 3 if spatial or method.startswith("adjusted") else 1
    used = values.sampled & ~values.exact
    check_fit_is_possible(x, names, used, spare)
    if n_effective is None:
        values = settle_variances(
            table, values, x, smooth, zero_variance, from_survey=direct is not None
        )
    if ((values.sampled & ~values.exact) != used).any():
        used = values.sampled & ~values.exact
        check_fit_is_possible(x, names, used, spare)
    remark_on_reach(table, x, names, used, ~values.sampled)
    if spatial and values.exact.any():
        raise SaekitError(
            f"The spatial model cannot take {table.some(values.exact)} counted in full. "
            "Leave those areas out of the table, or use spatial=False."
        )

    if transform == "auto" and direct is not None and smooth is not False and not zero_variance:
        transform = automatic_transform(values)
        if transform is not None:
            note(f"The model was fitted on the {transform} scale, and its estimates carried back.")
    elif transform in ("auto", "none"):
        transform = None
    model = AreaModel(method, transform, back_transform, proximity)
    y, psi, noise = model.scaled(table, values, x)
    fitted = model.fit(y, psi, noise, x)
    scaled = fitted.on_model_scale
    _report_on_fit(table, values, fitted)
    if method in _CAN_GIVE_ZERO:
        # In the spatial model s2 is only the noise that the effects are built from.
        s2 = float(np.mean(scaled.terms.get("effect_variance", fitted.fit.s2)))
        _remark_on_faint_variance(s2, psi[used], spatial)
    rows = result_rows(table, values, groups, fitted.prediction)
    weights = groups.weights(values.kind, table.population)
    if transform is not None:
        lower, upper = interval(scaled, transform)
        rows = rows.join(pd.DataFrame({"lower": lower, "upper": upper}))
    if not n_bootstrap:
        truths = scaled.error.draw(draws, rng)
        truths += scaled.estimate[:, None]
        replicates = with_sums(untransform(truths, transform), weights)
    else:
        errors = np.empty((len(y), draws))
        with progress_bar(draws, "Bootstrap", progress) as bar:
            for replicate in errors.T:
                replicate[:] = model.bootstrap_error(fitted, y, psi, x, rng)
                bar.update()
        errors = with_sums(errors, weights)
        rows["se"] = np.sqrt((errors**2).mean(axis=1))
        replicates = rows["estimate"].to_numpy()[:, None] - errors

    if not spatial and len(groups.code) > 1:
        unexplained = (1 - scaled.terms["gamma"]) * slope(scaled, transform)
        residuals, s2 = y - scaled.terms["synthetic"], fitted.fit.s2
        extra = clustering_variance(groups, weights, residuals, s2 + psi, unexplained, s2)
        widen(rows, replicates, extra, rng)

    noisy = bool((noise > 0).any()) and not n_bootstrap and method != "hb"
    return assemble(
        rows,
        method="fay_herriot",
        area=table.area,
        kinds={values.indicator: values.kind},
        se_includes="sampling error, variation between areas that the covariates leave "
        "unexplained, and the error of the estimated coefficients and area variance"
        + (" and of the sampling variances" if noisy else ""),
        se_omits="a wrong model, and error in the covariates"
        + ("" if noisy else " and in the sampling variances"),
        model=_summary(parsed.text, names, model, fitted, int(used.sum())),
        details=area_details(table, values, x, names, _area_figures(fitted, y, psi, transform)),
        replicates=replicates if draws else None,
        hierarchy=table.hierarchy,
    )


def _proximity(
    table: AreaTable, spatial: bool, boundaries: Any, neighbours: Neighbours | None
) -> np.ndarray | None:
    if not choose("spatial", spatial, (True, False)):
        if boundaries is not None or neighbours is not None:
            raise SaekitError("boundaries and neighbours apply only with spatial=True.")
        return None
    if len(table.codes) > MAX_SPATIAL_AREAS:
        raise SaekitError(
            f"The spatial model takes at most {MAX_SPATIAL_AREAS:,} areas, and there are "
            f"{len(table.codes):,}. Fit it region by region, or use spatial=False."
        )
    return neighbour_matrix(
        table.codes, area=table.area, boundaries=boundaries, neighbours=neighbours
    ).toarray()


def _number_of_draws(method: str, n_bootstrap: int, n_simulations: int | None) -> int:
    if not whole_number("n_bootstrap", n_bootstrap):
        return 200 if n_simulations is None else whole_number("n_simulations", n_simulations)
    if n_simulations is not None:
        raise SaekitError("The bootstrap supplies the replicates. Leave n_simulations out.")
    if method == "hb":
        raise SaekitError("method='hb' gives posterior variances. Leave n_bootstrap out.")
    warn_if_draft("n_bootstrap", whole_number("n_bootstrap", n_bootstrap, minimum=2))
    return n_bootstrap


def _report_on_fit(table: AreaTable, values: DirectValues, fitted: Fitted) -> None:
    if not fitted.fit.converged:
        warn(
            "The search for the variance between areas did not converge, so do not publish these "
            "estimates. Check the sampling variances, or try method='prasad_rao'."
        )
    if fitted.fit.s2 == 0:
        warn(
            "The variance between areas is estimated as zero. Every estimate is then the "
            "regression prediction, even where the sample is large, and the errors may be much "
            "too small. Use method='hb' or method='adjusted', which never give zero."
        )
    if fitted.spatial is not None and fitted.spatial.at_limit:
        warn(
            f"The spatial correlation stopped at its limit of {fitted.spatial.rho:.2f}, so the "
            "errors are rough. Add a covariate for the broad regional pattern, or use "
            "spatial=False."
        )
    if (unsampled := ~values.sampled).any():
        note(f"With no direct estimate, {table.some(unsampled)} had the model's prediction alone.")


def _remark_on_faint_variance(s2: float, psi: np.ndarray, spatial: bool) -> None:
    """Near zero the MSE formula fails as it does at zero, with less to show for it."""
    if 0 < s2 < np.sqrt(2 / np.sum((s2 + psi) ** -2.0)):
        warn(
            "The variance between areas is smaller than its own standard error, so the survey "
            "cannot tell it from zero. The estimates lean almost wholly on the regression, and "
            "the errors may be much too small. Use method='hb' or method='adjusted'"
            + (", with spatial=False." if spatial else ".")
        )


def _area_figures(
    fitted: Fitted, y: np.ndarray, psi: np.ndarray, transform: str | None
) -> dict[str, np.ndarray]:
    terms = dict(fitted.on_model_scale.terms)
    synthetic = terms.pop("synthetic")
    total = terms.pop("effect_variance", fitted.fit.s2) + psi
    figures = {
        "synthetic": untransform(synthetic, transform),
        "standardised_residual": (y - synthetic) / np.sqrt(np.where(total > 0, total, np.nan)),
        "effect": fitted.on_model_scale.estimate - synthetic,
        **terms,
    }
    if transform is not None:
        figures |= {
            "transformed_direct": y,
            "transformed_variance": np.where(np.isnan(y), np.nan, psi),
            "transformed_synthetic": synthetic,
            "transformed_estimate": fitted.on_model_scale.estimate,
        }
    return figures


def _summary(
    formula: str, names: list[str], model: AreaModel, fitted: Fitted, count: int
) -> ModelSummary:
    fit = fitted.fit
    parameters = len(names) + (1 if fitted.spatial is None else 2)
    statistics = {
        "areas": count,
        "transform": model.transform,
        "zero_area_variance": fit.s2 == 0,
        "loglik": fit.loglik,
        "aic": 2 * parameters - 2 * fit.loglik,
        "bic": parameters * float(np.log(count)) - 2 * fit.loglik,
    }
    if fitted.spatial is not None:
        statistics["rho"] = fitted.spatial.rho
    coefficients = coefficient_table(names, fit.beta, fit.beta_se)
    variances = {"area": fit.s2}
    return ModelSummary(formula, model.method, coefficients, variances, fit.converged, statistics)
