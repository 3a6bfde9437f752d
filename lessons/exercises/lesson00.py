"""Lesson 0: why small areas?"""

import saekit as sae

from .checking import Exercise


def _households(*urban: int) -> int:
    return sae.datasets.survey()["urban"].isin(urban).sum()


def _recommended(**data: bool) -> str:
    return sae.diagnostics.possible_methods(**data).query("recommended")["method"].iloc[0]


EXERCISES = {
    "0.1": Exercise(
        answer=lambda: _households(1),
        lesson="You chose rows and counted them. Most work with tables is made of such steps.",
        mistakes={
            "That is every household. Choose the urban rows first.": lambda: _households(0, 1),
            "Those are the rural households. Ask for urban == 1.": lambda: _households(0),
        },
    ),
    "0.2": Exercise(
        answer=(1 - 0.2) / (0.2 * 0.1**2),
        lesson="For 300 municipalities that is 120,000 interviews: about 20 times our survey.",
        mistakes={
            "Square the CV: write cv**2.": (1 - 0.2) / (0.2 * 0.1),
            "Put brackets around the denominator: (p * cv**2).": (1 - 0.2) / 0.2 * 0.1**2,
            "That gives a standard error of 0.1. The CV is SE / p.": 0.2 * 0.8 / 0.1**2,
        },
    ),
    "0.3": Exercise(
        answer=lambda: _recommended(survey=True, areas=True),
        lesson="The Fay-Herriot model needs only a table of areas. It is in lesson 4.",
        mistakes={
            "That method needs census records, and this office has none.": "census_eb",
            "That is possible, but it does not use the satellite covariates.": "bare",
            "That is possible, but it gives nothing for districts with no sample.": "direct",
        },
    ),
}
