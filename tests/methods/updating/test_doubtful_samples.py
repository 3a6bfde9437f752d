"""Surveys and tables that would give a plausible wrong figure if nothing were said."""

import warnings

import numpy as np
import pandas as pd
import pytest

import saekit as sae
from saekit.core.messages import SaekitWarning

PLACES = {"outcome": "poor", "area": "area", "levels": ["province", "region"]}


@pytest.fixture
def sample(country):
    return country.sample().assign(poor=lambda rows: (rows["income"] < 100).astype(int))


def thinned(sample, clusters):
    """The sample with only a few clusters, each with some poor, left in province 1."""
    inside = sample["province"] == "1"
    kept = sample.loc[inside & (sample["poor"] == 1), "cluster"].unique()[:clusters]
    return sample[~inside | sample["cluster"].isin(kept)]


@pytest.mark.parametrize("count", [0, 1e-4, 10])
def test_one_nearly_empty_cell_does_not_inflate_the_drift_of_all(country, sample, count):
    table, survey = country.table(), country.survey(data=sample)
    usual = sae.spree(table, survey, drift=True, **PLACES).select("poor_1")["se"].to_numpy()
    table.loc[(table["area"] == "1") & (table["poor"] == 1), "count"] = count
    with pytest.warns(SaekitWarning, match="contradicts a rate near 0 or 1 in 1 area: 'area 1'"):
        se = sae.spree(table, survey, drift=True, **PLACES).select("poor_1")["se"].to_numpy()
    assert np.isnan(se[0])
    np.testing.assert_allclose(se[1:], usual[1:], rtol=0.3)


@pytest.mark.parametrize("variance", ["linearised", "jackknife"])
def test_a_margin_from_one_cluster_gives_no_error(country, sample, variance):
    survey = country.survey(data=thinned(sample, 1), variance=variance)
    with pytest.warns(SaekitWarning, match="6 areas .* a single cluster"):
        result = country.update(survey, by="province", drift=True)
    change = result.details["change"]
    blank = change.loc[change["se"].isna()]
    assert blank["area"].tolist() == ["1", "2", "3", "4", "5", "1"]
    assert not blank["distinguishable"].any()
    assert result.select()["se"].isna().sum() == 5
    verdicts = result.details["drift"].set_index("level")["verdict"]
    assert verdicts["province"] == "fixed by the margins"


def test_a_margin_from_few_clusters_draws_a_warning(country, sample):
    with pytest.warns(SaekitWarning, match="6 areas .* fewer than 5 clusters"):
        result = country.update(country.survey(data=thinned(sample, 3)), by="province")
    assert result.select()["se"].notna().all()


def test_a_survey_of_part_of_the_country(country, sample):
    with pytest.warns(SaekitWarning, match="no sample in 'province' '1' and '2', with 17%"):
        country.update(country.survey(data=sample[~sample["province"].isin(["1", "2"])]))


def test_regions_numbered_differently_in_the_survey(country, sample):
    swapped = sample.assign(region=sample["region"].map({"1": "2", "2": "1", "3": "3"}))
    with pytest.warns(SaekitWarning, match="1,600 rows .* another 'region'"):
        country.update(country.survey(data=swapped), by="region")


def test_a_sound_survey_draws_no_warning(country):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        country.update(by="province", drift=True)


def test_errors_from_the_covariates_alone_are_called_too_small(country, sample):
    known = pd.DataFrame({"poor": [0, 1], "total": [450_000, 150_000]})
    with pytest.warns(SaekitWarning, match="far too small"):
        sae.spree(country.table(), country.survey(data=sample), margins=[known, "roof"], **PLACES)


def test_known_regions_are_rescaled_to_the_surveys_provinces(country, sample):
    table = country.table()
    known = table.groupby(["region", "roof"])["count"].sum().reset_index(name="total")
    result = sae.spree(
        table, country.survey(data=sample), margins=["poor:province", known], **PLACES
    )
    people = (sample["weight"] * sample["members"]).groupby(sample["region"]).sum()
    np.testing.assert_allclose(result.select("poor_1", level="region")["population"], people)


def test_modified_spree_needs_a_joint_margin_and_has_no_census_shares(country, sample):
    table, survey = country.table().drop(columns="poor"), country.survey(data=sample)
    with pytest.warns(SaekitWarning, match="every area the national shares"):
        result = sae.spree(table, survey, method="modified", margins=["roof"], **PLACES)
    margins = result.details["margins"]
    assert margins["census_share"].isna().equals(margins["margin"] == "poor")


def test_a_current_population_in_thousands():
    areas = pd.DataFrame({"area": ["a", "b"], "people": [4e4, 6e4], "then": 1000, "now": 1100})
    with pytest.warns(SaekitWarning, match="108, but the areas had 100,000"):
        sae.vital_rates(
            areas, area="area", population="people", current_population=108, births=["then", "now"]
        )


def test_margins_of_an_awkward_shape(census_table, area_totals, joint):
    with pytest.raises(sae.SaekitError, match="reset_index"):
        sae.ipf(census_table, area_totals.set_index("area"))
    with pytest.raises(sae.SaekitError, match="by its name, in quotes"):
        sae.ipf(*(table.rename(columns={"poor": 2020}) for table in (census_table, joint)))


def test_the_default_margins_can_be_a_candidate(country):
    inputs = (country.pseudo_census, country.survey(), "income")
    table = sae.diagnostics.compare_margins(
        *inputs, poverty_line=100, candidates=[None, ["roof"]], level="province"
    )
    assert table.iloc[0].equals(table.iloc[1])
