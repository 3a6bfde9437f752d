"""Influence and kappa, against Livingston (2019), Milla (2017) and identities."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saekit as sae
from saekit.diagnostics._influence import surprises
from saekit.diagnostics._ranks import implied_correlation, normal_spearman

influence, kappa = sae.diagnostics.influence, sae.diagnostics.kappa
published = sae.datasets.published
TABLE_6_1 = published("livingston-table6-1-influence").set_index("variable")


def test_global_influence_of_table_6_1():
    means = TABLE_6_1[["mean_ilaka901", "mean_national"]].T.reset_index(names="place")
    found = influence(means, area="place", coefficients=TABLE_6_1["beta"])
    own = found[found["area"] == "mean_ilaka901"].set_index("term")["influence"]
    # The coefficient of popdens is printed as 0.000.
    gaps = (own - TABLE_6_1["phi_global"]).drop("popdens")
    assert len(gaps) == 21
    assert gaps.abs().max() < 0.0012


def test_local_influence_finds_the_miscoded_roofs_of_table_6_2():
    beta = {
        roof: TABLE_6_1.loc[f"Wroof_{roof}", "beta"] for roof in ("straw", "iron", "tile", "mud")
    }
    found = influence(published("livingston-table6-2-roofs"), area="ilaka", coefficients=beta)
    assert found.loc[0, ["area", "term"]].tolist() == ["901", "straw"]
    own = found[found["area"] == "901"]
    printed = TABLE_6_1.loc["Wroof_" + own["term"], "phi_district"]
    np.testing.assert_allclose(own["influence"], printed, atol=0.0075)


@pytest.mark.parametrize(
    ("table", "variable", "ilaka", "value"),
    [
        ("6.3", "Wwater_piped", "2505", -0.17),
        ("6.4", "Wwater_piped", "2704", -0.12),
        ("6.5", "Wtoilet_flushseptik", "3501", 0.26),
    ],
)
def test_local_influence_singles_out_the_ilakas_of_tables_6_3_to_6_5(table, variable, ilaka, value):
    shares = published("livingston-tables6-3-to-6-5-shares")
    category = "^piped" if "water" in variable else "sept"
    shares = shares[(shares["table"] == table) & shares["category"].str.contains(category)]
    beta = {"share": TABLE_6_1.loc[variable, "beta"]}
    found = influence(shares.fillna({"share": 0}), area="ilaka", coefficients=beta)
    assert found.loc[0, "area"] == ilaka
    assert found.loc[0, "influence"] == pytest.approx(value, abs=0.006)


@pytest.mark.parametrize("seed", range(3))
def test_identities_of_influence(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(9, 2)), columns=["a", "b"])
    people, beta = rng.integers(10, 500, 9), {"a": 2.0, "b": -0.5}
    table = table.assign(code=range(9), people=people, one="x", part=list("pppppqqqr"))

    def phi(rows=table, coefficients=beta, **options):
        found = influence(
            rows, area="code", population="people", coefficients=coefficients, **options
        )
        return found.pivot(index="area", columns="term", values="influence")

    centred = table[["a", "b"]] - np.average(table[["a", "b"]], weights=people, axis=0)
    share = people / people.sum()
    np.testing.assert_allclose(phi(), centred * [2, -0.5] / (1 - share)[:, None])
    np.testing.assert_allclose(phi(within="one"), phi())
    np.testing.assert_allclose(phi(table.assign(a=4 * table["a"] + 7), beta | {"a": 0.5}), phi())
    np.testing.assert_allclose(phi(within="part").iloc[:5], phi(table.head(5)))
    np.testing.assert_allclose(phi(weighted=False), phi(table.assign(people=1)))
    assert phi(within="part").loc["8"].isna().all()


def test_influence_of_a_map_and_of_its_survey(demo):
    homes = demo.homes.assign(years=demo.homes["schooling"] * demo.homes["members"])
    here, beta = (
        homes["municipality"] == "0102",
        demo.model.coefficients.loc["schooling", "estimate"],
    )
    sums = homes[homes["province"] == "01"].groupby(here)[["years", "members"]].sum()
    means = sums["years"] / sums["members"]
    found = influence(demo.poverty, within="province").set_index(["area", "term"])
    assert found.loc[("0102", "schooling"), "influence"] == pytest.approx(
        beta * (means[True] - means[False])
    )
    sample = demo.survey.data.query("municipality == '0102'")
    found = influence(demo.model, within="province").set_index(["area", "term"])
    assert found.loc[("0102", "schooling"), "mean"] == pytest.approx(
        np.average(sample["schooling"], weights=sample["weight"] * sample["members"])
    )
    with pytest.raises(sae.SaekitError, match="Use 'province' and 'region'"):
        influence(demo.poverty, within="district")
    with pytest.raises(sae.SaekitError, match="do not come from a regression"):
        influence(demo.direct)
    with pytest.raises(sae.SaekitError, match="only with a table"):
        influence(demo.poverty, area="municipality")


def test_a_town_and_noisy_hamlets_are_no_surprise_but_one_wrong_column_is():
    rng = np.random.default_rng(0)
    standing, people = rng.normal(size=400), np.exp(rng.uniform(4, 11, 400))
    standing[0], people[:2] = 7, 20_000
    x = standing[:, None] + rng.normal(size=(400, 5)) * np.sqrt(0.01 + 30 / people)[:, None]
    x[1, 2] += 2
    found = surprises(
        x, pd.Series(1.0, index=list("abcde")), np.zeros(400, dtype=int), people
    ).terms
    assert found.index[found.max(axis=1) > 5].tolist() == [1]
    assert found.loc[1].idxmax() == "c"


def test_kappa_implies_the_correlations_of_tables_7_1_to_7_3():
    table = published("livingston-tables7-1-to-7-3-kappa")
    gaps = (implied_correlation(table["kappa"], unbiased=False) - table["pearson_mean"]).abs()
    assert len(gaps) == 27
    assert gaps.max() < 0.043
    assert gaps[table["kappa"] > 3].max() < 0.0085
    np.testing.assert_allclose(
        implied_correlation([0.5, 1, 2, 3, 5], unbiased=True), [0, 0, 0.866, 0.943, 0.98], atol=5e-4
    )


@pytest.mark.parametrize(("model", "value"), [("m1", 3.9784), ("m2", 3.7281)])
def test_kappa_of_millas_provinces(result, model, value):
    table = published("milla-tableA1-provinces")
    rate = table[f"incidence_{model}"]
    found = kappa(result(rate, rate * table[f"cv_pct_{model}"] / 100))
    assert found.loc[0, "kappa"] == pytest.approx(value, abs=5e-5)


@pytest.mark.parametrize("method", ["direct", "model"])
def test_the_implied_correlations_are_the_true_ones(result, method):
    rng = np.random.default_rng(2)
    first = rng.normal(size=20_000)
    second = first + 0.7 * rng.normal(size=20_000)
    truth, estimate = (first, second) if method == "direct" else (second, first)
    row = kappa(result(estimate, 0.7, method)).iloc[0]
    assert row["pearson"] == pytest.approx(np.corrcoef(truth, estimate)[0, 1], abs=0.008)
    assert row["spearman"] == pytest.approx(stats.spearmanr(truth, estimate)[0], abs=0.008)
    assert row["spearman"] == normal_spearman(row["pearson"])


def test_the_replicate_version_matches_a_plain_loop(result):
    rng = np.random.default_rng(3)
    draws = (rng.normal(size=(25, 1)) + 0.5 * rng.normal(size=(25, 12))).round(1)
    figures = []
    for column in range(12):
        truth, rest = draws[:, column], np.delete(draws, column, axis=1)
        mean = rest.mean(axis=1)
        value = mean.std(ddof=1) / rest.std(axis=1, ddof=1).mean()
        figures.append([value, np.corrcoef(mean, truth)[0, 1], stats.spearmanr(mean, truth)[0]])
    row = kappa(result(draws.mean(axis=1), 0.5, replicates=draws)).iloc[0]
    found = row[["replicate_kappa", "replicate_pearson", "replicate_spearman"]].astype(float)
    np.testing.assert_allclose(found, np.mean(figures, axis=0), atol=5e-4)


def test_kappa_with_gaps_no_errors_and_only_noise(result):
    with pytest.warns(sae.SaekitWarning, match="leaves out 1 area"):
        assert kappa(result([1, 3, 9], [1, 1, np.nan])).loc[0, "kappa"] == pytest.approx(2**0.5)
    with pytest.warns(sae.SaekitWarning, match="given as 0"):
        assert kappa(result([1, 2, 3], 5, "direct")).loc[0, "pearson"] == 0
    assert kappa(result([1, 2, 3], 0, exact=True)).loc[0, ["kappa", "pearson"]].tolist() == [
        np.inf,
        1,
    ]
    with pytest.raises(sae.SaekitError, match="two areas with a standard error"):
        kappa(result([1, 2, 3], np.nan))
