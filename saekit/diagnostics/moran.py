"""Whether neighbouring areas depart from the model in the same direction."""

from typing import Any

import numpy as np
import pandas as pd

from saekit.diagnostics.results import pairs, shared_indicator
from saekit.errors import SaekitError, counted, whole_number
from saekit.estimates import Estimates
from saekit.inputs.neighbours import Neighbours, neighbour_matrix

FEWEST_AREAS = 10
SHUFFLES = 999


def spatial_pattern(
    estimates: Estimates,
    direct: Estimates,
    boundaries: Any = None,
    *,
    neighbours: Neighbours | None = None,
    indicator: str | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Moran's test for a spatial pattern in what the estimates miss.

    A pattern points to a missing covariate, or calls for a spatial model.

    Parameters
    ----------
    estimates, direct, indicator
        As in `z_scores`.
    boundaries, neighbours
        A map of the areas, or else a table with the area column and ``neighbour``.
    seed : int
        For the 999 shuffles of the residuals that give the p-value.

    Returns
    -------
    DataFrame
        A row per sampled area with a sampled neighbour: its ``residual`` (direct minus estimate)
        and its ``neighbours``' mean residual. Every row has ``moran_i``, the slope of the second on
        the first, and the one-sided ``p_value``.
    """
    indicator = shared_indicator(estimates, direct, indicator)
    rng = np.random.default_rng(whole_number("seed", seed))
    table = pairs(estimates, direct, indicator, estimates.area)
    codes = estimates.select(indicator).index
    weights = neighbour_matrix(
        codes.to_numpy(),
        area=estimates.area,
        boundaries=boundaries,
        neighbours=neighbours,
        standardise=False,
    )
    sampled = codes.get_indexer(pd.Index(table["area"]))
    weights = weights[sampled][:, sampled]
    totals = weights.sum(axis=1)
    linked = totals > 0
    residual = (table["direct"] - table["estimate"]).to_numpy()
    if linked.sum() < FEWEST_AREAS:
        raise SaekitError(
            f"Only {counted(linked.sum(), 'sampled area')} border on another, and a spatial "
            f"pattern needs {FEWEST_AREAS}."
        )
    if not np.ptp(residual[linked]):
        raise SaekitError("The estimates equal the direct ones, so there are no residuals.")

    shuffled = rng.permuted(np.tile(residual[:, None], SHUFFLES), axis=0)
    values = np.column_stack([residual, shuffled])
    around = (weights @ values)[linked] / totals[linked, None]
    own = values[linked] - values[linked].mean(axis=0)
    moran = (own * around).sum(axis=0) / np.maximum((own**2).sum(axis=0), np.finfo(float).tiny)
    keys = table.loc[linked, ["level", "area", "indicator"]].reset_index(drop=True)
    return keys.assign(
        residual=residual[linked],
        neighbours=around[:, 0],
        moran_i=moran[0],
        p_value=np.mean(moran >= moran[0]),
    )
