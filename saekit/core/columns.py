"""Finding a column by name, and taking checked numbers from it."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from saekit.core.messages import SaekitError, counted, listing, suggest, warn
from saekit.core.no_answer import check_quantity, states_its_number


def as_list(names: str | Iterable[str] | None) -> list[str]:
    """Accept no name, one name or several."""
    if names is None:
        return []
    if isinstance(names, str):
        return [names]
    if not isinstance(names, Iterable):
        raise SaekitError(f"Expected a name in quotes, or a list of names, but got {names!r}.")
    return list(names)


def fold(text: object) -> str:
    """Text without its letter case and stray spaces."""
    return " ".join(str(text).split()).casefold()


def has_column(columns: Iterable[Hashable], name: str) -> bool:
    """Whether `find_column` would find a candidate."""
    return fold(name) in map(fold, columns)


def find_column(columns: Iterable[Hashable], name: str, source: str) -> Any:
    """The column's name as the table spells it, forgiving letter case and stray spaces."""
    if not isinstance(name, str):
        raise SaekitError(
            f"Give a column of {source} by its name, in quotes; got a {type(name).__name__}."
        )
    available: list[Any] = list(columns)
    matches = [column for column in available if column == name] or [
        column for column in available if fold(column) == fold(name)
    ]
    if len(matches) > 1:
        raise SaekitError(
            f"There are {len(matches)} columns like '{name}' in {source}: {listing(matches)}. "
            "Rename all but one."
        )
    if not matches:
        raise SaekitError(
            f"There is no column '{name}' in {source}.{suggest(name, available)} "
            f"Its columns are {listing(available, limit=25)}."
        )
    return matches[0]


class Labels(dict[Any, str]):
    """A column's value labels. pandas copies them at every step, so that is made quick."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "Labels":
        return Labels(self)


def value_labels(frame: pd.DataFrame, name: str) -> dict[Any, str]:
    """The labels that a Stata or SPSS file gave to a column's numbers."""
    return labels_among(frame.attrs.get("value_labels", {}), name)


def labels_among(labels: Mapping[str, Mapping[Any, str]], name: str) -> dict[Any, str]:
    """One column's value labels, out of those of a whole table."""
    return next((dict(labels[column]) for column in labels if fold(column) == fold(name)), {})


def has_namesakes(frame: pd.DataFrame, name: str) -> bool:
    """Whether a column holds categories, and is kept as numbers because two share a label."""
    labels = value_labels(frame, name)
    owners = Counter(map(fold, labels.values()))
    if len(owners) == len(labels):
        return False
    used = frame[find_column(frame.columns, name, "the table")].dropna().unique().tolist()
    return all(code in labels for code in used) and any(owners[fold(labels[c])] > 1 for c in used)


def missing_values(name: str, source: str, missing: np.ndarray, frame: pd.DataFrame) -> SaekitError:
    """The refusal for blanks in a column that is needed."""
    return SaekitError(
        f"Column '{name}' of {source} is blank in {counted(missing.sum(), 'row')} "
        f"(row labels {listing(frame.index[missing].tolist())}). Fill in the values, or leave "
        "those rows out on purpose: Survey and Census take missing='drop'."
    )


def numbers(
    frame: pd.DataFrame,
    name: str,
    source: str,
    *,
    allow_missing: bool = False,
    sign: Literal["positive", "non-negative"] | None = None,
    as_codes: bool = False,
) -> np.ndarray:
    """A column as finite float64 numbers. The array may be read-only.

    They are checked for no-answer codes, unless they are only to be compared, ``as_codes``.
    """
    column = frame[find_column(frame.columns, name, source)]
    labels, is_text = value_labels(frame, name), not pd.api.types.is_numeric_dtype(column.dtype)
    if is_text:
        column = _text_to_numbers(column, labels, name, source)
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    if not as_codes:
        is_part = frame.attrs.get("part", False)
        check_quantity(values, labels, name, source, part=is_part)
        # A preparation rightly calculates with longer lists, as in province * 100 + town.
        may_mislead = labels and (len(labels) <= 3 or not is_part)
        if may_mislead and (is_text or has_namesakes(frame, name)):
            _warn_of_categories(values, labels, name, source)
    if not np.isfinite(values).all():
        if infinite := np.isinf(values).sum():
            raise SaekitError(
                f"Column '{name}' of {source} has {counted(infinite, 'infinite value')}. "
                "Look for a division by zero where the column was made."
            )
        if not allow_missing:
            raise missing_values(name, source, np.isnan(values), frame)
    if sign is not None:
        wrong = values <= 0 if sign == "positive" else values < 0
        if wrong.any():
            raise SaekitError(
                f"Column '{name}' of {source} must be {sign}, but is not in "
                f"{counted(wrong.sum(), 'row')} (values "
                f"{listing(np.unique(values[wrong]).tolist())}). Correct them; if they are codes "
                "for a missing answer, read them as missing."
            )
    return values


def _warn_of_categories(values: np.ndarray, labels: dict[Any, str], name: str, source: str) -> None:
    """The mean of 1 = "Yes" and 2 = "No" is no share. That of 0 and 1 is, and "3 rooms" is 3."""
    used = [code for code in pd.unique(values).tolist() if code in labels]
    if any(code > 1 and not states_its_number(code, labels[code]) for code in used):
        pairs = listing((f"{code} = {label}" for code, label in labels.items()), 3)
        warn(
            f"Column '{name}' of {source} holds categories ({pairs}), and their numbers were used "
            "as a quantity. For a share, make a column of 0 and 1 with derive= or recode=. If the "
            "numbers are meant, read the file with labels=False.",
            code="categories_as_quantity",
            column=name,
        )


def _text_to_numbers(
    column: pd.Series, labels: dict[Any, str], name: str, source: str
) -> pd.Series:
    text = column.astype(object)
    if labels:
        number_of = {label: number for number, label in labels.items()}
        text = text.map(lambda value: number_of.get(value, value))
    parsed = pd.to_numeric(text, errors="coerce")
    unreadable = parsed.isna() & text.notna()
    if unreadable.any():
        raise SaekitError(
            f"Column '{name}' of {source} must hold numbers, but has text in "
            f"{counted(unreadable.sum(), 'row')}: {listing(map(str, text[unreadable].unique()))}. "
            "Correct those values, or read the file with missing_values=[...] if they stand for "
            "no answer, or with decimal=',' if they have decimal commas."
        )
    return parsed
