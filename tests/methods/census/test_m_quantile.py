import numpy as np
import pytest
import small_country
import statsmodels.api as sm
from small_country import LINE, by_area, model_and_census

import saekit as sae
from saekit.methods.census.m_quantile import HUBER, fit_m_quantiles, m_quantile_lines
from saekit.methods.nested.effects import weighted_pool

rng = np.random.default_rng(0)
X = np.column_stack([np.ones(4000), rng.normal(size=4000)])
Y = X @ [1, 2] + rng.normal(size=4000)


@pytest.mark.parametrize(
    ("data", "response", "terms"),
    [
        ("cornsoybean", "CornHec", ["CornPix", "SoyBeansPix"]),
        ("eusilca", "log(eqIncome)", ["eqsize", "cash_k", "self_empl_k", "age_ben_k"]),
    ],
)
def test_lines_match_rlm(peers, data, response, terms):
    frame = peers(f"mquantile_rlm/{data}.csv")
    expected = peers("mquantile_rlm/expected_fit.csv").query("data == @data")
    expected = expected.pivot(index="q", columns="parameter", values="value")
    x, y = sm.add_constant(frame[terms]).to_numpy(), frame.eval(response).to_numpy()
    lines = m_quantile_lines(x, y, expected.index.to_numpy())
    np.testing.assert_allclose(lines, expected[[f"beta:{t}" for t in ["intercept", *terms]]], 1e-6)


def test_middle_line_is_huber_regression_and_tends_to_least_squares():
    half = np.array([0.5])
    huber = sm.RLM(Y, X, M=sm.robust.norms.HuberT(HUBER)).fit().params
    np.testing.assert_allclose(m_quantile_lines(X, Y, half)[0], huber, rtol=1e-5)
    np.testing.assert_allclose(
        m_quantile_lines(X, Y, half, huber=1e6)[0], sm.OLS(Y, X).fit().params
    )


@pytest.mark.parametrize(("huber", "below"), [(HUBER, 0.31), (0.02, 0.25)])
def test_share_below_the_lower_quartile_line(huber, below):
    line = m_quantile_lines(X, Y, np.array([0.25]), huber=huber, tolerance=1e-6)[0]
    assert (X @ line > Y).mean() == pytest.approx(below, abs=0.015)


def test_interpolated_and_warm_started_lines_are_near_exact_ones(fitted):
    sample = fitted[0].sample
    fit = fit_m_quantiles(sample, sample.y, HUBER)
    exact = m_quantile_lines(sample.x, sample.y, fit.area_orders)
    assert np.abs(sample.x @ (exact - fit.area_lines[:-1]).T).max() < 0.01 * fit.residuals.std()
    y = sample.y + np.random.default_rng(1).normal(0, 0.2, len(sample.y))
    cold, warm = (fit_m_quantiles(sample, y, HUBER, start) for start in (None, fit))
    assert np.abs(cold.residuals - warm.residuals).max() < 0.01 * fit.residuals.std()


@pytest.mark.parametrize(("residuals", "link"), [("pooled", None), ("area", "id")])
def test_estimates_equal_plain_smearing(people, fitted, residuals, link):
    model, census = fitted
    options = {"poverty_line": "line", "residuals": residuals, "link": link, "n_bootstrap": 0}
    result = sae.m_quantile(model, census, **options)
    fit, survey = fit_m_quantiles(model.sample, model.sample.y, HUBER), model.survey.data
    position = {int(code): i for i, code in enumerate(model.sample.area_codes)}
    gaps = np.empty(len(people))
    for district, rows in people.groupby("district"):
        mu = model.design.matrix(rows, "it") @ fit.area_lines[position.get(district, -1)]
        own = fit.residuals[survey.district == district]
        errors = own if residuals == "area" and len(own) else fit.residuals
        welfare = np.exp(mu[:, None] + errors)
        gaps[rows.index] = (1 - welfare / rows.line.to_numpy()[:, None]).clip(0).mean(axis=1)
    if link:
        gaps[survey.id] = (1 - survey.income / survey.line).clip(lower=0)
    np.testing.assert_allclose(result.select("gap").estimate, by_area(people, gaps), atol=1e-7)


def test_errors_are_of_the_right_size_without_clusters():
    errors, mse = [], []
    for seed in range(8):
        people = small_country.population(seed, cluster_sd=0)
        fitted = model_and_census(people, effects="area")
        rows = sae.m_quantile(*fitted, poverty_line=LINE, n_bootstrap=15).select()
        errors.append(rows.estimate - by_area(people, people.income < LINE))
        mse.append(rows.se**2)
    for areas in (rows.n > 0, rows.n == 0):
        ratio = (
            np.mean(mse, axis=0)[areas].mean() / np.mean(np.square(errors), axis=0)[areas].mean()
        )
        assert 0.55 < ratio < 1.5


def test_bootstrap_options_change_the_errors_and_a_warning_states_their_limit(fitted):
    options = {"indicators": ["mean", "median"], "n_bootstrap": 4, "n_simulations": 4}
    plain = sae.m_quantile(*fitted, **options)
    smooth = sae.m_quantile(*fitted, smooth_residuals=True, **options)
    assert plain.table.estimate.equals(smooth.table.estimate)
    assert (plain.table.se != smooth.table.se).all()
    assert any("too small in a clustered survey" in text for text in plain.notes)


def test_box_cox_is_refused(people):
    with pytest.raises(sae.SaekitError, match="no Box-Cox"):
        sae.m_quantile(*model_and_census(people, transform="box_cox", power=0.5))


@pytest.mark.parametrize("residuals", ["pooled", "area"])
def test_weights_undo_a_survey_that_favours_the_poor(residuals):
    people = small_country.population(2, households=100)
    chance = np.where(people.income < LINE, 0.3, 0.1)
    rows = people.assign(weight=1 / chance)[np.random.default_rng(2).random(len(people)) < chance]
    survey = sae.Survey(rows, weight="weight")
    model = sae.nested_error(small_country.FORMULA, survey, area="district", transform="log")
    result = sae.m_quantile(model, people, poverty_line=LINE, residuals=residuals, n_bootstrap=0)
    national = result.select(level="national").estimate.item()
    assert national == pytest.approx((people.income < LINE).mean(), abs=0.015)


def test_a_weighted_pool_is_the_values_repeated_by_their_weights():
    values, weights = np.array([3.0, -1.0, 0.5]), np.array([1, 5, 4])
    np.testing.assert_allclose(
        weighted_pool(values, weights), np.sort(values.repeat(50 * weights)), atol=1e-10
    )
