"""The areas as a page shows them: remote islands brought near, and tiny areas enlarged.

Both are found from the geometry alone. Every length here is a share of the main map's longer side,
which is about 15 cm on paper, so one arrangement serves print and screen.
"""

from dataclasses import dataclass, replace
from string import ascii_uppercase
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from saekit.plot._shapes import BaseMap, Shapes, only_polygons, simplified, simplify

REMOTE_GAP = 0.15  # land further than this from all the rest may be moved
WASTED_ROOM = 1.3  # but only if it would make the map's rectangle this many times larger
MOST_MOVED = 0.3  # of the country; more than that is its other half, not an outlier
SMALL, TOO_SMALL = 1 / 70, 1 / 140  # widths of areas that are hard to see, and impossible
CIRCLE = 1 / 190
INSET_SIDE, LARGEST_INSET, LEAST_ZOOM = 0.22, 0.35, 2.5
MOST_REMOTE, MOST_ENLARGED, MOST_INSETS, MOST_CIRCLES = 6, 3, 7, 200
# Room inside a frame, above for its name and below for its scale bar; and between frames.
STRIP, GAP = 0.032, 0.02
_PAGE_SHAPE = np.array([0.85, 1.0])

Bounds = tuple[float, float, float, float]


@dataclass(frozen=True, eq=False)
class Inset:
    """A small map beside the main one. ``source`` is the box that it enlarges, if it has one."""

    letter: str
    areas: np.ndarray  # positions of the areas that it is for
    frame: Bounds
    zoom: float
    source: Any
    place: Any  # a box around it in the coordinates of `Shapes.polygons`


@dataclass(frozen=True, eq=False)
class Page:
    """Shapes on one plane. An enlarged area is in two places, and ``homes`` has the clearer one."""

    shapes: np.ndarray
    homes: np.ndarray
    borders: np.ndarray
    coast: np.ndarray
    insets: list[Inset]
    circled: np.ndarray
    mainland: Any  # a box around the main map in the coordinates of `Shapes.polygons`
    side: float
    in_metres: bool

    @property
    def ink(self) -> Any:
        """Everything that a legend must keep clear of."""
        frames = [shapely.box(*inset.frame) for inset in self.insets]
        return shapely.GeometryCollection([*self.coast, *frames])


@dataclass(frozen=True, eq=False)
class _Detail:
    """What an inset shows, before it has a place: some pieces, on a plane of their own."""

    pieces: np.ndarray
    polygons: np.ndarray
    own: np.ndarray  # which of those pieces it is for; the others are their surroundings
    window: Bounds
    place: Any
    towards: np.ndarray  # where it really is, on the main map's plane
    is_remote: bool


def page_of(base: BaseMap, *, enlarge: bool = True) -> Page:
    """Arrange the map; an outline of the country needs no enlargements. The work is remembered."""
    key = base.area_of_piece.tobytes() + base.border_of_piece.tobytes() + bytes([enlarge])
    if key not in base.pieces.pages:
        base.pieces.pages[key] = _arrange(base, enlarge)
    return base.pieces.pages[key]


def _arrange(base: BaseMap, enlarge: bool) -> Page:
    main, details = _remote_islands(base.pieces)
    west, south, east, north = shapely.total_bounds(main.flat)
    side, area = max(east - west, north - south), base.area_of_piece
    widths = np.sqrt(np.bincount(area, shapely.area(main.flat))) / side
    is_small = (widths > 0) & (widths < min(SMALL, np.median(widths[widths > 0]) / 3))
    is_small &= enlarge
    room = MOST_INSETS - len(details)
    details += _enlargements(main, area, is_small, widths < TOO_SMALL, side, room)

    drawn, homes = base, base.shapes.flat
    insets: list[Inset] = []
    if details:
        everywhere, at_home, insets = _with_insets(main, details, area, side)
        plane = Shapes(everywhere, None, main.bounds, side / 1500)
        drawn = replace(base, pieces=plane)
        homes = Shapes(at_home, None, main.bounds, plane.tolerance).merge(area).flat
    shapes, homes = drawn.shapes.flat.copy(), homes.copy()
    coast = list(drawn.coast.flat)
    circled = _still_too_small(homes, is_small, coast[0], side)
    for at in circled:
        largest = max(shapely.get_parts(homes[at]), key=shapely.area)
        homes[at] = largest.point_on_surface().buffer(CIRCLE * side, quad_segs=5)
        shapes[at] = shapely.union(shapes[at], homes[at])
    # An inset for one area would not show which of its shapes is meant.
    lone = [each.areas[0] for each in insets if each.source is not None and len(each.areas) == 1]
    return Page(
        shapes,
        homes,
        np.array([] if drawn.borders is None else drawn.borders.flat, dtype=object),
        np.array([*coast, *homes[[*circled, *lone]]], dtype=object),
        insets,
        circled,
        shapely.box(*main.bounds),
        side,
        bool(main.on_earth),
    )


def _remote_islands(pieces: Shapes) -> tuple[Shapes, list[_Detail]]:
    """The pieces without their remote parts, and those parts in groups."""
    parts, owner = shapely.get_parts(pieces.polygons, return_index=True)
    boxes = shapely.envelope(shapely.get_parts(pieces.flat))
    land = shapely.area(parts)
    # Half of a part's weight is its land, and half its share of the list of areas.
    weight = land / land.sum() + land / np.bincount(owner, land)[owner] / len(pieces.polygons)
    kept = np.ones(len(parts), dtype=bool)
    for _ in range(3):  # what counts as far depends on the size of what is left
        group = _linked(boxes, REMOTE_GAP * _extent(boxes[kept]).max())
        kept = group == np.bincount(group, weight).argmax()
        if kept.all():
            return pieces, []
        # A plane that is centred far out at sea would distort the mainland.
        centred = replace(pieces, bounds=tuple(shapely.total_bounds(parts[kept])))
        boxes = shapely.envelope(centred.project(parts))
    others = [group == each for each in np.unique(group[~kept])]
    for members in sorted(others, key=lambda each: _extent(boxes[kept | each]).prod()):
        if _extent(boxes[kept | members]).prod() < WASTED_ROOM * _extent(boxes[kept]).prod():
            kept |= members
    if kept.all() or weight[~kept].sum() > MOST_MOVED * weight.sum():
        return pieces, []
    distance = REMOTE_GAP * _extent(boxes[kept]).max()
    while (group := _linked(boxes[~kept], distance)).max() >= MOST_REMOTE:
        distance *= 1.5

    polygons = _regrouped(parts[kept], owner[kept], len(pieces.polygons))
    main = replace(pieces, polygons=polygons, bounds=tuple(shapely.total_bounds(polygons)))
    label = np.full(len(parts), -1)
    label[~kept] = group
    # Small islands need their own, finer simplification, so they start from the detailed shapes.
    rows = np.unique(owner[~kept])
    fine, fine_owner = shapely.get_parts(pieces.detailed[rows], return_index=True)
    fine_label = label[shapely.STRtree(parts).nearest(shapely.point_on_surface(fine))]
    details = []
    for each in np.unique(fine_label[fine_label >= 0]):
        mine, index = np.unique(fine_owner[fine_label == each], return_inverse=True)
        islands = simplified(_regrouped(fine[fine_label == each], index, len(mine)), main.on_earth)
        place, window = shapely.box(*islands.bounds), _padded(islands.flat, 0.06)
        towards = shapely.get_coordinates(main.project(place.centroid))[0]
        own = np.ones(len(mine), dtype=bool)
        details.append(_Detail(rows[mine], islands.flat, own, window, place, towards, True))
    return main, details


def _enlargements(
    main: Shapes,
    area: np.ndarray,
    is_small: np.ndarray,
    is_too_small: np.ndarray,
    side: float,
    room: int,
) -> list[_Detail]:
    """Windows on the largest clusters of small areas."""
    small = np.flatnonzero(is_small[area] & ~shapely.is_empty(main.flat))
    if not len(small):
        return []
    group = _linked(shapely.envelope(main.flat[small]), side / 40)
    clusters: list[tuple[int, np.ndarray]] = []
    alone: list[tuple[int, np.ndarray]] = []
    for each in np.unique(group):
        members = small[group == each]
        areas = np.unique(area[members])
        fits = 1.3 * _extent(main.flat[members]).max() * LEAST_ZOOM < INSET_SIDE * side
        if fits and (is_too_small[areas].any() or len(areas) > 3):
            (clusters if len(areas) > 1 else alone).append((len(areas), members))
    room = min(room, MOST_ENLARGED)
    clusters.sort(key=lambda cluster: -cluster[0])
    # Among many lone small towns no few deserve an inset more than the rest. They get circles.
    chosen = clusters[:room] + (alone if len(clusters) + len(alone) <= room else [])
    details = []
    for _, members in chosen:
        window = _padded(main.flat[members], 0.15 if len(members) > 1 else 0.4)
        near = shapely.intersects(main.flat, shapely.box(*_padded([shapely.box(*window)], 0.2)))
        rows = np.flatnonzero(near)
        fine = shapely.make_valid(main.project(main.detailed[rows]), method="structure")
        fine = only_polygons(shapely.intersection(fine, shapely.box(*window)))
        rows, fine = rows[~shapely.is_empty(fine)], fine[~shapely.is_empty(fine)]
        fine = simplify(fine, (window[2] - window[0]) / 400)
        place = shapely.box(*shapely.total_bounds(main.polygons[members]))
        centre = np.reshape(window, (2, 2)).mean(axis=0)
        details.append(_Detail(rows, fine, np.isin(rows, members), window, place, centre, False))
    return details


def _with_insets(
    main: Shapes, details: list[_Detail], area: np.ndarray, side: float
) -> tuple[np.ndarray, np.ndarray, list[Inset]]:
    """Each piece in all its places, each in its clearest, and the insets."""
    count, insets = len(area), []
    copies = [(np.arange(count), main.flat, np.ones(count, dtype=bool))]
    taken = shapely.STRtree(shapely.get_parts(main.flat))
    frames: list[Bounds] = []
    least = INSET_SIDE * side * (1 if len(details) <= 3 else 0.8)
    for letter, detail in zip(ascii_uppercase, details, strict=False):
        corner, size = (
            np.array(detail.window[:2]),
            np.subtract(detail.window[2:], detail.window[:2]),
        )
        zoom = float(np.clip(size.max(), least, LARGEST_INSET * side) / size.max())
        outer = np.maximum(size * zoom + [0, 2 * STRIP * side], [least, 0])
        frames.append(_free_place(outer, detail.towards, taken, frames, side))
        shift = frames[-1][:2] + (outer - size * zoom) / 2 - corner * zoom
        moved = shapely.transform(detail.polygons, lambda xy, z=zoom, s=shift: xy * z + s)
        copies.append((detail.pieces, moved, detail.own))
        source = None if detail.is_remote else shapely.box(*detail.window)
        if source is not None:
            copies[0][2][detail.pieces[detail.own]] = False
        areas = np.unique(area[detail.pieces[detail.own]])
        insets.append(Inset(letter, areas, frames[-1], zoom, source, detail.place))
    pieces, polygons, is_home = (np.concatenate(column) for column in zip(*copies, strict=True))
    parts, index = shapely.get_parts(polygons, return_index=True)
    home = is_home[index]
    everywhere = _regrouped(parts, pieces[index], count)
    return everywhere, _regrouped(parts[home], pieces[index][home], count), insets


def _free_place(
    size: np.ndarray, towards: np.ndarray, land: shapely.STRtree, frames: list[Bounds], side: float
) -> Bounds:
    """The empty place that shrinks the main map least, and then lies nearest the true one."""
    gap, others = GAP * side, shapely.box(*np.reshape(frames, (-1, 4)).T)
    low, high = np.reshape(shapely.total_bounds([*land.geometries, *others]), (2, 2))
    steps = [
        [
            *np.linspace(low[axis] - size[axis] - 1.01 * gap, high[axis] + 1.01 * gap, 25),
            *(low[axis], high[axis] - size[axis]),
            # In line with the frames that are there already, or next to them.
            *(frame[axis] + step for frame in frames for step in (0, -size[axis] - 1.01 * gap)),
            *(frame[axis + 2] + 1.01 * gap for frame in frames),
        ]
        for axis in (0, 1)
    ]
    corners = np.stack(np.meshgrid(*steps), axis=-1).reshape(-1, 2)
    around = shapely.box(*(corners - gap).T, *(corners + size + gap).T)
    free = ~shapely.intersects(around[:, None], others).any(axis=1)
    free[land.query(around, predicate="intersects")[0]] = False
    whole = np.maximum(corners + size, high) - np.minimum(corners, low)
    wanted = np.clip(towards, low - size, high + size)
    cost = (whole / _PAGE_SHAPE).max(axis=1) + 0.2 * whole.sum(axis=1)
    cost += 0.08 * np.hypot(*(corners + size / 2 - wanted).T)
    x, y = corners[np.where(free, cost, np.inf).argmin()]
    return x, y, x + size[0], y + size[1]


def _still_too_small(homes: np.ndarray, is_small: np.ndarray, coast: Any, side: float) -> Any:
    """The areas to draw as circles: specks among larger areas, and specks in the sea."""
    widths = np.sqrt(shapely.area(homes)) / side
    specks = np.flatnonzero((widths > 0) & (widths < TOO_SMALL))
    lands = shapely.get_parts(coast)
    large = shapely.STRtree(lands[shapely.area(lands) > (SMALL * side) ** 2])
    on_land = np.isin(np.arange(len(specks)), large.query(homes[specks], "intersects")[0])
    found = specks[is_small[specks] | ~on_land]
    # Circles that covered each other would hide more than they show.
    centres = shapely.get_coordinates(shapely.point_on_surface(homes[found]))
    crowded = KDTree(centres).query_pairs(CIRCLE * side, output_type="ndarray")
    found = np.delete(found, crowded.ravel())
    return found if len(found) <= MOST_CIRCLES else found[:0]


def _linked(boxes: np.ndarray, distance: float) -> np.ndarray:
    """Number the groups in which each box is within about ``distance`` of another."""
    points, box = shapely.get_coordinates(shapely.segmentize(boxes, distance), return_index=True)
    cell, cells = pd.factorize(np.round(points * 4 / distance) @ [1, 1j])
    near = KDTree(np.column_stack([cells.real, cells.imag])).query_pairs(4, output_type="ndarray")
    links = np.vstack([np.column_stack([box, len(boxes) + cell]), len(boxes) + near])
    size = len(boxes) + len(cells)
    graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), shape=(size, size))
    return pd.factorize(connected_components(graph, directed=False)[1][: len(boxes)])[0]


def _regrouped(parts: np.ndarray, owner: np.ndarray, count: int) -> np.ndarray:
    """A shape for each of ``count`` owners; an empty one for those that have no part."""
    order, empty = np.argsort(owner, kind="stable"), np.full(count, shapely.MultiPolygon())
    return shapely.multipolygons(parts[order], indices=owner[order], out=empty)


def _extent(shapes: Any) -> np.ndarray:
    west, south, east, north = shapely.total_bounds(shapes)
    return np.array([east - west, north - south])


def _padded(shapes: Any, share: float) -> Bounds:
    """A window around the shapes, with a margin, that is no narrow strip."""
    size, centre = _extent(shapes), np.reshape(shapely.total_bounds(shapes), (2, 2)).mean(axis=0)
    half = np.maximum(size, [size.max(), 0.6 * size.max()]) / 2 + share * size.max()
    return (*(centre - half), *(centre + half))
