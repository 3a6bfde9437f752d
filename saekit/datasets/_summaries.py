"""Tables that describe the whole fictional population: the truth, and the area covariates."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit

from saekit.datasets._households import ROOFS, standardised

LEVELS = ("municipality", "province", "region", "national")
IDENTITY = ["municipality", "province", "region", "name", "province_name", "region_name"]
SCORES = {"stunting": "haz", "wasting": "whz", "underweight": "waz"}


def true_poverty(population: pd.DataFrame) -> pd.DataFrame:
    """Every built-in indicator at every level, counting people."""
    return _by_level(population[[*LEVELS[:-1], "income", "members", "poverty_line"]], _poverty)


def true_undernutrition(children: pd.DataFrame) -> pd.DataFrame:
    """The share of children with each score under -2, at every level."""
    return _by_level(
        children[[*LEVELS[:-1], *SCORES.values()]],
        lambda area: {name: (area[score] < -2).mean() for name, score in SCORES.items()},
    )


def _by_level(
    units: pd.DataFrame, measure: Callable[[pd.DataFrame], dict[str, float]]
) -> pd.DataFrame:
    rows = [
        (level, area, indicator, float(value))
        for level in LEVELS
        for area, group in units.assign(national="national").groupby(level)
        for indicator, value in measure(group).items()
    ]
    return pd.DataFrame(rows, columns=["level", "area", "indicator", "value"])


def _poverty(homes: pd.DataFrame) -> dict[str, float]:
    """Textbook formulas on a list of persons, so that the truth owes nothing to the estimators."""
    income, line = (
        homes[name].to_numpy(float).repeat(homes["members"]) for name in ("income", "poverty_line")
    )
    shortfall, people = (1 - income / line).clip(0), len(income)
    rank = np.arange(1, people + 1)
    return {
        "mean": income.mean(),
        "total": income.sum(),
        "headcount": (income < line).mean(),
        "gap": shortfall.mean(),
        "severity": (shortfall**2).mean(),
        "poor": (income < line).sum(),
        "gini": ((2 * rank - people - 1) * np.sort(income)).sum() / (people * income.sum()),
        "median": float(np.median(income)),
    }


def area_table(
    rng: np.random.Generator, places: pd.DataFrame, population: pd.DataFrame
) -> pd.DataFrame:
    """A row per municipality: names, census counts and means, and administrative records."""
    members, municipality = population["members"], population["municipality"]
    classes = {"urban": population["urban"] == 1, "rural": population["urban"] == 0}
    classes |= {roof: population["roof"] == roof for roof in ROOFS}
    values = population.select_dtypes("number").assign(
        **{f"roof_{roof}": classes[roof] for roof in ROOFS},
        poor=population["income"] < population["poverty_line"],
    )
    people = members.groupby(municipality).sum()
    counts = pd.DataFrame(classes).mul(members, axis=0).groupby(municipality).sum()
    means = values.mul(members, axis=0).groupby(municipality).sum().div(people, axis=0)

    table = pd.DataFrame(places[IDENTITY]).set_index("municipality")
    # A study finds the names of a level in the column <level>_name.
    table["municipality_name"] = table["name"]
    table = table.assign(population=people, households=municipality.value_counts())
    table = table.join(counts.add_prefix("population_"))
    table = table.join(means.drop(columns=["income", "poor"]).round(6))
    table["land_area"] = places["land_area"].round(1).to_numpy()

    # Records kept for other ends: two are noisy echoes of welfare, and the third says nothing.
    noise = rng.normal(size=(2, len(table)))
    need = standardised(means["poor"].to_numpy())
    table["welfare_recipients"] = expit(-1.9 + 0.4 * need + 0.4 * noise[0]).round(4)
    table["tax_per_person"] = (0.015 * means["income"] * np.exp(0.35 * noise[1])).round(1)
    table["clinics"] = rng.gamma(6, 0.5, len(table)).round(2)
    return table.reset_index()
