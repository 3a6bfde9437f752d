"""A nested error model fitted to a survey: what the census methods start from."""

import copy
import html
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from saekit.errors import SaekitError, choose, collect_notes, counted, note
from saekit.estimates import ModelSummary
from saekit.fingerprints import fingerprint
from saekit.inputs.formula import Design
from saekit.inputs.survey import Survey
from saekit.lazy import showing
from saekit.models import nested_checks, nested_summary
from saekit.models.design_variance import total_covariance
from saekit.models.nested_components import Henderson
from saekit.models.nested_fit import NestedFit
from saekit.models.nested_fitter import METHOD_NAMES, ONE_EFFECT_METHODS, FitOptions, Fitter
from saekit.models.sample import Sample
from saekit.models.transforms import Transform

_EFFECT_NAMES = {"area": "area", "cluster": "cluster", "area_cluster": "area and cluster"}


def _design_covariance(survey: Survey, scores: np.ndarray) -> np.ndarray:
    """The design covariance of the plain sums of ``scores``, which carry their own weights."""
    return total_covariance(survey, scores / survey.weights[:, None])


def survey_fitter(
    survey: Survey, sample: Sample, options: FitOptions, henderson: Henderson
) -> Fitter:
    """The fitter of a survey's sample."""
    # A design that names no clusters would treat the households of an area as independent.
    covariance = partial(_design_covariance, survey) if survey.cluster else None
    return Fitter(sample, options, henderson, covariance)


@dataclass(frozen=True, eq=False, repr=False)
class NestedErrorModel:
    """A fitted nested error model, made by `saekit.nested_error`.

    Pass it to `saekit.census_eb`, `saekit.ebp`, `saekit.ell` or `saekit.eblup`. It holds the
    survey's records, so share its `summary` rather than the model itself.

    Attributes
    ----------
    coefficients, variances, converged, summary, details
        The fit.
    formula, area, effects, method, weighted, options
        The choices that made it.
    notes
        Every warning and remark. Any attribute not listed here is private and may change.
    """

    __dir__ = showing(
        *("coefficients", "variances", "converged", "summary", "details", "notes"),
        *("formula", "area", "effects", "method", "weighted", "options"),
    )

    area: str
    survey: Survey
    design: Design
    variance_design: Design | None
    transform: Transform
    weighted: bool
    sample: Sample
    fitter: Fitter
    fit: NestedFit
    notes: tuple[str, ...] = ()

    @property
    def formula(self) -> str:
        """The formula, as it was written."""
        return self.design.formula.text

    @property
    def effects(self) -> str:
        """``"area"``, ``"cluster"`` or ``"area_cluster"``."""
        return self.fitter.options.effects

    @property
    def method(self) -> str:
        """The fitting method, as `saekit.nested_error` names it."""
        return self.fitter.options.method

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each term's ``estimate`` and ``se``, on the model's scale."""
        se = np.sqrt(np.maximum(np.diag(self.fit.beta_cov), 0.0))
        terms = pd.Index(self.design.names, name="term")
        return pd.DataFrame({"estimate": self.fit.beta, "se": se}, index=terms)

    @property
    def variances(self) -> dict[str, float]:
        """The variance of each effect in the model, and of the household error."""
        levels = [*self.effects.split("_"), "household"]
        return {level: getattr(self.fit, f"{level}_variance") for level in levels}

    @property
    def converged(self) -> bool:
        """Whether the fit settled."""
        return self.fit.converged

    @property
    def summary(self) -> ModelSummary:
        """Coefficients, variances and statistics of the fit, with no household records."""
        weights = "with" if self.weighted else "without"
        return ModelSummary(
            formula=self.formula,
            method=f"{METHOD_NAMES[self.method]}, {weights} survey weights",
            coefficients=self.coefficients,
            variances=self.variances,
            converged=self.converged,
            statistics=dict(self._statistics),
        )

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        """Tables of the covariates' means, the area effects and any variance model."""
        return copy.deepcopy(self._details)

    @property
    def options(self) -> dict[str, Any]:
        """The choices that made this model, with every default settled."""
        options = asdict(self.fitter.options)
        unused = {
            "n_variance_strata": options["variance_model"] != "stratified",
            "smoother": options["variance_model"] != "kernel",
            "bandwidth": options["variance_model"] != "kernel",
            "rescale_variances": options["variance_model"] == "constant",
            "povmap_covariance": not options["povmap_covariance"],
        }
        return {
            "formula": self.formula,
            "area": self.area,
            "transform": self.transform.kind,
            "shift": self.transform.shift,
            "power": self.transform.power,
            "weighted": self.weighted,
            **{name: value for name, value in options.items() if not unused.get(name)},
            "variance_formula": self.variance_design and self.variance_design.formula.text,
        }

    @cached_property
    def fingerprint(self) -> str:
        """A short text that changes when the survey or any option does."""
        return fingerprint(pd.DataFrame({"part": [self.survey.fingerprint, repr(self.options)]}))

    def refit(self, y: np.ndarray) -> NestedFit:
        """The same fit to another response, given on the model's scale in the survey's order."""
        y = np.asarray(y, dtype=float)
        if y.shape != self.sample.y.shape:
            raise SaekitError(f"refit needs {len(self.sample.y):,} values; got shape {y.shape}.")
        fit = self.fitter(y, start=self.fit)
        if not fit.converged:
            raise SaekitError(f"The refit by {METHOD_NAMES[self.method]} did not converge.")
        return fit

    def variant(
        self, effects: str | None = None, rows: np.ndarray | None = None
    ) -> "NestedErrorModel":
        """The model refitted with other effects, or to the survey rows marked True.

        It keeps the transformation and every design column; a column that the rows make redundant
        gets coefficient 0. Its ``notes`` hold only what is new.
        """
        effects = choose("effects", effects or self.effects, nested_checks.EFFECTS)
        survey, sample, nesting = self.survey, self.sample, self.fitter.nesting
        if rows is not None:
            rows = np.asarray(rows)
            if rows.dtype != bool or rows.shape != sample.y.shape or not rows.any():
                raise SaekitError("rows must be True or False for each survey row, some True.")
            survey, sample = survey.subset(rows), sample.subset(rows)
        basis = (nesting.basis, nesting.back) if rows is None else None
        options = replace(self.fitter.options, effects=effects)
        with collect_notes() as notes:
            if effects == "area_cluster" and self.method in ONE_EFFECT_METHODS:
                options = replace(options, method=ONE_EFFECT_METHODS[self.method])
                note(
                    f"method='{self.method}' has one effect only, so the model with area and "
                    f"cluster effects was fitted by {METHOD_NAMES[options.method]}."
                )
            henderson = nested_checks.identify(sample, effects, self.area, basis)
            fitter = survey_fitter(survey, sample, options, henderson)
            fit = fitter(sample.y)
            nested_checks.remark_on_fit(sample, fit, options)
        new = tuple(text for text in notes if text not in self.notes)
        return replace(self, survey=survey, sample=sample, fitter=fitter, fit=fit, notes=new)

    @cached_property
    def _statistics(self) -> dict[str, Any]:
        return {
            "weighted": self.weighted,
            "effects": self.effects,
            "transform": self.transform.describe(),
            "shift": self.transform.shift,
            "power": self.transform.power,
            "variance_model": self.fitter.options.variance_model,
            **nested_summary.statistics(self.sample, self.fit, self.fitter),
        }

    @cached_property
    def _details(self) -> dict[str, pd.DataFrame]:
        names = self.variance_design.names if self.variance_design else ()
        return {
            "survey_covariates": nested_summary.covariates(self.survey, self.sample, self.design),
            "area_effects": nested_summary.area_effects(self.sample, self.fit, self.area),
            **nested_summary.variance_tables(self.fit, names),
        }

    def _lines(self) -> list[str]:
        sample = self.sample
        sizes = [counted(len(sample.y), "row"), counted(len(sample.area_codes), "area")]
        if sample.cluster_codes is not None:
            sizes.insert(1, counted(len(sample.cluster_area), "cluster"))
        variances = ", ".join(f"{name} {value:.4g}" for name, value in self.variances.items())
        if self.fit.variance_model is not None:
            variances += f" on average ({self.fitter.options.variance_model} model)"
        return [
            f"Nested error model with {_EFFECT_NAMES[self.effects]} effects: {self.formula}",
            f"Transformation: {self.transform.describe()}. {' in '.join(sizes)} ({self.area}).",
            f"Fitted by {self.summary.method}{'' if self.converged else '; it did not converge'}. "
            f"The covariates explain {self._statistics['r_squared']:.0%} of the variance.",
            f"Variances: {variances}.",
        ]

    def __repr__(self) -> str:
        table = self.coefficients.reset_index().to_string(index=False, float_format="{:.4g}".format)
        return "\n".join([*self._lines(), table, *(f"Note: {text}" for text in self.notes)])

    def _repr_html_(self) -> str:
        text = "<br>".join(map(html.escape, self._lines()))
        table = self.coefficients.reset_index().to_html(index=False, float_format="{:.4g}".format)
        notes = "".join(f"<li>{html.escape(text)}</li>" for text in self.notes)
        notes = f"<p>Notes:</p><ul>{notes}</ul>" if notes else ""
        return f'<div class="mathjax_ignore"><p>{text}</p>{table}{notes}</div>'


def require_model(model: object) -> NestedErrorModel:
    """The model, or a refusal that says how to make one."""
    if not isinstance(model, NestedErrorModel):
        raise SaekitError(
            f"The model must be what nested_error returns, not a {type(model).__name__}. Fit one "
            'with sae.nested_error("income ~ schooling", survey, area=...).'
        )
    return model
