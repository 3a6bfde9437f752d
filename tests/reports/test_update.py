"""What an update's release says about its two dates."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from reports.report_kit import visible_text

import saekit as sae
from saekit.core.assembly import assemble
from saekit.core.changes import change_table
from saekit.core.indicators import Indicator
from saekit.core.origin import with_provenance
from saekit.reports.sections import update

YEARS = {"earlier_period": 2020, "period": 2025}


def raked(change, known=("national",)):
    """Towns of 123,456 people with a rate of 30%, whose changes have an error of one point."""
    towns = [f"{number:03d}" for number in range(len(change) - 1)]
    rates = pd.DataFrame({"level": "town", "area": [*towns, "national"], "indicator": "headcount"})
    rates.loc[len(towns), "level"] = "national"
    rates = rates.assign(estimate=0.3, se=0.01, population=123_456)
    counts = rates.assign(indicator="poor", estimate=37_037, se=1_235)
    changes = rates[["level", "area", "indicator", "se"]].assign(
        before=0.3 - np.array(change), before_se=0.01, after=0.3, after_se=0.01
    )
    result = assemble(
        pd.concat([rates, counts], ignore_index=True),
        method="espree",
        area="town",
        indicators=[Indicator("headcount", "headcount"), Indicator("poor", "poor")],
        se_includes=["earlier_map"],
        se_omits=["non_sampling"],
        details={"change": change_table(changes)},
    )
    return with_provenance(result, method="espree", known_populations=list(known))


def verdicts(estimates):
    return update.changes(sae.Report(estimates)._content, "headcount", "town")["verdict"]


def test_chance_alone_seldom_makes_a_clear_change_at_any_confidence():
    rng = np.random.default_rng(0)
    runs = [raked(rng.normal(0, 0.01, 201)) for _ in range(10)]
    assert sum(run.details["change"]["distinguishable"].sum() for run in runs) > 70
    assert sum((verdicts(run) != "unclear").any() for run in runs) <= 2
    real = raked([-0.06, 0.06, 0.018, 0, 0])
    assert verdicts(real).tolist() == ["fell", "rose", "unclear", "unclear"]
    assert verdicts(real.release(confidence=0.8)).equals(verdicts(real))


def test_the_years_are_named():
    report = sae.Report(raked([-0.06, 0, -0.05]), about=YEARS)
    assert "from 35.0% in 2020 to 30.0% in 2025" in visible_text(report.key_findings())
    table = visible_text(report.change_table())
    assert "Town 2020 2025 Change" in table and "by town, 2020 to 2025" in table
    with pytest.warns(sae.SaekitWarning, match="earlier_period"):
        assert "Census year" in visible_text(sae.Report(raked([0, 0])).change_table())


def test_the_data_files_have_the_changes_and_no_by_product(tmp_path):
    with pytest.warns(sae.SaekitWarning, match="by-product"):
        files = sae.report(raked([-0.06, 0, -0.05]), out=tmp_path, parts="data", about=YEARS)
    changes = pd.read_csv(files["changes.csv"], dtype={"area": str}).set_index("area")
    first = changes[changes["indicator"] == "headcount"].loc["000"]
    assert first[["before_date", "after_date", "verdict"]].tolist() == [2020, 2025, "fell"]
    assert first["change"] == pytest.approx(-0.06)
    sheets = openpyxl.load_workbook(files["estimates.xlsx"])
    assert any("Clearly fell" in row for row in sheets["Changes"].values)
    table = pd.read_csv(files["estimates.csv"]).set_index(["level", "indicator"]).sort_index()
    assert table.loc["town", "population"].isna().all()
    assert table.loc[("town", "poor"), "estimate"].isna().all()
    assert (table.loc["national", "population"] == 123_456).all()


@pytest.mark.parametrize("known", [["national"], ["town", "national"]])
def test_pages_print_populations_only_if_they_are_known(known):
    report = sae.Report(raked([0] * 13, known), about=YEARS)
    printed = visible_text(report.table(level="town")) + visible_text(report.ranking())
    assert ("123,456" in printed) == ("town" in known)
    assert ("no populations or counts" in visible_text(report.change())) == ("town" not in known)


def test_a_series_shows_its_last_change_and_writes_them_all(tmp_path):
    rng, years = np.random.default_rng(0), np.tile([2021, 2022, 2023], 30)
    towns = np.repeat([f"{number:02d}" for number in range(30)], 3)
    true = 0.3 + np.repeat(rng.normal(0, 0.03, 30), 3) - 0.1 * (years == 2023)
    table = pd.DataFrame({"town": towns, "year": years, "se": 0.02, "people": 500})
    table["jobless"] = true + rng.normal(0, 0.025, 90)
    options = {"area": "town", "se": "se", "kind": "rate", "population": "people"}
    series = sae.fay_herriot("jobless ~ 1", table, time="year", sampling_correlation=[0], **options)
    report = sae.Report(series, labels={"jobless": "Jobless rate"})
    findings = visible_text(report.key_findings())
    assert "The jobless rate has clearly fallen" in findings and "in 2022 to" in findings
    text = visible_text(report.change())
    assert "Town 2022 2023 Change" in text and "revises" in text and "drift" not in text
    files = sae.report(series, out=tmp_path, parts="data")
    changes = pd.read_csv(files["changes.csv"], dtype={"area": str})
    assert len(changes) == 2 * 31
    own = series.details["change"].merge(changes, on=["level", "area", "indicator"])
    np.testing.assert_allclose(own[["change_x", "se_x"]], own[["change_y", "se_y"]])
    with pytest.raises(sae.SaekitError, match="no earlier one"):
        report.change("jobless_2021")
