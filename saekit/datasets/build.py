"""Make the fictional country from one seed: ``python -m saekit.datasets.build [FOLDER]``."""

import argparse
import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from saekit.core.runtime import bundled, replacing
from saekit.datasets._country import CLUSTERS, HOUSEHOLDS_PER_CLUSTER, SURVEY_SEEDS, SamplingFrame
from saekit.datasets._geography import make_municipalities
from saekit.datasets._households import (
    IDENTITY,
    area_table,
    make_children,
    make_populations,
    settle,
    true_poverty,
    true_undernutrition,
)

SEED = 2021


def make_tables(seed: int = SEED) -> dict[str, pd.DataFrame]:
    """Every generated table, by its file name inside the data folder."""
    # A stream for each part, so that changing one part leaves the earlier ones as they were.
    land, towns, homes, births, records = (np.random.default_rng([seed, part]) for part in range(5))
    places = settle(towns, make_municipalities(land))
    before, after = make_populations(homes, places)
    children = make_children(births, before)
    changed = [name for name in after if not after[name].equals(before[name])]
    truth = [
        true_poverty(before).assign(year=2020),
        true_undernutrition(children.merge(before, on="household")).assign(year=2020),
        true_poverty(after).assign(year=2025),
    ]
    return {
        "municipalities.geojson": places[[*IDENTITY, "geometry"]],
        "areas.csv": area_table(records, places, before),
        "census.parquet": before.drop(columns="income"),
        "survey.csv": _survey(before, 2020),
        "survey_2025.csv": _survey(after, 2025),
        # The two household files follow the census row for row, and hold only what differs.
        "truth/households_2020.parquet": before[["income"]],
        "truth/households_2025.parquet": after[changed],
        "truth/children.parquet": children,
        "truth/indicators.csv": pd.concat(truth, ignore_index=True),
    }


def _survey(population: pd.DataFrame, year: int) -> pd.DataFrame:
    return SamplingFrame(population).draw(SURVEY_SEEDS[year], CLUSTERS, HOUSEHOLDS_PER_CLUSTER)


def write_tables(tables: dict[str, pd.DataFrame], folder: Path) -> None:
    """Write each table in the format that its name asks for."""
    for name, table in tables.items():
        with replacing(folder / name) as scratch:
            if name.endswith(".geojson"):
                scratch.write_text(_geojson(table), encoding="utf-8", newline="\n")
            elif name.endswith(".parquet"):
                table.to_parquet(scratch, index=False, compression="zstd", compression_level=9)
            else:
                table.to_csv(scratch, index=False, encoding="utf-8", lineterminator="\n")


def _geojson(shapes: gpd.GeoDataFrame) -> str:
    features = [json.dumps(f, separators=(",", ":")) for f in shapes.iterfeatures(drop_id=True)]
    return '{"type":"FeatureCollection","features":[\n' + ",\n".join(features) + "\n]}\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Write the fictional country's synthetic data.")
    parser.add_argument("folder", nargs="?", type=Path, default=bundled("data"))
    folder = parser.parse_args().folder
    tables = make_tables()
    write_tables(tables, folder)
    from saekit.datasets._rasters import write_rasters  # it needs the extra "raster"

    shapes, areas = tables["municipalities.geojson"], tables["areas.csv"]
    write_rasters(np.random.default_rng([SEED, 5]), shapes, areas, folder)
    print(f"Wrote the synthetic data to {folder}")
