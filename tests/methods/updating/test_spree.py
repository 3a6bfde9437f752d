import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import saekit as sae
from saekit.methods.updating.glsm import fit_zeta


def spree(table, survey=None, **options):
    return sae.spree(table, survey, outcome="poor", area="area", **options)


def rates(result, column="estimate"):
    return result.select("poor_1")[column].to_numpy()


def one_way(joint):
    return [joint.groupby(name)["total"].sum().reset_index() for name in ("poor", "roof")]


def survey_of(country, seed=0, **options):
    data = country.sample(seed)
    return country.survey(data=data.assign(poor=(data["income"] < 100).astype(int)), **options)


@pytest.mark.parametrize("method", ["ipf", "loglinear"])
def test_each_margin_case(census_table, joint, area_totals, method):
    cases = [
        ([joint], [0.311125, 0.283630, 0.143729]),
        (one_way(joint), [0.311266, 0.287255, 0.140526]),
        ([joint, area_totals], [0.313924, 0.284646, 0.144599]),
    ]
    for margins, expected in cases:
        result = spree(census_table, margins=margins, method=method)
        np.testing.assert_allclose(rates(result), expected, atol=1e-6)
        assert result.table["se"].isna().all()
        assert any("no error" in text for text in result.notes)


def test_modified_spree_is_the_synthetic_estimator(census_table, joint, area_totals):
    people = census_table.groupby(["area", "roof"])["count"].sum().reset_index()
    result = spree(people, margins=[joint], method="modified", indicators=["share", "count"])
    np.testing.assert_allclose(rates(result), [0.236737, 0.333022, 0.157361], atol=1e-6)
    assert result.select("poor_1_count")["estimate"].sum() == pytest.approx(290)
    with_totals = spree(people, margins=[joint, area_totals], method="modified")
    np.testing.assert_allclose(rates(with_totals, "population"), area_totals["total"])


def test_the_logistic_form_shifts_each_class_by_one_logit(census_table, joint):
    counts = census_table["count"].to_numpy().reshape(3, 2, 2)
    people = counts.sum(axis=1) * [530, 690] / counts.sum(axis=(0, 1))
    logits = np.log(counts[:, 1] / counts[:, 0])
    shift = optimize.fsolve(
        lambda d: (people * special.expit(logits + d)).sum(axis=0) - [200, 90], [0, 0], xtol=1e-12
    )
    expected = (people * special.expit(logits + shift)).sum(axis=1) / people.sum(axis=1)
    np.testing.assert_allclose(
        rates(spree(census_table, margins=[joint], method="logistic")), expected, rtol=1e-8
    )
    denominators = census_table.query("poor == 0")[["area", "roof"]].assign(total=people.ravel())
    np.testing.assert_allclose(
        rates(spree(census_table, margins=[joint, denominators])), expected, rtol=1e-8
    )


def test_the_poverty_margin_alone_moves_every_logit_alike(census_table, joint):
    census_rates = np.array([120 / 320, 130 / 380, 70 / 400])
    margins = one_way(joint)[:1]
    result = spree(census_table, margins=margins)
    assert np.ptp(special.logit(rates(result)) - special.logit(census_rates)) < 1e-10
    summed = census_table.groupby(["area", "poor"])["count"].sum().reset_index()
    np.testing.assert_allclose(rates(spree(summed, margins=margins)), rates(result))


def test_runs_from_the_values_of_a_study_file(census_table):
    options = tomllib.loads(
        """
        outcome = "poor"
        area = "area"
        area_totals = "now"
        [[margins]]
        poor = [0, 0, 1, 1]
        roof = ["thatch", "tile", "thatch", "tile"]
        total = [330, 600, 200, 90]
        """
    )
    table = census_table.assign(now=np.repeat([340, 400, 480], 4))
    expected = [0.313924, 0.284646, 0.144599]
    np.testing.assert_allclose(rates(sae.spree(table, **options)), expected, atol=1e-6)


def test_linearised_error_is_that_of_the_jacobian(country):
    """Equation 6.6 of Isidro (2010), with dense matrices."""
    from saekit.methods.direct.variance import total_covariance

    table, survey = country.table(), survey_of(country)
    result = spree(table, survey, margins=["roof"])

    def dummies(frame):
        return pd.get_dummies(frame[["poor", "roof"]].astype(str)).to_numpy(float)

    values = dummies(survey.data) * survey.sizes[:, None]
    totals = survey.weights @ values
    margins = [
        pd.DataFrame({"poor": [0, 1], "total": totals[:2]}),
        pd.DataFrame({"roof": ["thatch", "tile"], "total": totals[2:]}),
    ]
    fitted, m = sae.ipf(table, margins)["count"].to_numpy(), dummies(table).T
    jacobian = (fitted * m).T @ np.linalg.pinv((fitted * m) @ m.T, rtol=1e-10)
    inside = pd.get_dummies(table["area"].astype(int)).to_numpy(float).T
    poor = table["poor"].to_numpy()
    rate = inside @ (fitted * poor) / (inside @ fitted)
    gradient = inside * (poor - rate[:, None]) / (inside @ fitted)[:, None] @ jacobian
    variance = np.diag(gradient @ total_covariance(survey, values) @ gradient.T)
    np.testing.assert_allclose(rates(result), rate, rtol=1e-9)
    np.testing.assert_allclose(rates(result, "se"), np.sqrt(variance), rtol=1e-6)


def test_area_projections_are_rescaled_to_the_survey(country):
    table, survey = country.table(), survey_of(country)
    projection = 9000 + 30 * table["area"].astype(int)
    result = spree(table.assign(now=projection), survey, area_totals="now")
    shares = np.unique(projection) / np.unique(projection).sum()
    np.testing.assert_allclose(
        rates(result, "population"), shares * (survey.weights @ survey.sizes)
    )
    with pytest.warns(sae.SaekitWarning, match="same units"):
        thousands = spree(table.assign(now=projection / 1000), survey, area_totals="now")
    np.testing.assert_allclose(rates(thousands, "se"), rates(result, "se"), rtol=1e-5)


def test_a_score_margin_is_met_by_a_factor_linear_in_the_score():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.argwhere(np.ones((3, 2, 5))), columns=["area", "poor", "years"])
    table["count"] = rng.uniform(50, 100, 30)
    later = table["count"] * np.exp(0.2 * table["poor"] - 0.1 * table["poor"] * table["years"])
    survey = sae.Survey(table.assign(weight=later).drop(columns="area"), weight="weight")
    result = spree(table, survey, margins=["poor:years"], method="loglinear", scores="years")
    expected = (later * table["poor"]).groupby(table["area"]).sum() / later.groupby(
        table["area"]
    ).sum()
    np.testing.assert_allclose(rates(result), expected, rtol=1e-9)
    slopes = result.details["margins"].query("margin == 'poor:years'")["factor"]
    np.testing.assert_allclose(np.log(slopes), [0, -0.1], atol=1e-6)


def test_glsm_recovers_zeta_and_the_table_from_data_without_noise():
    rng = np.random.default_rng(1)
    census = rng.gamma(3, 100, (8, 3))
    later = census**0.7 * rng.uniform(3, 6, (8, 1)) * [1, 1.5, 0.8]
    table = pd.DataFrame(np.argwhere(census > 0), columns=["area", "poor"])
    table["count"], table["now"] = census.ravel(), np.repeat(later.sum(axis=1), 3)
    survey = sae.Survey(table.assign(weight=later.ravel()), weight="weight")
    result = spree(table, survey, area_totals="now", method="glsm")
    assert result.model.coefficients.loc["zeta", "estimate"] == pytest.approx(0.7, abs=1e-9)
    np.testing.assert_allclose(rates(result), later[:, 1] / later.sum(axis=1), rtol=1e-8)


def test_zeta_is_the_coefficient_of_a_poisson_regression():
    import statsmodels.api as sm

    rng = np.random.default_rng(2)
    census = rng.gamma(3, 100, (8, 3))
    sample = rng.poisson(census / 10).astype(float)
    design = np.column_stack(
        [np.repeat(np.eye(8), 3, axis=0), np.tile(np.eye(3), (8, 1))[:, 1:], np.log(census).ravel()]
    )
    glm = sm.GLM(sample.ravel(), design, sm.families.Poisson()).fit(tol=1e-12)
    assert fit_zeta(census, sample) == pytest.approx(glm.params[-1], rel=1e-8)


def test_the_error_of_zeta_matches_its_spread_over_surveys(country):
    table = country.table().assign(now=50_000).drop(columns="area")

    def fit(survey):
        options = {"outcome": "poor", "area": "province", "area_totals": "now", "method": "glsm"}
        return sae.spree(table, survey, **options).model

    models = [fit(survey_of(country, seed)) for seed in range(20)]
    zetas = pd.concat([model.coefficients for model in models])
    assert 0.65 < zetas["se"].mean() / zetas["estimate"].std() < 1.45
    z = (zetas["estimate"].iloc[0] - 1) / zetas["se"].iloc[0]
    assert models[0].statistics["p_value"] == pytest.approx(2 * special.ndtr(-abs(z)))
    replicated = fit(survey_of(country, variance="jackknife")).coefficients
    assert replicated["se"].iloc[0] == pytest.approx(zetas["se"].iloc[0], rel=0.1)


def test_an_empty_area_has_no_rate(census_table, joint):
    census_table.loc[census_table["area"] == "b", "count"] = 0
    with pytest.warns(sae.SaekitWarning, match="no rate: 'b'"):
        result = spree(census_table, margins=[joint])
    assert np.isnan(rates(result)).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margins": ["roof"]}, "no totals for 'poor' and 'roof'"),
        ({"method": "modified"}, "would ignore 'poor'"),
        ({"method": "glsm"}, "needs a survey"),
        ({"scores": "roof"}, "only to method='loglinear'"),
        ({"area_totals": "count"}, "varies within 'a'"),
        ({"drift": True}, "needs direct estimates"),
        ({"indicators": "mean"}, "not available"),
        ({"fill_zeros": -1}, "fill_zeros"),
        ({"margins": [{"poor": [0, 1], "total": [1]}]}, "all of one length"),
    ],
)
def test_bad_options(census_table, joint, options, message):
    with pytest.raises(sae.SaekitError, match=message):
        spree(census_table, **{"margins": [joint]} | options)


def test_a_margin_cannot_come_from_both_sources(country):
    roofs = pd.DataFrame({"roof": ["thatch", "tile"], "total": [3e5, 3e5]})
    with pytest.raises(sae.SaekitError, match="'roof' is both given and fixed by the survey"):
        spree(country.table(), survey_of(country), margins=["poor:roof", roofs])


def test_vital_rates():
    areas = pd.DataFrame(
        {"area": ["a", "b"], "people": [1000, 3000], "b0": [40, 60], "d0": [10, 30]}
    )
    areas = areas.assign(b1=[48, 66], d1=[12, 33])
    options = {"area": "area", "population": "people", "births": ["b0", "b1"]}
    # With an unchanged birth rate, each population grows as its births do.
    result = sae.vital_rates(areas, current_population=4000 * 1.14, **options)
    np.testing.assert_allclose(result.select()["estimate"], [1200, 3300])
    both = sae.vital_rates(areas, current_population=4560, deaths=["d0", "d1"], **options)
    from_deaths = np.array([12, 33]) / (0.01 * (45 / 4560) / (40 / 4000))
    np.testing.assert_allclose(both.select()["estimate"], (from_deaths + [1200, 3300]) / 2)
    assert both.table["se"].isna().all()
    with pytest.raises(sae.SaekitError, match="'b0'.*must be positive"):
        sae.vital_rates(areas.assign(b0=[0, 60]), current_population=4560, **options)
