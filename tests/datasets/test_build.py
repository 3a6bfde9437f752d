"""The generator makes the files that are shipped."""

import geopandas as gpd
import pandas as pd
import shapely

from saekit import datasets
from saekit.datasets.build import make_tables, write_tables


def test_generator_reproduces_the_shipped_files(tmp_path):
    tables = make_tables()
    write_tables(tables, tmp_path)
    readers = {".csv": pd.read_csv, ".parquet": pd.read_parquet, ".geojson": gpd.read_file}
    for name in tables:
        read = readers[(tmp_path / name).suffix]
        made, shipped = read(tmp_path / name), read(datasets.path(name))
        if "geometry" in made:
            # Versions of GEOS may simplify a border differently, by a cell or two.
            shapes = [frame.pop("geometry").to_numpy() for frame in (made, shipped)]
            assert shapely.hausdorff_distance(*shapes).max() < 0.01
        pd.testing.assert_frame_equal(made, shipped, rtol=1e-9, obj=name)
