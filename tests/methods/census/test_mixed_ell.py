"""Mixed ELL: classes of one place share its effects, and each needs its own categories."""

import numpy as np
import pytest
import small_country
from small_country import model_and_census

import saekit as sae


def without_urban_straw(people, formula=small_country.FORMULA, kept=None):
    """A survey with no straw roof in town, and a census that keeps some of them."""
    people = people.assign(urban=(people.province <= 2).astype(int))
    straw = (people.urban == 1) & (people.roof == "straw")
    survey = sae.Survey(small_country.sample(people[~straw]), cluster="ea", size="members")
    model = sae.nested_error(formula, survey, area="district", transform="log")
    census = people if kept is None else people[~straw | (straw.cumsum() <= kept)]
    return model, sae.Census(census, cluster="ea", size="members")


@pytest.mark.parametrize("formula", [small_country.FORMULA, "income ~ C(roof, 'straw')"])
def test_a_category_that_one_class_never_sampled(people, formula):
    with pytest.raises(sae.SaekitError, match=r"Where urban = 1, .* effect of 'roof\["):
        sae.ell(*without_urban_straw(people, formula), by="urban")
    with pytest.warns(sae.SaekitWarning, match="but 3 census rows of"):
        sae.ell(*without_urban_straw(people, formula, kept=3), by="urban")


def test_terms_that_are_constant_in_a_class_draw_no_remark(people):
    people = people.assign(lights=np.where(people.province <= 2, 3.7 + people.x**2, 0.0))
    people = people.assign(rent=np.where(people.province > 1, 1234.56, 0.1 + people.x**2))
    fitted = without_urban_straw(people, "income ~ x + roof + urban + lights + rent", kept=0)
    assert not any("cannot show" in text for text in sae.ell(*fitted, by="urban").notes)


@pytest.mark.parametrize("draws", ["parametric", "non_parametric"])
def test_classes_of_one_place_share_its_effects(draws):
    people = small_country.population(areas=60, area_sd=0.25, households=30)
    people = people.assign(income=np.log(people.income), odd=people.id % 2)
    fitted = model_and_census(people, transform=None)
    whole, mixed = (sae.ell(*fitted, by=by, draws=draws).select().se.mean() for by in (None, "odd"))
    assert mixed == pytest.approx(whole, rel=0.06)


def test_effects_by_must_name_classes(fitted):
    with pytest.raises(sae.SaekitError, match="effects for values of 'urban'"):
        sae.ell(*fitted, by="urban", effects_by="cluster")


def test_povmap_covariance_allows_a_term_that_a_class_drops(people):
    survey = sae.Survey(small_country.sample(people), cluster="ea", size="members")
    options = {"area": "district", "transform": "log", "method": "ell", "povmap_covariance": True}
    model = sae.nested_error("income ~ x + urban", survey, **options)
    result = sae.ell(model, sae.Census(people, cluster="ea", size="members"), by="urban")
    assert result.details["part_coefficients"].query("term == 'urban'").estimate.eq(0).all()
