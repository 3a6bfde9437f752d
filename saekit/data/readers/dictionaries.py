"""What describes a fixed-width file: a layout table, a CSPro dictionary or an IPUMS codebook."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from saekit.core.codes import as_text
from saekit.core.columns import fold
from saekit.core.messages import SaekitError, coded, listing, silently
from saekit.core.no_answer import means_no_answer
from saekit.core.runtime import TABLE_FORMATS
from saekit.data.readers.cells import TOTAL, tidy
from saekit.data.readers.decoding import fits, whole_text
from saekit.data.readers.formats import local_path
from saekit.data.readers.source import Notices, readable
from saekit.data.tables import read_table

_NUMBER = r"-?[0-9]+(?:\.[0-9]+)?"
_HEADINGS = {
    "name": ("name", "variable", "field", "item"),
    "start": ("start", "from", "first", "position"),
    "width": ("width", "length", "len"),
    "end": ("end", "to", "last"),
    "decimals": ("decimals", "decimal"),
    "type": ("type",),
    "record": ("record",),
    "labels": ("labels",),
}
_TYPES = {
    **dict.fromkeys(("number", "numeric", "integer", "n"), "number"),
    **dict.fromkeys(("text", "alpha", "string", "character", "a"), "text"),
    "record": "record",
    "": None,
}
_KEPT_OUTSIDE = ("audio", "document", "geometry", "image", "video")  # CSPro's binary items


@dataclass(frozen=True)
class Field:
    """A column's place in a line. ``start`` counts from 0."""

    name: str
    start: int
    width: int
    kind: str | None = "number"  # or "text"; None leaves it to the first lines
    decimals: int = 0  # implied where a value has no point
    labels: dict[float, str] = field(default_factory=dict)
    missing: tuple[float, ...] = ()
    question: str = field(default="", repr=False)

    @property
    def end(self) -> int:
        return self.start + self.width


@dataclass(frozen=True)
class Record:
    """One kind of line, such as a household's or a person's."""

    code: str
    names: tuple[str, ...]
    fields: tuple[Field, ...]
    length: int | None = None  # known only if the description covers the whole line


@dataclass(frozen=True)
class Dictionary:
    """The records of a file, and where a line says which one it is."""

    records: tuple[Record, ...]
    marker: Field | None
    leader: Record | None = None  # the household, where its line comes before its members'
    encoding: str | None = None
    pads_lines: bool = False  # blanks at the end of a line are always written
    erased: str | None = None  # what starts a line that was deleted


def read_dictionary(layout: object, notices: Notices, encoding: str | None = None) -> Dictionary:
    """The description of a fixed-width file. Unless it is in UTF-8, it has the file's encoding."""
    if isinstance(layout, pd.DataFrame):
        return _from_table(layout, "the layout")
    path = local_path(layout)
    suffix = path.suffix.lower()
    with readable(path):
        if suffix == ".xml":
            return _from_ddi(path)
        is_text = suffix in (".dcf", ".json", *TABLE_FORMATS["text"].split())
        encoding = encoding if is_text and not fits(path.read_bytes(), "utf-8") else None
        if suffix in (".dcf", ".json"):
            text = whole_text(path, encoding, notices)
            is_json = text.lstrip().startswith("{")
            content = json.loads(text, parse_float=_number) if is_json else _cspro_as_json(text)
            return _from_cspro(content, path.name)
    has_footer = is_text or suffix in TABLE_FORMATS["sheets"].split()
    with silently() as said:  # a position of 99 is no suspect, and a field may be called "total"
        table = read_table(path, encoding=encoding, footer_rows=0 if has_footer else None)
    for guess in coded(said, "encoding_guessed"):
        notices.add(guess, code=guess.code, **guess.values)
    return _from_table(table, path.name)


def _number(text: str) -> float:
    return int(float(text)) if float(text).is_integer() else float(text)


def _telling(labels: dict[float, str]) -> dict[float, str]:
    """Without the labels that only repeat their number, which leave an age a number."""
    tidied = {number: tidy(label) for number, label in labels.items()}
    return {n: label for n, label in tidied.items() if label and label != str(n)}


# A layout table


def _from_table(table: pd.DataFrame, source: str) -> Dictionary:
    columns = {
        meaning: as_text(table[name])
        for meaning, spellings in _HEADINGS.items()
        for name in table.columns
        if fold(name) in spellings
    }
    if "name" not in columns or not columns.keys() & {"width", "end"}:
        raise SaekitError(
            f"A layout table needs the columns name, start, and width or end. {source} has "
            f"{listing(table.columns, 10)}."
        )
    rows = pd.DataFrame(columns).reindex(columns=list(_HEADINGS), fill_value="").to_dict("records")
    widths = [int(row["width"]) for row in rows if row["width"].isdecimal()]
    if len(widths) > 2 and re.match(TOTAL, rows[-1]["name"]) and widths[-1] == sum(widths[:-1]):
        del rows[-1]  # the length of the line, not a field
    placed: list[tuple[str, Field]] = []
    for row in rows:
        after = max((f.end for code, f in placed if code in ("", row["record"])), default=0)
        placed.append((row["record"], _table_field(row, after, source)))
    markers = [each for _, each in placed if each.kind == "record"]
    codes = list(dict.fromkeys(code for code, each in placed if code and each.kind != "record"))
    if len({(each.start, each.width) for each in markers}) != bool(codes):
        raise SaekitError(
            f"For lines of several kinds, {source} needs one row of type 'record', for the place "
            "where a line says its kind, and a column 'record' with the kind that each field "
            "belongs to, such as H or P."
        )
    records = []
    for code in codes or [""]:
        fields = (f for owner, f in placed if owner in ("", code) and f.kind != "record")
        records.append(Record(code, (code,), tuple(fields)))
    return Dictionary(tuple(records), next(iter(markers), None), leader=records[0])


def _table_field(row: dict[Any, str], after: int, source: str) -> Field:
    def refuse(fault: str) -> SaekitError:
        return SaekitError(f"In {source}, the field '{row['name']}' {fault}.")

    given = {key: row[key] for key in ("start", "width", "end", "decimals") if row[key]}
    if not row["name"] or not all(text.isdecimal() for text in given.values()):
        raise refuse("needs a name, and whole numbers for its start, width, end and decimals")
    start = int(given.get("start", after + 1))
    width = int(given["width"]) if "width" in given else int(given.get("end", 0)) - start + 1
    if start < 1 or width < 1 or int(given.get("end", start + width - 1)) != start + width - 1:
        raise refuse(
            "has a start, width and end that do not fit. A line's first character is at 1, and "
            "end is the place of the field's last one"
        )
    if fold(row["type"]) not in _TYPES:
        raise refuse(f"has the type '{row['type']}'. Write number, text or record")
    pairs = [
        re.fullmatch(rf"\s*({_NUMBER})\s*=(.+)", p) for p in row["labels"].split(";") if p.strip()
    ]
    if not all(pairs):
        raise refuse("has labels that are not written as 1=Tin; 2=Tile")
    labels = {_number(pair[1]): pair[2] for pair in pairs if pair}
    decimals = int(given.get("decimals", 0))
    kind = _TYPES[fold(row["type"])] or ("number" if decimals or labels else None)
    return Field(row["name"], start - 1, width, kind, decimals, _telling(labels))


# CSPro


def _from_cspro(content: dict[str, Any], source: str) -> Dictionary:
    levels = content.get("levels", [])
    if not any(level.get("records") for level in levels):
        raise SaekitError(f"{source} is not a CSPro dictionary, or describes no records.")
    place = content.get("recordType", {})
    marker = Field("", place.get("start", 1) - 1, place.get("length", 0), "text")
    links: dict[str, list[Any]] = {}
    ids = [_cspro_fields(level.get("ids", {}).get("items", []), 0, links)[0] for level in levels]
    # Every line has room for the ids of all levels, and its own items follow.
    front = max([marker.end, *(each.end for level in ids for each in level)])
    records = []
    for depth, level in enumerate(levels):
        for record in level.get("records", []):
            own, end = _cspro_fields(record.get("items", []), front, links)
            fields = (*(each for above in ids[: depth + 1] for each in above), *own)
            names = (record["name"], _cspro_label(record))
            records.append(Record(record.get("recordType", "").strip(), names, fields, end))
    return Dictionary(tuple(records), marker if marker.width else None, erased="~")


def _cspro_fields(
    items: list[dict[str, Any]], start: int, links: dict[str, list[Any]]
) -> tuple[list[Field], int]:
    """The fields of these items, and where they end. Repeated ones are numbered, as ``CROP_2``."""
    fields: list[Field] = []
    parents: list[Field] = []
    end = start
    for item, following in zip(items, [*items[1:], {}], strict=False):
        width, times = item.get("length", 1), item.get("occurrences", {}).get("maximum", 1)
        if item.get("subitem"):
            offset: Any = item["start"] - 1 - parents[0].start if "start" in item else None
            starts = [p.start + item.get("subitemOffset", offset) for p in parents]
        else:
            starts = [item["start"] - 1 if "start" in item else start]
            start = starts[0] + width * times
            end = max(end, start)
        starts = [first + width * turn for first in starts for turn in range(times)]
        if (content := fold(tidy(item.get("contentType", "numeric")))) in _KEPT_OUTSIDE:
            continue
        if (kind := _TYPES.get(content)) is None:
            raise ValueError(f"the item {item['name']} has the unknown type '{content}'")
        labels, missing = _cspro_values(item, links) if kind == "number" else ({}, ())
        if kind == "number" and following.get("subitem") and not item.get("subitem"):
            kind = None  # its parts may have blanks between them
        reading = (kind, item.get("decimals", 0), labels, missing, _cspro_label(item))
        one = Field(item["name"], starts[0], width, *reading)
        each = [replace(one, name=f"{one.name}_{n}", start=at) for n, at in enumerate(starts, 1)]
        fields += each if len(each) > 1 else [one]
        parents = parents if item.get("subitem") else each
    return fields, end


def _cspro_values(
    item: dict[str, Any], links: dict[str, list[Any]]
) -> tuple[dict[float, str], tuple[float, ...]]:
    """The labels and the missing codes of an item's first value set. Ranges name no value."""
    sets = item.get("valueSets", [])
    for each in sets:
        if each.get("values") and "link" in each:
            links[each["link"]] = each["values"]
    labels: dict[float, str] = {}
    missing = []
    for value in (sets[0].get("values") or links.get(sets[0].get("link"), [])) if sets else []:
        for pair in value.get("pairs", []):
            if re.fullmatch(_NUMBER, written := str(pair.get("value", "")).strip()):
                if "special" in value:
                    missing.append(_number(written))
                else:
                    labels.setdefault(_number(written), _cspro_label(value))
    return _telling(labels), tuple(missing)


def _cspro_label(part: dict[str, Any]) -> str:
    return next((label.get("text", "") for label in part.get("labels", [])), "")


def _cspro_as_json(text: str) -> dict[str, Any]:
    """A dictionary of CSPro 7 or older, in the form that CSPro 8 gives it."""
    content: dict[str, Any] = {"levels": []}
    items: list[dict[str, Any]] = []
    for section, lines in _sections(text):
        keys = dict(reversed(lines))
        part = {"name": keys.get("name", ""), "labels": _first_language(keys.get("label", ""))}
        if section == "dictionary":
            start, length = (int(keys.get(f"recordtype{key}", 1)) for key in ("start", "len"))
            content["recordType"] = {"start": start, "length": length}
        elif section == "level":
            content["levels"].append({"ids": {"items": (items := [])}, "records": []})
        elif section == "record":
            code = keys.get("recordtypevalue", "").strip("'\"")
            record = part | {"recordType": code, "items": (items := [])}
            content["levels"][-1]["records"].append(record)
        elif section == "item":
            item = {
                "start": int(keys["start"]),
                "length": int(keys.get("len", 1)),
                "contentType": fold(keys.get("datatype", "numeric")),
                "subitem": fold(keys.get("itemtype", "")) == "subitem",
                "occurrences": {"maximum": int(keys.get("occurrences", 1))},
                "decimals": int(keys.get("decimal", 0)),
                "valueSets": [],
            }
            items.append(part | item)
        elif section == "valueset":
            link = {"link": keys["link"]} if "link" in keys else {}
            items[-1]["valueSets"].append({"values": _old_values(lines)} | link)
    return content


def _sections(text: str) -> Iterator[tuple[str, list[tuple[str, str]]]]:
    parts = re.split(r"(?m)^\s*\[(\w+)\][ \t]*$", text)
    for name, body in zip(parts[1::2], parts[2::2], strict=True):
        lines = (line.partition("=") for line in body.split("\n"))
        yield fold(name), [(fold(key), value.strip()) for key, is_pair, value in lines if is_pair]


def _old_values(lines: list[tuple[str, str]]) -> list[dict[str, Any]]:
    """``Value=9;Not stated``, and then perhaps ``Name=MISSING,Special``."""
    values: list[dict[str, Any]] = []
    for key, written in lines:
        if key == "value":
            code, has_label, label = written.partition(";")
            if has_label or not values:  # without a label it continues the value above
                values.append({"labels": _first_language(label), "pairs": []})
            if ":" not in code:
                values[-1]["pairs"] += [{"value": each.strip("'")} for each in code.split()]
        elif key == "name" and values and fold(written).endswith("special"):
            values[-1]["special"] = written
    return values


def _first_language(label: str) -> list[dict[str, str]]:
    return [{"text": label.partition("|")[0]}]


# IPUMS


def _from_ddi(path: Path) -> Dictionary:
    root = ElementTree.parse(path).getroot()
    variables = root.findall("{*}dataDscr/{*}var")
    placed = [v for v in variables if v.find("{*}location[@StartPos]") is not None]
    delimited = re.search("delimited|csv", root.findtext(".//{*}fileTxt/{*}format", ""))
    if not placed or placed != variables or delimited or len(root.findall("{*}fileDscr")) > 1:
        raise SaekitError(
            f"{path.name} is not the codebook of one fixed-width file, with a start for each "
            "variable. A CSV or Stata extract needs no layout=."
        )
    fields = [(v.get("rectype", "").split(), _ddi_field(v)) for v in variables]
    groups = root.findall(".//{*}fileStrc[@type='hierarchical']/{*}recGrp")
    marker = next((f for _, f in fields if f.name in {g.get("recidvar") for g in groups}), None)
    records = []
    for code, name in [(g.get("rectype", ""), g.findtext("{*}labl", "")) for g in groups] or [
        ("", "")
    ]:
        own = [each for owners, each in fields if not (code and owners) or code in owners]
        length = max(each.end for each in own)
        records.append(Record(code, (name,), tuple(f for f in own if f is not marker), length))
    # The others name the variable that ties them to the household.
    leaders = [r for r, g in zip(records, groups, strict=False) if not g.get("keyvar")]
    charset = root.find(".//{*}fileType[@charset]")
    encoding = "ISO-8859-1" if charset is None else charset.get("charset")
    leader = leaders[0] if len(leaders) == 1 else None
    return Dictionary(tuple(records), marker, leader, encoding, pads_lines=True)


def _ddi_field(variable: ElementTree.Element) -> Field:
    place = variable.findall("{*}location")[0].attrib
    start = int(place["StartPos"]) - 1
    width = int(place["EndPos"]) - start if "EndPos" in place else int(place["width"])
    name, decimals = variable.attrib["name"], int(variable.get("dcml") or 0)
    question = variable.findtext("{*}labl", "")
    if variable.find("{*}varFormat[@type='character']") is not None:
        return Field(name, start, width, "text", question=question)

    def value(written: str) -> float:
        return _number(written if "." in written else f"{written}e-{decimals}")

    # An amount has no categories; its codes for no answer are in a note, as "99999 = N.I.U."
    noted = re.findall(
        rf"({_NUMBER}) *= *(.+)", variable.findtext("{*}codInstr", "").replace(",", "")
    )
    labels = {value(code): label for code, label in noted if means_no_answer(label)}
    missing = []
    for category in variable.findall("{*}catgry"):
        if re.fullmatch(_NUMBER, code := category.findtext("{*}catValu", "").strip()):
            if category.get("missing") == "Y":
                missing.append(value(code))
            else:
                labels[value(code)] = category.findtext("{*}labl", "")
    return Field(name, start, width, "number", decimals, _telling(labels), tuple(missing), question)
