"""The fictional country's municipalities: their provinces, regions, codes, names and shapes."""

from __future__ import annotations

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import fft, ndimage, sparse
from scipy.cluster.vq import kmeans2
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

REGIONS, PROVINCES, MUNICIPALITIES = 6, 30, 300
WEST, NORTH, CELL_DEGREES = 80.0, -14.0, 0.003  # open water in the Indian Ocean
CELL_KM = 0.327
OPENINGS = (
    "A Ba Be Bo Da Do E Ha I Ka Ke Ko La Le Li Lu Ma Me Mi Mo Na O Pa Sa Se Si So Ta Te Ti To Va Ve"
)
MIDDLES = "ba da la le li lo lu ma me mi na ne ra re ri ro ru sa ta va ve vi wa nda mbe nga"
ENDINGS = "la li lo ma na ni no ra ri ro sa ta va wa ya n n s l r ki ku mu nui tai lei ran von"
SHAPE = (800, 900)  # rows run from north to south
SEA = -1
SMALLEST_ISLET = 14  # cells
# A mountain chain is a line of (column, row, half-width) in cells; noise then makes the coast.
CHAINS = (
    ((150, 85, 42), (185, 175, 82), (235, 270, 62), (320, 315, 30), (385, 365, 24)),
    ((215, 440, 34), (285, 485, 52), (300, 560, 28)),
    ((470, 250, 26), (545, 300, 46), (590, 385, 36)),
    ((415, 470, 24), (465, 505, 34)),
    ((465, 680, 28), (565, 635, 46), (680, 620, 88), (745, 520, 40)),
    ((690, 640, 60), (745, 715, 30)),
    ((60, 650, 13), (105, 570, 22), (130, 505, 14)),
    ((375, 130, 17), (405, 160, 14)),
    ((690, 330, 13), (715, 370, 16)),
    ((300, 725, 9), (360, 700, 13)),
    ((815, 425, 10), (835, 455, 9)),
)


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


@dataclass(frozen=True)
class Terrain:
    """Grids of one shape: height above the sea, settlement density and municipality (or SEA)."""

    height: np.ndarray
    density: np.ndarray
    owner: np.ndarray


def make_terrain(rng: np.random.Generator, municipalities: int) -> Terrain:
    """Raise the islands, settle their lowlands and draw the borders."""
    height = _height(rng)
    land = ndimage.binary_fill_holes(height > 0)
    island, _ = ndimage.label(land)
    land &= np.bincount(island.ravel())[island] >= SMALLEST_ISLET
    height = np.where(land, height.clip(0), 0)
    density = land * np.exp(0.7 * _noise(rng, 140, 2.0) - 1.2 * height)
    return Terrain(height, density, _divide(rng, density, municipalities))


def _noise(rng: np.random.Generator, longest: float, smoothness: float) -> np.ndarray:
    """Fractal noise of unit variance, with features up to about ``longest`` cells across."""
    frequency = np.hypot(fft.fftfreq(SHAPE[0])[:, None], fft.rfftfreq(SHAPE[1]))
    spectrum = fft.rfft2(rng.normal(size=SHAPE)) / np.hypot(frequency, 1 / longest) ** smoothness
    field = fft.irfft2(spectrum, SHAPE)
    return (field - field.mean()) / field.std()


def _height(rng: np.random.Generator) -> np.ndarray:
    rows, columns = np.indices(SHAPE)
    x, y = columns + 11 * _noise(rng, 160, 2.4), rows + 11 * _noise(rng, 160, 2.4)
    inland = np.full(SHAPE, -np.inf)
    for chain in CHAINS:
        for (x0, y0, width0), (x1, y1, width1) in zip(chain, chain[1:], strict=False):
            dx, dy = x1 - x0, y1 - y0
            along = (((x - x0) * dx + (y - y0) * dy) / (dx**2 + dy**2)).clip(0, 1)
            distance = np.hypot(x - x0 - along * dx, y - y0 - along * dy)
            inland = np.maximum(inland, width0 + along * (width1 - width0) - distance)
    # A shallow shelf around each island lets the noise raise islets on it.
    shelf = np.where(inland > 0, inland, -24 * np.tanh(-inland / 22) - (inland / 24) ** 2)
    height = (shelf + 3 + 12 * _noise(rng, 75, 1.9)) / 60
    height[[0, -1], :] = height[:, [0, -1]] = -1
    return height


def _divide(rng: np.random.Generator, density: np.ndarray, count: int) -> np.ndarray:
    """Give each cell to the town that is quickest to walk to over rough ground."""
    land = density > 0
    cells = np.argwhere(land)
    appeal = density[land] ** 0.35
    settlers = cells[rng.choice(len(cells), 12_000, replace=False, p=appeal / appeal.sum())]
    centres, _ = kmeans2(settlers.astype(float), settlers[:count].astype(float), 4, minit="matrix")
    towns = [((cells - centre) ** 2).sum(axis=1).argmin() for centre in centres]

    effort = np.exp(0.8 * _noise(rng, 22, 1.6))[land]
    number = np.full(SHAPE, SEA)
    number[land] = np.arange(len(cells))
    start = np.concatenate([number[:-1].ravel(), number[:, :-1].ravel()])
    end = np.concatenate([number[1:].ravel(), number[:, 1:].ravel()])
    dry = (start != SEA) & (end != SEA)
    start, end = start[dry], end[dry]
    paths = sparse.csr_matrix((effort[start] + effort[end], (start, end)), (len(cells),) * 2)
    *_, nearest = dijkstra(
        paths, directed=False, indices=towns, min_only=True, return_predecessors=True
    )
    owner = np.full(SHAPE, SEA)
    owner[land] = np.where(nearest < 0, SEA, np.searchsorted(np.sort(towns), nearest))
    return _annex_islets(owner, land)


def _annex_islets(owner: np.ndarray, land: np.ndarray) -> np.ndarray:
    """An islet without a town belongs, whole, to the nearest municipality."""
    distance, nearest = ndimage.distance_transform_edt(owner == SEA, return_indices=True)
    unclaimed = land & (owner == SEA)
    islet, count = ndimage.label(unclaimed)
    landings = ndimage.minimum_position(distance, islet, range(1, count + 1))
    claims = np.array([owner[nearest[0][cell], nearest[1][cell]] for cell in landings])
    return np.where(unclaimed, claims[islet - 1], owner)
