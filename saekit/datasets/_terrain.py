"""The fictional islands as a grid of cells, and their division into municipalities."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.cluster.vq import kmeans2
from scipy.sparse.csgraph import dijkstra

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
