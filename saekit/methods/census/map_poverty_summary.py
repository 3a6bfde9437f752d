"""What a result of `map_poverty` says about its models, in words and in tables."""

from typing import Any

import numpy as np
import pandas as pd

from saekit.core.estimates import Detail, ModelSummary
from saekit.core.indicators import FGT_ORDER
from saekit.core.messages import counted, listing, note
from saekit.methods.census.country import Country
from saekit.methods.census.map_poverty_fit import LineFit, Outcomes
from saekit.methods.census.map_poverty_inputs import Candidates, Inputs, Kind
from saekit.methods.census.map_poverty_measures import Poverty
from saekit.methods.census.map_poverty_welfare import Welfare
from saekit.methods.census.results import survey_check
from saekit.methods.nested.fitted import coefficient_table, covariates, effects_of, sample_counts
from saekit.methods.nested.generalised import area_effects, effect_variances, warn_unless_converged
from saekit.methods.nested.posterior import Posterior

METHOD = "a logistic mixed model of being poor"


def describe(
    country: Country,
    inputs: Inputs,
    candidates: Candidates,
    poverty: Poverty,
    welfare: Welfare | None,
) -> dict[str, Any]:
    """The summary, the details and the account of the errors; and the notes that go with them."""
    sample, survey, (line, first) = inputs.sample, inputs.survey, next(iter(poverty.fits.items()))
    chance = first.posteriors[0]
    fitted = [posterior for fit in poverty.fits.values() for posterior in fit.posteriors]
    for posterior in fitted:
        warn_unless_converged(posterior)
    _say_what_was_fitted(inputs, candidates, poverty, welfare)
    weighted = bool(np.ptp(survey.weights))
    statistics = {
        "family": "binomial",
        "weighted": weighted,
        "effects": inputs.effects,
        "broad_area": inputs.broad_area,
        **sample_counts(sample),
        "events": int((inputs.shortfall(line) > 0).sum()),
    }
    summary = ModelSummary(
        formula=inputs.formula,
        method=f"{METHOD}, {'with' if weighted else 'without'} survey weights",
        coefficients=_coefficients(inputs, candidates, chance),
        variances=effect_variances(chance),
        converged=all(each.converged for each in fitted)
        and (not welfare or welfare.model.converged),
        statistics={name: value for name, value in statistics.items() if value is not None},
    )
    details = {
        Detail.SURVEY_COVARIATES: covariates(survey, sample, inputs.design),
        "area_effects": area_effects(sample, chance, inputs.area),
        **_model_tables(inputs, candidates, poverty, welfare),
        **survey_check(country, _predicted_and_observed(inputs, candidates, poverty)),
    }
    return {
        "summary": summary,
        "details": details,
        "se_includes": [*effects_of(inputs), "household_errors", "coefficients", "variances"],
        "se_omits": ["wrong_model", "survey_and_census"],
    }


def _say_what_was_fitted(
    inputs: Inputs, candidates: Candidates, poverty: Poverty, welfare: Welfare | None
) -> None:
    response, columns = inputs.design.formula.response, len(inputs.design.names) - 1
    means = int((candidates.kinds == Kind.AREA_MEAN).sum())
    cluster = inputs.survey.cluster if inputs.effects != "area" else None
    places = [
        name for name in (*candidates.levels, inputs.broad_area, inputs.area, cluster) if name
    ]
    note(
        f"Each household's chance of being poor comes from a logistic model of "
        f"{counted(len(inputs.sample.y), 'surveyed household')}, with "
        f"{counted(columns, 'covariate')}, {counted(means, 'area mean')} from the census, and an "
        f"effect for each {listing(places, len(places))}. "
        "Weak covariates were shrunk towards zero.",
        code="poverty_model",
        count=len(inputs.sample.y),
        covariates=columns,
        area_means=means,
        levels=places,
    )
    if any(fit.depth for fit in poverty.fits.values()):
        note(
            "The gap and severity come from that chance and from a second model, of how far "
            "below the line the poor are.",
            code="depth_model",
        )
        if negative := int((inputs.sample.y < 0).sum()):
            note(
                f"'{response}' is negative in {counted(negative, 'surveyed household')}. For the "
                "gap and severity it counts as zero, so that nobody falls short by more than the "
                "whole line.",
                code="negative_welfare",
                column=response,
                count=negative,
            )
    if welfare is not None:
        names, shift = list(welfare.found.estimate), welfare.model.transform.shift
        shifted = f"{response} + {shift:,.3g}" if shift else response
        note(
            f"A separate model of log({shifted}), with the survey's own residuals, "
            f"gives {listing(names)}.",
            code="welfare_model",
            column=response,
            indicators=names,
        )


def _coefficients(inputs: Inputs, candidates: Candidates, posterior: Posterior) -> pd.DataFrame:
    """A row for each of the design's columns, with the coefficients of its means beside it."""
    names = np.array(inputs.design.names)
    table = coefficient_table(names[candidates.source].tolist(), posterior.beta, posterior.beta_cov)
    own = table.iloc[: len(names)]
    for kind in (Kind.AREA_MEAN, Kind.BROAD_AREA_MEAN):
        if len(means := table[candidates.kinds == kind]):
            own = own.join(means.set_axis([kind.name.lower(), f"{kind.name.lower()}_se"], axis=1))
    return own


def _model_tables(
    inputs: Inputs, candidates: Candidates, poverty: Poverty, welfare: Welfare | None
) -> dict[str, pd.DataFrame]:
    """The coefficients and the variances of every model that was fitted."""
    coefficients, variances = {}, {}
    for line, fit in poverty.fits.items():
        for part, posterior in zip(("chance", "depth"), fit.posteriors, strict=False):
            key = part, line if isinstance(line, str) else f"{line:.10g}"
            coefficients[key] = _coefficients(inputs, candidates, posterior)
            variances[key] = effect_variances(posterior)
            if part == "depth" and fit.depth:
                variances[key] |= fit.depth._asdict()
    if welfare is not None:
        coefficients["welfare", ""] = welfare.model.coefficients
        variances["welfare", ""] = welfare.model.variances | {
            "shift": welfare.model.transform.shift
        }
    parameters = {
        key: pd.Series(own, name="estimate").rename_axis("parameter")
        for key, own in variances.items()
    }
    return {
        "coefficients": pd.concat(coefficients, names=["model", "line"]).reset_index(),
        "parameters": pd.concat(parameters, names=["model", "line"]).reset_index(),
    }


def _predicted_and_observed(
    inputs: Inputs, candidates: Candidates, poverty: Poverty
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each household is predicted as one of another cluster in its area, like most others."""

    def predicted(fit: LineFit) -> list[np.ndarray]:
        mus = [
            each.expected(candidates.x @ each.beta, inputs.sample.cluster, own_cluster=False)
            for each in fit.posteriors
        ]
        return Outcomes((fit.depth,)).means(mus)

    pairs = {}
    for one in inputs.indicators:
        if one.line is not None and one.base in ("headcount", "gap"):
            power, shortfall = FGT_ORDER[one.base], inputs.shortfall(one.line)
            pairs[one.name] = (
                predicted(poverty.fits[one.line])[power],
                shortfall**power * (shortfall > 0),
            )
    return pairs
