"""What the fitted models of every family have in common."""

import html
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.estimates import ModelSummary
from saekit.core.fingerprints import fingerprint
from saekit.core.formula import INTERCEPT, Design
from saekit.core.messages import SaekitError, collect_notes, counted
from saekit.data.survey import Survey
from saekit.methods.direct.variance import total_covariance
from saekit.methods.nested.sample import Sample

PUBLIC: tuple[str, ...] = (
    *("coefficients", "variances", "converged", "summary", "details", "notes"),
    *("formula", "area", "broad_area", "family", "effects", "method", "weighted", "options"),
)


class FittedModel(ABC):
    """A model with random effects that has been fitted to a survey."""

    area: str
    broad_area: str | None
    survey: Survey
    design: Design
    sample: Sample
    notes: tuple[str, ...]

    @property
    @abstractmethod
    def family(self) -> str: ...

    @property
    @abstractmethod
    def summary(self) -> ModelSummary: ...

    @property
    @abstractmethod
    def options(self) -> dict[str, Any]: ...

    @property
    @abstractmethod
    def coefficients(self) -> pd.DataFrame: ...

    @abstractmethod
    def _lines(self) -> list[str]: ...

    @property
    def formula(self) -> str:
        """The formula, as it was written."""
        return self.design.formula.text

    @cached_property
    def fingerprint(self) -> str:
        """A short text that changes when the survey or any option does."""
        return fingerprint(pd.DataFrame({"part": [self.survey.fingerprint, repr(self.options)]}))

    def _effect_text(self) -> str:
        *upper, last = (
            name.replace("_", "-") for name in self.summary.variances if name != "household"
        )
        return " and ".join(filter(None, [", ".join(upper), last]))

    def _variance_text(self) -> str:
        return ", ".join(f"{name} {value:.4g}" for name, value in self.summary.variances.items())

    def _size_text(self) -> str:
        sample = self.sample
        sizes = [
            counted(len(sample.y), "row"),
            f"{counted(len(sample.area_codes), 'area')} ({self.area})",
        ]
        if sample.cluster_codes is not None:
            sizes.insert(1, counted(len(sample.cluster_area), "cluster"))
        if sample.broad_codes is not None:
            sizes.append(f"{counted(len(sample.broad_codes), 'broad area')} ({self.broad_area})")
        return " in ".join(sizes)

    def __repr__(self) -> str:
        table = self.coefficients.reset_index().to_string(index=False, float_format="{:.4g}".format)
        return "\n".join([*self._lines(), table, *(f"Note: {text}" for text in self.notes)])

    def _repr_html_(self) -> str:
        text = "<br>".join(map(html.escape, self._lines()))
        table = self.coefficients.reset_index().to_html(index=False, float_format="{:.4g}".format)
        notes = "".join(f"<li>{html.escape(text)}</li>" for text in self.notes)
        notes = f"<p>Notes:</p><ul>{notes}</ul>" if notes else ""
        return f'<div class="mathjax_ignore"><p>{text}</p>{table}{notes}</div>'


def effects_of(model: Any) -> list[str]:
    """A model's random effects, as clauses for what its errors include."""
    broad = ["broad_area"] if model.broad_area else []
    return [f"{level}_effects" for level in (*broad, *model.effects.split("_"))]


def coefficient_table(
    names: Sequence[str], beta: np.ndarray, covariance: np.ndarray
) -> pd.DataFrame:
    se = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    return pd.DataFrame({"estimate": beta, "se": se}, index=pd.Index(names, name="term"))


def sample_counts(sample: Sample) -> dict[str, int]:
    """How many rows and places of each level the survey has."""
    found = {"n": len(sample.y), "areas": len(sample.area_codes)}
    if sample.broad_codes is not None:
        found["broad_areas"] = len(sample.broad_codes)
    if sample.cluster_codes is not None:
        found["clusters"] = len(sample.cluster_area)
    return found | {"areas_with_several_clusters": int((sample.clusters_per_area > 1).sum())}


def covariates(survey: Survey, sample: Sample, design: Design) -> pd.DataFrame:
    """The person-weighted mean of each design column, to set beside the census's."""
    varying = [name != INTERCEPT for name in design.names]
    x, people = sample.x[:, varying], survey.weights * survey.sizes
    mean = people @ x / people.sum()
    se = np.full(len(mean), np.nan)
    if len(mean):
        try:
            with collect_notes(isolated=True):
                influence = (x - mean) * (survey.sizes / people.sum())[:, None]
                se = np.sqrt(np.diag(total_covariance(survey, influence)))
        except SaekitError:
            pass  # a design with no variance, as with a lonely PSU, does not stop a model
    sd = np.sqrt(people @ (x - mean) ** 2 / people.sum())
    terms = [name for name in design.names if name != INTERCEPT]
    return pd.DataFrame({"term": terms, "mean": mean, "se": se, "sd": sd})
