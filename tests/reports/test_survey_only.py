"""Reports of estimates that rest on the survey alone."""

import pytest
import small_country
from small_country import LINE

import saekit as sae

pytestmark = pytest.mark.filterwarnings("ignore::saekit.SaekitWarning")


@pytest.fixture(scope="module")
def survey():
    sample = small_country.sample(small_country.population())
    return sae.Survey(sample, weight="weight", cluster="ea", size="members")


def test_the_number_of_poor_is_not_derived_from_a_surveys_own_populations(survey):
    direct = sae.direct(survey, "income", area="district", poverty_line=LINE)
    for estimates in (sae.smooth_variances(direct), sae.benchmark(direct, direct)):
        content = sae.Report(estimates)._content
        assert content.count_of("headcount") is None
        assert content.say("reading.direct_term") in sae.Report(estimates).how_to_read().html


def test_each_of_a_list_of_poverty_lines_is_stated(survey):
    direct = sae.direct(survey, "income", area="district", poverty_line=[317, 419])
    report = sae.Report(direct)
    for line in ("317", "419"):
        assert report._content.say("reading.line", line=line) in report.how_to_read().html


def test_the_printed_rule_has_the_clause_on_wide_intervals(survey):
    direct = sae.direct(survey, "income", area="district", poverty_line=LINE)
    assert "graded by its width" in direct.rule.describe()
    assert "graded by its width" in sae.Report(direct).reliability().html
