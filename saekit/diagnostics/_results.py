"""Reading a result: its origin, its levels, and its rows beside the direct estimates."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.assembly import assemble
from saekit.core.codes import NATIONAL, match_codes
from saekit.core.estimates import KEYS, Detail, Estimates, detail, labels_of, require_estimates
from saekit.core.guards import different_parents, places_of
from saekit.core.indicators import Indicator
from saekit.core.messages import SaekitError, counted, listing, warn
from saekit.core.options import choose
from saekit.core.origin import Origin, in_terms_of, with_provenance

# With fewer degrees of freedom a direct variance is too noisy to judge a model by.
SOUND_DF = 4
SOUND_SHARE = 0.8


def is_direct(estimates: Estimates) -> bool:
    """Whether each area rests on its own sample alone."""
    return Origin.of(estimates).traits.direct


def contains_direct(estimates: Estimates) -> bool:
    """Whether each estimate is drawn towards the area's own direct estimate."""
    return Origin.of(estimates).traits.contains_direct


def parent_level(estimates: Estimates) -> str | None:
    """The nearest level that groups the areas."""
    groups = estimates.hierarchy.drop(columns=estimates.area).nunique()
    groups = groups[groups <= len(estimates.hierarchy) / 3]
    return None if groups.empty else str(groups.idxmax())


def shared_levels(estimates: Estimates, direct: Estimates, indicator: str) -> list[str]:
    """The levels at which both have this indicator, from the most areas to the fewest."""
    direct = in_terms_of(direct, estimates)
    mine, theirs = estimates.table, direct.table
    areas = mine.loc[mine["indicator"] == indicator, "level"].value_counts(sort=False)
    known = set(theirs.loc[theirs["indicator"] == indicator, "level"])
    levels = [str(level) for level in areas.index if level in known]
    return sorted(levels, key=lambda level: (level == NATIONAL, -areas[level]))


def shared_indicator(estimates: Estimates, direct: Estimates, indicator: str | None) -> str:
    """The indicator to compare, which both results must have at some level."""
    require_estimates(estimates)
    require_estimates(direct, "direct")
    indicator = choose("indicator", indicator or estimates.main_indicator, estimates.indicators)
    if not shared_levels(estimates, direct, indicator):
        raise SaekitError(
            f"The direct estimates have {listing(direct.indicators)} by {listing(direct.levels)}, "
            f"which cannot be set against '{indicator}' by {listing(estimates.levels)}. Make them "
            "with the same indicator, area and levels, or as the mean of a survey column called "
            f"'{indicator}'."
        )
    return indicator


def design_of(direct: Estimates, indicator: str, level: str) -> pd.DataFrame:
    """The ``df`` and ``variance_share`` of the direct variances, for the rows of ``select``."""
    areas, stated = direct.select(indicator, level).index, detail(direct, Detail.DESIGN)
    if stated is None or detail(direct, Detail.SMOOTHING) is not None:
        return pd.DataFrame({"df": np.inf, "variance_share": 1.0}, index=areas)
    mine = (stated["level"] == level) & (stated["indicator"] == indicator)
    return stated[mine].set_index("area").reindex(areas)


def place_direct(
    direct_codes: Iterable[str],
    codes: Iterable[str],
    level: str,
    estimates: Estimates,
    direct: Estimates,
) -> np.ndarray:
    """The position of each direct estimate's area among the estimates' ``codes``, or -1."""
    return match_codes(
        direct_codes,
        codes,
        column=level,
        source="the direct estimates",
        reference_source="the small area estimates",
        allow_unmatched=True,
        labels=labels_of(level, direct),
        reference_labels=labels_of(level, estimates),
    )


def pairs(estimates: Estimates, direct: Estimates, indicator: str, level: str) -> pd.DataFrame:
    """The areas of one level that have both estimates.

    ``df`` is that of the direct variance (infinite where unknown or smoothed), and ``variance`` is
    that variance with its small-sample shortfall undone.
    """
    choose("level", level, shared_levels(estimates, direct, indicator))
    direct = in_terms_of(direct, estimates)
    if moved := different_parents(places_of(direct), estimates, "the estimates"):
        text = f"{moved} So the comparison sets different places side by side."
        warn(text, code="parents_differ", **moved.values)
    model, survey = estimates.select(indicator, level), direct.select(indicator, level)
    design = design_of(direct, indicator, level)
    positions = place_direct(survey.index, model.index, level, estimates, direct)
    known = positions >= 0
    if not known.all():
        warn(
            f"The comparison leaves out {counted((~known).sum(), 'area')} of '{level}' that only "
            f"the direct estimates have: {listing(survey.index[~known])}.",
            code="comparison_leaves_out",
            count=int((~known).sum()),
            level=level,
        )
    model, survey, design = model.iloc[positions[known]], survey[known], design[known]
    share = design["variance_share"].where(design["variance_share"] > 0)
    table = pd.DataFrame(
        {
            "level": level,
            "area": model.index.array,
            "indicator": indicator,
            "n": survey["n"].array,
            "estimate": model["estimate"].to_numpy(),
            "se": model["se"].to_numpy(),
            "direct": survey["estimate"].to_numpy(),
            "direct_se": survey["se"].to_numpy(),
            "variance": (survey["se"] ** 2 / share).to_numpy(float),
            "df": design["df"].to_numpy(float),
        }
    )
    return table.dropna(subset=["estimate", "direct"]).reset_index(drop=True)


def is_sound(paired: pd.DataFrame) -> pd.Series:
    """Which direct estimates have an error that can be relied on."""
    return (paired["variance"] > 0) & (paired["df"] >= SOUND_DF)


def reliable_level(estimates: Estimates, direct: Estimates, indicator: str) -> str:
    """The finest level below the nation with sound direct estimates; else the finest of all."""
    levels = shared_levels(estimates, direct, indicator)
    for level in levels:
        paired = pairs(estimates, direct, indicator, level)
        if len(paired) > 2 and is_sound(paired).mean() >= SOUND_SHARE:
            return level
    return levels[0]


def replicates_of(estimates: Estimates, indicator: str, level: str) -> np.ndarray | None:
    """The plausible true values for the rows that ``select`` gives, if the result has any."""
    replicates, table = estimates.replicates, estimates.table
    if replicates is None:
        return None
    return replicates[(table["indicator"] == indicator) & (table["level"] == level)].to_numpy()


def correlation(first: Any, second: Any) -> np.ndarray:
    """Pearson's correlation down the first axis; blank where either side is constant."""
    first, second = (np.asarray(x, dtype=float) for x in (first, second))
    if len(first) < 3:
        return np.full(first.shape[1:], np.nan)
    varies = (np.ptp(first, axis=0) > 0) & (np.ptp(second, axis=0) > 0)
    first, second = first - first.mean(axis=0), second - second.mean(axis=0)
    scale = np.sqrt((first**2).sum(axis=0) * (second**2).sum(axis=0))
    return (first * second).sum(axis=0) / np.where(varies, scale, np.nan)


def rank_correlation(first: Any, second: Any) -> np.ndarray:
    """Spearman's correlation down the first axis, with average ranks for ties."""
    shape = np.shape(first)
    return correlation(*(pd.DataFrame(x).rank().to_numpy().reshape(shape) for x in (first, second)))


def kept_direct(estimates: Estimates) -> Estimates | None:
    """Rebuild them from an area-level model's inputs, or from an update's own comparison."""
    design: dict[str, pd.DataFrame] = {}
    if (kept := detail(estimates, Detail.AREAS)) is not None and "sampling_variance" in kept:
        rows = kept[KEYS].assign(estimate=kept["direct"], se=np.sqrt(kept["sampling_variance"]))
    elif (kept := detail(estimates, Detail.COMPARISON)) is not None and "direct_se" in kept:
        rows = kept[KEYS].assign(estimate=kept["direct"], se=kept["direct_se"])
        freedom = kept["clusters"] - 1
        design = {
            Detail.DESIGN: kept[KEYS].assign(df=freedom, variance_share=freedom / kept["clusters"])
        }
    else:
        return None
    rows = pd.merge(rows.dropna(subset="estimate"), estimates.table[[*KEYS, "n"]], on=KEYS)
    if rows.empty:
        return None
    direct = assemble(
        rows,
        method="direct",
        area=estimates.area,
        indicators=[Indicator(name, "given") for name in rows["indicator"].unique()],
        se_includes="",
        se_omits="",
        details=design,
    )
    return with_provenance(direct, method="direct")
