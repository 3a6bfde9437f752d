import numpy as np
import pandas as pd
import pytest

import saekit as sae
from saekit.diagnostics import importance, reduction

pytestmark = pytest.mark.filterwarnings("ignore::saekit.SaekitWarning")


def test_livingston_table_5_1():
    printed = sae.datasets.published("livingston-table5-1-vim").set_index("variable")
    # The thesis prints the spread of the area means; these three areas have exactly that spread.
    means = pd.DataFrame(np.outer([-1, 0, 1], printed.sd_area_means), columns=printed.index)
    for column, tolerance in (("beta", 5e-4), ("beta_table4_6", 6e-5)):
        found = importance(means.assign(code=[1, 2, 3]), area="code", coefficients=printed[column])
        values = found.set_index("term").importance[printed.index]
        assert len(values) == 35
        assert np.abs(values - printed.vim).max() < tolerance
    assert found.term[::-1].tolist()[:5] == printed.index[:5].tolist()


def test_one_covariate_gives_the_spread_of_the_synthetic_estimates(table):
    result = sae.fay_herriot("y ~ a", table, area="area", variance="psi")
    assert importance(result).importance[0] == pytest.approx(
        result.details["areas"].synthetic.std()
    )


def test_survey_version_is_the_thesis_formula_without_clusters(households):
    frame = households(0)
    model = sae.nested_error("y ~ x", sae.Survey(frame), area="area")
    x, found = frame.groupby("area").x, importance(model).iloc[0]
    assert found.naive == pytest.approx(found.coefficient * x.mean().std())
    corrected = np.sqrt(x.mean().var() - (x.var() / 16).mean())
    assert found.importance == pytest.approx(found.coefficient * corrected)


def test_survey_version_removes_noise_between_clusters(households, declare, draws):
    frame = households(0, areas=500, size=4)
    frame["x"] += np.random.default_rng(1).normal(size=1000)[frame.ea]
    frame = frame[(frame.area % 3 > 0) | (frame.ea % 2 == 0)]
    table = importance(sae.nested_error("y ~ x + kind", declare(frame), area="area"))
    x = table.set_index("term").loc["x"]
    assert x.importance / x.coefficient == pytest.approx(0.5, abs=0.12)
    assert x.naive / x.coefficient > 0.9
    assert "kind" in draws("importance", table)


def test_categories_do_not_depend_on_the_reference(households, declare):
    frame = households(0)
    values = []
    for data in (frame, frame.assign(kind=frame.kind.replace("a", "z"))):
        model = sae.nested_error("y ~ x + kind", declare(data), area="area")
        census = sae.Census(data, cluster="ea")
        result = sae.census_eb(model, census, n_bootstrap=0)
        values.append(importance(result).importance)
    assert np.allclose(*values)
    assert len(importance(result, by="column")) == 3


@pytest.mark.parametrize("options", [{"rerun": False}, {"poverty_line": 1, "n_bootstrap": 10}])
def test_reduction_keeps_what_moves_the_map(households, declare, draws, options):
    population = households(0, clusters=4, size=15)
    survey = declare(population[(population.ea % 4 < 2) & (population.index % 2 == 0)])
    model = sae.nested_error("y ~ noise + x + kind", survey, area="area")
    census = sae.Census(population, cluster="ea")
    steps = reduction(model, census, **options)
    assert steps.dropped.tolist() == ["", "noise", "kind"]
    assert (steps.largest_zeta[0], steps.spearman[0]) == (0, pytest.approx(1))
    assert steps.chosen[1:].any()
    assert "chosen" in draws("reduction", steps)
    forced = reduction(model, census, keep="noise", **options)
    assert forced.formula.iloc[-1] == "y ~ noise"
    assert "x" in forced.attrs["formula"]


@pytest.mark.parametrize(
    "options",
    [
        {"transform": "box_cox", "power": -0.2, "variance_model": "alpha"},
        {"transform": "log_shift", "method": "ell", "variance_model": "stratified"},
    ],
)
def test_reduction_refits_with_the_models_options(households, declare, options):
    frame = households(0).assign(y=lambda t: np.exp(t.y / 2))
    model = sae.nested_error("y ~ x*noise", declare(frame), area="area", **options)
    steps = reduction(model, sae.Census(frame, cluster="ea"), rerun=False)
    assert steps.dropped.tolist() == ["", "x:noise", "noise"]
    assert steps.shared_variance[2] == pytest.approx(steps.shared_variance[0], rel=0.05)
