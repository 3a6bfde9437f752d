"""Synthetic estimates, in which areas take the class rates of their broad area, and their bias."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from saekit.core.messages import SaekitError, counted, listing, warn
from saekit.data.areas import Classes, Level
from saekit.data.design import Floats, Ints
from saekit.methods.direct.domains import Domains
from saekit.methods.direct.variance import Errors, Sampling, by_group, quotient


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
        broad: Level,
        broad_of_row: Ints,
        classes: Classes,
        population: Floats,
        exposure: Floats,
    ) -> "Cells":
        width = len(classes.names)
        count = len(broad.codes) * width
        area, kind = np.nonzero(classes.amounts)
        cell, amount = broad.of_area[area] * width + kind, classes.amounts[area, kind]
        known = np.bincount(cell, amount, count).astype(np.float64)
        domains = Domains.of(sampling.survey, broad_of_row * width + classes.of_survey_row, count)

        def describe(cells: Any) -> str:
            places = [f"{broad.name} {broad.codes[i // width]}" for i in np.flatnonzero(cells)]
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
                f"{counted(domains.n[unused].sum(), 'row')} there cannot contribute."
            )
        if (thin := (known > 0) & (domains.clusters == 1)).any():
            warn(
                f"The rate of {describe(thin)} rests on one cluster, so its sampling error is "
                f"unknown. Errors are too small where it is used, and blank where it dominates. "
                f"{remedy}"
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


def average_squared_bias(
    difference: Floats, variance: Floats, direct_variance: Floats, sample: Domains, borrows: Any
) -> tuple[float, int]:
    """Marker's estimate from synthetic minus direct estimates, and the number of areas behind it.

    It is blank if none can be compared. The estimate for any one area is far too noisy to use,
    and often negative.
    """
    terms = difference**2 - variance
    measured = borrows & (sample.df_mean > 0) & (sample.linearised_share > 0) & np.isfinite(terms)
    usable = measured & (direct_variance > 0)
    usual = max(0.0, float(terms[usable].mean())) if usable.any() else np.nan
    if (measured & ~usable).any():
        # Rates of 0 or 1 show no variance, but may be the furthest from their synthetic estimates.
        # An average that counts them is unbiased once it allows for what few clusters cannot show.
        unseen = direct_variance[measured] * (1 / sample.linearised_share[measured] - 1)
        overall = float(np.mean(terms[measured] - unseen))
        if overall > np.nan_to_num(usual):
            return overall, int(measured.sum())
    return usual, int(usable.sum())


def level_bias(level: Level, whole: Any, own: float, of_areas: float) -> Floats:
    """The squared bias of each group of a level.

    A group of ``whole`` broad areas borrows nothing from outside. Others take the level's own
    average, but no less than their areas' biases would leave if they were independent.
    """
    independent = of_areas * level.shares.power(2).sum(axis=1)
    return np.where(whole, 0.0, np.nan_to_num(np.fmax(own, independent)))


def explain_bias(name: str, squared_bias: float, compared: int) -> None:
    """Warn when the bias, usually the larger part of the error, is missing or poorly known."""
    if np.isnan(squared_bias):
        warn(
            f"No area has a direct estimate of '{name}' with a variance to compare with, so its "
            "error is sampling variance only and excludes bias. The true error is usually several "
            "times larger, and the quality grades are too kind."
        )
    elif squared_bias == 0:
        warn(
            f"The direct estimates of '{name}' are too noisy to show any bias, so its error is "
            "sampling variance only. Areas that differ from their neighbours have larger errors."
        )
    elif compared < 20:
        warn(
            f"The bias of '{name}' is estimated from only {counted(compared, 'area')}, so its "
            "errors are themselves uncertain."
        )


def smoothed_variance(variance: Floats, domains: Domains, scale: Floats) -> Floats:
    """Smooth linearised direct variances by pooling the variance between clusters."""
    spread = domains.concentration * scale**2
    pooled = domains.df_mean > 0
    expected = domains.df_mean[pooled] @ domains.linearised_share[pooled]
    found = domains.df_mean[pooled] @ (variance[pooled] / spread[pooled])
    return spread * quotient(found, expected)
