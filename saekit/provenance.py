"""Recording how a result was made: its notes, options and inputs."""

import functools
import hashlib
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import PurePath
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from saekit import __version__
from saekit.errors import collect_notes, note
from saekit.estimates import Estimates
from saekit.pseudo_census import PseudoCensus

P = ParamSpec("P")
T = TypeVar("T")

_NO_EFFECT_ON_RESULTS = ("progress", "executor")


def fingerprint(frame: pd.DataFrame) -> str:
    """A short text that changes when a table's columns or values do."""
    digest = hashlib.sha256(repr(list(frame.columns)).encode())
    for _, column in frame.items():
        if column.dtype.name == "geometry":
            digest.update(b"".join(shape or b"" for shape in column.to_wkb()))
        elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            digest.update(np.ascontiguousarray(column.to_numpy()).data)
        else:
            index, values = pd.factorize(column.astype("str") if column.dtype == object else column)
            digest.update(index.astype(np.int64).data)
            digest.update(repr(values.tolist()).encode())
    return digest.hexdigest()[:16]


def plain(value: Any) -> Any:
    """A value as JSON can hold it. A path keeps only its last part, which names no machine."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, PurePath):
        return value.name
    if isinstance(value, pd.DataFrame):
        return f"table {fingerprint(value)}"
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    return getattr(value, "__name__", type(value).__name__)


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

    return record


def with_provenance(estimates: Estimates, **entries: Any) -> Estimates:
    """A copy with more in its provenance, such as ``inputs`` that were given as paths."""
    return replace(estimates, _provenance=estimates.provenance | plain(entries))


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
            options[name] = plain(value)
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
