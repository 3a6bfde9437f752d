"""Lesson 10: your own data."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import saekit as sae

from .checking import Exercise

LINE = 12_000
# The practice files have other names than the demo country, as an office's own files will.
NAMES = {
    "municipality": "commune",
    "ea": "psu",
    "members": "hhsize",
    "schooling": "educ",
    "roof": "roof",
    "electricity": "electric",
    "motorbike": "motorbike",
}
SURVEY_NAMES = NAMES | {"weight": "hhweight", "stratum": "strat", "income": "pcinc"}


@cache
def practice_survey() -> pd.DataFrame:
    survey = sae.datasets.survey().query("region == '01'")
    return survey[list(SURVEY_NAMES)].rename(columns=SURVEY_NAMES).reset_index(drop=True)


def write_practice_files(folder: str) -> list[str]:
    """Write one region of the synthetic country as an office might hold it, and list the files."""
    target = Path(folder)
    target.mkdir(exist_ok=True)
    census = sae.datasets.census().query("region == '01'")[list(NAMES)].rename(columns=NAMES)
    shapes = sae.datasets.boundaries().query("region == '01'").rename(columns=NAMES)
    writers = {
        "survey.dta": lambda path: practice_survey().to_stata(path, write_index=False),
        "census.csv": lambda path: census.to_csv(path, index=False),
        "communes.geojson": shapes[["commune", "name", "geometry"]].to_file,
    }
    for name, write in writers.items():
        if not (target / name).exists():
            write(target / name)
    return list(writers)


def rate(*weights: str) -> float:
    survey = practice_survey()
    return float(np.average(survey["pcinc"] < LINE, weights=survey[list(weights)].prod(axis=1)))


def communes() -> int:
    return int(sae.datasets.areas().eval("region == '01'").sum())


EXERCISES = {
    "10.1": Exercise(
        answer=lambda: communes() - practice_survey()["commune"].nunique(),
        lesson="That is normal: they get estimates from the model. A code that is only in the "
        "survey would be a real problem.",
        mistakes={
            "Those are the communes with a sample.": lambda: practice_survey()["commune"].nunique(),
            "Those are all the communes of the census.": communes,
        },
    ),
    "10.2": Exercise(
        answer=lambda: rate("hhweight"),
        lesson="Poor households are larger, so the rate for households is lower. No check can "
        "know which you meant. Only the official figure can tell you.",
        mistakes={
            "That rate counts people. Leave out size=.": lambda: rate("hhweight", "hhsize"),
            "Keep the weight. Leave out only size=.": rate,
        },
    ),
    "10.3": Exercise(
        answer="b",
        lesson="A table of areas is enough for Fay-Herriot. Choose it at the top of the form.",
        mistakes={
            "map_poverty needs the record of each census household.": "a",
            "Direct estimates are too weak for most communes, and absent for some.": "c",
        },
    ),
}
