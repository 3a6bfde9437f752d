"""The direct estimates that a study's report sets beside its results."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

import saekit
from saekit.estimates import Estimates
from saekit.inputs.codes import NATIONAL
from saekit.inputs.columns import has_column, numbers
from saekit.inputs.formula import parse_formula
from saekit.inputs.survey import Survey
from saekit.study.methods import Method


def direct_for_comparison(
    method: Method, survey: Survey, estimates: Estimates, options: dict[str, Any]
) -> Estimates | None:
    """The same indicators from the survey alone, at each level that the survey records.

    None for an outcome in categories, whose estimator keeps a comparison of its own.
    """
    outcome = options.get("outcome") or parse_formula(options["formula"]).response
    levels = [level for level in estimates.levels if level != NATIONAL]
    recorded = [level for level in levels if has_column(survey.data.columns, level)]
    where = {"area": next(iter(recorded), None), "levels": recorded[1:]}
    if method.name == "undernutrition":
        return _undernourished(survey, outcome, estimates.indicators, where)
    if not method.takes("poverty_line", "model"):
        return None
    indicators = options.get("indicators", method.own["indicators"].default)
    line = options.get("poverty_line")
    return saekit.direct(survey, outcome, indicators=indicators, poverty_line=line, **where)


def _undernourished(
    survey: Survey, score: str, indicators: list[str], where: dict[str, Any]
) -> Estimates:
    """The shares below -2 and -3, as headcounts of a grade: poverty lines must be positive."""
    from saekit.estimators.undernutrition import PLAUSIBLE

    survey = survey.complete([score])
    values, (low, high) = numbers(survey.data, score, "the survey"), PLAUSIBLE[indicators[0]]
    graded = copy.copy(survey)
    graded.data = survey.data.assign(_grade=np.digitize(values, [-3, -2]))
    direct = saekit.direct(
        graded.subset((values >= low) & (values <= high)),
        "_grade",
        indicators="headcount",
        poverty_line=dict(zip(indicators, (2, 1), strict=True)),
        **where,
    )
    names = {"indicator": dict(zip(direct.indicators, indicators, strict=True))}
    options = direct.provenance["options"] | {"outcome": score, "poverty_line": None}
    return replace(
        direct,
        _table=direct.table.replace(names),
        _kinds=dict.fromkeys(indicators, "rate"),
        _details={name: table.replace(names) for name, table in direct.details.items()},
        _notes=tuple(text.replace("headcount_", "") for text in direct.notes),
        _provenance=direct.provenance | {"options": options},
    )
