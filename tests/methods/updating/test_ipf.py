import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import saekit as sae


def margin(table, *names, column="count"):
    return table.groupby(list(names))[column].sum().rename("total").reset_index()


def rates(table):
    poor = table[table["poor"] == 1].groupby("area")["count"].sum()
    return (poor / table.groupby("area")["count"].sum()).to_numpy()


@pytest.mark.parametrize(
    ("case", "first", "second"),
    [("labor", "labor", "prov"), ("income", "gender_class", "state")],
)
def test_agrees_with_r_loglin(peers, case, first, second):
    start, expected = (peers(f"spree_ipf/{case}_{name}.csv") for name in ("start", "expected"))
    margins = [peers(f"spree_ipf/{case}_margin_{name}.csv") for name in (first, second)]
    np.testing.assert_allclose(sae.ipf(start, margins[0])["count"], expected["one_margin"], 1e-8)
    np.testing.assert_allclose(sae.ipf(start, margins)["count"], expected["two_margins"], 1e-8)


def test_one_joint_margin_is_a_single_scaling(census_table, joint):
    fitted = sae.ipf(census_table, joint)
    national = census_table.groupby(["poor", "roof"])["count"].transform("sum")
    expected = census_table["count"] * np.tile(joint["total"], 3) / national
    np.testing.assert_allclose(fitted["count"], expected)
    assert fitted.attrs["cycles"] == 1
    assert fitted.attrs["margin_error"] < 1e-10


def test_equals_a_poisson_regression_with_the_census_as_offset(census_table, joint, area_totals):
    import statsmodels.api as sm

    pseudo_counts = np.outer(area_totals["total"], joint["total"]).ravel() / 1220
    design = np.hstack([np.repeat(np.eye(3), 4, axis=0), np.tile(np.eye(4), (3, 1))[:, 1:]])
    offset = np.log(census_table["count"])
    glm = sm.GLM(pseudo_counts, design, sm.families.Poisson(), offset=offset).fit(tol=1e-13)
    fitted = sae.ipf(census_table, [joint, area_totals])
    np.testing.assert_allclose(fitted["count"], glm.fittedvalues, rtol=1e-8)


@given(st.integers(0, 10_000))
def test_meets_the_margins_whatever_the_order_and_scale(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(np.argwhere(np.ones((4, 2, 3))), columns=["a", "b", "c"])
    table["count"], table["later"] = rng.gamma(2, 50, (2, 24))
    terms = [("a",), ("b", "c"), ("a", "c")]
    margins = [margin(table, *term, column="later") for term in terms]
    fitted = sae.ipf(table, margins)
    for term, wanted in zip(terms, margins, strict=True):
        np.testing.assert_allclose(margin(fitted, *term)["total"], wanted["total"], rtol=1e-9)
    shuffled = table.assign(count=1e6 * table["count"]).sample(frac=1, random_state=seed)
    again = sae.ipf(shuffled, [each.iloc[::-1] for each in reversed(margins)])
    np.testing.assert_allclose(again["count"].sort_index(), fitted["count"], rtol=1e-7)
    # No margin joins area and outcome, so their odds ratios must be the census's.
    change = np.log(fitted["count"] / table["count"]).to_numpy().reshape(4, 2, 3)
    assert np.ptp(change[:, 1] - change[:, 0], axis=0).max() < 1e-9


def test_a_table_that_meets_its_margins_comes_back_and_is_not_modified(census_table, joint):
    original = census_table.copy()
    same = sae.ipf(census_table, [margin(census_table, "area"), margin(census_table, "roof")])
    np.testing.assert_allclose(same["count"], original["count"])
    sae.ipf(census_table, joint)
    pd.testing.assert_frame_equal(census_table, original)


def test_recovers_the_philippine_tables_of_2003_from_those_of_2000():
    """Isidro (2010), appendix D."""
    published = sae.datasets.published("isidro-poverty-crosstabs")

    def cells(row):
        share = np.array([1 - row["share"], row["share"]])
        rate = row[["poverty_rate_without", "poverty_rate_with"]].to_numpy(float)
        counts = np.concatenate([share * (1 - rate), share * rate])
        return pd.DataFrame({"area": [0, 1, 0, 1], "poor": [0, 0, 1, 1], "count": counts})

    for attribute, years in published.groupby("attribute"):
        old, new = (cells(row) for _, row in years.sort_values("year").iterrows())
        updated = rates(sae.ipf(old, [margin(new, "area"), margin(new, "poor")]))
        assert np.abs(updated - rates(new)).max() < 0.017 < np.abs(rates(old) - rates(new)).min()
        if attribute == "urban":
            np.testing.assert_allclose(updated, [0.4330, 0.1601], atol=1e-4)


def test_published_margins_that_differ_by_rounding_are_reconciled():
    """Isidro (2010), table 7.5, whose grand totals run from 78,708,561 to 78,708,566."""
    published = sae.datasets.published("isidro-survey-margins")
    names = ["poverty", "wall", "roof", "urbanity"]
    margins = [
        published.loc[published["variable"] == name, ["level", "persons"]].set_axis(
            [name, "total"], axis=1
        )
        for name in names
    ]
    grid = pd.MultiIndex.from_product([each.iloc[:, 0] for each in margins]).to_frame(index=False)
    fitted = sae.ipf(grid.assign(count=1), margins)
    poverty = fitted.groupby("poverty")["count"].sum()
    assert poverty["poor"] / poverty.sum() == pytest.approx(0.2986, abs=5e-5)
    assert any("rescaled" in text for text in fitted.attrs["notes"])


def test_a_zero_total_empties_its_cells_and_zeros_can_be_filled(census_table):
    roofs = pd.DataFrame({"roof": ["thatch", "tile"], "total": [0, 900]})
    assert (sae.ipf(census_table, roofs).query("roof == 'thatch'")["count"] == 0).all()
    census_table.loc[0, "count"] = 0
    roofs["total"] = [500, 900]
    assert sae.ipf(census_table, roofs).loc[0, "count"] == 0
    filled = sae.ipf(census_table, roofs, fill_zeros=0.5)
    assert filled.loc[0, "count"] == pytest.approx(0.5 * 500 / 460.5)


def test_column_names_and_padded_codes():
    table = pd.DataFrame({"area": ["01", "02"], "people": [1, 3]})
    wanted = pd.DataFrame({"Area": [2, 1], "now": [30, 20]})
    with pytest.warns(sae.SaekitWarning, match="written differently"):
        fitted = sae.ipf(table, wanted, count="people", total="now")
    assert fitted.to_dict("list") == {"area": ["01", "02"], "people": [20, 30]}


def test_margins_that_disagree_are_named(census_table, joint, area_totals):
    with pytest.raises(sae.SaekitError, match="'poor:roof' and 'area' disagree.*grand total"):
        sae.ipf(census_table, [joint, area_totals.assign(total=500)])
    roofs = pd.DataFrame({"roof": ["thatch", "tile"], "total": [600, 620]})
    with pytest.raises(sae.SaekitError, match="530 and 600 for 'thatch' of 'roof'"):
        sae.ipf(census_table, [joint, roofs])


def test_areas_that_do_not_add_up_to_their_region_are_named(census_table, area_totals):
    table = census_table.assign(region=np.where(census_table["area"] == "a", "north", "south"))
    regions = pd.DataFrame({"region": ["north", "south"], "total": [400, 820]})
    with pytest.raises(sae.SaekitError, match="disagree.*'north' of 'region'"):
        sae.ipf(table, [area_totals, regions])


@pytest.mark.parametrize(
    ("roofs", "totals", "message"),
    [
        (["thatch", "tile", "tin"], [1, 2, 3], "margin 'roof'.*'tin'"),
        (["thatch"], [1], "no total in the margin 'roof' for 'tile'"),
        (["thatch", "tile", "tile"], [1, 2, 3], "more than one row for 'tile'"),
        (["thatch", "tile"], [-1, 2], "margin 'roof' must be non-negative"),
        (["thatch", "tile"], [np.nan, 2], "blank"),
        (["thatch", "tile"], [0, 0], "is zero"),
    ],
)
def test_bad_margins(census_table, roofs, totals, message):
    with pytest.raises(sae.SaekitError, match=message):
        sae.ipf(census_table, pd.DataFrame({"roof": roofs, "total": totals}))


def test_a_positive_total_over_empty_or_absent_cells_is_named(census_table, joint):
    emptied = (census_table["poor"] == 1) & (census_table["roof"] == "tile")
    for table in (
        census_table.assign(count=census_table["count"] * ~emptied),
        census_table[~emptied],
    ):
        with pytest.raises(sae.SaekitError, match="positive total for '1, tile'") as error:
            sae.ipf(table, joint)
        assert "'poor:roof'" in str(error.value)


def test_margins_that_the_zeros_put_out_of_reach():
    table = pd.DataFrame({"row": [1, 1, 2], "column": [1, 2, 2], "count": [5, 5, 5]})
    rows = pd.DataFrame({"row": [1, 2], "total": [2, 8]})
    columns = pd.DataFrame({"column": [1, 2], "total": [6, 4]})
    with pytest.raises(sae.SaekitError, match="not converge in 50 cycles.*'column'.*at '1'"):
        sae.ipf(table, [rows, columns], max_cycles=50)
