"""How sure is each area's place in the ranking?"""

import numpy as np
import pandas as pd

from saekit.diagnostics.results import SOUND_DF, design_of, is_direct, replicates_of
from saekit.errors import SaekitError, counted, is_number, listing, warn, whole_number
from saekit.estimates import Estimates, require_estimates

NORMAL_DRAWS = 2_000


def ranks(
    estimates: Estimates,
    *,
    indicator: str | None = None,
    level: str | None = None,
    highest: int | None = None,
    lowest: int | None = None,
    threshold: float | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Rank the areas, with a 95% interval for each rank and the chances that matter to targeting.

    The areas are ranked again in each of the result's replicates, which carry the errors that areas
    share. A result without replicates gets independent errors: normal ones, or for direct
    estimates Student's, since a variance from few clusters is itself uncertain.

    Parameters
    ----------
    estimates : Estimates
    indicator, level : str, optional
        The defaults are the first rate and the finest level.
    highest : int, optional
        Give each area's chance of being among this many with the highest values: for a poverty
        rate, the poorest. Rank 1 is the highest value.
    lowest : int, optional
        The same for the lowest values, as with mean income. Rank 1 is then the lowest.
    threshold : float, optional
        Give each area's chance of being above this value. Rates are fractions.
    seed : int
        For the independent errors.

    Returns
    -------
    DataFrame
        A row per area in rank order, with ``rank``, ``rank_lower`` and ``rank_upper`` and, if asked
        for, ``chance_among`` and ``chance_above``. Equal estimates share their average rank.

    Examples
    --------
    >>> sae.diagnostics.ranks(poverty, highest=30, threshold=0.4)
    """
    rows = require_estimates(estimates).select(indicator, level)
    indicator, level = indicator or estimates.main_indicator, level or estimates.area
    if highest is not None and lowest is not None:
        raise SaekitError("Give highest or lowest, not both.")
    rng = np.random.default_rng(whole_number("seed", seed))
    usable = _usable(rows, level)
    rows, draws = rows[usable], replicates_of(estimates, indicator, level)
    if draws is None or not np.isfinite(draws[usable]).all():
        if not is_direct(estimates):
            warn(
                "These estimates have no replicates, so their errors are taken as independent. "
                "Areas that share a model or a broad area share errors, so the chances are rough."
            )
        noise = rng.standard_normal((len(rows), NORMAL_DRAWS))
        if is_direct(estimates):
            noise *= _few_clusters(design_of(estimates, indicator, level)[usable], rng)
        draws = rows[["estimate"]].to_numpy() + rows[["se"]].to_numpy() * noise
    else:
        draws = draws[usable]

    ascending = lowest is not None
    first, last = (
        pd.DataFrame(draws).rank(method=ties, ascending=ascending).to_numpy()
        for ties in ("min", "max")  # type: ignore[arg-type]
    )
    table = rows[["level", "indicator", "estimate", "se"]].reset_index()
    table = table[["level", "area", "indicator", "estimate", "se"]]
    table["rank"] = rank = table["estimate"].rank(ascending=ascending)
    # Errors can only push the areas at either end inwards, so an interval could miss its own rank.
    table["rank_lower"] = np.minimum(np.quantile(first, 0.025, axis=1, method="lower"), rank // 1)
    table["rank_upper"] = np.maximum(
        np.quantile(last, 0.975, axis=1, method="higher"), np.ceil(rank)
    )
    table = table.astype({"rank_lower": int, "rank_upper": int})
    option, places = ("lowest", lowest) if ascending else ("highest", highest)
    if places is not None:
        if whole_number(option, places, 1) > len(table):
            raise SaekitError(f"{option}={places}, but only {counted(len(table), 'area')} ranked.")
        # Areas tied at the cut share the places that are left.
        table["chance_among"] = np.clip((places - first + 1) / (last - first + 1), 0, 1).mean(
            axis=1
        )
    if threshold is not None:
        _check_threshold(threshold, estimates.kinds[indicator])
        table["chance_above"] = (draws > threshold).mean(axis=1)
    return table.sort_values("rank", kind="stable", ignore_index=True)


def _few_clusters(design: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Factors that turn normal errors into Student's, and undo the variances' shortfall."""
    df, share = (design[[name]].to_numpy(float) for name in ("df", "variance_share"))
    if thin := (df < SOUND_DF).sum():
        warn(
            f"The direct errors of {counted(thin, 'area')} have under {SOUND_DF} degrees of "
            "freedom, so the intervals run too narrow. Rank a model's estimates, or a higher level."
        )
    known = np.isfinite(df) & (df > 0)
    df = np.where(known, df, 1.0)
    ratio = np.where(known, rng.chisquare(df, (len(df), NORMAL_DRAWS)) / df, 1.0)
    return 1 / np.sqrt(ratio * np.where(share > 0, share, 1.0))


def _usable(rows: pd.DataFrame, level: str) -> np.ndarray:
    usable = rows[["estimate", "se"]].notna().all(axis=1).to_numpy()
    if usable.sum() < 2:
        raise SaekitError(
            f"Ranks need at least two areas of '{level}' with a standard error. Estimate with "
            "errors (n_bootstrap above 0), and choose a level below the nation."
        )
    if not usable.all():
        warn(
            f"The ranking leaves out {counted((~usable).sum(), 'area')} with no estimate or no "
            f"error, any of which might belong at the top: {listing(rows.index[~usable])}."
        )
    return usable


def _check_threshold(threshold: object, kind: str) -> None:
    if not is_number(threshold):
        raise SaekitError(f"threshold must be a number, and a finite one; it is {threshold!r}.")
    if kind in ("rate", "index") and not 0 <= threshold <= 1:
        raise SaekitError(f"threshold is a fraction from 0 to 1, such as 0.4; it is {threshold:g}.")
