"""How a sample was drawn, as the arrays that variance formulas need."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from saekit.errors import SaekitError, counted, listing, note, warn

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]

LONELY_PSU_CHOICES = ("error", "collapse", "adjust", "average", "certainty")
_LONELY_PSU_EFFECTS = {
    "collapse": "each was merged with the next stratum in code order (the last with the previous)",
    "adjust": "each PSU's total is measured from zero, which errs on the large side",
    "average": "each is given the average variance of the other strata",
    "certainty": "each PSU is taken as certain and adds no variance between PSUs",
}


@dataclass(frozen=True, eq=False)
class Stage:
    """One stage of selection: units drawn within groups.

    At the first stage these are PSUs within strata; at the second, units within PSUs.
    """

    unit_of_row: Ints
    group_of_unit: Ints
    fraction: Floats  # of each group's units that was sampled; 0 means with replacement

    @property
    def sampled(self) -> Ints:
        """The number of sampled units in each group."""
        return np.bincount(self.group_of_unit, minlength=len(self.fraction))

    @property
    def group_of_row(self) -> Ints:
        return self.group_of_unit[self.unit_of_row]

    @property
    def lonely(self) -> NDArray[np.bool_]:
        """The groups whose variance cannot be measured: one unit drawn from several."""
        return (self.sampled == 1) & (self.fraction < 1)


@dataclass(frozen=True, eq=False)
class Calibration:
    """What the weights were calibrated to, so that variances can repeat the step."""

    matrix: Any  # sparse, rows by controls
    sizes: Floats  # each row counts this many times
    totals: Floats
    names: tuple[str, ...]
    method: str
    bounds: tuple[float, float] | None
    weights: Floats


@dataclass(frozen=True, eq=False)
class SampleDesign:
    """The design of the whole sample. Dropping incomplete rows later leaves it as it is."""

    weights: Floats  # before any calibration
    first: Stage
    second: Stage | None
    lonely_psu: str
    lonely_strata: tuple[str, ...]
    calibration: Calibration | None = None

    @property
    def final_weights(self) -> Floats:
        return self.weights if self.calibration is None else self.calibration.weights

    def require_variance(self) -> None:
        """Stop if some stratum has one PSU and the user has not said what to do about it."""
        if self.lonely_strata and self.lonely_psu == "error":
            raise SaekitError(
                f"The survey has {counted(len(self.lonely_strata), 'stratum', 'strata')} with a "
                f"single PSU ({listing(self.lonely_strata)}), and one PSU cannot show a variance. "
                "Check the strata and cluster columns. If they are right, merge each with a "
                "similar stratum, or give the Survey one of: lonely_psu='collapse' (merge with the "
                "next stratum), 'adjust' (errs on the large side), 'average' (borrow the other "
                "strata's variance) or 'certainty' (the PSU was sure to be selected)."
            )


def nest(outer: Ints, inner: Ints) -> tuple[Ints, Ints]:
    """Number the (outer, inner) pairs: each row's pair, and each pair's outer group."""
    width = int(inner.max()) + 1
    pairs, pair_of_row = np.unique(outer.astype(np.int64) * width + inner, return_inverse=True)
    return pair_of_row, (pairs // width).astype(np.intp)


def sampling_fractions(stage: Stage, fpc: Floats, column: str, labels: Any, group: str) -> Floats:
    """Read an fpc column: population counts, or sampling fractions if no value exceeds 1."""
    groups, sampled = stage.group_of_row, stage.sampled
    values = np.zeros(len(sampled))
    values[groups] = fpc
    varying = np.unique(groups[~np.isclose(values[groups], fpc)])
    if varying.size:
        raise SaekitError(
            f"The fpc column '{column}' must hold one value per {group}, but it varies within "
            f"{listing(labels[varying])}. Give the number of units that each {group} has in the "
            "population, or its sampling fraction."
        )
    if values.max() <= 1:
        return values
    short = np.flatnonzero(values < sampled)
    if short.size:
        raise SaekitError(
            f"The fpc column '{column}' counts fewer units in the population than the survey "
            f"sampled in {group} {listing(labels[short])} (the first has {values[short[0]]:g} "
            f"against {sampled[short[0]]:,} sampled). Check that it counts the units drawn at that "
            "stage, and that it does not mix counts with fractions."
        )
    return sampled / values


def warn_of_omitted_stage(weights: Floats, fraction: Floats, column: str) -> None:
    """A lone fpc also removes its fraction of the variance of any later stage of sampling."""
    subsampled = weights * fraction > 2
    lost = np.average(fraction * subsampled, weights=weights)
    if lost > 0.2:
        warn(
            f"The weights are larger than the fpc '{column}' explains, as when households are "
            f"sampled within PSUs. About {lost:.0%} of the variance of that stage is left out, so "
            "errors are too small. Give an fpc for both stages, or leave out fpc, which errs on "
            "the large side."
        )


def build_design(
    weights: Floats, first: Stage, second: Stage | None, lonely_psu: str, stratum_labels: Any
) -> SampleDesign:
    """Apply the choice for lonely PSUs, and treat PSUs taken with certainty as strata."""
    lonely = tuple(str(label) for label in stratum_labels[first.lonely])
    if lonely and lonely_psu != "error":
        note(
            f"Strata with a single PSU ({listing(lonely)}): {_LONELY_PSU_EFFECTS[lonely_psu]} "
            f"(lonely_psu='{lonely_psu}')."
        )
        if lonely_psu == "collapse":
            first = _collapse(first)
        elif lonely_psu == "certainty":
            first = replace(first, fraction=np.where(first.lonely, 1.0, first.fraction))
    if second is not None:
        if second.lonely.any():
            note(
                f"In {counted(second.lonely.sum(), 'cluster')} one unit was drawn from several. "
                "The second-stage variance there cannot be measured and is left out."
            )
        first, second = _promote_certain_clusters(first, second)
    return SampleDesign(weights, first, second, lonely_psu, lonely)


def _collapse(stage: Stage) -> Stage:
    """Merge each lonely stratum with the next; strata taken whole stay as they are."""
    target = np.arange(len(stage.fraction))
    lonely, candidates = stage.lonely, np.flatnonzero(stage.fraction < 1)
    for position, stratum in enumerate(candidates):
        if lonely[stratum] and target[stratum] == stratum:
            if position + 1 < len(candidates):
                target[candidates[position + 1]] = stratum
            elif position > 0:
                target[stratum] = target[candidates[position - 1]]
    _, merged = np.unique(target, return_inverse=True)
    fraction = np.ones(merged.max() + 1)
    np.minimum.at(fraction, merged, stage.fraction)
    return Stage(stage.unit_of_row, merged[stage.group_of_unit], fraction)


def _promote_certain_clusters(first: Stage, second: Stage) -> tuple[Stage, Stage]:
    """In a PSU taken with certainty the first random draw is that of the second stage."""
    certain = first.fraction[first.group_of_row] == 1
    if not certain.any():
        return first, second
    strata = np.where(certain, len(first.fraction) + first.unit_of_row, first.group_of_row)
    kept, strata = np.unique(strata, return_inverse=True)
    measurable = np.where(second.lonely, 1.0, second.fraction)
    units, stratum_of_unit = nest(strata, np.where(certain, second.unit_of_row, first.unit_of_row))
    subunits, unit_of_subunit = nest(units, second.unit_of_row)
    inner_fraction = np.ones(len(stratum_of_unit))
    inner_fraction[units[~certain]] = second.fraction[first.unit_of_row[~certain]]
    return (
        Stage(units, stratum_of_unit, np.concatenate([first.fraction, measurable])[kept]),
        Stage(subunits, unit_of_subunit, inner_fraction),
    )
