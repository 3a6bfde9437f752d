"""Residuals of a fitted model, tests of what it assumes, and the choice of its scale."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from saekit.core.columns import numbers
from saekit.core.estimates import Detail, Estimates
from saekit.core.formula import parse_formula, redundant_columns
from saekit.core.messages import SaekitError, counted, listing, silently
from saekit.core.origin import traits_of
from saekit.data.survey import Survey
from saekit.diagnostics._regression_data import (
    SURVEY,
    area_rows,
    as_table,
    least_squares,
    refuse_for_survey,
    score_test,
    standardised,
)
from saekit.diagnostics._screening import poverty_lines
from saekit.methods.area_level.fay_herriot import fay_herriot
from saekit.methods.nested.effects import predict_effects, within_broad_areas
from saekit.methods.nested.fitted import FittedModel
from saekit.methods.nested.model import NestedErrorModel, require_model
from saekit.methods.nested.nested_error import nested_error
from saekit.methods.nested.sample import summing_matrix

LEVEL = 0.01
_FEWEST = 8
_SHAPIRO_LIMIT = 5_000
_BINS = 20
# The level, the check, its statistic and p-value, whether it warns, and a sentence.
Finding = tuple[str, str, float, float, bool, str]


class Residuals(NamedTuple):
    """One level's residuals, which have variance 1 if the model is right."""

    values: np.ndarray
    fitted: np.ndarray
    codes: np.ndarray | None = None


def residuals_by_level(source: Any) -> dict[str, Residuals]:
    """A level whose variance is zero has no residuals, and is left out."""
    if isinstance(source, FittedModel):
        return _nested_residuals(require_model(source))
    if not isinstance(source, Estimates) or not _shrinks_areas(source):
        raise SaekitError(
            "Residuals come from the model that sae.nested_error returns, or from the estimates of "
            "sae.fay_herriot before any benchmarking. Pass one of those."
        )
    if source.withheld.any():
        raise SaekitError("Some areas are withheld. Pass the estimates as before release().")
    rows = area_rows(source)
    columns = ("standardised_residual", "fitted", "area")
    return {"area": Residuals(*(rows[name].to_numpy() for name in columns))}


def _nested_residuals(model: NestedErrorModel) -> dict[str, Residuals]:
    sample, fit = within_broad_areas(model.sample, model.fit)
    index, effects = sample.x @ fit.beta, predict_effects(sample, fit)

    def means(values: np.ndarray, group: np.ndarray) -> np.ndarray:
        return np.bincount(group, values) / np.bincount(group)

    found = {}
    # A predicted effect varies by what its prior variance exceeds its posterior variance.
    if fit.area_variance > 0:
        values = effects.area_mean / np.sqrt(fit.area_variance - effects.area_variance)
        found["area"] = Residuals(values, means(index, sample.area), sample.area_codes)
    if fit.cluster_variance > 0:
        gamma, shared = effects.cluster_shrinkage, effects.area_variance[sample.cluster_area]
        spread = np.sqrt(gamma * (fit.cluster_variance - gamma * shared))
        values = effects.cluster_mean(sample.cluster_area) / spread
        found["cluster"] = Residuals(values, means(index, sample.cluster))
    # Deviations from the group's mean are free of both effects, however those are distributed.
    group, variances = sample.groups(model.effects), fit.household_variances(index, sample.z)
    counts, errors = np.bincount(group)[group], sample.y - index
    spread = np.sqrt(variances * (1 - 2 / counts) + means(variances, group)[group] / counts)
    errors = (errors - means(errors, group)[group])[counts > 1] / spread[counts > 1]
    return found | {"household": Residuals(errors, index[counts > 1])}


def residuals(source: NestedErrorModel | Estimates) -> pd.DataFrame:
    """Standardised residuals at each level, for a normal quantile plot and against the fit.

    Parameters
    ----------
    source : NestedErrorModel or Estimates
        From `saekit.nested_error` or `saekit.fay_herriot`.

    Returns
    -------
    DataFrame
        Where ``view`` is "normal", ``position`` is the normal quantile that ``residual`` should
        equal; where it is "fitted", the fitted value. Areas have a row each, with the code.
        Clusters and households come as quantiles, and as the mean and ``sd`` of bins.
    """
    parts = []
    for level, (values, fitted, codes) in residuals_by_level(source).items():
        count = len(values)
        if codes is not None:
            expected = stats.norm.ppf((stats.rankdata(values, "ordinal") - 0.375) / (count + 0.25))
            normal = {"area": codes, "position": expected, "residual": values}
            against = normal | {"position": fitted}
        else:
            reach = stats.norm.isf(min(3 / count, 0.25))
            expected = np.linspace(-reach, reach, min(61, count // 3 + 1))
            quantiles = np.quantile(values, stats.norm.cdf(expected))
            normal = {"position": expected, "residual": quantiles}
            bins = stats.rankdata(fitted, "min") * np.clip(count // 25, 1, _BINS) // (count + 1)
            binned = pd.Series(values).groupby(bins)
            centres = pd.Series(fitted).groupby(bins).mean()
            against = {"position": centres, "residual": binned.mean(), "sd": binned.std()}
        for view, columns in (("normal", normal), ("fitted", against)):
            part = pd.DataFrame({"level": level, "view": view, **columns})
            parts.append(part.sort_values("position"))
    table = pd.concat(parts, ignore_index=True)
    return table.reindex(columns=["level", "view", "area", "position", "residual", "sd"])


def assumptions(source: NestedErrorModel | Estimates) -> pd.DataFrame:
    """Test a model's assumptions at each level, and whether the areas have an effect.

    Parameters
    ----------
    source : NestedErrorModel or Estimates
        From `saekit.nested_error` or `saekit.fay_herriot`.

    Returns
    -------
    DataFrame
        A row per ``level`` and ``check``, with ``statistic``, ``p_value``, ``verdict`` and
        ``detail``. The verdict is "warn" when p is under 0.01 and the departure is large enough to
        matter, "skipped" when the test cannot be made, and otherwise "pass".
    """
    levels = residuals_by_level(source)
    if isinstance(source, NestedErrorModel):
        found = [_nested_area_effect(source), *_nested_form(source)]
    else:
        found = list(_area_level_checks(source))
    for level, each in levels.items():
        if len(each.values) < _FEWEST:
            found.append((level, "normality", np.nan, np.nan, False, "There are too few to test."))
        else:
            found += [check(level, each) for check in (_normality, _constant_variance, _outliers)]
    columns = ["level", "check", "statistic", "p_value", "verdict", "detail"]
    table = pd.DataFrame(found, columns=columns)
    verdicts = np.where(table["verdict"], "warn", "pass")
    table["verdict"] = np.where(table["p_value"].isna(), "skipped", verdicts)
    return table.sort_values("level", kind="stable", ignore_index=True)


def _normality(level: str, each: Residuals) -> Finding:
    test = stats.shapiro if len(each.values) <= _SHAPIRO_LIMIT else stats.normaltest
    statistic, p = test(each.values)
    skewness, kurtosis = stats.skew(each.values), stats.kurtosis(each.values, fisher=False)
    bad = p < LEVEL and (abs(skewness) > 0.25 or abs(kurtosis - 3) > 1)
    detail = f"Skewness is {skewness:.2f} and kurtosis {kurtosis:.1f}; a normal law has 0 and 3."
    return level, "normality", statistic, p, bad, detail + " Try another transform." * int(bad)


def _constant_variance(level: str, each: Residuals) -> Finding:
    """Koenker's form of the Breusch-Pagan test, which heavy tails do not mislead."""
    if np.ptp(each.fitted) <= 1e-10 * np.abs(each.fitted).max():
        return level, "constant variance", np.nan, np.nan, False, "The fitted value is constant."
    squares = each.values**2
    statistic = len(squares) * np.corrcoef(squares, each.fitted)[0, 1] ** 2
    p = stats.chi2.sf(statistic, 1)
    low, _, high = (part.mean() for part in np.array_split(squares[each.fitted.argsort()], 3))
    bad = p < LEVEL and not 0.8 < high / low < 1.25
    detail = f"The top third of fitted values has {high / low:.2f} times the bottom's variance."
    remedy = " Try another transform" + (", or a variance_model." if level == "household" else ".")
    return level, "constant variance", statistic, p, bad, detail + remedy * int(bad)


def _outliers(level: str, each: Residuals) -> Finding:
    sizes, count = np.abs(each.values), len(each.values)
    beyond = sizes > stats.norm.isf(LEVEL / (2 * count))
    detail = f"The largest of {count:,} residuals is {sizes.max():.1f} standard deviations."
    if beyond.any():
        named = "" if each.codes is None else f" ({listing(each.codes[beyond])})"
        detail += f" Check the data of {counted(beyond.sum(), level)}{named}."
    p = min(1.0, 2 * count * stats.norm.sf(sizes.max()))
    return level, "outliers", sizes.max(), p, bool(beyond.any()), detail


def _nested_area_effect(model: NestedErrorModel) -> Finding:
    p = model.summary.statistics.get("area_effect_p_value", np.nan)
    share = model.fit.area_variance / model.fit.components.sum()
    lacking = model.effects == "cluster"
    if model.broad_area:
        detail = "The test is not made for a model with broad areas."
    elif np.isnan(p):
        detail = "The sample cannot tell area effects from cluster effects."
    elif p >= 0.05:
        detail = "No area effect is evident, but even a small one adds to the errors of areas."
    elif lacking:
        detail = "Areas have an effect that the model omits. Use effects='area_cluster'."
    else:
        detail = f"Areas have an effect, {share:.1%} of the unexplained variance. The model has it."
    return "area", "area effect", np.nan if lacking else share, p, lacking and p < 0.05, detail


def _nested_form(model: NestedErrorModel) -> Iterator[Finding]:
    sample = model.sample
    x = standardised(np.column_stack([np.ones(len(sample.y)), sample.x]), sample.weights)
    yield _linearity("household", x, sample.y, sample.weights, sample.area)
    weights = model.survey.weights
    if np.ptp(weights) > 1e-9 * weights.max():
        test = _added(np.log(weights), x, sample.y, np.ones(len(weights)), sample.area)
        matters, bad = test[1] < LEVEL, test[1] < LEVEL and not model.weighted
        relation = "are related" if matters else "seem unrelated"
        detail = f"Given the covariates, the weights {relation} to the response. "
        detail += "The fit uses them." if model.weighted else "The fit ignores them."
        detail += " Use weighted=True." * bad
        yield "household", "informative weights", *test, bad, detail


def _added(
    column: np.ndarray, x: np.ndarray, y: np.ndarray, weights: np.ndarray, units: np.ndarray
) -> tuple[float, float]:
    """F and p for one more column, with whole units independent; blank if it adds nothing new."""
    added, left = (values - x @ least_squares(x, values, weights) for values in (column, y))
    if added.std() <= 1e-7 * np.abs(column).max() or units.max() < _FEWEST:
        return np.nan, np.nan
    found = score_test((summing_matrix(units) @ (weights * added * left))[:, None])
    return found.f, found.p_value


def _linearity(
    level: str, x: np.ndarray, y: np.ndarray, weights: np.ndarray, units: np.ndarray
) -> Finding:
    fitted = x @ least_squares(x, y, weights)
    f, p = np.nan, np.nan
    if fitted.std() > 1e-9 * y.std():
        f, p = _added((fitted - fitted.mean()) ** 2, x, y, weights, units)
    detail = "The residuals show no curve against the fitted value."
    if np.isnan(p):
        detail = "There are too few areas, or too few distinct fitted values, to show a curve."
    elif p < LEVEL:
        detail = "The residuals curve with the fitted value. Try a square, or another transform."
    return level, "linearity", f, p, p < LEVEL, detail


def _shrinks_areas(estimates: Estimates) -> bool:
    traits = traits_of(estimates.provenance)
    return traits.area_model and traits.contains_direct


def _area_level_checks(result: Estimates) -> Iterator[Finding]:
    """The first is Datta, Hall and Mandal's: do residuals exceed what sampling explains?"""
    assert result.model is not None
    rows, means = area_rows(result), result.details[Detail.COVARIATE_MEANS]
    x = means.set_index("area").loc[rows["area"]].iloc[:, 1:].to_numpy(float)
    x = np.delete(x, list(redundant_columns(x)), axis=1)  # those of other dates or indicators
    y, psi = rows["y"].to_numpy(), rows["psi"].to_numpy()
    roots = 1 / np.sqrt(psi)
    basis = np.linalg.qr(x * roots[:, None])[0]
    statistic = float(((y * roots - basis @ (y * roots @ basis)) ** 2).sum())
    p = stats.chi2.sf(statistic, len(y) - x.shape[1])
    variance = sum(result.model.variances.values())
    detail = "Areas differ from the regression by more than sampling error."
    if p >= 0.05:
        detail = "Sampling error alone could explain the residuals; an area effect may still exist."
    if not variance:
        detail += " Its variance is estimated as zero: use method='adjusted' or 'hb'."
    yield "area", "area effect", statistic, p, not variance, detail
    weights = 1 / (psi + variance)
    x = standardised(np.column_stack([np.ones(len(y)), x]), weights)
    yield _linearity("area", x, y, weights, np.arange(len(y)))


def transforms(
    formula: str,
    data: Survey | pd.DataFrame,
    *,
    area: str | None = None,
    poverty_line: float | str | None = None,
    direct: Estimates | None = None,
    variance: str | None = None,
    se: str | None = None,
) -> pd.DataFrame:
    """Fit the model on each scale that it offers, and compare the fits.

    Parameters
    ----------
    formula, data, area, direct, variance, se
        As for `saekit.nested_error` with a survey, and `saekit.fay_herriot` with a table of areas.
    poverty_line : number or str, optional
        With a survey, adds the poverty rate that each model implies for the surveyed people,
        ``model_headcount``. It should be close to ``survey_headcount``.

    Returns
    -------
    DataFrame
        A row per ``transform``, with the ``skewness`` and ``kurtosis`` of the household residuals,
        or of the areas'; a normal law has 0 and 3. The ``chosen`` one has the lowest ``bic`` for a
        survey, and the highest Shapiro-Wilk statistic for areas. ``problem`` says why a scale
        cannot be used.
    """
    precision: dict[str, Any] = {"direct": direct, "variance": variance, "se": se}
    if isinstance(data, Survey):
        refuse_for_survey({name: value for name, value in precision.items() if value is not None})
        if area is None:
            raise SaekitError('Name the column of area codes, such as area="municipality".')
        parsed = parse_formula(formula)
        line = [poverty_line] if isinstance(poverty_line, str) else []
        survey = data.complete([parsed.response, area, *parsed.columns, *line], area=area)
        lines = None if poverty_line is None else poverty_lines(poverty_line, survey.data, SURVEY)
        names, judge = ["none", "log", "log_shift", "box_cox"], "bic"
        describe: Any = partial(_household_scale, formula, survey, area, lines)
    else:
        if poverty_line is not None:
            raise SaekitError("poverty_line goes with a Survey, not with a table of areas.")
        names, judge = ["none", "log", "arcsine"], "shapiro"
        describe = partial(_area_scale, formula, as_table(data), {"area": area, **precision})
    rows = []
    for name in names:
        try:
            with silently():
                rows.append({"transform": name, **describe(name), "problem": ""})
        except SaekitError as error:
            if name == "none":  # the fault is then in the input, not in the scale
                raise
            rows.append({"transform": name, "problem": str(error)})
    table = pd.DataFrame(rows)
    best = table[judge].idxmin() if judge == "bic" else table[judge].idxmax()
    table.insert(1, "chosen", table.index == best)
    return table


def _shape(values: np.ndarray) -> dict[str, float]:
    return {"skewness": stats.skew(values), "kurtosis": stats.kurtosis(values, fisher=False)}


def _area_scale(formula: str, areas: pd.DataFrame, options: dict, name: Any) -> dict[str, float]:
    result = fay_herriot(formula, areas, transform=name, n_simulations=0, **options)
    values = residuals_by_level(result)["area"].values
    shapiro, p = stats.shapiro(values)
    return _shape(values) | {"shapiro": shapiro, "p_value": p}


def _household_scale(
    formula: str, survey: Survey, area: str, lines: Any, name: Any
) -> dict[str, float]:
    transform = None if name == "none" else name
    model = nested_error(formula, survey, area=area, transform=transform, method="ml")
    assert isinstance(model, NestedErrorModel)
    scale, welfare = model.transform, numbers(survey.data, model.design.formula.response, SURVEY)
    assert model.fit.loglik is not None
    loglik = model.fit.loglik
    if transform is not None:
        # The Jacobian makes this the likelihood of welfare itself, which every scale shares.
        logs = np.log((welfare + scale.shift) / scale.unit)
        loglik += (scale.power - 1) * logs.sum() - len(logs) * np.log(scale.unit)
    parameters = len(model.fit.beta) + len(model.variances) + (name in ("log_shift", "box_cox"))
    row = {
        "shift": scale.shift,
        "power": scale.power,
        "bic": parameters * np.log(len(welfare)) - 2 * loglik,
        **_shape(residuals_by_level(model)["household"].values),
    }
    return row if lines is None else row | _headcounts(model, welfare, lines)


def _headcounts(model: NestedErrorModel, welfare: np.ndarray, lines: Any) -> dict[str, float]:
    people = model.survey.weights * model.survey.sizes
    gaps = model.transform.forward(lines) - model.sample.x @ model.fit.beta
    chances = stats.norm.cdf(gaps / np.sqrt(model.fit.components.sum()))
    return {
        "model_headcount": np.average(chances, weights=people),
        "survey_headcount": np.average(welfare < lines, weights=people),
    }
