import numpy as np
import pandas as pd
import pytest
import small_country
from scipy.special import ndtr
from scipy.stats import kurtosis, norm
from small_country import LINE, by_area, model_and_census

import saekit as sae
from saekit.methods.census.scenario import HouseholdSpread
from saekit.methods.nested.component_error import draw_effect_variances
from saekit.methods.nested.effects import residual_pools

MANY = 4000


@pytest.fixture(scope="module")
def linear(people):
    """Log incomes as the response, for which the mean's variance has a formula."""
    return people.assign(income=np.log(people.income))


def variance_of_the_mean(model, people, area_variance=None, cluster_variance=None, whole=None):
    fit = model.fit
    whole = people.groupby("district").members.sum() if whole is None else whole
    share = people.groupby("district").members.sum() / whole
    means = by_area(people, model.design.matrix(people, "the census")) * share.to_numpy()[:, None]
    clusters = (people.groupby(["district", "ea"]).members.sum() ** 2).groupby("district").sum()
    households = (people.members**2).groupby(people.district).sum()
    return (
        np.einsum("ip,pq,iq->i", means, fit.beta_cov, means)
        + (fit.area_variance if area_variance is None else area_variance) * share**2
        + (fit.cluster_variance if cluster_variance is None else cluster_variance)
        * (clusters / whole**2)
        + fit.household_variance * households / whole**2
    ).to_numpy()


@pytest.mark.parametrize(
    ("effects", "options"),
    [
        ("area_cluster", {}),
        ("cluster", {}),
        ("area", {}),
        ("area_cluster", {"degrees_of_freedom": 6}),
        ("area_cluster", {"draws": "non_parametric"}),
        ("cluster", {"draws": "non_parametric", "resample": "cluster"}),
        ("cluster", {"chambers_dunstan": "monte_carlo"}),
        ("area_cluster", {"redraw_variances": True}),
        ("cluster", {"redraw_variances": True, "draws": "non_parametric"}),
    ],
)
def test_mean_and_its_variance_follow_the_formula(linear, effects, options):
    model, census = model_and_census(linear, transform=None, effects=effects)
    rows = sae.ell(model, census, n_simulations=MANY, **options).select()
    expected = by_area(linear, model.design.matrix(linear, "the census") @ model.fit.beta)
    assert (np.abs(rows.estimate - expected) < 4.5 * rows.se / np.sqrt(MANY)).all()
    np.testing.assert_allclose(rows.se**2, variance_of_the_mean(model, linear), rtol=0.13)


@pytest.mark.parametrize("options", [{}, {"variance_model": "stratified"}])
def test_headcount_tends_to_the_closed_form(people, options):
    model, census = model_and_census(people, **options)
    fit, x = model.fit, model.design.matrix(people, "the census")
    variance = fit.area_variance + fit.cluster_variance + fit.household_variances(x @ fit.beta)
    variance += np.einsum("ip,pq,iq->i", x, fit.beta_cov, x)
    expected = by_area(people, ndtr((np.log(people.line) - x @ fit.beta) / np.sqrt(variance)))
    rows = sae.ell(model, census, poverty_line="line", n_simulations=MANY).select()
    assert (np.abs(rows.estimate - expected) < 4.5 * rows.se / np.sqrt(MANY)).all()


def test_variance_of_a_headcount_is_that_found_by_quadrature(fitted, people):
    model, census = fitted
    fit, sd = model.fit, np.sqrt(model.fit.household_variance)
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    weights = weights / weights.sum()
    effects = np.add.outer(nodes * fit.area_variance**0.5, nodes * fit.cluster_variance**0.5)
    expected = []
    for _, own in people.groupby("district"):
        x, share = model.design.matrix(own, "the census"), own.members / own.members.sum()
        share, room = share.to_numpy(), np.log(LINE) - x @ fit.beta
        poor = ndtr((room[:, None, None] - effects) / sd)  # households, area node, cluster node
        by_cluster = np.einsum("kj,k,kau->jau", pd.get_dummies(own.ea), share, poor)
        means = by_cluster @ weights
        within = ((by_cluster**2 @ weights) - means**2).sum(axis=0)
        within += share**2 @ ((poor * (1 - poor)) @ weights)
        between = weights @ means.sum(axis=0) ** 2 - (weights @ means.sum(axis=0)) ** 2
        total_sd = np.sqrt(fit.components.sum())
        slope = (share * norm.pdf(room / total_sd) / total_sd) @ x
        expected.append(weights @ within + between + slope @ fit.beta_cov @ slope)
    rows = sae.ell(*fitted, poverty_line=LINE, indicators="headcount", n_simulations=MANY).select()
    np.testing.assert_allclose(rows.se**2, expected, rtol=0.1)
    assert np.mean(rows.se**2 / expected) == pytest.approx(1, abs=0.03)


def test_variance_budget_adds_up_to_the_simulated_variance_at_every_level(linear):
    model, census = model_and_census(linear.sample(frac=1, random_state=0), transform=None)
    result = sae.ell(model, census, levels=["province", "urban"], n_simulations=MANY)
    budget = result.details["variance_budget"].set_index(["level", "area"])
    simulated = result.table.query("level != 'urban'").set_index(["level", "area"]).se ** 2
    pd.testing.assert_series_equal(budget.sum(axis=1), simulated, rtol=0.1, check_names=False)
    np.testing.assert_allclose(
        budget.loc["district"].sum(axis=1), variance_of_the_mean(model, linear), rtol=1e-6
    )
    shares = (budget.coefficients / budget.sum(axis=1)).groupby("level").mean()
    assert shares["district"] < shares["province"] < shares["national"]


def test_redrawn_variances_vary_as_their_estimates_do_between_surveys():
    def fit(seed):
        """Three areas in four have one cluster, so the two variances are hard to tell apart."""
        rows = small_country.population(seed, 160, 2, 8, area_sd=0.3, cluster_sd=0.3)
        rows = rows[(rows.ea % 2 == 0) | (rows.district % 4 == 0)]
        survey = sae.Survey(rows, cluster="ea")
        return sae.nested_error("income ~ x + roof", survey, area="district", transform="log")

    fits = [fit(seed) for seed in range(60)]
    estimates = np.array([model.fit.components[:2] for model in fits])
    truth, rng = np.array([0.3, 0.3, 0.4]) ** 2, np.random.default_rng(0)
    draws = draw_effect_variances(fits[0].sample, truth, "area_cluster", 20_000, rng)
    np.testing.assert_allclose(draws.mean(axis=1), truth[:2], rtol=0.02)
    np.testing.assert_allclose(draws.std(axis=1), estimates.std(axis=0), rtol=0.25)
    assert np.corrcoef(draws)[0, 1] == pytest.approx(np.corrcoef(estimates.T)[0, 1], abs=0.15)


def test_redrawn_variances_give_the_simulations_heavier_tails(linear):
    fitted = model_and_census(linear, transform=None)
    fixed, redrawn = (
        sae.ell(*fitted, n_simulations=MANY, redraw_variances=choice) for choice in (False, True)
    )
    assert abs(kurtosis(fixed.replicates, axis=1).mean()) < 0.05
    assert kurtosis(redrawn.replicates, axis=1).mean() > 0.25
    assert "effects' variances" in redrawn.provenance["se_includes"]


def test_alpha_models_side_by_side_are_each_model_in_turn(people):
    model, _ = model_and_census(people, variance_formula="urban + x")
    rng, z = np.random.default_rng(0), model.sample.z * [1, 1, 300]  # far outside the survey too
    refits = [model.refit(rng.permutation(model.sample.y)) for _ in range(4)]
    plain = np.column_stack([fit.household_variances(z[:, 0], z) for fit in refits])
    with np.errstate(over="raise"):
        np.testing.assert_allclose(HouseholdSpread.of(refits).sd(z, z) ** 2, plain, rtol=1e-5)


def test_semi_parametric_draws_follow_the_alpha_model():
    people = small_country.population(area_sd=0, cluster_sd=0.02, areas=60)
    noise = np.random.default_rng(1).normal(size=len(people)) * 0.8 * people.urban
    people = people.assign(income=people.income * np.exp(noise))
    poorest = {"poverty_line": 120, "indicators": "headcount", "levels": "urban"}
    truth = (people.members * (people.income < 120)).groupby(people.urban).sum()
    truth /= people.groupby("urban").members.sum()
    fitted = model_and_census(people, variance_formula="urban")
    modelled = sae.ell(*fitted, draws="semi_parametric", **poorest).select(level="urban")
    np.testing.assert_allclose(modelled.estimate, truth, atol=0.02)
    constant = sae.ell(*model_and_census(people), **poorest).select(level="urban")
    assert np.abs(constant.estimate.to_numpy() - truth).max() > 0.04


def test_smearing_and_monte_carlo_have_the_same_expectation(people):
    fitted = model_and_census(people, variance_model="stratified", n_variance_strata=4)
    smeared, drawn = (
        sae.ell(*fitted, poverty_line="line", chambers_dunstan=name, n_simulations=400).table
        for name in ("smearing", "monte_carlo")
    )
    assert 0 < ((smeared.estimate - drawn.estimate).abs() / drawn.se).max() < 0.12
    # Smearing's own spread would leave out the households' noise.
    np.testing.assert_allclose(smeared.se, drawn.se)


def test_raw_residuals_give_wider_intervals(people):
    fitted = model_and_census(people, effects="cluster")
    raw, scaled = (
        sae.ell(*fitted, draws="non_parametric", scale_residuals=scale).select().se.mean()
        for scale in (False, True)
    )
    assert raw > 1.08 * scaled


def test_two_levels_warn_and_understate(fitted, people):
    with pytest.warns(sae.SaekitWarning, match="assumes that there is no area effect"):
        two = sae.ell(*model_and_census(people, effects="cluster"), poverty_line=LINE)
    assert "area effect" in two.provenance["se_omits"]
    assert two.select().se.mean() < 0.8 * sae.ell(*fitted, poverty_line=LINE).select().se.mean()


@pytest.mark.parametrize("adjustment", ["optimistic", "mell1", "mell2", "mell3", "conservative"])
def test_adjustments_keep_the_estimates_and_set_the_variance(linear, adjustment):
    model, census = model_and_census(linear, transform=None)
    two_level, three = model.variant("cluster"), model.fit
    result = sae.ell(model, census, adjustment=adjustment, n_simulations=MANY)
    standard = sae.ell(two_level, census, n_simulations=MANY)
    np.testing.assert_array_equal(result.table.estimate, standard.table.estimate)

    def effective(frame):
        people = frame.groupby(["district", "ea"]).members.sum()
        return people.groupby("district").sum() ** 2 / (people**2).groupby("district").sum()

    clusters, size = effective(linear), linear.groupby("district").members.sum()
    multiplier = {
        "mell1": effective(model.survey.data).mean(),
        "mell2": clusters.mean(),
        "mell3": clusters.groupby(pd.qcut(size, 5)).transform("mean"),
    }.get(adjustment, 1)
    variances = [0, three.cluster_variance + three.area_variance * multiplier]
    variances = variances[::-1] if adjustment == "conservative" else variances
    np.testing.assert_allclose(result.details["adjustment"].cluster_variance, variances[1])
    expected = variance_of_the_mean(two_level, linear, *variances)
    np.testing.assert_allclose(result.select().se ** 2, expected, rtol=0.1)


def test_mell3_with_one_stratum_is_mell2(fitted):
    one = sae.ell(*fitted, adjustment="mell3", n_size_strata=1)
    pd.testing.assert_frame_equal(one.table, sae.ell(*fitted, adjustment="mell2").table)


def test_mixed_ell_adds_the_variances_of_its_parts(linear):
    model, census = model_and_census(linear, transform=None)
    result = sae.ell(model, census, by="urban", effects_by={1: "cluster"}, n_simulations=MANY)
    whole, urban = linear.groupby("district").members.sum(), model.survey.data.urban.to_numpy()
    expected = sum(
        variance_of_the_mean(
            model.variant(effects, urban == k), linear[linear.urban == k], whole=whole
        )
        for k, effects in enumerate(["area_cluster", "cluster"])
    )
    np.testing.assert_allclose(result.select().se ** 2, expected, rtol=0.1)
    assert list(result.details["part_variances"].part) == ["0", "0", "0", "1", "1"]


def test_pseudo_censuses_are_the_simulations_behind_the_estimates(fitted):
    result = sae.ell(
        *fitted,
        poverty_line="line",
        indicators="poor",
        by="urban",
        effects_by={1: "cluster"},
        pseudo_census="roof",
    )
    kept = result.pseudo_census
    assert len(kept.cells) == 24 * 3
    counts = pd.DataFrame(kept.poor.T).groupby(kept.cells.district, sort=False).sum()
    np.testing.assert_allclose(counts.mean(axis=1), result.select().estimate, rtol=1e-6)
    np.testing.assert_allclose(counts.std(axis=1), result.select().se, rtol=1e-5)


def test_percentile_interval_comes_from_the_simulations(fitted):
    result = sae.ell(*fitted, poverty_line=150, indicators="gap", interval="percentile")
    # The replicates are spread by a further 0.25%, to make their mean square the variance.
    ends = np.quantile(result.replicates, [0.025, 0.975], axis=1, method="weibull").T
    np.testing.assert_allclose(result.table[["lower", "upper"]], ends, atol=3e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resample": "cluster"}, "for resampled errors"),
        ({"draws": "non_parametric", "resample": "cluster"}, "effects='cluster'"),
        ({"draws": "parametric", "chambers_dunstan": "smearing"}, "leave draws"),
        ({"chambers_dunstan": "smearing", "indicators": "gini"}, "monte_carlo"),
        ({"degrees_of_freedom": 2}, "above 2"),
        ({"adjustment": "mell2", "redraw_variances": True}, "sets the variances"),
        (
            {"draws": "non_parametric", "scale_residuals": False, "redraw_variances": True},
            "each drawn variance",
        ),
        ({"adjustment": "mell"}, "Did you mean"),
        ({"adjustment": "mell2", "n_size_strata": 3}, "'mell3' only"),
        ({"adjustment": "mell3", "interval": "percentile"}, "not plausible populations"),
        ({"effects_by": {0: "area"}}, "needs by"),
        ({"by": "urban", "effects_by": {"rural": "area"}}, "names 'rural'"),
        ({"by": "urban"}, "In the model for urban = 1"),
        ({"pseudo_census": "roof"}, "exactly one poverty_line"),
        ({"n_simulations": 1}, "2 or more"),
    ],
)
def test_options_that_cannot_work_are_refused(fitted, options, message):
    with pytest.raises(sae.SaekitError, match=message):
        sae.ell(*fitted, **options)


def test_scaled_residuals_restore_the_level_of_an_unscaled_variance_model(people):
    model, _ = model_and_census(people, method="moments", variance_model="stratified")
    sample, fit = model.sample, model.fit
    modelled = fit.household_variances(sample.x @ fit.beta).mean()
    pool = residual_pools(sample, fit, model.effects).household
    assert modelled < 0.95 * fit.household_variance
    assert modelled * pool.var() == pytest.approx(fit.household_variance)


def test_student_t_on_a_log_scale_warns_of_the_mean_alone(fitted):
    options = {"poverty_line": LINE, "degrees_of_freedom": 3}
    with pytest.warns(sae.SaekitWarning, match="'mean' can be far too high"):
        sae.ell(*fitted, **options)
    assert not any(
        "Student" in text for text in sae.ell(*fitted, indicators="gap", **options).notes
    )


def test_no_variance_budget_where_its_formula_does_not_hold(fitted, people):
    raw = sae.ell(*fitted, draws="non_parametric", scale_residuals=False)
    varying = sae.ell(*model_and_census(people, variance_formula="urban"))
    assert "variance_budget" not in raw.details | varying.details
