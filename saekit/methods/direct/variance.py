"""Sampling variances under a survey's design, linearised or from replicates.

Every scheme ends in the same form: the covariance of some estimates is ``T' C T``, with a column
of ``T`` per estimate. Linearised, the rows of ``T`` are PSU and stratum totals and ``T`` is sparse,
so the cost grows with the rows of the survey and not with areas times PSUs. With replicates they
are the deviations of the replicate estimates.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from saekit.core.linalg import by_group, summing_matrix
from saekit.core.messages import note
from saekit.data.design import Floats, Ints, Stage, VarianceScheme
from saekit.data.survey import Survey
from saekit.methods.direct.calibrate import solve_normal_equations
from saekit.methods.direct.replicates import Replicates, replicate_scheme, replicate_weights

__all__ = ["Errors", "Sampling", "by_group", "replicate_weights", "total_covariance"]

# A variance this small beside the terms that cancelled to give it is rounding error.
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Errors:
    """The sampling errors of some estimates, whose covariance is ``terms' form terms``."""

    terms: Any
    form: Any

    def variance(self) -> Floats:
        variance = self.covariance_with(self)
        size = Errors(abs(self.terms), abs(self.form))
        return np.where(variance <= ROUNDING * size.covariance_with(size), 0.0, variance)

    def covariance_with(self, other: "Errors") -> Floats:
        """The covariance of each estimate with its counterpart in ``other``."""
        return np.asarray((self.terms * (self.form @ other.terms)).sum(axis=0)).ravel()

    def covariance_matrix(self, other: "Errors | None" = None) -> Any:
        """The covariance of each estimate with each of ``other``; sparse when linearised."""
        return self.terms.T @ (self.form @ (other or self).terms)

    def combined(self, matrix: Any) -> "Errors":
        """The errors of ``matrix @ estimates``."""
        return Errors((matrix @ self.terms.T).T, self.form)

    def scaled(self, factors: Floats) -> "Errors":
        """The errors of the estimates, each multiplied by its own factor."""
        return self.combined(sparse.diags_array(factors))


def scheme_phrase(scheme: VarianceScheme) -> str:
    """The name of the phrase for a variance method, in an account of the errors."""
    return "by_supplied" if scheme.columns else f"by_{scheme.method}"


def quotient(numerator: Any, denominator: Any) -> Floats:
    """A division that is blank where the denominator is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(denominator != 0, np.true_divide(numerator, denominator), np.nan)


class Sampling:
    """Estimates and their errors for one survey. It keeps the work that they share."""

    def __init__(self, survey: Survey) -> None:
        survey.design.require_variance()
        self.survey = survey
        self.replicated = survey.scheme.replicated

    @cached_property
    def replicates(self) -> Replicates:
        return replicate_weights(self.survey)

    def totals(self, values: Any) -> tuple[Floats, Errors]:
        """The weighted total of each column of a matrix with a row per survey row."""
        estimate = values.T @ self.survey.weights
        if not self.replicated:
            return estimate, self._linearised(sparse.csr_array(values))
        return estimate, self.from_replicates((values.T @ self.replicates.weights).T, estimate)

    def ratios(
        self, top: Floats, bottom: Floats, group: Ints, count: int, *, first_order: bool = False
    ) -> tuple[Floats, Errors]:
        """The ratio of two weighted totals in each group.

        With ``first_order``, replicates are applied to the linearised ratio. Dropping one of a
        group's few clusters overstates its variance, which matters where that is subtracted.
        """
        weights = self.survey.weights
        tops, bottoms = by_group(top, group, count).T, by_group(bottom, group, count).T
        size = bottoms @ weights
        estimate = quotient(tops @ weights, size)
        if self.replicated and not first_order:
            replicates = self.replicates.weights
            draws = quotient(tops @ replicates, bottoms @ replicates)
            return estimate, self.from_replicates(draws.T, estimate)
        residual = top - estimate[group] * bottom
        residual[np.abs(residual) <= ROUNDING * np.abs(top)] = 0
        influence = np.nan_to_num(quotient(residual, size[group]))
        return estimate, self.totals(by_group(influence, group, count))[1]

    def from_replicates(
        self, draws: Floats, estimate: Floats, coefficients: Floats | None = None
    ) -> Errors:
        """Errors from replicate estimates, a row per replicate; blank where there is none."""
        coefficients = self.replicates.coefficients if coefficients is None else coefficients
        defined = np.isfinite(draws)
        centre = estimate
        if replicate_scheme(self.survey).centre == "mean":
            centre = quotient(np.where(defined, draws, 0).sum(axis=0), defined.sum(axis=0))
        deviations = np.nan_to_num(np.where(defined, draws - centre, 0))
        deviations[np.abs(deviations) <= ROUNDING * np.abs(centre)] = 0
        if (~defined & np.isfinite(estimate)).any():
            note(
                "Some replicates give no estimate for an area, as when they leave out all its "
                "clusters. Its variance comes from the others, scaled up to their number.",
                code="replicates_without_estimate",
            )
            share = coefficients @ defined / coefficients.sum()
            deviations *= np.sqrt(np.nan_to_num(quotient(1.0, share)))
        return Errors(deviations, sparse.diags_array(coefficients).tocsr())

    @cached_property
    def _design_form(self) -> tuple[Any, Any]:
        """The matrix that adds weighted rows into terms, and the form that squares the terms."""
        design = self.survey.design
        if self.survey.scheme.method == "poisson":
            adder, scale = sparse.eye_array(len(design.weights)), 1 - 1 / design.weights
        else:
            first, adjust = design.first, design.lonely_psu == "adjust"
            parts = [_stage_terms(first, np.ones(len(first.fraction)), adjust)]
            if design.second is not None:
                parts.append(_stage_terms(design.second, first.fraction[first.group_of_unit]))
            adder = sparse.vstack([part[0] for part in parts])
            scale = np.concatenate([part[1] for part in parts])
        weighted = adder @ sparse.diags_array(design.final_weights)
        return weighted.tocsc(), sparse.diags_array(scale).tocsr()

    def _linearised(self, influence: Any) -> Errors:
        """The errors of weighted totals. Stored zeros mark rows as members of a column's area."""
        design, rows = self.survey.design, self.survey.design_rows
        adder, form = self._design_form
        terms = (adder if len(rows) == adder.shape[1] else adder[:, rows]) @ influence
        if design.calibration is not None:
            # The variance is that of residuals from a regression on the controls. Residuals are
            # dense, so the square is expanded: the coefficients B and the cross-products M become
            # further terms, with V = T'CT + B'(G'CG)B - B'M - M'B.
            controls, sizes = design.calibration.matrix, design.calibration.sizes
            moments = controls[rows].T @ sparse.diags_array(design.weights[rows]) @ influence
            slopes = solve_normal_equations(controls, design.weights * sizes, moments.toarray())
            fitted = adder @ sparse.diags_array(sizes) @ controls
            terms = sparse.vstack([terms, sparse.csr_array(slopes), fitted.T @ form @ terms])
            minus = -sparse.eye_array(controls.shape[1])
            expansion = sparse.block_array([[fitted.T @ form @ fitted, minus], [minus, None]])
            form = sparse.block_diag([form, expansion], format="csr")
        if design.lonely_psu == "average" and design.lonely_strata:
            terms = terms @ sparse.diags_array(np.sqrt(self._lonely_inflation(influence)))
        return Errors(sparse.csr_array(terms), form)

    def _lonely_inflation(self, influence: Any) -> Floats:
        """Strata over strata that are not lonely, among those that reach each column's area."""
        first = self.survey.design.first
        strata = first.group_of_row[self.survey.design_rows]
        members = influence.copy()
        members.data = np.ones_like(members.data)
        reached = (summing_matrix(strata, len(first.fraction)) @ members) > 0
        measured = reached.T @ (~first.lonely).astype(float)
        return np.nan_to_num(quotient(reached.sum(axis=0), measured))


def _stage_terms(stage: Stage, chance: Floats, adjust: bool = False) -> tuple[Any, Floats]:
    """One stage's ``(1 - f) n / (n - 1) (sum z**2 - (sum z)**2 / n)``, times the group's chance."""
    sampled = stage.sampled
    scale = chance * (1 - stage.fraction) * sampled / np.maximum(sampled - 1, 1)
    unit_scale = np.where((sampled > 1) | adjust, scale, 0.0)[stage.group_of_unit]
    group_scale = np.where(sampled > 1, -scale / sampled, 0.0)
    units = summing_matrix(stage.unit_of_row, len(unit_scale))
    groups = summing_matrix(stage.group_of_row, len(group_scale))
    return sparse.vstack([units, groups]), np.concatenate([unit_scale, group_scale])


def total_covariance(survey: Survey, values: Any) -> Floats:
    """The k by k design covariance of the totals ``survey.weights @ values``.

    ``values`` is dense or sparse, with a row per survey row. To count people, multiply it by
    ``survey.sizes`` first.
    """
    if not sparse.issparse(values):
        values = np.asarray(values, dtype=float).reshape(len(survey.weights), -1)
    errors = Sampling(survey).totals(values)[1]
    matrix = errors.covariance_matrix()
    matrix = matrix.toarray() if sparse.issparse(matrix) else matrix
    varies = errors.variance() > 0
    return (matrix + matrix.T) / 2 * np.outer(varies, varies)
