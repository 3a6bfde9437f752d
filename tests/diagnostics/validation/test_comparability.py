"""The survey against the census, before any model."""

import numpy as np
import pandas as pd
import pytest

import saekit as sae

comparability = sae.diagnostics.comparability


@pytest.fixture(scope="module")
def homes():
    rng = np.random.default_rng(0)
    columns = {
        "id": np.arange(6000),
        "score": rng.normal(size=6000),
        "roof": rng.choice(["tin", "straw", "tile"], 6000),
        "wall": rng.integers(1, 4, 6000),
        "members": rng.integers(1, 8, 6000),
    }
    return pd.DataFrame(columns)


def findings(homes, census, covariates=None):
    table = comparability(sae.Survey(homes.head(1500)), sae.Census(census), covariates)
    odd = table[table["finding"] != "similar"]
    return {(row.covariate, row.category): row.finding for row in odd.itertuples()}


@pytest.mark.parametrize("variance", ["linearised", "bootstrap"])
def test_means_and_errors_are_those_of_direct_and_of_pandas(demo, variance):
    data = demo.survey.data.assign(tile=lambda rows: (rows["roof"] == "tile").astype(int))
    survey = sae.Survey(data, variance=variance, **sae.datasets.DESIGN)
    census = sae.Census(demo.homes, size="members", chunk_size=60_000)
    table = comparability(survey, census, "income ~ log(schooling + 1) + roof")
    table = table.set_index(["covariate", "category"])
    assert set(table["finding"]) == {"similar"}
    people = demo.homes["members"]
    for key, outcome, values in [
        (("schooling", ""), "schooling", demo.homes["schooling"]),
        (("roof", "tile"), "tile", demo.homes["roof"] == "tile"),
    ]:
        row, direct = table.loc[key], sae.direct(survey, outcome).table.iloc[0]
        assert row["survey"] == pytest.approx(direct["estimate"])
        assert row["survey_se"] == pytest.approx(
            direct["se"], rel=1e-9 if variance == "linearised" else 0.02
        )
        assert row["census"] == pytest.approx(np.average(values, weights=people))
        assert row["census_sd"] ** 2 == pytest.approx(np.cov(values, aweights=people, ddof=0))


def test_the_default_is_every_shared_covariate(homes):
    table = comparability(sae.Survey(homes.head(1500)), homes)
    assert list(table["covariate"].unique()) == ["score", "roof", "wall", "members"]
    assert set(table["finding"]) == {"similar"}


def test_a_shift_and_a_rescaling_that_keeps_the_mean(homes):
    for score in (homes["score"] + 0.3, 10 * (homes["score"] - homes["score"].mean())):
        assert findings(homes, homes.assign(score=score)) == {("score", ""): "differs"}


def test_categories_that_one_file_lacks_are_named(homes):
    census = homes.assign(roof=homes["roof"].replace({"straw": "thatch", "tin": "Tin"}))
    assert findings(homes, census) == {
        ("roof", "straw"): "only in the survey",
        ("roof", "thatch"): "only in the census",
    }


def test_numbered_categories(homes):
    census = homes.assign(wall=homes["wall"].mask(homes["id"] % 2 == 0, 2).map("{:02d}".format))
    assert findings(homes, census, ["wall"]) == {}
    assert set(findings(homes, census, ["C(wall)"])) == {("wall", code) for code in "123"}


def test_labels_in_one_file_and_numbers_in_the_other(homes):
    census = homes.assign(roof=homes["roof"].map({"tin": 1, "straw": 2, "tile": 3}))
    census.attrs["value_labels"] = {"roof": {1: "tin", 2: "straw", 3: "tile"}}
    assert findings(homes, census, "roof") == {}


def test_a_calibrated_mean_has_no_error_and_no_difference(homes):
    survey = sae.Survey(homes.head(1500).assign(weight=4.0), weight="weight")
    survey = sae.calibrate(survey, {"roof": homes["roof"].value_counts().to_dict()})
    assert set(comparability(survey, homes, "roof")["finding"]) == {"similar"}


def test_bad_input(homes):
    survey = sae.Survey(homes.head(1500), size="members")
    with pytest.warns(sae.SaekitWarning, match="row by row"):
        table = comparability(survey, homes, "members")
    assert table.loc[0, "survey"] == pytest.approx(homes["members"].head(1500).mean())
    census = sae.Census(homes.assign(score=homes["score"].mask(homes["id"] < 3)), size="members")
    with pytest.raises(sae.SaekitError, match="3 in 'score'"):
        comparability(survey, census)
    with pytest.raises(sae.SaekitError, match="Did you mean 'roof'"):
        comparability(survey, census, ["rof"])
    with pytest.raises(sae.SaekitError, match="no covariate to compare"):
        comparability(survey, homes.add_prefix("census_"))
