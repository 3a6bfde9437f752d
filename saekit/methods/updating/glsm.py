"""SPREE with the strength of the census pattern estimated from the survey.

The generalised linear structural model of Zhang and Chambers (2004).

The new area-by-category interactions are ``zeta`` times those of the census. SPREE assumes
that ``zeta`` is 1, and the synthetic estimator that it is 0.
"""

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.special import softmax

from saekit.core.estimates import ModelSummary
from saekit.core.linalg import by_group
from saekit.core.messages import SaekitError, counted, listing, note
from saekit.methods.direct.variance import Sampling, quotient
from saekit.methods.updating.errors import SurveyTotals
from saekit.methods.updating.margins import CodedTable, MarginPlan
from saekit.methods.updating.raking import Fit

MAX_CELLS = 5000
MAX_STEPS = 200


class Glsm:
    """An area-by-outcome table, raised to the power zeta before it is raked.

    ``totals`` holds the outcome's margin and then the survey's own area-by-outcome table, so
    that every refit estimates zeta afresh and the errors include its uncertainty.
    """

    def __init__(
        self,
        plan: MarginPlan,
        area: str,
        outcome: str,
        sampling: Sampling | None,
        sample: CodedTable | None,
    ) -> None:
        if sampling is None or sample is None or area not in sample.index:
            raise SaekitError(f"method='glsm' needs a survey with the column '{area}'.")
        if plan.surveyed != [(outcome,)] or plan.terms[1:] != [(area,)]:
            raise SaekitError(
                f"method='glsm' takes exactly two margins: '{outcome}' from the survey, and the "
                "current population of each area. Give area_totals, and leave margins out."
            )
        self._plan, self._formula = plan, f"{area} + {outcome} + zeta x census interactions"
        classes = plan.class_table
        self._census = _full_table(classes, plan.seed, area, outcome)
        # Crossing puts the outcome first, so classes run through the areas of each category.
        cell = classes.find(sample, [area, outcome])
        survey = sampling.survey
        margin = plan.survey_values(sample, survey.sizes, {})
        values = sparse.hstack([margin, by_group(survey.sizes, cell, classes.rows)], format="csr")
        self.totals = SurveyTotals(sampling, values)
        weights, areas = survey.weights * survey.sizes, len(self._census)
        sums, squares = (np.bincount(sample.index[area], weights**p, areas) for p in (1, 2))
        self._per_person = np.nan_to_num(quotient(sums, squares))[:, None]

    def fit(self, seeds: np.ndarray, totals: np.ndarray) -> Fit:
        return self._plan.fit((seeds / seeds.max()) ** self._zetas(totals), totals)

    def summary(self) -> ModelSummary:
        """Zeta, and the test that it is 1."""
        zeta = self._zetas(self.totals.estimate[:, None])
        repeats = self._zetas(self.totals.others)[:, None]
        se = float(np.linalg.norm(self.totals.loadings(zeta, repeats)))
        z = float(quotient(zeta[0] - 1, se))
        p_value = float(2 * special.ndtr(-abs(z)))
        note(
            f"The survey puts zeta at {zeta[0]:.2f}, with a standard error of {se:.2f}. Plain "
            f"SPREE takes it to be 1, which is {'' if p_value < 0.05 else 'not '}rejected at 5%.",
            code="zeta",
            zeta=float(zeta[0]),
            se=se,
            p_value=p_value,
        )
        return ModelSummary(
            self._formula,
            "Poisson regression",
            pd.DataFrame({"estimate": zeta, "se": se}, index=pd.Index(["zeta"], name="term")),
            statistics={"z_against_1": z, "p_value": p_value},
        )

    def _zetas(self, totals: np.ndarray) -> np.ndarray:
        areas, categories = self._census.shape
        tables = totals[categories:].T.reshape(-1, categories, areas)
        return np.array([fit_zeta(self._census, table.T * self._per_person) for table in tables])


def _full_table(classes: CodedTable, seed: np.ndarray, area: str, outcome: str) -> np.ndarray:
    table = np.zeros((len(classes.labels[area]), len(classes.labels[outcome])))
    table[classes.index[area], classes.index[outcome]] = seed
    if table.size > MAX_CELLS:
        raise SaekitError(
            f"method='glsm' is for tables of up to {MAX_CELLS:,} cells, and this has "
            f"{table.size:,}. Test zeta on larger areas, and update with method='ipf'."
        )
    if len(empty := np.argwhere(table == 0)):
        cells = [f"{classes.labels[area][a]}, {classes.labels[outcome][b]}" for a, b in empty]
        raise SaekitError(
            f"method='glsm' takes logs of the census counts, but finds 0 in "
            f"{counted(len(cells), 'cell')}: {listing(cells)}. Merge categories, or give every "
            "cell a row and set fill_zeros."
        )
    return table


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
