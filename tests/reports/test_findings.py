"""Key findings claim a difference only where the errors support it."""

import numpy as np
import pandas as pd
import pytest
from reports.report_kit import boundaries, estimates_of, towns, visible_text
from scipy import stats

import saekit as sae
from saekit.core.estimates import amended
from saekit.core.indicators import Indicator
from saekit.core.origin import with_provenance
from saekit.reports.sections import differences, update


def findings(estimates, **options):
    return visible_text(sae.Report(estimates, **options).key_findings())


def rows_and_nation(estimates):
    content = sae.Report(estimates)._content
    return content.rows(content.lead, "town"), content.national(content.lead)


def test_sentences_quote_the_results_and_leave_the_unreliable_out():
    text = findings(towns(), names=boundaries())
    assert "Overall, the poverty rate is 25.0% (24.2% to 25.8%)." in text
    assert "The poverty rate clearly differs between towns. Among the 29" in text
    assert "from 10.0% (8.2% to 12.1%) in Town 0 to 38.0% (36.1% to 40.0%) in Town 28" in text
    assert "reliable in 29 and unreliable in 1" in text
    assert "7,500" in text  # a quarter of 30,000 people
    assert "87.6" not in text


def test_no_claim_is_made_within_the_errors():
    text = findings(estimates_of([0.28, 0.3, 0.33], 0.03, national=(0.3, 0.01)))
    assert "between towns could be due to chance" in text
    assert "In none of the 3 towns" in text


@pytest.mark.parametrize(("low", "differs"), [(0.1, True), (0.25, False)])
def test_noisy_extremes_do_not_put_clear_differences_down_to_chance(low, differs):
    values, se = [0.9 * low, *[low] * 14, *[0.4] * 14, 0.45], [0.28 * low, *[0.005] * 28, 0.14]
    text = findings(estimates_of(values, se, national=(0.25, 0.004)))
    assert "clearly above the overall figure in 14 of 30" in text
    assert "between towns could be due to chance" not in text
    assert ("clearly differs between towns" in text) == differs


def test_decimals_survive_when_the_whole_finest_level_is_withheld():
    means = estimates_of([0.3, 0.4], 0.3, national=(0.37, 0.02), indicator="mean", kind="value")
    assert "the mean is 0.370 (0.331 to 0.409)" in findings(means.release(withhold=True))


def test_a_headcount_in_percent_gives_no_number_of_poor():
    assert "of poor" not in findings(estimates_of([20, 30], 1, national=(25, 1), kind="value"))


@pytest.mark.parametrize("line", [100, 200])
def test_the_overall_figure_is_borrowed_only_at_the_same_poverty_line(line, recwarn):
    def at_line(result, line):
        return amended(result, indicators={"headcount": Indicator("headcount", "headcount", line)})

    estimates = at_line(estimates_of([0.2, 0.3], 0.01), 100)
    direct = at_line(estimates_of([0.6, 0.6], 0.02, national=(0.6, 0.01)), line)
    direct = with_provenance(direct, method="direct")
    assert ("60.0%" in findings(estimates, direct=direct)) == (line == 100)
    assert any("another poverty line" in str(each.message) for each in recwarn) == (line != 100)


def test_no_claim_is_made_without_errors():
    text = findings(estimates_of([0.1, 0.5, 0.9], np.nan, national=(0.5, np.nan)))
    assert "no difference between areas can be claimed" in text
    assert "clearly" not in text


def test_the_top_area_is_named_only_when_it_stands_apart():
    assert "town 002 clearly has the highest" in findings(estimates_of([0.2, 0.21, 0.5], 0.01))
    assert "has the highest" not in findings(estimates_of([0.2, 0.49, 0.5], 0.01))


def test_totals_are_not_compared_with_the_national_total():
    totals = estimates_of([10, 20, 30], 1, national=(60, 2), indicator="total", kind="total")
    assert "overall figure" not in findings(totals)


@pytest.mark.parametrize("correlation", [-0.5, 0.0, 0.9])
def test_replicates_give_the_error_of_a_difference(correlation):
    covariance = [[4, 2 * correlation], [2 * correlation, 1]]
    draws = np.random.default_rng(0).multivariate_normal([13, 10], covariance, 20_000).T
    estimates = estimates_of([13.0], 2, national=(10, 1), kind="value", replicates=draws)
    z = stats.norm.isf(differences.p_values(estimates, *rows_and_nation(estimates)) / 2)
    assert z == pytest.approx(3 / np.sqrt(5 - 4 * correlation), rel=0.02)


def test_without_replicates_intervals_that_touch_are_at_five_percent():
    estimates = estimates_of([10 + 3 * 1.959964], 2, national=(10, 1), kind="value")
    assert differences.p_values(estimates, *rows_and_nation(estimates)) == pytest.approx(
        0.05, rel=1e-4
    )


def test_equal_areas_are_seldom_said_to_differ():
    rng, claims, naive = np.random.default_rng(1), np.zeros(2), 0
    for _ in range(60):
        values = np.append(100 + rng.normal(size=40), 100)
        draws = values[:, None] + rng.normal(size=(41, 200)) * np.append(np.ones(40), 0.01)[:, None]
        estimates = estimates_of(
            values[:40], 1, national=(100, 0.01), kind="value", replicates=draws
        )
        rows, nation = rows_and_nation(estimates)
        highest = rows.loc[rows["estimate"].idxmax()]
        claims[0] += (differences.standing(estimates, rows, nation) != 0).any()
        claims[1] += differences.apart_from(estimates, rows, highest).any()
        naive += (abs(values - 100) > 1.96).any()
    assert (claims <= 7).all()  # 3 are expected
    assert naive > 45


def an_update(drift_variance, before_se=0.01):
    """Three towns fell by 3, 3 and 20 points, with an error of 1 before drift."""
    keys = pd.DataFrame({"level": "town", "area": ["000", "001", "002"], "indicator": "headcount"})
    change, se = np.array([-0.03, -0.03, -0.2]), np.sqrt(0.01**2 + drift_variance)
    after = np.array([0.3, 0.4, 0.3])
    limits = {"se": se, "lower": change - 1.96 * se, "upper": change + 1.96 * se}
    details = {
        "change": keys.assign(before=after - change, before_se=before_se, change=change, **limits),
        "variance": keys.assign(drift=drift_variance),
    }
    return estimates_of(after, 0.01, details=details)


@pytest.mark.parametrize(
    ("drift", "verdicts"),
    [(0, ["fell"] * 3), (0.05**2, ["unclear", "unclear", "fell"]), (np.nan, ["unknown"] * 3)],
)
def test_changes_and_differences_must_stand_out_from_local_drift(drift, verdicts):
    report = sae.Report(an_update(drift))
    assert update.changes(report._content, "headcount", "town")["verdict"].tolist() == verdicts
    text = visible_text(report.key_findings())
    assert ("too narrow" in text) == (drift != 0)
    assert ("clearly has the highest" in text) == (drift == 0)


def test_benchmarking_does_not_use_up_the_allowance_for_drift():
    moved = sae.benchmark(an_update(0.05**2), 0.4)
    assert (moved.select()["se"] > 0.05).all()
    assert differences.omitted_drift(moved) == pytest.approx(0.05**2)
    assert "too narrow" in findings(moved)


def test_drift_that_the_errors_include_is_not_added_again():
    estimates = with_provenance(an_update(0.05**2), method="espree", options={"drift": True})
    assert not differences.omitted_drift(estimates).any()
    assert "too narrow" not in findings(estimates)


def test_an_unreliable_earlier_value_is_withheld_with_its_change():
    estimates = an_update(0, before_se=[0.01, 0.01, 0.3])
    assert "50.0%" in visible_text(sae.Report(estimates).change_table())
    text = visible_text(sae.Report(estimates.release(withhold=True)).change_table())
    assert "Withheld" in text and "33.0%" in text
    assert "50.0%" not in text and "20.0" not in text


def test_a_value_withheld_to_protect_another_is_not_counted_as_reliable():
    text = findings(towns().release(withhold=True, secondary=True))
    assert "28 graded reliable" in text and "reliable in 28 and withheld in 2" in text


def test_withholding_many_areas_is_no_licence_to_rank_the_rest():
    noisy = estimates_of(np.linspace(0.29, 0.31, 30), [0.04] * 20 + [0.2] * 10)
    assert "are not ranked" in visible_text(sae.Report(noisy.release(withhold=True)).ranking())


def test_high_rates_are_not_drawn_in_the_band_of_a_better_grade():
    def bands(rate):
        chart = sae.plot.cv_distribution(estimates_of([rate] * 5, 0.025))
        return [text.get_text() for text in chart.axes[0].texts]

    assert "Reliable" in bands(0.6) and not bands(0.9)
