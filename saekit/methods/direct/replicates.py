"""Replicate weights: jackknives, balanced half-samples and the bootstrap.

Each scheme gives a factor per PSU and replicate, and a coefficient ``c`` per replicate. The
variance of any statistic is then the sum of ``c`` times its squared deviation.
"""

import math
from typing import NamedTuple

import numpy as np

from saekit.core.messages import SaekitError, counted, listing
from saekit.data.design import Calibration, Floats, Ints, Stage, VarianceScheme
from saekit.data.survey import Survey
from saekit.methods.direct.calibrate import CalibrationFailure, calibrated_weights

MAX_REPLICATE_CELLS = 200_000_000  # rows x replicates: 1.6 GB


class Replicates(NamedTuple):
    weights: Floats  # rows by replicates
    coefficients: Floats


def replicate_scheme(survey: Survey) -> VarianceScheme:
    """The survey's own replicates; the bootstrap if it declares none."""
    return survey.scheme if survey.scheme.replicated else VarianceScheme("bootstrap", centre="mean")


def replicate_weights(survey: Survey, *, damping: float = 1.0) -> Replicates:
    """The replicate weights of `replicate_scheme`, each calibrated as the survey was.

    ``damping`` below 1 shrinks every perturbation, as Fay's method does, so that no row's weight
    reaches zero; the coefficients make up for it.
    """
    design, scheme = survey.design, replicate_scheme(survey)
    if survey.supplied_weights is not None:
        weights, coefficients = survey.supplied_weights, scheme.coefficients
        if coefficients is None:
            coefficients = np.full(weights.shape[1], scheme.usual_coefficient(weights.shape[1]))
    else:
        factors, coefficients = _draw_factors(survey, scheme)
        weights = factors[design.first.unit_of_row]
        weights *= design.weights[:, None]
    if damping != 1:
        weights = damping * weights + (1 - damping) * design.weights[:, None]
        coefficients = coefficients / damping**2
    if design.calibration is not None:
        weights = _recalibrate(weights, design.calibration)
    if len(survey.design_rows) < len(weights):
        weights = weights[survey.design_rows]
    return Replicates(weights, coefficients)


def _draw_factors(survey: Survey, scheme: VarianceScheme) -> tuple[Floats, Floats]:
    design = survey.design
    design.require_variance()
    stage = design.first
    if design.second is not None:
        # Resampling PSUs without their fpc covers the second stage too, a little generously.
        stage = Stage(stage.unit_of_row, stage.group_of_unit, np.floor(stage.fraction))
    if stage.lonely.any():
        raise SaekitError(
            "Replicates need two PSUs in each stratum, and the survey has "
            f"{counted(stage.lonely.sum(), 'stratum', 'strata')} with one. Give the Survey "
            "lonely_psu='collapse' or 'certainty'."
        )
    order = np.argsort(stage.group_of_unit, kind="stable")
    members = np.split(order, np.cumsum(stage.sampled)[:-1])
    strata = [units for units, f in zip(members, stage.fraction, strict=True) if f < 1]
    if not strata:
        raise SaekitError("The fpc says that every PSU was sampled, so none can be resampled.")
    remaining = 1 - stage.fraction[stage.group_of_unit]
    if scheme.method in ("brr", "fay", "paired_jackknife"):
        _require_pairs(strata, scheme.method)
    count = _replicate_count(strata, scheme)
    if count * len(stage.unit_of_row) > MAX_REPLICATE_CELLS:
        raise SaekitError(
            f"{count:,} replicates of {len(stage.unit_of_row):,} rows would not fit in memory. "
            "Use variance='linearised', or 'delete_a_group' or 'bootstrap' with fewer n_replicates."
        )
    factors = np.ones((len(remaining), count))
    if scheme.method == "jackknife":
        return factors, _jackknife(factors, strata, remaining)
    rng = np.random.default_rng(scheme.seed)
    if scheme.method == "bootstrap":
        for units in strata:
            size = len(units)
            draws = rng.multinomial(size - 1, np.full(size, 1 / size), size=count)
            factors[units] = draws.T * size / (size - 1)
    elif scheme.method == "delete_a_group":
        _delete_a_group(factors, strata, rng)
    else:
        signs = np.eye(count) if scheme.method == "paired_jackknife" else hadamard(count)[1:]
        for position, (one, other) in enumerate(strata):
            shift = (1 - scheme.fay_factor) * signs[position % len(signs)]
            factors[one], factors[other] = 1 + shift, 1 - shift
    factors = 1 + np.sqrt(remaining)[:, None] * (factors - 1)
    return factors, np.full(count, scheme.usual_coefficient(count))


def _require_pairs(strata: list[Ints], method: str) -> None:
    sizes = [len(units) for units in strata if len(units) != 2]
    if sizes:
        raise SaekitError(
            f"variance='{method}' needs exactly two PSUs in each stratum, but the survey has "
            f"{counted(len(sizes), 'stratum', 'strata')} with other numbers ({listing(sizes)}). "
            "Pair the PSUs into variance strata, or use variance='jackknife' or 'bootstrap'."
        )


def _replicate_count(strata: list[Ints], scheme: VarianceScheme) -> int:
    psus = sum(len(units) for units in strata)
    if scheme.method == "jackknife":
        return psus
    if scheme.method == "paired_jackknife":
        return len(strata)
    if scheme.method == "bootstrap":
        return scheme.n_replicates or 200
    if scheme.method == "delete_a_group":
        if (scheme.n_replicates or 0) > psus:
            raise SaekitError(f"n_replicates cannot exceed the survey's {counted(psus, 'PSU')}.")
        return scheme.n_replicates or min(30, psus)
    order = scheme.n_replicates or len(strata) + 1
    while not _has_hadamard(order):
        order += 1
    if scheme.n_replicates not in (None, order):
        raise SaekitError(
            f"{scheme.n_replicates} half-samples cannot be balanced. Use n_replicates={order}."
        )
    return order


def _jackknife(factors: Floats, strata: list[Ints], remaining: Floats) -> Floats:
    """Fill in ``factors`` to drop each PSU in turn; return the coefficients."""
    coefficients: list[float] = []
    for units in strata:
        size, start = len(units), len(coefficients)
        factors[units, start : start + size] = (1 - np.eye(size)) * size / (size - 1)
        coefficients.extend(remaining[units] * (size - 1) / size)
    return np.array(coefficients)


def _delete_a_group(factors: Floats, strata: list[Ints], rng: np.random.Generator) -> None:
    """Fill in ``factors`` by Kott's extended scheme, which allows strata of few PSUs."""
    count, dealt = factors.shape[1], 0
    for units in strata:
        size = len(units)
        groups = (dealt + rng.permutation(size)) % count
        dealt += size
        deleted = groups[:, None] == np.arange(count)
        if size >= count:
            factors[units] = ~deleted * size / (size - deleted.sum(axis=0))
        else:
            shift = math.sqrt(count / ((count - 1) * size * (size - 1)))
            factors[units] = 1 + shift * (deleted.any(axis=0) - size * deleted)


def _is_paley_order(order: int) -> bool:
    prime = order - 1
    return order % 4 == 0 and all(prime % k for k in range(2, math.isqrt(prime) + 1))


def _has_hadamard(order: int) -> bool:
    return order == 1 or _is_paley_order(order) or (order % 2 == 0 and _has_hadamard(order // 2))


def hadamard(order: int) -> Floats:
    """A Hadamard matrix whose first row is all ones, by Paley's construction and doubling."""
    if order == 1:
        return np.ones((1, 1))
    if not _is_paley_order(order):
        half = hadamard(order // 2)
        return np.block([[half, half], [half, -half]])
    prime = order - 1
    residues = np.arange(prime)
    character = np.full(prime, -1.0)
    character[residues[1:] ** 2 % prime] = 1
    matrix = np.ones((order, order))
    matrix[1:, 1:] = character[(residues[:, None] - residues) % prime]
    return matrix


def _recalibrate(weights: Floats, calibration: Calibration) -> Floats:
    result = np.empty_like(weights)
    for replicate, start in enumerate(weights.T):
        try:
            result[:, replicate] = calibrated_weights(
                calibration.matrix,
                start * calibration.sizes,
                calibration.totals,
                calibration.method,
                calibration.bounds,
            )
        except CalibrationFailure as failure:
            raise SaekitError(
                f"Replicate {replicate + 1} cannot be calibrated to the total of "
                f"{calibration.names[np.abs(failure.gaps).argmax()]}: too few PSUs hold it, or the "
                "bounds are too tight. Merge small categories, widen the bounds, or use "
                "variance='linearised' or 'fay'."
            ) from None
    return result / calibration.sizes[:, None]
