"""Checks on what went into the estimates: the census, the covariates and the poverty line."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from saekit.core.estimates import Detail, Estimates, indicator_of
from saekit.core.indicators import IMPLAUSIBLE_RATE
from saekit.core.messages import counted, listing
from saekit.diagnostics._comparability import judged
from saekit.diagnostics._influence import FEWEST_AREAS, census_means, surprises
from saekit.diagnostics._results import is_direct, parent_level
from saekit.diagnostics._verdicts import FAIL_BELOW, CannotCheck, Case, Finding, number

# In residual standard deviations. A shift of 0.05 moves a poverty rate by up to two points.
HARMFUL_SHIFT = 0.05
# Few things change by half between a census and a survey, so a unit or a code is to blame.
OTHER_SCALE = 1.5
RARE_SURPRISE = 5
# In standard deviations of the areas' linear predictors.
NOTABLE_SHIFT = 0.15
# An area of about this many people may be a single village, and any one village can be odd.
ONE_VILLAGE = 200


def survey_and_census(case: Case) -> Finding:
    """Do the model's covariates have the same means in both sources?"""
    table = _national_means(case)
    differing = table[table["finding"] != "similar"]
    if differing.empty:
        return Finding(
            "pass",
            f"The survey and the census agree on the means of {counted(len(table), 'covariate')}. "
            "Equal means do not prove equal definitions: compare the questionnaires too.",
            values={"count": len(table)},
        )
    # The fitted variances are on the scale of the coefficients.
    residual_sd = np.sqrt(sum(case.model.variances.values())) or np.inf
    shift = max(abs(table["shift"].sum()), differing["shift"].abs().max()) / residual_sd
    differing = differing.sort_values("standardised_difference", key=np.abs, ascending=False)
    examples = "; ".join(
        f"'{row.covariate}' averages {number(row.census)} in the census and {number(row.survey)} "
        "in the survey"
        for row in differing.head(3).itertuples()
    )
    if len(differing) > 3:
        examples += f"; likewise {listing(differing['covariate'].iloc[3:])}"
    # Among many covariates one may differ by chance, which should not stop a release.
    beyond_chance = differing["z"].abs().max() > -special.ndtri(FAIL_BELOW / 2 / len(table))
    harm = (
        "enough to bias every estimate" if shift >= HARMFUL_SHIFT else "with little effect so far"
    )
    return Finding(
        "fail" if shift >= HARMFUL_SHIFT and beyond_chance else "warn",
        f"The sources disagree, {harm}: {examples}. {_likely_cause(differing)}",
        values={"covariates": list(differing["covariate"])},
    )


def _national_means(case: Case) -> pd.DataFrame:
    survey = case.detail(Detail.SURVEY_COVARIATES)
    if survey is None or case.detail(Detail.COVARIATE_MEANS) is None:
        raise CannotCheck("This method applies no household-level model to a census.")
    codes, beta, x, people, _ = census_means(case.estimates, None)
    if len(codes) < len(case.rows) and case.estimates.withheld.any():
        raise CannotCheck("Withheld areas are missing. Validate before withholding.")
    if np.isnan(people).any():
        raise CannotCheck("It needs the areas' populations: give the estimator population=.")
    if not case.covers_survey:
        raise CannotCheck("The census covers only some of the areas that the survey does.")
    survey = survey.set_index("term").loc[beta.index]
    if survey["se"].isna().all():
        raise CannotCheck("The survey's design gives no variances; see Survey's lonely_psu option.")
    table = pd.DataFrame(
        {
            "covariate": beta.index,
            "category": "",
            "survey": survey["mean"].to_numpy(),
            "survey_se": survey["se"].to_numpy(),
            "census": people @ x / people.sum(),
            "survey_sd": survey["sd"].to_numpy(),
            "census_sd": np.nan,
        }
    )
    statistics = case.model.statistics
    table = judged(table, statistics.get("clusters", statistics.get("n", np.inf)) - 1)
    return table.assign(shift=(table["census"] - table["survey"]) * beta.to_numpy())


def _likely_cause(differing: pd.DataFrame) -> str:
    worst = differing.iloc[0]
    ratio = worst["census"] / worst["survey"] if worst["survey"] else np.nan
    if ratio > 0 and max(ratio, 1 / ratio) >= OTHER_SCALE:
        return (
            f"'{worst['covariate']}' seems to be on another scale or coded differently: the census "
            f"has {ratio:.3g} times the survey's mean. Recode it, or drop it from the model."
        )
    variables = differing["covariate"].str.replace(r"\[.*", "", regex=True).nunique()
    one_way = abs(differing["shift"].sum()) >= 0.6 * differing["shift"].abs().sum()
    if variables >= 2 and one_way:
        return (
            "Several covariates have moved the same way, as when the census is out of date. Keep "
            "to covariates that change slowly, or update an earlier map with sae.espree."
        )
    return (
        "Check the wording, coding and date of each in both sources, and drop from the model any "
        "that cannot be reconciled."
    )


def unusual_areas(case: Case) -> Finding:
    """Has one area a covariate that is out of keeping with its others?"""
    within = parent_level(case.estimates)
    codes, beta, x, people, groups = census_means(case.estimates, within)
    found = surprises(x, beta, pd.factorize(groups)[0], people)
    call = "sae.diagnostics.influence(estimates" + (f", within='{within}')" if within else ")")
    if found.terms.empty:
        raise CannotCheck(f"The screen needs {FEWEST_AREAS} areas. Look through {call} instead.")
    notable = found.shifts.abs() > NOTABLE_SHIFT * (x @ beta.to_numpy()).std()
    scores = found.terms.where(notable, 0).set_axis(codes)
    limit = RARE_SURPRISE * np.sqrt(1 + ONE_VILLAGE / np.where(people > 0, people, np.inf))
    odd = scores[scores.max(axis=1) > limit]
    if odd.empty:
        return Finding(
            "pass",
            f"No {case.estimates.area} has a covariate far out of keeping with its others. Only "
            "gross errors show up in this way.",
        )
    odd = odd.loc[odd.max(axis=1).sort_values(ascending=False).index]
    named = [f"'{term}' in '{code}'" for code, term in odd.idxmax(axis=1).items()]
    more = f" and {len(named) - 5:,} more" if len(named) > 5 else ""
    return Finding(
        "warn",
        f"In {counted(len(odd), 'area')} one covariate is out of keeping with the others, and "
        f"moves the estimate: {', '.join(named[:5])}{more}. That may be true of the "
        f"place, or categories may be miscoded or swapped there; {call} has the figures.",
        values={"count": len(odd), "codes": list(odd.index)},
    )


def poverty_line(case: Case) -> Finding:
    """Is the line in the outcome's units, and the same for both results?"""
    line = line_of(case.estimates, case.indicator)
    if line is None:
        raise CannotCheck(f"No poverty line is recorded for '{case.indicator}'.")
    rows = case.rows.dropna(subset="estimate")
    if case.meaning.base == "headcount" and len(rows):
        for share, who in ((rows["estimate"], "nobody"), (1 - rows["estimate"], "everybody")):
            if share.mean() < IMPLAUSIBLE_RATE:
                return Finding(
                    "fail",
                    f"With {_line_text(line)} almost {who} is poor. Check that the poverty line "
                    "has the outcome's currency and period, and is per person if the outcome is.",
                    "implausible",
                )
    other = None
    if case.given_direct is not None and not is_direct(case.estimates):
        other = line_of(case.given_direct, case.indicator)
    if other is None or other == line:
        both = "The estimates use" if other is None else "Both results use"
        return Finding(
            "pass",
            f"{both} {_line_text(line)}. Only you can confirm that it is the official line, at "
            "the prices of the survey.",
            values={"line": line},
        )
    # A column may well hold the very number that the other result was given.
    comparable = not isinstance(line, str) and not isinstance(other, str)
    return Finding(
        "fail" if comparable else "warn",
        f"The estimates use {_line_text(line)} but the direct estimates use {_line_text(other)}. "
        "Give both the same poverty line; until then they cannot be compared.",
        "other_line",
        {"line": line, "other": other},
    )


def line_of(estimates: Estimates, indicator: str) -> Any:
    """The poverty line behind an indicator: a number, a column's name or None."""
    return indicator_of(estimates, indicator).line if indicator in estimates.indicators else None


def _line_text(line: float | str) -> str:
    return f"the line in column '{line}'" if isinstance(line, str) else f"a line of {line:,.10g}"
