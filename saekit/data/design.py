"""How a sample was drawn, and how its sampling variance is to be measured."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from saekit.core.columns import as_list, find_column, numbers
from saekit.core.messages import SaekitError, counted, listing, note, warn
from saekit.core.options import choose, is_number, whole_number

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
LonelyPsu = Literal["error", "collapse", "adjust", "average", "certainty"]
Variance = Literal[
    "linearised",
    "jackknife",
    "paired_jackknife",
    "delete_a_group",
    "brr",
    "fay",
    "bootstrap",
    "poisson",
]
Centre = Literal["estimate", "mean"]
_LONELY_PSU_EFFECTS = {
    "collapse": "each was merged with the next stratum in code order (the last with the previous)",
    "adjust": "each PSU's total is measured from zero, which errs on the large side",
    "average": "each is given the average variance of the other strata",
    "certainty": "each PSU is taken as certain and adds no variance between PSUs",
}
JACKKNIVES = ("jackknife", "paired_jackknife", "delete_a_group")
REPLICATED = (*JACKKNIVES, "brr", "fay", "bootstrap")
_SIZED = ("delete_a_group", "brr", "fay", "bootstrap")
_RANDOM = ("delete_a_group", "bootstrap")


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
            "the large side.",
            code="stage_omitted",
            column=column,
            share=float(lost),
        )


def build_design(
    weights: Floats, first: Stage, second: Stage | None, lonely_psu: str, stratum_labels: Any
) -> SampleDesign:
    """Apply the choice for lonely PSUs, and treat PSUs taken with certainty as strata."""
    lonely = tuple(str(label) for label in stratum_labels[first.lonely])
    if lonely and lonely_psu != "error":
        note(
            f"Strata with a single PSU ({listing(lonely)}): {_LONELY_PSU_EFFECTS[lonely_psu]} "
            f"(lonely_psu='{lonely_psu}').",
            code=f"lonely_psu_{lonely_psu}",
            count=len(lonely),
        )
        if lonely_psu == "collapse":
            first = _collapse(first)
        elif lonely_psu == "certainty":
            first = replace(first, fraction=np.where(first.lonely, 1.0, first.fraction))
    if second is not None:
        if second.lonely.any():
            note(
                f"In {counted(second.lonely.sum(), 'cluster')} one unit was drawn from several. "
                "The second-stage variance there cannot be measured and is left out.",
                code="lonely_second_stage",
                count=int(second.lonely.sum()),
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


@dataclass(frozen=True, eq=False)
class VarianceScheme:
    """A checked set of the Survey's variance options."""

    method: str = "linearised"  # "supplied" when only coefficients describe the replicates
    n_replicates: int | None = None
    fay_factor: float = 0.0
    centre: str = "estimate"
    seed: int = 0
    columns: tuple[str, ...] = ()
    coefficients: Floats | None = None

    @property
    def replicated(self) -> bool:
        return self.method not in ("linearised", "poisson")

    def usual_coefficient(self, count: int) -> float:
        """The multiplier of each squared deviation, among ``count`` replicates."""
        if self.method == "delete_a_group":
            return (count - 1) / count
        if self.method == "paired_jackknife":
            return 1.0
        if self.method == "bootstrap" and self.centre == "mean":
            return 1 / (count - 1)
        return 1 / (count * (1 - self.fay_factor) ** 2)

    def describe(self) -> str:
        """Words for a result's provenance."""
        if self.columns:
            return f"{len(self.columns)} supplied replicate weights"
        return {
            "linearised": "Taylor linearisation",
            "poisson": "Taylor linearisation for Poisson sampling",
            "brr": "balanced repeated replication",
            "fay": "Fay's balanced repeated replication",
            "delete_a_group": "the delete-a-group jackknife",
            "paired_jackknife": "the paired jackknife",
        }.get(self.method, f"the {self.method}")


def declare_scheme(
    frame: pd.DataFrame,
    weight: str | None,
    variance: str | None,
    n_replicates: int | None,
    fay_factor: float | None,
    replicate_weights: str | Sequence[str] | None,
    replicate_coefficients: float | Sequence[float] | None,
    replicate_centre: str | None,
    seed: int | None,
) -> VarianceScheme:
    """Check the variance options against each other."""
    columns = _replicate_columns(frame, weight, replicate_weights)
    if variance is None:
        method = "supplied" if columns else "linearised"
    else:
        spelled = "linearised" if variance == "linearized" else variance
        method = choose("variance", spelled, Variance)
    replicated = method in (*REPLICATED, "supplied")
    for option, value, applies in (
        ("n_replicates", n_replicates, method in _SIZED and not columns),
        ("seed", seed, method in _RANDOM and not columns),
        ("fay_factor", fay_factor, method == "fay" and replicate_coefficients is None),
        ("replicate_weights", replicate_weights, replicated),
        ("replicate_coefficients", replicate_coefficients, bool(columns)),
        ("replicate_centre", replicate_centre, replicated),
    ):
        if value is not None and not applies:
            supplied = "with" if columns else "without"
            raise SaekitError(
                f"{option} does not apply to variance='{method}' {supplied} replicate_weights. "
                "Leave it out, or change the variance option."
            )
    if columns and replicate_coefficients is None:
        if method in ("supplied", "jackknife"):
            raise SaekitError(
                "Say how the replicate weights were made, as the survey's documentation does: "
                "variance='brr', 'fay' (with fay_factor), 'bootstrap', 'delete_a_group' (JK1) or "
                "'paired_jackknife' (JK2). For a stratified jackknife (JKn) or any other scheme, "
                "give replicate_coefficients, the multiplier of each squared deviation."
            )
        if method == "fay" and fay_factor is None:
            raise SaekitError(
                "Supplied Fay replicate weights need their fay_factor (often 0.3 or 0.5). "
                "The survey's documentation gives it."
            )
    if fay_factor is None:
        fay_factor = 0.5 if method == "fay" else 0.0
    elif not is_number(fay_factor) or not 0 <= fay_factor < 1:
        raise SaekitError(f"fay_factor must be at least 0 and below 1; it is {fay_factor!r}.")
    centre = replicate_centre or ("mean" if method == "bootstrap" else "estimate")
    return VarianceScheme(
        method,
        None if n_replicates is None else whole_number("n_replicates", n_replicates, minimum=2),
        float(fay_factor),
        choose("replicate_centre", centre, Centre),
        whole_number("seed", 0 if seed is None else seed),
        columns,
        _coefficients(replicate_coefficients, len(columns)),
    )


def _replicate_columns(
    frame: pd.DataFrame, weight: str | None, names: str | Sequence[str] | None
) -> tuple[str, ...]:
    if names is None:
        return ()
    if isinstance(names, str) and any(sign in names for sign in "*?["):
        pattern = names.casefold()
        found = [name for name in frame.columns if fnmatchcase(str(name).casefold(), pattern)]
        found = [name for name in found if name != weight]
    else:
        found = [find_column(frame.columns, name, "the survey") for name in as_list(names)]
    if len(set(found)) < max(2, len(found)):
        raise SaekitError(
            f"replicate_weights must name two or more different columns, as a list or a pattern "
            f"such as 'rep*'. It matches {listing(found) or 'none'}."
        )
    return tuple(found)


def _coefficients(given: float | Sequence[float] | None, count: int) -> Floats | None:
    if given is None:
        return None
    try:
        values = np.broadcast_to(np.asarray(given, dtype=float), (count,))
    except (TypeError, ValueError):
        values = np.full(count, np.nan)
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
        raise SaekitError(
            "replicate_coefficients must be one positive number, or a number for each of the "
            f"{counted(count, 'replicate weight')}, none negative."
        )
    return values


def read_replicate_weights(frame: pd.DataFrame, columns: Sequence[str], weights: Floats) -> Floats:
    """The supplied replicate weights, rows by replicates."""
    matrix = np.column_stack([numbers(frame, name, "the survey") for name in columns])
    ratios = matrix.sum(axis=0) / weights.sum()
    odd = [name for name, ratio in zip(columns, ratios, strict=True) if not 0.02 < ratio < 50]
    if odd or not 2 / 3 < ratios.mean() < 3 / 2:
        raise SaekitError(
            f"Replicate weights should add up to about what the survey's weights do, but "
            f"{listing(odd or columns)} do not. Check that they are all replicate weights and "
            "that weight= is given. If they are multipliers, multiply them by the weight first."
        )
    return matrix


def clusters_from_replicates(matrix: Floats, weights: Floats, method: str) -> Ints:
    """Recover the PSUs: rows that the same replicates weight down were drawn together."""
    factors = matrix / weights[:, None]
    halfway_down = (1 + max(float(factors.min()), 0.0)) / 2
    patterns = np.packbits(factors < halfway_down, axis=1)
    clusters = np.unique(patterns, axis=0, return_inverse=True)[1].ravel()
    if method == "paired_jackknife":
        # One PSU of each pair is never weighted down; it is known by the replicate that doubles it.
        doubled = ~patterns.any(axis=1) & (factors.max(axis=1) > 1.25)
        clusters[doubled] = clusters.max() + 1 + factors[doubled].argmax(axis=1)
    return clusters
