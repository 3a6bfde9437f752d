"""The generalised linear structural model of Zhang and Chambers (2004).

The new area-by-category interactions are ``zeta`` times those of the census. SPREE assumes
that ``zeta`` is 1, and the synthetic estimator that it is 0.
"""

import numpy as np
from scipy.special import softmax

from saekit.errors import SaekitError

MAX_STEPS = 200


def fit_zeta(census: np.ndarray, sample: np.ndarray) -> float:
    """Fit log E(sample) = area + category + zeta x the census interactions.

    Both tables are areas by categories, and every census count is positive. ``sample`` holds
    effective sample counts, with rows of zeros for unsampled areas. The area terms of the
    Poisson model are profiled out, which leaves a multinomial logit.
    """
    logs = np.log(census)
    interaction = logs - logs.mean(axis=0) - logs.mean(axis=1, keepdims=True) + logs.mean()
    areas, categories = census.shape
    contrasts = np.broadcast_to(np.eye(categories)[:, 1:], (areas, categories, categories - 1))
    design = np.concatenate([contrasts, interaction[:, :, None]], axis=2)
    size = sample.sum(axis=1, keepdims=True)
    coefficients = np.zeros(categories)
    for _ in range(MAX_STEPS):
        share = softmax(design @ coefficients, axis=1)
        centred = design - np.einsum("ab,abk->ak", share, design)[:, None, :]
        information = np.einsum("ab,abj,abk->jk", size * share, centred, centred)
        if np.linalg.cond(information) > 1e12:
            break
        step = np.linalg.solve(information, np.einsum("ab,abk->k", sample, centred))
        largest = np.abs(centred @ step).max()
        coefficients += step / max(1.0, largest)
        if largest < 1e-12:
            return float(coefficients[-1])
    raise SaekitError(
        "method='glsm' cannot estimate zeta: the sampled areas are too few, too alike in the "
        "census, or too thinly sampled. Merge categories, or use method='ipf'."
    )
