import io
import shutil
import statistics
import warnings

import geopandas
import matplotlib
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.colors import to_hex
from matplotlib.image import imread
from matplotlib.text import Text

import saekit as sae
from saekit.core.locale import Locale
from saekit.plot._names import area_names
from saekit.plot._shapes import mappable_levels
from saekit.plot._style import families_for, new_figure


def texts(figure):
    figure.draw_without_rendering()
    return [text.get_text() for text in figure.findobj(Text)]


def legend(figure):
    return [" ".join(text.get_text().split()) for text in figure.axes[0].get_legend().get_texts()]


def test_each_area_is_painted_in_its_class_whatever_the_row_order(estimates, boundaries):
    colors = ["#ff0000", "#00ff00", "#0000ff"]
    shuffled = boundaries.sample(frac=1, random_state=0)
    figure = sae.plot.map(estimates, shuffled, classes=[0.15, 0.5], colors=colors)
    pixels = imread(io.BytesIO(figure.png(dpi=100)))
    painted = []
    for i in range(12):
        metres = (np.array([i % 4 + 0.5, i // 4 + 0.2]) - [2, 1.5]) * 11_100
        x, y = figure.axes[0].transData.transform(metres)
        # The commonest colour along a line, since an unreliable area is hatched.
        painted.append(statistics.mode(map(to_hex, pixels[-int(y), int(x) - 10 : int(x) + 10])))
    assert painted == list(np.repeat(colors, [2, 7, 3]))
    assert legend(figure) == [
        "Under 15% (2)",
        "15% to under 50% (7)",
        "50% or more (3)",
        "Unreliable (1)",
    ]
    assert "50% or more" in figure.alt


@pytest.mark.parametrize("crs", [4326, 3857, 32647])
def test_the_scale_bar_is_true_in_any_projection(estimates, boundaries, crs):
    figure = sae.plot.map(estimates, boundaries.to_crs(crs))
    (bar,) = figure.axes[0].lines
    width = np.ptp(figure.axes[0].collections[-1].get_paths()[0].vertices[:, 0])
    assert "10 km" in texts(figure)
    assert np.ptp(bar.get_xdata()) / width == pytest.approx(10 / (0.4 * 111.32), rel=1e-3)


def test_unknown_units_get_no_scale_bar(estimates, boundaries):
    bare = boundaries.to_crs(32647).set_crs(None, allow_override=True)
    assert not sae.plot.map(estimates, bare).axes[0].lines


def test_unmatched_areas_are_reported_both_ways(estimates, boundaries):
    boundaries.loc[0, "district"] = "999"
    boundaries.loc[1, "geometry"] = None
    boundaries.loc[2, "district"] = None
    with pytest.warns(sae.SaekitWarning) as caught:
        figure = sae.plot.map(estimates, boundaries)
    said = " ".join(str(warning.message) for warning in caught)
    assert "map: '001', '002' and '003'" in said and "'999' and '(blank)'" in said
    assert "No data (2)" in legend(figure)
    assert any(text.endswith("boundary: 3") for text in texts(figure))


def test_codes_match_despite_padding_and_islands_in_their_own_rows(estimates, boundaries):
    island = boundaries.iloc[[0]].set_geometry([shapely.box(101, 0, 101.1, 0.1)], crs=4326)
    both = pd.concat([boundaries, island]).astype({"district": int})
    with pytest.warns(sae.SaekitWarning, match="written differently"):
        assert legend(sae.plot.map(estimates, both, classes=[0.1]))[0] == "Under 10% (1)"


def test_higher_levels_are_merged_from_the_estimates_own_nesting(estimates, boundaries):
    figure = sae.plot.map(estimates, boundaries.drop(columns="province"), level="province")
    assert len(figure.axes[0].collections[0].get_paths()) == 3
    assert {"South", "Middle", "North"} <= set(texts(figure))
    assert legend(sae.plot.map(estimates, boundaries, level="national")) == ["33.3% (1)"]


def test_a_group_that_cuts_across_areas_is_not_offered_as_a_map(make_estimates, boundaries):
    estimates = make_estimates(level=["district"] * 12 + ["zone"] * 3 + ["national"])
    assert mappable_levels(estimates, boundaries.assign(zone="P0")) == ["district"]
    with pytest.raises(sae.SaekitError, match="cannot be mapped"):
        sae.plot.map(estimates, boundaries, level="zone")


def test_within_shows_one_province(estimates, boundaries):
    shown = texts(sae.plot.map(estimates, boundaries, within={"province": "P2"}))
    assert {"District level, North", "Twelve"} <= set(shown) and "<b>" not in shown
    ranked = sae.plot.intervals(estimates, within={"province": "P2"}, names=boundaries)
    assert "North: 50.0%" in legend(ranked) and len(ranked.axes[0].get_yticks()) == 4


def test_reliability_maps_follow_the_rule(make_estimates, boundaries):
    estimates = make_estimates(se=[0.01] * 10 + [np.nan, 0.4] + [0.01] * 4)
    assert legend(sae.plot.map(estimates, boundaries, show="quality")) == [
        "Reliable (9)",
        "Use with caution (1)",
        "Unreliable (1)",
        "Error not estimable (1)",
    ]
    by_cv = legend(sae.plot.map(estimates, boundaries, show="cv"))
    assert by_cv[-3:-1] == ["Over 16.5% to 33.3% (1)", "Over 33.3% (1)"]


def test_withheld_and_missing_have_their_own_patterns(make_estimates, boundaries):
    estimates = make_estimates(estimate=[np.nan, *np.linspace(0.2, 0.5, 15)]).release(withhold=True)
    figure = sae.plot.map(estimates, boundaries)
    assert legend(figure)[-2:] == ["Withheld (1)", "No data (1)"]
    assert len({collection.get_hatch() for collection in figure.axes[0].collections}) == 3


def test_every_figure_copes_when_all_is_withheld(make_estimates, boundaries):
    estimates = make_estimates(se=5.0).release(withhold=True)
    assert legend(sae.plot.map(estimates, boundaries)) == ["Withheld (12)"]
    for figure in [
        sae.plot.intervals(estimates),
        sae.plot.cv_distribution(estimates, make_estimates()),
        sae.plot.against_direct(estimates, make_estimates()),
    ]:
        assert any(text.endswith("lack the figure: 12.") for text in texts(figure))


def test_names_and_titles_stay_text(estimates, boundaries, hostile):
    title = r"$\nonsense{$ {{7*7}}"
    with warnings.catch_warnings(action="error"):
        for figure in [
            sae.plot.map(estimates, boundaries, title=title),
            sae.plot.intervals(estimates, names=boundaries, title=title),
        ]:
            assert {title, *hostile[:5], "เชียงใหม่", "ភ្នំពេញ", "काठमाडौं"} <= set(texts(figure))
            assert "DejaVuSans-Oblique" not in figure.svg()  # The face that mathematics is set in.


def test_intervals_are_ranked_and_drawn_at_their_limits(estimates):
    axes = sae.plot.intervals(estimates, highest=3).axes[0]
    rows = estimates.select().loc[["010", "011", "012"]]
    assert [label.get_text() for label in axes.get_yticklabels()] == list(rows.index)
    ends = np.array(axes.collections[0].get_segments())[:, :, 0]
    assert ends == pytest.approx(rows[["lower", "upper"]].to_numpy())
    assert sae.plot.intervals(estimates, lowest=1).axes[0].get_yticklabels()[0].get_text() == "001"


def test_comparisons_pair_areas_by_code_and_respect_withholding(estimates, make_estimates):
    direct = make_estimates(codes=[str(code) for code in range(12, 0, -1)], method="direct")
    released = estimates.release(withhold=True)
    points = sae.plot.against_direct(released, direct).axes[0].collections[0].get_offsets()
    assert len(points) == 11 and list(points[-1]) == [0.05, 0.7777]
    curve = sae.plot.cv_distribution(estimates, direct).axes[0].lines[0]
    assert curve.get_xdata()[1:-1] == pytest.approx(np.sort(estimates.select()["cv"]))
    assert curve.get_ydata()[6] == 0.5


def test_a_translation_reaches_the_figure(estimates, boundaries, tmp_path):
    path = tmp_path / "vi.toml"
    phrases = '[number]\ndecimal_mark = ","\n[map]\nclass_first = "Dưới {upper}"'
    path.write_text(phrases, encoding="utf-8")
    figure = sae.plot.map(estimates, boundaries, classes=[0.125], phrases=path)
    assert legend(figure)[0] == "Dưới 12,5% (2)"


def test_maps_can_stand_side_by_side(estimates, boundaries):
    figure, (left, right) = new_figure("Two maps", columns=2)
    assert sae.plot.map(estimates, boundaries, axes=left) is figure
    sae.plot.map(estimates, boundaries, indicator="mean", axes=right)
    assert {"Poverty rate", "Mean"} <= set(texts(figure))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"indicator": "headcont"}, "Did you mean 'headcount'"),
        ({"level": "region"}, "'province'"),
        ({"show": "se"}, "'cv'"),
        ({"show": "quality", "n_classes": 3}, "do not apply"),
        ({"colors": "Bleus"}, "Did you mean 'Blues'"),
        ({"within": {"province": "P9"}}, "no province 'P9'"),
        ({"within": "P1"}, "one level and one code"),
        ({"name": "label"}, "label"),
    ],
)
def test_bad_options_are_explained(estimates, boundaries, options, message):
    with pytest.raises(sae.SaekitError, match=message):
        sae.plot.map(estimates, boundaries, **options)


def test_unusable_boundaries_are_explained(estimates, boundaries):
    points = geopandas.points_from_xy(range(12), range(12))
    for wrong, message in [
        (boundaries.rename(columns={"district": "ADM2"}), "'ADM2': 'district'"),
        (boundaries.assign(district=list("abcdefghijkl")), "same coding"),
        (boundaries.set_geometry(points), "no polygons"),
        ("districts.shp", "read_boundaries"),
    ]:
        with pytest.raises(sae.SaekitError, match=message):
            sae.plot.map(estimates, wrong)


def test_names_come_from_columns_or_a_mapping(estimates, boundaries):
    assert list(area_names(estimates, boundaries, "province")) == ["South", "Middle", "North"]
    assert list(area_names(estimates, {"002": "Two"})[:2]) == ["001", "Two"]
    relabelled = boundaries.assign(label=[None, *"bcdefghijkl"])
    assert list(area_names(estimates, relabelled, name="label")[:2]) == ["001", "b"]
    provinces = pd.DataFrame({"province": ["P1"], "name": ["Centre"]})
    assert list(area_names(estimates, provinces, "province")) == ["P0", "Centre", "P2"]


def test_a_figure_shows_itself_with_alt_text_and_leaves_no_state(estimates, boundaries):
    from matplotlib import pyplot

    settings, figures, before = dict(matplotlib.rcParams), pyplot.get_fignums(), boundaries.copy()
    data, metadata = sae.plot.map(estimates, boundaries)._repr_mimebundle_()
    assert data["image/png"] and metadata["image/png"]["alt"].startswith("Map. Poverty rate.")
    assert pyplot.get_fignums() == figures and dict(matplotlib.rcParams) == settings
    assert boundaries.equals(before)


def test_a_character_that_no_font_has_is_named():
    figure, _ = new_figure("", title="\U0010fffd")
    with pytest.warns(sae.SaekitWarning, match="U\\+10FFFD.*font_folder"):
        figure.png(dpi=20)


def test_a_font_folder_is_used_before_the_computers_fonts(tmp_path):
    shutil.copy(f"{matplotlib.get_data_path()}/fonts/ttf/DejaVuSerif.ttf", tmp_path)
    assert families_for("თბილისი", tmp_path) == ["Noto Sans", "DejaVu Serif"]
    (tmp_path / "broken.ttf").write_bytes(b"not a font")
    with pytest.raises(sae.SaekitError, match="broken.ttf"):
        new_figure("", locale=Locale(font_folder=tmp_path))[0].png(dpi=20)
