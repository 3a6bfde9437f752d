"""The bundled surveys and fresh draws."""

import numpy as np
import pandas as pd
import pytest

from saekit import datasets


@pytest.mark.parametrize("year", [2020, 2025])
def test_bundled_survey_is_a_draw_from_the_population(year):
    survey = datasets.survey(year)
    pd.testing.assert_frame_equal(survey, datasets.draw_survey(year, year))
    homes = datasets.population(year).set_index("household").loc[survey["household"]].reset_index()
    pd.testing.assert_frame_equal(survey[homes.columns], homes)


@pytest.mark.parametrize("year", [2020, 2025])
def test_bundled_survey_is_thin_and_unequally_weighted(year):
    survey = datasets.survey(year)
    assert 5_800 < len(survey) < 6_300 and survey["ea"].nunique() == 500
    clusters = survey.groupby("municipality")["ea"].nunique()
    assert min(300 - len(clusters), (clusters == 1).sum(), (clusters > 1).sum()) > 70
    assert survey.groupby("province")["ea"].nunique().ge(2).sum() == 30
    assert survey["weight"].max() > 5 * survey["weight"].min()
    assert survey.groupby("ea")["weight"].nunique().gt(1).mean() > 0.5


def test_weighted_totals_are_unbiased_and_unweighted_rates_are_not():
    def measures(homes):
        poor = homes["members"] * (homes["income"] < homes["poverty_line"])
        concrete, small = homes["roof"] == "concrete", homes["members"] <= 2
        return np.column_stack([poor, homes["members"], homes["urban"], concrete, small])

    draws, unweighted = [], []
    for seed in range(120):
        sample = datasets.draw_survey(seed)
        values = measures(sample)
        draws.append(sample["weight"].to_numpy() @ values)
        unweighted.append(values[:, 0].sum() / values[:, 1].sum())
    truth = measures(datasets.population()).sum(axis=0)
    standard_error = np.std(draws, axis=0, ddof=1) / np.sqrt(len(draws))
    assert (np.abs(np.mean(draws, axis=0) - truth) < 3.5 * standard_error).all()
    assert np.mean(unweighted) > truth[0] / truth[1] + 0.015


@pytest.mark.parametrize("clusters", [24, 25, 137, 2_000, 3_400, 3_571])
def test_any_size_gives_that_many_clusters_and_two_in_each_stratum(clusters):
    sample = datasets.draw_survey(clusters, n_clusters=clusters, households_per_cluster=40)
    per_stratum = sample.groupby("stratum")["ea"].nunique()
    assert per_stratum.sum() == clusters and len(per_stratum) == 12 and per_stratum.min() >= 2
    assert sample["household"].is_unique and sample["weight"].min() > 1
    people = sample["weight"] @ sample["members"]
    assert people == pytest.approx(datasets.areas()["population"].sum(), rel=0.25 / clusters**0.5)


def test_the_seed_decides_the_sample():
    assert datasets.draw_survey(5).equals(datasets.draw_survey(np.int64(5)))
    assert not datasets.draw_survey(5).equals(datasets.draw_survey(6))
