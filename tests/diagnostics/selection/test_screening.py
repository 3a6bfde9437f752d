import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.outliers_influence import variance_inflation_factor

import saekit as sae
from saekit.diagnostics import classification, cross_validation, information_value, vif


def test_vif_matches_statsmodels(table, draws):
    x = np.column_stack([np.ones(80), table[list("abc")]])
    found = vif("y ~ a + b + c", table).set_index("term")["vif"]
    assert np.allclose(found[list("abc")], [variance_inflation_factor(x, j) for j in (1, 2, 3)])
    copied = vif("a + twin + c", table.assign(twin=2 * table.a))
    assert copied["finding"].tolist() == ["act", "act", "fine"]
    assert np.isinf(copied["vif"][0])
    assert "twin" in draws("vif", copied)


def test_vif_of_a_category_is_the_generalised_factor(households):
    frame = households(0).assign(x=lambda t: t.x + 2 * (t.kind == "b"))
    r = pd.get_dummies(frame[["x", "kind"]], drop_first=True).corr().to_numpy()
    expected = (np.linalg.det(r[1:, 1:]) / np.linalg.det(r)) ** 0.5
    assert vif("x + kind", frame).set_index("term")["vif"]["kind"] == pytest.approx(expected)


def test_information_value_by_hand(draws):
    cells = pd.DataFrame({"y": [1, 1, 0, 0], "x": list("abab"), "weight": [8, 2, 2, 8]})
    for data in (sae.Survey(cells, weight="weight"), cells.loc[cells.index.repeat(cells.weight)]):
        found = information_value("y ~ x", data)
        assert found["information_value"][0] == pytest.approx(1.2 * np.log(4))
    assert "'x'" in draws("information_value", found)


def test_information_value_ignores_monotone_changes(households):
    found = information_value("y ~ x + exp(x) + noise", households(0), poverty_line=0.1)
    assert found["information_value"][0] == pytest.approx(found["information_value"][1])
    assert found["strength"][0] == "strong"
    assert found["information_value"][2] < 0.1
    with pytest.raises(sae.SaekitError, match="poverty_line"):
        information_value("y ~ x", households(0))
    with pytest.raises(sae.SaekitError, match="same units"):
        information_value("y ~ x", households(0), poverty_line=1000)


def test_classification_matches_statsmodels(table, draws):
    data = table.assign(poor=(table.y < 3) * 1)
    poor, chance = data.poor == 1, smf.logit("poor ~ a + c", data).fit(disp=0).predict()
    found = classification("y ~ a + c", table, poverty_line=3, n_folds=None)
    best = found.iloc[0]
    pairs = stats.mannwhitneyu(chance[poor], chance[~poor]).statistic
    assert best.auc == pytest.approx(pairs / (poor.sum() * (~poor).sum()))
    assert best.misclassification == pytest.approx(
        min(((chance > c) != poor).mean() for c in chance)
    )
    given = classification("poor ~ a + c", data, cutoff=0.3, n_folds=None).iloc[0]
    assert given.sensitivity == pytest.approx((chance[poor] > 0.3).mean())
    assert given.specificity == pytest.approx((chance[~poor] <= 0.3).mean())
    assert given.precision == pytest.approx(poor[chance > 0.3].mean())
    assert classification("poor ~ a + c", data, n_folds=80).auc[0] < best.auc
    assert "ROC" in draws("classification", found)


def test_leaving_one_out_gives_the_press_statistic(table):
    press = smf.ols("y ~ a + c", table).fit().get_influence().resid_press
    found = cross_validation("y ~ a + c", table, n_folds=80)
    assert found["level"].tolist() == ["area"]
    assert found["rmse"][0] == pytest.approx(np.sqrt((press**2).mean()))
    assert found["bias"][0] == pytest.approx(-press.mean())


def test_leaving_out_areas_exposes_area_level_overfitting(households, declare, draws):
    frame, rng = households(0, areas=40), np.random.default_rng(0)
    junk = pd.DataFrame(rng.normal(size=(40, 25))[frame["area"]]).add_prefix("z")
    models = {"lean": "y ~ x", "stuffed": "y ~ x + " + " + ".join(junk.columns)}
    survey = declare(frame.join(junk))
    for by, winner in (("area", "lean"), ("household", "stuffed")):
        found = cross_validation(models, survey, area="area", by=by)
        assert f"By area, '{winner}'" in draws("cross_validation", found)
    with pytest.raises(sae.SaekitError, match="same response"):
        cross_validation(["y ~ x", "x ~ noise"], survey)
