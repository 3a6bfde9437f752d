"""Lesson 9: maps and reports."""

from functools import cache

import pandas as pd

import saekit as sae

from .checking import Exercise
from .poverty_maps import census_eb


def reliable(**rule: float) -> int:
    return int((census_eb().release(**rule).select()["quality"] == "reliable").sum())


def share_of_poor(priority: str, counted: str = "poor") -> float:
    rows = census_eb().select().eval("poor = estimate * population")
    return rows.nlargest(30, priority)[counted].sum() / rows[counted].sum()


@cache
def chances() -> pd.DataFrame:
    return sae.diagnostics.ranks(census_eb(), highest=30)


EXERCISES = {
    "9.1": Exercise(
        answer=lambda: reliable(caution_cv=0.25),
        lesson="No estimate has improved. Only the labels changed. So choose the rule before you "
        "see the results, and print it in the report.",
        mistakes={"That is the default rule. Use the result of .release(...).": reliable},
    ),
    "9.2": Exercise(
        answer=lambda: share_of_poor("estimate"),
        lesson="Most poor people live outside the poorest municipalities. The minister should "
        "hear that too.",
        mistakes={
            "That is their share of all people. Count the poor: estimate times population.": (
                lambda: share_of_poor("estimate", "population")
            ),
            "You chose the 30 with the most poor people. Choose by the rate.": (
                lambda: share_of_poor("poor")
            ),
        },
        tolerance=0.04,
    ),
    "9.3": Exercise(
        answer=lambda: int(chances()["chance_among"].between(0.2, 0.8).sum()),
        lesson="For these places the data cannot decide. A field visit, or a smaller grant to "
        "each, is fairer than a sharp cut.",
        mistakes={
            "Those are the clear cases, above 0.8. Count the doubtful ones.": (
                lambda: int((chances()["chance_among"] > 0.8).sum())
            ),
            "Leave out the clear cases, above 0.8.": (
                lambda: int((chances()["chance_among"] >= 0.2).sum())
            ),
        },
    ),
}
