"""Against R's emdi and sae, at the tolerances that come with their stored values."""

import numpy as np
import pytest

import saekit as sae

NAMES = {"head_count": "headcount", "poverty_gap": "gap", "poverty_severity": "severity"}
EUSILCA = (
    "eqIncome ~ female + eqsize + cash + self_empl + unempl_ben + age_ben + surv_ben + sick_ben"
    " + dis_ben + rent + fam_allow + house_allow + cap_inv + tax_adj"
)


def beside(expected, result, area):
    expected = expected.assign(area=expected[area].astype(str)).replace({"indicator": NAMES})
    rows = expected.merge(result.table, on=["area", "indicator"], suffixes=("_peer", ""))
    assert len(rows) == len(expected) and (rows.n == rows.n_peer).all()
    assert (rows.population == rows.N).all()
    return rows


@pytest.mark.parametrize("case", ["log", "boxcox", "log_weighted"])
def test_census_eb_matches_emdi(peers, case):
    weight = "weight" if case == "log_weighted" else None
    survey = sae.Survey(peers.path("ebp_eusilca/survey.csv"), weight=weight)
    transform = "box_cox" if case == "boxcox" else "log"
    model = sae.nested_error(EUSILCA, survey, area="district", transform=transform)
    result = sae.census_eb(
        model,
        sae.Census(peers.path("ebp_eusilca/census.csv.gz")),
        poverty_line=10885.33,
        indicators=["mean", "headcount", "gap", "gini"],
        n_bootstrap=0,
        n_simulations=1000,
    )
    rows = beside(peers("ebp_eusilca/expected.csv").query("model == @case"), result, "district")
    exact = rows.dropna(subset="closed_form")
    np.testing.assert_allclose(exact.estimate, exact.closed_form, rtol=1e-4, atol=1e-9)
    drawn = rows[rows.closed_form.isna()]
    ours = (drawn.indicator == "gini") * drawn.draw_sd**2 / 1000
    # Where no household of the peer's draws was ever poor, its Monte Carlo error reads 0.
    allowed = 4.5 * np.sqrt(drawn.mc_se**2 + ours) + 1e-5
    assert len(drawn) >= 94 and ((drawn.estimate - drawn.estimate_peer).abs() <= allowed).all()


def test_ebp_matches_sae(peers):
    counts = peers("eb_income/nonsample_counts.csv")
    census = counts.loc[counts.index.repeat(counts.pop("count"))]
    formula = "income ~ " + " + ".join(counts.columns[1:])
    survey = sae.Survey(peers("eb_income/survey.csv"))
    model = sae.nested_error(formula, survey, area="prov", transform="log_shift", shift=3600)
    result = sae.ebp(
        model,
        census,
        add_survey=True,
        survey_only_areas="fit",
        poverty_line=6477.484,
        n_bootstrap=0,
    )
    rows = beside(peers("eb_income/expected.csv"), result, "prov")
    np.testing.assert_allclose(rows.estimate, rows.closed_form, rtol=1e-5)
