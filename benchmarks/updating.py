"""Score ways of updating a poverty map against the synthetic country's truth of 2025.

Six surveys of 2020 each give a map and a pseudo-census, and each is updated with eight fresh
surveys of 2025. Figures are for the headcount, in percent, averaged over areas and surveys.

Run: python benchmarks/updating.py
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import saekit as sae

OLD_SURVEYS, NEW_SURVEYS = 6, 8
KEPT = ["roof", "urban", "electricity", "piped_water", "motorbike"]
TIME_INVARIANT = "income ~ urban + members + young_children + female_head + remoteness"
OPTIONS = {"poverty_line": "poverty_line", "indicators": "headcount", "progress": False}
LEVELS = ["province", "region"]
KEYS = ["level", "area"]


def survey(seed: int, year: int) -> sae.Survey:
    return sae.Survey(sae.datasets.draw_survey(seed, year), **sae.datasets.DESIGN)


def truth(year: int) -> pd.Series:
    return sae.datasets.truth(year).query("indicator == 'headcount'").set_index(KEYS)["value"]


def score(table: pd.DataFrame, column: str, true: pd.Series) -> pd.DataFrame:
    """A row for each level."""
    rows = table.set_index(KEYS).join(true)
    error = rows[column] - rows["value"]
    covered = rows["value"].between(rows["lower"], rows["upper"])
    scores = {"bias": error, "rmse": error**2, "se": rows["se"] ** 2, "coverage": covered}
    return pd.DataFrame(scores).groupby("level").mean().reset_index()


def updates(census: sae.Census, old_seed: int) -> Iterator[tuple[str, sae.Estimates]]:
    fitting = {"area": "municipality", "transform": "log"}
    mapping = {"levels": LEVELS, "seed": old_seed, **OPTIONS}
    model = sae.nested_error(sae.datasets.FORMULA, survey(old_seed, 2020), **fitting)
    old = sae.census_eb(model, census, n_bootstrap=100, pseudo_census=KEPT, **mapping)
    old_ell = sae.ell(model, census, n_simulations=100, pseudo_census=KEPT, **mapping)
    yield "No update", old
    for repeat in range(NEW_SURVEYS):
        new = survey(1000 + NEW_SURVEYS * old_seed + repeat, 2025)
        refitted = sae.nested_error(TIME_INVARIANT, new, **fitting)
        yield "ELL, time-invariant", sae.ell(refitted, census, n_simulations=60, **mapping)
        yield (
            "Census EB, time-invariant",
            sae.census_eb(refitted, census, n_bootstrap=40, **mapping),
        )
        for by in (None, "region"):
            for drift in (False, True):
                label = f"ESPREE, {by or 'national'}" + (", drift" if drift else "")
                yield label, sae.espree(old, new, "income", by=by, drift=drift, **OPTIONS)
        yield (
            "ESPREE from ELL, region, drift",
            sae.espree(old_ell, new, "income", by="region", drift=True, **OPTIONS),
        )


def summarise(scores: list[pd.DataFrame]) -> str:
    table = pd.concat(scores).query("level != 'national'").sort_values("level", kind="stable")
    groups = table.groupby(["level", "method"], sort=False)
    means = groups.mean()
    means[["rmse", "se"]] = np.sqrt(means[["rmse", "se"]])
    means["lowest coverage"] = groups["coverage"].min()
    return (100 * means).round(1).to_string()


def main() -> None:
    warnings.simplefilter("ignore", sae.SaekitWarning)
    census = sae.Census(sae.datasets.census(), cluster="ea", size="members")
    later, change = truth(2025), truth(2025) - truth(2020)
    rates, changes, alarms = [], [], []
    for old_seed in range(OLD_SURVEYS):
        for method, result in updates(census, old_seed):
            rates.append(score(result.table, "estimate", later).assign(method=method))
            # Changes and the drift check are the same with and without the drift option.
            if method.endswith("drift"):
                details = result.details
                changes.append(score(details["change"], "change", change).assign(method=method))
                alarms.append((method, "drift found" in set(details["drift"]["verdict"])))
    print("Rates in 2025", summarise(rates), "\nChange since 2020", summarise(changes), sep="\n")
    found = pd.DataFrame(alarms, columns=["method", "found"]).groupby("method", sort=False).mean()
    print("\nSurveys in which drift was found", (100 * found).round(0).to_string(), sep="\n")


if __name__ == "__main__":
    main()
