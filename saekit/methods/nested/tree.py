"""A regression with effects for broad areas, areas and clusters, solved one level at a time.

Each effect is tied to its parent alone. So the effects are taken out going up the tree and put
back coming down, and the work grows in line with the number of clusters.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from saekit.core.linalg import summing_matrix
from saekit.methods.nested.sample import Sample

LEVELS = ("broad_area", "area", "cluster")


def levels_present(effects: str, broad_areas: bool) -> np.ndarray:
    """Which of the `LEVELS` have an effect."""
    return np.array([broad_areas, effects != "cluster", effects != "area"])


class Sums(NamedTuple):
    """All that a fit needs of the rows. The columns are the covariates, then the response."""

    gram: np.ndarray  # of the weighted columns
    by_cluster: np.ndarray
    totals: np.ndarray  # each cluster's sum of weights


class Tree:
    """Rows in clusters, clusters in areas, and areas in broad areas. Lists run from the top."""

    def __init__(self, sample: Sample, rows: np.ndarray | slice = slice(None)) -> None:
        broad = sample.area_broad
        self.cluster = sample.cluster[rows]
        self.parents = [np.zeros(broad.max() + 1, dtype=int), broad, sample.cluster_area]
        self.by_parent = [summing_matrix(parent) for parent in self.parents]
        self.by_cluster = summing_matrix(self.cluster, len(sample.cluster_area))

    def sums(self, columns: np.ndarray, weights: np.ndarray) -> Sums:
        weighted = columns * weights[:, None]
        return Sums(columns.T @ weighted, self.by_cluster @ weighted, self.by_cluster @ weights)

    def add_up(self, values: np.ndarray) -> list[np.ndarray]:
        """At each level, the totals of a value that the rows have."""
        clusters = self.by_cluster @ values
        areas = self.by_parent[2] @ clusters
        return [self.by_parent[1] @ areas, areas, clusters]

    def in_clusters(self, effects: list[np.ndarray]) -> np.ndarray:
        """Each cluster's own effect plus its area's and its broad area's."""
        broad, area, cluster = effects
        return (broad[self.parents[1]] + area)[self.parents[2]] + cluster


class _Level(NamedTuple):
    """What the rows say about each unit of a level, with the effects below it taken out."""

    sums: np.ndarray
    totals: np.ndarray
    kept: np.ndarray  # 1 - gamma


class Conditional:
    """The normal law of coefficients and effects, given the variances of the three levels.

    A row's error variance is 1 / its weight. ``precision`` is that of each coefficient's prior.
    """

    def __init__(
        self, tree: Tree, sums: Sums, variances: np.ndarray, precision: np.ndarray | float = 0.0
    ) -> None:
        self.parents, self.variances = tree.parents, variances
        gram, (_, values, totals) = sums.gram.copy(), sums
        self.levels: list[_Level] = []
        self.log_volume = 0.0  # of the response's covariance, against that with no effects
        for variance, by_parent in zip(variances[::-1], tree.by_parent[::-1], strict=True):
            kept = 1 / (1 + variance * totals)
            self.levels.insert(0, _Level(values, totals, kept))
            passed_up = values * kept[:, None]
            if variance:
                gram -= variance * (values.T @ passed_up)
                self.log_volume -= np.log(kept).sum()
            values, totals = by_parent @ passed_up, by_parent @ (totals * kept)
        information = gram[:-1, :-1]
        information[np.diag_indices_from(information)] += precision
        self.factor = np.linalg.cholesky(information)
        self.beta = cho_solve((self.factor, True), gram[:-1, -1], check_finite=False)
        self.squares = float(gram[-1, -1] - gram[:-1, -1] @ self.beta)
        self.log_information = 2 * float(np.log(self.factor.diagonal()).sum())

    @property
    def loglik(self) -> float:
        """Of the variances, with the coefficients integrated out; up to a constant."""
        return -(self.squares + self.log_volume + self.log_information) / 2

    def beta_root(self) -> np.ndarray:
        """R such that the coefficients' covariance is ``R @ R.T``."""
        return solve_triangular(self.factor, np.eye(len(self.beta)), lower=True).T

    def effects(
        self, combinations: np.ndarray, normals: list[np.ndarray] | None = None
    ) -> list[np.ndarray]:
        """Each level's own effects, if each of these combinations of columns were the residual.

        These are means; with standard ``normals`` for each level, they are draws.
        """
        found, above = [], np.zeros((1, combinations.shape[1]))
        for at, (level, variance) in enumerate(zip(self.levels, self.variances, strict=True)):
            above, spread = above[self.parents[at]], (variance * level.kept)[:, None]
            own = spread * (level.sums @ combinations - level.totals[:, None] * above)
            found.append(own if normals is None else own + np.sqrt(spread) * normals[at])
            above = above + found[-1]
        return found

    def modes(self, beta: np.ndarray) -> list[np.ndarray]:
        """Each level's own effects, given the coefficients."""
        return [own[:, 0] for own in self.effects(np.append(-beta, 1.0)[:, None])]

    def uncertainty(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Given the coefficients: the variances of own effects, and of their sums from the top."""
        own, summed, above = [], [], np.zeros(1)
        for parent, level, variance in zip(self.parents, self.levels, self.variances, strict=True):
            above = above[parent]
            own.append(variance * level.kept + (1 - level.kept) ** 2 * above)
            above = variance * level.kept + level.kept**2 * above
            summed.append(above)
        return own, summed

    def slopes(
        self, beta: np.ndarray, *, restricted: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each level's variance: how fast the squares fall, and the volume grows, with it.

        With ``restricted`` the volume includes the coefficients' information.
        """
        combinations = np.append(-beta, 1.0)[:, None]
        if restricted:
            root = np.vstack([self.beta_root(), np.zeros(len(beta))])
            combinations = np.column_stack([combinations, root])
        falls, growth = np.zeros((2, 3))
        above, doubts = np.zeros((1, combinations.shape[1])), [np.zeros(1), *self.uncertainty()[1]]
        for at, (parent, (sums, totals, kept)) in enumerate(
            zip(self.parents, self.levels, strict=True)
        ):
            pulls = kept[:, None] * (sums @ combinations - totals[:, None] * above[parent])
            squares, information = (pulls**2).sum(axis=0), totals * kept
            falls[at] = squares[0]
            growth[at] = information.sum() - information**2 @ doubts[at][parent] - squares[1:].sum()
            above = above[parent] + self.variances[at] * pulls
        return falls, growth

    def own_variances(self) -> list[np.ndarray]:
        """The variance of each own effect, with the doubt about the coefficients included."""
        leanings = self.effects(np.vstack([self.beta_root(), np.zeros(len(self.beta))]))
        pairs = zip(self.uncertainty()[0], leanings, strict=True)
        return [given + (leaning**2).sum(axis=1) for given, leaning in pairs]
