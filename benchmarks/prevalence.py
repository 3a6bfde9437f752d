"""How well `prevalence` covers, in simulation and on real populations; its speed, and `zonal`'s.

    python benchmarks/prevalence.py [simulation] [real] [speed]

The part "real" needs SAEKIT_POPULATIONS, as real_populations.py does.
"""

import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from real_populations import load_sampler, true_values
from scipy import special

import saekit as sae
from saekit.data.neighbours import neighbour_matrix
from saekit.methods.area_level.spatial import bym2_structure

RUNS, SAMPLES = 150, 4


def squares(rows: int, columns: int) -> gpd.GeoDataFrame:
    y, x = np.divmod(np.arange(rows * columns), columns)
    return gpd.GeoDataFrame(
        {"area": np.arange(len(x))}, geometry=shapely.box(x, y, x + 1, y + 1), crs=32736
    )


def simulated(
    shapes: gpd.GeoDataFrame, place: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    """One run, with variance 0.16, phi 0.5 and correlation 0.08: the estimates beside the truth."""
    codes, count = shapes["area"].astype(str).to_numpy(), len(shapes)
    links = neighbour_matrix(codes, area="area", boundaries=shapes, standardise=False)
    root = np.linalg.cholesky(0.16 * (np.eye(count) + bym2_structure(links)) / 2)
    areas = pd.DataFrame(
        {"area": codes, "x": rng.normal(size=count), "urban": rng.beta(2, 5, count)}
    )
    rural = -0.5 + 0.3 * areas["x"].to_numpy() + root @ rng.standard_normal(count)
    town = rng.random(len(place)) < np.minimum(2 * areas["urban"].to_numpy()[place], 1)
    p, n = special.expit(rural[place] + town), rng.integers(6, 16, len(place))
    y = rng.binomial(n, rng.beta(11.5 * p, 11.5 * (1 - p)))
    survey = sae.Survey(pd.DataFrame({"area": place, "urban": 1 * town, "n": n, "y": y}))
    options = {"urban": "urban", "trials": "n", "boundaries": shapes, "progress": False}
    rows = sae.prevalence("y ~ x", survey, areas, area="area", **options).select()
    share = areas["urban"].to_numpy()
    return rows.assign(truth=share * special.expit(rural + 1) + (1 - share) * special.expit(rural))


def scores(rows: pd.DataFrame) -> pd.Series:
    error = rows["estimate"] - rows["truth"]
    found = {
        "bias": error.mean(),
        "rmse": np.sqrt((error**2).mean()),
        "stated": np.sqrt((rows["se"] ** 2).mean()),
        "coverage": rows["truth"].between(rows["lower"], rows["upper"]).mean(),
    }
    return (100 * pd.Series(found)).round(1)


def simulation() -> None:
    rng, shapes = np.random.default_rng(0), squares(7, 7)
    runs = [
        simulated(shapes, np.arange(49).repeat(rng.integers(0, 6, 49)), rng) for _ in range(RUNS)
    ]
    print(scores(pd.concat(runs)).to_string(), flush=True)


def real() -> None:
    """Being poor, on the area means of the design's covariates. These files have no maps."""
    sampling = load_sampler()
    for name, design in sampling.DESIGNS.items():
        homes, _ = sampling.load(name)
        truth = true_values(homes)
        homes["poor"] = 1 * (homes["y"] < homes["line"])
        means = [f"area_{column}" for column in design[2].split() if column != "urban"]
        areas = homes.groupby(["area", "region"], as_index=False)[means].first()
        areas["people"] = areas["area"].map(homes.groupby("area")["members"].sum())
        if urban := "urban" in homes and "urban":
            townspeople = (homes["urban"] * homes["members"]).groupby(homes["area"]).sum()
            areas["urban"] = areas["area"].map(townspeople) / areas["people"]
        options = {"area": "area", "urban": urban, "levels": "region", "population": "people"}
        options["cluster_size"] = homes["members"].sum() / homes["ea"].nunique()
        formula, tables = "poor ~ " + " + ".join(means), []
        for seed in range(SAMPLES):
            survey = sae.Survey(sampling.draw(homes, design, seed), **sampling.SURVEY)
            tables.append(sae.prevalence(formula, survey, areas, progress=False, **options).table)
        rows = pd.concat(tables).assign(indicator="headcount").join(truth, on=truth.index.names)
        sampled = np.where(rows["n"] > 0, "sampled", "unsampled")
        part = rows["level"].where(rows["level"] != "area", sampled).to_numpy()
        print(name, rows.groupby(part).apply(scores).to_string(), sep="\n", flush=True)


def speed() -> None:
    rng, shapes = np.random.default_rng(0), squares(25, 28)
    start = time.process_time()
    simulated(shapes, rng.integers(0, 700, 2000), rng)
    print(f"prevalence, 700 areas and 2,000 clusters: {time.process_time() - start:.1f} s of CPU")
    with tempfile.TemporaryDirectory() as folder:
        path, side = Path(folder) / "lights.tif", 6000
        grid = rasterio.Affine(28 / side, 0, 0, 0, -25 / side, 25)
        with rasterio.open(
            path, "w", "GTiff", side, side, 1, "EPSG:32736", grid, "float32", tiled=True
        ) as file:
            file.write(rng.random((side, side), dtype=np.float32), 1)
        tracemalloc.start()
        start = time.process_time()
        sae.zonal(shapes, {"lights": path}, area="area")
        seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1] / 2**20
    print(f"zonal, 36 million cells: {seconds:.1f} s of CPU, {peak:.0f} MiB of arrays at most")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SaekitWarning)
    parts = {part.__name__: part for part in (simulation, real, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
