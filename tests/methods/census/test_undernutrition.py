import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import saekit as sae

VARIANCES = {"area": 0.08, "cluster": 0.1, "household": 0.4, "child": 0.6}


@pytest.fixture(scope="module")
def children():
    rng, child = np.random.default_rng(4), np.arange(60 * 6 * 20 * 2)
    units = {"area": child // 240, "cluster": child // 40, "household": child // 2, "child": child}
    errors = sum(rng.normal(0, np.sqrt(VARIANCES[n]), u[-1] + 1)[u] for n, u in units.items())
    x = rng.normal(size=len(child))
    # Household numbers restart in each cluster.
    frame = pd.DataFrame(units).assign(household=child // 2 % 20, x=x)
    return frame.assign(haz=(-1.3 + 0.3 * x + errors).clip(-5, 5))


def estimate(children, rows=None, formula="haz ~ x", **options):
    rows = children[(children.cluster % 6 < 4) & (children.household < 8)] if rows is None else rows
    survey, census = sae.Survey(rows, cluster="cluster"), sae.Census(children, cluster="cluster")
    return sae.undernutrition(
        formula, survey, census, area="area", household="household", **options
    )


def test_variances_and_rates_recover_the_truth(children):
    result = estimate(children, n_simulations=1000)
    assert result.model.variances == pytest.approx(VARIANCES, abs=0.05)
    beta, total = result.model.coefficients.estimate, sum(result.model.variances.values())
    for name, cutoff in {"stunting": -2, "severe_stunting": -3}.items():
        rates = ndtr((cutoff - beta.iloc[0] - beta.iloc[1] * children.x) / np.sqrt(total))
        rows = result.select(name)
        np.testing.assert_allclose(rows.estimate, rates.groupby(children.area).mean(), atol=0.014)
        truth = (children.haz < cutoff).groupby(children.area).mean().to_numpy()
        assert ((rows.lower <= truth) & (truth <= rows.upper)).mean() >= 0.88
        assert rows.se.mean() == pytest.approx(np.std(rows.estimate - truth), rel=0.25)


def test_siblings_share_their_household_error(children):
    rows = children[children.household < 8]
    twins = children.assign(household=0)
    assert (
        estimate(twins, rows).select().se.mean()
        > 1.15 * estimate(children, rows).select().se.mean()
    )


def test_replicates_are_ordered_and_add_up(children):
    result = estimate(children)
    draws = result.replicates.to_numpy().reshape(61, 2, -1)
    assert (draws[:, 1] <= draws[:, 0] + 1e-3).all()
    np.testing.assert_allclose(draws[:60].mean(axis=0), draws[60], atol=1e-9)


def test_only_children_and_no_area_effect_are_said(children):
    result = estimate(children, children[children.child % 2 == 0], effects="cluster")
    assert result.model.variances["household"] == 0 and "area" not in result.model.variances
    assert any("one child" in text for text in result.notes)
    assert any("no area effect" in text for text in result.notes)


def test_implausible_scores_are_refused_or_dropped_on_request(children):
    with pytest.raises(sae.SaekitError, match="times 100"):
        estimate(children, children.assign(haz=children.haz * 100))
    coded = children.assign(haz=children.haz.mask(children.child < 3, 9998))
    with pytest.raises(sae.SaekitError, match="3 children.*implausible='drop'"):
        estimate(children, coded)
    result = estimate(children, coded, implausible="drop", n_simulations=2)
    assert result.select(level="national").n.item() == len(children) - 3


def test_indicator_must_suit_the_score(children):
    with pytest.raises(sae.SaekitError, match="score for stunting"):
        estimate(children, indicator="wasting")
    renamed = children.rename(columns={"haz": "score"})
    with pytest.raises(sae.SaekitError, match="Say what 'score' measures"):
        estimate(renamed, formula="score ~ x")
    assert estimate(renamed, formula="score ~ x", indicator="wasting").indicators[0] == "wasting"


def test_refusals_name_the_users_own_columns(children):
    with pytest.raises(sae.SaekitError, match="Each cluster of the survey has one 'household'"):
        estimate(children.assign(household=children.cluster % 8))
    with pytest.raises(sae.SaekitError, match="smaller areas, or effects='cluster'"):
        estimate(children[children.area == 0])


def test_a_negative_seed_gets_our_error(children):
    with pytest.raises(sae.SaekitError, match="seed must be a whole number"):
        estimate(children, seed=-1)
