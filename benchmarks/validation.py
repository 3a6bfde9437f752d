"""How often `validate` raises a false alarm, and how often it names a planted fault.

    python benchmarks/validation.py [sound] [faults] [swaps] [ranks] [speed] [real]

Every run draws a fresh survey from Kelamora, the synthetic country. The part "real" draws
from the real populations instead, and needs SAEKIT_POPULATIONS, as real_populations.py does.
"""

import itertools
import sys
import time
import warnings
from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from real_populations import load_sampler

import saekit as sae

SOUND_RUNS, FAULT_RUNS, SWAPS, RANK_RUNS = 50, 20, 120, 20
REAL_RUNS = 10
# These two say how precise a map is; the others say that something is wrong with it.
NOT_FAULTS = ["precision", "discrimination"]
LEVELS = ["province", "region"]
AREA_FORMULA = "headcount ~ schooling + roof_thatch + urban + electricity + motorbike"
ROOFS = ("thatch", "metal", "tile", "concrete")

boundaries = cache(sae.datasets.boundaries)
homes = cache(sae.datasets.census)


def draw(seed: int, year: int = 2020) -> sae.Survey:
    return sae.Survey(sae.datasets.draw_survey(seed, year=year), **sae.datasets.DESIGN)


def direct(survey: sae.Survey) -> sae.Estimates:
    return sae.direct(
        survey, "income", area="municipality", levels=LEVELS, poverty_line="poverty_line"
    )


def poverty_map(
    survey: sae.Survey,
    census: pd.DataFrame | None = None,
    effects: str = "area_cluster",
    n_bootstrap: int = 100,
) -> sae.Estimates:
    model = sae.nested_error(
        sae.datasets.FORMULA, survey, area="municipality", transform="log", effects=effects
    )
    return sae.census_eb(
        model,
        sae.Census(homes() if census is None else census, cluster="ea", size="members"),
        poverty_line="poverty_line",
        levels=LEVELS,
        n_bootstrap=n_bootstrap,
        progress=False,
    )


def sound() -> None:
    """The worst verdict of each run, and the checks behind it."""
    worst: dict[str, Counter[str]] = {"census_eb": Counter(), "fay_herriot": Counter()}
    raised: Counter[tuple[str, str, str]] = Counter()
    for seed in range(1, SOUND_RUNS + 1):
        survey = draw(seed)
        own = direct(survey)
        area_level = sae.fay_herriot(
            AREA_FORMULA, sae.datasets.areas(), direct=own, levels=LEVELS, population="population"
        )
        for name, result in ("census_eb", poverty_map(survey)), ("fay_herriot", area_level):
            outcome = sae.validate(result, own, boundaries=boundaries())
            worst[name][outcome.verdict] += 1
            rows = outcome.table.query("verdict in ['warn', 'fail']")
            raised.update((name, row.check, row.verdict) for row in rows.itertuples())
    print(f"Sound runs, of {SOUND_RUNS}:", {name: dict(counts) for name, counts in worst.items()})
    for key, count in sorted(raised.items()):
        print(" ", *key, count)


def faults() -> None:
    """A fault counts as named if the right check objects and its sentence gives the cause."""
    months = homes().assign(schooling=lambda rows: 12 * rows["schooling"])
    dearer = homes().assign(poverty_line=lambda rows: 1.15 * rows["poverty_line"])
    planted = {
        "schooling in months": (2020, {"census": months}, "survey and census", "another scale"),
        "no area effect": (2020, {"effects": "cluster"}, "area effect", "no area effect"),
        "census line 15% high": (2020, {"census": dearer}, "national figure", "mean does agree"),
        "census 5 years old": (2025, {}, "survey and census", "out of date"),
    }
    for fault, (year, options, check, words) in planted.items():
        verdicts: Counter[str] = Counter()
        for seed in range(101, 101 + FAULT_RUNS):
            survey = draw(seed, year)
            # Of these checks only the national one uses the estimates' errors.
            replicates = 100 if check == "national figure" else 0
            poverty = poverty_map(survey, n_bootstrap=replicates, **options)
            table = sae.validate(poverty, direct(survey)).table
            row = table.set_index("check").loc[check]
            verdicts[f"{row['verdict']}, {'named' if words in row['detail'] else 'not named'}"] += 1
        print(f"{fault}, of {FAULT_RUNS}:", dict(verdicts), flush=True)


def swaps() -> None:
    """Two roof types change places in one municipality; how large must the harm be to show?"""
    survey, rng, rows = draw(0), np.random.default_rng(0), []
    model = sae.nested_error(sae.datasets.FORMULA, survey, area="municipality", transform="log")

    def estimate(census: pd.DataFrame) -> sae.Estimates:
        options = {"poverty_line": "poverty_line", "indicators": "headcount", "levels": LEVELS}
        source = sae.Census(census, cluster="ea", size="members")
        return sae.census_eb(model, source, n_bootstrap=0, progress=False, **options)

    right, choices = estimate(homes()).select()["estimate"], list(itertools.combinations(ROOFS, 2))
    for code in rng.choice(right.index, SWAPS, replace=False):
        first, second = choices[rng.integers(len(choices))]
        roof, here = homes()["roof"].astype("str"), homes()["municipality"] == code
        roof = roof.mask(here & (roof == first), second).mask(here & (roof == second), first)
        wrong = estimate(homes().assign(roof=roof))
        detail = sae.validate(wrong).table.set_index("check").loc["unusual areas", "detail"]
        harm = 100 * abs(wrong.select().loc[code, "estimate"] - right[code])
        rows.append((harm, f"'roof' in '{code}'" in detail))
    table = pd.DataFrame(rows, columns=["points of poverty", "named"])
    bands = pd.cut(table["points of poverty"], [0, 1, 2, 5, 100], right=False)
    print(table.groupby(bands)["named"].agg(["size", "sum"]), flush=True)


def ranks() -> None:
    """Do the rank intervals, the chances and kappa hold against the true ranking?"""
    truth = sae.datasets.truth().query("level == 'municipality' and indicator == 'headcount'")
    true_rank, rows = truth.set_index("area")["value"].rank(ascending=False), []
    for seed in range(201, 201 + RANK_RUNS):
        poverty = poverty_map(draw(seed), n_bootstrap=200)
        table = sae.diagnostics.ranks(poverty, highest=30).set_index("area")
        actual = true_rank[table.index]
        kappa = sae.diagnostics.kappa(poverty, indicator="headcount", level="municipality")
        rows.append(
            {
                "rank inside its interval": actual.between(
                    table["rank_lower"], table["rank_upper"]
                ).mean(),
                "expected hits in top 30": table["chance_among"].head(30).sum(),
                "actual hits in top 30": (actual.head(30) <= 30).sum(),
                "implied Spearman": kappa.loc[0, "spearman"],
                "actual Spearman": table["rank"].corr(actual),
            }
        )
    print(pd.DataFrame(rows).mean().round(3).to_string())


def real() -> None:
    """Warnings on the sound maps of `map_poverty`, and on those of the normal model."""
    sampling, options = load_sampler(), {"poverty_line": "line", "levels": "region"}
    options["indicators"] = ["headcount", "gap"]
    for name, design in sampling.DESIGNS.items():
        homes, formula = sampling.load(name)
        census, rows = sae.Census(homes.drop(columns="y"), cluster="ea", size="members"), []
        for seed in range(REAL_RUNS):
            survey = sae.Survey(sampling.draw(homes, design, seed), **sampling.SURVEY)
            own = sae.direct(survey, "y", area="area", **options)
            quick = options | {"n_bootstrap": 50, "progress": False}
            sound = sae.map_poverty(formula, survey, census, area="area", **quick)
            model = sae.nested_error(formula, survey, area="area", transform="log_shift")
            region = np.random.default_rng(seed).choice(sound.hierarchy["region"].unique())
            raised = objections(raise_by_15_points(sound, region), own)
            rows.append(
                {
                    "map_poverty warned": len(objections(sound, own)) > 0,
                    "census_eb warned": len(objections(sae.census_eb(model, census, **quick), own))
                    > 0,
                    "raised region named": raised.str.contains(f"region '{region}'").any(),
                }
            )
        print(name, f"of {REAL_RUNS}:", pd.DataFrame(rows).sum().to_dict(), flush=True)


def objections(estimates: sae.Estimates, own: sae.Estimates) -> pd.Series:
    table = sae.validate(estimates, own).table
    return table.query("verdict in ['warn', 'fail'] and check not in @NOT_FAULTS")["detail"]


def raise_by_15_points(estimates: sae.Estimates, region: str) -> sae.Estimates:
    table, inside = estimates.table, estimates.hierarchy.query("region == @region")
    for level, codes in inside.items():
        rows = (table["level"] == level) & table["area"].isin(codes)
        table.loc[rows & (table["indicator"] == "headcount"), "estimate"] += 0.15
    return replace(estimates, _table=table)


def speed() -> None:
    survey = draw(0)
    poverty, own = poverty_map(survey, n_bootstrap=200), direct(survey)
    shapes, wall, cpu = boundaries(), time.perf_counter(), time.process_time()
    sae.validate(poverty, own, boundaries=shapes)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"validate, first call: {wall:.2f} s ({cpu:.2f} s of CPU)")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SaekitWarning)
    parts = {part.__name__: part for part in (speed, sound, faults, swaps, ranks, real)}
    for name in sys.argv[1:] or list(parts)[:-1]:
        parts[name]()
