"""Text files in which each value has its own place in the line, as censuses are often kept."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from saekit.core.columns import fold, has_column
from saekit.core.messages import SaekitError, counted, listing
from saekit.data.readers import cells
from saekit.data.readers.decoding import pieces
from saekit.data.readers.dictionaries import Field, Record, read_dictionary
from saekit.data.readers.integrity import check_gzip_size, damaged
from saekit.data.readers.rules import marker_texts, without_markers
from saekit.data.readers.source import Block, Source, column_names

PIECE_SIZE = 16 << 20  # characters parsed at a time
_SAMPLE_SIZE = 1 << 20
_NUMBER = r"^[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)$"
_BLANK = r"^(?:\.?|\*+|NA)$"  # CSPro fills a field with stars when it has no usable value


@dataclass
class _Lines:
    """Some lines of the file, and their numbers in it."""

    text: pa.Array
    numbers: np.ndarray

    def where(self, chosen: np.ndarray) -> "_Lines":
        return self if chosen.all() else _Lines(self.text.filter(chosen), self.numbers[chosen])

    def followed_by(self, more: "_Lines") -> "_Lines":
        # ASCII lines can be cut either way; others must stay as they were found to be.
        plain = all(pc.string_is_ascii(self.text.cast(pa.string())).to_pylist())
        kind = more.text.type if plain else self.text.type
        text = pa.concat_arrays([self.text.cast(kind), more.text.cast(kind)])
        return _Lines(text, np.r_[self.numbers, more.numbers])

    def lengths(self) -> np.ndarray:
        measure = pc.binary_length if self.text.type == pa.binary() else pc.utf8_length
        return measure(self.text).to_numpy()

    def cut(self, start: int, end: int) -> pa.Array:
        """What each line has at these places, without blanks around it."""
        if self.text.type == pa.binary():
            part = pc.binary_slice(self.text, start, end).cast(pa.string())
        else:
            part = pc.utf8_slice_codeunits(self.text, start, end)
        return pc.ascii_trim_whitespace(part)

    def first(self, chosen: np.ndarray | pa.Array) -> str:
        return f"{self.numbers[np.asarray(chosen).argmax()]:,}"


class FixedWidthSource(Source):
    usable_options = frozenset({"types", "encoding", "labels", "layout", "record"})

    def open(self) -> None:
        if self.whole and self.path.suffix.lower() == ".gz":
            check_gzip_size(self.path)
        self._dictionary = read_dictionary(self.options.layout, self.notices, self.options.encoding)
        self._record = self._choose_record()
        self.description = repr(self._record)
        with closing(self._pieces(_SAMPLE_SIZE)) as parts:  # type: ignore[type-var]
            sample = next(parts, None)
        if sample is None:
            raise SaekitError(f"{self.name} is empty. Export it again.")
        self._leader = self._choose_leader(*sample)
        own = [fold(field.name) for field in self._record.fields]
        fields = [(self._record, field) for field in self._record.fields]
        if self._leader:
            fields += [(self._leader, f) for f in self._leader.fields if fold(f.name) not in own]
        self.columns = column_names([field.name for _, field in fields], self.name, self.notices)
        self._markers = self.options.markers(self.columns, self.name)
        self._fields: dict[str, tuple[Record, Field]] = {}
        lines = {r.code: self._lines_of(r, *sample) for r in (self._record, self._leader) if r}
        self._check_reach(lines[self._record.code])
        for column, (record, field) in zip(self.columns, fields, strict=True):
            kind = self._kind(column, field, lines[record.code])
            self._fields[column] = record, replace(field, kind=kind)
            if field.labels:
                self.value_labels[column] = field.labels

    def questions(self) -> dict[str, str]:
        return {column: f.question for column, (_, f) in self._fields.items() if f.question}

    def certain_kind(self, column: str) -> str | None:
        field = self._fields[column][1]
        if field.kind == "text":
            return "text"
        return "real" if field.decimals and not field.labels else None

    def blocks(self, columns: Sequence[str], rows: int) -> Iterator[Block]:
        carried = any(self._fields[column][0] is not self._record for column in columns)
        last_leader, found = None, 0
        for lines, codes in self._pieces(PIECE_SIZE):
            own = above = self._lines_of(self._record, lines, codes)
            if self._leader and carried:
                leaders = self._lines_of(self._leader, lines, codes)
                if last_leader is not None:  # a household's members may run on into this piece
                    leaders = last_leader.followed_by(leaders)
                above = self._leader_of_each(own, leaders, self._leader)
                last_leader = _Lines(leaders.text[-1:], leaders.numbers[-1:])
            found += len(own.text)
            if len(own.text):
                yield {
                    c: self._values(c, own if self._fields[c][0] is self._record else above)
                    for c in columns
                }
        if not found:
            raise SaekitError(
                f"{self.name} has no lines of the record '{self._record.names[0]}'. Check that "
                "the layout belongs to this file."
            )

    def _choose_record(self) -> Record:
        records, wanted = self._dictionary.records, self.options.record
        if wanted is None and len(records) == 1:
            return records[0]
        key = fold(wanted)
        exact = [r for r in records if key in map(fold, (r.code, *r.names))]
        by_word = [r for r in records if key in re.split(r"[\W_]+", fold(" ".join(r.names)))]
        if wanted is not None and len(exact or by_word) == 1:
            return (exact or by_word)[0]
        if not self._dictionary.marker:
            raise SaekitError(f"The lines of {self.name} are all of one kind. Leave out record=.")
        names = [record.names[0] or record.code for record in records]
        raise SaekitError(
            f"{self.name} has the records {listing(names, 20)}"
            + ("" if wanted is None else f", and record={wanted!r} does not name one of them")
            + f". Say which one to read, as in record={names[0]!r}."
        )

    def _choose_leader(self, lines: _Lines, codes: pa.Array | None) -> Record | None:
        """The record whose columns each row also gets, if the file starts in that order."""
        leader = self._dictionary.leader
        if leader is None or leader is self._record or codes is None or not len(codes):
            return None
        return leader if _same_code(codes[0].as_py(), leader.code) else None

    def _check_reach(self, sample: _Lines) -> None:
        """Lines of one length that stop short of a table's last field suggest a wrong table."""
        lengths, reach = np.unique(sample.lengths()), max(f.end for f in self._record.fields)
        if self._record.length is None and len(lengths) == 1 and lengths[0] < reach:
            self.notices.add(
                f"The lines of {self.name} have {lengths[0]:,} characters, but the layout reaches "
                f"to {reach:,}. Check its positions: a line's first character is at 1.",
                code="layout_longer_than_lines",
                file=self.name,
            )

    def _kind(self, column: str, field: Field, sample: _Lines) -> str:
        declared = [
            kind for name, kind in (self.options.types or {}).items() if has_column([column], name)
        ]
        if declared == ["text"]:
            return "text"
        if field.kind == "text" or (field.width > 18 and not field.decimals and field.kind):
            return "text"  # no whole number is that long, but codes are
        if field.kind == "number":
            return "number"
        texts = self._written(column, field, sample).drop_null().unique()
        are_numbers = cells.matches(texts, f"{_NUMBER}|{_BLANK}").true_count == len(texts)
        return "number" if are_numbers and field.width <= 18 else "text"

    def _pieces(self, size: int) -> Iterator[tuple[_Lines, pa.Array | None]]:
        """The lines that hold data, and each one's record code."""
        dictionary, line = self._dictionary, 1
        passed_over: Counter[str] = Counter()
        encoding = self.options.encoding or dictionary.encoding
        for piece in pieces(self.path, encoding, size, self.notices):
            piece = piece.rstrip("\x1a")  # the end mark of DOS
            text = pc.split_pattern(pa.array([piece.removesuffix("\n")]), "\n").flatten()
            lines = _Lines(text, np.arange(line, line + len(text)))
            line += len(text)
            lines = lines.where(np.asarray(pc.not_equal(pc.ascii_rtrim_whitespace(text), "")))
            if dictionary.erased:
                erased = np.asarray(pc.starts_with(lines.text, dictionary.erased))
                passed_over[dictionary.erased] += int(erased.sum())
                lines = lines.where(~erased)
            by_table = dictionary.records[0].length is None
            if piece.isascii() or (by_table and _placed_by_bytes(lines.text)):
                lines.text = lines.text.cast(pa.binary())
            codes = None
            if marker := dictionary.marker:
                codes = lines.cut(marker.start, marker.end)
                passed_over += self._unknown_records(lines, codes)
            if not piece.endswith("\n") and len(lines.text):
                self._check_last_line(lines, codes)
            yield lines, codes
        if passed_over := +passed_over:
            self.notices.add(
                f"Left out {counted(passed_over.total(), 'line')} of {self.name} that the layout "
                f"does not describe or that were deleted, marked {listing(passed_over)}.",
                code="lines_left_out",
                file=self.name,
                count=passed_over.total(),
            )

    def _unknown_records(self, lines: _Lines, codes: pa.Array) -> Counter[str]:
        records = self._dictionary.records
        unknown: Counter[str] = Counter()
        for entry in pc.value_counts(codes).to_pylist():
            if not any(_same_code(code := entry["values"], record.code) for record in records):
                if records[0].length is not None:  # a dictionary lists every record
                    raise SaekitError(
                        f"Line {lines.first(pc.equal(codes, code))} of {self.name} is of the "
                        f"record type '{code}', and the layout has only "
                        f"{listing(record.code for record in records)}. Check that the layout "
                        "belongs to this file."
                    )
                unknown[code] = entry["counts"]
        return unknown

    def _check_last_line(self, lines: _Lines, codes: pa.Array | None) -> None:
        """Without a line end, a last line that is shorter than all of its kind was cut."""
        alike = lines if codes is None else lines.where(np.asarray(pc.equal(codes, codes[-1])))
        lengths = alike.lengths()
        if len(lengths) > 2 and lengths[-1] < lengths[:-1].min() == lengths[:-1].max():
            raise damaged(self.name, f"it ends in the middle of line {lines.numbers[-1]:,}")

    def _lines_of(self, record: Record, lines: _Lines, codes: pa.Array | None) -> _Lines:
        """The record's lines, once their lengths are seen to fit it."""
        if codes is not None:
            own = [code for code in codes.unique().to_pylist() if _same_code(code, record.code)]
            lines = lines.where(np.asarray(pc.is_in(codes, pa.array(own, pa.string()))))
        if not len(lines.text):
            return lines
        lengths = lines.lengths()
        if record.length is None:  # a table may describe a part of the line
            return lines
        if self._dictionary.pads_lines:
            wrong = lengths < record.length
        else:  # blanks at the end are left off, but a number ends in a digit
            within = [
                n for f in record.fields if f.kind == "number" for n in range(f.start + 1, f.end)
            ]
            wrong = np.isin(lengths, within)
        if lengths.max() > record.length:
            wrong |= np.asarray(pc.not_equal(lines.cut(record.length, int(lengths.max())), ""))
        if wrong.any():
            raise SaekitError(
                f"Line {lines.first(wrong)} of {self.name} has {lengths[wrong][0]:,} characters, "
                f"which does not fit the {max(field.end for field in record.fields):,} of its "
                "layout. The layout may belong to another file, or the file may be damaged."
            )
        return lines

    def _leader_of_each(self, own: _Lines, leaders: _Lines, leader: Record) -> _Lines:
        """For each person's line, that of the household above it."""
        at = np.searchsorted(leaders.numbers, own.numbers) - 1
        above = _Lines(leaders.text.take(at), leaders.numbers[at])
        for shared in (field for field in leader.fields if field in self._record.fields):
            differs = pc.not_equal(*(each.cut(shared.start, shared.end) for each in (own, above)))
            if differs.true_count:
                raise SaekitError(
                    f"Line {own.first(differs)} of {self.name} has another '{shared.name}' than "
                    f"the '{leader.code}' line above it, so it cannot be given that line's "
                    "columns. A line is missing, or the file was sorted. With columns=, choose "
                    "only the record's own."
                )
        return above

    def _written(self, column: str, field: Field, lines: _Lines) -> pa.Array:
        texts = lines.cut(field.start, field.end)
        words = [t for t in marker_texts(self._markers.get(column, ())) if not cells.is_number(t)]
        return without_markers(texts, words)

    def _values(self, column: str, lines: _Lines) -> pa.Array:
        field = self._fields[column][1]
        texts = self._written(column, field, lines)
        if field.kind == "text":
            return texts
        values = cells.plain_numbers(texts, pa.int64())
        if values is None:
            texts = cells.blank_where(texts, cells.matches(texts, _BLANK))
            wrong = pc.and_not(pc.is_valid(texts), cells.matches(texts, _NUMBER))
            if wrong.true_count:
                raise SaekitError(
                    f"Line {lines.first(wrong)} of {self.name} has "
                    f"'{texts.filter(wrong)[0]}' at places {field.start + 1} to {field.end}, where "
                    f"the layout has the number '{column}'. Check that the layout belongs to this "
                    f"file. If the column holds codes, give types={{'{column}': 'text'}}; if this "
                    "means 'no answer', list it in missing_values=."
                )
            texts = pc.utf8_ltrim(texts, "+")
            values = cells.plain_numbers(texts, pa.int64())
        if values is None:  # a point that is written overrides an implied one
            values = texts.cast(pa.float64())
            implied = pc.divide(values, 10.0**field.decimals)
            values = pc.if_else(pc.match_substring(texts, "."), values, implied)
        elif field.decimals:
            values = pc.divide(values.cast(pa.float64(), safe=False), 10.0**field.decimals)
        return without_markers(values, field.missing)


def _same_code(written: str, code: str) -> bool:
    """A layout table that was read as numbers has lost the zero of record 01."""
    return written == code or (
        written.isdecimal() and written.lstrip("0") == code.lstrip("0") and code != ""
    )


def _placed_by_bytes(text: pa.Array) -> bool:
    """Some programs count an accented letter as two places; their lines are then even in bytes."""
    return len(pc.binary_length(text).unique()) < len(pc.utf8_length(text).unique())
