import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.diagnostic import het_breuschpagan

import saekit as sae
from saekit.diagnostics import assumptions, residuals, transforms
from saekit.diagnostics._residuals import residuals_by_level

pytestmark = pytest.mark.filterwarnings("ignore::saekit.SaekitWarning")


@pytest.fixture
def fit(declare):
    return lambda frame, **more: sae.nested_error(
        "y ~ x + kind", declare(frame), area="area", **more
    )


def warnings_of(source):
    table = assumptions(source)
    return {tuple(row) for row in table.loc[table.verdict == "warn", ["level", "check"]].to_numpy()}


def test_a_sound_model_has_unit_residuals_and_rarely_warns(households, fit):
    models = [fit(households(seed)) for seed in range(30)]
    for level in ("area", "cluster", "household"):
        found = [residuals_by_level(model).get(level) for model in models]
        assert np.mean([each.values.var() for each in found if each]) == pytest.approx(1, abs=0.06)
    assert sum(bool(warnings_of(model)) for model in models) <= 5


def test_planted_faults_are_named_at_their_level(households, fit, draws):
    frame, rng = households(1), np.random.default_rng(0)
    faults = {
        ("household", "linearity"): 0.3 * frame.x**2,
        ("household", "constant variance"): 2 * (frame.x > 0) * rng.normal(size=len(frame)),
        ("household", "normality"): rng.exponential(2, len(frame)),
        ("area", "outliers"): 6 * (frame.area == 7),
    }
    for fault, extra in faults.items():
        assert fault in warnings_of(model := fit(frame.assign(y=frame.y + extra)))
    assert "'7'" in " ".join(assumptions(model).detail)
    assert "area: outliers" in draws("assumptions", assumptions(model))
    assert ("area", "area effect") in warnings_of(fit(frame, effects="cluster"))
    informative = frame.assign(y=frame.y + frame.weight)
    assert ("household", "informative weights") in warnings_of(fit(informative, weighted=False))


def test_residual_table_holds_no_household_rows(households, fit, draws):
    table = residuals(fit(households(0)))
    assert (table.level == "household").sum() <= 81
    assert (table.level == "area").sum() == 120
    normal = table[table.view == "normal"]
    assert np.corrcoef(normal.position, normal.residual)[0, 1] > 0.98
    assert "household" in draws("residuals", table)


def test_area_level_statistics_match_statsmodels(table, draws):
    result = sae.fay_herriot("y ~ a + c", table, area="area", variance="psi")
    found = assumptions(result).set_index("check")
    x = sm.add_constant(table[["a", "c"]])
    assert found.statistic["area effect"] == pytest.approx(
        sm.WLS(table.y, x, 1 / table.psi).fit().ssr
    )
    gls = sm.WLS(table.y, x, 1 / (table.psi + result.model.variances["area"])).fit()
    expected = het_breuschpagan(gls.wresid, sm.add_constant(gls.fittedvalues))[1]
    assert found.p_value["constant variance"] == pytest.approx(expected)
    assert found.p_value["normality"] == pytest.approx(stats.shapiro(gls.wresid).pvalue)
    assert "area" in draws("residuals", residuals(result))


def test_what_cannot_be_tested_is_skipped(table):
    flat = assumptions(sae.fay_herriot("y ~ 1", table, area="area", variance="psi"))
    assert set(flat.check[flat.verdict == "skipped"]) == {"linearity", "constant variance"}
    with pytest.raises(sae.SaekitError, match="nested_error"):
        residuals(table)


@pytest.mark.parametrize(
    ("scale", "make"),
    [("none", lambda y: y), ("log", lambda y: np.exp(y / 2)), ("box_cox", lambda y: (y + 7) ** 2)],
)
def test_the_true_scale_is_chosen(households, declare, draws, scale, make):
    frame = households(3, areas=150)
    survey = declare(frame.assign(y=make(frame.y)))
    found = transforms("y ~ x + kind", survey, area="area", poverty_line=float(make(0.1)))
    chosen = found[found.chosen].iloc[0]
    assert chosen["transform"] == scale
    assert chosen.model_headcount == pytest.approx(chosen.survey_headcount, abs=0.02)
    assert (found.problem != "").any() == (scale == "none")
    assert scale in draws("transforms", found)


def test_scales_for_areas(table):
    amounts = table.assign(y=np.exp(table.y), psi=np.exp(2 * table.y) * table.psi)
    found = transforms("y ~ a + c", amounts, area="area", variance="psi").set_index("transform")
    assert found.chosen["log"]
    assert "rates" in found.problem["arcsine"]
