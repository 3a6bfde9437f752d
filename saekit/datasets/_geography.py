"""The fictional country's municipalities: their provinces, regions, codes, names and shapes."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import ndimage
from scipy.spatial.distance import cdist

from saekit.datasets._terrain import SEA, Terrain, make_terrain

REGIONS, PROVINCES, MUNICIPALITIES = 6, 30, 300
WEST, NORTH, CELL_DEGREES = 80.0, -14.0, 0.003  # open water in the Indian Ocean
CELL_KM = 0.327

OPENINGS = (
    "A Ba Be Bo Da Do E Ha I Ka Ke Ko La Le Li Lu Ma Me Mi Mo Na O Pa Sa Se Si So Ta Te Ti To Va Ve"
)
MIDDLES = "ba da la le li lo lu ma me mi na ne ra re ri ro ru sa ta va ve vi wa nda mbe nga"
ENDINGS = "la li lo ma na ni no ra ri ro sa ta va wa ya n n s l r ki ku mu nui tai lei ran von"


def make_municipalities(rng: np.random.Generator) -> gpd.GeoDataFrame:
    """A row per municipality in order of code, with the facts that settlement depends on."""
    terrain = make_terrain(rng, MUNICIPALITIES)
    places = _measure(terrain)
    position, touching = places[["x", "y"]].to_numpy(), _touching(terrain.owner)
    places["province"], places["region"] = _group(position, touching, (PROVINCES, REGIONS))
    places = _number(places)
    names = np.array(_names(rng, MUNICIPALITIES + PROVINCES + REGIONS))
    places["name"] = names[:MUNICIPALITIES]
    places["province_name"] = names[MUNICIPALITIES + places["province"].astype(int) - 1]
    places["region_name"] = names[-places["region"].astype(int)]
    shapes = _outlines(terrain.owner)[places.index]
    return gpd.GeoDataFrame(places.reset_index(drop=True), geometry=shapes, crs="EPSG:4326")


def _measure(terrain: Terrain) -> pd.DataFrame:
    rows, columns = np.indices(terrain.owner.shape)
    grids = {
        "x": columns * CELL_KM,
        "y": rows * CELL_KM,
        "height": terrain.height,
        "density": terrain.density,
    }
    index = np.arange(MUNICIPALITIES)
    places = pd.DataFrame({k: ndimage.mean(v, terrain.owner, index) for k, v in grids.items()})
    return places.assign(land_area=np.bincount(terrain.owner[terrain.owner != SEA]) * CELL_KM**2)


def _touching(owner: np.ndarray) -> np.ndarray:
    """Which municipalities share a land border."""
    touching = np.zeros((MUNICIPALITIES, MUNICIPALITIES), dtype=bool)
    for one, other in ((owner[1:], owner[:-1]), (owner[:, 1:], owner[:, :-1])):
        border = (one != other) & (one != SEA) & (other != SEA)
        touching[one[border], other[border]] = True
    return touching | touching.T


def _group(position: np.ndarray, touching: np.ndarray, counts: tuple[int, ...]) -> list[np.ndarray]:
    """Merge neighbours by Ward's rule, and give the grouping at each of the falling ``counts``.

    Only a group with no land neighbour left may merge across the sea, so groups are contiguous.
    """
    group, size = np.arange(len(position)), np.ones(len(position))
    centre, touching, found = position.copy(), touching.copy(), []
    for remaining in range(len(position) - 1, min(counts) - 1, -1):
        live = np.unique(group)
        neighbours = touching[np.ix_(live, live)]
        alone = neighbours.sum(axis=1) == 0
        # The square of the usual size factor keeps the groups closer in size.
        cost = cdist(centre[live], centre[live], "sqeuclidean")
        cost /= np.add.outer(1 / size[live], 1 / size[live]) ** 2
        cost[~(neighbours | alone | alone[:, None])] = np.inf
        np.fill_diagonal(cost, np.inf)
        pair = live[list(np.unravel_index(cost.argmin(), cost.shape))]
        kept, merged = np.sort(pair)
        centre[kept] = np.average(centre[pair], axis=0, weights=size[pair])
        size[kept] += size[merged]
        touching[kept] = touching[:, kept] = touching[kept] | touching[merged]
        touching[kept, kept] = False
        group = np.where(group == merged, kept, group)
        if remaining in counts:
            found.append(group)
    return found


def _number(places: pd.DataFrame) -> pd.DataFrame:
    """Code from north to south: region 01, province 01, municipality 0101."""
    latitudes = [places.groupby(level)["y"].transform("mean") for level in ("region", "province")]
    places = places.iloc[np.lexsort([places["y"], *reversed(latitudes)])].copy()
    for level in ("region", "province"):
        places[level] = [f"{number + 1:02d}" for number in pd.factorize(places[level])[0]]
    serial = places.groupby("province").cumcount() + 1
    return places.assign(municipality=places["province"] + serial.map("{:02d}".format))


def _names(rng: np.random.Generator, count: int) -> list[str]:
    """Names that differ in their first five letters, so that none is mistaken for another."""
    names: dict[str, str] = {}
    while len(names) < count:
        parts = [str(rng.choice(part.split())) for part in (OPENINGS, MIDDLES, ENDINGS)]
        if len({part[0].lower() for part in parts}) == len(parts):
            name = "".join(parts)
            names.setdefault(name[:5], name)
    return list(names.values())


def _outlines(owner: np.ndarray) -> np.ndarray:
    """Trace the cells' edges and simplify all shapes together, so that borders stay shared."""
    down = np.argwhere(owner[:, 1:] != owner[:, :-1]) + (0, 1)
    across = np.argwhere(owner[1:] != owner[:-1]) + (1, 0)
    edges = np.concatenate(
        [np.stack([down, down + (1, 0)], 1), np.stack([across, across + (0, 1)], 1)]
    )
    pieces = shapely.get_parts(shapely.polygonize(shapely.linestrings(edges.astype(float))))
    inside = shapely.get_coordinates(shapely.point_on_surface(pieces)).astype(int)
    piece_owner = owner[inside[:, 0], inside[:, 1]]
    on_land = piece_owner != SEA
    pieces = shapely.coverage_simplify(pieces[on_land], 1.25)
    pieces = shapely.transform(pieces, _to_degrees)
    order = piece_owner[on_land].argsort(kind="stable")
    shapes = shapely.multipolygons(pieces[order], indices=piece_owner[on_land][order])
    return shapely.orient_polygons(shapes)


def _to_degrees(corners: np.ndarray) -> np.ndarray:
    rows, columns = corners.T
    return np.column_stack([WEST + columns * CELL_DEGREES, NORTH - rows * CELL_DEGREES]).round(3)
