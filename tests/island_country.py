"""A synthetic country as awkward as a real one: a crowded capital, and islands far out at sea."""

import geopandas
import numpy as np
import pandas as pd
import shapely

import saekit as sae

STEMS = ["San José", "Santa María de los Ángeles del Valle Alto", "General Emilio Buenaventura"]


def shapes(count, seed=0):
    """About 600 by 900 km of towns, 12 of them in the capital; then 5 and 1 on remote islands."""
    rng = np.random.default_rng(seed)
    angle = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    reach = 1 + 0.15 * np.sin(3 * angle) + 0.06 * np.sin(11 * angle)
    land = shapely.Polygon(np.c_[2.7 * np.cos(angle), 4 * np.sin(angle)] * reach[:, None])
    spots = rng.uniform([-3.3, -5], [3.3, 5], (6 * count, 2))
    spots = spots[shapely.contains_xy(land, *spots.T) & (np.hypot(*(spots - 1).T) > 0.2)]
    ring = 1 + 0.09 * np.c_[np.cos(angle[::34]), np.sin(angle[::34])]
    seeds = np.vstack([spots[: count - 24], ring, 1 + rng.uniform(-0.045, 0.045, (12, 2))])
    cells = shapely.voronoi_polygons(shapely.MultiPoint(seeds), extend_to=land, ordered=True)
    towns = shapely.intersection(shapely.get_parts(cells), land)
    far = [(-14, 1), (-14.5, 1.3), (-13.6, 0.6), (-14.3, 0.5), (-13.5, 1.4), (9, -12)]
    islands = shapely.buffer(shapely.points(far), [0.2, 0.12, 0.1, 0.15, 0.08, 0.03])
    province = (seeds[:, 0] + 3.3) // 1.1 + 6 * ((seeds[:, 1] + 5) // 1.25)
    province[-18:] = 90
    province = np.r_[province, [91] * 5, 92].astype(int)
    table = pd.DataFrame({"town": [f"{p:02d}{n:08d}" for n, p in enumerate(province)]})
    table["province"] = table["town"].str[:2]
    table["name"] = [f"{STEMS[n % 3]} {n // 6 if n % 50 else ''}".strip() for n in range(count)]
    special = {90: "Capital District", 91: "Outer Isles", 92: "Far Rock"}
    table["province_name"] = [special.get(p, f"Province of the Cordillera {p}") for p in province]
    geometry = shapely.transform(np.r_[towns, islands], lambda xy: xy + [-70, -10])
    return geopandas.GeoDataFrame(table, geometry=geometry, crs=4326)


def literacy(towns, seed=0):
    """Fay-Herriot estimates of a rate, some of them unreliable."""
    rng, points = np.random.default_rng(seed), towns.geometry.representative_point()
    x = np.sin(points.y / 2) + 0.4 * rng.normal(size=len(towns))
    se = rng.choice([0.02, 0.04, 0.15], len(towns), p=[0.5, 0.35, 0.15])
    true = 0.5 + 0.13 * x + 0.09 * rng.normal(size=len(towns))
    table = pd.DataFrame(towns.drop(columns="geometry")).assign(
        x=x,
        se=se,
        literacy=np.clip(true + se * rng.normal(size=len(towns)), 0.03, 0.97),
        population=rng.integers(2_000, 90_000, len(towns)),
    )
    options = {"se": "se", "kind": "rate", "population": "population", "levels": ["province"]}
    return sae.fay_herriot("literacy ~ x", table, area="town", **options)
