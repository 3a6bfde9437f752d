import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

import saekit as sae
from saekit.core.formula import Design, check_rank, parse_formula

rng = np.random.default_rng(1)
SURVEY = pd.DataFrame(
    {
        "y": rng.normal(size=60),
        "x": rng.uniform(1, 5, 60),
        "years of school": rng.integers(0, 12, 60),
        "roof": rng.choice(["iron", "straw", "tile"], 60),
        "zone": rng.integers(1, 4, 60),
    }
)


def design(text, frame=SURVEY):
    return Design.learn(parse_formula(text), frame, "the survey")


@pytest.mark.parametrize(
    "right",
    [
        "x + roof",
        "roof * x",
        "roof:x",
        "roof * C(zone)",
        "0 + roof + C(zone)",
        "x + roof - 1",
        "log(x) + I(x**2) + `years of school`",
        "I(`years of school` / 2) + sqrt(x)",
        "1",
    ],
)
def test_matrix_spans_the_same_space_as_formulaic(right):
    ours = design(f"y ~ {right}").matrix(SURVEY, "the survey")
    theirs = model_matrix(right, SURVEY, context={"sqrt": np.sqrt}).to_numpy(float)
    assert ours.shape == theirs.shape
    assert np.linalg.matrix_rank(np.hstack([ours, theirs])) == np.linalg.matrix_rank(ours)
    assert np.linalg.matrix_rank(ours) == ours.shape[1]


def test_caret_is_a_power_as_in_r():
    matrix = design("y ~ I(1 + x^2)").matrix(SURVEY, "the survey")
    np.testing.assert_allclose(matrix[:, 1], 1 + SURVEY.x**2)


def test_names_and_reference_category():
    assert design("y ~ x + roof").names == ("Intercept", "x", "roof[straw]", "roof[tile]")
    assert design("y ~ C(roof, 'tile')").names == ("Intercept", "roof[iron]", "roof[straw]")


def test_terms_can_be_recombined():
    formula = parse_formula("y ~ `years of school` + log(x) + roof:x")
    assert formula.with_terms(formula.terms).terms == formula.terms
    assert formula.with_terms([]).text == "y ~ 1"


@pytest.mark.parametrize(
    "term",
    ["print(1)", "x.sum()", "I(x.T)", "I([x])", "I('a')", "open(x)", "I(lambda: 1)", "{len(x)}"],
)
def test_a_formula_runs_no_other_code(term):
    with pytest.raises(sae.SaekitError, match="not allowed|cannot be read"):
        parse_formula(f"y ~ {term}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + roof", "no response"),
        ("log(y) ~ x", "transform='log'"),
        ("y ~ x +", "cannot be read"),
        ("y ~ years of school", "back ticks"),
        ("y ~ x + y", "also among"),
        ("y ~ rof", "Did you mean 'roof'"),
    ],
)
def test_mistakes_in_a_formula_are_explained(text, message):
    with pytest.raises(sae.SaekitError, match=message):
        design(text)


def test_census_is_encoded_like_the_survey_whatever_its_case_spaces_and_levels():
    census = pd.DataFrame({" ROOF": ["Tile ", "tile"], "X": [1.0, 2.0]})
    matrix = design("y ~ x + roof").matrix(census, "the census")
    np.testing.assert_array_equal(matrix, [[1, 1, 0, 1], [1, 2, 0, 1]])


def test_category_only_in_the_census_is_named():
    with pytest.raises(sae.SaekitError, match="'roof' of the census .* lacks: 'slate'"):
        design("y ~ roof").matrix(pd.DataFrame({"roof": ["iron", "slate"]}), "the census")


def test_labels_in_one_file_match_numbers_in_the_other():
    survey = SURVEY.copy()
    survey.attrs["value_labels"] = {"roof": {3: "iron", 1: "straw", 2: "tile"}}
    with pytest.warns(sae.SaekitWarning, match="value labels"):
        matrix = design("y ~ roof", survey).matrix(pd.DataFrame({"roof": [1, 2, 3]}), "the census")
    np.testing.assert_array_equal(matrix, [[1, 1, 0], [1, 0, 1], [1, 0, 0]])


def test_blanks_and_undefined_terms_are_refused():
    with pytest.raises(sae.SaekitError, match="'x' of the census is blank in 1 row"):
        design("y ~ x").matrix(pd.DataFrame({"x": [1.0, np.nan]}), "the census")
    with pytest.raises(sae.SaekitError, match=r"log\(x\) is undefined in 1 row"):
        design("y ~ log(x)").matrix(pd.DataFrame({"x": [1.0, 0.0]}), "the census")


def test_numbers_with_a_stray_word_do_not_become_dummies():
    survey = SURVEY.assign(x=["refused", *SURVEY.x.astype(str)[1:]])
    with pytest.raises(sae.SaekitError, match="looks like numbers.*'refused'"):
        design("y ~ x", survey)


def test_too_many_categories_or_columns_are_refused():
    many = pd.DataFrame(
        {"a": np.arange(1001), "b": np.arange(1001) % 50, "c": np.arange(1001) % 47}
    )
    with pytest.raises(sae.SaekitError, match="1,001 categories"):
        design("y ~ C(a)", many)
    with pytest.raises(sae.SaekitError, match="more than 2,000 columns"):
        design("y ~ C(b) * C(c)", many)


def test_collinear_columns_are_named():
    survey = SURVEY.assign(twice=2e6 * SURVEY.x + 1, one=7)
    learned = design("y ~ x + zone + twice + one", survey)
    with pytest.raises(sae.SaekitError, match="'twice' follows from 'x'; 'one' is constant"):
        check_rank(learned.matrix(survey, "the survey"), learned.names, "the survey")
