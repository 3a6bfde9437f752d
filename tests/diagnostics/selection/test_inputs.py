import pandas as pd
import pytest

import saekit as sae
from saekit.diagnostics import area_codes, possible_methods

CODES = ["0101", "0102", "0103", "0201", "0202"]
REFERENCE = pd.DataFrame({"code": CODES, "name": ["Ébo", "Kala", "Miru", "Tano", "Vesa"]})


def explain(codes, reference=REFERENCE, **columns):
    sources = {"list": reference, "file": pd.DataFrame({"code": codes, **columns})}
    table = area_codes(sources, area="code", reference="list")
    return table[(table.source == "file") & (table.rows > 0)].iloc[0]


@pytest.mark.parametrize(
    ("code", "finding", "match", "cause"),
    [
        ("0101", "matches", "0101", ""),
        (101.0, "written differently", "0101", "zeros"),
        ("01-01", "unmatched", "0101", "punctuation"),
        ("EBO", "unmatched", "0101", "name"),
        ("0101003", "unmatched", "0101", "lower level"),
        ("70202", "unmatched", "0202", "in front"),
        ("03", "unmatched", "", "province"),
        ("9999", "unmatched", "", "no answer"),
        ("0104", "unmatched", "", "split"),
        (None, "blank", "", "No code"),
    ],
)
def test_causes(code, finding, match, cause):
    row = explain([code])
    assert (row.finding, row.match) == (finding, match)
    assert cause in row.cause


def test_names_as_clues():
    assert "renumbered" in explain(["0301"], name=["Tano"]).cause
    assert explain(["Kallatoa"], pd.DataFrame({"code": ["Kalatoa", "Miru"]})).match == "Kalatoa"
    assert explain(["0101", 101]).finding == "unmatched"
    assert explain([*CODES, "0101"]).finding == "repeated"


def test_a_census_file_with_blanks_and_restarting_codes(tmp_path, draws):
    census = pd.DataFrame({"code": [1, 2, 1, 3, None], "province": [1, 1, 2, 2, 2]})
    census.to_parquet(tmp_path / "census.parquet")
    sources = {
        "households": sae.Survey(pd.DataFrame({"muni": [2, 2]})),
        "register": sae.Census(tmp_path / "census.parquet"),
    }
    table = area_codes(sources, area={"households": "muni", "register": "code"}, within="province")
    assert table.finding.tolist()[:4] == ["blank", "restarts", "unsampled", "unsampled"]
    assert table.groupby("source").rows.sum().tolist() == [2, 5]
    assert "2 codes" in draws("area_codes", table)


@pytest.mark.parametrize(
    ("answers", "best"),
    [
        ({"survey": True}, "direct"),
        ({"survey": True, "population": True}, "bare"),
        ({"survey": True, "group_counts": True}, "composite"),
        ({"survey": True, "areas": True}, "fay_herriot"),
        ({"survey": True, "census": True}, "map_poverty"),
        ({"survey": True, "census": True, "shared_covariates": False}, "fay_herriot"),
        ({"survey": True, "census": True, "area_codes": False}, "synthetic"),
        ({"survey": True, "census": True, "recent_census": False, "earlier_map": True}, "espree"),
        ({"vital_records": True}, "vital_rates"),
    ],
)
def test_plain_answers(answers, best):
    table = possible_methods(**answers)
    assert table.method[table.recommended].item() == best
    assert (table.possible == (table.missing == "")).all()


def test_methods_from_data(households, declare, draws):
    frame = households(0).assign(id=lambda t: t.index)
    survey, options = declare(frame), {"area": "area", "outcome": "y"}
    table = possible_methods(survey, sae.Census(frame[["area", "x"]]), **options)
    assert list(table.method[:2]) == ["map_poverty", "census_eb"]
    assert set(table.method) <= set(dir(sae))
    bare = possible_methods(survey, frame[["area", "ea", "id"]], **options).set_index("method")
    assert "measure alike" in bare.missing["census_eb"]
    assert not possible_methods().recommended.any()
    assert "census_eb" in draws("possible_methods", table)
    with pytest.raises(sae.SaekitError, match="True or False"):
        possible_methods(True, linked="no")


def test_further_data_route_to_the_options_of_fay_herriot():
    def row(**answers):
        table = sae.diagnostics.possible_methods(survey=True, population=True, **answers)
        return table.set_index("method").loc["fay_herriot"]

    assert not row()["possible"] and not row()["advice"]
    for answer, option in {
        "several_rounds": "time=",
        "related_indicator": "list of formulas",
        "estimated_covariates": "covariate_se=",
    }.items():
        assert row(**{answer: True})["recommended"] and option in row(**{answer: True})["advice"]
