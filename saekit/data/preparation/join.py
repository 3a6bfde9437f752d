"""Columns from a second file, found by a key: more about each household, or about its area."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from saekit.core.codes import as_text, match_codes
from saekit.core.columns import has_column, value_labels
from saekit.core.messages import SaekitError, counted, listing, note, warn
from saekit.data.preparation.keyed import KEY, Buckets, blank_rows, key_texts, keys_of
from saekit.data.preparation.table import (
    Step,
    Table,
    distinct,
    held_codes,
    is_numeric,
    labelled,
    labels_in,
)


@dataclass
class _Tally:
    rows: int = 0  # of the joined table
    used: int = 0
    used_again: int = 0
    matched: int = 0  # rows of the main table
    unmatched: int = 0
    repeated: int = 0
    examples: dict[str, list[str]] = field(default_factory=dict)
    conflicts: Counter[str] = field(default_factory=Counter)


class Join(Step):
    """Each row gets the columns of the one row of ``other`` that has its key.

    Rows that find none are marked in the column `mark`, because ``where`` may yet leave them out.
    """

    def __init__(
        self, earlier: Table, other: Table, on: Sequence[str], *, keep_unmatched: bool
    ) -> None:
        super().__init__(earlier)
        self.other, self.keep_unmatched = other, keep_unmatched
        self.on = {earlier.find(name): other.find(name) for name in on}
        rest = [name for name in other.columns if name not in self.on.values()]
        self.brought = [name for name in rest if not has_column(earlier.columns, name)]
        self.shared = {earlier.find(name): name for name in rest if name not in self.brought}
        if not self.brought:
            raise SaekitError(
                f"The join of {other.source} adds no column to {self.source}. To bring in a "
                "column whose name is taken, rename it in the join."
            )
        self.columns = [*earlier.columns, *self.brought]
        self.mark = f"(unmatched {len(self.columns)})"

    def blocks(self, wanted: Sequence[str]) -> Iterator[pd.DataFrame]:
        brought = [name for name in wanted if name in self.brought]
        if not brought:
            yield from self.earlier.blocks(wanted)
            return
        shared = {name: self.shared[name] for name in wanted if name in self.shared}
        own = self.earlier.blocks(distinct([n for n in wanted if n not in brought], self.on))
        first = next(own)
        # Labelled keys are few, and are matched as any other codes are.
        codes: dict[str, dict[str, None]] = {n: {} for n in self.on if value_labels(first, n)}
        labels: dict[str, dict[object, str]] = {}
        theirs = Buckets(self._other_blocks([*brought, *shared.values()], codes, labels))

        def keyed(block: pd.DataFrame) -> pd.DataFrame:
            keys = [
                self._in_their_codes(block, name, list(codes[name]), labels[name])
                if name in codes
                else block[name]
                for name in self.on
            ]
            return block.assign(**{KEY: keys_of(keys)})

        mine, tally = map(keyed, itertools.chain([first], own)), _Tally()
        parts = ([rows] for rows in Buckets(mine, on_disk=True)) if theirs.on_disk else [mine]
        for table, blocks in zip(theirs, parts, strict=True):
            yield from self._look_up(table, blocks, brought, shared, tally)
        self._report(tally)

    def refusal(self, count: int, examples: list[str]) -> SaekitError:
        """The error for the rows that found no match."""
        return SaekitError(
            f"{counted(count, 'row')} of {self.source} cannot be found in {self.other.source} by "
            f"{listing(self.on)}: {listing(examples[:5])}{' and others' * (len(examples) > 5)}. "
            "Check that both files write the key in the same way. If areas have changed, give a "
            "crosswalk. Otherwise leave such rows out with where, "
            'or give the join unmatched = "keep" to keep them with blanks.'
        )

    def _other_blocks(
        self,
        columns: list[str],
        codes: dict[str, dict[str, None]],
        labels: dict[str, dict[object, str]],
    ) -> Iterator[pd.DataFrame]:
        """The joined table with its keys. Fills in ``codes`` and ``labels`` for labelled keys."""
        blank, columns = 0, distinct(self.on.values(), columns)
        for block in self.other.blocks(columns):
            for name, theirs in self.on.items():
                labels.setdefault(name, {}).update(value_labels(block, theirs))
                if labels[name] or name in codes:
                    present = pd.unique(as_text(block[theirs]))
                    codes.setdefault(name, {}).update(dict.fromkeys(filter(None, present)))
            keys = keys_of([block[name] for name in self.on.values()])
            blank += int((keys == 0).sum())
            yield block[columns].assign(**{KEY: keys})
        if blank:
            raise SaekitError(
                f"{counted(blank, 'row')} of {self.other.source} have a blank in the key "
                f"{listing(self.on)}. Fill it in, or leave those rows out with the join's where."
            )

    def _in_their_codes(
        self, block: pd.DataFrame, name: str, theirs: list[str], labels: dict[object, str]
    ) -> pd.Series:
        """A column written as the joined table writes it; blank where that lacks the code."""
        index, codes = held_codes(block, name, self.source)
        found = match_codes(
            codes,
            theirs,
            column=name,
            source=self.source,
            reference_source=self.other.source,
            allow_unmatched=True,
            labels=value_labels(block, name),
            reference_labels=labels,
            any_spelling=True,
        )
        return pd.Series(pd.Categorical.from_codes(np.append(found, -1)[index], pd.Index(theirs)))

    def _look_up(
        self,
        table: pd.DataFrame,
        blocks: Iterable[pd.DataFrame],
        brought: list[str],
        shared: dict[str, str],
        tally: _Tally,
    ) -> Iterator[pd.DataFrame]:
        keys, labels = pd.Index(table[KEY]), labels_in(table)
        if keys.has_duplicates:
            again = table[keys.duplicated()].drop_duplicates(KEY)
            tally.repeated += len(again)
            tally.examples.setdefault("repeated", key_texts(again[:5], list(self.on.values())))
        if tally.repeated:
            return
        table = table.astype(dict.fromkeys(table.select_dtypes(bool), float))
        uses = np.zeros(len(table), dtype=np.int64)
        for block in blocks:
            at = keys.get_indexer(pd.Index(block[KEY]))
            uses += np.bincount(at[at >= 0], minlength=len(uses))
            tally.unmatched += int((at < 0).sum())
            found = table.reindex(at).set_axis(block.index)
            for name, theirs in shared.items():
                if differing := self._differing(block, name, found, theirs).sum():
                    tally.conflicts[name] += differing
            result = block.drop(columns=KEY).assign(**{name: found[name] for name in brought})
            if not self.keep_unmatched and (at < 0).any():
                marks = np.full(len(at), None, dtype=object)
                marks[at < 0] = key_texts(block[at < 0], list(self.on))
                result[self.mark] = marks
            if len(result):
                yield labelled(result, labels_in(block) | {n: labels.get(n) for n in brought})
        tally.rows, tally.matched = tally.rows + len(uses), tally.matched + int(uses.sum())
        tally.used += int((uses > 0).sum())
        tally.used_again += int((uses > 1).sum())
        for kind, rows in (("unused", uses == 0), ("used again", uses > 1)):
            if rows.any():
                tally.examples.setdefault(kind, key_texts(table[rows][:5], list(self.on.values())))

    def _differing(
        self, block: pd.DataFrame, name: str, found: pd.DataFrame, theirs: str
    ) -> np.ndarray:
        """The rows in which a column that both files have is not the same in both."""
        mine, other = block[name], found[theirs]
        known, labels = ~blank_rows(mine) & ~blank_rows(other), value_labels(found, theirs)
        if labels or value_labels(block, name):
            codes = list(filter(None, pd.unique(as_text(other))))
            mine = self._in_their_codes(block, name, codes, labels)
        elif is_numeric(mine) and is_numeric(other):
            a, b = (side.to_numpy(dtype=float, na_value=np.nan) for side in (mine, other))
            return known & (a != b) & ((a % 1 == 0) & (b % 1 == 0) | ~np.isclose(a, b, atol=0))
        return known & (keys_of([mine]) != keys_of([other]))

    def _report(self, tally: _Tally) -> None:
        other, key, examples = self.other.source, listing(self.on), tally.examples
        if tally.repeated:
            raise SaekitError(
                f"A joined table must have one row for each key, but {other} repeats "
                f"{counted(tally.repeated, 'key')} of {key}, such as "
                f"{listing(examples['repeated'])}. If the codes restart, add the columns of the "
                "larger units to the key. If it has a row for each person, use summarise."
            )
        if tally.conflicts:
            columns = ", ".join(f"'{name}' ({n:,} rows)" for name, n in tally.conflicts.items())
            raise SaekitError(
                f"Both {self.source} and {other} have these columns, with different values: "
                f"{columns}. Check that {key} is the right key. If it is, rename them in the join, "
                "or list the columns to read."
            )
        if self.keep_unmatched and not tally.matched:
            raise SaekitError(f"No row of {self.source} can be found in {other} by {key}.")
        unused = tally.rows - tally.used
        note(
            f"{counted(tally.matched, 'row')} of {self.source} were joined to {other} by {key}, "
            f"and {tally.unmatched:,} found no match. {unused:,} of its {tally.rows:,} keys were "
            "not needed.",
            code="joined",
            matched=tally.matched,
            unmatched=tally.unmatched,
            unused=unused,
        )
        # Where nearly every key serves one row, both files are meant to list the same units.
        if 10 * tally.used_again >= tally.used:
            return
        if tally.used_again:
            raise SaekitError(
                f"Nearly every row of {self.source} has a key {key} of its own, but "
                f"{counted(tally.used_again, 'key')} can be found in several rows, such as "
                f"{listing(examples['used again'])}. They would all get one row of {other}. "
                "Remove the repeated rows, or add a column to the key."
            )
        if unused and not self.keep_unmatched:
            warn(
                f"{unused:,} of the {tally.rows:,} keys {key} of {other} cannot be found in "
                f"{self.source}, so their rows are not used. Check that no row of {self.source} "
                'is missing. unmatched = "keep" in the join confirms it.',
                code="join_unused",
                count=unused,
            )
