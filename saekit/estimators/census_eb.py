"""Census EB (Corral, Molina and Nguyen 2021), with area and cluster effects."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from saekit.engine.bootstrap import draw_worlds
from saekit.engine.empirical_best import empirical_best
from saekit.engine.matching import match_clusters as find_clusters
from saekit.errors import SaekitError, choose, warn
from saekit.estimates import Estimates
from saekit.estimators.census_steps import (
    Mapped,
    cluster_reading,
    counted_indicator,
    mapping,
    replicate_count,
    simulation_count,
)
from saekit.indicators import Indicator, IndicatorNames, PovertyLines, resolve_indicators
from saekit.inputs.census import Census, as_census
from saekit.models.nested_model import NestedErrorModel, require_model
from saekit.provenance import recorded


@recorded
def census_eb(
    model: NestedErrorModel,
    census: Census,
    *,
    poverty_line: PovertyLines = None,
    indicators: IndicatorNames = None,
    levels: str | Sequence[str] | None = None,
    n_bootstrap: int = 200,
    draws: str | None = None,
    n_simulations: int | None = None,
    pseudo_census: str | Sequence[str] | None = None,
    match_clusters: bool | None = None,
    households_per_cluster: int | None = None,
    survey_only_areas: str = "error",
    seed: int = 0,
    executor: Any = None,
    progress: bool = True,
) -> Estimates:
    """Estimate poverty in every area of a census. This is the recommended poverty map.

    Each census household gets its expected poverty, given its covariates and what the survey saw
    in its area and cluster. A bootstrap gives the errors.

    Parameters
    ----------
    model : NestedErrorModel
        From `nested_error`.
    census : Census
    poverty_line : number, str, list or dict, optional
        A number, or a census column with each household's line. Several lines, such as
        ``{"food": 8000, "upper": 12000}``, give ``headcount_food`` and so on.
    indicators : list, optional
        From "mean", "total", "headcount", "gap", "severity", "poor", "gini" and "median", or your
        own function of ``(welfare, weights)``. The default is the mean and, with a poverty line,
        headcount, gap and severity.
    levels : list of str, optional
        Further census columns to estimate by, such as province, or urban and rural.
    n_bootstrap : int
        Bootstrap replicates. 0 gives point estimates only.
    draws : {"semi_parametric", "parametric"}, optional
        The bootstrap's household errors. By default they are the survey's residuals, so that the
        MSE includes any bias from skewed or unequal errors. "parametric" draws normal ones.
    n_simulations : int, optional
        Simulated populations (100) for a Gini, median, own function or pseudo-census. The other
        indicators need none.
    pseudo_census : list of str, optional
        Keep simulated counts of the poor by area and these categorical columns, for `espree`.
    match_clusters : bool, optional
        Whether a cluster code means the same place in survey and census. The default is yes if at
        least 90% of the survey's codes are found in the census.
    households_per_cluster : int, optional
        The usual size of a cluster, for a census that has no cluster codes.
    survey_only_areas : {"error", "fit"}
        "fit" lets survey areas that the census lacks help to fit the model.
    seed : int
        The same seed gives the same errors.
    executor : int, Executor or dask.distributed.Client, optional
        The number of threads, or where to run the census pass. The default is a thread per core.
    progress : bool
        Show a progress bar during long runs.

    Examples
    --------
    >>> poverty = sae.census_eb(model, census, poverty_line=12_000, levels=["province"], seed=1)
    """
    model, census = require_model(model), as_census(census)
    wanted = resolve_indicators(indicators, poverty_line)
    count_poor = counted_indicator(pseudo_census, wanted)
    n_bootstrap = replicate_count("n_bootstrap", n_bootstrap, may_be_zero=True)
    simulations = simulation_count(n_simulations, wanted, count_poor)
    simulates = bool(n_bootstrap or simulations)
    with mapping(
        model,
        census,
        wanted,
        levels=levels,
        pseudo_census=pseudo_census,
        survey_only_areas=survey_only_areas,
        seed=seed,
        executor=executor,
        progress=progress,
        **cluster_reading(census, model.effects != "area", simulates, households_per_cluster),
    ) as mapped:
        return best_estimates(
            mapped, "census_eb", match_clusters, n_bootstrap, draws, simulations, count_poor
        )


def best_estimates(
    mapped: Mapped,
    method: str,
    match_clusters: bool | None,
    n_bootstrap: int,
    draws: str | None,
    n_simulations: int,
    count_poor: Indicator | None = None,
    exact: np.ndarray | None = None,
) -> Estimates:
    """The empirical best estimates for a census that has been read."""
    model, clusters = mapped.model, None
    choose("match_clusters", match_clusters, (None, True, False))
    resample = choose("draws", draws, (None, "semi_parametric", "parametric")) != "parametric"
    if draws and not n_bootstrap:
        raise SaekitError(
            "draws is for the bootstrap, which n_bootstrap=0 turns off. Leave it out."
        )
    if model.effects != "area":
        clusters = find_clusters(model.sample, mapped.run.census, mapped.areas, match_clusters)
    elif match_clusters is not None:
        raise SaekitError("match_clusters is for a model with cluster effects. Leave it out.")
    includes = (
        f"Unknown {model.effects.replace('_', ' and ')} effects, household errors, and the "
        "estimation of coefficients and variances, by bootstrap."
    )
    omits = (
        "A wrong form of the model, and any difference in date or definitions between survey and "
        "census."
    )
    skew = " Bias from household errors that are skewed or unequal."
    includes, omits = (includes + skew, omits) if resample else (includes, omits + skew)
    if model.effects == "cluster":
        omits += " Differences between areas that the covariates do not explain."
        warn(
            "The model has no area effect, so these errors assume that areas differ only through "
            "their covariates, and are too small otherwise. Refit with the default effects."
        )
    run, locate, boot = mapped.run, partial(mapped.locate, clusters=clusters), None
    if n_bootstrap:
        boot = draw_worlds(run, model, mapped.areas, locate, n_bootstrap, resample)
    prediction = empirical_best(
        run,
        model,
        mapped.areas,
        locate,
        boot,
        n_simulations=n_simulations,
        count_poor=count_poor,
    )
    return mapped.estimates(
        prediction, method=method, se_includes=includes, se_omits=omits, exact=exact
    )
