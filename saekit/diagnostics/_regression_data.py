"""A survey or a table of areas as arrays for model building, and the test of one term."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from saekit.core.codes import factorize, unique_codes
from saekit.core.columns import numbers
from saekit.core.estimates import Detail, Estimates
from saekit.core.formula import INTERCEPT, Design, Formula, parse_formula
from saekit.core.messages import SaekitError, counted, silently, warn
from saekit.core.options import choose, whole_number
from saekit.core.resampling import random_stream
from saekit.data.survey import Survey
from saekit.data.tables import as_frame
from saekit.methods.area_level.fay_herriot import fay_herriot
from saekit.methods.area_level.model import fit_fay_herriot
from saekit.methods.nested.nested_error import nested_error
from saekit.methods.nested.sample import summing_matrix

SURVEY, TABLE = "the survey", "the table"
_MANY_ROWS = 2_000
# Loose enough to catch shares that add up to 1 but for rounding.
REDUNDANT = 1e-8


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


def _from_survey(formula: Formula, survey: Survey, area: str | None, transform: Any) -> Regression:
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
        warn(
            f"Left out as unsampled: {counted(blank.sum(), 'row')} with no '{formula.response}'.",
            code="unsampled_left_out",
        )
    frame = frame[~blank]
    y = _response(frame, formula.response, TABLE, transform)
    index = None if area is None else factorize(frame, area, TABLE)[0]
    if index is None and len(y) > _MANY_ROWS:
        warn(
            f"The table's {len(y):,} rows are taken as independent and equally weighted. If they "
            "are households, pass sae.Survey(data, weight=..., cluster=...) instead.",
            code="rows_taken_as_independent",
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
    """The areas that a Fay-Herriot model was fitted to, on the model's scale.

    Of several dates or indicators, they are those of the main one.
    """
    table = result.details[Detail.AREAS]
    table = table[table["indicator"] == result.main_indicator]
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
    shuffled = random_stream(seed).permutation(units.max() + 1)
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


class Evidence(NamedTuple):
    """``gain`` is twice the rise in log-likelihood, or its counterpart for a clustered sample."""

    f: float
    df: int
    p_value: float
    gain: float


def score_test(scores: np.ndarray) -> Evidence:
    """Hotelling's test that the units' scores, a row each, have mean zero.

    The scores come from the model without the term. A covariate that marks a few clusters then
    counts as those few, where a Wald test would fit them exactly and find no error at all.
    """
    units, df = scores.shape
    ones = np.ones(units)
    left = float(((ones - scores @ np.linalg.lstsq(scores, ones, rcond=None)[0]) ** 2).sum())
    return _from_ratio(units / max(left, 1e-300), df, units - df, units)


def _from_ratio(ratio: float, df: int, spare: int, units: int) -> Evidence:
    f = max(ratio - 1, 0.0) * spare / df
    return Evidence(f, df, float(fdtrc(df, spare, f)), units * float(np.log(ratio)))


class TermTests:
    """Tests of one more term, given a set of others."""

    def __init__(self, data: Regression) -> None:
        self.data = data
        roots = np.sqrt(data.weights / data.weights.sum())
        self.plain = standardised(data.x, data.weights)
        self.x = self.plain * roots[:, None]
        self.y = (data.y - np.average(data.y, weights=data.weights)) * roots
        self.gram, self.moments = self.x.T @ self.x, self.y @ self.x
        self.by_unit = summing_matrix(data.units)
        self.units = int(data.units.max()) + 1
        self._logliks: dict[frozenset[str], float] = {}

    def r_squared(self, terms: frozenset[str]) -> float:
        """The weighted share of the variance that these terms explain."""
        if not terms:
            return 0.0
        at = self.data.columns({INTERCEPT, *terms})
        beta = np.linalg.solve(self.gram[np.ix_(at, at)], self.moments[at])
        return float(self.moments[at] @ beta / (self.y @ self.y))

    def test(self, term: str, given: frozenset[str]) -> Evidence | None:
        """None if the term repeats the others, or if too few rows are left to test it."""
        old, new = self.data.columns({INTERCEPT, *given}), self.data.columns({term})
        spare = len(self.y) - len(old) - len(new)
        if spare < 1 or self.units <= len(new):
            return None
        targets = np.column_stack([self.gram[np.ix_(old, new)], self.moments[old]])
        beta = np.zeros((len(self.gram), len(new) + 1))
        beta[old] = np.linalg.solve(self.gram[np.ix_(old, old)], targets)
        left = np.column_stack([self.x[:, new], self.y]) - self.x @ beta
        added, residuals = left[:, :-1], left[:, -1]
        squares = residuals @ residuals
        if np.linalg.eigvalsh(added.T @ added)[0] < REDUNDANT:
            return None
        if squares < 1e-20 * (self.y @ self.y):
            return Evidence(0.0, len(new), 1.0, 0.0)
        if self.data.psi is not None:
            return self._fay_herriot(term, given, spare)
        if not self.data.is_simple:
            return score_test(self.by_unit @ (added * residuals[:, None]))
        after = residuals - added @ np.linalg.lstsq(added, residuals, rcond=None)[0]
        ratio = squares / max(after @ after, 1e-30 * squares)
        return _from_ratio(ratio, len(new), spare, self.units)

    def _fay_herriot(self, term: str, given: frozenset[str], spare: int) -> Evidence:
        """The likelihood ratio, read as an F so that few areas do not flatter it."""
        gain = max(2 * (self._loglik(given | {term}) - self._loglik(given)), 0.0)
        ratio = float(np.exp(min(gain / self.units, 500)))
        found = _from_ratio(ratio, len(self.data.columns({term})), spare, self.units)
        return found._replace(gain=gain)

    def _loglik(self, terms: frozenset[str]) -> float:
        if terms not in self._logliks:
            assert self.data.psi is not None
            x = self.plain[:, self.data.columns({INTERCEPT, *terms})]
            self._logliks[terms] = fit_fay_herriot(self.data.y, self.data.psi, x, "ml").loglik
        return self._logliks[terms]
