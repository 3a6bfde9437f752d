"""How much of the area effect is common to the areas of a province or region.

The nested error model takes areas to be independent. Neighbours seldom are, and their errors then
fail to cancel when they are added up. The bootstrap uses these variances to allow for that.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from saekit.models.effects import Effects

_LARGEST_SHARE = 0.95


def shared_variances(
    effects: Effects, area_variance: float, groupings: Sequence[np.ndarray]
) -> np.ndarray:
    """For each grouping of the sampled areas, the part of the area variance that groups share.

    The products of pairs of areas' mean residuals are regressed on whether the pair shares a
    group, with each area weighted by its shrinkage factor. Group -1 leaves an area out.
    """
    if not groupings or area_variance <= 0:
        return np.zeros(len(groupings))
    kept = groupings[0] >= 0
    gamma = 1 - effects.area_variance[kept] / area_variance
    weighted_residual = effects.area_mean[kept]
    # The whole country comes first: the intercept makes every pair's product slightly negative.
    groups = [np.zeros(kept.sum(), dtype=int), *(grouping[kept] for grouping in groupings)]

    def over_pairs(values: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
        both = pd.factorize(first * (second.max() + 1) + second)[0]
        return float((np.bincount(both, values) ** 2).sum() - (values**2).sum())

    gram = np.array([[over_pairs(gamma, a, b) for b in groups] for a in groups])
    products = np.array([over_pairs(weighted_residual, group, group) for group in groups])
    if gram[0, 0] <= 0:
        return np.zeros(len(groupings))
    lean = gram[1:, 0] / gram[0, 0]
    values, vectors = np.linalg.eigh(gram[1:, 1:] - np.outer(lean, gram[0, 1:]))
    informed = values > 1e-9 * gram[0, 0]
    if not informed.any():
        return np.zeros(len(groupings))
    roots, vectors = np.sqrt(values[informed]), vectors[:, informed].T
    target = vectors @ (products[1:] - lean * products[0]) / roots
    variances = nnls(vectors * roots[:, None], target)[0]
    return variances * min(1, _LARGEST_SHARE * area_variance / max(variances.sum(), 1e-300))
