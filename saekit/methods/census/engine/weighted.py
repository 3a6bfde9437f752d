"""What a census with weights is: a table of cells, a sample of households, or one of clusters."""

from collections import Counter

import numpy as np
import pandas as pd

from saekit.core.codes import code_keys
from saekit.core.columns import numbers
from saekit.core.messages import SaekitError, note
from saekit.data.census import Census
from saekit.methods.census.engine.grouping import SOURCE, GroupedCensus, Reading
from saekit.methods.census.engine.households import digest

USUAL_CLUSTER = 100  # households
# A sample that should have this many pairs of like rows has none once in 20,000 times.
_EXPECTED_PAIRS = 10


def is_complete(source: Census, census: GroupedCensus) -> bool:
    """Whether the rows account for everybody, so that the weights are counts."""
    if source.sampled is not None:
        return not source.sampled
    low, high = census.line_ranges[str(source.weight)]
    if low == high or source.strata:
        return bool(low == high == 1)
    if complete := _lists_cells(census):
        note(
            f"The census is taken as a complete table with counts in '{source.weight}', since no "
            "two of its rows are alike. If it is a sample, give Census sampled=True.",
            code="census_table",
            column=source.weight,
        )
    return complete


def _lists_cells(census: GroupedCensus) -> bool:
    """In a sample, rows that recur across areas would also recur within one. In a table, never."""
    varies = np.zeros(len(census.reading.encoding.centre), dtype=bool)
    for _, households in census.each_block():
        if (households.weight % 1).any():
            return False
        varies |= np.ptp(households.centred, axis=0) > 0
    patterns, pairs = Counter[int](), 0
    for _, households in census.each_block():
        members = np.round(households.size / households.weight, 3)
        pattern = digest(np.vstack([households.centred.T[varies], members]))
        place = households.class_.astype(np.int64) << 32
        place += households.cluster if census.reading.cluster else 0
        if len(set(zip(place.tolist(), pattern.tolist(), strict=True))) < len(households):
            return False
        rows = np.unique(place, return_counts=True)[1]
        pairs += int(rows @ (rows - 1)) // 2
        patterns.update(pattern.tolist())
    counts = np.array(list(patterns.values()), dtype=float)
    chance = counts @ (counts - 1) / max(counts.sum() * (counts.sum() - 1), 1)
    return pairs * chance >= _EXPECTED_PAIRS


def settle_design(
    source: Census, census: GroupedCensus, has_survey_clusters: bool, match: bool | None
) -> None:
    """Tell the census what its sampling units are, and say so.

    A sample in which the survey's clusters can be found has taken households from every cluster,
    unless it has strata of its own.
    """
    if is_complete(source, census):
        return
    in_every_cluster = source.strata == source.cluster if source.strata else has_survey_clusters
    if not source.cluster or in_every_cluster:
        census.set_sampling("households", by_cluster=bool(source.cluster))
        note(
            f"The census is taken as a sample of households with weights in '{source.weight}', and "
            "the errors include its sampling error. If it is a complete table of counts, give "
            "Census sampled=False.",
            code="census_sample_of_households",
            column=source.weight,
        )
        return
    if match:
        raise SaekitError(
            "match_clusters=True needs all the census's clusters, but this is a sample of them. If "
            f"it has households from every cluster, give Census strata='{source.cluster}'."
        )
    census.set_sampling("clusters", by_cluster=False)
    census.stand_for_clusters(census.reading.cluster_size or USUAL_CLUSTER)
    note(
        f"The census is taken as a sample of clusters with weights in '{source.weight}', and the "
        "errors include its sampling error. If it has households from every cluster, give Census "
        f"strata='{source.cluster}'; if it is a complete table of counts, sampled=False.",
        code="census_sample_of_clusters",
        column=source.weight,
    )


def linked_apart(chunk: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """A surveyed household stands for itself alone, so the rest of its weight gets a new row."""
    link, weight = str(reading.link), str(reading.encoding.weight)
    weights = numbers(chunk, weight, SOURCE)
    linked = np.isin(code_keys(chunk, link, SOURCE), np.asarray(reading.link_keys)) & (weights > 1)
    others = chunk[linked].assign(**{weight: weights[linked] - 1, link: "(not surveyed)"})
    both = pd.concat([chunk.assign(**{weight: np.where(linked, 1, weights)}), others])
    both.attrs = chunk.attrs
    return both
