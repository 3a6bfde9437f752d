"""The fictional country as an office would hold it: the same households, not yet harmonised."""

import shutil
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.columns import as_list
from saekit.core.messages import SaekitError, listing
from saekit.core.options import choose
from saekit.core.runtime import replacing
from saekit.datasets import _country
from saekit.datasets._files import path

SEED = 2022
_YES_NO = {1: "Yes", 2: "No"}
_REFUSED, _SURVEY_UNKNOWN, _CENSUS_UNKNOWN = 99_999_998, 98, 99
_FILES = (
    *("survey_households.dta", "survey_persons.csv", "census.dat", "census.dcf"),
    *("boundary_changes.csv", "night_lights.csv", "areas.csv", "municipalities.geojson"),
    *("study.toml", "README.txt"),
)


def write_raw(folder: str | PathLike[str], *, regions: str | Sequence[str] | None = None) -> Path:
    """Write the synthetic survey and census as raw files, with a study file that prepares them.

    The files have rows for persons, other names and codings, codes that restart, towns that share
    a name, codes for "no answer" and old boundaries. The study gives the clean files' estimates.

    Parameters
    ----------
    folder
        Where to write them; about 30 MB. If it already has them, they are left as they are.
    regions
        Only these regions, such as ``["02", "05"]``, which makes everything quicker.

    Returns
    -------
    pathlib.Path
        The study file, for `saekit.check_study` and `saekit.run_study`.
    """
    target, areas = Path(folder), _country.areas()
    known = list(areas["region"].unique())
    chosen = sorted({choose("regions", code, known) for code in as_list(regions) or known})
    readme = f"{_text('raw/README.txt')}\nRegions: {', '.join(chosen)}\n"
    if present := [name for name in _FILES if (target / name).exists()]:
        if present == list(_FILES) and (target / "README.txt").read_bytes() == readme.encode():
            return target / "study.toml"
        raise SaekitError(f"{target} already has {listing(present)}. Choose an empty folder.")

    rng = np.random.default_rng(SEED)
    census, survey, areas = (
        table[table["region"].isin(chosen)].reset_index(drop=True)
        for table in (_country.census(), _country.survey(), areas)
    )
    areas["name"] = _with_namesakes(areas, survey)
    persons, changes = _persons(rng, census), _boundary_changes(census)
    refusers = census[
        census["ea"].isin(survey["ea"]) & ~census["household"].isin(survey["household"])
    ]
    design = survey[["ea", "stratum", "weight"]].drop_duplicates("ea")
    refusers = refusers.sample(len(survey) // 30, random_state=rng).merge(design, on="ea")
    visited = pd.concat([survey, refusers]).sort_values("household", ignore_index=True)

    # Everything but [survey] and [census] is the clean study's.
    clean = _text("study.toml")
    study = clean[: clean.index("[survey]")] + _text("raw/preparation.toml")
    names = ["municipality", "province", "region", "name", "province_name", "region_name"]
    shapes = _country.boundaries()[["municipality", "geometry"]].merge(areas[names])
    texts = {
        "survey_persons.csv": _csv(_survey_persons(persons, visited)),
        "boundary_changes.csv": _csv(changes),
        "night_lights.csv": _csv(census[["ea", "night_lights"]].drop_duplicates()),
        "areas.csv": _csv(areas[[*names, "remoteness"]]),
        "municipalities.geojson": shapes.to_json(drop_id=True),
        "study.toml": study + clean[clean.index("[areas]") :],
    }
    with replacing(target / "survey_households.dta") as scratch:
        _write_survey(rng, visited, areas, scratch)
    with replacing(target / "census.dat") as scratch:
        scratch.write_bytes(_census_lines(rng, census, persons, changes))
    with replacing(target / "census.dcf") as scratch:
        shutil.copyfile(path("raw/census.dcf"), scratch)
    for name, text in (texts | {"README.txt": readme}).items():
        with replacing(target / name) as scratch:
            scratch.write_bytes(text.encode())
    return target / "study.toml"


def _text(name: str) -> str:
    return path(name).read_text(encoding="utf-8")


def _csv(table: pd.DataFrame) -> str:
    return table.to_csv(index=False, lineterminator="\n")


def _with_namesakes(areas: pd.DataFrame, survey: pd.DataFrame) -> pd.Series:
    """Every fourth unsampled town takes the name of a sampled one, far down the list."""
    names, sampled = areas["name"].copy(), areas["municipality"].isin(survey["municipality"])
    takers = areas.index[~sampled][::4]
    names[takers] = names[sampled].to_numpy()[::-1][: len(takers)]
    return names


def _persons(rng: np.random.Generator, homes: pd.DataFrame) -> pd.DataFrame:
    """Members that add up to each household: its head first, then its children under five."""
    members = homes["members"].to_numpy()
    home = np.repeat(np.arange(len(homes)), members)
    place = np.arange(len(home)) - np.repeat(members.cumsum() - members, members)
    of_home = {name: homes[name].to_numpy()[home] for name in homes.select_dtypes("number")}
    head, young = place == 0, (place > 0) & (place <= of_home["young_children"])
    spouse = (place == of_home["young_children"] + 1) & (rng.random(len(home)) < 0.8)
    head_age = 2020 - of_home["head_birth_year"]
    ages = [
        head_age,
        rng.integers(0, 5, len(home)),
        (head_age + rng.normal(0, 4, len(home))).clip(18),
    ]
    age = np.select([head, young, spouse], ages, 5 + rng.exponential(13, len(home))).clip(max=95)
    years = np.minimum(of_home["schooling"] + rng.integers(-3, 5, len(home)), age - 6).clip(0, 18)
    female_head = of_home["female_head"]
    female = np.select(
        [head, spouse], [female_head, 1 - female_head], rng.integers(0, 2, len(home))
    )
    # Only answers that the study does not need go missing, so that it can reach the clean result.
    unknown = ~head & ~young & (rng.random((2, len(home))) < 0.02)
    return pd.DataFrame(
        {
            "home": home,
            "household": homes["household"].array.take(home),
            "relation": np.select([head, spouse, age < head_age - 15], [1, 2, 3], 4),
            "sex": 1 + female,
            "age": np.where(unknown[0], -1, age.astype(int)),
            "educ": np.where(
                unknown[1], -1, np.where(head, of_home["schooling"], years.astype(int))
            ),
        }
    )


def _survey_keys(household: pd.Series) -> pd.DataFrame:
    parts = {"town": slice(0, 4), "psu": slice(4, 7), "hh": slice(7, 10)}
    return pd.DataFrame({name: household.str[part].astype("int32") for name, part in parts.items()})


def _survey_persons(persons: pd.DataFrame, visited: pd.DataFrame) -> pd.DataFrame:
    listed = persons[persons["household"].isin(visited["household"])]
    answers = listed[["relation", "sex", "age", "educ"]].replace(-1, _SURVEY_UNKNOWN)
    return _survey_keys(listed["household"]).join(answers)


def _write_survey(
    rng: np.random.Generator, homes: pd.DataFrame, areas: pd.DataFrame, file: Path
) -> None:
    stratum, strata = pd.factorize(homes["stratum"], sort=True)
    unsure = (homes["electricity"] == 0) & (rng.random(len(homes)) < 0.08)
    questions = {
        "reg": ("Region", homes["region"]),
        "prov": ("Province", homes["province"]),
        "strat": ("Stratum", stratum + 1),
        "wt": ("Household weight (4 decimals)", (homes["weight"] * 10_000).round()),
        "area": ("Urban or rural area", 2 - homes["urban"]),
        "h1": (
            "Main material of the roof",
            homes["roof"].map({"thatch": 11, "metal": 21, "tile": 31, "concrete": 32}),
        ),
        "h2": ("Household has electricity", np.where(unsure, 8, 2 - homes["electricity"])),
        "h3": ("Drinking water is piped", 2 - homes["piped_water"]),
        "h4": ("Household owns a motorbike", 2 - homes["motorbike"]),
        "h5": ("Household lives by farming", 2 - homes["farming"]),
        "spending": (
            "Household spending in a year",
            (homes["income"] * homes["members"]).fillna(_REFUSED),
        ),
    }
    table = _survey_keys(homes["household"]).assign(**{n: v for n, (_, v) in questions.items()})
    labels = {
        "prov": dict(zip(areas["province"].astype(int), areas["province_name"], strict=True)),
        "town": dict(zip(areas["municipality"].astype(int), areas["name"], strict=True)),
        "strat": dict(enumerate(strata, start=1)),
        "area": {1: "Urban", 2: "Rural"},
        "h1": {11: "Grass or straw", 21: "Iron sheets", 31: "Clay tiles", 32: "Cement slab"},
        "h2": _YES_NO | {8: "Don't know"},
        **dict.fromkeys(("h3", "h4", "h5"), _YES_NO),
        "spending": {_REFUSED: "Refused"},
    }
    keys = {"town": "Municipality", "psu": "Enumeration area", "hh": "Household number"}
    table.astype("int32").to_stata(
        file,
        version=118,
        write_index=False,
        data_label="Income survey of Kelamora (fictional country, synthetic data)",
        variable_labels=keys | {name: question for name, (question, _) in questions.items()},
        value_labels=labels,
    )


def _boundary_changes(census: pd.DataFrame) -> pd.DataFrame:
    """In each region, since the census: two towns merged, one split, and one changed province."""
    eas = census[["ea", "municipality", "province", "region"]].drop_duplicates()
    changes = []
    for _, region in eas.groupby("region"):
        first, second = (rows for _, rows in list(region.groupby("province"))[:2])
        towns = [rows for _, rows in first.groupby("municipality") if len(rows) > 1]
        here, there = first["province"].iloc[0], second["province"].iloc[0]
        for rows, old_town, first_number in (
            (towns[0].iloc[len(towns[0]) // 2 :], f"{here}20", 1),  # was a town of its own
            (towns[2], towns[1]["municipality"].iloc[0], 301),  # was a part of its neighbour
            (towns[3], f"{there}20", 1),  # lay in the other province
        ):
            old = [f"{old_town}{first_number + number:03d}" for number in range(len(rows))]
            changes.append(rows.assign(old=old).rename(columns={"ea": "new"}))
    return pd.concat(changes)[["old", "new", "municipality", "province"]]


def _census_lines(
    rng: np.random.Generator, homes: pd.DataFrame, persons: pd.DataFrame, changes: pd.DataFrame
) -> bytes:
    """Household and person records, at the places that ``census.dcf`` gives."""
    ea = homes["ea"].map(changes.set_index("new")["old"]).fillna(homes["ea"])
    key = (homes["region"] + ea + homes["household"].str[7:]).astype("int64").to_numpy()
    heads_or_tails = rng.integers(0, 2, (2, len(homes)))
    roof = homes["roof"].map({"concrete": 1, "tile": 2, "metal": 3, "thatch": 5})
    answers = [
        1 + homes["urban"],
        roof + (roof == 3) * heads_or_tails[0],
        2 - homes["electricity"],
        3 - 2 * homes["piped_water"] + heads_or_tails[1],
        2 - homes["motorbike"],
        2 - homes["farming"],
    ]
    vacant = np.unique(key // 1000) * 1000 + 500
    members = persons[["relation", "sex", "age", "educ"]].replace(-1, _CENSUS_UNKNOWN)
    keys = [key, vacant, key[persons["home"]]]
    lines = [
        _digits((1, 1), (keys[0], 11), (1, 1), *((answer, 1) for answer in answers)),
        _digits((1, 1), (keys[1], 11), (2, 1)),
        _digits((2, 1), (keys[2], 11), *zip(members.to_numpy().T, (1, 1, 2, 2), strict=True)),
    ]
    in_order = np.concatenate(lines)[np.argsort(np.concatenate(keys), kind="stable")]
    return in_order.tobytes().replace(b"\0", b"")


def _digits(*fields: tuple[Any, int]) -> np.ndarray:
    """A line for each row, with each field filled to its width with zeros. Unused places are 0."""
    lines = np.zeros((np.size(fields[1][0]), 20), dtype=np.uint8)
    place = 0
    for values, width in fields:
        for power in reversed(range(width)):
            lines[:, place] = np.asarray(values) // 10**power % 10 + ord("0")
            place += 1
    lines[:, place] = ord("\n")
    return lines
