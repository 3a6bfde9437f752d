"""The limits between a map's classes: round numbers, found from the values or given."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from saekit.core.messages import SaekitError
from saekit.core.options import choose, whole_number

Classes = Literal["quantile", "equal", "natural"] | Sequence[float] | None
MapClasses = Classes | Mapping[str, Classes]

MOST_CLASSES = 9
# Natural breaks cost the square of this; beyond it they are found on evenly spaced ranks.
_MOST_NATURAL_VALUES = 2000


def class_breaks(values: np.ndarray, classes: Classes, n_classes: int | None) -> np.ndarray:
    """The limits between classes. A value on a limit belongs to the class above."""
    if classes is not None and not isinstance(classes, str):
        if n_classes is not None:
            raise SaekitError("n_classes does not apply when classes lists the breaks; drop one.")
        return _given(classes)
    methods = {"quantile": _quantile, "equal": _equal, "natural": _natural}
    method = methods[choose("classes", "quantile" if classes is None else classes, methods)]
    count = 5 if n_classes is None else whole_number("n_classes", n_classes, minimum=2)
    if count > MOST_CLASSES:
        raise SaekitError(
            f"n_classes is {count}, but at most {MOST_CLASSES} shades can be told apart."
        )
    ordered = np.sort(values[np.isfinite(values)])
    if len(ordered) == 0 or ordered[-1] - ordered[0] <= 1e-9 * np.abs(ordered).max():
        return np.array([])
    return np.array([float(f"{limit:.12g}") for limit in method(ordered, count)])


def classes_by_indicator(
    given: MapClasses, kinds: Mapping[str, str], lead: str
) -> dict[str, Classes]:
    """A report's ``map_classes``, checked: those of the leading indicator, or of each one named."""
    chosen = dict(given) if isinstance(given, Mapping) else {lead: given}
    for indicator, classes in chosen.items():
        choose("map_classes", indicator, kinds)
        try:
            limits = class_breaks(np.array([]), classes, None)
        except SaekitError as error:
            raise SaekitError(f"In map_classes: {error}", option="map_classes") from None
        if kinds[indicator] == "rate" and (limits > 1).any():
            raise SaekitError(
                f"'{indicator}' is a rate, so map_classes takes fractions: write "
                f"{limits[-1] / 100:g} for {limits[-1]:g}%.",
                option="map_classes",
            )
    return chosen


def _given(classes: Sequence[float]) -> np.ndarray:
    try:
        breaks = np.asarray(classes, dtype=float)
    except (TypeError, ValueError):
        breaks = np.array([])
    usable = breaks.ndim == 1 and 0 < breaks.size < MOST_CLASSES and np.isfinite(breaks).all()
    if not usable or (np.diff(breaks) <= 0).any():
        raise SaekitError(
            f"classes must be 'quantile', 'equal', 'natural' or 1 to {MOST_CLASSES - 1} rising "
            f"numbers, such as [0.1, 0.2, 0.4]; it is {classes!r}."
        )
    return breaks


def _quantile(ordered: np.ndarray, count: int) -> list[float]:
    """Classes of about equal size. Tied values stay together, so there may be fewer."""
    size = len(ordered) / count
    starts = np.flatnonzero(np.diff(ordered) > 0) + 1
    cuts = {int(starts[np.abs(starts - k * size).argmin()]) for k in range(1, count)}
    # For the sake of a round limit, about a tenth of a class may cross it.
    slack = round(size / 10)
    breaks: list[float] = []
    for cut in sorted(cuts):
        low, high = ordered[max(cut - 1 - slack, 0)], ordered[min(cut + slack, len(ordered) - 1)]
        limit = _roundest(low, high, near=ordered[cut])
        if not breaks or ordered.searchsorted(limit) > ordered.searchsorted(breaks[-1]):
            breaks.append(limit)
    return breaks


def _equal(ordered: np.ndarray, count: int) -> list[float]:
    """Classes of one round width, which together just span the values."""
    low, high = ordered[0], ordered[-1]
    power = 10.0 ** math.floor(math.log10((high - low) / count))
    for unit in (5 * power, power, power / 2, power / 10, power / 100):
        start = math.floor(low / unit + 1e-9) * unit
        width = math.ceil((high - start) / count / unit - 1e-9) * unit
        if start + (count - 1) * width < high:
            break
    return [round((start + k * width) / unit) * unit for k in range(1, count)]


def _natural(ordered: np.ndarray, count: int) -> list[float]:
    """Fisher's (1958) classes, which have the least sum of squares within them."""
    if len(ordered) > _MOST_NATURAL_VALUES:
        ordered = np.quantile(ordered, np.linspace(0, 1, _MOST_NATURAL_VALUES), method="nearest")
    distinct, repeats = np.unique(ordered, return_counts=True)
    scaled = (distinct - ordered.mean()) / ordered.std()
    sums = [np.concatenate([[0], np.cumsum(repeats * scaled**power)]) for power in range(3)]
    # Entry [i, j] describes a class of the distinct values i to j - 1.
    size, total, squares = (running[None, :] - running[:, None] for running in sums)
    cost = np.where(size > 0, squares - total**2 / np.maximum(size, 1), np.inf)
    best, last_starts = cost[0], []
    for _ in range(min(count, len(distinct)) - 1):
        extended = best[:, None] + cost
        last_starts.append(extended.argmin(axis=0))
        best = extended.min(axis=0)
    breaks, end = [], len(distinct)
    for starts in reversed(last_starts):
        end = starts[end]
        breaks.append(_roundest(distinct[end - 1], distinct[end], near=distinct[end]))
    return breaks[::-1]


def _roundest(low: float, high: float, near: float) -> float:
    """The roundest number above ``low`` and at most ``high``."""
    top = math.ceil(math.log10(max(abs(low), abs(high))))
    for exponent in range(top, top - 12, -1):
        for step in (10.0**exponent, 10.0**exponent / 2):
            multiples = (float(f"{(round(near / step) + k) * step:.12g}") for k in (0, -1, 1))
            for candidate in multiples:
                if low < candidate <= high:
                    return candidate
    return high
