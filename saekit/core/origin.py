"""How a result was made: recording its notes, options and inputs, and asking about them."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import PureWindowsPath
from typing import Any, ParamSpec, TypeVar

import pandas as pd

from saekit import __version__
from saekit.core.amendments import spelt_like
from saekit.core.codes import NATIONAL, code_text
from saekit.core.columns import fold, labels_among
from saekit.core.estimates import (
    Estimates,
    amended,
    indicator_of,
    labels_of,
    partner_of,
    with_split_parts_flagged,
)
from saekit.core.fingerprints import fingerprint, plain
from saekit.core.guards import guarded, watching_inputs
from saekit.core.messages import collect_notes, note
from saekit.core.options import checks_its_call
from saekit.core.pseudo_census import PseudoCensus
from saekit.core.resampling import FEWEST_FINAL_REPLICATES

P = ParamSpec("P")
T = TypeVar("T")

_NO_EFFECT_ON_RESULTS = ("progress", "executor")
# Reports print the options, and a folder's name is not for the public.
_GIVE_THE_CODES = ("estimates", "census", "areas", "means")
_MAY_BE_FILES = ("survey", "census", "areas", "means", "targets", "crosswalk")


@dataclass(frozen=True)
class Traits:
    """What diagnostics and reports need to know of a method, so that none asks for its name."""

    direct: bool = False  # each area rests on its own sample alone
    contains_direct: bool = False  # each estimate is drawn towards the area's own sample
    borrows_rates: bool = False  # areas take the rates, or the sample, of larger ones
    errors_from_gaps: bool = False  # the errors are measured against the direct estimates
    area_model: bool = False  # a regression with a row for each area
    household_model: bool = False  # a regression with a row for each household
    of_rates: bool = False  # poverty itself is modelled, so the law of welfare has no bearing on it
    spatial: bool = False  # it borrows from neighbours whenever there is a map
    updates: bool = False  # an earlier table is raked to a new survey
    shares_add_up: bool = False  # the indicators are the categories of one outcome
    omits_clustering: bool = False  # the errors take households to be independent
    adjusts: bool = False  # a later step, applied to another method's result
    replicates_option: str = "n_bootstrap"  # the option that counts the replicates of its errors
    meets_targets: bool = False  # the estimates were moved to agree with larger figures


_BORROWING = Traits(borrows_rates=True, errors_from_gaps=True)
_BEST_PREDICTOR = Traits(household_model=True, contains_direct=True)
_SIMULATED = Traits(household_model=True, replicates_option="n_simulations")
TRAITS = {
    "direct": Traits(direct=True),
    "bare": _BORROWING,
    "synthetic": _BORROWING,
    "composite": replace(_BORROWING, contains_direct=True),
    "reallocate": _BORROWING,
    "regression_synthetic": Traits(area_model=True, errors_from_gaps=True),
    "fay_herriot": Traits(area_model=True, contains_direct=True),
    "prevalence": Traits(contains_direct=True, spatial=True, replicates_option="n_simulations"),
    "smooth_variances": Traits(adjusts=True),
    "benchmark": Traits(adjusts=True, meets_targets=True),
    "eblup": _BEST_PREDICTOR,
    "census_eb": _BEST_PREDICTOR,
    "ebp": _BEST_PREDICTOR,
    "map_poverty": replace(_BEST_PREDICTOR, of_rates=True),
    "m_quantile": replace(_BEST_PREDICTOR, omits_clustering=True),
    "ell": _SIMULATED,
    "undernutrition": _SIMULATED,
    "spree": Traits(updates=True, shares_add_up=True),
    "espree": Traits(updates=True),
    "vital_rates": Traits(),
}


@dataclass(frozen=True, eq=False)
class Origin:
    """A result's provenance, read by type."""

    record: Mapping[str, Any]

    @classmethod
    def of(cls, result: Estimates | PseudoCensus) -> "Origin":
        return cls(result.provenance)

    @cached_property
    def steps(self) -> list[Mapping[str, Any]]:
        """The record of each result that led to this one, from the first to its own."""
        sources = self.record.get("input_options", {})
        earlier = sources.get("estimates") or sources.get("direct")
        return [*(Origin(earlier).steps if earlier else ()), self.record]

    @cached_property
    def own_steps(self) -> list[Mapping[str, Any]]:
        """The estimator's record, then that of each later step, such as benchmarking."""
        made = [at for at, step in enumerate(self.steps) if not traits_of(step).adjusts]
        return self.steps[max(made, default=0) :]

    @property
    def method(self) -> str:
        """The estimator's name: for display, and never for a decision."""
        return str(self.own_steps[0].get("method", ""))

    @property
    def traits(self) -> Traits:
        """Those of the estimator, behind any benchmarking or smoothing."""
        return traits_of(self.own_steps[0])

    @property
    def options(self) -> dict[str, Any]:
        """The options that the estimator was called with."""
        return dict(self.own_steps[0].get("options", {}))

    @property
    def model_options(self) -> dict[str, Any]:
        """The options of the fitted model that the estimator was given, with its own."""
        return dict(self.own_steps[0].get("input_options", {}).get("model") or {}) | self.options

    @property
    def benchmarked(self) -> bool:
        return any(traits_of(step).meets_targets for step in self.steps)

    @property
    def replicates(self) -> int:
        """How many replicates the errors rest on; 0 for errors by formula, or for none."""
        return int(self.options.get(self.traits.replicates_option) or 0)

    @property
    def is_draft(self) -> bool:
        """Whether the errors rest on too few replicates to publish."""
        return 0 < self.replicates < FEWEST_FINAL_REPLICATES or bool(self.own_steps[0].get("draft"))

    @property
    def se_includes(self) -> str:
        return str(self.record.get("se_includes") or "")

    @property
    def se_omits(self) -> str:
        return str(self.record.get("se_omits") or "")

    def knows_population(self, level: str) -> bool:
        """False where populations, and counts made from them, are by-products of raking."""
        if not self.traits.updates:
            return True
        known, options = self.own_steps[0].get("known_populations"), self.options
        if known is None:  # saved before these levels were recorded
            projected = "area_totals" if self.traits.shares_add_up else "population"
            return bool(options.get(projected)) or level in (NATIONAL, options.get("by"))
        return level in known

    def error_codes(self, account: str) -> list[str]:
        """The clauses of ``se_includes`` or ``se_omits``. An older saved result has none."""
        return list(self.record.get(f"{account}_codes", ()))

    def option(self, name: str) -> Any:
        """An option of the last step that was given it, such as ``poverty_line``; or None."""
        values = (step.get("options", {}).get(name) for step in reversed(self.steps))
        return next((value for value in values if value is not None), None)


def traits_of(record: Mapping[str, Any]) -> Traits:
    """The traits of the method that wrote one record of a provenance."""
    return TRAITS.get(record.get("method", ""), Traits())


def _input_fingerprint(value: Any) -> str | None:
    if isinstance(value, pd.DataFrame):
        return fingerprint(value)
    if isinstance(value, Estimates):
        return fingerprint(value.table)
    if isinstance(value, PseudoCensus):
        return fingerprint(value.cells.assign(poor=value.poor.mean(axis=0)))
    return getattr(value, "fingerprint", None)


def recorded(estimator: Callable[P, T]) -> Callable[P, T]:
    """Give the `Estimates` that a function returns its notes and provenance, and its guards."""
    signature = inspect.signature(estimator)

    @functools.wraps(estimator)
    def record(*args: P.args, **kwargs: P.kwargs) -> T:
        with collect_notes() as notes, watching_inputs() as opened:
            for value in (*args, *_one_by_one(kwargs).values()):
                for text in _notes_of(value):
                    note(text)
            result: Any = estimator(*args, **kwargs)
        if not isinstance(result, Estimates):
            return result
        call = signature.bind(*args, **kwargs)
        call.apply_defaults()
        call.arguments = _one_by_one(call.arguments)
        provenance = result.provenance | _describe_call(estimator.__name__, call.arguments)
        provenance["inputs"] |= result.provenance.get("inputs", {})
        if labels := _area_labels(result, call.arguments):
            provenance["value_labels"] = labels
        if preparation := _preparation(call.arguments):
            provenance["preparation"] = provenance.get("preparation", {}) | preparation
        pseudo_census = result.pseudo_census
        if pseudo_census is not None:
            pseudo_census = replace(pseudo_census, provenance=provenance | pseudo_census.provenance)
            pseudo_census = as_published(pseudo_census, result)
        finished: Any = replace(
            result,
            _notes=tuple(dict.fromkeys([*notes, *result.notes])),
            _provenance=provenance,
            _pseudo_census=pseudo_census,
        )
        traits = traits_of(provenance)
        if not traits.adjusts:
            with collect_notes() as notes:
                for text in finished.notes:  # so that a guard does not say it again
                    note(text)
                own_counts = traits.direct or traits.updates
                finished = guarded(finished, call.arguments | opened, counts_from_survey=own_counts)
            finished = replace(finished, _notes=tuple(notes))
        finished = with_split_parts_flagged(finished)
        return finished

    return checks_its_call(record)


def _one_by_one(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """A dictionary of results, such as the rounds of a series, as an input for each.

    The last of them also stands for them all, under the option's own name.
    """
    found = dict(arguments)
    for name, value in arguments.items():
        if isinstance(value, Mapping):
            for key, each in value.items():
                if isinstance(each, Estimates):
                    found |= {f"{name}_{key}": each, name: each}
    return found


def survey_of(direct: Estimates) -> dict[str, str]:
    """The fingerprints of the data behind direct estimates, however they were graded since."""
    return dict(Origin.of(direct).steps[0].get("inputs", {}))


def in_terms_of(direct: Estimates, estimates: Estimates) -> Estimates:
    """Direct estimates under the names that a result gives their levels and indicators.

    One round of a series has 'headcount' where the series has 'headcount_2025', and the 'mean' of
    a column is what a model of that column names after it.
    """
    direct, names = spelt_like(direct, estimates.levels), {}
    for name, source in Origin.of(estimates).own_steps[0].get("responses", {}).items():
        if source["inputs"] == survey_of(direct) and source["indicator"] in direct.indicators:
            own, date = (
                indicator_of(direct, source["indicator"]),
                indicator_of(estimates, name).date,
            )
            names[own.name] = replace(own, name=name, date=date)
    outcome = fold(Origin.of(direct).options.get("outcome") or "")
    for name in estimates.indicators:
        is_mean = fold(name) == outcome and not indicator_of(estimates, name).summed
        if is_mean and name not in direct.indicators:
            for old, new in {"mean": name, "total": partner_of(estimates, name)}.items():
                if new and old in direct.indicators and old not in names:
                    names[old] = replace(indicator_of(direct, old), name=new)
    return amended(direct, indicators=names) if names else direct


def as_published(
    pseudo_census: PseudoCensus, estimates: Estimates, period: str = ""
) -> PseudoCensus:
    """A copy that remembers how precise these poverty rates were, and which were withheld."""
    if period:
        pseudo_census = replace(
            pseudo_census, provenance=pseudo_census.provenance | {"period": period}
        )
    rates = [n for n in estimates.indicators if indicator_of(estimates, n).base == "headcount"]
    if len(rates) != 1:
        return pseudo_census
    table = estimates.table.assign(withheld=estimates.withheld)
    rows = table.loc[table["indicator"] == rates[0], ["level", "area", "cv", "withheld"]]
    return replace(pseudo_census, published=rows.reset_index(drop=True))


def with_provenance(estimates: Estimates, **entries: Any) -> Estimates:
    """A copy with more in its provenance, such as ``inputs`` that were given as paths."""
    return replace(estimates, _provenance=estimates.provenance | plain(entries))


def _area_labels(result: Estimates, inputs: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    """Value labels for each level, so that "North" can later be matched with 1.

    Two files may number the same labels differently, so each level's come from one input: the
    one that gave the result its codes, if that has any.
    """
    found = {level: labels_of(level, result) for level in result.levels}
    for name in sorted(inputs, key=lambda name: name not in _GIVE_THE_CODES):
        value = inputs[name]
        if not isinstance(value, pd.DataFrame):
            value = getattr(getattr(value, "survey", value), "data", value)  # a model or a Survey
        for level in (level for level, labels in found.items() if not labels):
            if isinstance(value, Estimates):
                found[level] = labels_of(level, value)
            else:
                own = getattr(value, "attrs", None) or getattr(value, "__dict__", {})  # a Census
                labels = labels_among(own.get("value_labels", {}), level)
                found[level] = {code_text(number): text for number, text in labels.items()}
    return {level: labels for level, labels in found.items() if labels}


def _preparation(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The steps that prepared the survey and the census, or the table that stands for it."""
    found: dict[str, Any] = {}
    for name, value in inputs.items():
        if isinstance(value, Estimates):
            found = value.provenance.get("preparation", {}) | found
        elif isinstance(value, pd.DataFrame):
            if steps := value.attrs.get("preparation"):
                found["survey" if name == "survey" else "census"] = steps
        elif steps := getattr(getattr(value, "survey", value), "preparation", None):
            found["census" if name == "census" else "survey"] = steps
    return plain(found)


def _notes_of(value: Any) -> list[str]:
    if isinstance(value, pd.DataFrame):
        return list(value.attrs.get("notes", ()))
    return [] if isinstance(value, pd.Series) else list(getattr(value, "notes", ()))


def _describe_call(method: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    options, inputs, sources = {}, {}, {}
    for name, value in arguments.items():
        if name in _NO_EFFECT_ON_RESULTS:
            continue
        if (mark := _input_fingerprint(value)) is None:
            is_file = name in _MAY_BE_FILES and isinstance(value, str)
            options[name] = plain(PureWindowsPath(value) if is_file else value)
            continue
        inputs[name] = mark
        if isinstance(value, Estimates | PseudoCensus):
            sources[name] = value.provenance
        elif not isinstance(value, pd.DataFrame) and hasattr(value, "options"):
            sources[name] = plain(value.options)
    return {
        "version": __version__,
        "method": method,
        "options": options,
        "seed": options.get("seed"),
        "inputs": inputs,
        "input_options": sources,
    }
