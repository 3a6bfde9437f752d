"""Direct estimates: each area from its own sample alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from saekit.core.codes import NATIONAL, factorize, hierarchy, warn_of_restarts
from saekit.core.columns import as_list, numbers
from saekit.core.estimates import Estimates, assemble
from saekit.core.indicators import (
    Indicator,
    IndicatorNames,
    PovertyLines,
    resolve_indicators,
    warn_of_implausible_lines,
)
from saekit.core.messages import SaekitError, counted, listing, warn
from saekit.core.origin import recorded
from saekit.data.survey import SOURCE, Survey, as_survey
from saekit.methods.direct.domains import DirectFit, Domains, fit_direct, fit_ratio, kind_of, limits
from saekit.methods.direct.variance import Sampling, by_group, quotient

_DESIGN_COLUMNS = ["clusters", "df", "deff", "n_effective", "variance", "variance_share"]


@recorded
def direct(
    survey: Survey,
    outcome: str,
    *,
    area: str | None = None,
    levels: str | Sequence[str] | None = None,
    indicators: IndicatorNames = None,
    poverty_line: PovertyLines = None,
    denominator: str | None = None,
) -> Estimates:
    """Estimate each area from its own sample, with errors that follow the survey's design.

    Parameters
    ----------
    survey : Survey
    outcome : str
        The column to summarise. The mean of a 0/1 column is a proportion. If the survey has a
        ``size``, the outcome is a value per person and each row counts once for each member.
    area : str, optional
        The column of area codes. The whole country is always estimated.
    levels : list of str, optional
        Further columns to estimate by: provinces, say, or urban and rural.
    indicators : list, optional
        Any of "mean", "total", "headcount", "gap", "severity", "poor", "gini" and "median", or
        your own ``function(welfare, weights)``. The default is the mean and, given a poverty
        line, the headcount, gap and severity.
    poverty_line : float or str, optional
        A number or a column; a list or dict gives several lines.
    denominator : str, optional
        A column. The indicator is then "ratio": the total of ``outcome`` over the total of this.

    Returns
    -------
    Estimates
        ``population`` is the survey's own estimate. ``.details["design"]`` has each estimate's
        clusters, degrees of freedom, design effect and effective sample size. The error is blank
        where the sample cannot show one: in an area with one cluster, or with a rate of 0 or 1.

    Examples
    --------
    >>> sae.direct(survey, "income", area="municipality", poverty_line=12_000)
    """
    if denominator is not None and (indicators is not None or poverty_line is not None):
        raise SaekitError(
            "With denominator the one indicator is the ratio, so indicators and poverty_line do "
            "not apply. Ask for those in a second call."
        )
    wanted = resolve_indicators(indicators, poverty_line)
    groupings = [*as_list(area), *as_list(levels)]
    if len(as_list(area)) > 1:
        raise SaekitError("area takes one column. List the others in levels=[...].")
    lines = [indicator.line for indicator in wanted if isinstance(indicator.line, str)]
    finest = groupings[0] if groupings else None
    survey = as_survey(survey)
    survey = survey.complete([outcome, *as_list(denominator), *groupings, *lines], area=finest)
    nesting = hierarchy(survey.data, finest, groupings[1:], SOURCE) if finest else None
    if finest:
        warn_of_restarts(survey.data, finest, survey.cluster_index if survey.cluster else None)

    welfare = numbers(survey.data, outcome, SOURCE)
    warn_of_implausible_lines(wanted, welfare, survey.data)
    kinds = {indicator.name: kind_of(indicator, welfare) for indicator in wanted}
    never_negative = bool(welfare.min() >= 0)
    if denominator is not None:
        bottom = numbers(survey.data, denominator, SOURCE)
        never_negative &= bool(bottom.min() >= 0)
        wanted = (Indicator("ratio", "mean"),)
        kinds = {"ratio": "rate" if never_negative and (welfare <= bottom).all() else "value"}

    sampling, blocks = Sampling(survey), []
    for level in [*groupings, NATIONAL]:
        index, codes = np.zeros(len(welfare), dtype=np.intp), np.array([NATIONAL], dtype=object)
        if level != NATIONAL:
            index, codes = factorize(survey.data, level, SOURCE)
        domains = Domains.of(survey, index, len(codes))
        if denominator is not None:
            domains = _informing_ratio(survey, domains, (welfare != 0) | (bottom != 0))
        fixed = _fixed_by_calibration(sampling, domains, wanted)
        for indicator in wanted:
            if denominator is None:
                fit = fit_direct(sampling, domains, indicator, welfare)
            else:
                fit = fit_ratio(sampling, domains, welfare * survey.sizes, bottom * survey.sizes)
            floor = never_negative and indicator.base != "custom"
            columns = _columns(fit, domains, indicator, kinds[indicator.name], floor, fixed)
            keys = {"level": level, "area": codes, "indicator": indicator.name}
            blocks.append(pd.DataFrame(keys | columns))
    rows = pd.concat(blocks, ignore_index=True)
    _explain_blanks(rows, denominator)
    return assemble(
        rows,
        method="direct",
        area=finest or NATIONAL,
        kinds=kinds,
        se_includes=f"sampling error under the survey's design, by {survey.scheme.describe()}",
        se_omits="errors of coverage, non-response and measurement",
        details={"design": rows[["level", "area", "indicator", *_DESIGN_COLUMNS]]},
        hierarchy=nesting,
    )


def _informing_ratio(survey: Survey, domains: Domains, informs: np.ndarray) -> Domains:
    """Rows with 0 over 0 say nothing about a ratio, so they bring no degrees of freedom."""
    if informs.all() or not informs.any():
        return domains
    part = Domains.of(survey.subset(informs), domains.index[informs], len(domains))
    return replace(domains, df_mean=part.df_mean, variance_share=part.variance_share)


def _fixed_by_calibration(
    sampling: Sampling, domains: Domains, indicators: Sequence[Indicator]
) -> np.ndarray:
    """The domains whose population is known, so that a total is just a multiple of the mean."""
    survey = sampling.survey
    if survey.design.calibration is None or not any(each.summed for each in indicators):
        return np.zeros(len(domains), dtype=bool)
    errors = sampling.totals(by_group(survey.sizes, domains.index, len(domains)))[1]
    return np.sqrt(errors.variance()) < 1e-6 * domains.size


def _columns(
    fit: DirectFit,
    domains: Domains,
    indicator: Indicator,
    kind: str,
    never_negative: bool,
    fixed_size: np.ndarray,
) -> dict[str, np.ndarray]:
    variance = fit.errors.variance()
    like_mean = fixed_size | (not indicator.summed)
    df = np.where(like_mean, domains.df_mean, domains.df_total)
    share = np.where(like_mean, domains.variance_share, 1.0)
    shown = np.where((df > 0) & (variance > 0), variance, np.nan)
    deff = quotient(shown, fit.simple_variance)
    return {
        "estimate": fit.estimate,
        "se": np.sqrt(shown),
        # With few clusters the formula finds only part of the variance; the interval allows for it.
        **limits(fit.estimate, quotient(shown, share), df, kind, never_negative=never_negative),
        "n": domains.n,
        "population": domains.size,
        "clusters": domains.clusters,
        "df": df,
        "deff": deff,
        "n_effective": domains.n / deff,
        "variance": variance,
        "variance_share": share,
    }


def _explain_blanks(rows: pd.DataFrame, denominator: str | None) -> None:
    undefined = rows["estimate"].isna()
    alone = ~undefined & (rows["df"] == 0)
    constant = ~undefined & ~alone & rows["se"].isna()
    remedy = "smooth_variances or a model can supply one."
    reasons = [
        (undefined, f"'{denominator}' adds up to 0." if denominator else "it is undefined there."),
        (alone, f"the sample there is a single cluster, which cannot show an error; {remedy}"),
        (
            constant,
            "the sample shows no variation there, as with a rate of 0 or 1 or a total fixed by "
            f"the design. That is no proof of precision, so the error is blank; {remedy}",
        ),
    ]
    for affected, reason in reasons:
        for level, mine in rows[affected].groupby("level", sort=False):
            codes = mine["area"].unique()
            where = f"in {counted(len(codes), 'area')} of '{level}' ({listing(codes)})"
            warn(
                f"{listing(mine['indicator'].unique())}: not estimable "
                f"{'for the whole country' if level == NATIONAL else where}, because {reason}"
            )
