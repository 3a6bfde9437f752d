"""Coverage of Fay-Herriot with several dates, several indicators, noisy covariates or BYM2.

The data are synthetic, and drawn from the model that is fitted, except in the study "demo".

Run: python benchmarks/simulate_joint_area_level.py [number of runs] [series indicators ...]
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd

import saekit as sae
from saekit.data.neighbours import neighbour_matrix
from saekit.methods.area_level.spatial import bym2_structure

Scores = dict[str, list[tuple[float, float, float]]]
QUICK = {"area": "area", "n_simulations": 0}
LAGS = [0.45**lag for lag in range(1, 6)]


def score(scores: Scores, label: str, rows: pd.DataFrame, truth: np.ndarray) -> None:
    estimate = rows["change" if "change" in rows else "estimate"].to_numpy()
    covered = (rows["lower"].to_numpy() <= truth) & (truth <= rows["upper"].to_numpy())
    scores[label].append(
        (np.mean((estimate - truth) ** 2), (rows["se"] ** 2).mean(), covered.mean())
    )


def draw_series(
    rng: np.random.Generator, covariance: np.ndarray, count: int = 40
) -> tuple[pd.DataFrame, np.ndarray]:
    """Sampling variances from 0.5 to 3, whose errors have a correlation of 0.45 a round apart."""
    dates = len(covariance)
    lags = np.abs(np.subtract.outer(range(dates), range(dates)))
    x, psi = rng.normal(size=(count, dates)), np.linspace(0.5, 3, count)[:, None].repeat(dates, 1)
    truth = 10 + x + 0.2 * np.arange(dates)
    truth += rng.multivariate_normal(np.zeros(dates), covariance, count)
    y = truth + np.sqrt(psi) * rng.multivariate_normal(np.zeros(dates), 0.45**lags, count)
    area, time = np.indices(y.shape)
    columns = {"area": area, "time": time, "x": x, "psi": psi, "y": y, "region": area % 5}
    return pd.DataFrame({name: each.ravel() for name, each in columns.items()}), truth


def series(rng: np.random.Generator, scores: Scores) -> None:
    def run(label: str, panel: pd.DataFrame, truth: np.ndarray, **options: object) -> None:
        options = {"sampling_correlation": LAGS, "time": "time", "variance": "psi"} | options
        options |= {"levels": "region", "population": "people"} if label == "Rao-Yu" else {}
        result = sae.fay_herriot("y ~ x", panel.assign(people=1), **QUICK, **options)
        changes = result.details["change"].query("indicator == @result.main_indicator")
        for level in ("area", "region") if label == "Rao-Yu" else ("area",):
            true = truth if level == "area" else truth.reshape(-1, 5, truth.shape[1]).mean(axis=0)
            name = label if level == "area" else f"{label}, regions"
            score(scores, f"{name}: last date", result.select(level=level), true[:, -1])
            moved = true[:, -1] - true[:, -2]
            score(scores, f"{name}: last change", changes[changes["level"] == level], moved)

    steps = np.arange(6)
    lags = np.abs(np.subtract.outer(steps, steps))
    panel, truth = draw_series(rng, 1 + 0.4 * 0.5**lags)
    alone = sae.fay_herriot("y ~ x", panel[panel["time"] == 5], variance="psi", **QUICK)
    score(scores, "Last date alone", alone.table, truth[:, -1])
    run("Rao-Yu", panel, truth)
    run("Rao-Yu, 15% missing", panel.assign(y=panel["y"].mask(rng.random(240) < 0.15)), truth)
    run("Rao-Yu, correlation ignored", panel, truth, sampling_correlation=0)
    walk = 1 + 0.2 * np.minimum.outer(steps, steps)
    run("Random walk", *draw_series(rng, walk), effects="random_walk")
    two = draw_series(rng, 1 + 0.1 * np.eye(2))
    run("Two dates, faint change", *two)
    run("Two dates, faint change, method='reml'", *two, method="reml")


def indicators(rng: np.random.Generator, scores: Scores) -> None:
    for correlation in (0.3, 0.8):
        x = rng.normal(size=(50, 2))
        truth = 10 + x + rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 50)
        psi = np.column_stack([np.linspace(1, 3, 50), rng.uniform(0.05, 0.3, 50)])
        figures = np.column_stack([x, psi, rng.normal(truth, np.sqrt(psi))])
        areas = pd.DataFrame(figures, columns=["x1", "x2", "v1", "v2", "y1", "y2"])
        areas["area"] = range(50)
        both = sae.fay_herriot(
            ["y1 ~ x1", "y2 ~ x2"], areas, variance=["v1", "v2"], sampling_correlation=0, **QUICK
        )
        alone = sae.fay_herriot("y1 ~ x1", areas, variance="v1", **QUICK)
        score(scores, f"Correlation {correlation}: alone", alone.table, truth[:, 0])
        score(scores, f"Correlation {correlation}: with a partner", both.select(), truth[:, 0])


def covariates(rng: np.random.Generator, scores: Scores) -> None:
    """Half of the areas have an error in their covariate; every tenth has no sample."""
    x, psi, doubt = rng.normal(0, 1.5, 80), np.linspace(0.5, 3, 80), np.arange(80) % 4 // 2 * 0.6
    truth = 10 + 2 * x + rng.normal(size=80)
    y = np.where(np.arange(80) % 10 == 0, np.nan, rng.normal(truth, np.sqrt(psi)))
    columns = {"x": rng.normal(x, np.sqrt(doubt)), "doubt": doubt, "psi": psi, "y": y}
    areas = pd.DataFrame({"area": range(80), **columns})
    for label, given in {"Ybarra-Lohr": {"x": "doubt"}, "Errors ignored": None}.items():
        result = sae.fay_herriot("y ~ x", areas, variance="psi", covariate_variance=given, **QUICK)
        score(scores, f"{label}: all areas", result.table, truth)
        score(scores, f"{label}: noisy areas", result.table[doubt > 0], truth[doubt > 0])


def bym2(rng: np.random.Generator, scores: Scores) -> None:
    """A map of 7 by 7 areas, with a variance of 0.16 of which half is spatial."""
    row, column = np.divmod(np.arange(49), 7)
    pairs = np.argwhere(abs(row[:, None] - row) + abs(column[:, None] - column) == 1)
    neighbours = pd.DataFrame(pairs, columns=["area", "neighbour"])
    codes = np.arange(49).astype(str)
    links = neighbour_matrix(codes, area="area", neighbours=neighbours, standardise=False)
    truth = rng.multivariate_normal(np.full(49, 5), 0.08 * (np.eye(49) + bym2_structure(links)))
    psi = rng.uniform(0.1, 0.6, 49)
    y = np.where(rng.random(49) < 0.15, np.nan, rng.normal(truth, np.sqrt(psi)))
    areas = pd.DataFrame({"area": range(49), "y": y, "psi": psi})
    for method in (None, "reml"):
        options = {"spatial": "bym2", "neighbours": neighbours, "method": method}
        result = sae.fay_herriot("y ~ 1", areas, variance="psi", **QUICK, **options)
        score(scores, f"BYM2, method={method!r}", result.table, truth)


def demo(rng: np.random.Generator, scores: Scores) -> None:
    """The demo country's poverty rates, from fresh surveys of 2020 and 2025."""
    rounds, truth = {}, {}
    for year in (2020, 2025):
        survey = sae.datasets.draw_survey(int(rng.integers(10**6)), year)
        options = {
            "area": "municipality",
            "indicators": "headcount",
            "poverty_line": "poverty_line",
        }
        rounds[year] = sae.direct(sae.Survey(survey, **sae.datasets.DESIGN), "income", **options)
        true = sae.datasets.truth(year).query(
            "level == 'municipality' and indicator == 'headcount'"
        )
        truth[year] = true.sort_values("area")["value"].to_numpy()
    formula = "headcount ~ schooling + urban + electricity + night_lights + remoteness"
    areas = sae.datasets.areas()
    both = sae.fay_herriot(formula, areas, direct=rounds, time="year", sampling_correlation=0)
    score(
        scores,
        "2025 alone",
        sae.fay_herriot(formula, areas, direct=rounds[2025]).table,
        truth[2025],
    )
    score(scores, "2025 with 2020", both.select(), truth[2025])
    score(scores, "Change", both.details["change"], truth[2025] - truth[2020])


def main(count: int, names: list[str]) -> None:
    warnings.simplefilter("ignore", sae.SaekitWarning)
    for study in (series, indicators, covariates, bym2, demo):
        if study.__name__ in names or not names:
            rng, scores = np.random.default_rng(0), defaultdict(list)
            for _ in range(count):
                study(rng, scores)
            means = {label: np.mean(runs, axis=0) for label, runs in scores.items()}
            table = pd.DataFrame(means, index=["true MSE", "stated", "coverage"]).T
            print(f"\n{study.__name__}, {count} runs\n{table.round(4).to_string()}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200, sys.argv[2:])
