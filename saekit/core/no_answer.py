"""Codes that stand for "no answer", found by their labels or by how they stand apart.

A column's name is never looked at.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from saekit.core.messages import SaekitError, counted, listing, warn

# Labels are compared in lower case, without accents, apostrophes or a leading copy of the code.
_WHOLE_LABEL = (
    r"dk|na|n/a|n\.a|nr|ns|nc|nd|nsp|ns ?[/-] ?n[rc]|dk ?[/-] ?\w+|mv|miss|error|blank|flagged"
)
_PHRASES = (
    # English, with the wording of DHS, MICS and IPUMS
    r"(?:dont|doesnt|do not|does not|didnt|did not|cant|cannot) "
    r"(?:know|remember|recall|say|answer|want to)|not? (?:answer|response|reply|information|data)"
    r"|not (?:known|stated|reported|recorded|specified|applicable|available|asked|measured|weighed"
    r"|present|tested|sure|in universe|ascertained|declared|answered)|non.?response|prefers? not"
    r"|unknown|unspecified|undetermined|refus\w*|declined|missing|inconsistent|inapplicable|niu"
    r"|n\.i\.u|dk|flagged cases|out of (?:plausible|range)|not a de ?jure"
    # Spanish and Portuguese
    r"|n(?:o|ao) (?:sabe|se sabe|sei|respond\w+|contesta|informa\w*|recuerda|lembra|aplica\w*"
    r"|se aplica|corresponde|declara\w*|especifica\w*)|se[mn] (?:resposta|declaracao|informacao)"
    r"|sin (?:respuesta|datos?|informacion|especificar)|ignorad[oa]|desconocid[oa]|rechaz\w+"
    r"|recus\w+|faltante|omitid[oa]"
    # French
    r"|ne sai[st] pas|nsp|sans (?:reponse|objet)|pas de reponse|manquante?s?|inconnue?"
    r"|non.?(?:reponse|declaree?|concernee?|applicable|precisee?|renseignee?)"
    # Indonesian, Swahili, Tagalog, Vietnamese, Turkish, Russian and Arabic
    r"|tidak (?:tahu|menjawab)|sijui|hajui|hindi alam|khong (?:biet|tra loi)|bilmiyor\w*"
    r"|не зна\w+|нет ответа|отказ\w*|затрудня\w+|لا [اي]عرف|غير مبين"
)
_NO_ANSWER = re.compile(rf"^(?:{_WHOLE_LABEL})\.?$|\b(?:{_PHRASES})\b")
_DECIMAL_NINES = re.compile(r"9{2,}\.9*[5-9]")  # 99.99 in MICS, 999.9 in IPUMS
_LONG = [
    code
    for digits in range(3, 13)
    for code in (*range(10**digits - 5, 10**digits), int("7" * digits), int("8" * digits))
]
_LONG_NEGATIVE = [*_LONG, 10**9]  # single precision rounds Survey Solutions' -999999999
_SHORT_NEGATIVE = (-99, -98, -97, -96, -88, -77, -66, -9, -8, -7)
_CHANCE = 1e-3


def means_no_answer(label: str) -> bool:
    """Whether a value label says that the true value is not known."""
    letters = unicodedata.normalize("NFKD", label.casefold())
    plain = "".join(c for c in letters if not unicodedata.combining(c) and c not in "'’`´")
    return bool(_NO_ANSWER.search(re.sub(r"^[\W\d]+|[\s)\]]+$", "", " ".join(plain.split()))))


def states_its_number(number: float, label: str) -> bool:
    """Whether a label repeats the value, as "95+" and "3 rooms" do."""
    return any(float(found) == abs(number) for found in re.findall(r"[0-9]+(?:\.[0-9]+)?", label))


def check_quantity(
    values: np.ndarray, labels: Mapping[Any, str], name: str, source: str, *, part: bool = False
) -> None:
    """Refuse a quantity with labelled no-answer codes, and warn of conventional ones.

    For a ``part`` of a table no count is given, so that all its parts say the same.
    """
    labels = {code: text for code, text in labels.items() if not isinstance(code, str)}
    for code, label in labels.items():
        if means_no_answer(label) and (count := np.count_nonzero(values == code)):
            text = (
                f"Column '{name}' of {source} is used as a quantity, but has the code {code} = "
                f"'{label}'{_in_rows(count, part)}."
            )
            if code == 0:  # often a true zero, such as the wages of those who have no job
                warn(
                    f"{text} It was counted as zero. If it is not one, {_remedy(name, [0])}.",
                    code="no_answer_as_zero",
                    column=name,
                )
                continue
            codes = [c for c in labels if c and means_no_answer(labels[c])]
            raise SaekitError(
                f"{text} Counting it as {code} would give a wrong result. To read it as blank, "
                f"{_remedy(name, codes)}; missing='drop' then leaves those rows out. Or give it "
                "a true value with recode=."
            )
    found = standing_apart(values, labels, short=True)
    for codes in ([code] for code in found) if part else filter(None, [list(found)]):
        rows = _in_rows(sum(found[code] for code in codes), part)
        warn(
            f"Column '{name}' of {source} is used as a quantity, and has "
            f"{listing(codes)}{rows}, apart from its other values. Such a code often stands for "
            f"'no answer', but it was counted as a number. If it is one, {_remedy(name, codes)}.",
            code="no_answer_counted",
            column=name,
        )


def _in_rows(count: Any, part: bool) -> str:
    return "" if part else f" in {counted(count, 'row')}"


def _remedy(name: str, codes: list[Any]) -> str:
    return f"give missing_values={{'{name}': {codes}}}"


def standing_apart(
    values: np.ndarray, labels: Mapping[Any, str], *, short: bool = False
) -> dict[float, int]:
    """The conventional codes that the other values make unbelievable, with their counts.

    Codes of one digit are looked for only if ``short``: among categories they are ordinary.
    """
    if values.dtype.kind not in "fiu" or not len(values):
        return {}
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if not (low < 0 or high >= (7 if short else 77)):
        return {}
    found: dict[float, int] = {}
    if high >= min(_LONG):
        found |= _long_codes(values, _LONG, low, high)
    if -low >= min(_LONG):
        mirrored = _long_codes(-values, _LONG_NEGATIVE, -high, -low)
        found |= {-code: count for code, count in mirrored.items()}
    # With the longer codes set aside, the shorter ones are the extremes.
    for finder in (_decimal_nines, _two_digits, _negative, *([_one_digit] if short else [])):
        if found:
            values = values[~np.isin(values, list(found))]
            if np.isnan(values).all():
                break
            low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        found |= finder(values, float(low), float(high))
    found = {
        code if code == int(code) else float(f"{code:.7g}"): count for code, count in found.items()
    }
    return {c: found[c] for c in sorted(found) if not states_its_number(c, labels.get(c, ""))}


def _counts(values: np.ndarray, codes: Iterable[float]) -> dict[float, int]:
    return {code: n for code in codes if (n := int(np.count_nonzero(values == code)))}


def _long_codes(values: np.ndarray, codes: list[int], low: float, high: float) -> dict[float, int]:
    """Codes such as 9998 that occur more often than the values around them can explain."""
    present = _counts(values, (code for code in codes if low <= code <= high))
    if not present or sum(present.values()) == np.count_nonzero(~np.isnan(values)):
        return {}
    found = {}
    for code, count in present.items():
        around = values[(values > 0.5 * code) & (values < 1.5 * code)]
        # People round their answers, so a heap at 10,000 does not make 9,999 believable.
        around = around[(around % 1 == 0) & (around % 5 != 0) & ~np.isin(around, list(present))]
        distinct, rows = np.unique(around, return_counts=True)
        # Rows come in groups with one value, such as a cluster's weight, so groups are counted.
        groups = max(count / rows.mean(), 1) if len(rows) else 1
        occupied = (len(distinct) + 0.1) / (0.8 * code)
        chance = math.exp(min(groups * math.log(occupied) - math.lgamma(groups + 1), 0))
        outnumbers = count > 2 * rows[np.abs(distinct - code) <= 10].max(initial=0)
        usual = str(code)[-2:] in ("97", "98", "99") or count > 2
        if chance < _CHANCE and outnumbers and usual:
            found[code] = count
    return found


def _decimal_nines(values: np.ndarray, low: float, high: float) -> dict[float, int]:
    if not _DECIMAL_NINES.fullmatch(f"{high:.7g}") or low > 0.6 * high:
        return {}
    upper = np.unique(values[values > 0.6 * high]).tolist()
    all_codes = all(_DECIMAL_NINES.fullmatch(f"{value:.7g}") for value in upper)
    return _counts(values, upper) if all_codes else {}


def _two_digits(values: np.ndarray, low: float, high: float) -> dict[float, int]:
    if high not in (77, 88, 96, 97, 98, 99) or low > 50:
        return {}
    present = _counts(values, (77, 88, 96, 97, 98, 99))
    others = values[~np.isin(values, list(present)) & ~np.isnan(values)]
    rows = sum(present.values())
    if others.max() <= 50:
        needed = (1 if others.max() <= 30 else 2) + (0 if high >= 97 else 2)
        return present if rows >= needed else {}
    # Ages reach the nineties, but thin out there; percentages need not.
    tail = max(_counts(others, (91, 92, 93, 94)).values(), default=0)
    heaps = {code: n for code, n in present.items() if code >= 98 and n >= max(3 * tail, 5)}
    return heaps if heaps and np.median(others) < 60 and (others % 1 == 0).all() else {}


def _negative(values: np.ndarray, low: float, high: float) -> dict[float, int]:
    if low not in _SHORT_NEGATIVE or high <= 0:
        return {}
    present = _counts(values, _SHORT_NEGATIVE)
    lowest = np.fmin.reduce(values[~np.isin(values, list(present))])
    apart = {code: count for code, count in present.items() if lowest > code / 2.5}
    return apart if sum(apart.values()) > 1 or apart.keys() & {-9, -88, -98, -99} else {}


def _one_digit(values: np.ndarray, low: float, high: float) -> dict[float, int]:
    """7, 8 or 9 beside yes and no or beside a short scale, and -1 beside an amount."""
    if low == -1 and high >= 20 and not ((values > -1) & (values < 0)).any():
        return {code: count for code, count in _counts(values, [-1]).items() if count >= 5}
    if high not in (7, 8, 9) or low not in (0, 1) or len(values) < 20:
        return {}
    if (values == high - 2).any() and (values == high - 3).any():  # quick, for ordinary counts
        return {}
    scale = np.unique(values[values < 7])
    present = _counts(values, (7, 8, 9))
    if (np.diff(scale) != 1).any() or not present or min(present) - scale[-1] < 3:
        return {}
    return present if len(scale) <= 2 or sum(present.values()) >= 5 else {}
