"""A logistic or Poisson mixed model fitted to a survey: what `census_eb` predicts rates from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.columns import numbers
from saekit.core.estimates import ModelSummary
from saekit.core.formula import INTERCEPT, Design
from saekit.core.messages import SaekitError, counted, listing, warn
from saekit.core.runtime import showing
from saekit.data.survey import SOURCE, Survey
from saekit.methods.nested.checks import Basis, remark_on_zero_variances
from saekit.methods.nested.families import BINOMIAL, Family
from saekit.methods.nested.fitted import (
    PUBLIC,
    FittedModel,
    coefficient_table,
    covariates,
    sample_counts,
)
from saekit.methods.nested.generalised_fit import Rows, fit_posterior, likelihood_weights
from saekit.methods.nested.generalised_ml import fit_likelihood
from saekit.methods.nested.posterior import Posterior
from saekit.methods.nested.sample import Sample
from saekit.methods.nested.tree import LEVELS, Tree, levels_present

_METHOD_NAMES = {"reml": "approximate REML", "ml": "maximum likelihood"}
_EVENTS_PER_COEFFICIENT = 10
_OVERDISPERSED = 1.5


@dataclass(frozen=True, eq=False, repr=False)
class GeneralisedModel(FittedModel):
    """A fitted model of a yes/no outcome or a count, made by `saekit.nested_error`.

    Pass it to `saekit.census_eb`. It holds the survey's records, so share its `summary` rather
    than the model itself.

    Attributes
    ----------
    coefficients, variances, converged, summary, details
        The fit, on the scale of the logit or the log.
    formula, area, broad_area, family, effects, method, weighted, options
        The choices that made it.
    notes
        Every warning and remark. Any attribute not listed here is private and may change.
    """

    __dir__ = showing(*PUBLIC)

    area: str
    broad_area: str | None
    survey: Survey
    design: Design
    sample: Sample
    posterior: Posterior
    effects: str
    method: str
    weighted: bool
    exposure: str | None
    notes: tuple[str, ...] = ()

    @property
    def family(self) -> str:
        """``"binomial"`` or ``"poisson"``."""
        return self.posterior.family.name

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each term's ``estimate`` and ``se``, on the scale of the logit or the log."""
        return coefficient_table(self.design.names, self.posterior.beta, self.posterior.beta_cov)

    @property
    def variances(self) -> dict[str, float]:
        """The variance of each effect in the model."""
        return effect_variances(self.posterior)

    @property
    def converged(self) -> bool:
        """Whether the fit settled."""
        return self.posterior.converged

    @property
    def summary(self) -> ModelSummary:
        """Coefficients, variances and statistics of the fit, with no household records."""
        weights = "with" if self.weighted else "without"
        statistics = {
            "family": self.family,
            "weighted": self.weighted,
            "effects": self.effects,
            **sample_counts(self.sample),
            "events": int(self.sample.y.sum()),
            "dispersion": None if self.family == "binomial" else self.posterior.dispersion,
            "loglik": self.posterior.loglik,
        }
        return ModelSummary(
            formula=self.formula,
            method=f"{_METHOD_NAMES[self.method]}, {weights} survey weights",
            coefficients=self.coefficients,
            variances=self.variances,
            converged=self.converged,
            statistics={name: value for name, value in statistics.items() if value is not None},
        )

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        """Tables of the covariates' means, and of the effects of areas and of clusters."""
        sample, posterior = self.sample, self.posterior
        tables = {
            "survey_covariates": covariates(self.survey, sample, self.design),
            "area_effects": area_effects(sample, posterior, self.area),
        }
        if self.effects != "area":
            places = {
                "area": sample.area_codes[sample.cluster_area],
                "cluster": sample.cluster_codes,
            }
            own = {"n": np.bincount(sample.cluster), "effect": posterior.modes[-1]}
            tables["cluster_effects"] = pd.DataFrame(places | own)
        return tables

    @property
    def options(self) -> dict[str, Any]:
        """The choices that made this model, with every default settled."""
        names = ("formula", "area", "broad_area", "family", "exposure", "weighted", "method")
        return {name: getattr(self, name) for name in (*names, "effects")}

    def _lines(self) -> list[str]:
        kind = "Logistic" if self.family == "binomial" else "Poisson"
        return [
            f"{kind} mixed model with {self._effect_text()} effects: {self.formula}",
            f"{self._size_text()}, with {counted(self.sample.y.sum(), 'event')}.",
            f"Fitted by {self.summary.method}{'' if self.converged else '; it did not converge'}.",
            f"Variances: {self._variance_text()}.",
        ]


def fit_generalised(
    family: Family,
    survey: Survey,
    design: Design,
    sample: Sample,
    basis: Basis,
    effects: str,
    method: str,
    exposure: str | None,
) -> Posterior:
    """Check the outcome, fit the model, and say what went less than well."""
    outcome, root = design.formula.response, np.sqrt(len(sample.y))
    family.check(sample.y, outcome)
    rows = Rows(
        family,
        Tree(sample),
        levels_present(effects, sample.broad_codes is not None),
        basis[0] * root,
        basis[1] * root,
        sample.y,
        likelihood_weights(survey, sample, sample.weights),
        np.log(numbers(survey.data, exposure, SOURCE, sign="positive")) if exposure else 0.0,
    )
    _refuse_separation(rows, design, survey)
    _remark_on_events(rows, outcome)
    if method == "ml":
        posterior = fit_likelihood(rows)
        remark_on_zero_variances(sample, effects, *posterior.variances)
        _remark_on_dispersion(rows, posterior, outcome)
    else:
        posterior = fit_posterior(rows, dispersion_range=(1, 1 if family is BINOMIAL else np.inf))
    warn_unless_converged(posterior)
    return posterior


def warn_unless_converged(posterior: Posterior) -> None:
    if not posterior.converged:
        warn(
            "The fit did not converge, so its variances and everything built on them may be "
            "wrong. Look for extreme values or weights, or simplify the formula.",
            code="not_converged",
        )


def effect_variances(posterior: Posterior) -> dict[str, float]:
    """The variance of each level that has an effect."""
    levels = zip(LEVELS, posterior.variances.tolist(), posterior.present, strict=True)
    return {level: variance for level, variance, present in levels if present}


def area_effects(sample: Sample, posterior: Posterior, area: str) -> pd.DataFrame:
    """Each sampled area's effect with its broad area's, its deviation and its shrinkage factor."""
    mean, variance = posterior.moments(sample.area_broad, np.arange(len(sample.area_codes)))
    return pd.DataFrame(
        {
            "level": area,
            "area": sample.area_codes,
            "n": np.bincount(sample.area),
            "effect": mean,
            "sd": np.sqrt(variance),
            "gamma": 1 - posterior.conditional.levels[1].kept,
            "clusters": sample.clusters_per_area if sample.cluster_codes is not None else np.nan,
        }
    )


def _refuse_separation(rows: Rows, design: Design, survey: Survey) -> None:
    """Where covariates foretell the outcome, Newton's steps never get shorter."""
    eta = rows.start
    for _ in range(25):
        mean = rows.family.mean(eta)
        slope = rows.family.variance(mean)
        gram = (rows.x.T * slope) @ rows.x
        target = ((eta - rows.offset) * slope + rows.y - mean) @ rows.x
        step = rows.offset + rows.x @ np.linalg.lstsq(gram, target, rcond=1e-15)[0] - eta
        if np.abs(step).max() < 1e-3:
            return
        eta = eta + (step if rows.family is BINOMIAL else np.minimum(step, 3))
    foretold = np.abs(step) > 0.1
    direction = rows.back @ (step @ rows.x) * design.matrix(survey.data, SOURCE).std(axis=0)
    moving = np.abs(direction) > 0.05 * np.abs(direction).max()
    terms = list(dict.fromkeys(np.array(design.term_of)[moving].tolist()))
    raise SaekitError(
        f"The model has separation: {listing(term for term in terms if term != INTERCEPT)} "
        f"foretells '{design.formula.response}' exactly in {counted(foretold.sum(), 'row')} of the "
        f"survey{_categories_within(foretold, design, survey)}, so a coefficient would be "
        "infinite. Merge that category with a similar one, or remove the covariate."
    )


def _categories_within(rows: np.ndarray, design: Design, survey: Survey) -> str:
    """In brackets, the categories that lie wholly in these rows; or nothing."""
    factors = {factor.text: factor for term in design.formula.factors for factor in term}
    found = []
    for text, categories in design.categories.items():
        column = factors[text].columns[0]
        others = np.bincount(categories.positions(survey.data, column, SOURCE), ~rows)
        found += [f"{column}[{categories.levels[at]}]" for at in np.flatnonzero(others == 0)]
    return f" (all those of {listing(found)})" if found and not rows.all() else ""


def _remark_on_events(rows: Rows, outcome: str) -> None:
    events, coefficients = int(rows.y.sum()), rows.x.shape[1]
    if rows.family is BINOMIAL:
        events = min(events, len(rows.y) - events)
    if events < _EVENTS_PER_COEFFICIENT * coefficients:
        warn(
            f"The survey has only {counted(events, 'event')} of '{outcome}' (or of its opposite) "
            f"for {counted(coefficients, 'coefficient')}. With under {_EVENTS_PER_COEFFICIENT} for "
            "each, the coefficients come out too large. Use fewer covariates.",
            code="few_events",
            column=outcome,
            count=events,
            coefficients=coefficients,
        )


def _remark_on_dispersion(rows: Rows, posterior: Posterior, outcome: str) -> None:
    mean = posterior.expected(rows.offset + rows.x @ posterior.scaled_beta, rows.tree.cluster)
    ratio = rows.weights @ (rows.y - mean) ** 2 / (rows.weights @ rows.family.variance(mean))
    if ratio > _OVERDISPERSED:
        warn(
            f"'{outcome}' varies {ratio:.1f} times as much as the model allows, so the errors will "
            "be too small. The default method, 'reml', allows for that.",
            code="overdispersed",
            column=outcome,
            ratio=float(ratio),
        )
