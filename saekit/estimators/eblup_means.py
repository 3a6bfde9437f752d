"""Reading the table of area means that `eblup` predicts from."""

import numpy as np

from saekit.errors import SaekitError, listing, note, warn
from saekit.estimators.area_table import SOURCE, AreaTable
from saekit.inputs.codes import match_codes
from saekit.inputs.columns import find_column, has_column, value_labels
from saekit.inputs.formula import Product
from saekit.models.nested_means import Targets, area_targets
from saekit.models.nested_model import NestedErrorModel

_ROUNDING = 0.05  # standard deviations by which two copies of an area's value may differ


def design_means(model: NestedErrorModel, table: AreaTable) -> np.ndarray:
    """Each area's population mean of each design column.

    The mean of a log, a square or a dummy does not follow from the mean of its variable, so each
    column needs its own, unless the variable has one value per area.
    """
    design, frame, x = model.design, table.frame, model.sample.x
    means = np.ones((len(frame), len(design.names)))
    derived, absent = [], []
    for j, (name, product) in enumerate(zip(design.names, design.products, strict=True)):
        spellings = [name, name.replace("[", "_").replace("]", "")]
        given = next((text for text in spellings if has_column(frame.columns, text)), None)
        if product and given:
            means[:, j] = table.column(given)
            table.require(given, np.isnan(means[:, j]), "Every area needs its mean; fill it in.")
        elif all(_is_of_areas(model, table, column) for column in _columns(product)):
            derived.append(j)
        else:
            absent.append(name)
    if absent:
        raise SaekitError(
            f"The table of areas has no column for {listing(absent, 12)}. It needs each area's "
            "population mean of every term in the model: for a category its share, named like "
            "'roof[metal]' or 'roof_metal'. With a household census, use census_eb instead."
        )
    if needed := {column for j in derived for column in _columns(design.products[j])}:
        # Any survey row stands in for the variables that these columns do not use.
        filled = model.survey.data.iloc[np.zeros(len(frame), dtype=int)]
        for column in needed:
            values = frame[find_column(frame.columns, column, SOURCE)]
            table.require(column, values.isna().to_numpy(), "Every area needs it; fill it in.")
            filled[find_column(filled.columns, column, SOURCE)] = values.array
        means[:, derived] = design.matrix(filled, SOURCE)[:, derived]
        _question_derived(model, table, means, derived)

    slack = 1e-6 * np.ptp(x, axis=0)
    beyond = (means < x.min(axis=0) - slack) | (means > x.max(axis=0) + slack)
    if beyond.any():
        warn(
            f"In {table.some(beyond.any(axis=1))} the mean of "
            f"{listing(np.array(design.names)[beyond.any(axis=0)].tolist())} lies outside the "
            "range of the survey's values. Check that the table holds means, not totals or "
            "percentages, in the survey's units. If it does, those estimates are extrapolations."
        )
    return means


def _question_derived(
    model: NestedErrorModel, table: AreaTable, means: np.ndarray, derived: list[int]
) -> None:
    """With one sampled cluster in each area, a cluster's variable passes for the area's."""
    x = model.sample.x[:, derived]
    gaps = np.abs(means[_positions(model, table)[model.sample.area]][:, derived] - x)
    differing = (gaps.mean(axis=0) > _ROUNDING * x.std(axis=0)) & (np.ptp(x, axis=0) > 0)
    if differing.any():
        names = np.array(model.design.names)[derived][differing].tolist()
        warn(
            f"{listing(names)} was worked out from the table of areas, as if each area had one "
            "value, but the survey has other values for the same areas. If it varies within "
            "areas, the estimates are biased: give its population mean in a column of that name."
        )


def _positions(model: NestedErrorModel, table: AreaTable) -> np.ndarray:
    """Each sampled area's row in the table."""
    return match_codes(
        model.sample.area_codes,
        table.codes,
        column=model.area,
        source="the survey",
        reference_source=SOURCE,
        labels=value_labels(model.survey.data, model.area) | value_labels(table.frame, model.area),
    )


def _columns(product: Product) -> list[str]:
    return [column for factor, _ in product for column in factor.columns]


def _is_of_areas(model: NestedErrorModel, table: AreaTable, column: str) -> bool:
    """Whether the table has this variable, and the survey one value of it in each area."""
    values = model.survey.data[find_column(model.survey.data.columns, column, "the survey")]
    constant = values.groupby(model.sample.area).nunique().max() == 1
    return bool(constant) and has_column(table.frame.columns, column)


def read_targets(
    model: NestedErrorModel,
    table: AreaTable,
    means: np.ndarray,
    clusters: str | None,
    sampling_fraction: bool,
) -> Targets:
    """Match the sample to the table, and refuse a sample that is larger than its population."""
    sample, count = model.sample, len(table.codes)
    position = _positions(model, table)
    population = cluster_counts = None
    if table.population is not None:
        sampled = np.bincount(position[sample.area], sample.sizes, count)
        _refuse_excess(table, sampled, table.population, "people" if model.survey.size else "units")
        if sampling_fraction:
            population = np.where(table.population > 0, table.population, np.inf)
    if model.survey.size:
        note(
            f"The survey counts people through '{model.survey.size}', so the table's means are "
            "taken to be over people, and its populations to count people."
        )
    if clusters is not None:
        if model.effects == "area":
            raise SaekitError(
                "clusters applies to a model with cluster effects; this one has none."
            )
        cluster_counts = table.column(clusters, sign="positive")
        table.require(clusters, np.isnan(cluster_counts), "Every area needs its count of clusters.")
        sampled = np.bincount(position[sample.cluster_area], minlength=count)
        _refuse_excess(table, sampled, cluster_counts, "clusters")
    elif model.fit.cluster_variance:
        warn(
            "The number of clusters in each area is not known, so their effects are taken to "
            "average out. The standard errors of areas with few clusters are then too small. Name "
            "the column of cluster counts with clusters=."
        )
    return area_targets(sample, position, means, population, cluster_counts)


def _refuse_excess(table: AreaTable, sampled: np.ndarray, whole: np.ndarray, what: str) -> None:
    if (excess := sampled > whole * (1 + 1e-12)).any():
        first = excess.argmax()
        raise SaekitError(
            f"The survey has more {what} than the table of areas in {table.some(excess)}: "
            f"{sampled[first]:,.0f} against {whole[first]:,.6g} in the first. Check that the "
            f"column counts {what}, not thousands or shares, and that the codes agree."
        )
