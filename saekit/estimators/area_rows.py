"""From figures for each area to the rows of a result, with the levels above the areas."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saekit.errors import SaekitError, note
from saekit.estimates import SUMMED
from saekit.estimators.area_table import SOURCE, AreaTable, DirectValues
from saekit.inputs.codes import NATIONAL, factorize
from saekit.models.area_prediction import AreaPrediction

ONE_SIDED_5_PERCENT = 1.645


@dataclass(frozen=True)
class Groups:
    """The areas of all higher levels. ``members`` has a row for each and marks its small areas."""

    level: np.ndarray
    code: np.ndarray
    members: sparse.csr_array

    @classmethod
    def of(cls, nesting: pd.DataFrame, levels: list[str]) -> "Groups":
        """The groups of these ``levels``: columns of ``nesting``, or the national level."""
        count = len(nesting)
        names, codes, blocks = [], [], [sparse.csr_array((0, count))]
        for level in levels:
            index, labels = np.zeros(count, dtype=int), np.array([NATIONAL], dtype=object)
            if level != NATIONAL:
                index, labels = factorize(nesting, level, SOURCE)
            names += [level] * len(labels)
            codes += list(labels)
            blocks.append(sparse.csr_array((np.ones(count), (index, np.arange(count)))))
        members = sparse.vstack(blocks, format="csr")
        return cls(np.array(names, dtype=object), np.array(codes, dtype=object), members)

    def weights(self, kind: str, population: np.ndarray | None) -> sparse.csr_array:
        """The matrix that adds up totals, or averages other values by population."""
        if kind in SUMMED or population is None:
            return self.members
        totals = self.members @ population
        shares = sparse.diags_array(1 / np.where(totals > 0, totals, np.nan))
        return sparse.csr_array(shares @ self.members * population)


def higher_levels(table: AreaTable, values: DirectValues) -> Groups:
    """The levels that were asked for and the nation, as far as the areas can be added up."""
    levels = list(table.hierarchy.columns[1:])
    if not values.additive:
        fact = f"The '{values.indicator}' of a larger area does not follow from those of its parts"
        if levels:
            raise SaekitError(f"{fact}. Leave levels out, and fit a model at each level.")
        note(f"{fact}, so there is no national row.")
    elif table.population is not None or values.kind in SUMMED:
        levels.append(NATIONAL)
    elif levels:
        raise SaekitError(
            "Higher levels are averages weighted by population. Name the column of "
            "populations with population=."
        )
    return Groups.of(table.hierarchy, levels)


def result_rows(
    table: AreaTable, values: DirectValues, groups: Groups, prediction: AreaPrediction
) -> pd.DataFrame:
    """The areas' rows and then the groups', whose MSE allows for errors that areas share."""
    weights = groups.weights(values.kind, table.population)
    population = np.full(len(table.codes), np.nan) if table.population is None else table.population
    return pd.DataFrame(
        {
            "level": np.r_[np.full(len(table.codes), table.area, dtype=object), groups.level],
            "area": np.r_[table.codes, groups.code],
            "indicator": values.indicator,
            "estimate": with_sums(prediction.estimate, weights),
            "se": np.sqrt(np.r_[prediction.mse, prediction.error.variance_of_sums(weights)]),
            "n": with_sums(values.n, groups.members),
            "population": with_sums(population, groups.members),
            "exact": np.r_[values.exact, groups.members @ ~values.exact == 0],
        }
    )


def with_sums(by_area: np.ndarray, weights: sparse.csr_array) -> np.ndarray:
    """The areas' rows of an array, followed by their weighted sums."""
    return np.concatenate([by_area, weights @ by_area]) if weights.shape[0] else by_area


def clustering_variance(
    groups: Groups,
    weights: sparse.csr_array,
    residuals: np.ndarray,
    residual_variance: np.ndarray,
    unexplained: np.ndarray,
    area_variance: float,
) -> np.ndarray:
    """What each group's MSE lacks if the areas of a group depart from the model together.

    The model takes area effects for independent, so that they cancel in a sum. Where the
    residuals of a level show otherwise, their common variance is estimated by moments.
    ``unexplained`` is how much of its own effect each area's estimate misses.
    """
    known = ~np.isnan(residuals) & (residual_variance > 0)
    precision = np.divide(1, residual_variance, out=np.zeros(len(known)), where=known)

    def over_pairs(matrix: sparse.csr_array, by_area: np.ndarray) -> np.ndarray:
        return (matrix @ by_area) ** 2 - matrix.power(2) @ by_area**2

    products = over_pairs(groups.members, precision * np.nan_to_num(residuals))
    information = over_pairs(groups.members, precision)
    extra = np.zeros(len(groups.code))
    for level in dict.fromkeys(groups.level):
        mine = groups.level == level
        product, total = products[mine].sum(), information[mine].sum()
        if mine.sum() > 1 and total > 0 and product > ONE_SIDED_5_PERCENT * np.sqrt(2 * total):
            common = min(product / total, area_variance)
            extra[mine] = common * np.maximum(over_pairs(weights, unexplained)[mine], 0)
            note(
                f"Areas of the same '{level}' depart from the model in the same direction, so the "
                f"errors at that level were widened. Adding C({level}) to the formula, or "
                "benchmarking, may give better estimates."
            )
    return extra


def widen(
    rows: pd.DataFrame, replicates: np.ndarray, extra: np.ndarray, rng: np.random.Generator
) -> None:
    """Add variance to the last rows, those of the groups, in place."""
    if extra.any():
        first = len(rows) - len(extra)
        rows.loc[first:, "se"] = np.sqrt(rows["se"].to_numpy()[first:] ** 2 + extra)
        replicates[first:] += rng.normal(0, np.sqrt(extra)[:, None], replicates[first:].shape)


def area_details(
    table: AreaTable,
    values: DirectValues,
    x: np.ndarray,
    names: list[str],
    figures: dict[str, np.ndarray],
) -> dict[str, pd.DataFrame]:
    """The ``areas`` and ``covariate_means`` tables that the diagnostics read."""
    codes = pd.array(table.codes, dtype="str")
    areas = {
        "level": table.area,
        "area": codes,
        "indicator": values.indicator,
        "sampled": values.sampled,
        "direct": values.estimate,
        "sampling_variance": np.where(values.sampled, values.variance, np.nan),
        **figures,
    }
    means = covariate_means(codes, table.population, x, names)
    return {"areas": pd.DataFrame(areas), "covariate_means": means}


def covariate_means(
    codes: Any, population: np.ndarray | None, x: np.ndarray, names: Sequence[str]
) -> pd.DataFrame:
    """A row per area: its code, its population, then a column for each coefficient in order."""
    keys = {"area": codes, "population": np.nan if population is None else population}
    # A covariate may itself be called "area" or "population".
    covariates = {f"`{name}`" if name in keys else name: x[:, j] for j, name in enumerate(names)}
    return pd.DataFrame(keys | covariates)


def coefficient_table(names: list[str], estimate: np.ndarray, se: np.ndarray) -> pd.DataFrame:
    """Coefficients as `ModelSummary` holds them."""
    return pd.DataFrame({"estimate": estimate, "se": se}, index=pd.Index(names, name="term"))
