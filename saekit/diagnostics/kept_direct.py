"""The direct estimates that some estimators keep among their details."""

from dataclasses import replace

import numpy as np
import pandas as pd

from saekit.estimates import KEYS, Estimates, assemble


def kept_direct(estimates: Estimates) -> Estimates | None:
    """Rebuild them from an area-level model's inputs, or from an update's own comparison."""
    details = estimates.details
    if "sampling_variance" in details.get("areas", ()):
        kept = details["areas"]
        rows = kept[KEYS].assign(estimate=kept["direct"], se=np.sqrt(kept["sampling_variance"]))
        design = {}
    elif "direct_se" in details.get("comparison", ()):
        kept = details["comparison"]
        rows = kept[KEYS].assign(estimate=kept["direct"], se=kept["direct_se"])
        freedom = kept["clusters"] - 1
        design = {
            "design": kept[KEYS].assign(df=freedom, variance_share=freedom / kept["clusters"])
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
        kinds=dict.fromkeys(rows["indicator"], "value"),
        se_includes="",
        se_omits="",
        details=design,
    )
    return replace(direct, _provenance={"method": "direct"})
