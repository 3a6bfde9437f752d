"""The table of areas and the direct estimates behind the area-level explorers."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import pandas as pd

from saekit import datasets
from saekit.errors import SaekitError, silently
from saekit.estimates import Estimates
from saekit.estimators.direct import direct
from saekit.inputs.formula import Formula, parse_formula
from saekit.inputs.survey import Survey

_CANDIDATES = (
    "headcount ~ schooling + welfare_recipients + tax_per_person + electricity + urban"
    " + night_lights + remoteness + radio + clinics"
)
DEMO_SURVEY = """survey = sae.Survey(sae.datasets.survey(), **sae.datasets.DESIGN)
areas = sae.datasets.areas()"""
_DEMO_DIRECT = f"""{DEMO_SURVEY}
direct = sae.direct(survey, "income", area="municipality", poverty_line="poverty_line")"""


@dataclass(frozen=True)
class AreaData:
    """Candidate covariates, the table that holds them, and the options for fitting."""

    formula: Formula
    areas: pd.DataFrame
    options: dict[str, Any]
    demo: bool

    @classmethod
    def of(cls, formula: str | None, areas: Any, options: dict[str, Any]) -> "AreaData":
        """The user's data, or the demo country's if there is no table."""
        if areas is None:
            if options:
                raise SaekitError(f"{next(iter(options))} describes a table: give areas too.")
            parsed = parse_formula(formula or _CANDIDATES)
            return cls(parsed, datasets.areas(), {"direct": _demo_direct()}, demo=True)
        if formula is None or not isinstance(areas, pd.DataFrame):
            raise SaekitError(
                "Give a formula with every candidate covariate, and a table with a row per area."
            )
        return cls(parse_formula(formula), areas, options, demo=False)

    @property
    def given(self) -> dict[str, Any]:
        """The user's objects, under the names that the shown code uses."""
        return {} if self.demo else {"areas": self.areas, "direct": self.options.get("direct")}

    @property
    def loading(self) -> str:
        """The lines that make the demo data."""
        return _DEMO_DIRECT if self.demo else ""

    @property
    def arguments(self) -> str:
        """The options as code, each after a comma."""
        return "".join(
            f", {name}={name if name == 'direct' else repr(value)}"
            for name, value in self.options.items()
        )


@cache
def demo_survey() -> Survey:
    """The demo country's survey of 2020."""
    return Survey(datasets.survey(), **datasets.DESIGN)


@cache
def _demo_direct() -> Estimates:
    with silently():
        return direct(demo_survey(), "income", area="municipality", poverty_line="poverty_line")


def true_values(truth: pd.DataFrame, level: str, indicator: str) -> pd.Series:
    """One indicator's true values, by area code."""
    rows = truth[(truth["level"] == level) & (truth["indicator"] == indicator)]
    return rows.set_index("area")["value"]
