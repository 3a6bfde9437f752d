"""What every estimator must do alike."""

import numpy as np
import pandas as pd
import pytest
import small_country
from small_country import FORMULA, LINE

import saekit as sae
from saekit.data.neighbours import neighbour_matrix

pytestmark = pytest.mark.filterwarnings("ignore::saekit.SaekitWarning")
QUICK = {"poverty_line": LINE, "n_bootstrap": 0}


@pytest.fixture(scope="module")
def people():
    return small_country.population()


def results(people, spell):
    sample, census = small_country.sample(people), people.drop(columns="income")
    survey = sae.Survey(sample.rename(columns=spell), cluster="ea", size="members", weight="weight")
    model = sae.nested_error(FORMULA, survey, area="district", transform="log")

    def whole(frame):
        return sae.Census(frame.rename(columns=spell), cluster="ea", size="members")

    counts = people.groupby(["province", "roof"]).members.sum().rename("count").reset_index()
    return [
        sae.direct(survey, "income", area="district", levels="province", poverty_line=LINE),
        sae.census_eb(model, whole(census), levels="province", **QUICK),
        sae.ebp(model, whole(census.drop(index=sample.index)), add_survey=True, **QUICK),
        sae.spree(counts.rename(columns=spell), survey, outcome="roof", area="province"),
    ]


def test_levels_are_named_as_in_the_call_whatever_the_files_letter_case(people):
    for clean, capitals in zip(results(people, str), results(people, str.upper), strict=True):
        pd.testing.assert_frame_equal(clean.table, capitals.table)


def test_a_blank_in_a_survey_column_that_only_groups_the_map_does_not_stop_it(people):
    model, census = small_country.model_and_census(people)
    sample = small_country.sample(people).astype({"urban": float})
    sample.loc[sample.index[:3], "urban"] = np.nan
    survey = sae.Survey(sample, cluster="ea", size="members")
    gappy = sae.nested_error(FORMULA, survey, area="district", transform="log")
    full, result = (sae.census_eb(m, census, levels="urban", **QUICK) for m in (model, gappy))
    assert result.table["estimate"].equals(full.table["estimate"])
    assert result.select(level="urban")["n"].sum() == len(sample) - 3
    assert any("3 survey rows" in text for text in result.notes)


def test_subset_refuses_a_condition_whose_rows_are_in_another_order(people):
    survey = sae.Survey(people)
    with pytest.raises(sae.SaekitError, match=r"survey\.data"):
        survey.subset(people.sort_values("income")["urban"] == 1)
    assert survey.subset(survey.data["urban"] == 1).data["urban"].all()


def test_provenance_names_a_file_but_not_its_folder(people, tmp_path):
    people.to_parquet(path := tmp_path / "census.parquet")
    model = small_country.model_and_census(people, effects="area")[0]
    provenance = sae.census_eb(model, str(path), **QUICK).provenance
    assert provenance["options"]["census"] == "census.parquet"
    assert tmp_path.name not in repr(provenance)


def test_withholding_takes_out_the_rates_that_equal_a_withheld_synthetic_estimate(people):
    areas = people.groupby(["province", "district"], as_index=False).members.sum()
    survey = sae.Survey(small_country.sample(people), cluster="ea", size="members")
    options = {"area": "district", "population": "members", "broad_area": "province"}
    result = sae.bare(survey, "income", areas, **options)
    assert np.isclose(result.details["rates"]["rate"], result.select()["estimate"].iloc[0]).any()
    assert result.release(min_population=1e9, withhold=True).details["rates"].empty


def test_none_is_a_transform_of_the_nested_model_as_of_the_area_model(people):
    fits = [small_country.model_and_census(people, transform=t)[0] for t in (None, "none")]
    pd.testing.assert_frame_equal(fits[0].coefficients, fits[1].coefficients)


def test_text_is_not_taken_for_true(people):
    with pytest.raises(sae.SaekitError, match="add_survey='false' is not available"):
        sae.ebp(*small_country.model_and_census(people), add_survey="false")


def test_saving_needs_a_file_name(people):
    with pytest.raises(sae.SaekitError, match="name of a file"):
        sae.direct(sae.Survey(people), "income").save("")


def test_a_weight_column_of_neighbours_counts_in_any_letter_case():
    pairs = pd.DataFrame({"area": ["1", "1"], "neighbour": ["2", "3"], "Weight": [3, 1]})
    matrix = neighbour_matrix(["1", "2", "3"], area="area", neighbours=pairs)
    assert matrix.toarray()[0].tolist() == [0, 0.75, 0.25]
