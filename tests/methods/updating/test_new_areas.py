"""Updates on changed boundaries, and what an update may say about the earlier map."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saekit as sae
from saekit.core.estimates import partner_of
from saekit.core.messages import coded
from saekit.core.origin import Origin

pytestmark = pytest.mark.filterwarnings("ignore::saekit.SaekitWarning")


def walk(*rows, columns=("old", "new", "share")):
    return pd.DataFrame(rows, columns=list(columns)[: len(rows[0])])


def resurveyed(country, changes, **places):
    data = country.sample()
    moved = data["area"].isin(changes)
    for name, code in places.items():
        data.loc[moved, name] = code
    return country.survey(data=data.replace({"area": changes}))


def test_a_merged_area_is_its_parts_together(country, tmp_path):
    apart = country.update(indicators=["headcount", "poor"])
    saved = country.pseudo_census.save(tmp_path / "then.zip")
    walk(("2", "1")).to_csv(tmp_path / "walk.csv", index=False)
    merged = sae.espree(
        saved,
        resurveyed(country, {"2": "1"}),
        "income",
        poverty_line=100,
        crosswalk=str(tmp_path / "walk.csv"),
    )
    parts = apart.select("poor").loc[["1", "2"]].sum(numeric_only=True)
    rows = merged.select()
    assert "2" not in rows.index
    assert_allclose(rows.loc["1", "estimate"], parts["estimate"] / parts["population"])
    others = apart.select().drop(["1", "2"])
    assert_allclose(rows.drop("1")[["estimate", "se"]], others[["estimate", "se"]], rtol=1e-6)
    assert merged.provenance["options"]["crosswalk"] == "walk.csv"


def test_the_parts_of_a_split_share_its_people_and_are_flagged(country):
    whole = country.update().release(caution_cv=0.3).select().loc["7"]
    split = country.update(crosswalk=walk(("7", "7", 0.75), ("7", "70", 0.25)))
    parts = split.release(caution_cv=0.3).select().loc[["7", "70"]]
    assert_allclose(parts["estimate"], whole["estimate"])
    assert_allclose(parts["population"], whole["population"] * np.array([0.75, 0.25]))
    assert whole["quality"] == "reliable" and set(parts["quality"]) == {"caution"}
    assert coded(split.notes, "split_parts")[0].values["areas"] == ["7", "70"]
    assert split.hierarchy.set_index("area").loc["70", "province"] == "2"


@pytest.mark.parametrize(
    "crosswalk", [walk(("1", "21")), walk(("1", "1", "5"), columns=("old", "new", "province"))]
)
def test_people_who_move_take_their_new_province_and_its_region(country, crosswalk):
    new = crosswalk["new"][0]
    survey = resurveyed(country, {"1": new}, province="5", region="2")
    moved = country.update(survey, crosswalk=crosswalk)
    assert moved.hierarchy.set_index("area").loc[new].tolist() == ["5", "2"]
    assert not coded(moved.notes, "parents_differ")
    people = moved.select(level="region")["population"]
    assert_allclose(people / people.sum(), np.array([19, 21, 20]) / 60, rtol=0.03)


def test_a_new_area_across_two_provinces_needs_its_parent(country):
    survey = resurveyed(country, {"5": "99", "6": "99"}, province="2")
    across = walk(("5", "99"), ("6", "99"))
    with pytest.raises(sae.SaekitError, match="'99'.*more than one 'province'"):
        country.update(survey, crosswalk=across)
    placed = country.update(survey, crosswalk=across.assign(province="2"))
    assert placed.hierarchy.set_index("area").loc["99", "province"] == "2"


def test_old_codes_that_the_census_lacks_are_named(country):
    assert (
        "'700'" in coded(country.update(crosswalk=walk(("700", "7"))).notes, "crosswalk_unused")[0]
    )


def test_the_hint_for_a_vanished_area_leads_to_the_right_rate(country):
    survey = resurveyed(country, {"2": "1"})
    areas = country.places.drop(1).assign(people=[20_000] + [10_000] * 58)
    with pytest.raises(sae.SaekitError, match="crosswalk"):
        country.update(survey, areas=areas, population="people")
    merged = country.update(survey, areas=areas, population="people", crosswalk=walk(("2", "1")))
    apart = country.update(areas=country.places.assign(people=10_000), population="people")
    both = apart.select().loc[["1", "2"], "estimate"].mean()
    assert_allclose(merged.select().loc["1", "estimate"], both, rtol=0.01)


def test_spree_with_a_crosswalk_is_spree_on_the_merged_table(census_table, joint):
    table = census_table.assign(now=census_table["area"].map({"a": 340, "b": 400, "c": 480}))
    by_hand = table.replace({"area": {"b": "a"}, "now": {340: 740, 400: 740}})
    options = {"outcome": "poor", "area": "area", "margins": [joint], "area_totals": "now"}
    crossed = sae.spree(table, crosswalk=walk(("b", "a")), **options)
    pd.testing.assert_frame_equal(crossed.table, sae.spree(by_hand, **options).table)


def test_shares_know_their_counts(census_table, joint):
    options = {"outcome": "poor", "area": "area", "indicators": ["share", "count"]}
    result = sae.spree(census_table, margins=[joint], **options)
    assert [partner_of(result, f"poor_{k}") for k in (0, 1)] == ["poor_0_count", "poor_1_count"]


def test_a_region_of_one_province_has_its_interval(country):
    def alone(table):
        return table.assign(region=table["region"].mask(table["province"] == "1", "9"))

    kept = replace(country.pseudo_census, cells=alone(country.pseudo_census.cells))
    survey = country.survey(data=alone(country.sample()), strata=None)
    result = sae.espree(kept, survey, "income", poverty_line=100, drift=True)
    figures = ["estimate", "se", "lower", "upper"]
    province, region = result.select(level="province"), result.select(level="region")
    assert_allclose(*(rows[figures].loc[code] for rows, code in [(province, "1"), (region, "9")]))


def test_only_a_margin_makes_a_population_known(country):
    def known(**options):
        origin = Origin.of(country.update(**options))
        return [origin.knows_population(level) for level in ("area", "province", "region")]

    assert known() == [False, False, False]
    assert known(by="region") == [False, False, True]
    assert all(known(areas=country.places.assign(people=10_000), population="people"))


def test_counts_are_not_published_from_weights_that_count_nobody(country):
    data = country.sample()
    scaled = data.assign(weight=(1 + data["cluster"] % 2) / 1.5 * 1e6)
    relative = country.update(country.survey(data=scaled), indicators=["headcount", "poor"])
    assert relative.select("poor", "national")[["estimate", "population"]].isna().all(axis=None)
    assert set(relative.details["change"]["indicator"]) == {"headcount"}
    assert not Origin.of(country.update(country.survey(weight=None))).knows_population("national")


def test_what_the_first_map_withheld_stays_withheld(country, tmp_path):
    published = pd.DataFrame({"level": "area", "area": ["1", "2", "3"], "cv": [np.nan, 0.5, 0.01]})
    kept = replace(country.pseudo_census, published=published.assign(withheld=[True, False, False]))
    saved = kept.save(tmp_path / "then.zip")

    def changes(result):
        return result.details["change"].query("level == 'area'").set_index("area")

    result = sae.espree(saved, country.survey(), "income", poverty_line=100)
    assert changes(result).loc["1", ["before", "change", "lower", "upper"]].isna().all()
    assert_allclose(
        changes(result).loc["2", "published_se"], 0.5 * changes(result).loc["2", "before"]
    )
    released = result.release(withhold=True)
    assert "2" not in changes(released).index and "3" in changes(released).index
    assert not released.select().loc[["1", "2"], "estimate"].isna().any()

    survey, merger = resurveyed(country, {"1": "3"}), walk(("1", "3"))
    merged = sae.espree(saved, survey, "income", poverty_line=100, crosswalk=merger)
    assert np.isnan(changes(merged).loc["3", "before"])
