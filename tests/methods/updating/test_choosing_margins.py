import numpy as np
import pandas as pd
import pytest

import saekit as sae


def test_shares_beside_each_other(country):
    survey = country.survey()
    table = sae.diagnostics.margin_shares(country.pseudo_census, survey, "income", poverty_line=100)
    tile = table.set_index("category").loc["tile"]
    tiled = country.survey(data=survey.data.assign(tiled=(survey.data["roof"] == "tile") * 1))
    direct = sae.direct(tiled, "tiled").table.iloc[0]
    assert tile["census_share"] == pytest.approx(country.tiled.mean())
    assert [tile["survey_share"], tile["survey_se"]] == pytest.approx(
        [direct["estimate"], direct["se"]]
    )


def test_chi_square_of_the_philippine_tables():
    """Isidro (2010), appendix D."""
    cells = pd.DataFrame({"area": "1", "has": ["0", "1"], "population": 1.0})
    stored = sae.PseudoCensus("area", (), ("has",), cells, np.full((2, 2), 0.3))
    for row in sae.datasets.published("isidro-poverty-crosstabs").itertuples():
        share = np.array([1 - row.share, row.share])
        rate = np.array([row.poverty_rate_without, row.poverty_rate_with])
        weights = np.concatenate([share * rate, share * (1 - rate)])
        data = pd.DataFrame({"has": [0, 1, 0, 1], "income": [1, 1, 3, 3], "weight": weights})
        survey = sae.Survey(data, weight="weight")
        table = sae.diagnostics.margin_shares(stored, survey, "income", poverty_line=2)
        chi_square = table["chi_square"].iloc[0] * row.n_households / 4
        assert chi_square == pytest.approx(row.chi_square, rel=0.003)


def test_coefficient_change_of_the_philippine_regressions():
    """Isidro (2010), table 7.4."""
    table = sae.datasets.published("isidro-coefficient-change").set_index("variable")
    before, after = (
        table[[f"coef_{year}", f"se_{year}"]].set_axis(["estimate", "se"], axis=1)
        for year in (2000, 2003)
    )
    change = sae.diagnostics.coefficient_change(before, after.iloc[::-1])
    np.testing.assert_allclose(change["z"], table["z"], atol=0.012)
    with pytest.raises(sae.SaekitError, match="Only one of the models has 'urb'"):
        sae.diagnostics.coefficient_change(before, after.iloc[1:])


def test_the_margin_that_carries_the_change_wins(make_country):
    country = make_country()
    country.tiled = np.full(60, 0.5)
    # Provinces differ only in how urban they are, and poverty has fallen in towns alone.
    cells = country.pseudo_census.cells.assign(population=5000.0)
    cells["urban"] = np.where(cells["province"].astype(int) % 2, "1", "0")
    poor = np.random.default_rng(0).normal(2000, 20, (50, 120))
    stored = sae.PseudoCensus("area", ("province", "region"), ("roof", "urban"), cells, poor)
    data = country.sample()
    data["urban"] = data["province"].astype(int) % 2
    data["income"] = np.random.default_rng(1).uniform(0, 250, len(data)) + 60 * data["urban"]
    arguments = (stored, country.survey(data=data), "income")
    options = {"poverty_line": 100, "candidates": [[], ["roof"], ["poor:urban"]]}
    table = sae.diagnostics.compare_margins(*arguments, level="province", **options)
    assert table["margins"].tolist() == ["poverty alone", "roof", "poor:urban"]
    assert table["sum_z_squared"].iloc[2] < 30 < 100 < table["sum_z_squared"].iloc[:2].min()
    with pytest.raises(sae.SaekitError, match="the margins fix its rates"):
        sae.diagnostics.compare_margins(*arguments, level="region", by="region", **options)


@pytest.fixture(scope="module")
def demo():
    census = sae.Census(sae.datasets.census(), cluster="ea", size="members")
    surveys = [sae.Survey(sae.datasets.survey(y), **sae.datasets.DESIGN) for y in (2020, 2025)]
    return census, *surveys


def test_the_guard_refuses_only_covariates_that_changed(demo):
    census, _, later = demo
    table = sae.diagnostics.require_stable(later, census, "income ~ urban + members")
    assert table["covariate"].tolist() == ["urban", "members"]
    with pytest.raises(
        sae.SaekitError, match="2 covariates changed.*'piped_water' and 'motorbike'"
    ):
        sae.diagnostics.require_stable(later, census, "income ~ urban + piped_water + motorbike")


@pytest.mark.parametrize("maker", ["census_eb", "ell"])
def test_an_update_of_the_demo_country_beats_the_old_map(demo, maker):
    census, earlier, later = demo
    model = sae.nested_error(sae.datasets.FORMULA, earlier, area="municipality", transform="log")
    options = {"poverty_line": "poverty_line", "indicators": "headcount", "progress": False}
    errors = {"n_bootstrap": 0} if maker == "census_eb" else {}
    old = getattr(sae, maker)(
        model,
        census,
        levels="region",
        pseudo_census=["roof"],
        n_simulations=30,
        **options,
        **errors,
    )
    new = sae.espree(old, later, "income", by="region", **options)
    truth = sae.datasets.truth(2025).query("level == 'municipality' and indicator == 'headcount'")
    truth = truth.set_index("area")["value"]
    misses = [((each.select()["estimate"] - truth) ** 2).mean() ** 0.5 for each in (new, old)]
    assert misses[0] < 0.9 * misses[1]
    assert not set(old.notes) & set(new.notes)


def test_coefficient_change_needs_one_scale():
    data = sae.datasets.survey().query("region == '01'")
    survey = sae.Survey(data, **sae.datasets.DESIGN)

    def fit(transform, **options):
        options |= {"area": "municipality", "transform": transform}
        return sae.nested_error("income ~ schooling", survey, **options)

    change, log = sae.diagnostics.coefficient_change, fit("log")
    assert (change(log, log.summary)["z"] == 0).all()
    for other in (fit(None), fit("box_cox", power=0.2).summary):
        with pytest.raises(sae.SaekitError, match="different transforms"):
            change(log, other)
    with pytest.warns(sae.SaekitWarning, match="shift 5,000"):
        change(log, fit("log", shift=5000))
