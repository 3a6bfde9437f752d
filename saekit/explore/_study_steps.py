"""The part of the study form that prepares one file, and the keys that it writes."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets

from saekit.core.columns import fold, has_column
from saekit.core.messages import SaekitError
from saekit.data.readers.formats import fixed_width_format
from saekit.explore._base import Ticks, menu, text, tick
from saekit.explore._study_files import Files

NONE = "(none)"
# Each joined file: the name of its controls, and its label.
_JOINS = {"persons": "File of persons", "join": "Join a table", "join_2": "Join another"}
# Each box of lines: its label, and an example.
_LINES = {
    "missing_values": ("No-answer codes", "spending = 9998, 9999"),
    "rename": ("Rename", "hv024 = region"),
    "recode": ("Recode", "roof: Iron sheets = metal"),
    "derive": ("Derive", "income = spending / members\ntown = concat(prov, pad(mun, 2))"),
    "within": ("Codes that restart", "town = province"),
    "summarise": ("From the persons", "members = count()\nchildren = count(age < 15)"),
    "persons_missing_values": ("Their no-answer codes", "age = 98, 99"),
}
_LABEL_WIDTH = "150px"


def choices(names: Iterable[str]) -> list[tuple[str, str]]:
    """The options of a list in which nothing need be chosen."""
    return [(NONE, ""), *((name, name) for name in names)]


def offer(control: Any, names: Sequence[str], usual: Iterable[str] = ()) -> None:
    """List these names, keeping the choice if it is still there, or else taking a usual one."""
    if list(control.options) != choices(names):
        kept = [n for wanted in (control.value, *usual) for n in names if fold(n) == fold(wanted)]
        with control.hold_trait_notifications():
            control.options = choices(names)
        control.value = kept[0] if kept else ""


def show(control: Any, shown: object) -> None:
    """Hide a control until it is needed."""
    control.layout.display = None if shown else "none"


def side_by_side(*columns: Sequence[Any], label_width: str = _LABEL_WIDTH) -> Any:
    """Columns of controls, which stand below each other in a narrow window."""
    for control in (control for column in columns for control in column):
        if isinstance(control, Ticks):
            control.children[0].layout.min_width = label_width
        else:
            control.style.description_width, control.layout.width = label_width, "auto"
    look = {"flex": "1 1 400px", "max_width": "600px"}
    boxes = [ipywidgets.VBox(list(column), layout=look) for column in columns]
    return ipywidgets.Box(boxes, layout={"flex_flow": "row wrap"})


class Steps:
    """The controls that name and prepare the survey or the census."""

    def __init__(self, role: str, files: Files, file: str) -> None:
        self.role, self.files = role, files
        self.own: dict[str, Any] = {
            "file": menu(f"{role.title()} file", dict(choices(files.tables)), file),
            "layout": menu("Its layout", dict(choices([*files.dictionaries, *files.tables]))),
            "record": menu("Its record", dict(choices([]))),
            "persons_record": menu("Their record", dict(choices([]))),
            "crosswalk": menu("Changed areas", dict(choices(files.tables))),
            "crosswalk_for": menu("Their column", dict(choices([]))),
            "where": text("Keep rows where"),
            "drop": tick("Leave out rows with blanks"),
        }
        self.own["where"].placeholder = "result == 1"
        for name, label in _JOINS.items():
            self.own[name] = menu(label, dict(choices(files.tables)))
            self.own[f"{name}_on"] = Ticks("Matched by", []).add_class("sae-keys")
        for name, (label, example) in _LINES.items():
            self.own[name] = ipywidgets.Textarea(
                description=label, placeholder=example, rows=2, continuous_update=False
            )
        self._column_list = ipywidgets.HTML(layout={"max_height": "90px", "overflow": "auto"})
        self._opened: dict[str, Any] = {}

    @property
    def controls(self) -> dict[str, Any]:
        """The controls under their names in the whole form."""
        return {
            self.role if name == "file" else f"{self.role}_{name}": control
            for name, control in self.own.items()
        }

    def file_controls(self) -> list[Any]:
        return [self.own[name] for name in ("file", "layout", "record")]

    def page(self) -> Any:
        persons = ("persons", "persons_record", "persons_on", "summarise", "persons_missing_values")
        files = (*persons, "join", "join_on", "join_2", "join_2_on", "crosswalk", "crosswalk_for")
        columns = ("missing_values", "rename", "recode", "derive", "within", "where", "drop")
        boxes = side_by_side(*([self.own[name] for name in names] for names in (columns, files)))
        return ipywidgets.VBox([boxes, self._column_list])

    def follow(self) -> None:
        """Bring the lists up to date with the chosen files, and show the controls that apply."""
        own, file = self.own, self.own["file"].value
        is_fixed = bool(fixed_width_format(Path(file)))
        if self._is_new("file", file):
            twins = [name for name in self.files.dictionaries if _stem(name) == _stem(file)]
            own["layout"].value = twins[0] if is_fixed and twins else ""
        records = self.files.records(own["layout"].value) if own["layout"].value else []
        offer(own["record"], records, records)
        offer(own["persons_record"], records, [r for r in records if r != own["record"].value])
        known = self._columns_so_far()
        for name in _JOINS:
            theirs = self.files.columns(self._table(name))
            shared = [column for column in theirs if has_column(known, column)]
            if own[f"{name}_on"].options != tuple(shared):
                own[f"{name}_on"].options = tuple(shared)
            if self._is_new(name, (self._table(name), bool(shared))):
                own[f"{name}_on"].value = () if self._rows_are_persons(name) else tuple(shared)
            show(own[f"{name}_on"], own[name].value)
            known += theirs if name != "persons" else []
        if own["persons"].value and not own["summarise"].value:
            own["summarise"].value = "members = count()"
        offer(own["crosswalk_for"], list(dict.fromkeys(known)))
        self._column_list.value = "".join(
            f'<div style="line-height:1.5"><b>{label}:</b> {escape(", ".join(columns))}</div>'
            for name, label in (("file", "Columns of the file"), ("persons", "Of the persons"))
            if (columns := self.files.columns(self._table(name)))
        )
        show(own["layout"], is_fixed)
        show(own["record"], records)
        show(own["persons_record"], records and own["persons"].value == file)
        for name in ("summarise", "persons_missing_values"):
            show(own[name], own["persons"].value)
        show(own["join_2"], own["join"].value or own["join_2"].value)
        show(own["crosswalk_for"], own["crosswalk"].value)

    def keys(self) -> dict[str, Any]:
        """The section's keys, with the files by their names."""
        own = {name: control.value for name, control in self.own.items()}
        keys: dict[str, Any] = self._table("file") | {
            "missing": "drop" if own["drop"] else None,
            "missing_values": self._codes("missing_values"),
            "rename": self.pairs("rename"),
            "recode": self.recodes(),
            "derive": self.pairs("derive"),
            "within": {name: _parts(up) for name, up in self.pairs("within").items()},
            "where": own["where"].strip(),
            "join": [],
        }
        for name in (name for name in _JOINS if own[name]):
            if not (on := list(own[f"{name}_on"])):
                raise SaekitError(
                    f"Under 'Matched by', tick the columns that tie {own[name]} to the "
                    f"{self.role}. If none is listed, first rename or derive one."
                )
            join = self._table(name) | {"on": on}
            if name == "persons":
                codes = self._codes("persons_missing_values")
                join |= {"missing_values": codes or None, "summarise": self.pairs("summarise")}
            if self._rows_are_persons(name):
                keys |= {"summarise_by": on, "summarise": join["summarise"]}
                keys["missing_values"] |= codes
            else:
                keys["join"].append(join)
        if own["crosswalk"]:
            if not own["crosswalk_for"]:
                raise SaekitError(f"Choose the column whose codes {own['crosswalk']} changes.")
            keys["crosswalk"] = {own["crosswalk_for"]: own["crosswalk"]}
        return {name: value for name, value in keys.items() if value}

    def pairs(self, box: str) -> dict[str, str]:
        """The lines of a box, each written as ``name = value``."""
        parts = [line.partition("=") for line in self._lines(box)]
        for name, _, value in parts:
            if not (name.strip() and value.strip()):
                raise self._misspelt(box, f"{name}{_}{value}")
        return {name.strip(): value.strip() for name, _, value in parts}

    def recodes(self) -> dict[str, dict[str, Any]]:
        """The lines ``column: old = new``. Nothing after the sign makes a blank."""
        recodes: dict[str, dict[str, Any]] = {}
        for line in self._lines("recode"):
            column, _, change = line.partition(":")
            old, sign, new = change.rpartition("=")
            if not (column.strip() and old.strip() and sign):
                raise self._misspelt("recode", line)
            recodes.setdefault(column.strip(), {})[old.strip()] = _typed(new.strip())
        return recodes

    def write(self, box: str, lines: Iterable[str]) -> None:
        """Put these lines in a box."""
        self.own[box].value = "\n".join(lines)
        self.own[box].rows = min(max(len(self._lines(box)), 2), 5)

    def write_recodes(self, recodes: Mapping[str, Mapping[str, Any]]) -> None:
        changes = ((column, *pair) for column in recodes for pair in recodes[column].items())
        self.write("recode", (f"{column}: {old} = {new}" for column, old, new in changes))

    def _lines(self, box: str) -> list[str]:
        return [line for line in self.own[box].value.splitlines() if line.strip()]

    def _misspelt(self, box: str, line: str) -> SaekitError:
        label, example = _LINES[box]
        return SaekitError(
            f"Under '{label}' for the {self.role}, the line \"{line.strip()}\" cannot be read. "
            f"Write one on each line, as in: {example.splitlines()[0]}"
        )

    def _codes(self, box: str) -> dict[str, list[Any]]:
        return {name: list(map(_typed, _parts(codes))) for name, codes in self.pairs(box).items()}

    def _table(self, name: str) -> dict[str, Any]:
        """A file with its layout and record. A second fixed-width file has the first one's."""
        file, layout = self.own[name].value, self.own["layout"].value
        if not (layout and fixed_width_format(Path(file))):
            return {"file": file}
        if file != self.own["file"].value:
            twins = [other for other in self.files.dictionaries if _stem(other) == _stem(file)]
            return {"file": file, "layout": twins[0]} if twins else {"file": file}
        record = self.own["record" if name == "file" else "persons_record"].value
        return {"file": file, "layout": layout, "record": record or None}

    def _rows_are_persons(self, name: str) -> bool:
        return name == "persons" and self._table(name) == self._table("file")

    def _columns_so_far(self) -> list[str]:
        """The file's columns as renamed, and the derived ones."""
        columns = self.files.columns(self._table("file"))
        try:
            renamed = {fold(old): new for old, new in self.pairs("rename").items()}
            return [*(renamed.get(fold(name), name) for name in columns), *self.pairs("derive")]
        except SaekitError:  # the view shows it
            return columns

    def _is_new(self, name: str, state: Any) -> bool:
        earlier, self._opened[name] = self._opened.get(name), state
        return earlier != state


def _stem(file: str) -> str:
    return fold(file.partition(".")[0])


def _parts(written: str) -> list[str]:
    return [part.strip() for part in written.split(",") if part.strip()]


def _typed(written: str) -> Any:
    """A number if it is written as one. A code with a leading zero stays text."""
    for kind in (int, float):
        try:
            if str(kind(written)) == written and written[-1].isdigit():
                return kind(written)
        except ValueError:
            pass
    return written
