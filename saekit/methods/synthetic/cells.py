"""The classes within each broad area, and their rates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from saekit.core.levels import Levels
from saekit.core.linalg import by_group
from saekit.core.messages import SaekitError, counted, listing, warn
from saekit.data.design import Floats, Ints
from saekit.methods.direct.domains import Domains
from saekit.methods.direct.variance import Errors, Sampling, quotient
from saekit.methods.synthetic.classes import (
    Classes,
)
from saekit.methods.synthetic.inputs import group_of


@dataclass(frozen=True, eq=False)
class Cells:
    """The classes within each broad area, whose rates are shared out among its small areas."""

    domains: Domains
    exposure: Floats  # each survey row's amount of the size measure
    known: Floats  # each cell's amount in the population
    loadings: Any  # sparse, areas by cells: the amount per head of the area's population

    @classmethod
    def cross(
        cls,
        sampling: Sampling,
        broad: Levels,
        broad_of_row: Ints,
        classes: Classes,
        population: Floats,
        exposure: Floats,
    ) -> "Cells":
        width = len(classes.names)
        count = len(broad) * width
        area, kind = np.nonzero(classes.amounts)
        cell, amount = group_of(broad)[area] * width + kind, classes.amounts[area, kind]
        known = np.bincount(cell, amount, count).astype(np.float64)
        domains = Domains.of(sampling.survey, broad_of_row * width + classes.of_survey_row, count)

        def describe(cells: Any) -> str:
            places = [f"{broad.level[0]} {broad.code[i // width]}" for i in np.flatnonzero(cells)]
            if width == 1:
                return listing(places)
            names = classes.names[np.flatnonzero(cells) % width]
            return listing(f"{name} in {place}" for name, place in zip(names, places, strict=True))

        remedy = "Merge classes, or choose a larger broad_area."
        if width == 1:
            remedy = "Merge it with another broad area, or choose a larger broad_area."
        unseen = (known > 0) & (np.bincount(domains.index, exposure, count) == 0)
        if unseen.any():
            raise SaekitError(
                f"There is population but no sample in {describe(unseen)}, so there is no rate "
                f"to apply. {remedy}"
            )
        if (unused := (known == 0) & (domains.n > 0)).any():
            warn(
                f"The table of areas counts nothing in {describe(unused)}, so the survey's "
                f"{counted(domains.n[unused].sum(), 'row')} there cannot contribute.",
                code="sample_without_population",
                count=int(domains.n[unused].sum()),
            )
        if (thin := (known > 0) & (domains.clusters == 1)).any():
            warn(
                f"The rate of {describe(thin)} rests on one cluster, so its sampling error is "
                f"unknown. Errors are too small where it is used, and blank where it dominates. "
                f"{remedy}",
                code="rate_on_one_cluster",
                count=int(thin.sum()),
            )
        per_head = np.nan_to_num(quotient(amount, population[area]))
        loadings = sparse.csr_array((per_head, (area, cell)), shape=(len(population), count))
        return cls(domains, exposure, known, loadings)

    def rates(self, sampling: Sampling, values: Floats, divide_by: str) -> tuple[Floats, Errors]:
        """Each cell's estimated total per unit of the measure; 0 where the cell is empty."""
        index, count = self.domains.index, len(self.known)
        if divide_by == "estimated":
            rates, errors = sampling.ratios(values, self.exposure, index, count)
            return np.nan_to_num(rates), errors
        totals, errors = sampling.totals(by_group(values, index, count))
        inverse = np.nan_to_num(quotient(1.0, self.known))
        return totals * inverse, errors.scaled(inverse)

    def mostly_unmeasured(self, loadings: Any) -> Any:
        """Which rows of ``loadings`` draw more than half on cells that have one cluster."""
        return loadings @ (self.domains.clusters == 1).astype(float) > loadings.sum(axis=1) / 2


def cross_variance(left: Any, errors: Errors, other: Errors, right: Any) -> Floats:
    """The covariance of each row of ``left @ estimates`` with that of ``right @ others``."""
    covariance = sparse.csr_array(errors.covariance_matrix(other))
    # A variance that is only rounding error must not return through a covariance.
    left, right = left * (errors.variance() > 0), right * (other.variance() > 0)
    return np.asarray(((left @ covariance) * right).sum(axis=1)).ravel()
