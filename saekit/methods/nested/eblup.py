"""The empirical best linear unbiased predictor of area means, and its Bayesian relatives."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from saekit.core.codes import NATIONAL
from saekit.core.columns import as_list
from saekit.core.estimates import Estimates, ModelSummary, assemble
from saekit.core.indicators import Indicator
from saekit.core.messages import SaekitError, counted, note, warn
from saekit.core.options import choose, warn_if_draft, whole_number
from saekit.core.origin import recorded
from saekit.core.runtime import progress_bar
from saekit.methods.area_level.prediction import Groups, covariate_means, with_sums
from saekit.methods.area_level.table import read_areas
from saekit.methods.direct.domains import kind_of
from saekit.methods.nested.component_error import gibbs, split_r_hat
from saekit.methods.nested.means import (
    MeanPredictor,
    Prediction,
    design_means,
    draw_population,
    read_targets,
)
from saekit.methods.nested.model import NestedErrorModel, require_model, warn_of_bias
from saekit.methods.nested.sample import NestedFit

_CHAINS = 4
_BURN_IN = 100
_KEPT_REPLICATES = 200


@recorded
def eblup(
    model: NestedErrorModel,
    means: pd.DataFrame,
    *,
    population: str | None = None,
    levels: str | Sequence[str] | None = None,
    indicators: str | Sequence[str] | None = None,
    clusters: str | None = None,
    sampling_fraction: bool | None = None,
    method: str = "eblup",
    n_bootstrap: int = 0,
    n_simulations: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Estimates:
    """Estimate each area's mean from a nested error model and the areas' covariate means.

    It needs no household census, but it estimates only means and totals of an untransformed
    response. For poverty rates, or a model of log income, use `census_eb`.

    Parameters
    ----------
    model : NestedErrorModel
        From `nested_error`, with no ``transform``. A weighted model gives the pseudo-EBLUP.
    means : DataFrame
        A row for each area, sampled or not: its code, and the population mean of each term of the
        model. A category's share is named like ``roof[metal]`` or ``roof_metal``. If the survey
        has ``size``, the means are over people.
    population : str, optional
        The column that counts each area's units, or people if the survey has ``size``. Higher
        levels, the national row, totals and the sampling fraction all need it.
    levels : list of str, optional
        Columns of ``means`` with the codes of larger areas.
    indicators : "mean", "total" or both
        The default is the mean.
    clusters : str, optional
        For a model with cluster effects, the column that counts all the clusters in each area.
    sampling_fraction : bool, optional
        Count the sampled units as known and predict only the rest; the default where there is a
        ``population``. ``False`` predicts the model's mean, as for an endless population.
    method : {"eblup", "hb", "pseudo_hb"}
        "hb" (hierarchical Bayes, for an unweighted model) and "pseudo_hb" (with survey weights)
        average over the variances instead of estimating them once.
    n_bootstrap : int
        For "eblup": replicates of a parametric bootstrap MSE. 0 gives the analytic MSE.
    n_simulations : int, optional
        For "hb" and "pseudo_hb": the Gibbs draws to keep (2,000).
    seed : int
        For the bootstrap and the Gibbs sampler.
    progress : bool
        Show a progress bar when the work is slow.

    Returns
    -------
    Estimates
        With the analytic MSE, ``.details["mse"]`` has its parts.

    Examples
    --------
    >>> model = sae.nested_error("corn ~ corn_pixels + soybeans_pixels", survey, area="county")
    >>> sae.eblup(model, counties, population="segments")
    """
    _check_model(require_model(model), method)
    _check_counts(method, n_bootstrap, n_simulations)
    rng = np.random.default_rng(whole_number("seed", seed))
    wanted = _read_indicators(indicators)
    choose("sampling_fraction", sampling_fraction, (None, True, False))
    if population is None and (as_list(levels) or "total" in wanted or sampling_fraction):
        raise SaekitError(
            "Higher levels, totals and the sampling fraction need the size of each area. Name "
            "its column with population=."
        )
    table = read_areas(means, model.area, levels, population)
    above = [*table.hierarchy.columns[1:], NATIONAL] if population else []
    groups = Groups.of(table.hierarchy, above)
    shares = groups.weights("value", table.population)
    x = design_means(model, table)
    targets = read_targets(model, table, x, clusters, sampling_fraction is not False)
    predictor = MeanPredictor(model.sample, targets, model.fit)
    warn_of_bias(model, counts_people=bool(model.survey.size))

    if method != "eblup":
        found = _posterior(model, predictor, shares, n_simulations or 2_000, rng, progress)
    elif n_bootstrap:
        found = _bootstrap(model, predictor, shares, n_bootstrap, rng, progress)
    else:
        found = _analytic(model, predictor, shares)

    count = len(table.codes)
    sizes = np.full(count, np.nan) if table.population is None else table.population
    sampled = np.bincount(targets.position[model.sample.area], minlength=count)
    keys = {
        "level": np.r_[np.full(count, model.area, dtype=object), groups.level],
        "area": np.r_[table.codes, groups.code],
    }
    common = {
        "n": with_sums(sampled, groups.members),
        "population": with_sums(sizes, groups.members),
        "exact": with_sums(targets.unseen, groups.members) == 0,
    }
    scales = [
        common["population"] if name == "total" else np.ones(len(found.mse)) for name in wanted
    ]
    rows = [
        {"indicator": name, "estimate": found.estimate * scale, "se": np.sqrt(found.mse) * scale}
        for name, scale in zip(wanted, scales, strict=True)
    ]
    details = model.details
    details["covariate_means"] = covariate_means(table.codes, sizes, x, model.design.names)
    if found.parts:
        details["mse"] = pd.DataFrame(keys | found.parts)
    omits = "errors in the covariate means, and any failure of the model"
    if clusters is None and model.effects != "area":
        omits = f"the mean effect of each area's clusters, {omits}"
    draws = found.replicates
    return assemble(
        pd.concat([pd.DataFrame(keys | row | common) for row in rows], ignore_index=True),
        method="pseudo_eblup" if method == "eblup" and model.weighted else method,
        area=model.area,
        kinds={name: kind_of(Indicator(name, name), model.sample.y) for name in wanted},
        se_includes=f"the random effects, the coefficients and the variances, by {found.source}",
        se_omits=omits,
        model=found.summary,
        details=details,
        replicates=None if draws is None else np.vstack([draws * s[:, None] for s in scales]),
        hierarchy=table.hierarchy,
    )


def _check_model(model: NestedErrorModel, method: str) -> None:
    choose("method", method, ("eblup", "hb", "pseudo_hb"))
    if model.transform.kind != "identity":
        raise SaekitError(
            f"The model's response is transformed ({model.transform.describe()}). eblup would "
            "predict the mean on that scale, which does not turn back into the mean of "
            f"'{model.design.formula.response}'. Use census_eb, or fit without transform."
        )
    if method == "eblup":
        return
    if model.fit.variance_model is not None or model.method in ("ell", "survey_regression"):
        raise SaekitError(
            f"method='{method}' takes one household variance and its own coefficients. Fit the "
            "model with the default method and variance_model, or use method='eblup'."
        )
    if method == "hb" and model.weighted:
        raise SaekitError(
            "method='hb' cannot use survey weights, and this model has them. Use "
            "method='pseudo_hb', or fit the model with weighted=False."
        )


def _check_counts(method: str, n_bootstrap: int, n_simulations: int | None) -> None:
    if whole_number("n_bootstrap", n_bootstrap) and method != "eblup":
        raise SaekitError(f"n_bootstrap does not apply to method='{method}'; see n_simulations.")
    if n_simulations is not None:
        if method == "eblup":
            raise SaekitError("n_simulations applies to method='hb' and 'pseudo_hb' only.")
        whole_number("n_simulations", n_simulations, minimum=100)


def _read_indicators(indicators: str | Sequence[str] | None) -> list[str]:
    wanted = ["mean"] if indicators is None else as_list(indicators)
    if wanted not in (["mean"], ["total"], ["mean", "total"], ["total", "mean"]):
        raise SaekitError(
            f"eblup estimates 'mean', 'total' or both, not {wanted}. Other indicators need a "
            "household census and census_eb."
        )
    return wanted


@dataclass(frozen=True)
class _Means:
    """The means of the areas and then of the larger areas, with their errors."""

    estimate: np.ndarray
    mse: np.ndarray
    source: str
    summary: ModelSummary
    replicates: np.ndarray | None = None
    parts: dict[str, np.ndarray] = field(default_factory=dict)


def _of_sums(variances: np.ndarray, shares: sparse.csr_array) -> np.ndarray:
    """Variances that are independent between areas, followed by those of their weighted sums."""
    return with_sums(variances, shares * shares)


def _g2(prediction: Prediction, fit: NestedFit, shares: sparse.csr_array) -> np.ndarray:
    """The error from beta, which all areas share."""
    slope = with_sums(prediction.slope, shares)
    return np.maximum((slope @ fit.beta_cov * slope).sum(axis=1), 0.0)


def _analytic(
    model: NestedErrorModel, predictor: MeanPredictor, shares: sparse.csr_array
) -> _Means:
    prediction = predictor(model.fit, model.sample.y)
    g3, bias = predictor.variance_terms(model.fit, model.fitter)
    parts = {
        "g1": _of_sums(prediction.g1, shares),
        "g2": _g2(prediction, model.fit, shares),
        "g3": _of_sums(g3, shares),
        "ml_bias": _of_sums(bias, shares),
    }
    mse = parts["g1"] + parts["g2"] + 2 * parts["g3"] + np.maximum(parts["ml_bias"], -parts["g1"])
    estimate = with_sums(prediction.estimate, shares)
    return _Means(estimate, mse, "the analytic MSE", model.summary, parts=parts)


def _bootstrap(
    model: NestedErrorModel,
    predictor: MeanPredictor,
    shares: sparse.csr_array,
    n_bootstrap: int,
    rng: np.random.Generator,
    progress: bool,
) -> _Means:
    errors, reason = [], ""
    with progress_bar(n_bootstrap, "Bootstrap", progress) as bar:
        for _ in range(n_bootstrap):
            y, truth = draw_population(predictor, model.fit, rng)
            bar.update()
            try:
                fit = model.refit(y)
            except SaekitError as error:
                reason = str(error)
                continue
            varying = fit.variance_model is not None
            own = MeanPredictor(model.sample, predictor.targets, fit) if varying else predictor
            errors.append(own(fit, y).estimate - truth)
    failed = n_bootstrap - len(errors)
    failures = f"{failed:,} of {counted(n_bootstrap, 'bootstrap refit')} failed"
    if failed > n_bootstrap / 2:
        raise SaekitError(f"{failures}. {reason}")
    if failed:
        warn(f"{failures}; the standard errors come from the others. {reason}")
    warn_if_draft("n_bootstrap", n_bootstrap)
    estimate = with_sums(predictor(model.fit, model.sample.y).estimate, shares)
    error_table = with_sums(np.column_stack(errors), shares)
    summary = model.summary
    summary.statistics["failed_refits"] = failed
    mse, replicates = (error_table**2).mean(axis=1), estimate[:, None] - error_table
    return _Means(estimate, mse, "a parametric bootstrap", summary, replicates)


def _posterior(
    model: NestedErrorModel,
    predictor: MeanPredictor,
    shares: sparse.csr_array,
    n_simulations: int,
    rng: np.random.Generator,
    progress: bool,
) -> _Means:
    """Given the variances the posterior is normal, so only they are left to the sampler."""
    fitter, y = model.fitter, model.sample.y
    ols, start = fitter.nesting.ols(y), fitter.components(*model.fit.components)
    length = -(-n_simulations // _CHAINS)
    chains = (gibbs(fitter.nesting, ols, start, stream) for stream in rng.spawn(_CHAINS))
    draws = (
        draw for chain in chains for draw in itertools.islice(chain, _BURN_IN, _BURN_IN + length)
    )
    total, thinning = length * _CHAINS, max(1, length * _CHAINS // _KEPT_REPLICATES)
    # Sums are of departures from the EBLUP, so that a large mean cannot swamp its variance.
    centre = with_sums(predictor(model.fit, y).estimate, shares)
    first, second = np.zeros(len(centre)), np.zeros(len(centre))
    components, betas, beta_variances, replicates = [], [], [], []
    with progress_bar(total, "Gibbs sampler", progress) as bar:
        for number, draw in enumerate(draws):
            fit = fitter.fit_with(ols, draw)
            prediction = predictor(fit, y)
            departure = with_sums(prediction.estimate, shares) - centre
            first += departure / total
            given = _of_sums(prediction.g1, shares) + _g2(prediction, fit, shares)
            second += (departure**2 + given) / total
            components.append(fit.components)
            betas.append(fit.beta)
            beta_variances.append(fit.beta_cov.diagonal())
            if number % thinning == 0:
                error = np.linalg.cholesky(fit.beta_cov) @ rng.standard_normal(len(fit.beta))
                means = rng.normal(prediction.estimate, np.sqrt(prediction.g1))
                replicates.append(with_sums(means + prediction.slope @ error, shares))
            bar.update()

    by_name = dict(zip(("area", "cluster", "household"), np.transpose(components), strict=True))
    r_hat = max(split_r_hat(np.log(by_name[name]).reshape(_CHAINS, -1)) for name in model.variances)
    if r_hat > 1.05:
        warn(
            f"The Gibbs chains disagree (R-hat {r_hat:.2f}; it should be under 1.05), so the "
            "estimates have not settled. Raise n_simulations."
        )
    note("The variances shown are posterior means, under gamma(0.001) priors on the precisions.")
    se = np.sqrt(np.mean(beta_variances, axis=0) + np.var(betas, axis=0))
    summary = model.summary
    summary.statistics.pop("loglik", None)
    summary = replace(
        summary,
        method=f"Gibbs sampling, {'with' if model.weighted else 'without'} survey weights",
        coefficients=summary.coefficients.assign(estimate=np.mean(betas, axis=0), se=se),
        variances={name: float(by_name[name].mean()) for name in model.variances},
        converged=r_hat <= 1.05,
        statistics=summary.statistics | {"r_hat": r_hat, "draws": total},
    )
    mse = np.maximum(second - first**2, 0.0)
    return _Means(centre + first, mse, "the posterior", summary, np.column_stack(replicates))
