"""Aggregate figures that describe a fitted nested error model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from saekit.errors import SaekitError, collect_notes
from saekit.inputs.formula import INTERCEPT, Design
from saekit.inputs.survey import Survey
from saekit.models.design_variance import total_covariance
from saekit.models.effects import predict_effects
from saekit.models.household_variance import AlphaModel, KernelVariances, StratifiedVariances
from saekit.models.nested_checks import obstacle
from saekit.models.nested_components import Henderson
from saekit.models.nested_fit import NestedFit
from saekit.models.nested_fitter import Fitter
from saekit.models.nested_likelihood import loglik_without_effects, maximise_likelihood
from saekit.models.nesting import Nesting
from saekit.models.sample import Sample


def statistics(sample: Sample, fit: NestedFit, fitter: Fitter) -> dict[str, Any]:
    """Sizes, goodness of fit and the shape of the residuals, as plain values."""
    index = sample.x @ fit.beta
    residuals = sample.y - index
    centred = sample.y - np.average(sample.y, weights=sample.weights)
    clustered = sample.cluster_codes is not None
    found = {
        "n": len(sample.y),
        "areas": len(sample.area_codes),
        "clusters": len(sample.cluster_area) if clustered else None,
        "areas_with_several_clusters": int((sample.clusters_per_area > 1).sum()),
        "r_squared": float(1 - (sample.weights @ residuals**2) / (sample.weights @ centred**2)),
        "loglik": fit.loglik,
        "area_effect_p_value": area_effect_p_value(sample, fitter),
    }
    effects = predict_effects(sample, fit)
    cluster_effects = effects.cluster_mean(sample.cluster_area)
    errors = residuals - effects.area_mean[sample.area] - cluster_effects[sample.cluster]
    variances = fit.household_variances(index, sample.z)
    # Predicted effects are shrunk by different amounts, which would pass for heavy tails.
    unexplained = (1 - effects.cluster_shrinkage) * fit.cluster_variance
    unexplained += effects.cluster_shrinkage**2 * effects.area_variance[sample.cluster_area]
    levels = {
        "area": (effects.area_mean, fit.area_variance - effects.area_variance),
        "cluster": (cluster_effects, fit.cluster_variance - unexplained),
        "household": (errors, variances),
    }
    for level, (values, variance) in levels.items():
        if (known := variance > 0).sum() > 2:
            found |= _shape(level, values[known] / np.sqrt(variance[known]))
    if fit.variance_model is not None:
        found["mean_household_variance"] = float(variances.mean())
    if isinstance(fit.variance_model, AlphaModel):
        found["alpha_r_squared"] = fit.variance_model.r_squared
    if isinstance(fit.variance_model, KernelVariances):
        found["bandwidth"] = fit.variance_model.bandwidth
    return {name: value for name, value in found.items() if value is not None}


def _shape(level: str, values: np.ndarray) -> dict[str, float]:
    """Skewness and kurtosis, which are 0 and 3 for a normal law."""
    if not values.std():
        return {}
    standard = (values - values.mean()) / values.std()
    squares = standard**2
    return {
        f"{level}_skewness": float((squares * standard).mean()),
        f"{level}_kurtosis": float((squares**2).mean()),
    }


def area_effect_p_value(sample: Sample, fitter: Fitter) -> float | None:
    """The REML likelihood ratio test of no area effect, given any cluster effect.

    The chi-square p-value is halved, because a variance of zero is at the edge of its range.
    """
    basis = fitter.nesting.basis, fitter.nesting.back
    clustered = sample.cluster_codes is not None and len(sample.cluster_area) < len(sample.y)
    effects = "area_cluster" if clustered else "area"
    same = effects == fitter.options.effects
    henderson = fitter.henderson if same else Henderson(Nesting(sample, effects, basis))
    if obstacle(sample, effects, henderson, ""):
        return None
    ols = henderson.nesting.ols(sample.y)
    full = maximise_likelihood(henderson.nesting, ols)
    if clustered:
        clusters = Nesting(sample, "cluster", basis)
        reduced = maximise_likelihood(clusters, clusters.ols(sample.y)).loglik
    else:
        reduced = loglik_without_effects(henderson.nesting, ols)
    if not full.converged or full.loglik is None or reduced is None:
        return None
    ratio = 2 * (full.loglik - reduced)
    return float(chdtrc(1, ratio if ratio > 1e-8 else 0.0) / 2)


def covariates(survey: Survey, sample: Sample, design: Design) -> pd.DataFrame:
    """The person-weighted mean of each design column, to set beside the census's."""
    varying = [name != INTERCEPT for name in design.names]
    x, people = sample.x[:, varying], survey.weights * survey.sizes
    mean = people @ x / people.sum()
    se = np.full(len(mean), np.nan)
    if len(mean):
        try:
            with collect_notes(isolated=True):
                influence = (x - mean) * (survey.sizes / people.sum())[:, None]
                se = np.sqrt(np.diag(total_covariance(survey, influence)))
        except SaekitError:
            pass  # a design with no variance, as with a lonely PSU, does not stop a model
    sd = np.sqrt(people @ (x - mean) ** 2 / people.sum())
    terms = [name for name in design.names if name != INTERCEPT]
    return pd.DataFrame({"term": terms, "mean": mean, "se": se, "sd": sd})


def area_effects(sample: Sample, fit: NestedFit, area: str) -> pd.DataFrame:
    """Each sampled area's predicted effect, its standard deviation and its shrinkage factor."""
    effects = predict_effects(sample, fit)
    gamma = 1 - effects.area_variance / fit.area_variance if fit.area_variance else 0.0
    return pd.DataFrame(
        {
            "level": area,
            "area": sample.area_codes,
            "n": np.bincount(sample.area),
            "effect": effects.area_mean,
            "sd": np.sqrt(effects.area_variance),
            "gamma": gamma,
            "clusters": sample.clusters_per_area if sample.cluster_codes is not None else np.nan,
        }
    )


def variance_tables(fit: NestedFit, alpha_names: Sequence[str]) -> dict[str, pd.DataFrame]:
    """The model of household variance as a table, where there is one."""
    model = fit.variance_model
    if isinstance(model, AlphaModel):
        se = np.linalg.norm(model.alpha_root, axis=1)
        return {"alpha": pd.DataFrame({"term": alpha_names, "estimate": model.alpha, "se": se})}
    if isinstance(model, StratifiedVariances):
        where = {"above": np.r_[-np.inf, model.cuts], "up_to": np.r_[model.cuts, np.inf]}
    elif isinstance(model, KernelVariances):
        where = {"fitted": model.grid}
    else:
        return {}
    return {"household_variance": pd.DataFrame({**where, "variance": model.scale * model.levels})}
