"""Recording how a result was made: its notes, options and inputs."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import PureWindowsPath
from typing import Any, ParamSpec, TypeVar

import pandas as pd

from saekit import __version__
from saekit.core.codes import code_text
from saekit.core.columns import value_labels
from saekit.core.estimates import Estimates, labels_of
from saekit.core.fingerprints import fingerprint, plain
from saekit.core.messages import collect_notes, note
from saekit.core.options import checks_its_call
from saekit.core.pseudo_census import PseudoCensus

P = ParamSpec("P")
T = TypeVar("T")

_NO_EFFECT_ON_RESULTS = ("progress", "executor")
# Reports print the options, and a folder's name is not for the public.
_MAY_BE_FILES = ("survey", "census", "areas", "means", "targets")


def _input_fingerprint(value: Any) -> str | None:
    if isinstance(value, pd.DataFrame):
        return fingerprint(value)
    if isinstance(value, Estimates):
        return fingerprint(value.table)
    if isinstance(value, PseudoCensus):
        return fingerprint(value.cells.assign(poor=value.poor.mean(axis=0)))
    return getattr(value, "fingerprint", None)


def recorded(estimator: Callable[P, T]) -> Callable[P, T]:
    """Give the `Estimates` that a function returns its notes and provenance."""
    signature = inspect.signature(estimator)

    @functools.wraps(estimator)
    def record(*args: P.args, **kwargs: P.kwargs) -> T:
        with collect_notes() as notes:
            for value in (*args, *kwargs.values()):
                for text in _notes_of(value):
                    note(text)
            result: Any = estimator(*args, **kwargs)
        if not isinstance(result, Estimates):
            return result
        call = signature.bind(*args, **kwargs)
        call.apply_defaults()
        provenance = result.provenance | _describe_call(estimator.__name__, call.arguments)
        provenance["inputs"] |= result.provenance.get("inputs", {})
        if labels := _area_labels(result, call.arguments.values()):
            provenance["value_labels"] = labels
        pseudo_census = result.pseudo_census
        if pseudo_census is not None:
            pseudo_census = replace(pseudo_census, provenance=provenance | pseudo_census.provenance)
        finished: Any = replace(
            result,
            _notes=tuple(dict.fromkeys([*notes, *result.notes])),
            _provenance=provenance,
            _pseudo_census=pseudo_census,
        )
        return finished

    return checks_its_call(record)


def with_provenance(estimates: Estimates, **entries: Any) -> Estimates:
    """A copy with more in its provenance, such as ``inputs`` that were given as paths."""
    return replace(estimates, _provenance=estimates.provenance | plain(entries))


def _area_labels(result: Estimates, inputs: Iterable[Any]) -> dict[str, dict[str, str]]:
    """The inputs' value labels for each level, so that "North" can later be matched with 1."""
    found = {level: labels_of(level, result) for level in result.levels}
    for value in inputs:
        if not isinstance(value, pd.DataFrame):
            value = getattr(getattr(value, "survey", value), "data", value)  # a model or a Survey
        for level, labels in found.items():
            if isinstance(value, Estimates):
                labels |= labels_of(level, value)
            elif isinstance(value, pd.DataFrame):
                labels |= {code_text(n): text for n, text in value_labels(value, level).items()}
    return {level: labels for level, labels in found.items() if labels}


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
