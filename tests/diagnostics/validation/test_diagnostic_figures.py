"""Each diagnostic's table is drawn by the figure of the same name."""

import numpy as np
import pytest

import saekit as sae

pytestmark = pytest.mark.filterwarnings("ignore::saekit.SaekitWarning")


@pytest.fixture(scope="module")
def tables(demo):
    diagnostics, both, truth = sae.diagnostics, (demo.poverty, demo.direct), sae.datasets.truth()
    months = sae.Census(demo.homes.assign(schooling=12 * demo.homes["schooling"]), size="members")
    estimators = {"$model$": lambda _: demo.poverty, "direct": lambda _: demo.direct}
    return {
        "comparability": diagnostics.comparability(demo.survey, months, ["schooling", "roof"]),
        "influence": diagnostics.influence(demo.poverty, within="province"),
        "kappa": diagnostics.kappa(demo.poverty, indicator="headcount"),
        "z_scores": diagnostics.z_scores(*both),
        "brown": diagnostics.brown(*both),
        "precision_gain": diagnostics.precision_gain(*both),
        "spatial_pattern": diagnostics.spatial_pattern(*both, demo.boundaries),
        "ranks": diagnostics.ranks(demo.poverty, highest=30, threshold=0.4),
        "against_truth": diagnostics.against_truth(estimators, truth=truth, draw=int, n_surveys=1),
        "compare": sae.compare(*both, truth=truth),
    }


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("comparability", "differ on 'schooling'"),
        ("influence", "largest influence"),
        ("kappa", "Kappa runs"),
        ("z_scores", "of 30 areas"),
        ("brown", "of 5"),
        ("precision_gain", "of the direct ones"),
        ("spatial_pattern", "Moran's I"),
        ("ranks", "300 areas"),
        ("against_truth", "headcount by municipality"),
        ("compare", "'census_eb'"),
    ],
)
def test_a_figure_draws_its_table_and_no_other(tables, demo, name, words):
    draw = getattr(sae.plot, name)
    figure = draw(tables[name])
    assert words in figure.alt
    assert figure.png(dpi=30).startswith(b"\x89PNG")
    with pytest.raises(sae.SaekitError, match="lacks"):
        draw(demo.poverty.table)
    with pytest.raises(sae.SaekitError, match="first"):
        draw(demo.poverty)


def test_the_chosen_area_is_marked_where_its_influence_lies(tables):
    table = tables["influence"]
    axes = sae.plot.influence(table, area=101).axes[0]
    terms = [label.get_text() for label in axes.get_yticklabels()]
    x, y = axes.lines[0].get_data()
    own = table[table["area"] == "0101"].set_index("term")["influence"]
    np.testing.assert_array_equal(x, own[[terms[row] for row in y]])
    with pytest.raises(sae.SaekitError, match="no influence for area '9999'"):
        sae.plot.influence(table, area=9999)
