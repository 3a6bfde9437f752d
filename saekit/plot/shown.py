"""Which figures may be shown, and which rows a figure is about."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from saekit.errors import SaekitError, choose, listing, suggest
from saekit.estimates import Estimates, require_estimates
from saekit.inputs.codes import code_text, loose_key
from saekit.locale import Locale


def released_table(estimates: Estimates) -> pd.DataFrame:
    """The table, in which withheld figures are blank, with a column ``withheld``."""
    return estimates.table.assign(withheld=estimates.withheld)


def marked(value: str, quality: str, locale: Locale) -> str:
    """A printed value that has no grade beside it, with the grade if that is unreliable."""
    return f"{value} ({locale.quality(quality)})" if quality == "unreliable" else value


@dataclass(frozen=True, eq=False)
class Selection:
    """The released rows of one indicator and level, indexed by area."""

    rows: pd.DataFrame
    indicator: str
    level: str
    kind: str
    within: tuple[str, str] | None


def select(
    estimates: Estimates,
    indicator: str | None = None,
    level: str | None = None,
    within: Mapping[str, object] | None = None,
) -> Selection:
    """Pick rows; by default the main indicator at the finest level."""
    require_estimates(estimates, "The first argument")
    if indicator is None:
        indicator = estimates.main_indicator
    choose("indicator", indicator, estimates.indicators)
    table = released_table(estimates)
    table = table[table["indicator"] == indicator]
    level = choose(
        "level", estimates.area if level is None else level, list(table["level"].unique())
    )
    rows = table[table["level"] == level].set_index("area")
    place = None
    if within is not None:
        place = _place(estimates, level, within)
        members = estimates.hierarchy.loc[estimates.hierarchy[place[0]] == place[1], level]
        rows = rows[rows.index.isin(members)]
    return Selection(rows, indicator, level, estimates.kinds[indicator], place)


def levels_above(estimates: Estimates, level: str) -> list[str]:
    """The levels that nest this one, nearest first, without the nation."""
    nesting = {name: codes.tolist() for name, codes in estimates.hierarchy.items()}
    if level not in nesting:
        return []
    count = len(set(nesting[level]))
    above = [
        other
        for other, codes in nesting.items()
        if other not in (level, estimates.area)
        and len(set(zip(nesting[level], codes, strict=True))) == count
    ]
    return sorted(above, key=lambda other: -len(set(nesting[other])))


def _place(estimates: Estimates, level: str, within: Mapping[str, object]) -> tuple[str, str]:
    if not isinstance(within, Mapping) or len(within) != 1:
        raise SaekitError('within takes one level and one code, such as {"province": "03"}.')
    ((parent, code),) = within.items()
    above = levels_above(estimates, level)
    if parent not in above:
        raise SaekitError(
            f"within names '{parent}', which is not a level above '{level}' in these estimates. "
            + (f"Use {listing(above)}." if above else "Estimate with levels=[...] to have one.")
        )
    codes, wanted = list(estimates.hierarchy[parent].unique()), code_text(code)
    found = [wanted] if wanted in codes else [c for c in codes if loose_key(c) == loose_key(wanted)]
    if len(found) != 1:
        raise SaekitError(
            f"There is no {parent} '{wanted}'.{suggest(wanted, codes)} "
            f"The codes are {listing(codes)}."
        )
    return parent, found[0]
