"""Finding the survey's areas, clusters and households in the census."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from saekit.core.codes import code_keys, factorize, match_codes
from saekit.core.columns import find_column, value_labels
from saekit.core.messages import SaekitError, counted, listing, note, warn
from saekit.data.survey import Survey
from saekit.methods.census.engine.grouping import SOURCE, GroupedCensus
from saekit.methods.nested.sample import Sample

# The link of survey rows that were added to the census.
SURVEY_ROW = "(survey row)"
# Unrelated numberings share a few codes by chance; the same numbering shares nearly all.
_ENOUGH_CLUSTERS = 0.9


@dataclass(frozen=True, eq=False)
class AreaMatch:
    """Positions of each file's areas in the other's, or -1."""

    in_census: np.ndarray
    in_survey: np.ndarray
    # Each census area's broad area: those of the survey by their positions, then the others.
    broad: np.ndarray


def match_areas(
    survey: Survey, sample: Sample, census: GroupedCensus, least_found: float
) -> AreaMatch:
    """Match the areas by code. At least this share of the survey's must be in the census."""
    column = census.reading.area
    match = partial(
        match_codes,
        sample.area_codes,
        census.areas,
        column=column,
        source="the survey",
        reference_source=SOURCE,
        labels=value_labels(survey.data, column),
        reference_labels=census.labels[column],
    )
    try:
        in_census = match(allow_unmatched=least_found < 1)
        if (in_census >= 0).mean() < least_found:
            match()  # raises, naming the codes
    except SaekitError as error:
        raise SaekitError(
            f"{error} If the census covers only a part of the country, "
            "survey_only_areas='fit' lets the other areas help to fit the model."
        ) from None
    found = in_census >= 0
    if not found.any():
        raise SaekitError(
            f"No code of '{column}' is in both the survey ({listing(sample.area_codes, 3)}) and "
            f"the census ({listing(census.areas, 3)}). Use one list of codes in both."
        )
    if not found.all():
        warn(
            f"{counted((~found).sum(), 'area')} of the survey cannot be found in the census: "
            f"{listing(sample.area_codes[~found])}. They help to fit the model but get no "
            "estimate, and the national figure covers the census's areas only.",
            code="survey_only_areas",
            count=int((~found).sum()),
        )
    in_survey = np.full(len(census.areas), -1)
    in_survey[in_census[found]] = np.flatnonzero(found)
    _compare_sizes(np.bincount(sample.area)[found], census, in_census[found])
    if unsampled := (in_survey < 0).sum():
        note(
            f"{unsampled:,} of {counted(len(in_survey), 'area')} have no sample (n is 0). "
            "Their estimates rest on the model alone.",
            code="unsampled_areas",
            count=int(unsampled),
            total=len(in_survey),
        )
    return AreaMatch(in_census, in_survey, _match_broad_areas(survey, sample, census, in_survey))


def _match_broad_areas(
    survey: Survey, sample: Sample, census: GroupedCensus, in_survey: np.ndarray
) -> np.ndarray:
    area, column = census.reading.area, census.reading.broad_area
    if column is None or sample.broad_codes is None:
        return np.zeros(len(in_survey), dtype=np.intp)
    pairs = census.cell_codes[[area, column]].drop_duplicates()
    if len(split := pairs.loc[pairs[area].duplicated(), area].unique()):
        raise SaekitError(
            f"broad_area must hold whole areas, but the census has {counted(len(split), 'code')} "
            f"of '{area}' in more than one '{column}': {listing(split)}. Correct the codes."
        )
    index, codes = factorize(pairs, column, SOURCE)
    position = match_codes(
        codes,
        sample.broad_codes,
        column=column,
        source=SOURCE,
        reference_source="the survey",
        allow_unmatched=True,
        labels=census.labels[column],
        reference_labels=value_labels(survey.data, column),
    )
    position[position < 0] = len(sample.broad_codes) + np.arange((position < 0).sum())
    broad = position[index]
    if (moved := (in_survey >= 0) & (broad != sample.area_broad[in_survey])).any():
        raise SaekitError(
            f"The survey and the census put {counted(moved.sum(), 'code')} of '{area}' in "
            f"different areas of '{column}': {listing(census.areas[moved])}. Use the same "
            "boundaries and codes in both, or give one of them a crosswalk."
        )
    return broad


def _compare_sizes(sampled: np.ndarray, census: GroupedCensus, areas: np.ndarray) -> None:
    counted_rows = np.ceil(census.area_households[areas]).astype(int)
    if not (larger := sampled > counted_rows).any():
        return
    cases = zip(census.areas[areas[larger]], sampled[larger], counted_rows[larger], strict=True)
    message = (
        f"The survey has more rows than the census in {counted(larger.sum(), 'area')}: "
        f"{listing(f'{code}: {n:,} against {total:,}' for code, n, total in cases)}. "
        "Check that the files are not swapped, and that the census has not been filtered."
    )
    if sampled.sum() > counted_rows.sum() and not census.reading.encoding.weight:
        raise SaekitError(message)
    warn(message, code="sample_larger_than_census", count=int(larger.sum()))


def compare_ranges(sample: Sample, census: GroupedCensus, areas: AreaMatch) -> None:
    """Warn of a covariate that runs past the other file's range by that range's own width.

    Chance seldom does that. Other units, 1/2 for 0/1 and 99 for "no answer" do.
    """
    designs = filter(None, [census.reading.design, census.reading.variance_design])
    names = [name for design in designs for name in design.names]
    values = [sample.x] if sample.z is None else [sample.x, sample.z]
    in_survey = np.hstack([[each.min(axis=0), each.max(axis=0)] for each in values])
    in_census = census.covariate_range
    apart = _overshoots(in_census, in_survey)
    if (areas.in_census >= 0).all():  # a part of the country may well have a narrower range
        apart |= _overshoots(in_survey, in_census)
    cases = [
        f"'{name}' runs from {mine[0]:.4g} to {mine[1]:.4g} in the survey but from "
        f"{theirs[0]:.4g} to {theirs[1]:.4g} in the census"
        for name, mine, theirs, far in zip(names, in_survey.T, in_census.T, apart, strict=True)
        if far
    ]
    if cases := list(dict.fromkeys(cases)):
        warn(
            f"The files disagree on {counted(len(cases), 'covariate')}: {'; '.join(cases[:3])}. "
            "Check that both use the same units and coding, and that no code for a missing answer "
            "is left. If the values are right, cap them: the model has not seen their like.",
            code="covariate_ranges",
            covariates=list(dict.fromkeys(np.array(names)[apart].tolist())),
        )


def _overshoots(limits: np.ndarray, other: np.ndarray) -> np.ndarray:
    excess = np.maximum(other[0] - limits[0], limits[1] - other[1])
    return excess > 0.999 * (other[1] - other[0])


def find_clusters(sample: Sample, census: GroupedCensus, areas: AreaMatch) -> np.ndarray | None:
    """Each survey cluster's position among the census's, or -1; None if either has no codes."""
    if sample.cluster_codes is None or not census.reading.cluster:
        return None
    keys = code_keys(pd.DataFrame({"cluster": sample.cluster_codes}), "cluster", "the survey")
    area = areas.in_census[sample.cluster_area]
    sampled = pd.MultiIndex.from_arrays([area, keys])
    listed = pd.MultiIndex.from_arrays([census.cluster_area, census.cluster_keys])
    position = np.where(sampled.duplicated(keep=False), -1, listed.get_indexer(sampled))
    if census.reading.link == SURVEY_ROW:  # the added rows would find themselves
        position[census.cluster_rows[position] <= np.bincount(sample.cluster)] = -1
    return position


def codes_agree(sample: Sample, areas: AreaMatch, position: np.ndarray | None) -> bool:
    """Whether the two files number their clusters alike."""
    total = (areas.in_census[sample.cluster_area] >= 0).sum()
    return position is not None and bool((position >= 0).sum() >= _ENOUGH_CLUSTERS * total)


def match_clusters(
    sample: Sample,
    census: GroupedCensus,
    areas: AreaMatch,
    position: np.ndarray | None,
    wanted: bool | None,
) -> None:
    """Tell the census which of its clusters the survey visited, if their codes agree."""
    if position is None:
        if wanted:
            raise SaekitError("match_clusters=True needs cluster= in both Survey and Census.")
        return
    found, total = position >= 0, (areas.in_census[sample.cluster_area] >= 0).sum()
    tally = f"{found.sum():,} of the survey's {counted(total, 'cluster')}"
    if wanted is False:
        note("Survey clusters were not matched to the census's, as asked.", code="clusters_apart")
    elif wanted or codes_agree(sample, areas, position):
        if not found.any():
            raise SaekitError(
                "match_clusters=True, but no survey cluster has the code of a census cluster in "
                "its area. Use the census's cluster codes in the survey, or leave the option out."
            )
        in_survey = np.full(len(census.cluster_keys), -1)
        in_survey[position[found]] = np.flatnonzero(found)
        census.mark_sampled(in_survey)
        note(
            f"{tally} were found in the census by their codes. If the two files number their "
            "clusters separately, use match_clusters=False.",
            code="clusters_matched",
            count=int(found.sum()),
            total=int(total),
        )
    else:
        note(
            f"Only {tally} have the code of a census cluster in their area, so none was matched. "
            "The estimates stay valid and lose a little precision.",
            code="clusters_not_matched",
            count=int(found.sum()),
            total=int(total),
        )


def household_keys(survey: pd.DataFrame, link: str) -> pd.Index:
    """The keys by which the survey's rows are looked for in the census."""
    keys = pd.Index(code_keys(survey, link, "the survey"))
    if keys.has_duplicates:
        repeated = survey[find_column(survey.columns, link, "the survey")][keys.duplicated()]
        raise SaekitError(
            f"Column '{link}' of the survey repeats {counted(repeated.nunique(), 'identifier')}: "
            f"{listing(repeated.unique().tolist())}. link needs a code that no two households "
            "share; join the cluster code and the household number into one column."
        )
    return keys


def check_links(
    sample: Sample, census: GroupedCensus, areas: AreaMatch, survey: pd.DataFrame
) -> None:
    """Each surveyed household must be in the census once, in the same area."""
    codes = survey[find_column(survey.columns, str(census.reading.link), "the survey")]
    expected_area = areas.in_census[sample.area]
    times = np.bincount(census.linked_rows, minlength=len(expected_area))
    moved = np.zeros(len(times), dtype=bool)
    moved[census.linked_rows] = expected_area[census.linked_rows] != census.linked_area
    faults = {
        "cannot be found in the census": (times == 0) & (expected_area >= 0),
        "can be found more than once in the census": times > 1,
        "can be found in another area of the census": moved,
    }
    for fault, rows in faults.items():
        if rows.any():
            raise SaekitError(
                f"By column '{codes.name}', {counted(rows.sum(), 'survey household')} {fault}: "
                f"{listing(codes[rows].tolist())}. Correct the identifiers, or use census_eb, "
                "which needs no link."
            )
