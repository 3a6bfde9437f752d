"""A survey as the arrays that a nested error model is fitted to."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """Rows are in the order of the survey's data; clusters are numbered area by area.

    A survey without clusters has one cluster per area, and no ``cluster_codes``. The same code can
    stand for several clusters, because codes may restart in each area or stratum.
    """

    x: np.ndarray
    y: np.ndarray  # on the model's scale
    weights: np.ndarray  # ones when the fit is unweighted
    sizes: np.ndarray
    area: np.ndarray  # positions in area_codes
    area_codes: np.ndarray
    cluster: np.ndarray
    cluster_area: np.ndarray
    cluster_codes: np.ndarray | None = None
    z: np.ndarray | None = None  # covariates of the alpha model

    @property
    def clusters_per_area(self) -> np.ndarray:
        return np.bincount(self.cluster_area)

    def groups(self, effects: str) -> np.ndarray:
        """Each row's group at the lowest level that has an effect."""
        return self.area if effects == "area" else self.cluster

    def canonical_order(self) -> np.ndarray:
        """The rows, area by area, in an order that is the same however the survey is sorted."""
        return np.lexsort((*self.x.T, self.weights, self.y, self.cluster))

    def subset(self, rows: np.ndarray) -> "Sample":
        """The rows marked True, with areas and clusters numbered afresh."""
        areas, area = np.unique(self.area[rows], return_inverse=True)
        clusters, cluster = np.unique(self.cluster[rows], return_inverse=True)
        return Sample(
            x=self.x[rows],
            y=self.y[rows],
            weights=self.weights[rows],
            sizes=self.sizes[rows],
            area=area,
            area_codes=self.area_codes[areas],
            cluster=cluster,
            cluster_area=np.searchsorted(areas, self.cluster_area[clusters]),
            cluster_codes=None if self.cluster_codes is None else self.cluster_codes[clusters],
            z=None if self.z is None else self.z[rows],
        )
