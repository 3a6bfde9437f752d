import geopandas
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shapely import box

import saekit as sae
from saekit.core.messages import collect_notes
from saekit.data.neighbours import neighbour_matrix

CODES = ["1", "2", "3", "4"]


@pytest.fixture
def shapes():
    """1 and 2 are a sliver apart, 2 and 3 share a corner, and 4 is an island in two parts."""
    parts = [
        box(0, 0, 1, 1),
        box(1.0001, 0, 2, 1),
        box(2, 1, 3, 2),
        box(5, 1, 6, 2),
        box(6, 1, 7, 2),
    ]
    return geopandas.GeoDataFrame({"code": [1, 2, 3, 4, 4]}, geometry=parts)


def test_slivers_corners_and_islands(shapes):
    with collect_notes() as notes:
        matrix = neighbour_matrix(CODES, area="code", boundaries=shapes[::-1], standardise=False)
    assert_allclose(matrix.toarray(), np.eye(4, k=1) + np.eye(4, k=-1))
    assert "4 with 3" in notes[0]


def test_shapes_of_other_areas_are_left_out_and_missing_ones_refused(shapes):
    matrix = neighbour_matrix(["3", "1"], area="code", boundaries=shapes)
    assert_allclose(matrix.toarray(), [[0, 1], [1, 0]])
    with pytest.raises(sae.SaekitError, match="no shape for 1 area of 'code': '5'"):
        neighbour_matrix([*CODES, "5"], area="code", boundaries=shapes)


def test_nearness_in_degrees_allows_for_latitude():
    parts = [
        box(0, 70, 1, 71),
        box(3, 70, 4, 71),
        box(4, 70, 5, 71),
        box(0, 72, 1, 73),
        box(0, 73, 1, 74),
    ]
    north = geopandas.GeoDataFrame({"code": range(1, 6)}, geometry=parts, crs=4326)
    assert neighbour_matrix([*CODES, "5"], area="code", boundaries=north)[0, 1] == 1


def test_listed_pairs():
    pairs = pd.DataFrame({"code": [1, 1, 2], "neighbour": [2, 3, 1], "weight": [3, 1, 5]})
    with pytest.warns(sae.SaekitWarning, match="No neighbour is listed for 1 area"):
        matrix = neighbour_matrix(CODES[:3], area="code", neighbours=pairs)
    assert_allclose(matrix.toarray(), [[0, 0.75, 0.25], [1, 0, 0], [0, 0, 0]])
    for words, faulty in {"its own": {1: [1]}, "cannot be found": {1: [9]}}.items():
        with pytest.raises(sae.SaekitError, match=words):
            neighbour_matrix(CODES, area="code", neighbours=faulty)


def test_spatial_model_from_the_demo_boundaries(direct, municipalities):
    options = {"spatial": True, "boundaries": sae.datasets.boundaries(), "population": "population"}
    result = sae.fay_herriot("headcount ~ schooling", municipalities, direct=direct, **options)
    assert 0.1 < result.model.statistics["rho"] < 0.95
    assert result.table["se"].gt(0).all()
