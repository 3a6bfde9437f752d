"""SPREE with the strength of the census pattern estimated from the survey."""

import numpy as np
import pandas as pd
from scipy import sparse, special

from saekit.engine.coded_table import CodedTable
from saekit.engine.margins import MarginPlan
from saekit.engine.survey_error import SurveyTotals
from saekit.errors import SaekitError, counted, listing, note
from saekit.estimates import ModelSummary
from saekit.models.design_variance import Sampling, by_group, quotient
from saekit.models.glsm import fit_zeta
from saekit.models.raking import Fit

MAX_CELLS = 5000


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
            f"SPREE takes it to be 1, which is {'' if p_value < 0.05 else 'not '}rejected at 5%."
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
