"""The steps that change which rows there are: the crosswalk, and ``where``."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from saekit.core.codes import as_text
from saekit.core.columns import has_column, numbers
from saekit.core.messages import SaekitError, counted, listing, note, warn
from saekit.data.preparation.calculation import Calculation, parse
from saekit.data.preparation.crosswalk import Crosswalk
from saekit.data.preparation.join import Join
from saekit.data.preparation.table import Step, Table, distinct, with_column

Missing = Literal["error", "drop"]
KEPT = "(kept)"
SHARE = "(share)"


class Redraw(Step):
    """The codes of one column on the new boundaries.

    With ``share_out``, a row of a split area comes once for each part, and `SHARE` has its share.
    """

    def __init__(self, earlier: Table, column: str, changes: Crosswalk, share_out: bool) -> None:
        super().__init__(earlier)
        self.column, self.changes, self.share_out = earlier.find(column), changes, share_out
        parents = [earlier.find(n) for n in changes.parents if has_column(earlier.columns, n)]
        self.changed = [self.column, *parents]
        self.splits = share_out and bool(changes.split_codes)
        self.columns = distinct(earlier.columns, [SHARE] * self.splits)

    def blocks(self, wanted: Sequence[str]) -> Iterator[pd.DataFrame]:
        if not self.splits and set(self.changed).isdisjoint(wanted):
            yield from self.earlier.blocks(wanted)
            return
        changes, shared = self.changes, [SHARE] * self.splits
        needed = [name for name in distinct(wanted, shared) if name in self.earlier.columns]
        rows = np.zeros(len(changes.old) + 1, dtype=np.int64)
        for block in self.earlier.blocks(distinct(needed, [self.column])):
            old = changes.find(block, self.column, self.source)
            rows += np.bincount(old + 1, minlength=len(rows))
            if self.splits and SHARE not in block:
                block = with_column(block, SHARE, 1.0)
            if not self.share_out:
                self._refuse_splits(old)
            yield changes.apply(block, self.column, self.source, shared)
        met = rows[1:] > 0
        # A sample may well miss an area that changed; a census should not miss them all.
        (warn if self.share_out and not met.any() else note)(
            f"The crosswalk was applied to '{self.column}' in {counted(rows[1:].sum(), 'row')} of "
            f"{self.source}, which has {met.sum():,} of its {counted(len(met), 'old code')}.",
            code="crosswalk_applied",
            column=self.column,
            rows=int(rows[1:].sum()),
            count=int(met.sum()),
        )
        changes.report(self.column, self.source, met)

    def _refuse_splits(self, old: np.ndarray) -> None:
        if (split := np.unique(old[(old >= 0) & (self.changes.parts[old] > 1)])).size:
            raise SaekitError(
                f"The crosswalk splits {listing(self.changes.old[split])}, but nothing says in "
                f"which part each row of {self.source} lies. Give a crosswalk of a smaller unit, "
                f"such as the cluster, with each one's '{self.column}' in a column of that name. "
                "Or merge the parts again in the other file."
            )


class SharedSize(Step):
    """A column of each row's people times its share in a part of a split area."""

    def __init__(self, earlier: Table, size: str | None) -> None:
        super().__init__(earlier)
        self.size, self.name = size, self.name_for(size)
        self.columns = [self.name if name == SHARE else name for name in earlier.columns]

    @staticmethod
    def name_for(size: str | None) -> str:
        return f"{size or 'rows'} in the part"

    def blocks(self, wanted: Sequence[str]) -> Iterator[pd.DataFrame]:
        others = [name for name in wanted if name != self.name]
        for block in self.earlier.blocks(distinct(others, [SHARE], filter(None, [self.size]))):
            size = numbers(block, self.size, self.source, allow_missing=True) if self.size else 1
            yield with_column(block, self.name, block[SHARE].to_numpy() * size)


def column_with_codes(table: Table, changes: Crosswalk, not_these: Sequence[str]) -> str:
    """The one column of areas that a crosswalk can be meant for."""
    values: dict[str, set[str]] = {c: set() for c in table.columns if not has_column(not_these, c)}
    met: dict[str, set[int]] = defaultdict(set)
    rows = 0
    for block in table.blocks(list(values)):
        rows += len(block)
        for name in list(values):
            values[name].update(as_text(block[name].drop_duplicates()))
            if len(values[name]) > 50_000 or any("." in text for text in values[name]):
                del values[name]
            else:
                met[name].update(np.unique(changes.find(block, name, table.source)).tolist())
    found = {n: len(met[n] - {-1}) for n in values if 2 * len(values[n]) <= rows}
    best = [name for name, count in found.items() if count and count == max(found.values())]
    if len(best) != 1:
        raise SaekitError(
            f"Say which column of {table.source} the crosswalk is for, as in "
            f"crosswalk={{'{best[0] if best else 'municipality'}': table}}. Its old codes can be "
            f"found in {listing(best) or 'no column of areas'}."
        )
    return best[0]


class Where(Step):
    """The last step: keep the rows that meet the condition, and refuse any that a join missed.

    With ``mark``, all rows stay, and the column `KEPT` says which meet it.
    """

    def __init__(
        self, earlier: Table, text: str | None, joins: Sequence[Join], missing: Missing, mark: bool
    ) -> None:
        super().__init__(earlier)
        self.text, self.joins, self.missing, self.mark = text, joins, missing, mark
        self._condition()

    def _condition(self) -> Calculation:
        tree = parse("True" if self.text is None else self.text, "where")
        return Calculation(tree, "where", self.earlier, filters=True)

    def blocks(self, wanted: Sequence[str]) -> Iterator[pd.DataFrame]:
        condition, seen, kept, unknown = self._condition(), 0, 0, 0
        unmatched: Counter[Join] = Counter()
        examples: dict[Join, list[str]] = defaultdict(list)
        for block in self.earlier.blocks(distinct(wanted, condition.columns)):
            holds = condition.truth(block)
            for join in (join for join in self.joins if join.mark in block):
                keys = block[join.mark][holds != 0].dropna()
                unmatched += Counter({join: len(keys)})
                examples[join] = distinct(examples[join], keys.unique()[:6])[:6]
            seen, kept = seen + len(block), kept + int((holds == 1).sum())
            unknown += int(np.isnan(holds).sum())
            # After the first fault, reading goes on only to count them all for the message.
            if unmatched or (unknown and self.missing == "error"):
                continue
            if self.mark:
                yield with_column(block, KEPT, holds == 1)
            elif (holds == 1).any():
                yield block if (holds == 1).all() else block[holds == 1]
        for join, count in unmatched.items():
            raise join.refusal(count, examples[join])
        condition.report()
        if self.text is not None:
            self._report(condition, seen, kept, unknown)

    def _report(self, condition: Calculation, seen: int, kept: int, unknown: int) -> None:
        where = f'where = "{self.text}"'
        fact = (
            f"{where} cannot be decided in {counted(unknown, 'row')} of {self.source}, because of "
            f"blanks in {listing(condition.columns)}."
        )
        if unknown and self.missing == "error":
            raise SaekitError(
                f'{fact} Say what to do with them, as in "not missing({condition.columns[0]}) and '
                "...\", or give missing='drop' to leave them out."
            )
        if not kept:
            raise SaekitError(f"No row of {self.source} meets {where}. Check the condition.")
        if unknown:
            warn(f"{fact} They were left out.", code="where_unknown", count=unknown)
        note(
            f"{where} kept {kept:,} of the {counted(seen, 'row')} of {self.source}.",
            code="where_kept",
            kept=kept,
            rows=seen,
        )
