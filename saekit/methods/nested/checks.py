"""Which effects a sample can tell apart, and what a user should know about a fit."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from saekit.core.linalg import summing_matrix
from saekit.core.messages import SaekitError, counted, listing, note, warn
from saekit.methods.nested.components import Henderson
from saekit.methods.nested.fit import METHOD_NAMES, ONE_EFFECT_METHODS, FitOptions
from saekit.methods.nested.sample import NestedFit, Nesting, Sample
from saekit.methods.nested.variance_models import AlphaModel

EffectsName = Literal["area", "cluster", "area_cluster"]
_FEW_DEGREES_OF_FREEDOM = 10

Basis = tuple[np.ndarray, np.ndarray]


def obstacle(sample: Sample, effects: str, henderson: Henderson, area: str) -> str | None:
    """Why the variances of these effects cannot be estimated, with the remedy; or None."""
    two_fold = effects == "area_cluster"
    if effects != "area" and sample.cluster_codes is None:
        return (
            f"effects='{effects}' needs clusters, but the survey names none. Pass cluster= to "
            "Survey, or use effects='area'."
        )
    if henderson.household_df < 1:
        unit = "area" if effects == "area" else "cluster"
        return (
            f"The household variance cannot be told from the {unit} variance: "
            f"{counted(len(sample.y), 'row')} in {counted(len(henderson.nesting.counts), unit)} "
            f"leave no {unit} with households to spare once the covariates are fitted. Check that "
            f"the {unit} column is not a household identifier, or use fewer covariates."
        )
    if effects != "cluster" and len(sample.area_codes) == 1:
        return (
            f"The survey has only one '{area}', so it cannot show how areas differ. Fit the model "
            "to the whole survey, even if you want one area's estimate, or use smaller areas."
        )
    if effects != "cluster" and (henderson.outer_df if two_fold else henderson.inner_df) < 1:
        return (
            f"The area variance cannot be estimated from {counted(len(sample.area_codes), 'area')} "
            f"in '{area}': the covariates account for every difference between them. Remove area "
            "dummies or area-level covariates from the formula, or use smaller areas."
        )
    if two_fold and sample.clusters_per_area.max() < 2:
        return (
            f"Area and cluster effects cannot be told apart, because no '{area}' has two or more "
            "sampled clusters. Use effects='area', or larger areas."
        )
    if henderson.inner_df < 1:
        return (
            f"The cluster variance cannot be estimated from "
            f"{counted(len(sample.cluster_area), 'cluster')}: the covariates account for every "
            "difference between them. Remove cluster-level covariates, or use effects='area'."
        )
    return None


def identify(sample: Sample, effects: str, area: str, basis: Basis | None = None) -> Henderson:
    """Prepare the sample for these effects, or refuse them."""
    henderson = Henderson(Nesting(sample, effects, basis))
    if reason := obstacle(sample, effects, henderson, area):
        raise SaekitError(reason)
    return henderson


def default_effects(sample: Sample, method: str, area: str, basis: Basis) -> tuple[str, Henderson]:
    """Areas and clusters where the sample can separate them; for ELL's methods, clusters."""
    if sample.cluster_codes is not None:
        effects = "cluster" if method in ONE_EFFECT_METHODS else "area_cluster"
        henderson = Henderson(Nesting(sample, effects, basis))
        if not obstacle(sample, effects, henderson, area):
            return effects, henderson
    return "area", identify(sample, "area", area, basis)


def identify_broad_areas(sample: Sample, area: str, broad_area: str, basis: Basis) -> None:
    """Refuse broad areas whose variance cannot be told from the covariates, or from the areas'."""
    counts = np.bincount(sample.area_broad)
    if counts.max() == 1:
        raise SaekitError(
            f"No '{broad_area}' has two or more sampled areas of '{area}', so their effects cannot "
            "be told apart. Use larger broad areas, or leave broad_area out.",
            option="broad_area",
        )
    explained = ((summing_matrix(sample.area_broad[sample.area]) @ basis[0]) ** 2).sum()
    if len(counts) == 1 or explained > (1 - 1e-9) * len(sample.y):
        raise SaekitError(
            f"The variance of '{broad_area}' cannot be estimated from "
            f"{counted(len(counts), 'broad area')}: the formula accounts for every difference "
            f"between them. Remove '{broad_area}' from the formula, or leave broad_area out.",
            option="broad_area",
        )


def remark_on_effects(sample: Sample, effects: str, henderson: Henderson, area: str) -> None:
    """Warn where the chosen effects will make the standard errors mislead."""
    several = int((sample.clusters_per_area > 1).sum())
    if effects == "cluster":
        warn(
            f"The model has a cluster effect but none for '{area}', the level that is reported. If "
            "areas differ in ways that the covariates miss, their standard errors will be far too "
            "small. effects='area_cluster' with method='reml' allows for that.",
            code="no_area_effect",
            area=area,
        )
    elif effects == "area" and sample.cluster_codes is not None:
        if not several:
            warn(
                f"No '{area}' has two or more sampled clusters, so area and cluster effects cannot "
                "be told apart. The model reads each cluster's effect as its whole area's, which "
                "overstates the precision of sampled areas. Larger areas would separate the two.",
                code="one_cluster_in_each_area",
                area=area,
            )
        elif len(sample.cluster_area) < len(sample.y):
            warn(
                "The survey has clusters but the model has no cluster effect. If the households "
                "of a cluster are alike, the standard errors of sampled areas will be too small.",
                code="no_cluster_effect",
            )
    elif effects == "area_cluster" and henderson.inner_df < _FEW_DEGREES_OF_FREEDOM:
        warn(
            f"With two or more sampled clusters in only {counted(several, 'area')}, the split "
            "between the area and cluster variances is poorly known.",
            code="few_areas_with_several_clusters",
            count=several,
        )
    area_df = henderson.outer_df if effects == "area_cluster" else henderson.inner_df
    if effects != "cluster" and area_df < _FEW_DEGREES_OF_FREEDOM // 2:
        warn(
            f"The area variance rests on {counted(area_df, 'degree')} of freedom "
            f"({counted(len(sample.area_codes), 'sampled area')}), so it is poorly known and the "
            "standard errors are rough.",
            code="few_areas",
            count=len(sample.area_codes),
            df=area_df,
        )


def constant_within(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """For each column, whether it has one value in every group."""
    example = np.zeros(group.max() + 1, dtype=int)
    example[group] = np.arange(len(group))
    spread = np.abs(values - values[example[group]]).max(axis=0)
    return spread <= 1e-9 * np.ptp(values, axis=0)


def remark_on_covariates(sample: Sample, names: Sequence[str]) -> None:
    """Warn when no covariate tells the households of a cluster apart."""
    varying = np.ptp(sample.x, axis=0) > 0
    group = sample.cluster if len(sample.cluster_area) < len(sample.y) else sample.area
    if varying.any() and constant_within(sample.x, group).all():
        unit = "an area" if sample.cluster_codes is None else "a cluster"
        warn(
            f"Every covariate ({listing(np.array(names)[varying].tolist())}) is the same for all "
            f"households of {unit}. Such a model cannot tell poor households from their "
            "neighbours, and its poverty rates can be biased. Add household covariates, or use "
            "fay_herriot.",
            code="no_household_covariate",
            columns=np.array(names)[varying].tolist(),
        )


def remark_on_zero_variances(
    sample: Sample, effects: str, broad: float, area: float, cluster: float
) -> None:
    """A variance of zero takes a level out of the model."""
    if sample.broad_codes is not None and broad == 0:
        note(
            "The variance between broad areas is estimated as zero: they differ no more than the "
            "rest of the model implies. The fit is that of a model without them.",
            code="zero_broad_variance",
        )
    if effects != "cluster" and area == 0:
        warn(
            "The area variance is estimated as zero: the sample shows no difference between areas "
            "beyond what the rest of the model explains. Areas get no effect of their own, and "
            "their standard errors will be too small if they really differ. Compare the results "
            "with direct estimates, and see whether another method agrees.",
            code="zero_area_variance",
        )
    if effects != "area" and cluster == 0:
        note(
            "The cluster variance is estimated as zero: households of one cluster are no more "
            "alike than the rest of the model implies. The fit is that of a model without it.",
            code="zero_cluster_variance",
        )


def remark_on_outcome(y: np.ndarray, column: str) -> None:
    """Warn of a yes/no outcome in the normal model."""
    if len(values := np.unique(y)) == 2 and values.tolist() in ([0, 1], [1, 2]):
        warn(
            f"'{column}' is a yes/no outcome, but this model takes it to be a normal measurement. "
            "Its rates can fall outside 0 to 1, and its errors are too large where the rate is "
            "low. Use family='binomial', with yes coded 1 and no coded 0.",
            code="yes_no_outcome",
            column=column,
        )


def remark_on_fit(sample: Sample, fit: NestedFit, options: FitOptions) -> None:
    """Say in plain words what went less than well."""
    method = METHOD_NAMES[options.method]
    if not fit.converged:
        warn(
            f"The fit by {method} did not converge, so its variances and everything built on them "
            "may be wrong. Look for outliers, simplify the formula, or try method='henderson'.",
            code="not_converged",
        )
    remark_on_zero_variances(sample, options.effects, fit.broad_variance, *fit.components[:2])
    group = sample.groups(options.effects)
    if options.method == "ell" and not constant_within(sample.weights[:, None], group)[0]:
        warn(
            f"The weights vary within {options.effects}s, where ELL's weighted GLS can give wild "
            "coefficients. Compare it with method='pseudo_eblup'."
            + (
                " PovMap's covariance can then be too small, too."
                if options.povmap_covariance
                else ""
            ),
            code="ell_unequal_weights",
        )
    if isinstance(model := fit.variance_model, AlphaModel):
        variances = model.variances(sample.y, sample.z)
        if floored := int((variances <= model.scale * model.floor).sum()):
            warn(
                f"The alpha model gave {counted(floored, 'survey household')} a variance near or "
                "below zero, which was raised to 1% of the mean squared residual. Shorten "
                "variance_formula, or use variance_model='stratified'.",
                code="alpha_floored",
                count=floored,
            )
