"""The small data sets and fits behind the explorers, and marks on their maps."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes

from saekit import datasets
from saekit.core.codes import distinct_codes, find_code
from saekit.core.columns import value_labels
from saekit.core.estimates import Estimates
from saekit.core.formula import Formula, parse_formula
from saekit.core.messages import SaekitError, listing, silently
from saekit.data.census import Census, as_census
from saekit.data.survey import Survey
from saekit.methods.direct.direct import direct
from saekit.methods.nested.model import NestedErrorModel, require_model
from saekit.methods.nested.nested_error import nested_error
from saekit.plot._names import select
from saekit.plot._shapes import base_map
from saekit.plot._style import ORANGE

_CANDIDATES = (
    "headcount ~ schooling + welfare_recipients + tax_per_person + electricity + urban"
    " + night_lights + remoteness + radio + clinics"
)
DEMO_SURVEY = """survey = sae.Survey(sae.datasets.survey(), **sae.datasets.DESIGN)
areas = sae.datasets.areas()"""
_DEMO_DIRECT = f"""{DEMO_SURVEY}
direct = sae.direct(survey, "income", area="municipality", poverty_line="poverty_line")"""
SOURCE = "the census"
SYNTHETIC = "Synthetic data."
DEMO_CODE = """survey = sae.Survey(sae.datasets.survey(), **sae.datasets.DESIGN)
census = sae.Census(sae.datasets.census(), cluster="ea", size="members")
model = sae.nested_error(sae.datasets.FORMULA, survey, area="municipality", transform="log")
boundaries = sae.datasets.boundaries()
"""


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


@dataclass(frozen=True, eq=False)
class CensusPart:
    """The census rows ``homes``, with all that is needed to estimate and map them."""

    model: NestedErrorModel
    homes: pd.DataFrame
    cluster: str | None
    size: str | None
    weight: str | None
    strata: str | None
    poverty_line: float | str
    boundaries: Any
    within: dict[str, object] | None
    given: dict[str, Any]

    @property
    def demo(self) -> bool:
        return not self.given

    @property
    def opening(self) -> str:
        """The lines that make ``model``, ``census`` and ``boundaries``, unless they were given."""
        return DEMO_CODE if self.demo else ""

    def census(self, homes: pd.DataFrame | None = None) -> Census:
        return Census(
            self.homes if homes is None else homes,
            cluster=self.cluster,
            size=self.size,
            weight=self.weight,
            strata=self.strata,
        )

    def options(self, *above: str, **changes: Any) -> dict[str, Any]:
        """The options of a census estimator. Survey areas outside the part still help the fit."""
        return {
            "poverty_line": self.poverty_line,
            "indicators": "headcount",
            "levels": list(dict.fromkeys([*above, *(self.within or ())])),
            "survey_only_areas": "fit" if self.within else "error",
            "progress": False,
        } | changes


def demo_inputs() -> tuple[NestedErrorModel, Census]:
    """The model and the census that `DEMO_CODE` makes."""
    survey = Survey(datasets.survey(), **datasets.DESIGN)
    model = nested_error(datasets.FORMULA, survey, area="municipality", transform="log")
    return require_model(model), Census(datasets.census(), cluster="ea", size="members")


def census_part(
    model: NestedErrorModel | None,
    census: Census | None,
    poverty_line: float | str | None,
    boundaries: Any,
    within: Mapping[str, object] | None,
    columns: Iterable[str] = (),
) -> CensusPart:
    """Read the rows ``within`` one large area. With no model and no census, use the demo's."""
    given = {"model": model, "census": census, "boundaries": boundaries}
    if model is None and census is None:
        model, census = demo_inputs()
        poverty_line = "poverty_line" if poverty_line is None else poverty_line
        boundaries, within, given = datasets.boundaries(), within or {"region": "01"}, {}
    if model is None or census is None or poverty_line is None:
        raise SaekitError("To explore your own data, give a model, a census and poverty_line=.")
    if within is not None and (not isinstance(within, Mapping) or len(within) != 1):
        raise SaekitError('within takes one column and one code, such as {"region": "01"}.')
    model, census = require_model(model), as_census(census)
    line = poverty_line if isinstance(poverty_line, str) else None
    names = [model.area, census.cluster, census.size, census.weight, census.strata]
    names += [line, *model.design.columns, *columns]
    homes = _read(
        census, [name for name in dict.fromkeys([*names, *(within or ())]) if name], within
    )
    return CensusPart(
        model=model,
        homes=homes,
        cluster=census.cluster,
        size=census.size,
        weight=census.weight,
        strata=census.strata,
        poverty_line=poverty_line,
        boundaries=boundaries,
        within=dict(within) if within else None,
        given=given,
    )


def transform_options(model: NestedErrorModel) -> dict[str, Any]:
    """The options that give another fit the same scale as this one."""
    transform = model.transform
    if transform.kind not in ("log", "box_cox"):
        return {}
    shift = {"shift": transform.shift} if transform.shift else {}
    power = {"power": transform.power} if transform.kind == "box_cox" else {}
    return {"transform": transform.kind, **shift, **power}


def as_arguments(options: Mapping[str, Any]) -> str:
    """Options as Python source, each after a comma."""
    return "".join(f", {name}={value!r}" for name, value in options.items())


def _read(census: Census, columns: list[str], within: Mapping[str, object] | None) -> pd.DataFrame:
    if within is None:
        return pd.concat(census.chunks(columns), ignore_index=True)
    ((level, code),) = within.items()
    kept, seen = [], set()
    for chunk in census.chunks(columns):
        index, labels = distinct_codes(chunk, level, SOURCE)
        seen.update(labels)
        wanted = find_code(code, labels, level, value_labels(chunk, level))
        kept.append(chunk[pd.Index(labels)[index] == wanted])
    homes = pd.concat(kept, ignore_index=True)
    if homes.empty:
        raise SaekitError(f"The census has no {level} '{code}'. It has {listing(sorted(seen))}.")
    return homes


def mark_areas(
    axes: Axes,
    estimates: Estimates,
    boundaries: Any,
    codes: Iterable[str],
    within: Mapping[str, object] | None = None,
    points: float = 5,
) -> None:
    """Put an orange dot on each of these areas."""
    base = base_map(estimates, boundaries, select(estimates, within=within))
    shapes = base.shapes.flat[np.isin(base.codes, list(codes))]
    x, y = shapely.get_coordinates(shapely.point_on_surface(shapes)).T
    axes.plot(x, y, "o", ms=points, color=ORANGE, mec="white", mew=0.7, scalex=False, scaley=False)


def legend_beside(axes: Axes) -> None:
    """Move a map's legend from under it to its right, so that the map fits on a laptop screen."""
    legend = axes.get_legend()
    assert legend is not None
    legend.set_loc("lower left")
    legend.set_bbox_to_anchor((1, 0))
