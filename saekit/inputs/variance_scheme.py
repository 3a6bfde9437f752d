"""The way of measuring sampling variance that a survey declares."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from saekit.errors import SaekitError, choose, counted, is_number, listing, whole_number
from saekit.inputs.columns import as_list, find_column, numbers
from saekit.inputs.sample_design import Floats, Ints

JACKKNIVES = ("jackknife", "paired_jackknife", "delete_a_group")
REPLICATED = (*JACKKNIVES, "brr", "fay", "bootstrap")
_SIZED = ("delete_a_group", "brr", "fay", "bootstrap")
_RANDOM = ("delete_a_group", "bootstrap")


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
        method = choose("variance", spelled, ("linearised", *REPLICATED, "poisson"))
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
        choose("replicate_centre", centre, ("estimate", "mean")),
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
