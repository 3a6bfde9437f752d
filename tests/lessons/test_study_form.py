"""The study form takes raw files to a study file."""

import html
import tomllib

import pandas as pd
import pytest

import saekit as sae
from saekit.study.rehearsal import rehearse

pytestmark = pytest.mark.filterwarnings("ignore::saekit.SaekitWarning")


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    return sae.datasets.write_raw(tmp_path_factory.mktemp("raw"), regions="05").parent


def shown(widget):
    return html.unescape(widget.value)


def use_pair(form, column, name, survey=(), census=()):
    matcher = form.matcher
    matcher.column["survey"].value = column
    matcher.name.value = name
    for role, changes in ("survey", survey), ("census", census):
        for category, new in dict(changes).items():
            matcher.becomes[role][category].value = new
    matcher.button.click()
    return shown(matcher.answer)


def saved(form, folder):
    form.set(save_as=str(folder / "form.toml"))._save(**form.settings)
    return folder / "form.toml"


def test_pairs_are_proposed_with_what_keeps_them_from_the_model(raw):
    form = sae.explore.study(raw)
    expected = {"area": "SECTOR", "h1": "ROOF_TYPE", "h2": "POWER", "h3": "WATER", "h4": "BIKE"}
    assert form.matcher.pairs.items() >= expected.items()
    assert "spending" not in form.matcher.pairs
    assert "Only the census has 'Countryside' and 'Town'" in shown(form.matcher.overview)
    form.matcher.column["survey"].value = "h1"
    assert form.matcher.becomes["census"]["Tiles"].value == "Clay tiles"
    assert "blank in" in use_pair(form, "h4", "motorbike")  # the vacant dwellings
    assert form.settings["covariates"] == ()
    assert "Under 'Recode' for the census" in form.set(census_recode="roof tin").problem


def test_the_form_takes_raw_files_to_the_clean_files_estimates(raw, tmp_path):
    form = sae.explore.study(raw).set(
        method="census_eb",
        survey_missing_values="spending = 99999998",
        survey_where="not missing(spending)",
        survey_persons="survey_persons.csv",
        survey_derive="income = spending / members\nweight = wt / 10000\n"
        "municipality = pad(town, 4)\nea = concat(pad(town, 4), pad(psu, 3))",
        survey_join="night_lights.csv",
        census_where="STATUS == 'Occupied'",
        census_persons="census.dat",
        census_derive="municipality = concat(pad(PROV, 2), pad(TOWN, 2))\n"
        "ea = concat(municipality, pad(BLOCK, 3))",
        census_crosswalk="boundary_changes.csv",
        census_crosswalk_for="ea",
        census_join="night_lights.csv",
        covariates=("night_lights",),
        strata="strat",
        line="12000",
    )
    assert "Only the census has" in use_pair(form, "h1", "roof")
    assert form.matcher.column["census"].value == "roof"
    roofs = {"Concrete": "Cement slab", "Aluminium": "Iron sheets", "Thatch": "Grass or straw"}
    assert "It is ticked" in use_pair(form, "roof", "roof", census=roofs)
    assert "It is ticked" in use_pair(form, "h2", "electricity", survey={"Don't know": "No"})
    assert not form.problem
    assert "covariate" not in shown(form.output).lower()

    found = rehearse(saved(form, tmp_path))
    assert found.study.problems == []
    survey, census = (
        t.query("region == '05'") for t in (sae.datasets.survey(), sae.datasets.census())
    )
    formula, design = "income ~ roof + electricity + night_lights", sae.datasets.DESIGN
    model = sae.nested_error(
        formula, sae.Survey(survey, **design), area="municipality", transform="log"
    )
    census = sae.Census(census, cluster="ea", size="members")
    clean = sae.census_eb(model, census, poverty_line=12_000, n_bootstrap=0, progress=False)
    rates = (each.select("headcount")["estimate"] for each in (found.outcome.estimates, clean))
    pd.testing.assert_series_equal(*rates, rtol=1e-5)


def test_a_census_sample_with_a_row_for_each_person(tmp_path):
    homes = pd.DataFrame({"home": range(60), "town": [1, 2, 3] * 20, "rooms": range(10, 70)})
    homes.assign(income=homes["rooms"] * 9).to_csv(tmp_path / "survey.csv", index=False)
    pd.concat([homes, homes]).assign(factor=10).to_csv(tmp_path / "census.csv", index=False)
    form = sae.explore.study(tmp_path).set(census_persons="census.csv")
    assert "tick the columns" in form.problem
    form.set(census_persons_on=("home",), census_weight="factor", area="town", line="200")
    assert "60 rows and 5 columns" in shown(form.set(covariates=("rooms",)).output)
    census = tomllib.loads(saved(form, tmp_path).read_text(encoding="utf-8"))["census"]
    assert census == {
        "file": "census.csv",
        "summarise_by": ["home"],
        "summarise": {"members": "count()"},
        "size": "members",
        "weight": "factor",
    }
