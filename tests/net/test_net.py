"""Seeded outputs of every estimator and diagnostic, so that no number changes by accident.

The values prove nothing by themselves: they are what the library gave. After a deliberate
correction, set SAEKIT_RECORD=1, run the cases that it touches, and say why in the commit.
"""

import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import saekit as sae

STORED = Path(__file__).with_name("stored")
ROWS_KEPT = 12
AREA = "municipality"
LEVELS = ["province", "region"]
LINE = {"poverty_line": 12_000}
FORMULA = "income ~ schooling + roof + urban + members"
BY_AREA = "headcount ~ schooling + urban + night_lights"
# The censuses here are a third of the country's, and the surveys must stand for as many.
A_THIRD = {"derive": {"weight": "weight / 3"}}
checks = sae.diagnostics


def part(table):
    """Two regions of the synthetic demo country keep the net quick."""
    return table[table["region"].isin(sorted(set(sae.datasets.areas()["region"]))[:2])]


@cache
def survey(year=2020, **design):
    return sae.Survey(part(sae.datasets.survey(year)), **sae.datasets.DESIGN, **design)


@cache
def census():
    return sae.Census(part(sae.datasets.census()).iloc[::3], cluster="ea", size="members")


@cache
def areas():
    return part(sae.datasets.areas())


def shapes():
    return part(sae.datasets.boundaries())


@cache
def direct():
    return sae.direct(survey(), "income", area=AREA, levels=LEVELS, **LINE)


@cache
def model(year=2020, transform="log", **options):
    rows = sae.Survey(part(sae.datasets.survey(year)), **sae.datasets.DESIGN, **A_THIRD)
    return sae.nested_error(FORMULA, rows, area=AREA, transform=transform, **options)


@cache
def poverty():
    return mapped(sae.census_eb, n_bootstrap=30, pseudo_census=["roof", "urban"])


def mapped(estimator, fitted=None, **options):
    return estimator(fitted or model(), census(), levels=LEVELS, seed=1, **LINE, **options)


def borrowed(estimator, **options):
    shared = {"area": AREA, "population": "population", "levels": LEVELS, **LINE}
    return estimator(options.pop("survey", survey()), "income", areas(), **shared, **options)


def area_level(estimator, formula=BY_AREA, **options):
    shared = {"levels": LEVELS, "population": "population", "seed": 1}
    return estimator(formula, areas(), direct=direct(), **shared, **options)


def counts_by_area():
    poor = sae.direct(survey(), "income", area=AREA, indicators="poor", **LINE)
    options = {"direct": poor, "family": "poisson", "population": "population", "levels": LEVELS}
    return sae.regression_synthetic("poor ~ schooling + urban", areas(), **options)


def means(**options):
    fitted = sae.nested_error("income ~ schooling + urban", survey(), area=AREA, effects="area")
    return sae.eblup(fitted, areas(), population="population", levels=LEVELS, seed=1, **options)


def roofs():
    cells = part(sae.datasets.census()).groupby(["region", AREA, "urban", "roof"])
    return cells["members"].sum().reset_index(name="count")


def update_inputs():
    return poverty().pseudo_census, survey(2025), "income"


def spree(**options):
    return sae.spree(roofs(), survey(2025), outcome="roof", area=AREA, levels="region", **options)


def glsm():
    table = roofs().merge(areas()[[AREA, "population"]])
    table["roof"] = np.where(table["roof"] == "thatch", "thatch", "other")
    table = table.groupby([AREA, "roof", "population"], as_index=False)["count"].sum()
    data = survey(2025).data.assign(
        roof=lambda t: np.where(t["roof"] == "thatch", "thatch", "other")
    )
    return sae.spree(
        table,
        sae.Survey(data, **sae.datasets.DESIGN),
        fill_zeros=0.5,
        outcome="roof",
        area=AREA,
        method="glsm",
        area_totals="population",
    )


def stunting():
    design = {"weight": "weight", "strata": "stratum", "cluster": "ea"}
    return sae.undernutrition(
        "haz ~ age + schooling",
        sae.Survey(part(sae.datasets.children()), **design, **A_THIRD),
        sae.Census(part(sae.datasets.children("census")).iloc[::3], cluster="ea"),
        area=AREA,
        household="household",
        n_simulations=20,
    )


def vital_rates():
    table = areas().assign(then=lambda t: t["population"] // 40, now=lambda t: t["households"] // 9)
    options = {"population": "population", "current_population": 400_000}
    return sae.vital_rates(table, area=AREA, births=["then", "now"], **options)


def answers():
    codes, rng = areas().query("province == '01'")[AREA], np.random.default_rng(0)
    forms = [
        pd.DataFrame({"area": codes, "score": rng.integers(0, 11, len(codes))}).assign(
            informant=informant, item="poverty"
        )
        for informant in "ABC"
    ]
    return checks.read_field_forms(forms, areas(), area=AREA, within="province")


def repeated_surveys():
    return checks.against_truth(
        {"direct": lambda drawn: sae.direct(drawn, "income", area="province", **LINE)},
        part(sae.datasets.population()),
        **{"outcome": "income", "size": "members", "cluster": "ea", "strata": "region", **LINE},
        **{"n_clusters": 60, "households_per_cluster": 10, "n_surveys": 3},
    )


def calibrated():
    totals = {"region": areas().groupby("region")["population"].sum()}
    return sae.direct(sae.calibrate(survey(), totals), "income", area="province", **LINE)


ROOFS = {
    "broad_area": "region",
    "classes": "roof",
    "class_counts": {r: f"population_{r}" for r in ["thatch", "metal", "tile", "concrete"]},
}
GROUPED = {"variance": "delete_a_group", "seed": 1}
OTHERS = ["total", "poor", "gini", "median"]
LOG = {"area": AREA, "transform": "log"}
CASES = {
    "direct": direct,
    "direct_others": lambda: sae.direct(
        survey(), "income", area="province", indicators=OTHERS, **LINE
    ),
    "direct_replicates": lambda: sae.direct(survey(**GROUPED), "income", area="province", **LINE),
    "calibrate": calibrated,
    "bare": lambda: borrowed(sae.bare, broad_area="province"),
    "synthetic": lambda: borrowed(sae.synthetic, **ROOFS),
    "composite": lambda: borrowed(sae.composite, **ROOFS),
    "reallocate": lambda: borrowed(
        sae.reallocate, survey=survey(**GROUPED), controls=["urban"], neighbours="region"
    ),
    "regression_gaussian": lambda: area_level(sae.regression_synthetic),
    "regression_binomial": lambda: area_level(sae.regression_synthetic, family="binomial"),
    "regression_poisson": counts_by_area,
    "fay_herriot": lambda: area_level(sae.fay_herriot),
    **{
        f"fay_herriot_{method}": lambda method=method: area_level(
            sae.fay_herriot, "mean ~ schooling + urban", method=method
        )
        for method in ("reml", "ml", "fh", "prasad_rao", "adjusted", "hb")
    },
    "fay_herriot_spatial": lambda: area_level(
        sae.fay_herriot, method="reml", spatial=True, boundaries=shapes()
    ),
    "fay_herriot_bootstrap": lambda: area_level(sae.fay_herriot, method="reml", n_bootstrap=30),
    "smooth_variances": lambda: sae.smooth_variances(direct()),
    "benchmark": lambda: sae.benchmark(poverty(), direct(), level="region"),
    "benchmark_difference": lambda: sae.benchmark(
        poverty(), 0.3, method="difference", indicators="headcount"
    ),
    "nested_error": lambda: model().coefficients,
    "nested_error_box_cox": lambda: model(transform="box_cox").coefficients,
    "eblup": means,
    "eblup_bootstrap": lambda: means(n_bootstrap=30),
    "eblup_hb": lambda: means(method="pseudo_hb", n_simulations=200),
    "census_eb": poverty,
    "census_eb_others": lambda: mapped(
        sae.census_eb, indicators=OTHERS, n_bootstrap=5, n_simulations=5
    ),
    "census_eb_alpha": lambda: mapped(
        sae.census_eb, model(variance_formula="urban"), n_bootstrap=10, draws="parametric"
    ),
    "ebp": lambda: mapped(sae.ebp, add_survey=True, n_bootstrap=10),
    "ell": lambda: mapped(sae.ell, n_simulations=20),
    "ell_non_parametric": lambda: mapped(
        sae.ell, model(effects="cluster"), draws="non_parametric", n_simulations=20
    ),
    "ell_mell": lambda: mapped(
        sae.ell, model(effects="cluster"), adjustment="mell3", n_simulations=20
    ),
    "m_quantile": lambda: mapped(sae.m_quantile, n_bootstrap=5),
    "undernutrition": stunting,
    "ipf": lambda: sae.ipf(roofs(), [pd.DataFrame({"urban": [0, 1], "total": [7e5, 4e5]})]),
    "spree": lambda: spree(margins=["roof:urban"], indicators=["share", "count"], drift=True),
    "spree_glsm": glsm,
    "espree": lambda: sae.espree(*update_inputs(), **LINE),
    "espree_drift": lambda: sae.espree(*update_inputs(), by="region", drift=True, **LINE),
    "vital_rates": vital_rates,
    "validate": lambda: sae.validate(poverty(), direct(), boundaries=shapes()).table.drop(
        columns="detail"
    ),
    "compare": lambda: sae.compare({"direct": direct(), "eb": poverty()}),
    "comparability": lambda: checks.comparability(survey(), census(), ["schooling", "roof"]),
    "influence": lambda: checks.influence(poverty(), within="province"),
    "kappa": lambda: checks.kappa(poverty()),
    "z_scores": lambda: checks.z_scores(poverty(), direct()),
    "brown": lambda: checks.brown(poverty(), direct()),
    "precision_gain": lambda: checks.precision_gain(poverty(), direct()),
    "spatial_pattern": lambda: checks.spatial_pattern(poverty(), direct(), shapes()),
    "ranks": lambda: checks.ranks(poverty(), highest=10, threshold=0.4),
    "against_truth": repeated_surveys,
    "margin_shares": lambda: checks.margin_shares(*update_inputs(), **LINE),
    "compare_margins": lambda: checks.compare_margins(
        *update_inputs(), candidates=[[], ["roof"]], level="province", **LINE
    ),
    "coefficient_change": lambda: checks.coefficient_change(model(), model(2025)),
    "require_stable": lambda: checks.require_stable(survey(), census(), "income ~ female_head"),
    "area_codes": lambda: checks.area_codes({"survey": survey(), "areas": areas()}, area=AREA),
    "possible_methods": lambda: checks.possible_methods(survey=True, areas=True).iloc[:, :2],
    "select_model": lambda: checks.select_model(FORMULA + " + radio", survey(), **LOG),
    "select_model_lasso": lambda: checks.select_model(
        BY_AREA, areas(), direct=direct(), method="lasso"
    ),
    "vif": lambda: checks.vif(FORMULA, survey()),
    "information_value": lambda: checks.information_value(FORMULA, survey(), **LINE),
    "classification": lambda: checks.classification(FORMULA, survey(), **LINE),
    "cross_validation": lambda: checks.cross_validation(FORMULA, survey(), **LOG),
    "transforms": lambda: checks.transforms(FORMULA, survey(), area=AREA, **LINE),
    "residuals": lambda: checks.residuals(model()),
    "assumptions": lambda: checks.assumptions(model()),
    "importance": lambda: checks.importance(poverty()),
    "reduction": lambda: checks.reduction(model(), census(), rerun=False),
    "field_ranks": lambda: checks.field_ranks(answers(), poverty()),
    "field_agreement": lambda: checks.field_agreement(answers(), poverty(), n_bootstrap=50),
}


def digest(table):
    """For each numeric column its size in all, its blanks, and rows from the top to the last."""
    rows = np.unique(np.linspace(0, len(table) - 1, min(len(table), ROWS_KEPT)).astype(int))
    found = {}
    for name, column in table.items():
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
            finite = np.isfinite(values)
            figures = [np.abs(values[finite]).sum(), (~finite).sum(), *values[rows]]
            found[str(name)] = [float(f"{x:.9g}") if np.isfinite(x) else None for x in figures]
        elif name in ("level", "area", "indicator", "quality", "check", "verdict", "term"):
            found[name] = column.iloc[rows].astype(object).fillna("").astype(str).tolist()
    return found


def outputs(result):
    tables = {"table": result}
    if isinstance(result, sae.Estimates):
        tables = {"table": result.table, **result.details}
        if result.replicates is not None:
            tables["replicates"] = result.replicates.iloc[:, :1]
        if result.model is not None:
            tables["coefficients"] = result.model.coefficients
    return {f"{name}.{k}": v for name, table in tables.items() for k, v in digest(table).items()}


@pytest.mark.parametrize("case", CASES)
def test_seeded_output_is_what_was_stored(case):
    found, path = outputs(CASES[case]()), STORED / f"{case}.json"
    if os.environ.get("SAEKIT_RECORD"):
        lines = (f"{json.dumps(name)}: {json.dumps(values)}" for name, values in found.items())
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    stored = json.loads(path.read_text(encoding="utf-8"))
    assert stored
    for name, values in stored.items():
        if values and isinstance(values[0], str):
            assert found[name] == values, name
        else:
            now, then = np.array([found[name], values], dtype=float)
            np.testing.assert_allclose(now, then, rtol=2e-5, atol=1e-7, err_msg=name)
