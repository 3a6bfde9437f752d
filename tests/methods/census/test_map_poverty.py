"""`map_poverty`: against plain formulas, by its identities, and against known truth."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import small_country
from scipy import stats
from small_country import FORMULA, LINE, by_area

import saekit as sae
from saekit.core.messages import coded
from saekit.methods.census.map_poverty_fit import Depth

pytestmark = pytest.mark.filterwarnings("ignore::saekit.SaekitWarning")
MEASURES = ["headcount", "gap", "severity"]


def survey_of(rows):
    return sae.Survey(rows, weight="weight", cluster="ea", size="members")


def mapped(people, formula=FORMULA, *, rows=None, census=None, **options):
    rows = small_country.sample(people) if rows is None else rows
    census = census or sae.Census(people.drop(columns="income"), cluster="ea", size="members")
    defaults = {
        "poverty_line": LINE,
        "indicators": MEASURES,
        "levels": "province",
        "n_bootstrap": 0,
    }
    return sae.map_poverty(
        formula, survey_of(rows), census, area="district", progress=False, **defaults | options
    )


class AsIfElsewhere(ThreadPoolExecutor):
    """Each task is pickled, as it would be for another process."""

    def submit(self, task):
        return super().submit(pickle.loads(pickle.dumps(task)))


def wide(estimates, column="estimate"):
    return estimates.table.pivot(index=["level", "area"], columns="indicator", values=column)


def headcounts(estimates):
    return estimates.select("headcount")["estimate"].to_numpy()


def national(estimates, indicator="headcount"):
    return estimates.select(indicator, "national")["estimate"].item()


@pytest.fixture(scope="module")
def full(people):
    options = {"levels": ["province", "urban"], "pseudo_census": "roof", "n_bootstrap": 100}
    return mapped(people, indicators=[*MEASURES, "poor"], **options)


def test_the_measures_are_moments_of_a_beta_law():
    chance, depth = np.array([0.2, 0.9]), np.array([0.3, 0.6])
    rest = stats.logistic.cdf(stats.logistic.ppf(depth) - 0.4 * stats.logistic.ppf(chance))
    law = stats.beta(3 * depth, 3 * (1 - depth))  # dispersion 1 / (3 + 1)
    for power, found in enumerate(Depth(0.4, 0.25).moments(chance, rest, 4)):
        assert found == pytest.approx(chance * law.moment(power))


def test_the_headcount_is_the_plain_sum_that_its_summary_implies(people):
    """Without clusters, levels or weights, every step can be written out from public tables."""
    rows = small_country.sample(people)
    result = sae.map_poverty(
        "income ~ x",
        sae.Survey(rows),
        sae.Census(people[["district", "x"]]),
        area="district",
        poverty_line=LINE,
        indicators="headcount",
        n_bootstrap=0,
    )
    beta, effects = result.model.coefficients, result.details["area_effects"]
    effects = effects.set_index(effects["area"].astype(int)).reindex(people["district"])
    index = beta["estimate"]["Intercept"] + beta["estimate"]["x"] * people["x"].to_numpy()
    index += beta["area_mean"]["x"] * people.groupby("district")["x"].transform("mean").to_numpy()
    sd = effects["sd"].fillna(result.model.variances["area"] ** 0.5).to_numpy()
    normals = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    eta = (index + effects["effect"].fillna(0).to_numpy())[:, None] + sd[:, None] * normals
    chance = pd.Series(stats.logistic.cdf(eta).mean(axis=1))
    assert chance[rows.index].mean() == pytest.approx((rows["income"] < LINE).mean(), abs=1e-4)
    chance[rows.index] = 1.0 * (rows["income"] < LINE)
    assert headcounts(result) == pytest.approx(
        chance.groupby(people["district"]).mean().to_numpy(), abs=1e-4
    )


def test_measures_agree_with_each_other_and_across_levels(full, people):
    values, population = wide(full), wide(full, "population")["poor"]
    assert (values["severity"] <= values["gap"]).all() and (
        values["gap"] <= values["headcount"]
    ).all()
    assert (values["gap"] ** 2 <= values["headcount"] * values["severity"] + 1e-12).all()
    for column in ("estimate", "se", "lower", "upper"):
        own = wide(full, column)
        assert own["poor"].to_numpy() == pytest.approx((own["headcount"] * population).to_numpy())
    totals = values.drop(columns="poor").mul(population, axis=0)
    for level in ("district", "province", "urban"):
        assert totals.loc[level].sum().to_numpy() == pytest.approx(
            totals.loc["national"].to_numpy()[0]
        )
    provinces = (
        totals.loc["district"].groupby(full.hierarchy.set_index("district")["province"]).sum()
    )
    assert provinces.to_numpy() == pytest.approx(totals.loc["province"].to_numpy())
    rates = full.table["indicator"].isin(MEASURES)
    assert full.table.loc[rates, ["lower", "upper"]].stack().between(0, 1).all()
    assert full.replicates[rates].stack().between(0, 1).all()
    assert full.replicates.std(axis=1).to_numpy() == pytest.approx(
        full.table["se"].to_numpy(), rel=0.3
    )


def test_a_higher_line_never_gives_less_poverty(people):
    incomes = np.sort(small_country.sample(people)["income"])
    lines = {"c": incomes[201], "a": 150.0, "b": incomes[200], "d": "line"}
    people = people.assign(line=people["line"] + 200)
    values = wide(mapped(people, poverty_line=lines, levels=["province", "urban"]))
    for measure in MEASURES:
        assert (values[[f"{measure}_{name}" for name in "abcd"]].diff(axis=1).iloc[:, 1:] >= 0).all(
            axis=None
        )
    alone = wide(mapped(people, poverty_line=150.0, levels=["province", "urban"]))
    assert values["gap_a"].to_numpy() == pytest.approx(alone["gap"].to_numpy(), rel=1e-4)


def test_estimates_depend_on_neither_the_seed_nor_what_else_is_asked(full, people):
    plain = mapped(people, indicators="headcount", levels=["province", "urban"], seed=5)
    assert headcounts(plain) == pytest.approx(headcounts(full), rel=1e-6)


def test_order_files_workers_and_units_change_nothing(people, tmp_path):
    options = {"n_bootstrap": 10, "poverty_line": "line"}
    first = mapped(people, **options).table
    other = people.assign(income=people["income"] * 1024, line=people["line"] * 1024)
    rows = small_country.sample(other).sample(frac=1, random_state=1)
    shuffled = other.drop(columns="income").sample(frac=1, random_state=2)
    for part in range(3):
        shuffled.iloc[part::3].to_parquet(tmp_path / f"{part}.parquet")
    census = sae.Census(tmp_path, cluster="ea", size="members")
    with AsIfElsewhere(3) as pool:
        second = mapped(other, rows=rows, census=census, executor=pool, **options).table
    pd.testing.assert_frame_equal(first, second, rtol=1e-4)


def test_intervals_cover_where_income_is_far_from_lognormal():
    """A tenth report nothing or a loss, and the poor are sampled 1.5 times as often."""
    errors, stated = [], []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        people = small_country.population(seed, areas=60, households=16)
        people["income"] *= (
            np.exp(rng.normal(0, 0.15, 11))[people["province"]] * (people["members"] / 3) ** -0.4
        )
        people["income"] = people["income"].mask(rng.random(len(people)) < 0.1, -(people["id"] % 2))
        rows = small_country.sample(people)
        poor = rows["income"] < LINE
        rows = rows.assign(weight=np.where(poor, 10, 15))[poor | (rng.random(len(rows)) < 2 / 3)]
        result = mapped(people, rows=rows, n_bootstrap=40, seed=seed)
        shortfall = (1 - people["income"] / LINE).clip(0, 1)
        truth = by_area(people, np.column_stack([shortfall > 0, shortfall, shortfall**2]))
        areas = result.table.query("level == 'district'")
        errors.append(areas["estimate"].to_numpy().reshape(-1, 3) - truth)
        stated.append(areas["se"].to_numpy().reshape(-1, 3))
    errors, stated = np.vstack(errors), np.vstack(stated)
    assert coded(result.notes, "negative_welfare")
    assert (np.abs(errors.mean(axis=0)) < 0.015).all()
    assert ((np.abs(errors) < 1.96 * stated).mean(axis=0) > 0.92).all()
    assert np.sqrt((stated**2).mean(axis=0) / (errors**2).mean(axis=0)) == pytest.approx(
        1.1, abs=0.25
    )


def test_repeated_constant_and_very_many_covariates_do_little_harm(people):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(people), 60))).add_prefix("n")
    more = people.assign(twice=2 * people["x"] + 1, one=1.0, **noise)
    formula = " + ".join([FORMULA, "twice", "one", *noise])
    result = mapped(more, formula, indicators=["headcount", "mean"])
    plain = mapped(people, indicators=["headcount", "mean"])
    assert result.model.converged
    assert np.abs(headcounts(result) - headcounts(plain)).mean() < 0.02
    assert wide(result)["mean"].to_numpy() == pytest.approx(
        wide(plain)["mean"].to_numpy(), rel=0.05
    )


def test_a_line_for_each_household_enters_the_model(people):
    lines = people.assign(
        line=np.where(people["district"] % 6 == 0, 450, 200 + 60 * (people["id"] % 5))
    )
    result, unsampled = mapped(lines, poverty_line="line"), np.arange(5, 24, 6)
    truth = by_area(lines, lines["income"] < lines["line"])
    assert result.model.coefficients["estimate"]["log(line)"] > 2
    assert headcounts(result)[unsampled].mean() == pytest.approx(truth[unsampled].mean(), abs=0.08)


def test_area_means_carry_what_the_neighbours_are_like(people):
    context = people.groupby("district")["x"].transform("mean")
    people = people.assign(income=people["income"] * np.exp(0.8 * context))
    truth, unsampled = by_area(people, people["income"] < LINE), np.arange(5, 24, 6)
    misses = [
        (headcounts(mapped(people, area_means=flag)) - truth)[unsampled] for flag in (True, False)
    ]
    assert np.abs(misses[0]).mean() < 0.7 * np.abs(misses[1]).mean()


def test_each_level_that_holds_whole_areas_has_an_effect(people):
    people = people.assign(region=people["province"] > 2, half=(people["district"] - 1) // 3)
    people["income"] *= np.where(people["region"], 2.0, 0.7)
    result = mapped(people, levels=["region", "urban", "half"], area_means=False)
    assert coded(result.notes, "poverty_model")[0].values["levels"] == [
        "region",
        "half",
        "district",
        "ea",
    ]
    truth, unsampled = by_area(people, people["income"] < LINE), np.arange(5, 24, 6)
    misses = [
        headcounts(each) - truth for each in (result, mapped(people, levels=None, area_means=False))
    ]
    assert np.abs(misses[0][unsampled]).mean() < 0.6 * np.abs(misses[1][unsampled]).mean()


def test_an_area_that_was_surveyed_whole_gets_its_own_rate_and_an_error(people):
    rows = pd.concat(
        [small_country.sample(people), people.query("district == 6").assign(weight=1.0)]
    )
    row = mapped(people, rows=rows, n_bootstrap=10).select("headcount").loc["6"]
    assert row["estimate"] == pytest.approx(by_area(people, people["income"] < LINE)[5])
    assert 0 < row["se"] < 0.06


def test_where_the_poor_have_nothing_the_gap_is_the_headcount(people):
    people = people.assign(income=people["income"].where(people["income"] > LINE, 0))
    result = mapped(people, n_bootstrap=20)
    for column in ("estimate", "se"):
        own = wide(result, column)
        assert own["gap"].to_numpy() == pytest.approx(own["headcount"].to_numpy(), rel=0.05)


def test_the_result_serves_ranks_updates_validation_and_files(full, people, tmp_path):
    survey = survey_of(small_country.sample(people))
    assert len(sae.diagnostics.ranks(full)) == 24
    kept = full.pseudo_census
    poor = pd.Series(kept.poor.mean(axis=0)).groupby(kept.cells["district"].astype(int)).sum()
    assert poor.to_numpy() == pytest.approx(full.select("poor")["estimate"].to_numpy(), rel=0.1)
    spread = kept.poor.sum(axis=1).std() / full.select("poor", "national")["se"].item()
    assert spread == pytest.approx(1, abs=0.2)
    update = sae.espree(kept, survey, "income", poverty_line=LINE, margins="roof", progress=False)
    assert np.corrcoef(headcounts(update), headcounts(full))[0, 1] > 0.98
    direct = sae.direct(survey, "income", area="district", levels="province", poverty_line=LINE)
    verdicts = sae.validate(full, direct).table.set_index("check")["verdict"]
    assert verdicts["national figure"] == "pass"
    assert set(sae.diagnostics.influence(full)["term"]) == {"x", "roof[straw]", "roof[tile]"}
    loaded = sae.load(full.save(tmp_path / "map.saekit"))
    pd.testing.assert_frame_equal(loaded.table, full.table)
    assert "logistic mixed model of being poor" in repr(loaded.model)


def test_the_mean_gini_and_median_come_from_the_welfare_model(people):
    people = people.assign(income=people["income"].mask(people["id"] % 19 == 0, 0))
    rows, names = people.query("id % 3 == 0").assign(weight=3.0), ["mean", "gini", "median"]
    result = mapped(people, rows=rows, indicators=["headcount", *names], n_simulations=10)
    truth = sae.direct(sae.Survey(people, size="members"), "income", indicators=names)
    for name in names:
        assert national(result, name) == pytest.approx(national(truth, name), rel=0.05)


def test_a_census_of_one_province_a_sample_and_one_without_clusters(people):
    whole, homes = mapped(people, area_means=False), people.drop(columns="income")
    part = sae.Census(homes.query("province == 2"), cluster="ea", size="members")
    result = mapped(people, census=part, survey_only_areas="fit", n_bootstrap=10)
    assert headcounts(result) == pytest.approx(headcounts(whole)[6:12], abs=0.05)
    half = sae.Census(homes.iloc[::2].assign(w=2.0), cluster="ea", size="members", weight="w")
    result = mapped(people, census=half, n_bootstrap=10, indicators=["headcount", "mean"])
    assert (result.details["census_sampling"]["census_se"] > 0).all()
    result = mapped(people, census=sae.Census(homes, size="members"), n_bootstrap=10)
    assert coded(result.notes, "clusters_guessed")


def test_remarks(full, people):
    assert not [text for text in full.notes if text.is_warning]
    dearer = sae.Census(people.assign(line=people["line"] * 1.2), cluster="ea", size="members")
    assert coded(
        mapped(people, FORMULA + " + urban", census=dearer, poverty_line="line").notes,
        "lines_differ",
    )
    assert coded(mapped(people, poverty_line=100.0).notes, "few_poor")
    one_each = small_country.sample(people).query("ea % 6 == 1")
    assert coded(mapped(people, rows=one_each).notes, "area_or_cluster_unknown")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"poverty_line": None, "indicators": "mean"}, "needs a poverty_line"),
        ({"poverty_line": 1.0}, "Nobody in the survey is below"),
        ({"poverty_line": 1e6}, "Everybody in the survey is below"),
        ({"poverty_line": "basket"}, "'basket', which the survey lacks"),
        ({"formula": "income ~ 0 + x"}, "needs an intercept"),
        ({"formula": "urban ~ x", "poverty_line": 0.5}, "family='binomial'"),
        ({"n_bootstrap": 1}, "cannot measure an error"),
        ({"area_means": "yes"}, "area_means='yes' is not available"),
        ({"transform": "log"}, "no option 'transform'"),
    ],
)
def test_refusals(people, options, message):
    with pytest.raises(sae.SaekitError, match=message):
        mapped(people, **options)
