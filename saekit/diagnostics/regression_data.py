"""A survey or a table of areas as the arrays that model building works on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saekit.errors import SaekitError, choose, counted, silently, warn, whole_number
from saekit.estimates import Estimates
from saekit.estimators.fay_herriot import fay_herriot
from saekit.estimators.nested_error import nested_error
from saekit.inputs.codes import factorize, unique_codes
from saekit.inputs.columns import numbers
from saekit.inputs.formula import Design, Formula, parse_formula
from saekit.inputs.survey import Survey
from saekit.inputs.tables import as_frame

SURVEY, TABLE = "the survey", "the table"
_MANY_ROWS = 2_000


@dataclass(frozen=True, eq=False, repr=False)
class Regression:
    """The rows that have a response. Every candidate model is judged on these same rows."""

    design: Design
    frame: pd.DataFrame
    source: str
    x: np.ndarray
    y: np.ndarray  # on the model's scale
    weights: np.ndarray
    sizes: np.ndarray
    area: np.ndarray | None = None  # only where areas have several rows
    cluster: np.ndarray | None = None
    psi: np.ndarray | None = None  # sampling variances, for the Fay-Herriot model

    @property
    def units(self) -> np.ndarray:
        """Each row's independent unit: its area, else its cluster, else the row itself."""
        grouping = self.cluster if self.area is None else self.area
        return np.arange(len(self.y)) if grouping is None else grouping

    @property
    def is_simple(self) -> bool:
        """Whether the textbook tests for independent, equally weighted rows apply."""
        return self.units.max() + 1 == len(self.y) and not np.ptp(self.weights)

    def columns(self, terms: Any) -> np.ndarray:
        """The positions in ``x`` of these terms."""
        return np.flatnonzero([term in terms for term in self.design.term_of])


def with_intercept(formula: str) -> Formula:
    """Parse a formula that has an intercept and something to choose from."""
    parsed = parse_formula(formula)
    if not parsed.intercept:
        raise SaekitError("This needs a formula with an intercept: remove '0 +' or '- 1' from it.")
    if not parsed.terms:
        raise SaekitError(f"The formula '{formula}' has no covariates. List them after the ~.")
    return parsed


def read_regression(
    formula: Formula,
    data: Any,
    *,
    area: str | None = None,
    transform: str | None = None,
    also: tuple[str, ...] = (),
    **precision: Any,
) -> Regression:
    """``precision`` is ``direct``, ``variance`` or ``se``; ``also`` names other needed columns."""
    given = {name: value for name, value in precision.items() if value is not None}
    if transform == "none" and not given:  # to `fay_herriot`, None would mean its own choice
        transform = None
    if isinstance(data, Survey):
        refuse_for_survey(given)
        needed = [formula.response, *formula.columns, *also, *([area] if area else [])]
        return _from_survey(formula, data.complete(needed, area=area), area, transform)
    frame = as_table(data)
    if given:
        return _from_direct(formula, frame, area, transform, given)
    return _from_table(formula, frame, area, transform)


def refuse_for_survey(precision: dict[str, Any]) -> None:
    """Refuse the options that belong to a table of areas."""
    if precision:
        raise SaekitError(f"{next(iter(precision))}= goes with a table of areas, not a Survey.")


def as_table(data: Any) -> pd.DataFrame:
    """A DataFrame or a file, with a pointer for whoever passes direct estimates in its place."""
    if isinstance(data, Estimates):
        raise SaekitError(
            "Pass a Survey, or a table with a row for each area. Direct estimates go in direct=."
        )
    return as_frame(data)


def _from_survey(
    formula: Formula, survey: Survey, area: str | None, transform: str | None
) -> Regression:
    choose("transform", transform, (None, "log", "log_shift", "box_cox"))
    design = Design.learn(formula, survey.data, SURVEY)
    if transform in (None, "log"):
        y = _response(survey.data, formula.response, SURVEY, transform)
    elif area is None:
        raise SaekitError(f"transform='{transform}' is estimated with area effects. Give area=.")
    else:
        with silently():
            y = nested_error(formula.text, survey, area=area, transform=transform).sample.y
    return Regression(
        design,
        survey.data,
        SURVEY,
        design.matrix(survey.data, SURVEY),
        y,
        survey.weights,
        survey.sizes,
        None if area is None else factorize(survey.data, area, SURVEY)[0],
        survey.cluster_index if survey.cluster else None,
    )


def _response(frame: pd.DataFrame, name: str, source: str, transform: str | None) -> np.ndarray:
    y = numbers(frame, name, source, sign="positive" if transform else None)
    if not len(y) or not np.ptp(y):
        raise SaekitError(f"'{name}' does not vary in {source}, so there is nothing to explain.")
    return np.log(y) if transform else y


def _from_table(
    formula: Formula, frame: pd.DataFrame, area: str | None, transform: str | None
) -> Regression:
    choose("transform", transform, (None, "log"))
    blank = np.isnan(numbers(frame, formula.response, TABLE, allow_missing=True))
    if blank.any():
        warn(f"Left out as unsampled: {counted(blank.sum(), 'row')} with no '{formula.response}'.")
    frame = frame[~blank]
    y = _response(frame, formula.response, TABLE, transform)
    index = None if area is None else factorize(frame, area, TABLE)[0]
    if index is None and len(y) > _MANY_ROWS:
        warn(
            f"The table's {len(y):,} rows are taken as independent and equally weighted. If they "
            "are households, pass sae.Survey(data, weight=..., cluster=...) instead."
        )
    if index is not None and index.max() + 1 == len(y):
        index = None
    design, ones = Design.learn(formula, frame, TABLE), np.ones(len(y))
    return Regression(design, frame, TABLE, design.matrix(frame, TABLE), y, ones, ones, index)


def _from_direct(
    formula: Formula, frame: pd.DataFrame, area: str | None, transform: str | None, given: dict
) -> Regression:
    """Let `fay_herriot` smooth and transform, so that the choice is made on what it will fit."""
    options = {"area": area, "transform": transform or "auto", "n_simulations": 0, **given}
    with silently():
        try:
            result = fay_herriot(formula.text, frame, **options)
        except SaekitError:
            # Candidates may be collinear, or outnumber the areas. Any other fault comes again.
            result = fay_herriot(formula.with_terms([]).text, frame, **options)
    rows = area_rows(result)
    order = pd.Index(unique_codes(frame, result.area, TABLE)).get_indexer(rows["area"])
    frame = frame.take(order)
    design = Design.learn(formula, frame, TABLE)
    assert result.model is not None
    y, psi = rows["y"].to_numpy(), rows["psi"].to_numpy()
    weights = 1 / (psi + result.model.variances["area"])
    x = design.matrix(frame, TABLE)
    return Regression(design, frame, TABLE, x, y, weights, np.ones(len(y)), psi=psi)


def area_rows(result: Estimates) -> pd.DataFrame:
    """The areas that a Fay-Herriot model was fitted to, on the model's scale."""
    table = result.details["areas"]
    names = {"direct": "y", "sampling_variance": "psi", "synthetic": "fitted"}
    if "transformed_direct" in table:
        scaled = ("transformed_direct", "transformed_variance", "transformed_synthetic")
        names = dict(zip(scaled, names.values(), strict=True))
    table = table[["area", "standardised_residual", *names]].rename(columns=names)
    return table[table["y"].notna() & (table["psi"] > 0)].reset_index(drop=True)


def standardised(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The intercept, then each column with weighted mean 0 and variance 1; 0 if it is constant."""
    centred = x - np.average(x, axis=0, weights=weights)
    spread = np.sqrt(np.average(centred**2, axis=0, weights=weights))
    scaled = centred / np.where(np.ptp(x, axis=0) > 0, spread, np.inf)
    scaled[:, 0] = 1.0
    return np.asfortranarray(scaled)


def least_squares(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Coefficients for `standardised` columns, some of which may be redundant."""
    centre = centre_of(x, weights)
    x = x - centre
    weighted = x.T * weights
    beta = np.linalg.lstsq(weighted @ x, weighted @ y, rcond=1e-12)[0]
    beta[0] -= centre @ beta
    return beta


def centre_of(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean of each `standardised` column, but 0 for the intercept.

    A category that a fold's rows lack is constant in them. Unless centred on those rows it takes
    a part of the intercept, and the rows left out get wild predictions.
    """
    return np.r_[0.0, np.average(x[:, 1:], axis=0, weights=weights)]


def assign_folds(units: np.ndarray, n_folds: int, seed: int) -> np.ndarray:
    """Each row's fold. A unit stays whole; with more folds than units, each is left out alone."""
    whole_number("n_folds", n_folds, minimum=2)
    if units.max() < 2:
        raise SaekitError("Cross-validation needs at least 3 areas or clusters to leave out.")
    shuffled = np.random.default_rng(whole_number("seed", seed)).permutation(units.max() + 1)
    return (shuffled % n_folds)[units]


def mean_and_error(values: np.ndarray, weights: np.ndarray, units: np.ndarray) -> tuple[Any, Any]:
    """A weighted mean, and its standard error when whole units are independent."""
    mean = np.average(values, weights=weights)
    totals = np.bincount(units, weights * (values - mean)) / weights.sum()
    return mean, np.sqrt(totals @ totals * len(totals) / (len(totals) - 1))


def parts_of(formula: Formula) -> dict[str, set[str]]:
    """For each term, the formula's simpler terms that it is built on: a and b for a:b."""
    factors = {
        term: {factor.text for factor in each}
        for term, each in zip(formula.terms, formula.factors, strict=True)
    }
    return {term: {t for t in factors if factors[t] < own} for term, own in factors.items()}


def kept_terms(formula: Formula, keep: list[str]) -> set[str]:
    """The terms that must stay, with their parts."""
    parts = parts_of(formula)
    plain = {term.replace("`", "").replace(" ", ""): term for term in parts}
    asked = [plain.get(str(term).replace("`", "").replace(" ", ""), term) for term in keep]
    return {part for term in asked for part in parts[choose("keep", term, parts)] | {term}}
