"""Predictions for areas with their joint error, and the rows of a result made from them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saekit.core.codes import NATIONAL, factorize
from saekit.core.estimates import SUMMED
from saekit.core.messages import SaekitError, note
from saekit.methods.area_level.table import SOURCE, AreaTable, DirectValues

ONE_SIDED_5_PERCENT = 1.645


@dataclass(frozen=True)
class JointError:
    """The errors of all areas as ``shared @ z - sqrt(own) * e``, z and e standard normal.

    ``shared`` has a row per area and carries what areas have in common, such as the error of the
    coefficients. ``coupling`` is the covariance of e with z. It is None for a best predictor,
    whose error is uncorrelated with the data.
    """

    own: np.ndarray
    shared: np.ndarray
    coupling: np.ndarray | None = None

    @classmethod
    def with_variance(cls, mse: np.ndarray, shared: np.ndarray) -> "JointError":
        """Errors of variance ``mse``: what ``shared`` leaves over is each area's own."""
        common = np.einsum("ij,ij->i", shared, shared)
        excess = common > mse
        if excess.any():
            shared = shared.copy()
            shared[excess] *= np.sqrt(mse[excess] / common[excess])[:, None]
        return cls(np.maximum(mse - common, 0), shared)

    def variance_of_sums(self, weights: sparse.csr_array) -> np.ndarray:
        """The MSE of ``weights @ estimates``."""
        loadings = weights @ self.shared
        variance = weights.power(2) @ self.own + (loadings**2).sum(axis=1)
        if self.coupling is not None:
            crossed = weights @ (np.sqrt(self.own)[:, None] * self.coupling)
            variance -= 2 * (loadings * crossed).sum(axis=1)
        return np.maximum(variance, 0)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Simulated errors, a row per area and a column per draw.

        The second half mirrors the first, which centres the draws and halves the work.
        """
        half = (count + 1) // 2
        own = rng.standard_normal((len(self.own), half))
        common = rng.standard_normal((self.shared.shape[1], half))
        if self.coupling is not None:
            left_over = np.eye(len(common)) - self.coupling.T @ self.coupling
            common = self.coupling.T @ own + square_root(left_over) @ common
        errors = np.empty((len(own), count))
        own *= np.sqrt(self.own)[:, None]
        np.matmul(self.shared, common, out=errors[:, :half])
        errors[:, :half] -= own
        np.negative(errors[:, : count - half], out=errors[:, half:])
        return errors


@dataclass(frozen=True)
class AreaPrediction:
    """An estimate and its MSE for every area. ``terms`` holds further per-area figures by name."""

    estimate: np.ndarray
    mse: np.ndarray
    error: JointError
    terms: dict[str, np.ndarray] = field(default_factory=dict)


def square_root(covariance: np.ndarray) -> np.ndarray:
    """A matrix R with ``R @ R.T == covariance``, which may be singular or badly scaled."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    divisor = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))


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
