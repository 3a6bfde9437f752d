import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

import saekit as sae
from saekit.core.expressions import quoted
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


NAMES = ["class", "in", "จำนวน", "आयु", "ﬁrst", "head age", "g", "C", "log", "True", "2020", "a~b"]
NAMES += ["n#1", "it's", 'a"b', "a`b", "a\\b", "{x}", "a:b", "_0_", "head.age", "Intercept", "m²"]


@pytest.mark.parametrize("name", NAMES)
def test_any_column_name_works(name):
    frame = pd.DataFrame({name: [1.0, 2, 4], f"{name} sq": [1.0, 4, 16]})
    own, square = quoted(name), quoted(f"{name} sq")
    formula = parse_formula(f"y ~ {own} + log({own}) + I({square} / {own}) + C({own}, 2)")
    learned = Design.learn(formula.with_terms(formula.terms), frame, "the survey")
    x = frame[name].to_numpy()
    expected = np.column_stack([x**0, x, np.log(x), x, x == 1, x == 4])
    np.testing.assert_allclose(learned.matrix(frame, "the survey"), expected)
    assert len(set(learned.names)) == 6
    assert parse_formula(f"{own} ~ {square}").response == name


@pytest.mark.parametrize(
    "right",
    [
        *("a*b*c - a:c", "(a + b + c)^2", "(a + b + c + d)**3 - 1", "0 + a/b/c", "(a + b)/(c + d)"),
        *("b:a + a:b + a", "(a + b):(c + d)*e", "-1 + a", "a + log( b ) + I(c^2):a", "a.b + c"),
        'C(a, "x") + {a+b} + a %in% b',
    ],
)
def test_terms_are_those_of_formulaic(right):
    from formulaic import Formula

    formula = parse_formula(f"y ~ {right}")
    ours = ["1"] * formula.intercept + [term.replace("`", "") for term in formula.terms]
    assert ours == [":".join(f.expr for f in t.factors) for t in Formula(right, _ordering="none")]


def test_an_expansion_is_refused_only_if_it_is_too_large():
    names = [f"x{i}" for i in range(40)]
    for right in (
        "*".join(names),
        f"({'+'.join(names)})^9",
        ":".join(f"(a{n}+b{n})" for n in names),
    ):
        with pytest.raises(sae.SaekitError, match="expands to more than 2,000 terms"):
            parse_formula(f"y ~ {right}")
    assert parse_formula("y ~ (a + b)^999999999").terms == ["a", "a:b", "b"]
    assert len(parse_formula("y ~ " + "+".join(f"x{i}" for i in range(1500))).terms) == 1500


@pytest.mark.filterwarnings("ignore::saekit.SaekitWarning")
def test_labels_that_contradict_each_other_are_matched_or_refused():
    survey, census = pd.DataFrame({"zone": [1, 2, 1]}), pd.DataFrame({"zone": [1, 2]})
    survey.attrs["value_labels"] = {"zone": {1: "Urban", 2: "Rural"}}
    census.attrs["value_labels"] = {"zone": {1: "Rural", 2: "Urban"}}
    assert design("y ~ C(zone)", survey).matrix(census, "the census")[:, 1].tolist() == [1, 0]
    assert design("y ~ C(zone, 'Rural')", survey).names[1] == "zone[1]"
    for term in ("zone", "I(zone == 1)"):
        with pytest.raises(sae.SaekitError, match="'Urban' is 1 in the survey and 2 in the census"):
            design(f"y ~ {term}", survey).matrix(census, "the census")


@pytest.mark.filterwarnings("error::saekit.SaekitWarning")
@pytest.mark.parametrize("term", ["years", "C(years)"])
def test_labels_that_no_row_has_cannot_contradict_each_other(term):
    survey, census = (pd.DataFrame({"years": [0, 5, 9]}) for _ in range(2))
    survey.attrs["value_labels"] = {"years": {0: "None", 98: "Don't know"}}
    census.attrs["value_labels"] = {"years": {0: "None", 99: "Don't know"}}
    learned = design(f"y ~ {term}", survey)
    np.testing.assert_array_equal(learned.matrix(census, "it"), learned.matrix(survey, "it"))
