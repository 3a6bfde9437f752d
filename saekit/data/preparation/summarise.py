"""A file with a row for each person, summarised to a row for each household."""

import ast
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from saekit.core.columns import fold, has_column
from saekit.core.messages import SaekitError, counted, listing, note, warn
from saekit.core.restarts import in_runs
from saekit.data.preparation.calculation import Calculation, parse
from saekit.data.preparation.keyed import KEY, Buckets, blank_rows, key_texts, keys_of
from saekit.data.preparation.table import Step, Table, distinct, labelled, labels_in

_LARGEST_MEAN_SIZE = 20
_RESTARTS = "If household numbers restart, name the columns of the larger units in the key too."


class Summary:
    """One of ``count(if)``, ``sum(x, if)``, ``mean``, ``min``, ``max`` and ``value(x, if)``."""

    def __init__(self, name: str, text: str | float, table: Table) -> None:
        self.name, self.what = name, f"The summary '{name}'"
        match parse(text, self.what):
            case ast.Call(ast.Name("count" as kind), [] | [_] as condition, []):
                parts = [ast.Constant(1), *condition]
            case ast.Call(
                ast.Name("sum" | "mean" | "min" | "max" | "value" as kind),
                [_] | [_, _] as parts,
                [],
            ):
                pass
            case _:
                raise SaekitError(
                    f'{self.what} is "{text}", but must be one of count(), sum(x), mean(x), '
                    "min(x), max(x) and value(x). Each may end with a condition, as in count(age < "
                    "15) or value(age, relation == 1). Combine summaries afterwards, with derive."
                )
        self.kind = kind
        self.value, self.condition = (
            Calculation(part, self.what, table) for part in [*parts, ast.Constant(1)][:2]
        )
        self.columns = distinct(self.value.columns, self.condition.columns)

    def parts(self, block: pd.DataFrame) -> pd.DataFrame:
        """What each person adds: a value, and whether it counts."""
        counts = self.condition.truth(block)
        rows = block[self.columns].reset_index(drop=True)[counts == 1]
        if self.kind == "value":
            values, labels = self.value.values(rows)
        else:
            values, labels = self.value.numbers(rows), {}
        own = pd.Series(values, rows.index)
        own = own.astype(float) if own.dtype.kind in "biu" else own
        parts = {self.name: own.reindex(range(len(block))), f"({self.name} counts)": counts}
        return labelled(pd.DataFrame(parts), {self.name: labels})

    def of_groups(self, rows: pd.DataFrame, group: np.ndarray) -> tuple[pd.Series, np.ndarray]:
        """Each household's summary, and the households in which `value` has several to pick."""
        counts, values = rows[f"({self.name} counts)"].to_numpy(), rows[self.name]
        chosen = np.bincount(group, counts == 1)
        if self.kind == "value":
            row = np.full(len(chosen), -1)
            row[group[counts == 1]] = np.flatnonzero(counts == 1)
            return values.reindex(row).reset_index(drop=True), np.flatnonzero(chosen > 1)
        # One unknown answer makes the household's figure unknown, and not merely smaller.
        unknown = np.bincount(group, np.isnan(counts) | ((counts == 1) & values.isna())) > 0
        result = values.groupby(group).agg("sum" if self.kind == "count" else self.kind)
        return result.mask(unknown), np.zeros(0, dtype=np.intp)


class Summarise(Step):
    """A row for each key, with the summaries and the ``carried`` columns, which must not vary."""

    def __init__(
        self,
        earlier: Table,
        by: Sequence[str],
        summaries: Mapping[str, str | float],
        carried: Sequence[str],
    ) -> None:
        super().__init__(earlier)
        self.by, self.texts = [earlier.find(name) for name in by], dict(summaries)
        if clashes := [name for name in summaries if has_column(self.by, name)]:
            raise SaekitError(f"The summary {listing(clashes)} is named like a key. Rename it.")
        for name, text in summaries.items():
            Summary(name, text, earlier)
        replaced = set(map(fold, summaries))
        self.columns = distinct(self.by, [c for c in carried if fold(c) not in replaced], summaries)

    def leave_out_varying(self, needed: Sequence[str]) -> None:
        """Keep only the columns that describe the household, and the ``needed`` ones."""
        carried = [name for name in self.columns if name not in (*self.by, *self.texts)]
        varying = set()
        for rows in Buckets(self._people(carried, [])):
            group = pd.factorize(rows[KEY])[0]
            varying |= {name for name in carried if len(_common(rows[name], group)[1])}
        left_out = [name for name in carried if name in varying and not has_column(needed, name)]
        self.columns = [name for name in self.columns if name not in left_out]
        if left_out:
            note(
                f"Columns of {self.source} that differ within a household were left out: "
                f"{listing(left_out, 10)}.",
                code="person_columns_left_out",
                count=len(left_out),
            )

    def blocks(self, wanted: Sequence[str]) -> Iterator[pd.DataFrame]:
        summaries = [Summary(n, self.texts[n], self.earlier) for n in wanted if n in self.texts]
        carried = [name for name in wanted if name not in (*self.by, *self.texts)]
        faults: Counter[str] = Counter()
        examples: dict[str, list[str]] = {}
        people = households = 0
        for rows in Buckets(self._people(carried, summaries)):
            if rows.empty:
                continue
            group = pd.factorize(rows[KEY])[0]
            result = rows[self.by].take(np.unique(group, return_index=True)[1])
            result = result.reset_index(drop=True)
            made = {name: _common(rows[name], group) for name in carried}
            made |= {summary.name: summary.of_groups(rows, group) for summary in summaries}
            for name, (values, several) in made.items():
                result[name] = values
                if len(several):
                    faults[name] += len(several)
                    examples.setdefault(name, key_texts(result.iloc[several[:3]], self.by))
            people, households = people + len(rows), households + len(result)
            if not faults:
                yield labelled(result, labels_in(rows))
        for name, count in faults.items():
            raise self._fault(name, count, examples[name])
        # The rows of an area are many too, but are kept together.
        if people > _LARGEST_MEAN_SIZE * households and self._is_scattered:
            warn(
                f"Each key {listing(self.by)} of {self.source} has {people / households:,.0f} rows "
                f"on average, from all over the file, which were summarised as one. {_RESTARTS}",
                code="household_key_restarts",
                columns=self.by,
            )
        for summary in summaries:
            summary.value.report()
            summary.condition.report()
        note(
            f"{counted(people, 'row')} of {self.source} were summarised to {households:,}, by "
            f"{listing(self.by)}.",
            code="summarised",
            rows=people,
            count=households,
        )

    def _people(self, carried: list[str], summaries: list[Summary]) -> Iterator[pd.DataFrame]:
        blank, self._is_scattered = 0, False
        needed = distinct(self.by, carried, *(summary.columns for summary in summaries))
        for block in self.earlier.blocks(needed):
            keys = keys_of([block[name] for name in self.by])
            blank += int((keys == 0).sum())
            self._is_scattered |= not in_runs(pd.factorize(keys)[0], slack=3)
            own = block[[*self.by, *carried]].reset_index(drop=True).assign(**{KEY: keys})
            parts = [own, *(summary.parts(block) for summary in summaries)]
            labels = {
                name: v for part in parts for name, v in labels_in(part).items() if name in part
            }
            yield labelled(pd.concat(parts, axis="columns"), labels)
        if blank:
            raise SaekitError(
                f"{counted(blank, 'row')} of {self.source} have a blank in {listing(self.by)}, so "
                "they belong to no household. Fill in the codes, or remove the rows."
            )

    def _fault(self, name: str, count: int, examples: list[str]) -> SaekitError:
        where = f"{counted(count, 'household')} of {self.source}, such as {listing(examples)}"
        if name in self.texts:
            return SaekitError(
                f"The summary '{name}' = \"{self.texts[name]}\" finds several rows in {where}. "
                f"{_RESTARTS} Otherwise correct the file, or choose among them with min or max."
            )
        return SaekitError(
            f"Column '{name}' differs between the members of {where}. If it describes persons, "
            f'summarise it, as in "mean({name})". {_RESTARTS}'
        )


def _common(column: pd.Series, group: np.ndarray) -> tuple[pd.Series, np.ndarray]:
    """Each group's one value, which some of its rows may lack, and the groups with several."""
    filled, codes = np.flatnonzero(~blank_rows(column)), pd.factorize(column)[0]
    row = np.unique(group, return_index=True)[1]
    row[group[filled]] = filled
    differs = codes[filled] != codes[row[group[filled]]]
    return column.take(row).reset_index(drop=True), np.unique(group[filled][differs])
