"""A long table of counts and its margins: read, checked, and made to agree."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saekit.core.codes import factorize, match_codes
from saekit.core.columns import find_column, numbers, value_labels
from saekit.core.linalg import by_group
from saekit.core.messages import SaekitError, listing, note, warn
from saekit.methods.updating.raking import Fit, Margin, rake

# Published totals agree only to rounding. A wider gap is a mistake, not rounding.
ROUNDING_GAP = 1e-3
LARGE_RESCALING = 0.1
Variables = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class CodedTable:
    """For each variable, every row's position in that variable's ``labels``."""

    rows: int
    index: dict[str, np.ndarray]
    labels: dict[str, np.ndarray]
    source: str
    value_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)

    @classmethod
    def read(cls, frame: pd.DataFrame, names: Iterable[str], source: str) -> "CodedTable":
        coded = {name: factorize(frame, name, source) for name in dict.fromkeys(names)}
        index = {name: pair[0] for name, pair in coded.items()}
        labels = {name: pair[1] for name, pair in coded.items()}
        return cls(len(frame), index, labels, source, {n: value_labels(frame, n) for n in coded})

    def read_alike(self, frame: pd.DataFrame, names: Iterable[str], source: str) -> "CodedTable":
        """Another table in this one's codes. A code that this one lacks is refused."""
        other = CodedTable.read(frame, names, source)
        index = {
            name: match_codes(
                labels,
                self.labels[name],
                column=name,
                source=source,
                reference_source=self.source,
                labels=other.value_labels[name],
                reference_labels=self.value_labels.get(name),
            )[other.index[name]]
            for name, labels in other.labels.items()
        }
        return CodedTable(other.rows, index, self.labels, source)

    def take(self, rows: np.ndarray) -> "CodedTable":
        index = {name: codes[rows] for name, codes in self.index.items()}
        return replace(self, rows=len(rows), index=index)

    def repeated_for(self, name: str, labels: np.ndarray) -> "CodedTable":
        """The whole table once for each category of a new variable."""
        index = {old: np.tile(codes, len(labels)) for old, codes in self.index.items()}
        index[name] = np.repeat(np.arange(len(labels)), self.rows)
        return replace(
            self, rows=len(index[name]), index=index, labels=self.labels | {name: labels}
        )

    def cross(self, names: Iterable[str]) -> tuple[np.ndarray, "CodedTable"]:
        """Number the combinations that occur: each row's number, and one row of each."""
        key, size = np.zeros(self.rows, dtype=np.int64), 1
        for name in dict.fromkeys(names):
            if size * len(self.labels[name]) >= 2**62:
                key, size = _renumber(key, size)
            key *= len(self.labels[name])
            key += self.index[name]
            size *= len(self.labels[name])
        key, size = _renumber(key, size)
        example = np.empty(size, dtype=np.intp)
        example[key] = np.arange(self.rows)
        return key, self.take(example)

    def find(self, other: "CodedTable", names: Sequence[str]) -> np.ndarray:
        """For each row of ``other``, a row of this table with the same codes, or -1."""
        index = {name: np.concatenate([self.index[name], other.index[name]]) for name in names}
        key, distinct = CodedTable(self.rows + other.rows, index, self.labels, "").cross(names)
        position = np.full(distinct.rows, -1)
        position[key[: self.rows]] = np.arange(self.rows)
        return position[key[self.rows :]]

    def settled_by(self, names: Sequence[str]) -> list[str]:
        """The variables that follow from these, as the province follows from the municipality."""
        key, examples = self.cross(names)
        return [n for n, codes in self.index.items() if (examples.index[n][key] == codes).all()]

    def describe(self, names: Sequence[str]) -> list[str]:
        """Each row's codes, as one text."""
        columns = [self.labels[name][self.index[name]] for name in names]
        return [", ".join(codes) for codes in zip(*columns, strict=True)] or ["all"] * self.rows


def _renumber(key: np.ndarray, size: int) -> tuple[np.ndarray, int]:
    """Close the gaps between the keys that occur, and keep their order."""
    if size > 4 * len(key):
        distinct, dense = np.unique(key, return_inverse=True)
        return dense, len(distinct)
    occurs = np.zeros(size, dtype=bool)
    occurs[key] = True
    return (np.cumsum(occurs) - 1)[key], int(occurs.sum())


@dataclass(frozen=True, eq=False)
class GivenMargin:
    """Totals that are taken as known: a row of ``frame`` for each category."""

    variables: Variables
    frame: pd.DataFrame
    totals: np.ndarray
    from_census: bool = False

    @classmethod
    def read(cls, margin: Any, total: str, columns: Sequence[Any], source: str) -> "GivenMargin":
        """From a DataFrame, or from its columns as a study file gives them."""
        try:
            frame = pd.DataFrame(margin) if isinstance(margin, Mapping) else margin
        except ValueError:
            frame = None
        if not isinstance(frame, pd.DataFrame) or frame.empty:
            raise SaekitError(
                "A margin of known totals must be a table with a row for each category: a "
                f"column for each variable, all of one length, and the column '{total}'."
            )
        total = find_column(frame.columns, total, "a margin")
        names = [str(name) for name in frame.columns if name != total]
        if not names and len(frame) > 1:
            raise SaekitError(
                f"A margin has several rows but no column besides '{total}'. If its categories "
                "are in the index, as after groupby, call .reset_index() on it."
            )
        variables = tuple(find_column(columns, name, source) for name in names)
        totals = numbers(frame, total, f"the margin '{name_of(variables)}'", sign="non-negative")
        return cls(variables, frame, totals)


def name_of(variables: Sequence[str]) -> str:
    return ":".join(map(str, variables)) or "grand total"


def split_term(term: Any, columns: Sequence[Any], source: str) -> Variables:
    """The variables of a margin written as ``"a"``, ``"a:b"`` or ``["a", "b"]``."""
    if isinstance(term, str):
        term = [term] if term in columns else term.split(":")
    if not isinstance(term, list | tuple) or not term:
        raise SaekitError(
            f"Name a margin as 'roof', or as 'roof:urban' for a joint one; got {term!r}."
        )
    return tuple(dict.fromkeys(find_column(columns, name, source) for name in term))


def widest(terms: Sequence[Variables]) -> list[Variables]:
    """Leave out each margin that another one already contains."""
    distinct = {frozenset(term): term for term in terms}
    return [term for key, term in distinct.items() if not any(key < other for other in distinct)]


class MarginPlan:
    """The margins of one table, over the classes of cells that they scale alike.

    Margins in ``surveyed`` come first and are estimated. Each given margin is then rescaled to
    whatever it shares with those before it. ``scores`` has a number per label of the variables
    that are summed rather than counted.
    """

    def __init__(
        self,
        table: CodedTable,
        counts: np.ndarray,
        surveyed: Sequence[Variables],
        given: Sequence[GivenMargin],
        scores: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.surveyed, self._given, self._scores = list(surveyed), list(given), scores or {}
        self.terms = [*surveyed, *(margin.variables for margin in given)]
        self.classes, self.class_table = table.cross(name for t in self.terms for name in t)
        self.seed = np.bincount(self.classes, counts)
        self.margins: list[Margin] = []
        self.categories: list[CodedTable] = []
        for term in self.terms:
            self._add_margin(term)
        first = len(self.surveyed)
        self._known = {first + i: self._align(first + i, each) for i, each in enumerate(given)}
        # Hierarchies are read from the whole table: one cell of each class would not show them.
        self._settled = [table.settled_by(term) for term in self.terms] if given else []
        self._overlaps = {
            later: [self._overlap(i, later) for i in range(later) if self.margins[i].score is None]
            for later in self._known
        }
        self._refuse_disagreement()

    def survey_values(
        self, sample: CodedTable, sizes: np.ndarray, scores: Mapping[str, np.ndarray]
    ) -> sparse.csr_array:
        """A column for each surveyed category, whose weighted total is its target."""
        blocks = []
        for term, categories in zip(self.surveyed, self.categories, strict=False):
            counted_by = self.counted_by(term)
            position = categories.find(sample, counted_by)
            if (position < 0).any():
                absent = dict.fromkeys(
                    sample.take(np.flatnonzero(position < 0)).describe(counted_by)
                )
                raise SaekitError(
                    f"The margin '{name_of(term)}' has a positive total in the survey for "
                    f"{listing(absent)}, but {categories.source} has no such cell. Merge that "
                    "category with a neighbour in both, or use a simpler margin."
                )
            values = sizes * np.prod([scores[name] for name in term if name in scores], axis=0)
            blocks.append(by_group(values, position, categories.rows))
        return sparse.hstack(blocks, format="csr")

    def surveyed_targets(self, totals: np.ndarray) -> list[np.ndarray]:
        """The survey's totals, with a column per table, split among its margins."""
        sizes = [categories.rows for categories in self.categories[: len(self.surveyed)]]
        return np.split(totals, np.cumsum(sizes, dtype=int))[:-1]

    def targets(self, totals: np.ndarray) -> list[np.ndarray]:
        """Every margin's targets: the survey's, then the given ones brought into line."""
        targets = self.surveyed_targets(totals)
        for i, known in self._known.items():
            target, overlaps = known[:, None], self._overlaps[i]
            if overlaps:
                shared = [theirs.matrix @ targets[earlier] for earlier, theirs, _ in overlaps]
                target = rake(
                    target, [mine for *_, mine in overlaps], shared, tolerance=1e-13
                ).tables
            targets.append(target)
        return targets

    def fit(self, seeds: np.ndarray, totals: np.ndarray, solve: Callable[..., Fit] = rake) -> Fit:
        """Scale class counts to the targets that follow from the survey's totals."""
        return solve(seeds, self.margins, self.targets(totals))

    def report_rescaling(self, targets: Sequence[np.ndarray]) -> None:
        """Say how far the given totals had to be moved."""
        for i, known in self._stated().items():
            moved = np.abs(targets[i][known > 0, 0] / known[known > 0] - 1).max()
            if moved < 1e-9:
                continue
            text = (
                f"The totals of '{self.margins[i].name}' were rescaled by up to "
                f"{100 * moved:.2g}% to agree with "
                + ("the survey." if self.surveyed else "the other margins.")
            )
            facts = {"margin": self.margins[i].name, "share": float(moved)}
            if moved > LARGE_RESCALING:
                text += " Check that both count the same population, in the same units."
            (warn if moved > LARGE_RESCALING else note)(text, code="totals_rescaled", **facts)

    @property
    def current_terms(self) -> list[Variables]:
        """The margins that count today's people: not scores, nor the census's own counts."""
        terms = [*self.surveyed, *(self.terms[i] for i in self._stated())]
        return [term for term in terms if not set(term) & set(self._scores)]

    def counted_by(self, term: Variables) -> list[str]:
        """The variables of a margin that are categories rather than scores."""
        return [name for name in term if name not in self._scores]

    def _stated(self) -> dict[int, np.ndarray]:
        """The given totals that claim to be current, as the census's own do not."""
        pairs = zip(self._known.items(), self._given, strict=True)
        return {i: known for (i, known), given in pairs if not given.from_census}

    def _add_margin(self, term: Variables) -> None:
        index, categories = self.class_table.cross(self.counted_by(term))
        scores = [self._scores[n][self.class_table.index[n]] for n in term if n in self._scores]
        labels = categories.describe(self.counted_by(term))
        score = np.prod(scores, axis=0) if scores else None
        self.margins.append(Margin(name_of(term), index, labels, score))
        self.categories.append(categories)

    def _align(self, i: int, given: GivenMargin) -> np.ndarray:
        """A given margin's totals, in the order of the table's categories."""
        margin, categories, names = self.margins[i], self.categories[i], given.variables
        source = f"the margin '{margin.name}'"
        if not given.totals.any():
            raise SaekitError(f"Every total of {source} is zero. Check its column of totals.")
        rows = categories.read_alike(given.frame, names, source)
        key, distinct = rows.cross(names)
        if distinct.rows < rows.rows:
            repeated = distinct.take(np.flatnonzero(np.bincount(key) > 1)).describe(names)
            raise SaekitError(
                f"There is more than one row for {listing(repeated)} in {source}. Keep one row "
                "for each category."
            )
        position = categories.find(rows, names)
        if len(extra := np.flatnonzero((position < 0) & (given.totals > 0))):
            raise SaekitError(
                f"There is a positive total for {listing(rows.take(extra).describe(names))} in "
                f"{source}, but {categories.source} has no such cell. Merge that category with "
                "a neighbour, or add its cells."
            )
        totals = np.full(categories.rows, np.nan)
        totals[position[position >= 0]] = given.totals[position >= 0]
        if lacking := np.flatnonzero(np.isnan(totals) & (margin.matrix @ self.seed > 0)).tolist():
            raise SaekitError(
                f"There is no total in {source} for {listing(margin.labels[j] for j in lacking)}, "
                f"where {categories.source} has counts. Add a row for each. An area that has "
                "joined another still has its people: do not give it a total of 0, but give spree "
                "or espree a crosswalk, a table of its old and new code."
            )
        return np.nan_to_num(totals)

    def _overlap(self, earlier: int, later: int) -> tuple[int, Margin, Margin]:
        """What two margins both add up to, as a margin of each of them."""
        shared = [name for name in self._settled[earlier] if name in self._settled[later]]
        _, common = self.class_table.cross(shared)
        name, labels = name_of(shared), common.describe(shared)
        first, second = (
            Margin(name, common.find(self.categories[i], shared), labels) for i in (earlier, later)
        )
        if earlier not in self._known and common.rows == self.categories[later].rows:
            raise SaekitError(
                f"The margin '{self.margins[later].name}' is both given and fixed by the survey's "
                f"margin '{self.margins[earlier].name}'. Leave one of them out."
            )
        return earlier, first, second

    def _refuse_disagreement(self) -> None:
        for earlier, later in combinations(self._stated(), 2):
            _, theirs, mine = self._overlap(earlier, later)
            first, second = theirs.matrix @ self._known[earlier], mine.matrix @ self._known[later]
            excess = np.abs(first - second) - ROUNDING_GAP * np.maximum(first, second)
            if excess.max() > 0:
                worst = int(excess.argmax())
                place = f"'{mine.labels[worst]}' of '{mine.name}'"
                raise SaekitError(
                    f"The margins '{self.margins[earlier].name}' and '{self.margins[later].name}' "
                    f"disagree: they add up to {first[worst]:,.10g} and {second[worst]:,.10g} for "
                    f"{place if len(first) > 1 else 'the grand total'}. No table can meet both. "
                    "Correct one, or rescale it to the total that you trust more."
                )
