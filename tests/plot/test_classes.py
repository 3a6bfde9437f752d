from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_rgb

from saekit import SaekitError
from saekit.plot._choropleth import GRADE_COLORS, LUMA, class_colors
from saekit.plot._classes import class_breaks


def sizes(values, breaks):
    return np.bincount(np.searchsorted(breaks, values, side="right"), minlength=len(breaks) + 1)


def test_quantile_classes_are_round_and_about_equal():
    values = np.random.default_rng(0).beta(2, 5, 500)
    breaks = class_breaks(values, "quantile", 5)
    assert np.allclose(breaks, breaks.round(2))
    assert np.abs(sizes(values, breaks) - 100).max() <= 20


def test_equal_classes():
    assert list(class_breaks(np.array([0.02, 0.3, 0.49]), "equal", 5)) == [0.1, 0.2, 0.3, 0.4]


@pytest.mark.parametrize("seed", range(5))
def test_natural_breaks_match_an_exhaustive_search(seed):
    values = np.sort(np.random.default_rng(seed).lognormal(size=14).round(1))

    def spread(cuts):
        return sum(part.var() * len(part) for part in np.split(values, cuts))

    found = np.searchsorted(values, class_breaks(values, "natural", 4))
    assert spread(found) == pytest.approx(min(map(spread, combinations(range(1, 14), 3))))


@pytest.mark.parametrize("method", ["quantile", "natural", "equal"])
@given(
    st.lists(st.integers(-5, 40), min_size=1, max_size=60), st.integers(-6, 9), st.integers(2, 9)
)
def test_breaks_rise_and_leave_no_end_class_empty(method, numbers, exponent, count):
    values = np.array([float(f"{number}e{exponent}") for number in numbers])
    breaks = class_breaks(values, method, count)
    assert len(breaks) < count and (np.diff(breaks) > 0).all()
    assert sizes(values, breaks)[[0, -1] if method == "equal" else slice(None)].all()


@pytest.mark.parametrize(
    ("classes", "count"), [("jenks", None), ([2, 1], None), ([1], 3), (5, None), (None, 10)]
)
def test_bad_classes_are_refused(classes, count):
    with pytest.raises(SaekitError):
        class_breaks(np.arange(9.0), classes, count)


@pytest.mark.parametrize("colors", [None, "YlOrBr", "#b03020", "yellow", "#000000", GRADE_COLORS])
def test_shades_darken_in_grey(colors):
    greys = np.array([to_rgb(color) for color in class_colors(colors, 5)]) @ LUMA
    assert (np.diff(greys) < -0.08).all()
