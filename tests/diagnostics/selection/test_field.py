import numpy as np
import openpyxl
import pandas as pd
import pypdf
import pytest
from scipy import stats

import saekit as sae
from saekit.core.assembly import assemble
from saekit.core.indicators import Indicator
from saekit.diagnostics import field_agreement, field_ranks, read_field_forms

KEYS = {"area": "municipality", "within": "province"}
CODES = [f"01{number:02}" for number in range(1, 7)]
AREAS = pd.DataFrame({"municipality": CODES, "province": "01", "name": list("ABCDEF")})
POVERTY = pd.Series([0.1, 0.2, 0.3, 0.4, 0.5, 0.6], index=CODES)


def form(informant="a", item="poverty", **columns):
    return pd.DataFrame({"informant": informant, "item": item, "area": CODES, **columns})


def read(*forms):
    return read_field_forms(list(forms), AREAS, **KEYS)


@pytest.mark.parametrize("indicator", ["underweight", "severe_stunting", "poor"])
def test_which_indicators_are_known_to_rise_with_poverty(indicator):
    rows = pd.DataFrame({"area": CODES, "estimate": POVERTY.to_numpy(), "se": 0.01})
    rows = rows.assign(level="municipality", indicator=indicator)
    meaning = Indicator(indicator, "poor" if indicator == "poor" else "prevalence", line=-2.0)
    about = {"method": "test", "area": "municipality", "se_includes": "", "se_omits": ""}
    estimates = assemble(rows, indicators=[meaning], **about)
    answers = read(form(rank=range(1, 7)))
    if indicator == "poor":
        with pytest.raises(sae.SaekitError, match="not a count"):
            field_agreement(answers, estimates)
    else:
        assert field_agreement(answers, estimates).spearman[0] == pytest.approx(1)


@pytest.fixture(scope="module")
def isidro():
    table = sae.datasets.published("isidro-validation-ranks")
    table["code"] = table.province + ": " + table.municipality
    forms = pd.concat(
        pd.DataFrame({"item": item, "area": table.code, "rank": table[column]})
        for item, column in (("poverty", "overall_rank"), ("all", "indicator_rank"))
    )
    answers = read_field_forms(forms, table, area="code", within="province", name="municipality")
    return answers, {name: table.set_index("code")[f"{name}_rank"] for name in ("ell", "espree")}


def test_isidro_table_8_1(isidro, draws):
    found = field_agreement(*isidro)
    printed = sae.datasets.published("isidro-validation-correlations")
    printed = printed.rename(columns={"province": "group", "informant_ranking": "ranking"})
    both = found.merge(printed, on=["group", "ranking", "method"], suffixes=("", "_printed"))
    assert len(both) == 12
    assert np.allclose(both.spearman, both.spearman_recomputed, atol=5e-5)
    for group, tolerance in (("Ilocos Sur", 5e-5), ("La Union", 5e-4)):
        rows = both[both.group == group]
        assert np.abs(rows.spearman - rows.spearman_printed).max() < tolerance
        assert np.abs(rows.p_value - rows.p_value_printed).max() < 0.003
    clear = found[(found.difference_lower > 0) | (found.difference_upper < 0)]
    assert clear[["group", "ranking"]].to_numpy().tolist() == [["Ilocos Norte", "overall"]]
    assert "median" in draws("field_agreement", found)


def test_isidro_areas_to_discuss(isidro, draws):
    def differing(group, **options):
        table = field_ranks(*isidro, **options)
        return set(table.name[table.methods_differ & (table.group == group)])

    assert differing("La Union") == {"Santo Tomas"}
    assert differing("Ilocos Norte", gap=10) == {"Bacarra", "Pagudpud"}
    south = "Banayoyo,Bantay,Burgos,Lidlidda,San Juan,San Vicente,Santa Catalina"
    assert differing("Ilocos Sur", gap=10) == set(south.split(","))
    assert "In dispute" in draws("field_ranks", field_ranks(*isidro))


def test_direction_and_exact_p_value():
    answers = read(form(score=[10, 8, 7, 3, 1, 0]), form("b", rank=[1, 2, 3, 4, 5, 6]))
    row = field_agreement(answers, POVERTY).iloc[0]
    assert (row.spearman, row.among_informants) == pytest.approx((1, 1))
    assert row.p_value == pytest.approx(2 / 720)
    assert 0 < row.lower < 1
    assert field_agreement(answers, POVERTY, high_is_poor=False).spearman[0] == pytest.approx(-1)


def test_ties_and_half_filled_lists():
    partial = form("b", score=[9, None, 5, None, None, 1])
    lone = form("c", score=[4, *[None] * 5], note=["remittances", *[""] * 5], change=1)
    with pytest.warns(sae.SaekitWarning, match="1 list.*'c'"):
        table = field_ranks(read(form(rank=[1, 2, 2, 3, 4, 5]), partial, lone), POVERTY)
    # The partial list's ranks 1, 2 and 3 are stretched to 1.5, 3.5 and 5.5.
    assert table.overall_mean_rank.tolist() == [1.25, 2.5, 3.0, 4, 5, 5.75]
    assert table.overall_informants.tolist() == [2, 1, 2, 1, 1, 2]
    assert (table.notes[0], table.overall_change[0]) == ("remittances", 1)


def test_only_the_order_of_scores_matters():
    scores, other = np.array([3, 9, 4, 4, 0, 1]), form("b", score=[5, 6, 7, 1, 2, 3])
    first, second = (
        field_ranks(read(form(score=s), other), POVERTY) for s in (scores, scores**0.5)
    )
    pd.testing.assert_frame_equal(first, second)
    found = field_agreement(read(form(score=scores)), POVERTY)
    assert found.spearman[0] == pytest.approx(stats.spearmanr(-scores, POVERTY).statistic)
    assert np.isnan(field_agreement(read(form(score=5)), POVERTY).spearman[0])


def test_methods_are_ranked_on_the_same_areas():
    with pytest.warns(sae.SaekitWarning, match="3 rated areas"):
        table = field_ranks(read(form(rank=range(1, 7))), {"all": POVERTY, "some": POVERTY[3:]})
    assert table["rank"].dropna().tolist() == [1, 2, 3] * 2
    assert not (table.methods_differ | table.disputed).any()


@pytest.mark.filterwarnings("ignore::saekit.SaekitWarning")
def test_a_dispute_must_exceed_the_uncertainty_of_the_rank():
    answers = read(form(rank=[4, 2, 3, 1, 5, 6]))
    for se, disputed in ((0.001, ["0101", "0104"]), (0.5, [])):
        areas = AREAS.assign(headcount=POVERTY.to_numpy(), se=se, x=[1, 2, 3, 4, 5, 7])
        result = sae.fay_herriot("headcount ~ x", areas, area="municipality", se="se")
        table = field_ranks(answers, result)
        assert table.area[table.disputed].tolist() == disputed


def test_interval_covers_the_population_correlation():
    rng, truth = np.random.default_rng(0), 6 / np.pi * np.arcsin(0.3)
    x, y = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 3000).T
    areas = pd.DataFrame({"municipality": range(3000), "province": np.arange(3000) // 20})
    forms = pd.DataFrame({"item": "poverty", "area": range(3000), "score": 5 - x})
    table = field_agreement(read_field_forms(forms, areas, **KEYS), pd.Series(y))
    assert ((table.lower < truth) & (truth < table.upper)).mean() > 0.92
    # It errs on the wide side, but not by much.
    assert (table.upper - table.lower).mean() < 1.3 * 3.92 * table.spearman.std()


def test_forms_go_out_and_come_back(tmp_path):
    names = ["=1+1", '#panic("x")', "Čačak", "D", "E", "F"]
    files = sae.field_forms(AREAS.assign(name=names), tmp_path, **KEYS)
    assert list(files) == ["province-01.pdf", "province-01.xlsx"]
    page = pypdf.PdfReader(files["province-01.pdf"]).pages[0].extract_text()
    assert all(name in page for name in names)
    book = openpyxl.load_workbook(files["province-01.xlsx"])
    sheet = book.worksheets[0]
    assert (sheet["C2"].value, sheet["C2"].data_type, sheet.max_row) == ("=1+1", "s", 85)
    for row, score in zip(range(80, 85), [9, 7, 7, 2, 0], strict=True):
        sheet[f"D{row}"] = score
    sheet["I2"] = "health"
    book.save(tmp_path / "k7.xlsx")
    with pytest.warns(sae.SaekitWarning, match="No answers.*province-01"):
        answers = read_field_forms(tmp_path, AREAS, **KEYS)
    assert answers.value.tolist() == [9, 7, 7, 2, 0]
    assert set(zip(answers.informant, answers.informant_type, answers.item, strict=True)) == {
        ("k7", "health", "poverty")
    }
    with pytest.raises(sae.SaekitError, match="may hold answers"):
        sae.field_forms(AREAS, tmp_path, **KEYS)


def test_forms_as_people_type_them(tmp_path):
    typed = form(item="Poverty.", score=[9, 8, 7.5, 3, 2, 0], **{"Informant Type": "health"})
    typed["area"] = typed["area"].astype(int)
    typed.to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    with pd.ExcelWriter(tmp_path / "b.xlsx") as book:
        pd.DataFrame({"Cover": ["Field visit"]}).to_excel(book, sheet_name="Cover", index=False)
        typed.assign(informant="b").to_excel(book, sheet_name="Answers", index=False)
    answers = read(tmp_path)
    assert (answers.area.tolist(), answers.value.tolist()) == (CODES * 2, [9, 8, 7.5, 3, 2, 0] * 2)
    assert (set(answers.item), set(answers.informant_type)) == ({"poverty"}, {"health"})
    with pytest.warns(sae.SaekitWarning, match="Did you mean 'change'"):
        read(form(score=1, chnage=2))
    with pytest.warns(sae.SaekitWarning, match="povrety"):
        read(form(item="povrety", score=1))


def test_own_questions_and_chosen_provinces(tmp_path):
    areas = AREAS.assign(province=["01"] * 3 + ["../2"] * 3)
    files = sae.field_forms(areas, tmp_path, only="../2", items={"roads": "Roads?"}, **KEYS)
    assert {path.parent for path in files.values()} == {tmp_path}
    table = sae.read_table(files["province-___2.xlsx"], sheet=1)
    assert (table.area.tolist(), set(table.question)) == (CODES[3:], {"Roads?"})


@pytest.mark.parametrize(
    ("forms", "message"),
    [
        ([form(score=11)], "from 0 to 10"),
        ([form(rank=0)], "from 1 to"),
        ([form(score=1, change=4)], "worse"),
        ([form(score="good")], "must hold numbers"),
        ([form(score=1).replace("0106", "0107")], "'0107'"),
        ([form(score=1), form(score=2)], "more than once"),
        ([form(score=[1, 2, 3, *[None] * 3], rank=[*[None] * 3, 1, 2, 3])], "one order"),
        ([form(["a", "b", *[None] * 4], score=1)], "'informant' is blank"),
        ([form(score=None)], "no answers"),
    ],
)
def test_bad_forms_are_refused(forms, message):
    with pytest.raises(sae.SaekitError, match=message):
        read(*forms)
