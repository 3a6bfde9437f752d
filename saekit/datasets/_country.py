"""Loaders for Kelamora, the fictional country. Each call returns a copy of its own."""

from functools import cache
from typing import TYPE_CHECKING, Any

import pandas as pd

from saekit.datasets._files import path, read_csv
from saekit.datasets._sampling import CLUSTERS, HOUSEHOLDS_PER_CLUSTER, SamplingFrame
from saekit.errors import choose, whole_number

if TYPE_CHECKING:
    import geopandas as gpd

COUNTRY = "Kelamora"
FORMULA = (
    "income ~ schooling + roof + urban + members + young_children + electricity + piped_water"
    " + motorbike + farming + night_lights + remoteness"
)
CHILD_FORMULA = "haz ~ age + I(age**2) + sex + schooling + roof + piped_water + remoteness"
DESIGN: dict[str, Any] = dict(weight="weight", strata="stratum", cluster="ea", size="members")

SURVEY_FILES = {2020: "survey.csv", 2025: "survey_2025.csv"}


def survey(year: int = 2020) -> pd.DataFrame:
    """The synthetic income survey: about 6,000 households in 500 enumeration areas.

    Parameters
    ----------
    year
        2020, the year of the census, or 2025.

    Returns
    -------
    pandas.DataFrame
        The census columns, with ``stratum``, ``weight`` and ``income`` (per person per year).
        Declare its design with ``sae.Survey(data, **sae.datasets.DESIGN)``.
    """
    return read_csv(SURVEY_FILES[_year(year)])


def census() -> pd.DataFrame:
    """The synthetic census of 2020: 250,000 households, without income.

    Returns
    -------
    pandas.DataFrame
        A row per household: its codes, ``members``, ``poverty_line`` and the covariates.
    """
    return _parquet("census.parquet").copy()


def areas() -> pd.DataFrame:
    """A row for each of the 300 fictional municipalities, in 2020.

    Returns
    -------
    pandas.DataFrame
        Codes and names; ``population`` (people), ``households`` and people by class, such as
        ``population_urban``; the census covariates averaged over people, under their census
        names; and synthetic administrative records.
    """
    return read_csv("areas.csv")


def boundaries() -> "gpd.GeoDataFrame":
    """The shapes of the 300 fictional municipalities, in longitude and latitude.

    Returns
    -------
    geopandas.GeoDataFrame
        ``municipality``, ``province``, ``region``, ``name``, ``province_name``, ``region_name``.
    """
    import geopandas as gpd

    return gpd.read_file(path("municipalities.geojson"))


def population(year: int = 2020) -> pd.DataFrame:
    """Every synthetic household with its true ``income``, which no real office has.

    Parameters
    ----------
    year
        2020 or 2025. The households are the same; incomes and some covariates differ.
    """
    return _population(_year(year)).copy()


def truth(year: int = 2020) -> pd.DataFrame:
    """The true indicators of the fictional country, against which to score an estimate.

    They count people, and use each household's own ``poverty_line``. For 2020 there are also
    the children's ``stunting``, ``wasting`` and ``underweight``.

    Parameters
    ----------
    year
        2020 or 2025.

    Returns
    -------
    pandas.DataFrame
        ``level``, ``area``, ``indicator`` and ``value``. It merges with an estimate's ``.table``.
    """
    table = read_csv("truth/indicators.csv")
    return table[table["year"] == _year(year)].drop(columns="year").reset_index(drop=True)


def draw_survey(
    seed: int,
    year: int = 2020,
    *,
    n_clusters: int = CLUSTERS,
    households_per_cluster: int = HOUSEHOLDS_PER_CLUSTER,
) -> pd.DataFrame:
    """Draw a fresh synthetic survey, to see how estimates vary from sample to sample.

    Strata are the urban and rural parts of each region. Enumeration areas are drawn with
    probability proportional to their population, then households at random. The weights
    allow for both stages and for nonresponse, so weighted totals are unbiased.

    Parameters
    ----------
    seed
        The same seed gives the same sample. ``draw_survey(year, year)`` is ``survey(year)``.
    year
        2020 or 2025.
    n_clusters
        Enumeration areas to draw in the whole country; at least 24.
    households_per_cluster
        Households to visit in each. About one in eight does not respond.

    Returns
    -------
    pandas.DataFrame
        With the same columns as `survey`.
    """
    return _frame(_year(year)).draw(
        whole_number("seed", seed),
        whole_number("n_clusters", n_clusters),
        whole_number("households_per_cluster", households_per_cluster, minimum=1),
    )


def children(source: str = "survey") -> pd.DataFrame:
    """Synthetic children under five in 2020, each with the columns of their household.

    Parameters
    ----------
    source
        ``"survey"`` gives the children of the surveyed households, with ``stratum``, ``weight``
        and their z-scores. ``"census"`` gives all children, without scores. ``"population"``
        gives all children with their true scores.

    Returns
    -------
    pandas.DataFrame
        A row per child, with ``age`` in months and ``sex``. The scores are ``haz`` (height for
        age), ``waz`` (weight for age) and ``whz`` (weight for height).
    """
    homes = {"survey": survey, "census": census, "population": population}
    choose("source", source, homes)
    table = _parquet("truth/children.parquet").merge(homes[source](), on="household")
    return table.drop(columns=["haz", "waz", "whz"]) if source == "census" else table


def _year(year: int) -> int:
    return choose("year", whole_number("year", year), SURVEY_FILES)


@cache
def _parquet(name: str) -> pd.DataFrame:
    return pd.read_parquet(path(name))


@cache
def _population(year: int) -> pd.DataFrame:
    return _parquet("census.parquet").assign(**_parquet(f"truth/households_{year}.parquet"))


@cache
def _frame(year: int) -> SamplingFrame:
    return SamplingFrame(_population(year))
