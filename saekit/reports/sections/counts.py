"""The number of poor, for estimators that give only the poverty rate."""

from dataclasses import replace

import numpy as np
import pandas as pd

from saekit.diagnostics.results import is_direct
from saekit.estimates import Estimates


def from_survey_alone(estimates: Estimates) -> bool:
    """Whether these are direct estimates, even if smoothed or benchmarked since."""
    return is_direct(estimates) or bool((estimates.table["method"] == "direct").all())


def with_number_of_poor(estimates: Estimates, rate: str) -> Estimates:
    """Add the rate times the population, graded and withheld as the rate is.

    That is exact only for a known population, which direct estimates do not have.
    """
    table, count = estimates.table, rate.replace("headcount", "poor", 1)
    mine = (table["indicator"] == rate).to_numpy()
    people = table.loc[mine, "population"]
    known = people.notna().all() and not from_survey_alone(estimates)
    # A headcount that was given in percent is a plain value, not a rate.
    is_headcount = rate.partition("_")[0] == "headcount" and estimates.kinds[rate] == "rate"
    if not is_headcount or count in estimates.indicators or not known:
        return estimates
    scaled = {name: table.loc[mine, name] * people for name in ("estimate", "se", "lower", "upper")}
    draws = estimates._replicates
    if draws is not None:
        draws = np.vstack([draws, draws[mine] * people.to_numpy()[:, None]])
    withheld = estimates.withheld.to_numpy()
    return replace(
        estimates,
        _table=pd.concat([table, table[mine].assign(indicator=count, **scaled)], ignore_index=True),
        _kinds={**estimates.kinds, count: "count"},
        _replicates=draws,
        _withheld=np.concatenate([withheld, withheld[mine]]),
    )
